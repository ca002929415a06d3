"""A small quadratic cost plus a logarithmic barrier at one weight. No library stops on the central path."""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dposv

from dmpc_pyomo.solvers.qp.dense import whitening

_MOST_STEPS = 50
_ARMIJO = 0.25
_TO_BOUNDARY = 0.9  # the share of a slack that one step may take
_TRUSTED = 0.1  # the longest step along which a cost that curves down is believed
_SHORTEST = 1e-12
_OF_LEAST_CURVATURE = 1e-4  # is added, so that a flat direction can be factorised


def barrier_step(
    hessian: np.ndarray, gradient: np.ndarray, pushes: np.ndarray, weight: float, least_curvature: float
) -> tuple[np.ndarray, float]:
    """The Newton step, and the squared Newton decrement. `pushes` are the limits' normals over their slacks."""
    gradient = gradient + weight * pushes.sum(axis=0)
    if not gradient.any():
        return gradient, 0.0
    matrix = hessian + weight * (pushes.T @ pushes)
    _, step, failure = dposv(matrix + _OF_LEAST_CURVATURE * least_curvature * np.eye(len(matrix)), -gradient)
    if failure:
        basis = whitening(matrix, least_curvature)
        step = -basis @ (gradient @ basis)
    return step, -float(gradient @ step)


def minimise_barrier(
    hessian: np.ndarray, gradient: np.ndarray, pushes: np.ndarray, weight: float, least_curvature: float, enough: float
) -> np.ndarray:
    """The y that minimises y'Hy/2 + gradient · y - weight Σ log(1 - pushes @ y), until a step gains only `enough`."""
    total = np.zeros(len(gradient))
    for _ in range(_MOST_STEPS):
        step, decrement = barrier_step(hessian, gradient, pushes, weight, least_curvature)
        shares = pushes @ step
        slope = gradient @ step
        curvature = step @ hessian @ step
        length = _TO_BOUNDARY / shares.max(initial=_TO_BOUNDARY)
        if curvature < 0:
            length = min(length, _TRUSTED / np.abs(step).max())
        while length > _SHORTEST:
            change = length * (slope + length * curvature / 2) - weight * np.log1p(-length * shares).sum()
            if change <= -_ARMIJO * length * decrement:
                break
            length /= 2
        else:
            break
        total = total + length * step
        gradient = gradient + length * (hessian @ step)
        pushes = pushes / (1 - length * shares[:, None])
        if decrement / 2 <= enough or curvature < 0:
            break
    return total
