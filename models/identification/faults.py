"""Values that say nothing of the plant: spikes in the readings and in the inputs."""

from __future__ import annotations

import numpy as np
import pandas as pd

_SPIKE = 12.0  # times the median error, which is 8 standard deviations of normal noise
_LEAST_SPIKE = 0.2  # of the range in which nine readings in ten lie
_NEIGHBOURHOOD = 7  # readings, so that a spike may last for three
_FAR_OFF = 3.0  # times the range of an input's course without its spikes


def is_spike(readings: np.ndarray, residuals: np.ndarray, white: np.ndarray) -> np.ndarray:
    """Whether each reading stands out from its neighbours, both as it is and in a fit.

    The `residuals` are what the fit's terms leave, and `white` what its drift leaves of them, in any unit.
    """
    least = _LEAST_SPIKE * np.ptp(np.quantile(readings, [0.05, 0.95]))
    stands_out = np.minimum(_off_course(readings), _off_course(residuals)) > least
    return stands_out & (np.abs(white) > _SPIKE * np.median(np.abs(white)))


def is_input_spike(course: np.ndarray) -> np.ndarray:
    """Whether each value is a brief one far from the input's steps. An input that only pulses has none."""
    usual_range = np.ptp(_smoothed(course))
    return (usual_range > 0) & (_off_course(course) > _FAR_OFF * usual_range)


def _off_course(values: np.ndarray) -> np.ndarray:
    return np.abs(values - _smoothed(values))


def _smoothed(values: np.ndarray) -> np.ndarray:
    return pd.Series(values).rolling(_NEIGHBOURHOOD, center=True, min_periods=1).median().to_numpy()
