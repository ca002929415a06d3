"""A subsystem's part in the search for whole inputs: its mixed-integer solves, and narrower bounds."""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from dmpc_pyomo.agent.local.batch_state import BatchState
from dmpc_pyomo.protocol.messages import Confine, IntegerPlans, Integers, PlanIntegers
from dmpc_pyomo.solvers.mip.program import Effort, MixedIntegerProgram, full_effort
from dmpc_pyomo.solvers.nlp.problem import Instance, Nlp

# A proposal need not be optimal. A node of a nonlinear program costs ten times one of a linear program.
_LINEAR = Effort(gap=1e-4, nodes=2000, is_small=True)
_NONLINEAR = Effort(gap=1e-3, nodes=300, is_small=True)
_REACH = 1e3  # times its size: how far a contribution may go, so that no price leaves a problem unbounded
_LIKE_SQUARE_AT = 0.02  # the relative violation of a limit at which its linear penalty equals the quadratic one


def confine(members: BatchState, request: Confine) -> Integers:
    """Narrow the bounds of the integer variables, and tell where these are."""
    layout = members.structure.layout
    limits = members.sample_limits
    integers = list(layout.integers)
    members.limits = limits
    if request.lower is not None:
        members.limits = lower, upper = limits[0].copy(), limits[1].copy()
        lower[:, integers] = request.lower
        upper[:, integers] = request.upper
        variables = members.problems_now().within_hard_bounds(members.iterate.variables)
        members.iterate = members.iterate._replace(variables=variables)
    freedom = len(layout.variables) - len(layout.equalities) - len(integers)
    is_slack = members.structure.is_slack.copy()
    is_slack[integers] = False
    return Integers(
        values=members.iterate.variables[:, integers],
        lower=members.limits[0][:, integers],
        upper=members.limits[1][:, integers],
        points=np.array([layout.variables[at][1] or 0 for at in integers]),
        is_rigid=bool(freedom <= is_slack.sum()),
    )


class Proposer:
    """Serves one opening. Each member's program is compiled when it is first asked."""

    def __init__(self, members: BatchState) -> None:
        self._members = members
        self._programs: dict[int, _Program] = {}

    def propose(self, request: PlanIntegers) -> IntegerPlans:
        members = self._members
        count = len(self._members.problems)
        reply = IntegerPlans(
            contributions=np.zeros_like(request.prices),
            integers=np.zeros((count, len(members.structure.layout.integers))),
            cost=np.full(count, np.nan),
        )
        for at in np.flatnonzero(request.is_asked).tolist():
            if at not in self._programs:
                self._programs[at] = _Program(members, at, request.rows[at])
            self._programs[at].solve(request, reply)
        return reply


class _Program:
    """A member's problem. Its total in each coupling row is a part within the floor and ceiling, plus what is over,
    less what is under. A limit that may give way has such variables too."""

    def __init__(self, members: BatchState, at: int, coupling_rows: np.ndarray) -> None:
        structure = members.structure
        self._at = at
        model = structure.model
        self._count = structure.variables.stop
        every = ca.vertcat(model.variables, model.rows)
        lower, upper = (limits[at].copy() for limits in members.sample_limits)
        start = members.clipped(members.iterate.variables)[at]
        sizes = members.unpriced().sizes[at]
        _, self._firsts, groups = np.unique(coupling_rows, return_index=True, return_inverse=True)
        contributions = every[structure.contributions] if len(groups) else ca.SX(0, 1)
        totals = ca.mtimes(ca.DM(1.0 * (groups == np.arange(len(self._firsts))[:, None])), contributions)
        self._total_sizes = np.bincount(groups, sizes[structure.contributions], len(self._firsts))
        within, over, under = (ca.SX.sym(name, len(self._firsts)) for name in ("within", "over", "under"))
        softness = np.zeros(len(lower)) if members.softness is None else members.softness[at]
        soft = np.flatnonzero((softness > 0) & (np.isfinite(lower) | np.isfinite(upper)))
        above = ca.SX.sym("above", len(soft))
        below = ca.SX.sym("below", len(soft))
        cost = model.cost + ca.dot(ca.DM(_LIKE_SQUARE_AT * sizes[soft] / softness[soft] / 2), above + below)
        softened = every[soft.tolist(), 0] - above + below if len(soft) else ca.SX(0, 1)
        variables = ca.vertcat(model.variables, within, over, under, above, below)
        rows = ca.vertcat(model.rows, softened, totals - within - over + under)
        added = variables.numel() - self._count
        zeros = np.zeros(len(self._firsts))
        limits = []
        for side, none, of_added in (lower, -np.inf, 0.0), (upper, np.inf, np.inf):
            of_soft = side[soft]
            side[soft] = none
            limits.append(np.r_[side[: self._count], np.full(added, of_added), side[self._count :], of_soft, zeros])
        self._instance = Instance(np.append(start, np.zeros(added)), members.data[at], *limits)
        self._integers = list(structure.layout.integers)
        is_integer = np.isin(np.arange(variables.numel()), self._integers)
        all_sizes = np.r_[members.sizes[at], np.tile(self._total_sizes, 3), np.tile(sizes[soft], 2)]
        nlp = Nlp(variables, model.parameters, cost, rows)
        self._program = MixedIntegerProgram(nlp, self._instance, is_integer, all_sizes)
        self._read = ca.Function("read", [variables, model.parameters], [ca.densify(cost), ca.densify(contributions)])

    def solve(self, request: PlanIntegers, reply: IntegerPlans) -> None:
        at = self._at
        instance = self._instance
        count = len(self._firsts)
        reach = _REACH * self._total_sizes
        prices, floor, ceiling, penalties = (
            values[at, self._firsts] for values in (request.prices, request.floor, request.ceiling, request.penalties)
        )
        added = slice(self._count, self._count + 3 * count)
        instance.lower[added][:count] = np.where(np.isfinite(floor), floor, np.minimum(ceiling, 0) - reach)
        instance.upper[added][:count] = np.where(np.isfinite(ceiling), ceiling, np.maximum(floor, 0) + reach)
        instance.upper[added][count:] = np.where(np.isfinite(np.r_[ceiling, floor]), np.inf, 0.0)
        slope = np.zeros(len(instance.start))
        slope[added] = np.r_[prices, np.maximum(penalties, -prices) + prices, np.maximum(penalties, prices) - prices]
        result = self._program.solve(instance, self._effort(request.seconds), slope)
        reply.is_linear &= self._program.is_linear
        if result.variables is None:
            reply.cost[at] = np.inf if result.bound == np.inf else np.nan
            return
        cost, contributions = self._read(result.variables, instance.parameters)
        reply.cost[at] = float(cost)
        reply.contributions[at] = contributions.full().ravel()
        reply.integers[at] = result.variables[self._integers]

    def _effort(self, seconds: float | None) -> Effort:
        is_linear = self._program.is_linear
        if not len(self._firsts):  # with no coupling, its one proposal is its plan
            return full_effort(is_linear, seconds)
        return replace(_LINEAR if is_linear else _NONLINEAR, seconds=seconds)
