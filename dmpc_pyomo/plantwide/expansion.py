"""The plant's cost and limits around one plan, as the agents see them."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import nnls

from dmpc_pyomo.plantwide.plant_model import PlantModel, PlantPoint
from dmpc_pyomo.protocol.messages import OwnQp
from dmpc_pyomo.solvers.qp.dense import least_step, whitening

FEASIBLE = 1e-9
NEAR, TIGHT = 1e-3, 1e-8  # scaled distances from a limit
_FLAT = 1e-9  # of the cost's size: less curvature counts as this much
_CORRECTIONS = 8
_HALVINGS = 20


class Pricing(NamedTuple):
    """The limits' multipliers that best explain the gradient, and what is left to gain at those prices."""

    multipliers: np.ndarray
    step: np.ndarray  # each agent's best response to them
    gain: float


class Expansion:
    """A step d changes the cost by `gradient @ d + d @ hessian @ d / 2`, and needs lower <= rows @ d <= upper."""

    def __init__(self, model: PlantModel, point: PlantPoint, multipliers: np.ndarray | None = None) -> None:
        """`multipliers` weight the limits' curvature."""
        self.model = model
        self.point = point
        self.dependence = model.dependence
        self.sensitivity = model.sensitivity(point.variables)
        self.directions, self.rows = self.sensitivity.responses()
        self.gradient = point.slopes @ self.directions
        self.lower, self.upper = model.room(point)
        self._multipliers = np.zeros(len(self.lower)) if multipliers is None else multipliers

    def kept(self, key: Any, compute: Callable[[], Any]) -> Any:
        """For what is made of second derivatives, which a quadratic problem has once for all its plans."""
        kept = self.sensitivity.kept
        if key not in kept:
            kept[key] = compute()
        return kept[key]

    def curvature(self, subsystem: int | None = None) -> Any:
        """The sparse Hessian of the Lagrangian of the plant's cost, or of one subsystem's."""
        point = self.point
        slopes = point.slopes if subsystem is None else point.slopes * (self.dependence.owner == subsystem)
        duals = self.sensitivity.multipliers(slopes, self._multipliers)[len(slopes) :]
        return self.model.hessian(point.variables, duals, subsystem)

    @property
    def hessian(self) -> np.ndarray:
        return self.kept("hessian", lambda: self.directions.T @ (self.curvature() @ self.directions))

    @cached_property
    def cost_size(self) -> float:
        """How much a step of one changes the cost. A slack's penalty is steep by design, and does not count."""
        counts = self.dependence.kinds[self.dependence.decisions] != "slack"
        changes = np.maximum(np.abs(self.hessian.diagonal()), np.abs(self.gradient))
        return float(changes[counts].max(initial=0.0)) or float(changes.max(initial=0.0)) or 1.0

    @property
    def reference(self) -> float:
        """The cost that gains are measured against, even if the plan's own is zero or mostly a constant."""
        return min(max(abs(self.point.cost), 1e-8 * self.cost_size), self.cost_size)

    @property
    def least_curvature(self) -> float:
        return _FLAT * self.cost_size

    def whiten(self, hessian: np.ndarray) -> np.ndarray:
        return whitening(hessian, self.least_curvature)

    def basis(self, columns: np.ndarray) -> np.ndarray:
        return self.kept(columns.tobytes(), lambda: self.whiten(self.hessian[np.ix_(columns, columns)]))

    def own_qp(self, columns: np.ndarray, basis: np.ndarray, gradient: np.ndarray) -> OwnQp:
        """The problem of the best step in some decisions, within every limit."""
        rows = self.kept(("rows", columns.tobytes()), lambda: self.rows[:, columns])
        return OwnQp(basis, gradient, rows, *self._room_from_here)

    def in_all_decisions(self, columns: np.ndarray, step: np.ndarray | None) -> np.ndarray:
        whole = np.zeros(len(self.gradient))
        whole[columns] = 0.0 if step is None else step
        return whole

    def best_combination(self, steps: np.ndarray) -> np.ndarray:
        """The best step in the span of the columns, within every limit."""
        norms = np.linalg.norm(steps, axis=0)
        if not norms.any():
            return np.zeros(len(steps))
        moved = np.flatnonzero(steps.any(axis=1))
        axes, weights, _ = np.linalg.svd(steps[moved][:, norms > 0] / norms[norms > 0], full_matrices=False)
        span = np.zeros((len(steps), (weights > 1e-7).sum()))
        span[moved] = axes[:, weights > 1e-7]
        basis = self.whiten(span.T @ self.hessian @ span)
        found = least_step(basis, self.gradient @ span, self.rows @ span, *self._room_from_here)
        return np.zeros(len(steps)) if found is None else span @ found

    @cached_property
    def _room_from_here(self) -> tuple[np.ndarray, np.ndarray]:
        return np.minimum(self.lower, 0.0), np.maximum(self.upper, 0.0)

    def gain(self, step: np.ndarray) -> float:
        return -float(step @ (self.gradient + self.hessian @ step / 2))

    def within(self, distance: float) -> np.ndarray:
        """Whether each limit is so near."""
        return np.minimum(-self.lower, self.upper) < distance

    @property
    def own_bases(self) -> np.ndarray:
        """The agents' bases as one block-diagonal matrix."""

        def assemble() -> np.ndarray:
            bases = np.zeros(self.hessian.shape)
            for own in self.dependence.own:
                bases[np.ix_(own, own)] = self.basis(own)
            return bases

        return self.kept("own_bases", assemble)

    @cached_property
    def pricing(self) -> Pricing:
        """Its gain is zero exactly where the plan meets the optimality conditions."""
        distances = (TIGHT, NEAR) if (self.within(NEAR) != self.within(TIGHT)).any() else (TIGHT,)
        return min((self._pricing(distance) for distance in distances), key=lambda pricing: pricing.gain)

    def _pricing(self, distance: float) -> Pricing:
        at_upper = np.flatnonzero(self.upper < distance)
        at_lower = np.flatnonzero(self.lower > -distance)
        multipliers = np.zeros(len(self.lower))
        left = self.gradient @ self.own_bases
        unused = 0.0
        normals = np.vstack([self.rows[at_upper], -self.rows[at_lower]])
        if (acts := np.abs(normals).max(axis=1, initial=0.0) > 1e-11).any() and left.any():
            normals = normals[acts] @ self.own_bases
            norms = np.linalg.norm(normals, axis=1)
            size = np.linalg.norm(left)
            found = np.zeros(len(acts))
            found[acts] = nnls(normals.T / norms, -left / size, maxiter=30 * len(norms))[0] * size / norms
            left = left + found[acts] @ normals
            multipliers[at_upper] += found[: len(at_upper)]
            multipliers[at_lower] -= found[len(at_upper) :]
            slacks = np.concatenate([self.upper[at_upper], -self.lower[at_lower]])
            unused = float(found @ np.where(slacks > TIGHT, slacks, 0.0))
        return Pricing(multipliers, -self.own_bases @ left, float(left @ left) / 2 + unused)

    @property
    def gap(self) -> float:
        """About the relative error of the plan, in the norm of the cost."""
        return float(np.sqrt(self.pricing.gain / self.reference))

    def least_change(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray | None:
        """The shortest step into the given room. It knows nothing of the cost."""
        ease = np.where(self.dependence.kinds[self.dependence.decisions] == "slack", 1e2, 1.0)
        return least_step(np.diag(ease), np.zeros(len(ease)), self.rows, lower, upper) if len(ease) else None

    def moved(self, step: np.ndarray, origin: PlantPoint | None = None) -> PlantPoint | None:
        return self.model.simulate((origin or self.point).variables + self.directions @ step, self.sensitivity)

    def moved_within_limits(self, step: np.ndarray) -> PlantPoint | None:
        """The plan after a step, pulled back inside where the limits curve."""
        point = self.moved(step)
        allowed = max(FEASIBLE, self.model.violation(self.point))
        for _ in range(_CORRECTIONS):
            if point is None or self.model.violation(point) <= allowed:
                return point
            correction = self.least_change(*self.model.room(point))
            point = None if correction is None else self.moved(correction, point)
        return None

    @property
    def roundoff(self) -> float:
        """Of the cost."""
        point = self.point
        return 1e-13 * (abs(point.cost) + float(np.abs(point.slopes) @ np.maximum(self.model.sizes, point.variables)))

    def descend(self, step: np.ndarray) -> PlantPoint | None:
        """A feasible plan along the step that costs no more than this one."""
        for _ in range(_HALVINGS):
            point = self.moved_within_limits(step)
            promised = max(-float(self.gradient @ step), 0.0)
            if point is not None and point.cost <= self.point.cost - 1e-2 * promised + self.roundoff:
                return point
            step = step / 2
        return None
