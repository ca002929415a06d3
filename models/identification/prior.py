"""What is expected of one impulse response: after a dead time it is smooth, and dies away.

This is the diagonal/correlated kernel of regularised system identification. Its size, decay, smoothness and dead
time are those under which the record is likeliest, so a response that the record does not show is left at zero.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize

_SETTLED = 4.0  # time constants in a settling time
_DOUBT = (
    1.5  # the standard deviation of the logarithm of a time constant, about the one that the settling time suggests
)
_SIZES = (-14.0, 4.0)  # bounds on the logarithm of the size, where 0 would explain all that the output does
_TIMES = (-2.0, 12.0)  # bounds on the logarithm of a time constant in samples
_OTHER_SIZES = (0.0, -2.0, -4.0)  # tried first, since the likelihood is flat near a size of zero
_LEAST_EVIDENCE = 1.5  # the gain in log likelihood that a response must bring, or it is taken for noise
_DEAD_TIME_EVIDENCE = 2.0  # the same for a dead time, which is the best of many
_HOPELESS = 10.0  # a loss in log likelihood after which longer dead times are not tried
_RANK = 1e-13  # of the largest eigenvalue: smaller ones are round-off


@dataclass(frozen=True)
class Prior:
    lags: np.ndarray  # in samples, of the values that make up the response
    # The logarithms of the size, of the time constant of decay, and of the time over which values are correlated.
    shape: tuple[float, ...]
    dead: int = 0  # how many of the first values are zero
    is_zero: bool = False

    @classmethod
    def usual(cls, lags: np.ndarray) -> Prior:
        time_constant = float(np.log((lags[-1] + 1) / _SETTLED))
        return cls(lags, (0.0, time_constant, time_constant))

    def factor(self) -> np.ndarray:
        """L, where the covariance is L L'."""
        if self.is_zero:
            return np.zeros((len(self.lags), 0))
        size, decay, smoothness = np.exp(self.shape)
        lags = self.lags[self.dead :] - self.lags[self.dead]
        fresh = np.sqrt(-np.expm1(-2 * np.diff(lags, prepend=-np.inf) / smoothness))
        carried = np.tril(np.exp(-np.abs(lags[:, None] - lags) / smoothness))
        factor = np.zeros((len(self.lags), len(lags)))
        factor[self.dead :] = size * np.exp(-lags / decay)[:, None] * carried * fresh
        return factor


class _Evidence:
    """What the record says of one response g, reduced to `seen` = `view` g + white noise of variance 1."""

    def __init__(self, gram: np.ndarray, moments: np.ndarray, usual: Prior) -> None:
        values, vectors = np.linalg.eigh(gram)
        is_kept = values > _RANK * max(values[-1], 1.0)
        roots = np.sqrt(values[is_kept])
        self.view = roots[:, None] * vectors[:, is_kept].T
        self.seen = vectors[:, is_kept].T @ moments / roots
        self._usual = np.array(usual.shape)

    def unlikelihood(self, prior: Prior) -> float:
        """Minus the logarithm of the marginal likelihood, with the doubt about time constants and dead time."""
        return self._solved(prior)[0]

    def with_gradient(self, prior: Prior) -> tuple[float, np.ndarray]:
        value, factor, cholesky = self._solved(prior)
        weighted = cho_solve(cholesky, self.view, check_finite=False)
        pull = weighted.T @ self.seen
        by_entry = 0.5 * (self.view.T @ weighted - np.outer(pull, pull)) * (factor @ factor.T)
        lags = prior.lags - prior.lags[prior.dead]
        _, decay, smoothness = np.exp(prior.shape)
        gradient = [
            2 * by_entry.sum(),
            2 * by_entry.sum(axis=0) @ lags / decay,
            np.sum(by_entry * np.abs(lags[:, None] - lags)) / smoothness,
        ]
        return value, gradient + self._oddness(prior) / _DOUBT

    def _solved(self, prior: Prior) -> tuple[float, np.ndarray, tuple[np.ndarray, bool]]:
        factor = prior.factor()
        image = self.view @ factor
        covariance = image @ image.T
        covariance[np.diag_indices_from(covariance)] += 1 + _RANK * covariance.max()
        cholesky = cho_factor(covariance, check_finite=False)
        value = 0.5 * self.seen @ cho_solve(cholesky, self.seen, check_finite=False)
        value += np.log(np.diag(cholesky[0])).sum() + 0.5 * np.sum(self._oddness(prior) ** 2)
        return float(value + _DEAD_TIME_EVIDENCE * (prior.dead > 0)), factor, cholesky

    def _oddness(self, prior: Prior) -> np.ndarray:
        """In standard deviations. Nothing is expected of the size."""
        return np.array([0.0, 1.0, 1.0]) * (prior.shape - self._usual) / _DOUBT


def likeliest_prior(prior: Prior, gram: np.ndarray, moments: np.ndarray) -> Prior:
    """The best prior near `prior`, where the log likelihood of the response g is g'moments - g'gram g / 2."""
    usual = Prior.usual(prior.lags)
    evidence = _Evidence(gram, moments, usual)
    if not len(evidence.seen):
        return replace(usual, is_zero=True)
    starts = [replace(usual, shape=(size, *usual.shape[1:])) for size in _OTHER_SIZES]
    best = min([replace(prior, is_zero=False), *starts], key=evidence.unlikelihood)
    best = _best_shape(evidence, _best_dead_time(evidence, best))
    gain = 0.5 * evidence.seen @ evidence.seen - evidence.unlikelihood(best)
    return replace(best, is_zero=bool(gain < _LEAST_EVIDENCE))


def _best_shape(evidence: _Evidence, prior: Prior) -> Prior:
    found = minimize(
        lambda shape: evidence.with_gradient(replace(prior, shape=tuple(shape))),
        prior.shape,
        jac=True,
        method="L-BFGS-B",
        bounds=[_SIZES, _TIMES, _TIMES],
        options={"gtol": 0.05},  # a tenth of a shape's logarithm then changes the likelihood by under 1 %
    )
    return replace(prior, shape=tuple(found.x))


def _best_dead_time(evidence: _Evidence, prior: Prior) -> Prior:
    values = {0: evidence.unlikelihood(replace(prior, dead=0))}
    for dead in range(1, 3 * len(prior.lags) // 4):
        values[dead] = evidence.unlikelihood(replace(prior, dead=dead))
        if dead > prior.dead and values[dead] > min(values.values()) + _HOPELESS:
            break
    return replace(prior, dead=min(values, key=values.__getitem__))
