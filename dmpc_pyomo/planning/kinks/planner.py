"""A planner that turns to a problem's smooth form when the optimum lies on a kink, or a tank runs dry.

Away from those, the problem is smooth as it stands, and smaller. So the smooth form is built only when it is needed,
and goes first only while the plans stay on a corner, or if a balance has a signed input.
Both are solved by the user's strategy.
"""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Any

import numpy as np

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.compiler.problem import LocalProblem, Problem, alike
from dmpc_pyomo.compiler.rewrites.smooth_form import Corners, corners_of, may_have_corners
from dmpc_pyomo.compiler.tapes.tape import Tape, incidence, operands
from dmpc_pyomo.coordination.price import Price
from dmpc_pyomo.coordination.strategy import Strategy
from dmpc_pyomo.owner.plan import SolveResult
from dmpc_pyomo.planning.kinks.corner_watch import CornerWatch
from dmpc_pyomo.planning.kinks.smooth_solve import SmoothForm, Task
from dmpc_pyomo.planning.planner import Planner, owner_view
from dmpc_pyomo.planning.request import IN_PROCESS, PlanRequest, SolverOptions
from dmpc_pyomo.plantwide.centralized import Centralized
from dmpc_pyomo.protocol.messages import Mode
from dmpc_pyomo.solvers.quiet import quiet_numerics
from dmpc_pyomo.workers.pool import Workers

_BUILDS = 4.0  # the smooth form is built under a deadline only if this many builds of the problem would fit
_STUCK = 100  # rounds: a solve that stops after fewer may only have been given too few
_KINKS_OF_A_SIGN = 2  # in one equation, as max(x, 0) and min(x, 0). More are a Table, whose relaxation tells little
_LOWER = 1e-6  # of the cost: by less, the smooth form has only confirmed a plan


class KinkPlanner(Planner):
    """A result that needed the smooth form has the one with every kink open as its `relaxed`."""

    def __init__(self, problem: Problem, strategy: Strategy, options: SolverOptions = IN_PROCESS) -> None:
        started = time.perf_counter()
        super().__init__(owner_view(problem, strategy, options), strategy)
        self._build_seconds = time.perf_counter() - started
        self._options = options
        self.corners = _corners(problem)
        self.smooth: SmoothForm | None = None
        self._watch = CornerWatch(problem, self.corners)
        self._is_on_corner = False
        self._has_signed_input = any(_has_signed_input(problem.subsystems[at], own) for at, own in self.corners.items())
        has_corners = any(own.kinks or own.roots for own in self.corners.values())
        self._can_smooth = has_corners and isinstance(strategy, Price | Centralized) and strategy.deadline != 0
        if self._can_smooth and (strategy.deadline or self._has_signed_input):
            self._smooth_form()

    def solve(self, request: PlanRequest) -> SolveResult:
        # A subsystem that holds its inputs has its bounds lifted, and the smooth form rests on bounds.
        if not self._can_smooth or (request.modes == Mode.HOLDING).any():
            return super().solve(request)
        # The smooth form's own planner lets no limit give way, and raises its errors.
        hard = replace(request, parameters=request.parameters.copy(), may_relax=False, must_return=False)
        task = Task(hard, lambda: self.seconds_left(request) <= 0)
        if self._is_on_corner or self._has_signed_input:
            found, relaxed = self._by_smooth_form(task)
            return replace(self._adopted(found, task) if found else super().solve(request), relaxed=relaxed)
        first = super().solve(request)
        if not (_has_stumbled(first) or self._touches(first, task)):
            return first
        self._is_on_corner = not first.is_solved and task.is_late()
        task.history += first.history
        found, relaxed = self._by_smooth_form(task)
        if found is None or (first.is_solved and found.cost > first.cost + _LOWER * abs(first.cost)):
            return replace(first, relaxed=relaxed)
        return replace(self._adopted(found, task), relaxed=relaxed)

    @property
    def has_kinks(self) -> bool:
        return any(own.kinks for own in self.corners.values())

    def alike(self, problem: Problem) -> KinkPlanner:
        """A planner for another problem, with the same strategy and solver, in this process."""
        return KinkPlanner(problem, self.strategy, replace(self._options, workers=None, client=None))

    def _touches(self, result: SolveResult, task: Task) -> bool:
        if task.is_late() and isinstance(self.transport, Workers):  # one of them may still be busy
            return not result.converged
        try:
            return self._watch.is_touched(result.solutions(), task.parameters, task.modes)
        except DmpcError:  # the solve overran, or a worker was lost
            return False

    def _smooth_form(self) -> SmoothForm:
        if self.smooth is None:
            self.smooth = SmoothForm(self.problem, self.corners, self._planner_for)
        return self.smooth

    def _planner_for(self, problem: Problem) -> Planner:
        return Planner(owner_view(problem, self.strategy, self._options), self.strategy)

    def _by_smooth_form(self, task: Task) -> tuple[SolveResult | None, SolveResult | None]:
        """A plan if one was found, and the result with every kink open."""
        needed = 0.0 if self.smooth else _BUILDS * self._build_seconds
        if self.seconds_left(task.request) <= needed:
            return None, None
        self._is_on_corner = False
        try:
            with quiet_numerics():
                return self._smooth_form().solve(task)
        except DmpcError:  # a worker was lost
            return None, None

    def _adopted(self, found: SolveResult, task: Task) -> SolveResult:
        self._is_on_corner = self._watch.is_touched(found.solutions(), task.parameters, task.modes)
        return found

    def advance(self) -> None:
        super().advance()
        if self.smooth is not None:
            self.smooth.planner.advance()

    def snapshot(self) -> dict[str, Any]:
        snapshot = super().snapshot()
        if self.smooth is not None:
            snapshot["smooth_form"] = {"is_first": self._is_on_corner, "planner": self.smooth.planner.snapshot()}
        return snapshot

    def restore(self, snapshot: dict[str, Any]) -> None:
        super().restore(snapshot)
        stored = snapshot.get("smooth_form")
        self._is_on_corner = bool(stored and stored["is_first"])
        if self.smooth is not None:
            self.smooth.planner.close()
            self.smooth = None
        if (stored or self.strategy.deadline or self._has_signed_input) and self._can_smooth:
            planner = self._smooth_form().planner
            if stored and _fits(stored["planner"], planner.problem):
                planner.restore(stored["planner"])

    def close(self) -> None:
        super().close()
        if self.smooth is not None:
            self.smooth.planner.close()


def _corners(problem: Problem) -> dict[int, Corners]:
    groups = [group for group in alike(problem.subsystems) if may_have_corners(group[0].bound_tape.tape)]
    found = {local.index: corners_of(local, problem.parameters) for group in groups for local in group}
    return {index: own for index, own in found.items() if own.kinks or own.roots or own.has_jumps}


def _has_stumbled(outcome: SolveResult) -> bool:
    """Whether a solve failed, got stuck, or met an infinite slope on its way and did not recover."""
    is_stuck = not outcome.converged and len(outcome.history) >= _STUCK
    has_met_infinity = not outcome.converged and any(residual == np.inf for _, residual, _, _ in outcome.history)
    return bool(outcome.has_failed or outcome.failures or outcome.breaches or is_stuck or has_met_infinity)


def _has_signed_input(local: LocalProblem, corners: Corners) -> bool:
    """Whether a balance has a kink of inputs alone, as a battery's has. Such a plant has many poor local optima."""
    nodes = local.bound_tape.tape.nodes
    is_input = local.layout.of_kind("input")
    places = tuple(kink.node for kink in corners.kinks)
    uses = incidence(Tape(nodes, (("kinks", places),)), "kinks") if places else []
    signs = {at for at, used in zip(places, uses, strict=True) if is_input[list(used)].all()}
    if not signs:
        return False
    within: list[frozenset[int]] = []
    for at, node in enumerate(nodes):
        within.append(frozenset({at} & signs).union(*(within[one] for one in operands(node))))
    most = max((len(within[row]) for row in dict(local.bound_tape.tape.outputs)["equalities"]), default=0)
    return 0 < most <= _KINKS_OF_A_SIGN


def _fits(snapshot: dict[str, Any], problem: Problem) -> bool:
    """Which kinks share their gaps depends on the flowsheet's numbers, which may have changed since."""
    counts = [len(local.guess) for local in problem.subsystems]
    stored = {int(index): len(memory["variables"]) for index, memory in snapshot["subsystems"].items()}
    central = snapshot["memory"].get("variables")
    return all(counts[index] == count for index, count in stored.items()) and (
        central is None or len(central) == sum(counts)
    )
