"""Reductions for the code of a warm sample. On a short array, NumPy's own methods take several times as long."""

from __future__ import annotations

import numpy as np

_BOOL = np.dtype(bool)  # a byte each, so Python can search them


def any_of(values: np.ndarray) -> bool:
    return 1 in values.tobytes() if values.dtype is _BOOL else bool(np.count_nonzero(values))


def all_of(values: np.ndarray) -> bool:
    return 0 not in values.tobytes() if values.dtype is _BOOL else np.count_nonzero(values) == values.size


def largest(values: np.ndarray) -> float:
    """The largest magnitude. It is NaN if any is, and 0 if there is none."""
    sizes = np.abs(values)
    return sizes.item(sizes.argmax()) if sizes.size else 0.0


def nonzero(sizes: np.ndarray) -> np.ndarray:
    """With 1 in place of each 0."""
    return sizes if all_of(sizes) else sizes + (sizes == 0)
