"""Two things that are often done with sizes."""

from __future__ import annotations

import numpy as np


def largest(values: np.ndarray) -> float:
    """The largest magnitude. It is NaN if any is, and 0 if there is none."""
    return float(np.abs(values).max(initial=0.0))


def one_for_zero(sizes: np.ndarray) -> np.ndarray:
    return sizes + (sizes == 0)
