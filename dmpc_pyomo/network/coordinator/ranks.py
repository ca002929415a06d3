"""The sequence of solves for ranked limits, among independent agents."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from dmpc_pyomo.coordination.plant_view import PlantView
from dmpc_pyomo.coordination.ranks import joined, solve_by_rank
from dmpc_pyomo.coordination.rounds import CoordinationResult
from dmpc_pyomo.network import wire
from dmpc_pyomo.network.coordinator.scheduler import GatheredSample, RoundScheduler
from dmpc_pyomo.protocol.messages import Prioritise, ReadViolations, Violations

Solver = Callable[[bool], CoordinationResult]  # it is told whether the solve is a trial


def solve_ranked(
    solve: Solver, scheduler: RoundScheduler, sample: GatheredSample, view: PlantView, clock: Callable[[], float]
) -> CoordinationResult:
    sessions = {agent: scheduler.membership.members[agent].join.session for agent in sample.readies}
    if not any(wire.RANKS in session for session in sessions.values()):
        return solve(False)
    agents = [agent for agent, session in sessions.items() if session.endswith(wire.CHECKS)]
    return solve_by_rank(_Agents(solve, scheduler, sample, agents, view, clock))


def take_back_priorities(scheduler: RoundScheduler, sample: GatheredSample) -> None:
    """Before another sequence in the same sample."""
    request = Prioritise(wire.AS_DECLARED, None, 1.0, math.inf)
    members = scheduler.membership.members
    agents = [agent for agent in sample.readies if members[agent].join.session.endswith(wire.CHECKS)]
    if any(wire.RANKS in member.join.session for member in members.values()):
        scheduler.ask({agent: {0: request} for agent in agents})


@dataclass(eq=False)
class _Agents:
    """See `RankedPlant`. One that misses an exchange takes no more part in the sample, which then says so."""

    _solve: Solver
    _scheduler: RoundScheduler
    _sample: GatheredSample
    _agents: list[str]  # those that know of ranks
    _view: PlantView
    _clock: Callable[[], float]

    def solve(self, is_trial: bool) -> CoordinationResult:
        return self._solve(is_trial)

    def violations(self, result: CoordinationResult) -> Violations | None:
        replies = self._ask(ReadViolations())
        if not replies or len(replies) < len(self._agents):
            return None
        found = joined(replies)
        if len(self._agents) == len(self._sample.readies):
            return found
        # The first agents cannot tell the size of their costs, but their rounds have shown it.
        return replace(found, cost_size=max(found.cost_size, self._view.cost_size))

    def prioritise(self, request: Prioritise) -> None:
        self._ask(request)

    def seconds_left(self) -> float:
        return self._sample.rounds_end - self._clock()

    def _ask(self, request: ReadViolations | Prioritise) -> list[Any]:
        """A request to an owner goes by its first batch. Those that were slow before are left out."""
        self._agents = [agent for agent in self._agents if agent not in self._sample.slow]
        answers = self._scheduler.ask({agent: {0: request} for agent in self._agents})
        return [replies[0] for replies in answers.values()]
