"""How an agent decides: by the coordinator's rounds if they reach it, and always within its shares."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.agent.safety.filter import Safety
from dmpc_pyomo.compiler.part import OwnersPart
from dmpc_pyomo.control.decider import Decision, SampleData
from dmpc_pyomo.network import wire
from dmpc_pyomo.network.agent.client import AgentClient
from dmpc_pyomo.owner.plan import SolveResult
from dmpc_pyomo.planning.planner import Planner
from dmpc_pyomo.planning.request import PlanRequest
from dmpc_pyomo.protocol.status import Cause, Trouble


class NetworkDecider:
    """See `Decider`. What the other owners intend to send over each link is kept in the loop's parameters."""

    def __init__(self, name: str, part: OwnersPart, planner: Planner, safety: Safety, client: AgentClient) -> None:
        self.planner = planner
        self.safety = safety
        self.client = client
        self.label = f"agent {name}"
        self._name = name
        self._part = part
        self._source_slots = [slot for slots in part.source_slots.values() for slot in slots]
        self._knows_sources = False
        self._is_closed = False

    def admit(self, data: SampleData, parameters: np.ndarray, sample: int) -> SampleData:
        if self._is_closed:
            raise DmpcError(f"The agent '{self._name}' is closed. Build a new one to join again.")
        welcome = self.client.admission(may_wait=data.deadline is None)
        if welcome is not None and not self._knows_sources:
            self._start_from(welcome.sources, parameters, sample)
        manual = [data.manual] if isinstance(data.manual, str) else data.manual
        own_manual = [name for name in manual if name not in self._part.foreign_names]
        return replace(data, states=self._own(data.states), applied=self._own(data.applied), manual=own_manual)

    def _start_from(self, sources: Mapping[str, tuple[float, float]], parameters: np.ndarray, sample: int) -> None:
        problem = self._part.problem
        if self._part.guess_again(sources):
            self.planner.guesses_changed()
            if not sample:  # a delayed interaction had its initial value before time 0
                parameters[problem.slots.older] = problem.parameters[problem.slots.older]
        self._knows_sources = True

    def _own(self, values: Any) -> Any:
        foreign = self._part.foreign_names
        if not (foreign and hasattr(values, "items")):
            return values
        return {name: value for name, value in values.items() if name not in foreign}

    def decide(self, request: PlanRequest, waits: np.ndarray, sample: int, passed: np.ndarray | None) -> Decision:
        """One solve, even if no subsystem is due, since the others need its predictions."""
        parameters = request.parameters
        if passed is not None:  # a simulation of its own model knows only where each source ended
            remembered, sources = self._part.remembered_sources
            parameters[remembered] = passed[sources]
        result = self.planner.solve(request)
        verdict = result.remote
        if not isinstance(verdict, wire.Verdict):
            why = verdict or "its own solve overran the deadline"
            alone = Trouble(Cause.ALONE, f"it plans alone, within its shares: {why}")
            return Decision(result, self._solved_with(result, parameters), len(result.history), [alone])
        self.client.note_sources(verdict, parameters)
        others = [Trouble(Cause.OTHER_AGENT, verdict.reason)] if verdict.status == "fallback" else []
        return Decision(result, self._solved_with(result, parameters), verdict.rounds, others)

    def _solved_with(self, result: SolveResult, parameters: np.ndarray) -> np.ndarray:
        """With what was given up of the ranked limits. A solve that overran may not have begun."""
        if result.remote is None:
            return parameters
        return self._part.penalties.with_ranks_of(self.planner.view.data.parameters, parameters)

    def secure(
        self, result: SolveResult, wanted: np.ndarray, parameters: np.ndarray, is_reluctant: np.ndarray
    ) -> tuple[np.ndarray, str]:
        stopped_early = isinstance(result.remote, wire.Verdict) and result.remote.status == "early"
        forecast = self.planner.plan.contributions
        return self.client.secure(wanted, parameters, is_reluctant, forecast, is_exact=not stopped_early)

    def excess(self, move: np.ndarray, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.safety.excess(move, self.client.with_shares(parameters))

    def confirm(self, *possible: np.ndarray) -> None:
        """With the duty to write: the inputs as the plant now has them, or each way that it may have them."""
        self.client.confirm(possible)

    def advance(self, parameters: np.ndarray) -> None:
        self.planner.advance()
        later = self.planner.view.rows.later_rows
        for name, slots in self._part.source_slots.items():
            rows = self._part.rows_of[name]
            parameters[slots] = parameters[slots][later[rows] - rows.start]

    def snapshot(self, parameters: np.ndarray) -> dict[str, Any]:
        return {"coordinator": self.planner.snapshot(), "sources": parameters[self._source_slots]}

    def restore(self, snapshot: dict[str, Any], parameters: np.ndarray) -> None:
        self.planner.restore(snapshot["coordinator"])
        parameters[self._source_slots] = snapshot.get("sources", ())
        self._knows_sources = True

    def close(self) -> None:
        if not self._is_closed:
            self._is_closed = True
            self.client.close()
            self.planner.close()
