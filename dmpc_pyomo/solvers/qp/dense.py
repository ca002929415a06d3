"""Dense QPs with few variables and many rows, of which few bind."""

from __future__ import annotations

import daqp
import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

_NO_EFFECT = 1e-11
_SLACK = 1e-11


def whitening(hessian: np.ndarray, floor: float) -> np.ndarray:
    """T with T'HT = I, once H is made positive definite. `floor` is the least curvature of a variable."""
    root = np.sqrt(np.maximum(np.abs(hessian.diagonal()), floor))
    scaled = hessian / root / root[:, None]
    factor, failure = dpotrf(scaled)
    if not failure and factor.diagonal().min() > 1e-5:
        return dtrtri(factor)[0] / root[:, None]
    curvatures, axes = np.linalg.eigh(scaled)
    least = np.maximum(1e-8, floor * ((axes / root[:, None]) ** 2).sum(axis=0))
    return axes / np.sqrt(np.maximum(np.abs(curvatures), least)) / root[:, None]


def least_step(
    basis: np.ndarray, gradient: np.ndarray, rows: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray | None:
    """Minimise y'y/2 + gradient'd over d = basis @ y, with lower <= rows @ d <= upper. None if there is no such d."""
    unit = np.abs(basis).max()
    basis = basis / unit
    slope = unit**2 * (gradient @ basis)
    step = -basis @ slope
    is_working = np.zeros(len(rows), dtype=bool)
    while True:
        values = rows @ step
        is_new = (np.maximum(lower - values, values - upper) > _SLACK) & ~is_working
        if not is_new.any():
            return step
        is_working |= is_new
        working = rows[is_working] @ basis
        norms = np.linalg.norm(working, axis=1)
        kept = norms > _NO_EFFECT
        low, high = (np.clip(side[is_working][kept] / norms[kept], -1e30, 1e30) for side in (lower, upper))
        if not kept.any():
            continue
        normals = working[kept] / norms[kept, None]
        sense = np.zeros(len(low), dtype=np.intc)
        for slack in (_SLACK, 1e2 * _SLACK):
            found, _, flag, _ = daqp.solve(
                np.eye(len(slope)), slope, normals, high + slack / 10, low - slack / 10, sense, primal_tol=slack
            )
            if flag == 1:
                break
        else:
            return None
        step = basis @ found
