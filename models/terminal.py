"""Stewart's terminal penalty and terminal constraint, for x(k+1) = a x(k) + b u(k)."""

from __future__ import annotations

import numpy as np
from scipy.linalg import schur, solve_discrete_lyapunov
from scipy.sparse.csgraph import connected_components

_STABLE = 1 - 1e-6  # roundoff moves a repeated integrator by far more than a single one


def unstable_modes(a: np.ndarray) -> np.ndarray:
    """Orthonormal rows w such that the states come to rest by themselves exactly if w @ x = 0.

    Each row keeps to one independent block of `a`, so that it binds as few subsystems as it can.
    """
    count, block_of = connected_components(a != 0, directed=False)
    modes = []
    for block in range(count):
        states = np.flatnonzero(block_of == block)
        unstable = _split(a[np.ix_(states, states)])[1]
        modes.append(unstable.T @ np.eye(len(a))[states])
    rows = np.vstack(modes)
    return np.where(np.abs(rows) > 1e-14, rows, 0.0)


def terminal_penalty(a: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """P such that x'Px is the sum of x'(weight)x from now on, with no input and no unstable mode excited."""
    counts = weight.any(axis=0)
    while (wider := counts | a[counts].any(axis=0)).sum() > counts.sum():
        counts = wider
    penalty = np.zeros_like(a)
    block = np.ix_(counts, counts)
    if counts.any() and (stable := _split(a[block])[0]).size:
        to_go = solve_discrete_lyapunov(stable.T @ a[block].T @ stable, stable.T @ weight[block] @ stable)
        penalty[block] = stable @ (to_go + to_go.T) / 2 @ stable.T
    return penalty


def _split(a: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Bases of the stable invariant subspace, and of its complement."""
    _, axes, count = schur(a, sort=lambda real, imaginary: np.hypot(real, imaginary) < _STABLE)
    return axes[:, :count], axes[:, count:]
