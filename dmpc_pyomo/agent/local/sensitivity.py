"""How a batch's last solutions respond to prices, with the proximal term taken out."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from dmpc_pyomo.agent.local.newton import NewtonState, NewtonStep
from dmpc_pyomo.agent.local.posed import Iterate
from dmpc_pyomo.protocol.messages import Differentiate, Reach, SensitivityQp, Slopes
from dmpc_pyomo.solvers.active_set import SLACK, ActiveSet, factorised, guessed_sides


class KeptSlopes(NamedTuple):
    """Those of an earlier round, which serve again while the active set holds and the error falls fast."""

    factors: ActiveSet
    slopes: np.ndarray
    damping: float


class Sensitivity:
    """Members that were not solved do not respond."""

    def __init__(
        self, solved: NewtonState, responds: np.ndarray, request: Differentiate, earlier: KeptSlopes | None
    ) -> None:
        self._problems = problems = solved.problems
        self._nlp = problems.nlp
        self._responds = responds
        self._solution = solved.iterate
        self._point = solved.point
        self._request = request
        damping = (
            None if problems.terms is None else self._nlp.on_contributions(request.damping * problems.terms.weights)
        )
        self._qps = solved.point.qps(self._solution.multipliers, damping, problems.softness)
        self._sides = guessed_sides(self._qps.multipliers, self._qps.lower, self._qps.upper)
        still_holds = earlier and earlier.damping == request.damping and (earlier.factors.sides == self._sides).all()
        self._earlier = earlier if still_holds else None

    @functools.cached_property
    def kept(self) -> KeptSlopes:
        if self._earlier:
            return self._earlier
        active_set = factorised(self._nlp.kkt, self._qps, self._sides)
        return KeptSlopes(active_set, active_set.factors.slopes(), self._request.damping)

    def slopes(self) -> Slopes:
        """On the present active set."""
        offsets = self._predict(self._request.prices)[0][:, self._nlp.contributions]
        negatives = self.kept.factors.factors.negative_curvatures
        if self._responds.all():
            return Slopes(offsets, self.kept.slopes, negatives)
        return Slopes(*(self._of_responders(values, 0.0) for values in (offsets, self.kept.slopes, negatives)))

    def qp(self) -> SensitivityQp:
        """With the cost's own gradient. A member that does not respond gets a QP whose solution is no step."""
        nlp = self._nlp
        qps = self._qps
        count = nlp.variables.stop
        effective_prices = nlp.on_contributions(self._point.effective_prices)[:, count:]
        gradient = qps.gradient - nlp.kkt.transposed_times(qps.jacobian, effective_prices)
        room = np.where(np.arange(nlp.row_count) < count, 0.0, np.inf)
        return SensitivityQp(
            nlp.kkt.hessian_entries,
            nlp.kkt.jacobian_entries,
            nlp.contributions.start,
            hessian=self._of_responders(qps.hessian, 0.0),
            gradient=self._of_responders(gradient, 0.0),
            jacobian=self._of_responders(qps.jacobian, 0.0),
            lower=self._of_responders(qps.lower, -room),
            upper=self._of_responders(qps.upper, room),
            multipliers=self._of_responders(qps.multipliers, 0.0),
            sizes=self._of_responders(qps.sizes, 1.0),
            unit_stiffness=self._of_responders(qps.unit_stiffness, 1.0),
            softness=np.zeros_like(qps.sizes) if qps.softness is None else self._of_responders(qps.softness, 0.0),
        )

    def _of_responders(self, values: np.ndarray, otherwise: np.ndarray | float) -> np.ndarray:
        return np.where(self._responds.reshape(-1, *[1] * (values.ndim - 1)), values, otherwise)

    def _predict(self, prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.kept.factors.solve(self._qps, self._nlp.on_contributions(prices - self._point.effective_prices))

    def response(self, prices: np.ndarray, share: float) -> tuple[Iterate, NewtonStep | None]:
        """The solutions that the slopes predict for these prices, or a share of the way there.

        The whole way is a Newton step on the plant, whose curvature the coordinator has checked. It does not
        count as one for a member in which it frees a limit, since the check then no longer holds.
        """
        qps = self._qps
        change, multipliers = self._predict(prices)
        if share < 1:
            change = share * change
            multipliers = share * multipliers + (1 - share) * self._solution.multipliers
        is_released = (multipliers * self._sides < 0) & (qps.lower != qps.upper)
        step = change[:, self._nlp.variables]
        moved = self.moved(step, np.where(is_released, 0.0, multipliers))
        if share < 1:
            return moved, None
        is_newton = self._responds & ~is_released.any(axis=1)
        size = np.where(is_newton, (np.abs(step) / qps.sizes[:, self._nlp.variables]).max(axis=1), np.inf)
        factors = self.kept.factors if self._nlp.keeps_factors and is_newton.all() and self._is_inside(change) else None
        # The step removes the errors of the prices too, which the last local error does not show.
        error_before = self._point.error if factors is None else np.maximum(self._point.error, size)
        return moved, NewtonStep(size, error_before, factors, were_kept=self._earlier is not None)

    def _is_inside(self, change: np.ndarray) -> bool:
        """Whether it passes no limit that is free."""
        beyond = np.maximum(change - self._qps.upper, self._qps.lower - change)
        return bool(((beyond <= SLACK * self._qps.sizes) | (self._sides != 0)).all())

    def moved(self, step: np.ndarray, multipliers: np.ndarray) -> Iterate:
        variables = self._problems.within_hard_bounds(self._solution.variables + step)
        return Iterate(variables, multipliers.copy()).where(self._responds, self._solution)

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
