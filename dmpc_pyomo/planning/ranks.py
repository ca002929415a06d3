"""The sequence of solves for ranked limits, for an owner of the whole plant."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.agent.ranks import OwnRanks
from dmpc_pyomo.compiler.penalties import Penalties
from dmpc_pyomo.coordination.ranks import solve_by_rank
from dmpc_pyomo.owner.plan import SolveResult
from dmpc_pyomo.planning.planner import Planner
from dmpc_pyomo.planning.request import PlanRequest
from dmpc_pyomo.protocol.messages import Mode, Prioritise, Violations

Solver = Callable[[PlanRequest], SolveResult]


def solve_ranked(
    solve: Solver, request: PlanRequest, planner: Planner, penalties: Penalties
) -> tuple[SolveResult, np.ndarray]:
    """The result, and the parameters that it was solved with."""
    if not penalties.has_ranks or not (request.modes == Mode.FREE).any():
        return solve(request), request.parameters
    ranks = OwnRanks(penalties, request.parameters)
    return solve_by_rank(_WholePlant(solve, request, planner, ranks)), ranks.parameters


class _WholePlant:
    """See `RankedPlant`."""

    def __init__(self, solve: Solver, request: PlanRequest, planner: Planner, ranks: OwnRanks) -> None:
        self._solve = solve
        self._request = request
        self._planner = planner
        self._ranks = ranks

    def solve(self, is_trial: bool) -> SolveResult:
        return self._solve(replace(self._request, parameters=self._ranks.parameters, is_trial=is_trial))

    def violations(self, result: SolveResult) -> Violations | None:
        try:
            return self._ranks.violations(result.solutions(), result.modes)
        except DmpcError:  # the solve overran, or a worker was lost
            return None

    def prioritise(self, request: Prioritise) -> None:
        self._ranks.prioritise(request)

    def seconds_left(self) -> float:
        return self._planner.seconds_left(self._request)
