"""One output as a sum of terms, by Bayesian linear regression with priors and noise that are chosen from the record."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag, cholesky, solve_triangular

from dmpc_pyomo.models.identification.noise import Noise, likeliest_noise
from dmpc_pyomo.models.identification.prior import Prior, likeliest_prior

_MOST_ROUNDS = 10
_SETTLED = 1.0  # a gain in log likelihood in a round that is too small to change the answer
_FIRST_VARIANCE = 1e-2  # of the noise, over the output's: low, or the first round would put every response at zero
_LEAST_VARIANCE = 1e-7  # likewise: exact data would make the equations singular
_DRAWS = 4  # of the coefficients, whose uncertainty the noise must allow for
_LEVELS = 10.0  # the standard deviation of a stretch's level, over the output's: wide enough to be unknown
_ROUND_OFF = 1e-14  # of a matrix's diagonal


@dataclass(frozen=True)
class Term:
    columns: np.ndarray  # a row a reading, and a column for each of the values that make up a response
    lags: np.ndarray  # of those values
    is_wanted: bool = False  # or else it is only there to keep something out of the others


@dataclass(frozen=True)
class Regression:
    values: list[np.ndarray]  # by term
    covariances: list[np.ndarray]
    white: np.ndarray  # by reading, what neither the terms nor the drift explain


class _Equations:
    """The normal equations of the columns, weighted by the noise. `parts` has the columns of each term."""

    def __init__(self, columns: np.ndarray, readings: np.ndarray, noise: Noise, parts: list[slice]) -> None:
        white, self.log_det = noise.whitened(np.column_stack([columns, readings]))
        products = white.T @ white
        self.gram = products[:-1, :-1]
        self.moments = products[:-1, -1]
        self.parts = parts

    def posterior(self, factors: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean, S where the covariance is S'S, and the Cholesky factor of the precision in the priors' units."""
        pairs = list(zip(self.parts, factors, strict=True))
        half = np.hstack([self.gram[:, part] @ factor for part, factor in pairs])
        precision = np.vstack([factor.T @ half[part] for part, factor in pairs])
        diagonal = np.diag_indices_from(precision)
        precision[diagonal] += 1 + _ROUND_OFF * len(precision) * precision[diagonal]
        root = cholesky(precision, lower=True, check_finite=False)
        spread = solve_triangular(root, block_diag(*factors).T, lower=True, check_finite=False)
        return spread.T @ (spread @ self.moments), spread, root

    def of_one(self, term: int, factors: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The gram matrix and the moments of one term, when all the others count as noise."""
        others = [factor[:, :0] if at == term else factor for at, factor in enumerate(factors)]
        mean, spread, _ = self.posterior(others)
        part = self.parts[term]
        shared = spread @ self.gram[:, part]
        return self.gram[part, part] - shared.T @ shared, self.moments[part] - self.gram[part] @ mean


def regress(terms: list[Term], readings: np.ndarray, stretches: np.ndarray, noise: Noise) -> Regression:
    """Fit the terms, and a level for each of the `stretches`, which are numbered by reading.

    The priors and the noise are improved in turn, until the marginal likelihood stops growing.
    """
    levels = np.equal.outer(stretches, np.unique(stretches)).astype(float)
    readings = _centred(readings, levels)
    scale = float(readings.std()) or 1.0
    readings = readings / scale
    priors = [Prior.usual(term.lags) for term in terms]
    centred = [_centred(term.columns, levels) for term in terms]
    # In these units, each term's usual prior is as wide as all that the output does.
    sizes = [_spread(columns @ prior.factor()) for columns, prior in zip(centred, priors, strict=True)]
    columns = np.hstack([*(one / size for one, size in zip(centred, sizes, strict=True)), levels])
    ends = np.cumsum([0, *(len(term.lags) for term in terms), levels.shape[1]])
    parts = [slice(*pair) for pair in zip(ends, ends[1:], strict=False)]
    usual = [*(prior.factor() for prior in priors), _LEVELS * np.eye(levels.shape[1])]

    factors = list(usual)
    noise = replace(noise, variance=_FIRST_VARIANCE)
    unlikelihood = np.inf
    for round_number in range(_MOST_ROUNDS):
        equations = _Equations(columns, readings, noise, parts)
        # The first round only finds the noise. Later ones begin with the last terms, which so give way to the first.
        for at in reversed(range(len(terms) if round_number else 0)):
            priors[at] = likeliest_prior(priors[at], *equations.of_one(at, factors))
            factors[at] = priors[at].factor()
        mean, spread, root = equations.posterior(factors)
        white = noise.whitened((readings - columns @ mean)[:, None])[0][:, 0]
        penalty = mean @ (equations.moments - equations.gram @ mean)
        before = unlikelihood
        unlikelihood = 0.5 * (white @ white + penalty + equations.log_det) + np.log(np.diag(root)).sum()
        if before - unlikelihood < _SETTLED:
            break
        freedom = len(readings) - np.sum((spread @ equations.gram) * spread)
        noise = _next_noise(noise, readings - columns @ mean, columns @ _drawn(spread), levels, freedom)

    # A prior that was fitted to the record is too sure of itself, most of all where it found no response. So the
    # errors are those about `mean` under a wider one.
    for at, term in enumerate(terms):
        if term.is_wanted:
            factors[at] = np.linalg.qr(np.hstack([factors[at], usual[at]]).T).R.T
    wary_mean, spread, _ = equations.posterior(factors)
    spread = np.vstack([spread, wary_mean - mean])
    units = [(part, scale / size) for part, size in zip(parts, sizes, strict=False)]
    return Regression(
        values=[unit * mean[part] for part, unit in units],
        covariances=[unit**2 * spread[:, part].T @ spread[:, part] for part, unit in units],
        white=white[: len(readings)],
    )


def _next_noise(noise: Noise, residual: np.ndarray, errors: np.ndarray, levels: np.ndarray, freedom: float) -> Noise:
    """Its shape by a step of expectation maximisation, and its size by the degrees of `freedom` that are left.

    The columns of `errors` are what the fit may have got wrong.
    """
    noise = likeliest_noise(noise, _centred(residual[:, None] + np.hstack([errors, -errors]), levels))
    white = replace(noise, variance=1.0).whitened(_centred(residual[:, None], levels))[0]
    variance = float(np.sum(white**2)) / max(freedom, 1.0)
    return replace(noise, variance=variance).at_least(_LEAST_VARIANCE)


def _drawn(spread: np.ndarray) -> np.ndarray:
    """Errors of the coefficients. The seed is fixed, so that a record always gives the same model."""
    return spread.T @ np.random.default_rng(0).standard_normal((len(spread), _DRAWS))


def _centred(columns: np.ndarray, levels: np.ndarray) -> np.ndarray:
    return columns - (levels / levels.sum(axis=0)) @ (levels.T @ columns)


def _spread(columns: np.ndarray) -> float:
    return float(np.sqrt(np.sum(columns**2) / len(columns))) or 1.0
