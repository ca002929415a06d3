"""Reductions for the code of a warm sample. On a short array, NumPy's own methods take several times as long."""

from __future__ import annotations

import numpy as np


def any_of(values: np.ndarray) -> bool:
    return bool(np.count_nonzero(values))


def all_of(values: np.ndarray) -> bool:
    return np.count_nonzero(values) == values.size


def largest(values: np.ndarray) -> float:
    """The largest magnitude. It is NaN if any is, and 0 if there is none."""
    sizes = np.abs(values)
    return sizes.item(sizes.argmax()) if sizes.size else 0.0
