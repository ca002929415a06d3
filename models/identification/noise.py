"""What an output does by itself: white noise, plus a drift that is autoregressive of order two.

The drift may be anything from fast coloured noise to a slow swing or a random walk. For an integrating output it is
summed once more. Its inverse covariance is banded, so all work grows linearly with the record, gaps included.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.optimize import minimize

_FIRST_VALUES = 1e4  # the variance of a stretch's first values of drift, over the noise's: wide enough to be unknown
_BOUNDS = [(-14.0, 9.0), (-2.0, 6.0), (-4.0, 2.0)]  # of a shape; beyond them the likelihood is flat
# Other starts for the search: no drift, and a drift that is slow, mixed with white noise, fast, or swinging.
_OTHER_SHAPES = [(-10.0, 0.0, 0.0), (-8.0, 4.0, 0.0), (-3.0, 2.0, 0.0), (3.0, 1.0, 0.0), (0.0, 3.0, -1.0)]
_CYCLES = [
    (-9.0, -3.5),
    (-6.0, -3.0),
    (-3.0, -2.0),
]  # the first and last of a shape, from a steady cycle to a loose one
_FINER = 8  # times the record's own resolution, for the frequency of a cycle
_CLOSE_ENOUGH = 1e-5  # the relative gain in the likelihood at which its search stops


@dataclass(frozen=True)
class Noise:
    is_read: np.ndarray  # by sample: whether the output has a reading
    age: np.ndarray  # by sample: how many came before it in its stretch
    integrating: bool
    # The logarithm of the drift's innovation variance over the white one, and artanh of two partial autocorrelations.
    shape: tuple[float, ...] = (0.0, 1.5, 0.0)
    variance: float = 1.0  # of the white part

    @property
    def ratio(self) -> float:
        return float(np.exp(self.shape[0]))

    def at_least(self, variance: float) -> Noise:
        """If its white part and its innovations add up to less, the same drift under so much white noise."""
        if self.variance * (1 + self.ratio) >= variance:
            return self
        log_ratio = np.log(max(self.ratio * self.variance / variance, np.exp(_BOUNDS[0][0])))
        return replace(self, shape=(log_ratio, *self.shape[1:]), variance=variance)

    def whitened(self, columns: np.ndarray) -> tuple[np.ndarray, float]:
        """For columns x with a row a reading, W with W'W = x' C^-1 x, and log det C. C is the noise's covariance.

        W has the white part of each reading, and under them the innovations of the likeliest drift.
        """
        filters = self._filters()
        count, width = filters.shape
        bands = np.zeros((width, count))
        for far in range(width):
            for near in range(far + 1):
                bands[far - near, : count - far] += filters[far:, far] * filters[far:, near]
        bands[0] += self.is_read
        factor = cholesky_banded(bands, lower=True, check_finite=False)
        spread = np.zeros((count, columns.shape[1]), order="F")
        spread[self.is_read] = columns
        drift = cho_solve_banded((factor, True), spread, overwrite_b=True, check_finite=False)
        innovations = filters[:, :1] * drift
        for lag in range(1, width):
            innovations[lag:] += filters[lag:, lag, None] * drift[:-lag]
        log_det = 2 * np.log(factor[0] / filters[:, 0]).sum() + len(columns) * np.log(self.variance)
        return np.vstack([columns - drift[self.is_read], innovations]) / np.sqrt(self.variance), float(log_det)

    def _filters(self) -> np.ndarray:
        """By sample and lag, the weights on the drift that give its innovation, in units of the white noise."""
        first, second = np.tanh(self.shape[1:])
        weights = np.array([1.0, -first * (1 - second), -second])
        if self.integrating:
            weights = np.convolve(weights, [1.0, -1.0])
        filters = np.tile(weights / np.sqrt(self.ratio), (len(self.age), 1))
        is_first = self.age < len(weights) - 1
        filters[is_first] = 0.0
        filters[is_first, 0] = 1 / np.sqrt(_FIRST_VALUES * (1 + self.ratio))
        return filters


def likeliest_noise(noise: Noise, residuals: np.ndarray) -> Noise:
    """The best noise near `noise` for the columns of `residuals`, which are equally likely."""
    count = len(residuals)

    def variance_and_log_det(shape: tuple[float, ...]) -> tuple[float, float]:
        white, log_det = replace(noise, shape=shape, variance=1.0).whitened(residuals)
        return float(np.sum(white**2)) / residuals.size + np.finfo(float).tiny, log_det

    def unlikelihood(shape: tuple[float, ...]) -> float:
        variance, log_det = variance_and_log_det(shape)
        return float(np.log(variance) + log_det / count)

    # The likelihood has a narrow peak for a cycle, such as day and night, that no search from afar would find.
    cycle = _strongest_cycle(noise, residuals.mean(axis=1))
    cycles = [(ratio, cycle, steadiness) for ratio, steadiness in _CYCLES]
    starts = [min(shapes, key=unlikelihood) for shapes in ([noise.shape, *_OTHER_SHAPES], cycles)]
    options = {"ftol": _CLOSE_ENOUGH, "eps": _CLOSE_ENOUGH}
    found = [minimize(unlikelihood, start, method="L-BFGS-B", bounds=_BOUNDS, options=options) for start in starts]
    shape = tuple(min(found, key=lambda result: result.fun).x)
    return replace(noise, shape=shape, variance=variance_and_log_det(shape)[0])


def _strongest_cycle(noise: Noise, residual: np.ndarray) -> float:
    """The middle number of a shape that swings at the peak of the residual's spectrum."""
    course = np.interp(np.arange(len(noise.age)), np.flatnonzero(noise.is_read), residual)
    course = np.diff(course) if noise.integrating else course
    length = _FINER * len(course)
    peak = np.abs(np.fft.rfft(course - course.mean(), length)).argmax()
    correlation = np.cos(2 * np.pi * peak / length)
    return float(np.arctanh(np.clip(correlation, *np.tanh(_BOUNDS[1]))))
