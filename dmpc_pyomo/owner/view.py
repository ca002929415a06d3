"""The plant as the owner of all its subsystems sees it: with their models, and their plans."""

from __future__ import annotations

import functools
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from dmpc_pyomo.agent.local.batch_state import OwnerData
from dmpc_pyomo.compiler.problem import LocalSolution, Problem
from dmpc_pyomo.coordination.plant_view import PlantView
from dmpc_pyomo.coordination.rounds import CoordinationResult
from dmpc_pyomo.owner.central import CentralProblem, Situation
from dmpc_pyomo.owner.plan import Plan, SolveResult
from dmpc_pyomo.protocol.messages import Failure, Mode, OwnBarrier, OwnQp, Plans, Proposals, Propose, ReadPlans, Request
from dmpc_pyomo.protocol.rows import CouplingRows
from dmpc_pyomo.solvers.nlp.problem import Backend
from dmpc_pyomo.workers.in_process import InProcess, solutions_from
from dmpc_pyomo.workers.pool import Workers

_READING_SECONDS = 0.01  # past the deadline, for the plans of a round that has ended


class OwnerView(PlantView):
    """Only the plant-wide strategies use more of it than a `PlantView` has. It is loaded before each solve."""

    transport: InProcess | Workers

    def __init__(self, problem: Problem, rows: CouplingRows, transport: InProcess | Workers, backend: Backend) -> None:
        super().__init__(rows, transport)
        self.problem = problem
        self._backend = backend
        self._memories = transport.memories
        self.has_integers = any(local.layout.integers for local in problem.subsystems)
        batches = [[problem.subsystems[index] for index in batch] for batch in transport.batches]
        self._inputs = [np.array([local.inputs for local in batch], dtype=np.intp) for batch in batches]
        self._states = [np.array([local.states for local in batch], dtype=np.intp) for batch in batches]

    def load(self, data: OwnerData, fallback: Plan) -> None:
        """Hand a sample's data to the subsystems. The `fallback` is what a frozen one follows."""
        self.data = data
        self.fallback = fallback
        self.transport.load(data)

    @functools.cached_property
    def central(self) -> CentralProblem:
        return CentralProblem(self.problem, self._backend)

    def situation(self) -> Situation:
        return Situation(
            self.data.parameters, self.modes, self.fallback_contributions, self.lower, self.upper, self.data.kept
        )

    def solutions(self) -> list[LocalSolution]:
        return solutions_from(self.problem, self._memories())

    def plan_of(self, round: int, contributions: np.ndarray, cost: float) -> Plan:
        """Read a round's plans from the subsystems. One that does not answer is frozen."""
        plan = Plan(self.fallback.inputs.copy(), self.fallback.next_states.copy(), contributions, cost)
        horizon = self.problem.horizon
        until = self.until and max(self.until, time.perf_counter()) + _READING_SECONDS
        replies = self.transport.ask(dict.fromkeys(self.live, ReadPlans(round=round)), until)
        for batch in self.live:
            inputs = self._inputs[batch]
            reply = replies.get(batch)
            if isinstance(reply, Plans):
                plan.inputs[inputs] = reply.values[:, : inputs.shape[1] * horizon].reshape(*inputs.shape, horizon)
                plan.next_states[self._states[batch]] = reply.values[:, inputs.shape[1] * horizon :]
            else:
                self.freeze(dict.fromkeys(self.members[batch].tolist(), Failure("its plan could not be read")))
        self.keep_frozen(plan)
        return plan

    def proposals(self, agents: list[int], problems: Sequence[OwnQp | OwnBarrier]) -> list[np.ndarray | None]:
        """Let each of these subsystems solve its problem, all at once. One that does not answer proposes nothing."""
        given = dict(zip(agents, problems, strict=True))
        requests: dict[int, Request] = {}
        for batch, members in enumerate(self.transport.batches):
            own = {index: given[index] for index in members if index in given}
            if own:
                requests[batch] = Propose(own)
        replies = self.transport.ask(requests, self.until)
        steps = {
            index: step for one in replies.values() if isinstance(one, Proposals) for index, step in one.steps.items()
        }
        return [steps.get(agent) for agent in agents]

    def with_plan(self, verdict: CoordinationResult) -> SolveResult:
        if isinstance(verdict, SolveResult):
            return verdict
        if verdict.has_failed:
            return SolveResult(**vars(verdict), plan=self.fallback, solutions=self.solutions)
        plan = self.plan_of(verdict.round, verdict.contributions, verdict.cost)
        now: dict[str, Any] = {"modes": self.modes.copy(), "failures": dict(self.failures)}
        return SolveResult(**vars(verdict) | now, plan=plan, solutions=self.solutions)

    def failure(self, reason: str, is_infeasible: bool, cost: float) -> SolveResult:
        """The outcome of a plant-wide solve that found no plan."""
        return SolveResult(
            cost=cost,
            contributions=self.fallback_contributions,
            prices=np.zeros(len(self.lower)),
            history=[(cost, np.inf, 0.0, "stop")],
            reason=reason,
            is_infeasible=is_infeasible,
            has_failed=True,
            plan=self.fallback,
            solutions=self.solutions,
        )

    def keep_frozen(self, plan: Plan) -> None:
        """Put the frozen subsystems' part of a plan back to the fallback."""
        if self.has_frozen:
            plan.contributions = np.where(self.is_frozen, self.fallback_contributions, plan.contributions)
            for local in (self.problem.subsystems[index] for index in np.flatnonzero(self.modes == Mode.FROZEN)):
                plan.inputs[local.inputs] = self.fallback.inputs[local.inputs]
                plan.next_states[local.states] = self.fallback.next_states[local.states]
