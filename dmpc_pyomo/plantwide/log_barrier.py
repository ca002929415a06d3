"""The cost plus a logarithmic barrier, on the quadratic model around one plan."""

from __future__ import annotations

import numpy as np
from scipy.linalg import null_space

from dmpc_pyomo.plantwide.expansion import FEASIBLE, Expansion
from dmpc_pyomo.plantwide.plant_model import PlantPoint
from dmpc_pyomo.protocol.messages import OwnBarrier
from dmpc_pyomo.solvers.qp.log_barrier import barrier_step

_CORRECTIONS = 8


class LogBarrier:
    """It moves `step` away from the plan. The limits that no decision can change have no part in it."""

    def __init__(self, here: Expansion) -> None:
        self.here = here
        is_steered = np.abs(here.rows).max(axis=1, initial=0.0) > 1e-9
        is_equality = here.model.lower == here.model.upper
        self.equalities = np.flatnonzero(is_steered & is_equality)
        self._uppers, self._lowers = (
            np.flatnonzero(is_steered & ~is_equality & np.isfinite(side)) for side in (here.upper, here.lower)
        )
        self._normals = np.vstack([here.rows[self._uppers], -here.rows[self._lowers]])
        self._is_shared = here.dependence.is_shared[np.concatenate([self._uppers, self._lowers])]
        self.slacks = self.slacks_at(here.point)
        self._violation = max(here.model.violation(here.point), 1e-7)  # allowed of the equalities
        self.step = np.zeros(len(here.gradient))
        self._gradient = here.gradient.copy()

    def slacks_at(self, point: PlantPoint) -> np.ndarray:
        lower, upper = self.here.model.room(point)
        return np.concatenate([upper[self._uppers], -lower[self._lowers]])

    def value_at(self, point: PlantPoint, weight: float) -> float:
        slacks = self.slacks_at(point)
        is_inside = (slacks > 0).all() and self.here.model.violation(point) <= self._violation
        return point.cost - weight * float(np.log(slacks).sum()) if is_inside else np.inf

    def straightened(self, point: PlantPoint, step: np.ndarray) -> PlantPoint | None:
        """The plan after a step, moved back to where the model promised if the limits or the equalities curve."""
        here = self.here
        promised = self.slacks_at(here.point) - self._normals @ step
        kept = np.minimum(promised, 1e-2) * 0.9
        for _ in range(_CORRECTIONS):
            lower, upper = here.model.room(point)
            upper[self._uppers] -= kept[: len(self._uppers)]
            lower[self._lowers] += kept[len(self._uppers) :]
            correction = here.least_change(lower, upper)
            if correction is None or (corrected := here.moved(correction, point)) is None:
                return None
            point = corrected
            if here.model.violation(point) <= FEASIBLE:
                break
        return point

    def multipliers(self, weight: float) -> np.ndarray:
        """Of the limits, as the central path has them."""
        multipliers = np.zeros(len(self.here.lower))
        forces = weight / self.slacks
        multipliers[self._uppers] += forces[: len(self._uppers)]
        multipliers[self._lowers] -= forces[len(self._uppers) :]
        if len(self.equalities):
            left = self._gradient + multipliers @ self.here.rows
            multipliers[self.equalities] = np.linalg.lstsq(self.here.rows[self.equalities].T, -left)[0]
        return multipliers

    def within(self, columns: np.ndarray) -> Subspace:
        """The steps in some decisions that keep the equalities."""
        held = self.here.rows[self.equalities][:, columns]
        held = held[np.abs(held).max(axis=1, initial=0.0) > 1e-9]
        free = null_space(held, 1e-10) if len(held) else np.eye(len(columns))
        return Subspace(self, columns, free)

    def concessions(self, agents: list[Subspace], weight: float) -> np.ndarray:
        """As columns, how the agents would respond to a price on each shared limit that binds, and to the gradient."""
        pushes = self._normals[self._is_shared] / self.slacks[self._is_shared, None]
        slopes = np.vstack([self._gradient + weight * (self._normals.T @ (1 / self.slacks)), pushes])
        responses = np.zeros(slopes.shape[::-1])
        for agent in agents if len(pushes) else ():
            responses[agent.columns] = agent.responses(slopes[:, agent.columns], weight)
        binds = weight * (pushes * responses[:, 1:].T).sum(axis=1) > 1
        return responses[:, np.append(binds.any(), binds)]

    def along(self, steps: np.ndarray) -> Subspace:
        """The span of some earlier steps, turned to keep the equalities as they now lie."""
        if len(self.equalities):
            held = self.here.rows[self.equalities]
            steps = steps - np.linalg.lstsq(held, held @ steps, rcond=1e-10)[0]
        norms = np.linalg.norm(steps, axis=0)
        axes, weights, _ = np.linalg.svd(steps[:, norms > 0] / norms[norms > 0], full_matrices=False)
        return Subspace(self, np.arange(len(axes)), axes[:, weights > 1e-6])


class Subspace:
    """The steps `basis @ y` in the decisions `columns`."""

    def __init__(self, barrier: LogBarrier, columns: np.ndarray, basis: np.ndarray) -> None:
        self._barrier = barrier
        self.columns = columns
        self._basis = basis
        normals = barrier._normals[:, columns]
        self._rows = np.flatnonzero(normals.any(axis=1))
        self._normals = normals[self._rows] @ basis
        self._bent = barrier.here.hessian[:, columns] @ basis
        self._hessian = basis.T @ self._bent[columns]

    def responses(self, slopes: np.ndarray, weight: float) -> np.ndarray:
        """A column for each row of `slopes`: the Newton step along it, within the limits that are not shared."""
        barrier = self._barrier
        if not self._basis.size:
            return np.zeros(slopes.shape[::-1])
        pushes = (self._normals / barrier.slacks[self._rows, None])[~barrier._is_shared[self._rows]]
        root = self._basis @ barrier.here.whiten(self._hessian + weight * (pushes.T @ pushes))
        return root @ (slopes @ root).T

    def problem(self, weight: float, enough: float) -> OwnBarrier:
        """That of the barrier function's least in this subspace, from where the barrier is now."""
        barrier = self._barrier
        gradient = barrier._gradient[self.columns] @ self._basis
        pushes = self._normals / barrier.slacks[self._rows, None]
        return OwnBarrier(self._hessian, gradient, pushes, weight, barrier.here.least_curvature, enough)

    def gain(self, weight: float) -> float:
        """About how far the barrier function is above that least."""
        problem = self.problem(weight, 0.0)
        return barrier_step(problem.hessian, problem.gradient, problem.pushes, weight, problem.least_curvature)[1] / 2

    def take(self, step: np.ndarray | None) -> None:
        if step is not None:
            barrier = self._barrier
            barrier.step[self.columns] += self._basis @ step
            barrier._gradient += self._bent @ step
            barrier.slacks[self._rows] -= self._normals @ step
