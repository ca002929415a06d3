"""Readings that say nothing of the plant: those of a frozen sensor, and spikes."""

from __future__ import annotations

import numpy as np
import pandas as pd

_FROZEN = 15  # equal readings in a row
_FEW_REPEATS = 0.2  # the share of readings that equal the last, in a sensor whose noise shows
_JAGGED = 0.3  # the share of readings at which the curvature changes sign; in white noise it is 0.73
_SPIKE = 12.0  # times the median error, which is 8 standard deviations of normal noise
_LEAST_SPIKE = 0.2  # of the range in which nine readings in ten lie
_NEIGHBOURHOOD = 7  # readings, so that a spike may last for three


def is_frozen(readings: np.ndarray) -> np.ndarray:
    """Whether each reading is in a long run of equal ones, from a sensor that is noisy at other times."""
    is_repeat = np.diff(readings, prepend=np.nan) == 0
    runs = np.cumsum(~is_repeat)
    is_stuck = np.bincount(runs)[runs] >= _FROZEN
    others = readings[~is_stuck]
    if len(others) < _FROZEN or is_repeat[~is_stuck].mean() > _FEW_REPEATS:
        return np.zeros(len(readings), dtype=bool)
    bends = np.diff(others, 2)
    return is_stuck & (np.mean(bends[1:] * bends[:-1] < 0) > _JAGGED)


def is_spike(readings: np.ndarray, residuals: np.ndarray, white: np.ndarray) -> np.ndarray:
    """Whether each reading stands out from its neighbours, both as it is and in a fit.

    The `residuals` are what the fit's terms leave, and `white` what its drift leaves of them, in any unit.
    """
    least = _LEAST_SPIKE * np.ptp(np.quantile(readings, [0.05, 0.95]))
    stands_out = np.minimum(_off_course(readings), _off_course(residuals)) > least
    return stands_out & (np.abs(white) > _SPIKE * np.median(np.abs(white)))


def _off_course(values: np.ndarray) -> np.ndarray:
    around = pd.Series(values).rolling(_NEIGHBOURHOOD, center=True, min_periods=1).median()
    return np.abs(values - around.to_numpy())
