"""The proximal weights, which each subsystem sizes by its own cost so that nobody has to tune them."""

from __future__ import annotations

import numpy as np

from dmpc_pyomo.agent.local.batch_state import BatchState
from dmpc_pyomo.solvers.active_set import RIGID
from dmpc_pyomo.solvers.kkt import KktData

_LIFE = 20  # solves for which the measured curvatures are kept
_OF_SLOPES = 0.1  # a linear cost, or a price, counts as this share of its slope over a size
_LEAST_SHARE = 1e-4  # of a member's largest curvature, so that no contribution is left without a weight
_NEGLIGIBLE = 1e-12  # of the scaled step: a contribution that moves less than this cannot be steered


def natural_weights(members: BatchState, prices: np.ndarray, typical_curvature: float) -> np.ndarray:
    """A member with no cost takes the plant's typical curvature."""
    if (members.curvature_life <= 0).any():
        _measure_curvatures(members)
    sizes = members.nonzero_sizes
    weights = members.curvatures
    if not weights.all():
        weights = np.where(weights > 0, weights, (typical_curvature or 1.0) / sizes**2)
    return np.maximum(weights, _OF_SLOPES * members.structure.contribution_runs.level(np.abs(prices)) / sizes)


def _measure_curvatures(members: BatchState) -> None:
    """The cost's curvature along the shortest step that keeps the equations and raises one term at all times."""
    structure = members.structure
    point = members.unpriced(members.clipped(members.iterate.variables))
    kkt = structure.kkt
    runs = structure.contribution_runs
    own = structure.variables
    members.note_sizes(point)
    sizes = members.nonzero_sizes
    found = np.zeros((len(sizes), len(runs.starts)))
    if found.size and structure.has_cost:
        unit = point.sizes**-2.0
        stiffness = np.zeros_like(point.sizes)
        stiffness[:, own] = unit[:, own]
        stiffness[:, structure.equalities] = RIGID * unit[:, structure.equalities]
        factors = kkt.factorise(KktData(np.zeros_like(point.hessian), point.jacobian, stiffness, unit))
        # A variable on its bound may be a slack, whose steep penalty says nothing of the cost.
        is_inside = (point.room_below[:, own] < 0) & (point.room_above[:, own] > 0)
        slopes = _OF_SLOPES * is_inside * np.abs(point.gradient) / point.sizes[:, own]
        for run in range(found.shape[1]):
            is_own = runs.name == run
            force = structure.on_contributions(is_own / sizes)
            change = factors.solve(np.zeros_like(point.gradient), force, np.zeros_like(force))[0]
            step = change[:, own]
            moved = ((change[:, structure.contributions] / sizes) ** 2) @ is_own
            cost = np.abs(kkt.curvature(point.hessian, step)) + (slopes * step**2).sum(axis=1)
            found[:, run] = np.where(moved > _NEGLIGIBLE, cost / moved, 0.0)
    found = np.nan_to_num(found, nan=0.0, posinf=0.0)
    largest = np.fmax(found.max(axis=1, initial=0.0), _LEAST_SHARE * point.cost_size * structure.has_cost)
    curvatures = np.maximum(found, _LEAST_SHARE * largest[:, None]).take(runs.name, axis=1) / sizes**2
    is_due = members.curvature_life <= 0
    members.curvatures = np.where(is_due[:, None], curvatures, members.curvatures)
    members.curvature_life[is_due] = _LIFE
