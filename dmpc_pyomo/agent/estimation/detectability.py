"""What a linearised subsystem's sensors can tell about it. The matrices are scaled."""

from __future__ import annotations

import numpy as np
from scipy.linalg import null_space, schur

_RANK = 1e-9
_DISTINCT = 1e-6
_ROUND_OFF = 1e-13


def undetectable(transition: np.ndarray, readings: np.ndarray) -> list[int]:
    """The states that take part in a motion that does not die out, and that no reading shows."""
    seen = np.zeros((0, len(transition)))
    lengths = np.linalg.norm(readings, axis=1)
    fresh = readings[lengths > 0] / lengths[lengths > 0, None]
    while fresh.size and len(seen) < len(transition):
        for _ in range(2):  # once leaves too much roundoff
            fresh = fresh - fresh @ seen.T @ seen
        _, strengths, directions = np.linalg.svd(fresh, full_matrices=False)
        directions = directions[strengths > _RANK]
        seen = np.vstack([seen, directions])
        fresh = directions @ transition
    hidden = null_space(seen) if len(seen) else np.eye(len(transition))
    if not hidden.size:
        return []
    _, shapes, count = schur(hidden.T @ transition @ hidden, output="complex", sort=lambda rate: abs(rate) > 1 - _RANK)
    lasting = np.abs(hidden @ shapes[:, :count])
    return np.flatnonzero((lasting > 1e-4).any(axis=1)).tolist()


def distinguishable(by_states: np.ndarray, by_candidates: np.ndarray, is_preferred: np.ndarray) -> list[int]:
    """For each sensor, the candidate disturbance that moves it most, of those that a steady state tells apart.

    The rows of both matrices are the next states and then the readings.
    """
    count = by_states.shape[1]
    axes, strengths, _ = np.linalg.svd(by_states - np.eye(len(by_states), count), full_matrices=False)
    basis = axes[:, strengths > _ROUND_OFF]  # a hidden integrator has no effect at all
    chosen = []
    for effects in np.abs(by_candidates[count:]):
        for candidate in np.lexsort((-effects, ~is_preferred, effects <= _RANK * effects.max(initial=0.0))).tolist():
            own = by_candidates[:, candidate]
            new = own - basis @ (basis.T @ own)
            if np.linalg.norm(new) > _DISTINCT * np.linalg.norm(own):
                basis = np.column_stack([basis, new / np.linalg.norm(new)])
                chosen.append(candidate)
                break
    return chosen
