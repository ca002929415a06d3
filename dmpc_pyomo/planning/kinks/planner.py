"""A planner that turns to a problem's smooth form when the optimum lies on a kink, or a tank runs dry.

Away from those, the problem is smooth as it stands, and smaller. So the smooth form is built only when it is needed,
and goes first only while the plans stay on a corner, or if a balance has a signed input.
Both are solved by the user's strategy.
"""

from __future__ import annotations

import functools
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.compiler.problem import LocalProblem, Problem, alike
from dmpc_pyomo.compiler.rewrites.smooth_form import Corners, corners_of, may_have_corners
from dmpc_pyomo.compiler.tapes.tape import Tape, incidence, operands
from dmpc_pyomo.coordination.price import Price
from dmpc_pyomo.coordination.strategy import Strategy
from dmpc_pyomo.owner.view import SolveResult
from dmpc_pyomo.planning.kinks.corner_watch import CornerWatch
from dmpc_pyomo.planning.kinks.smooth_solve import SmoothForm, Task, is_solved
from dmpc_pyomo.planning.planner import Planner
from dmpc_pyomo.plantwide.centralized import Centralized
from dmpc_pyomo.protocol.messages import Mode
from dmpc_pyomo.solvers.quiet import quiet_numerics

_BUILDS = 4.0  # the smooth form is built under a deadline only if this many builds of the problem would fit
_STUCK = 100  # rounds: a solve that stops after fewer may only have been given too few
_KINKS_OF_A_SIGN = 2  # in one equation, as max(x, 0) and min(x, 0). More are a Table, whose relaxation tells little
_LOWER = 1e-6  # of the cost: by less, the smooth form has only confirmed a plan


class KinkPlanner(Planner):
    """`relaxed` is the last outcome with every kink open, or None if the last solve had no need of one."""

    def __init__(
        self,
        problem: Problem,
        strategy: str | Strategy,
        solver: str | None = None,
        solver_options: Mapping[str, Any] | None = None,
        workers: int | None = None,
        client: Any = None,
    ) -> None:
        started = time.perf_counter()
        super().__init__(problem, strategy, solver, solver_options, workers, client)
        self._build_seconds = time.perf_counter() - started
        self._arguments = solver, solver_options, workers, client
        self.corners = _corners(problem)
        self._watch = CornerWatch(problem, self.corners)
        self.smooth: SmoothForm | None = None
        self.relaxed: SolveResult | None = None
        self._is_on_corner = False
        self._has_signed_input = any(_has_signed_input(problem.subsystems[at], own) for at, own in self.corners.items())
        if (self.strategy.deadline or self._has_signed_input) and self._can_smooth:
            self._smooth_form(None)

    @functools.cached_property
    def _can_smooth(self) -> bool:
        has_corners = any(own.kinks or own.roots for own in self.corners.values())
        return has_corners and isinstance(self.strategy, Price | Centralized) and self.strategy.deadline != 0

    def solve(
        self,
        parameters: np.ndarray,
        modes: np.ndarray,
        started: float,
        kept: dict[int, np.ndarray] | None = None,
        may_relax: bool = True,
    ) -> SolveResult:
        self.relaxed = None
        as_it_stands = functools.partial(super().solve, parameters, modes, started, kept, may_relax)
        # A subsystem that holds its inputs has its bounds lifted, and the smooth form rests on bounds.
        if not self._can_smooth or (modes == Mode.HOLDING).any():
            return as_it_stands()
        task = Task(parameters.copy(), modes.copy(), started, self.plan, lambda: self.seconds_left(started) <= 0)
        if self._is_on_corner or self._has_signed_input:
            found = self._by_smooth_form(task)
            return self._adopt(found, task) if found else as_it_stands()
        first = as_it_stands()
        if not (_has_stumbled(first) or self._touches(first, task)):
            return first
        self._is_on_corner = not is_solved(first) and task.is_late()
        task.history += first.history
        found = self._by_smooth_form(task)
        if found is None or (is_solved(first) and found.cost > first.cost + _LOWER * abs(first.cost)):
            return first
        return self._adopt(found, task)

    @property
    def has_kinks(self) -> bool:
        return any(own.kinks for own in self.corners.values())

    def alike(self, problem: Problem) -> KinkPlanner:
        """A planner for another problem, with the same strategy and solver, in this process."""
        return KinkPlanner(problem, self.strategy, *self._arguments[:2])

    def seconds_left(self, started: float) -> float:
        deadlines = [one for one in (self.deadline, self.strategy.deadline) if one is not None]
        return started + min(deadlines, default=np.inf) - time.perf_counter()

    def _touches(self, outcome: SolveResult, task: Task) -> bool:
        if task.is_late() and self.has_workers:  # one of them may still be busy
            return not outcome.converged
        try:
            return self._watch.is_touched(outcome.solutions(), task.parameters, task.modes)
        except DmpcError:  # the solve overran, or a worker was lost
            return False

    def _smooth_form(self, started: float | None) -> SmoothForm | None:
        has_time = started is None or self.seconds_left(started) > _BUILDS * self._build_seconds
        if self.smooth is None and has_time:
            self.smooth = SmoothForm(self.problem, self.corners, self._planner_for)
        return self.smooth

    def _planner_for(self, problem: Problem) -> Planner:
        return Planner(problem, self.strategy, *self._arguments)

    def _by_smooth_form(self, task: Task) -> SolveResult | None:
        smooth = None if task.is_late() else self._smooth_form(task.started)
        if smooth is None:
            return None
        smooth.planner.deadline, smooth.planner.strategy = self.deadline, self.strategy
        try:
            with quiet_numerics():
                found, self.relaxed = smooth.solve(task)
        except DmpcError:  # a worker was lost
            found = None
        self._is_on_corner = False
        return found

    def _adopt(self, found: SolveResult, task: Task) -> SolveResult:
        """Leave this planner as if it had found the plan itself."""
        assert self.smooth is not None
        theirs, plant = self.smooth.planner.plant, self.plant
        plant.sample, plant.has_ranges = replace(theirs.sample, bounds={}), theirs.has_ranges
        plant.lower, plant.upper = theirs.lower, theirs.upper
        self.plan = found.plan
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
            smooth = self._smooth_form(None)
            if smooth and stored and _fits(stored["planner"], smooth.planner.problem):
                smooth.planner.restore(stored["planner"])

    def close(self) -> None:
        super().close()
        if self.smooth is not None:
            self.smooth.planner.close()


def _corners(problem: Problem) -> dict[int, Corners]:
    groups = [group for group in alike(problem.subsystems) if may_have_corners(group[0].bound_tape.tape)]
    found = {local.index: corners_of(local, problem.parameters) for group in groups for local in group}
    return {index: own for index, own in found.items() if own.kinks or own.roots or own.has_jumps}


def _has_stumbled(outcome: SolveResult) -> bool:
    """Whether a solve failed, got stuck, or met an infinite slope on its way, which spoils the sizes that it uses."""
    is_stuck = not outcome.converged and len(outcome.history) >= _STUCK
    has_met_infinity = any(residual == np.inf for _, residual, _, _ in outcome.history)
    return bool(outcome.has_failed or outcome.failures or outcome.breaches or is_stuck or has_met_infinity)


def _has_signed_input(local: LocalProblem, corners: Corners) -> bool:
    """Whether a balance has a kink of inputs alone, as a battery's has. Such a plant has many poor local optima."""
    nodes, is_input = local.bound_tape.tape.nodes, local.layout.of_kind("input")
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
