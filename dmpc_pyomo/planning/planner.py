"""Joins a problem's subsystems to a coordinator, and keeps the plan that they fall back on."""

from __future__ import annotations

import functools
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from dmpc_pyomo._errors import ConvergenceError, DmpcError
from dmpc_pyomo._stored import from_stored, to_stored
from dmpc_pyomo.agent.descriptions import coupling_rows
from dmpc_pyomo.agent.local.batch_state import OwnerData
from dmpc_pyomo.compiler.problem import LocalSolution, Problem, alike
from dmpc_pyomo.compiler.row_limits import RowLimits
from dmpc_pyomo.compiler.tapes.tape import evaluate
from dmpc_pyomo.coordination.coordinator import Coordinator
from dmpc_pyomo.coordination.plant_view import CoordinationRequest, PlantView
from dmpc_pyomo.coordination.rounds import CoordinationResult
from dmpc_pyomo.coordination.strategy import BuiltIn, Strategy
from dmpc_pyomo.owner.plan import Plan, SolveResult
from dmpc_pyomo.owner.view import OwnerView
from dmpc_pyomo.planning.request import IN_PROCESS, PlanRequest, SolverOptions
from dmpc_pyomo.planning.watchdog import Watchdog
from dmpc_pyomo.protocol.messages import Mode
from dmpc_pyomo.solvers.nlp.backends import backend_for
from dmpc_pyomo.solvers.quiet import quiet_numerics
from dmpc_pyomo.workers.in_process import InProcess
from dmpc_pyomo.workers.pool import Workers

_STORED_PLAN = "inputs next_states contributions cost"


class Remote(Protocol):
    """A coordinator elsewhere, which is asked first."""

    def solve(self, request: CoordinationRequest, own: Coordinator) -> CoordinationResult: ...

    def advance(self) -> None: ...


@dataclass
class _Progress:
    """The best rounds of a solve with a deadline. They go on coming if it overruns."""

    sample: int
    results: list[SolveResult] = field(default_factory=list)


def owner_view(problem: Problem, strategy: Strategy, options: SolverOptions = IN_PROCESS) -> OwnerView:
    """Compile the subsystems where they are to run. Raises DmpcError if the strategy does not apply to them."""
    for rewrite in reversed(problem.rewrites):
        if rewrite.feature and rewrite.feature not in strategy._takes:
            raise DmpcError(rewrite.refusal(strategy._label()))
    backend = backend_for(options.solver, options.solver_options)
    transport: InProcess | Workers
    if strategy._uses_transport and (options.workers is not None or options.client is not None):
        transport = Workers(problem, backend, options.workers, options.client)
    else:
        transport = InProcess(problem, backend)
    try:
        if strategy._uses_transport:
            transport.build()
        view = OwnerView(problem, coupling_rows(problem, transport.quadratic), transport, backend)
        strategy._check(view)
    except BaseException:
        transport.close()
        raise
    return view


class Planner:
    """Solves requests within their deadlines, whatever the strategy does.

    A solve changes the warm starts and nothing else. `plan` changes only by `adopt` and `advance`.
    """

    def __init__(self, view: OwnerView, strategy: Strategy, remote: Remote | None = None) -> None:
        self.view = view
        self.problem = view.problem
        self.transport = view.transport
        self.coordinator = Coordinator(view, strategy)
        self.row_limits = RowLimits(view.problem)
        self.plan = resting_plan(view.problem)  # the last good one, moved up to the present
        self._remote = remote
        self._new_bounds: dict[int, tuple[np.ndarray, np.ndarray]] = {}  # that the subsystems have yet to be told
        self._watchdog: Watchdog[SolveResult] = Watchdog()
        self._sample = 0
        self._unfinished: _Progress | None = None
        self._waiting: deque[Callable[[], None]] = deque()  # for the coordinator, once a solve that overran ends

    @property
    def strategy(self) -> Strategy:
        return self.coordinator.strategy

    def close(self) -> None:
        self.transport.close()

    def first_request(self) -> PlanRequest:
        """That of one solve from the declared data."""
        modes = np.full(len(self.problem.subsystems), Mode.FREE)
        return PlanRequest(self.problem.parameters, modes, self.plan, time.perf_counter())

    def seconds_left(self, request: PlanRequest) -> float:
        deadline = self._deadline(request)
        return np.inf if deadline is None else request.started + deadline - time.perf_counter()

    def bounds_changed(self) -> None:
        self._new_bounds = {local.index: (local.lower, local.upper) for local in self.problem.subsystems}

    def guesses_changed(self) -> None:
        """Start again from the problem's guesses and sizes. Only for subsystems in this process."""
        assert isinstance(self.transport, InProcess)
        self.plan = replace(self.plan, contributions=resting_plan(self.problem).contributions)
        self._waiting += [self.transport.build().start_again, self.coordinator.forget_warm_start]

    def forget_prices(self, rows: np.ndarray) -> None:
        self._waiting.append(functools.partial(self.coordinator.forget_prices, rows))

    def solve(self, request: PlanRequest) -> SolveResult:
        request = replace(request, parameters=request.parameters.copy())  # a solve that overruns goes on reading them
        deadline = self._deadline(request)
        progress = _Progress(self._sample)
        job = functools.partial(self._coordinate, request, progress)
        means_one_round = self.strategy.deadline == 0 and request.deadline is None
        result: SolveResult | None
        if (deadline is None or means_one_round) and self._watchdog.is_free(None):
            result = job()
        else:
            result = self._watchdog.run(job, request.started, deadline or 0.0)
        if result is None and not progress.results:
            return self._overrun(request, deadline or 0.0)
        if self._unfinished is progress:
            self._unfinished = None
        return result or replace(progress.results[-1], solutions=_unreadable)

    def _deadline(self, request: PlanRequest) -> float | None:
        return min((one for one in (request.deadline, self.strategy.deadline) if one is not None), default=None)

    def _coordinate(self, request: PlanRequest, progress: _Progress) -> SolveResult:
        """With a deadline this runs in a thread of its own."""
        self._unfinished = progress
        self._catch_up()
        view = self.view
        slots = self.problem.slots
        parameters = request.parameters
        bounds = self._new_bounds
        self._new_bounds = {}
        states = parameters[slots.states]
        last_inputs = parameters[slots.last_inputs]
        view.load(OwnerData(parameters, request.modes, states, last_inputs, bounds, request.kept), request.fallback)

        def read_plans(best: CoordinationResult) -> None:
            progress.results.append(view.with_plan(best))

        asked = CoordinationRequest(
            limits=self.row_limits(parameters),
            modes=request.modes,
            fallback_contributions=request.fallback.contributions,
            started=request.started,
            seconds=request.deadline,
            may_relax=request.may_relax,
            is_trial=request.is_trial,
            on_best=None if self._deadline(request) is None else read_plans,
        )
        with quiet_numerics():
            result = self._survived(asked, request.must_return)
            if progress.results and not (result.converged or result.has_failed or result.breaches):
                # Its plans were read in good time, while a worker may now be busy with a round that was given up.
                return replace(
                    progress.results[-1],
                    history=result.history,
                    reason=result.reason,
                    memory=result.memory,
                    remote=result.remote,
                )
            return view.with_plan(result)

    def _survived(self, request: CoordinationRequest, must_return: bool) -> CoordinationResult:
        try:
            if self._remote is not None:
                return self._remote.solve(request, self.coordinator)
            return self.coordinator.solve(request)
        except Exception as error:
            # A built-in strategy raises a DmpcError only for a wrong option, which no later sample would mend.
            if not must_return or (isinstance(error, DmpcError) and isinstance(self.strategy, BuiltIn)):
                raise
            return self.coordinator.after_error(error, request)

    def _overrun(self, request: PlanRequest, deadline: float) -> SolveResult:
        return SolveResult(
            cost=request.fallback.cost,
            contributions=request.fallback.contributions,
            prices=np.zeros(len(self.view.rows.labels)),
            reason=f"no round ended within the deadline of {deadline:g} s, so the last plan is followed",
            has_failed=True,
            can_go_on=True,
            modes=request.modes,
            plan=request.fallback,
            solutions=_unreadable,
        )

    def adopt(self, plan: Plan) -> None:
        """Make this the plan to fall back on."""
        self.plan = plan

    def adopt_late_plan(self) -> None:
        """A round that ended after its deadline has a newer plan than the one that was followed instead."""
        late = self._unfinished
        found = [result for result in late.results if not result.has_failed] if late else []
        if late and found:
            self.plan = found[-1].plan
            for _ in range(min(self._sample - late.sample, self.problem.horizon)):
                self.plan = self._shifted(self.plan)
            self._unfinished = None

    def _shifted(self, plan: Plan) -> Plan:
        inputs = np.concatenate([plan.inputs[:, 1:], plan.inputs[:, -1:]], axis=1)
        return Plan(inputs, plan.next_states, plan.contributions[self.view.rows.later_contributions], plan.cost)

    def _catch_up(self) -> None:
        while self._waiting:
            self._waiting.popleft()()

    def advance(self) -> None:
        """A sample has passed."""
        self.plan = self._shifted(self.plan)
        self._sample += 1
        self._waiting.append(self.coordinator.advance)
        if self._remote is not None:
            self._waiting.append(self._remote.advance)

    @property
    def is_idle(self) -> bool:
        """Whether no solve that overran is still running."""
        return self._watchdog.is_free()

    def snapshot(self) -> dict[str, Any]:
        """While a solve that overran is still running, the warm starts are left out."""
        plan = {name: np.asarray(values) for name, values in to_stored(self.plan, _STORED_PLAN).items()}
        if not self.is_idle:
            cold = Coordinator(PlantView(self.view.rows, self.transport), self.strategy)
            return {"plan": plan, "subsystems": {}, **cold.snapshot()}
        self._catch_up()
        memories = {str(index): memory for index, memory in self.transport.memories().items()}
        return {"plan": plan, "subsystems": memories, **self.coordinator.snapshot()}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._watchdog.is_free(None)
        self._waiting.clear()
        self._unfinished = None
        self.plan = from_stored(Plan, _STORED_PLAN, snapshot["plan"] | {"cost": float(snapshot["plan"]["cost"])})
        self.coordinator.restore(snapshot)
        self.bounds_changed()
        self.transport.recall({int(index): memory for index, memory in snapshot["subsystems"].items()})


def _unreadable() -> list[LocalSolution]:
    raise ConvergenceError("The solve passed its deadline, so the subsystems' solutions could not be read.")


def resting_plan(problem: Problem) -> Plan:
    """Everything stays at its initial value."""
    contributions = np.zeros(len(problem.couplings.row))
    for group in alike(problem.subsystems):
        guesses = np.array([local.guess for local in group])
        outputs = evaluate([local.bound_tape for local in group], guesses, problem.parameters, only="contributions")
        contributions[np.array([local.contributions for local in group])] = outputs["contributions"]
    inputs = np.repeat(problem.parameters[problem.slots.last_inputs, None], problem.horizon, axis=1)
    return Plan(inputs, problem.parameters[problem.slots.states], contributions, 0.0)
