"""The H-infinity norm of a discrete system.

Without Slycot, `control.norm` refuses poles at zero, which dead time and dead-beat control both bring.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import eigvals, matrix_balance

from dmpc_pyomo.analysis.arguments import Array
from dmpc_pyomo.analysis.realization import Realization

# A pole nearer than this to the unit circle cannot be told from one on it.
_MARGIN = 1e-11
_TOLERANCE = 1e-9


def peak_gain(system: Realization) -> float:
    """The largest singular value over frequency, by level sets; infinite if the system is unstable."""
    poles = np.linalg.eigvals(system.a)
    if np.abs(poles).max() >= 1 - _MARGIN:
        return np.inf
    system = system.rescaled(balancing_scale([system]))
    corners = np.minimum(np.abs(1 - poles), np.pi)
    peak = _largest(system, np.concatenate([np.linspace(0, np.pi, 4), np.abs(np.angle(poles)), corners]))
    while peak > 0:
        angles = _crossing_candidates(system, peak * (1 + _TOLERANCE))
        higher = _largest(system, np.append((angles[1:] + angles[:-1]) / 2, np.sqrt(angles[1:] * angles[:-1])))
        if higher <= peak * (1 + _TOLERANCE):
            break
        peak = higher
    return peak


def balancing_scale(systems: list[Realization]) -> Array:
    """State scales that even out the sizes of the entries of all the systems."""
    states = len(systems[0].a)
    sizes = np.zeros((states + 1, states + 1))
    for a, b, c in systems:
        sizes[:-1, :-1] += np.abs(a)
        sizes[:-1, -1] += np.abs(b).sum(axis=1)
        sizes[-1, :-1] += np.abs(c).sum(axis=0)
    np.fill_diagonal(sizes, 0)
    _, (scale, _) = matrix_balance(sizes, permute=False, separate=True)
    return scale[:-1] / scale[-1]


def _largest(system: Realization, angles: Array) -> float:
    a, b, c = system
    shifted = np.exp(1j * np.unique(angles))[:, None, None] * np.eye(len(a)) - a
    return float(np.linalg.svd(c @ np.linalg.solve(shifted, b[None]), compute_uv=False).max())


def _crossing_candidates(system: Realization, level: float) -> Array:
    """Angles that include all at which a singular value equals `level`.

    Those are the pencil's eigenvalues on the unit circle. Keeping the others too costs a few more
    evaluations, and needs no tolerance for being on it.
    """
    a, b, c = system
    identity = np.eye(len(a))
    zero = np.zeros_like(a)
    top, bottom = eigvals(
        np.block([[a, b @ b.T / level], [zero, identity]]),
        np.block([[identity, zero], [c.T @ c / level, a.T]]),
        homogeneous_eigvals=True,
    )
    return np.unique(np.append(np.abs(np.angle(top * bottom.conj())), [0, np.pi]))
