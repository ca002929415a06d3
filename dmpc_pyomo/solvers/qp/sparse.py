"""Convex quadratic programs, by PIQP."""

from __future__ import annotations

from typing import Any

import numpy as np
import piqp
from scipy import sparse
from scipy.sparse.linalg import splu

_MOST_ITERATIONS = 100  # it needs about 20 where there is a solution
_ROUNDOFF = 1e-9  # negative curvature below this share of the largest counts as none
# With these options SuperLU factorises a symmetric matrix as LDL', so that its pivots have the eigenvalues' signs.
FIXED_PIVOTS: dict[str, Any] = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True, "Equil": False}}


def solve_sparse_qp(
    hessian: Any,
    gradient: np.ndarray,
    rows: Any,
    lower: np.ndarray,
    upper: np.ndarray,
    tolerance: float = 1e-10,
) -> tuple[np.ndarray, np.ndarray] | None:
    """The x that minimises x'Hx/2 + g'x, and its multipliers. Those and the bounds cover x and then `rows` times x."""
    count = len(gradient)
    every = sparse.vstack([sparse.eye_array(count), rows], format="csr")
    is_fixed = lower == upper
    is_limited = ~is_fixed & (np.isfinite(lower) | np.isfinite(upper))
    solver = piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = tolerance
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = tolerance / 100
    solver.settings.max_iter = _MOST_ITERATIONS
    solver.setup(
        sparse.csc_matrix(hessian),
        gradient,
        sparse.csc_matrix(every[is_fixed]),
        lower[is_fixed],
        sparse.csc_matrix(every[is_limited]),
        lower[is_limited],
        upper[is_limited],
    )
    status = solver.solve()
    found = solver.result
    multipliers = np.zeros(len(lower))
    multipliers[is_fixed] = found.y
    multipliers[is_limited] = found.z_u - found.z_l
    return (np.array(found.x), multipliers) if status == piqp.PIQP_SOLVED else None


def is_convex(hessian: Any) -> bool:
    shift = _ROUNDOFF * (abs(hessian).max() or 1.0)
    try:
        factor = splu(
            sparse.csc_array(hessian + shift * sparse.eye_array(hessian.shape[0])), "MMD_AT_PLUS_A", **FIXED_PIVOTS
        )
    except RuntimeError:
        return False
    return bool((factor.U.diagonal() > 0).all())
