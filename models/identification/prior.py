"""What is expected of one impulse response: after a dead time, a rough part and a smooth part, which both die away.

The rough part is the diagonal/correlated kernel of regularised system identification. Alone, it would cut off the slow
tail of a smooth response. The sizes, the time constants and the dead time are those under which the record is
likeliest, so a response that the record does not show is left at zero.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import minimize

_SETTLED = 8.0  # time constants over all the lags, which span two settling times
_DOUBT = (
    1.5  # the standard deviation of the logarithm of a time constant, about the one that the settling time suggests
)
_DOUBTED = np.array([0.0, 1.0, 1.0])  # nothing is expected of a size
_POWERS = (1, 2)  # of the distance between lags, in the correlation of the rough part and of the smooth part
_NOTHING = 100.0  # an exponent past which numbers would only slow the arithmetic down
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
    # For each part, the logarithms of its size, of its time constant of decay, and of the time over which it varies.
    shape: np.ndarray
    dead: int = 0  # how many of the first values are zero
    is_zero: bool = False

    @classmethod
    def usual(cls, lags: np.ndarray) -> Prior:
        slow = np.log((lags[-1] + 1) / _SETTLED)
        return cls(lags, np.array([[0.0, slow, slow], [-1.0, slow, slow]]))

    def parts(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Each part's covariance after the dead time, with the exponents of its decay and of its correlation."""
        lags = self.lags[self.dead :] - self.lags[self.dead]
        apart = np.abs(lags[:, None] - lags)
        parts = []
        for power, (size, decay, variation) in zip(_POWERS, np.exp(self.shape), strict=True):
            decayed = (lags[:, None] + lags) / decay
            parted = (apart / variation) ** power
            parts.append((size**2 * np.exp(-np.minimum(decayed + parted, _NOTHING)), decayed, parted))
        return parts

    def factor(self) -> np.ndarray:
        """L, where the covariance is L L'."""
        if self.is_zero:
            return np.zeros((len(self.lags), 0))
        values, vectors = np.linalg.eigh(sum(part[0] for part in self.parts()))
        is_kept = values > _RANK * values[-1]
        return np.pad(vectors[:, is_kept] * np.sqrt(values[is_kept]), ((self.dead, 0), (0, 0)))


class _Evidence:
    """What the record says of one response g, reduced to `seen` = `view` g + white noise of variance 1."""

    def __init__(self, gram: np.ndarray, moments: np.ndarray, usual: Prior) -> None:
        values, vectors = np.linalg.eigh(gram)
        is_kept = values > _RANK * max(values[-1], 1.0)
        roots = np.sqrt(values[is_kept])
        self.view = roots[:, None] * vectors[:, is_kept].T
        self.seen = vectors[:, is_kept].T @ moments / roots
        self._usual = usual.shape

    def unlikelihood(self, prior: Prior) -> float:
        """Minus the logarithm of the marginal likelihood, with the doubt about time constants and dead time."""
        return self._solved(prior, sum(part[0] for part in prior.parts()))[0]

    def with_gradient(self, prior: Prior) -> tuple[float, np.ndarray]:
        parts = prior.parts()
        value, root, seen = self._solved(prior, sum(part[0] for part in parts))
        view = solve_triangular(root, self.view[:, prior.dead :], lower=True, check_finite=False)
        pull = view.T @ seen
        by_entry = 0.5 * (view.T @ view - np.outer(pull, pull))
        gradient = _DOUBTED * (prior.shape - self._usual) / _DOUBT**2
        for row, power, (covariance, decayed, parted) in zip(gradient, _POWERS, parts, strict=True):
            weighted = by_entry * covariance
            row += [2 * weighted.sum(), np.vdot(weighted, decayed), power * np.vdot(weighted, parted)]
        return value, gradient.ravel()

    def _solved(self, prior: Prior, covariance: Any) -> tuple[float, np.ndarray, np.ndarray]:
        """The unlikelihood, the Cholesky factor of the covariance of what is seen, and that whitened."""
        view = self.view[:, prior.dead :]
        total = view @ covariance @ view.T
        np.fill_diagonal(total, total.diagonal() + 1 + _RANK * total.max())
        root = cholesky(total, lower=True, check_finite=False)
        seen = solve_triangular(root, self.seen, lower=True, check_finite=False)
        oddness = np.sum(_DOUBTED * (prior.shape - self._usual) ** 2) / _DOUBT**2
        value = 0.5 * (seen @ seen + oddness) + np.log(root.diagonal()).sum()
        return float(value + _DEAD_TIME_EVIDENCE * (prior.dead > 0)), root, seen


def likeliest_prior(prior: Prior, gram: np.ndarray, moments: np.ndarray) -> Prior:
    """The best prior near `prior`, where the log likelihood of the response g is g'moments - g'gram g / 2."""
    usual = Prior.usual(prior.lags)
    evidence = _Evidence(gram, moments, usual)
    if not len(evidence.seen):
        return replace(usual, is_zero=True)
    starts = [replace(usual, shape=usual.shape + size * (1 - _DOUBTED)) for size in _OTHER_SIZES]
    best = min([replace(prior, is_zero=False), *starts], key=evidence.unlikelihood)
    best = _best_shape(evidence, _best_dead_time(evidence, best))
    gain = 0.5 * evidence.seen @ evidence.seen - evidence.unlikelihood(best)
    return replace(best, is_zero=bool(gain < _LEAST_EVIDENCE))


def _best_shape(evidence: _Evidence, prior: Prior) -> Prior:
    found = minimize(
        lambda shape: evidence.with_gradient(replace(prior, shape=shape.reshape(2, 3))),
        prior.shape.ravel(),
        jac=True,
        method="L-BFGS-B",
        bounds=2 * [_SIZES, _TIMES, _TIMES],
        options={"gtol": 0.05},  # a tenth of a shape's logarithm then changes the likelihood by under 1 %
    )
    return replace(prior, shape=found.x.reshape(2, 3))


def _best_dead_time(evidence: _Evidence, prior: Prior) -> Prior:
    values = {0: evidence.unlikelihood(replace(prior, dead=0))}
    for dead in range(1, 3 * len(prior.lags) // 4):
        values[dead] = evidence.unlikelihood(replace(prior, dead=dead))
        if dead > prior.dead and values[dead] > min(values.values()) + _HOPELESS:
            break
    return replace(prior, dead=min(values, key=values.__getitem__))
