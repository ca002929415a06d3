"""How a batch's last solutions respond to prices, with the proximal term taken out."""

from __future__ import annotations

import numpy as np

from dmpc_pyomo.agent.local.batch_state import BatchState, Iterate
from dmpc_pyomo.agent.local.solve import LocalSolve, NewtonStep
from dmpc_pyomo.protocol.messages import Differentiate, Reach, SensitivityQp, Slopes
from dmpc_pyomo.solvers.active_set import SLACK, ActiveSet, guessed_sides
from dmpc_pyomo.solvers.reductions import all_of, any_of


class Sensitivity:
    """Members that were not solved do not respond."""

    def __init__(self, members: BatchState, solved: LocalSolve, responds: np.ndarray, request: Differentiate) -> None:
        self._members = members
        self._structure = members.structure
        self._responds = responds
        self._solution = members.iterate
        self._point = solved.point
        self._prices = request.prices
        self._damping = self._structure.on_contributions(request.damping * solved.weights)
        self._qps = solved.point.qps(self._solution.multipliers, self._damping, members.softness)
        self._sides = guessed_sides(self._qps.multipliers, self._qps.lower, self._qps.upper)

    def slopes(self) -> Slopes:
        """On the present active set."""
        self._active = ActiveSet(self._structure.kkt, self._qps, self._sides)
        factors = self._active.factors
        offsets = self._predict(self._prices)[0][:, self._structure.contributions]
        reply = Slopes(offsets, factors.slopes(), factors.negative_curvatures)
        if not all_of(self._responds):
            for values in vars(reply).values():
                values[~self._responds] = 0.0
        return reply

    def qp(self) -> SensitivityQp:
        """With the cost's own gradient. A member that does not respond gets a QP whose solution is no step."""
        structure = self._structure
        qps = self._qps
        count = self._structure.variables.stop
        effective_prices = structure.on_contributions(self._point.effective_prices)[:, count:]
        gradient = qps.gradient - structure.kkt.transposed_times(qps.jacobian, effective_prices)
        room = np.where(np.arange(structure.row_count) < count, 0.0, np.inf)
        softness = np.zeros_like(qps.sizes) if qps.softness is None else qps.softness
        numbers = qps.hessian, gradient, qps.jacobian, qps.lower, qps.upper, qps.multipliers
        idle: tuple[np.ndarray | float, ...] = 0.0, 0.0, 0.0, -room, room, 0.0, 1.0, 1.0, 0.0
        every = zip((*numbers, qps.sizes, qps.unit_stiffness, softness), idle, strict=True)
        return SensitivityQp(
            structure.kkt.hessian_entries,
            structure.kkt.jacobian_entries,
            structure.contributions.start,
            *(np.where(self._responds[:, None], values, otherwise) for values, otherwise in every),
        )

    def _predict(self, prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._active.solve(self._structure.on_contributions(prices - self._point.effective_prices))

    def response(self, prices: np.ndarray, share: float) -> tuple[Iterate, NewtonStep | None]:
        """The solutions that the slopes predict for these prices, or a share of the way there.

        The whole way is a Newton step on the plant, whose curvature the coordinator has checked. It does not
        count as one for a member in which it frees a limit, since the check then no longer holds.
        """
        qps = self._qps
        own = self._structure.variables
        change, multipliers = self._predict(prices)
        if share < 1:
            change = share * change
            multipliers = share * multipliers + (1 - share) * self._solution.multipliers
        is_newton = self._responds
        if any_of(is_released := (multipliers * self._sides < 0) & (qps.lower != qps.upper)):
            multipliers = np.where(is_released, 0.0, multipliers)
            is_newton = is_newton & ~is_released.any(axis=1)
        moved = self.moved(step := change[:, own], multipliers)
        if share < 1:
            return moved, None
        size = (np.abs(step) / qps.sizes[:, own]).max(axis=1)
        return moved, NewtonStep(size if all_of(is_newton) else np.where(is_newton, size, np.inf), self._point.error)

    def moved(self, step: np.ndarray, multipliers: np.ndarray) -> Iterate:
        iterate = Iterate(self._members.within_hard_bounds(self._solution.variables + step), multipliers.copy())
        if not all_of(self._responds):
            iterate.take(self._solution, ~self._responds)
        return iterate

    def reach(self, prices: np.ndarray) -> Reach:
        """The share of the predicted response at which a limit first becomes active or free."""
        qps = self._qps
        sides = self._sides
        change, multipliers = self._predict(prices)

        def margins(change: np.ndarray | float, multipliers: np.ndarray) -> np.ndarray:
            room = np.where(sides == 0, np.array([qps.upper - change, change - qps.lower]) / qps.sizes + SLACK, np.inf)
            return np.array([*room, np.where(qps.lower == qps.upper, 0.0, sides * multipliers)])

        start = np.maximum(margins(0.0, qps.multipliers), 0.0)
        end = margins(change, multipliers)
        is_crossed = (end < 0) & self._responds[:, None]
        longest = np.where(is_crossed, start / (start - end), 1.0).min(axis=(0, 2))
        return Reach(longest, longest, np.zeros_like(longest))
