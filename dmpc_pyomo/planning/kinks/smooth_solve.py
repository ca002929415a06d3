"""Solves a problem with kinks and roots through its smooth form, and gives the outcome in the problem's own terms."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from dmpc_pyomo.compiler.problem import Layout, LocalSolution, Problem
from dmpc_pyomo.compiler.rewrites.kinks import values_of
from dmpc_pyomo.compiler.rewrites.smooth_form import Corners, arm_values, split
from dmpc_pyomo.compiler.tapes.tape import Interned, Tape
from dmpc_pyomo.owner.plan import SolveResult
from dmpc_pyomo.planning.kinks.arm_search import ArmSearch, OutOfSolvesError, Pins, Place, Trial
from dmpc_pyomo.planning.kinks.floors import Floors, without_dips
from dmpc_pyomo.planning.planner import Planner
from dmpc_pyomo.planning.request import PlanRequest
from dmpc_pyomo.protocol.messages import Mode

_SAME_VALUE = 1e-7  # of a kink's values: an Expr_if that differs more from its maximum or minimum is neither


@dataclass(eq=False)
class Task:
    """One sample, and what its solves have shown so far."""

    request: PlanRequest
    is_late: Callable[[], bool]
    is_limit: dict[int, np.ndarray] = field(default_factory=dict)  # by subsystem, the levels that must not dip
    widest_gaps: dict[int, np.ndarray] = field(default_factory=dict)
    gap_sizes: dict[tuple[int, int], float] = field(default_factory=dict)  # by subsystem and name, the largest yet
    history: list[tuple[float, float, float, str]] = field(default_factory=list)

    @property
    def parameters(self) -> np.ndarray:
        return self.request.parameters

    @property
    def modes(self) -> np.ndarray:
        return self.request.modes


class SmoothForm:
    def __init__(
        self, problem: Problem, corners: dict[int, Corners], planner_for: Callable[[Problem], Planner]
    ) -> None:
        tapes: Interned[Tape] = Interned()
        layouts: Interned[Layout] = Interned()
        self._problem = problem
        self._corners = corners
        self._splits = {
            index: split(problem.subsystems[index], own, problem.parameters, tapes, layouts)
            for index, own in corners.items()
        }
        couplings = problem.couplings
        has_root = np.isin(couplings.owner, [index for index, own in corners.items() if own.roots])
        is_fed = couplings.is_target & (couplings.total(has_root & ~couplings.is_target) > 0)[couplings.row]
        self._floors = {index: Floors(one, is_fed[one.original.contributions]) for index, one in self._splits.items()}
        smooth = {index: one.smooth for index, one in self._splits.items()}
        subsystems = [smooth.get(local.index, local) for local in problem.subsystems]
        self.planner = planner_for(replace(problem, subsystems=subsystems))

    def solve(self, task: Task) -> tuple[SolveResult | None, SolveResult]:
        """A plan of the declared problem if one was found, and the outcome with every kink open."""
        task.widest_gaps = {index: own.widest_gaps(task.parameters) for index, own in self._splits.items()}
        relaxed = self._trial(task, {}, True)
        if relaxed.outcome.is_infeasible or any(one.is_infeasible for one in relaxed.outcome.failures.values()):
            return None, relaxed.outcome

        def solve(pins: Pins, keeps_side: bool) -> Trial:
            if task.is_late():
                raise OutOfSolvesError
            return self._trial(task, pins, keeps_side)

        best, is_optimal = ArmSearch(solve).run(relaxed, self._guessed_arms(task))
        if best is None or not self._is_exact(task, best.outcome.solutions()):
            return None, relaxed.outcome
        outcome = replace(best.outcome, history=task.history)
        if not is_optimal:
            reason = "the search for the best side of each kink stopped early, with a feasible plan"
            outcome = replace(outcome, converged=False, can_go_on=True, reason=reason)
        return outcome, relaxed.outcome

    def _live(self, task: Task) -> list[int]:
        return [index for index in self._splits if task.modes[index] == Mode.FREE]

    def _guessed_arms(self, task: Task) -> Pins:
        pins = {}
        for index in self._live(task):
            own = self._splits[index]
            for at, arms in enumerate(arm_values(own.original, own.kinks, own.original.guess, task.parameters)):
                pins[index, at] = int(arms[0].argmax())
        return pins

    def _set_bounds(self, task: Task, pins: Pins, keeps_side: bool) -> None:
        for index, own in self._splits.items():
            is_limit = task.is_limit.setdefault(index, np.zeros(len(own.original.guess), dtype=bool))
            own.smooth.lower = self._floors[index].bounds(task.parameters, is_limit)
            own.smooth.upper = np.append(own.original.upper, task.widest_gaps[index])
        for (index, at), arm in pins.items():
            smooth = self._splits[index].smooth
            gaps = self._splits[index].gaps[at]
            if not keeps_side:
                smooth.lower[gaps] = -np.inf
            smooth.lower[gaps[arm]] = smooth.upper[gaps[arm]] = 0.0
        self.planner.bounds_changed()

    def _trial(self, task: Task, pins: Pins, keeps_side: bool) -> Trial:
        """Solve with these pins, and again for as long as a floor turns out to be a limit."""
        floors = {index: self._floors[index] for index in self._live(task)}
        while True:
            self._set_bounds(task, pins, keeps_side)
            outcome = self.planner.solve(task.request)
            task.history += outcome.history
            if not outcome.is_solved:
                return Trial(pins, outcome, {}, {}, False)
            smooth = outcome.solutions()
            solutions = [self._splits[at].way_back(one) if at in self._splits else one for at, one in enumerate(smooth)]
            plans = [one.variables for one in solutions]
            clipped = without_dips(self._problem, floors, plans, task.parameters)
            has_new_limits = False
            for index, own in floors.items():
                is_drawn = own.drawn_dry(plans[index], clipped[index], task.parameters)
                has_new_limits |= bool((is_drawn & ~task.is_limit[index]).any())
                task.is_limit[index] |= is_drawn
            if not has_new_limits:
                break
        solutions = [replace(one, variables=own) for one, own in zip(solutions, clipped, strict=True)]
        next_states = outcome.plan.next_states.copy()
        for local in (own.local for own in floors.values() if len(own.local.states)):
            next_states[local.states] = clipped[local.index][list(local.layout.plan[-len(local.states) :])]
        outcome = replace(outcome, plan=replace(outcome.plan, next_states=next_states), solutions=lambda: solutions)
        return Trial(pins, outcome, *self._gaps(task, smooth), True)

    def _gaps(self, task: Task, smooth: list[LocalSolution]) -> tuple[dict[Place, np.ndarray], dict[Place, np.ndarray]]:
        gaps = {}
        presses = {}
        for index in self._live(task):
            own = self._splits[index]
            solution = smooth[index]
            names = [(index, own.smooth.layout.variables[places[0]][0]) for places in own.gaps]
            sizes = task.gap_sizes
            for name, places in zip(names, own.gaps, strict=True):
                sizes[name] = max(sizes.get(name, np.finfo(float).tiny), np.abs(solution.variables[places]).max())
            for at, (name, places) in enumerate(zip(names, own.gaps, strict=True)):
                gaps[index, at] = solution.variables[places] / sizes[name]
                presses[index, at] = -solution.bound_multipliers[places]
        return gaps, presses

    def _is_exact(self, task: Task, solutions: list[LocalSolution]) -> bool:
        """Whether each power is within its domain, and each Expr_if still the maximum or minimum that it seemed."""
        for index in self._live(task):
            own = self._corners[index]
            variables = solutions[index].variables
            local = self._problem.subsystems[index]
            parameters = task.parameters
            bases = values_of(local.bound_tape, [root.base for root in own.roots], variables, parameters)[0]
            if bases.min(initial=0.0) < -_SAME_VALUE * np.abs(bases).max(initial=1.0):
                return False
            declared = values_of(local.bound_tape, [kink.node for kink in own.kinks], variables, parameters)[0]
            arms = arm_values(local, own.kinks, variables, parameters)
            taken = np.array([kink.sense * values.max() for kink, values in zip(own.kinks, arms, strict=True)])
            if np.abs(declared - taken).max(initial=0.0) > _SAME_VALUE * np.abs(taken).max(initial=0.0):
                return False
        return True
