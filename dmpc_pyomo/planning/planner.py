"""Joins a problem's subsystems to a coordinator, and keeps the plan that they fall back on."""

from __future__ import annotations

import functools
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dmpc_pyomo._errors import ConvergenceError, DmpcError, listing
from dmpc_pyomo._stored import from_stored, to_stored
from dmpc_pyomo.agent.descriptions import coupling_rows
from dmpc_pyomo.agent.local.batch_state import OwnerData
from dmpc_pyomo.compiler.on_off import integer_inputs
from dmpc_pyomo.compiler.problem import LocalSolution, Problem, alike
from dmpc_pyomo.compiler.row_limits import RowLimits
from dmpc_pyomo.compiler.tapes.tape import evaluate
from dmpc_pyomo.coordination.coordinator import Coordinator
from dmpc_pyomo.coordination.strategy import BuiltIn, Strategy
from dmpc_pyomo.owner.view import OwnerView, Plan, SolveResult
from dmpc_pyomo.planning.registry import strategy_for
from dmpc_pyomo.planning.watchdog import Watchdog
from dmpc_pyomo.solvers.nlp.backends import backend_for
from dmpc_pyomo.solvers.quiet import keep_freed_memory, quiet_numerics
from dmpc_pyomo.workers.in_process import InProcess
from dmpc_pyomo.workers.pool import Workers

_MANY_SUBSYSTEMS = 100
_STORED_PLAN = "inputs next_states contributions cost"


class Planner:
    """`deadline` is in seconds and holds for every solve until it is changed, beside the strategy's own."""

    def __init__(
        self,
        problem: Problem,
        strategy: str | Strategy,
        solver: str | None = None,
        solver_options: Mapping[str, Any] | None = None,
        workers: int | None = None,
        client: Any = None,
    ) -> None:
        self.problem, self.strategy = problem, strategy_for(strategy)
        if not self.strategy._takes_integers and (whole := integer_inputs(problem)):
            raise DmpcError(
                f"'{self.strategy._label()}' cannot choose whole values, which {listing(whole)} must have. Use the "
                "strategy 'price' or 'centralized'."
            )
        if problem.tree is not None and not self.strategy._takes_branches:
            raise DmpcError(
                f"'{self.strategy._label()}' cannot plan for the several values of "
                f"{listing(problem.tree.branches.names)}. Use the strategy 'price', 'admm' or 'centralized'."
            )
        backend = backend_for(solver, solver_options)
        self.has_workers = self.strategy._uses_transport and (workers is not None or client is not None)
        self.transport = Workers(problem, backend, workers, client) if self.has_workers else InProcess(problem, backend)
        try:
            if self.strategy._uses_transport:
                self.transport.build()
            self.rows = coupling_rows(problem, self.transport.quadratic)
            self.plant = OwnerView(problem, self.rows, self.transport, backend)
            self.strategy._check(self.plant)
        except BaseException:
            self.transport.close()
            raise
        if len(problem.subsystems) >= _MANY_SUBSYSTEMS:
            keep_freed_memory()
        self.row_limits = RowLimits(problem)
        self.plan = _resting_plan(problem)  # the last good one, moved up to the present
        self.deadline: float | None = None
        self.recovers = False  # whether hard state limits give way when they cannot be met
        self.coordinator = Coordinator(self.rows, self.transport, self.strategy, self.plant)
        self._bounds: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self._watchdog: Watchdog[SolveResult] = Watchdog()
        self._samples = 0
        self._late: tuple[list[SolveResult], int] | None = (
            None  # the best rounds of a solve that overran, and its sample
        )
        self._waiting: deque[Callable[[], None]] = deque()  # for the coordinator, once a solve that overran ends

    def close(self) -> None:
        self.transport.close()

    def bounds_changed(self) -> None:
        self._bounds = {local.index: (local.lower, local.upper) for local in self.problem.subsystems}

    def guesses_changed(self) -> None:
        """Start again from the problem's guesses and sizes. Only for subsystems in this process."""
        assert isinstance(self.transport, InProcess)
        self.plan = replace(self.plan, contributions=_resting_plan(self.problem).contributions)
        self._waiting += [self.transport.build().start_again, self.coordinator.forget_warm_start]

    def forget_prices(self, rows: np.ndarray) -> None:
        self._waiting.append(functools.partial(self.coordinator.forget_prices, rows))

    def solve(
        self,
        parameters: np.ndarray,
        modes: np.ndarray,
        started: float,
        kept: dict[int, np.ndarray] | None = None,
        may_relax: bool = True,
    ) -> SolveResult:
        slots = self.problem.slots
        interim: list[SolveResult] = []
        sample = OwnerData(
            parameters.copy(), modes, parameters[slots.states], parameters[slots.last_inputs], {}, kept or {}
        )
        self._adopt_late_plan()
        limits, fallback, begun = self.row_limits(parameters), self.plan, self._samples
        deadline = min((one for one in (self.deadline, self.strategy.deadline) if one is not None), default=None)

        def job() -> SolveResult:
            plant, coordinator = self.plant, self.coordinator
            self._late = interim, begun
            self._catch_up()
            sample.bounds, self._bounds = self._bounds, {}
            plant.sample, plant.fallback = sample, fallback
            plant.on_best = None if deadline is None else lambda best: interim.append(plant.outcome_of(best))
            coordinator.strategy, coordinator.fallback_contributions = self.strategy, fallback.contributions
            self.transport.load(sample)
            with quiet_numerics():
                try:
                    verdict = coordinator.solve(*limits, modes, started, deadline, self.recovers and may_relax)
                except Exception as error:
                    # A built-in strategy raises a DmpcError only for a wrong option, which no later sample would mend.
                    if not self.recovers or (isinstance(error, DmpcError) and isinstance(self.strategy, BuiltIn)):
                        raise
                    verdict = coordinator.after_error(error, modes)
                if interim and not (verdict.converged or verdict.has_failed or verdict.breaches):
                    # Its plans were read in good time, while a worker may now be busy with a round that was given up.
                    return replace(interim[-1], history=verdict.history, reason=verdict.reason, memory=verdict.memory)
                return plant.outcome_of(verdict)

        is_untimed = deadline is None or (self.strategy.deadline == 0 and self.deadline is None)  # that means one round
        if is_untimed and self._watchdog.is_free(None):
            outcome: SolveResult | None = job()
        else:
            outcome = self._watchdog.run(job, started, deadline or 0.0)
        if outcome is None:
            outcome = replace(interim[-1], solutions=_unreadable) if interim else self._overrun(modes, deadline or 0.0)
        if outcome.history and self._late and self._late[0] is interim:
            self._late = None
        if not outcome.has_failed:
            self.plan = outcome.plan
        return outcome

    def _adopt_late_plan(self) -> None:
        """A round that ended after its deadline has a newer plan than the one that was followed instead."""
        if self._late and (found := [outcome for outcome in self._late[0] if not outcome.has_failed]):
            self.plan = found[-1].plan
            for _ in range(min(self._samples - self._late[1], self.problem.horizon)):
                self.plan = self._shifted(self.plan)
            self._late = None

    def _shifted(self, plan: Plan) -> Plan:
        inputs = np.concatenate([plan.inputs[:, 1:], plan.inputs[:, -1:]], axis=1)
        return Plan(inputs, plan.next_states, plan.contributions[self.rows.later_contributions], plan.cost)

    def _overrun(self, modes: np.ndarray, deadline: float) -> SolveResult:
        return SolveResult(
            cost=self.plan.cost,
            contributions=self.plan.contributions,
            prices=np.zeros(len(self.rows.labels)),
            reason=f"no round ended within the deadline of {deadline:g} s, so the last plan is followed",
            has_failed=True,
            can_go_on=True,
            modes=modes,
            plan=self.plan,
            solutions=_unreadable,
        )

    def _catch_up(self) -> None:
        while self._waiting:
            self._waiting.popleft()()

    def advance(self) -> None:
        """A sample has passed."""
        self.plan, self._samples = self._shifted(self.plan), self._samples + 1
        self._waiting.append(self.coordinator.advance)

    def snapshot(self) -> dict[str, Any]:
        """While a solve that overran is still running, the subsystems' warm starts are left out."""
        plan = {name: np.asarray(values) for name, values in to_stored(self.plan, _STORED_PLAN).items()}
        if not self._watchdog.is_free():
            return {"plan": plan, "subsystems": {}, **Coordinator(self.rows, self.transport, self.strategy).snapshot()}
        self._catch_up()
        memories = {str(index): memory for index, memory in self.transport.memories().items()}
        return {"plan": plan, "subsystems": memories, **self.coordinator.snapshot()}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._watchdog.is_free(None)
        self._waiting.clear()
        self._late = None
        self.plan = from_stored(Plan, _STORED_PLAN, snapshot["plan"] | {"cost": float(snapshot["plan"]["cost"])})
        self.coordinator.restore(snapshot)
        self.bounds_changed()
        self.transport.recall({int(index): memory for index, memory in snapshot["subsystems"].items()})


def _unreadable() -> list[LocalSolution]:
    raise ConvergenceError("The solve passed its deadline, so the subsystems' solutions could not be read.")


def _resting_plan(problem: Problem) -> Plan:
    """Everything stays at its initial value."""
    contributions = np.zeros(len(problem.couplings.row))
    for group in alike(problem.subsystems):
        outputs = evaluate(
            [local.bound_tape for local in group], np.array([local.guess for local in group]), problem.parameters
        )
        contributions[np.array([local.contributions for local in group])] = outputs["contributions"]
    inputs = np.repeat(problem.parameters[problem.slots.last_inputs, None], problem.horizon, axis=1)
    return Plan(inputs, problem.parameters[problem.slots.states], contributions, 0.0)
