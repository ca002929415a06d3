"""One solve that does not take a stalled search for a proof that no plan exists.

A local search that ends with a limit missed proves infeasibility only if the constraints are convex. Otherwise the same
strategy starts again from other values. If none of them gives a smooth problem a plan, and most blame the same limit,
no plan is likely to exist, and the error is an InfeasibleError that says what was tried. Otherwise it is a
ConvergenceError.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from dmpc_pyomo._errors import ConvergenceError, InfeasibleError
from dmpc_pyomo.compiler.problem import LocalProblem, Problem
from dmpc_pyomo.compiler.tapes.tape import evaluate
from dmpc_pyomo.owner.plan import SolveResult
from dmpc_pyomo.planning.kinks.planner import KinkPlanner
from dmpc_pyomo.planning.overshoot import crossed_by_polynomial
from dmpc_pyomo.planning.proofs import has_convex_limits, is_out_of_range
from dmpc_pyomo.planning.request import PlanRequest

# Of each start, in sizes. Each pair is a step and its opposite.
_REACHES = 1.0, -1.0, 1.0, -1.0, 3.0, -3.0, 10.0, -10.0
_AFTER_FAILURE = 2  # the starts after a failure that blames no limit, which more often has another cause
_RIPPLE = 0.3  # of the step: how much it varies along the horizon, which breaks a symmetry in time
_HALVINGS = 10  # of a step that leaves the equations' domain


class NoPlanError(InfeasibleError, ConvergenceError):
    """The solve failed as it stood, and its smooth form missed a limit. Programs catch that by either name."""


def solve_with_restarts(planner: KinkPlanner) -> tuple[KinkPlanner, SolveResult]:
    """The outcome, and the planner that it came from. Raises if the limits stay missed.

    The other starts are solved in this process.
    """
    problem = planner.problem
    request = planner.first_request()

    def solve(one: KinkPlanner) -> SolveResult:
        return one.solve(replace(request, fallback=one.plan))

    first = solve(planner)
    shortfall = _shortfall(first)
    if shortfall is None:
        has_failed = (first.has_failed or first.failures) and not first.can_go_on
        if has_failed and not has_convex_limits(problem, problem.subsystems, with_couplings=True):
            for other, outcome in itertools.islice(_restarted(planner, solve, request), _AFTER_FAILURE):
                if outcome.is_solved:
                    return other, replace(outcome, history=first.history + outcome.history)
        return planner, first
    _refuse_overshoot(planner, shortfall, solve)
    infeasible = InfeasibleError if _infeasible(first) else NoPlanError
    if _is_proved(planner, first):
        raise infeasible(_sentence(planner, first, "No plan meets the constraints", "cannot be solved"))
    limits = [_names(shortfall)]
    is_smooth = _is_smooth(planner, first)
    count = 1
    for other, outcome in _restarted(planner, solve, request):
        if outcome.is_solved:
            return other, replace(outcome, history=first.history + outcome.history)
        count += 1
        reason = _shortfall(outcome)
        if reason:
            limits.append(_names(reason))
            is_smooth &= _is_smooth(other, outcome)
    # Of two limits in conflict, the sizes decide which takes the blame, and they depend on the start.
    agree = 2 * max(map(limits.count, limits)) > len(limits)
    is_likely = is_smooth and agree and count > len(_REACHES)
    sentence = _sentence(planner, first, "Where the first search ended", "cannot be solved from its initial values")
    error = infeasible if is_likely else ConvergenceError
    raise error(
        f"No plan was found from {count} start{'s' * (count > 1)}, which does not prove that there is none. {sentence} "
        "If you know of a plan, give it as the initial values."
    )


def _infeasible(outcome: SolveResult) -> tuple[int | None, str] | None:
    """The subsystem that missed a limit, or None for the plant, and the reason."""
    for index, failure in sorted(outcome.failures.items()):
        return (index, failure.reason) if failure.is_infeasible else None
    return (None, outcome.reason) if outcome.is_infeasible else None


def _evidence(outcome: SolveResult) -> tuple[int | None, str] | None:
    return _infeasible(outcome) or (_infeasible(outcome.relaxed) if outcome.relaxed else None)


def _shortfall(outcome: SolveResult) -> str | None:
    found = None if outcome.is_solved else _evidence(outcome)
    return None if found is None else found[1]


def _sentence(planner: KinkPlanner, outcome: SolveResult, of_plant: str, of_subsystem: str) -> str:
    index, reason = _evidence(outcome) or (None, outcome.reason)
    subject = of_plant if index is None else f"The subsystem '{planner.problem.subsystems[index].name}' {of_subsystem}"
    return f"{subject}: {reason}."


def _names(reason: str) -> tuple[str, ...]:
    """The limit that a reason blames. The amount and the time depend on the sizes, and so on the start."""
    return tuple(re.sub(r"\[.*?\]", "", name) for name in re.findall("'(.*?)'", reason)[:1])


def _is_smooth(planner: KinkPlanner, outcome: SolveResult) -> bool:
    """Whether the search that missed the limit had derivatives everywhere."""
    if any(own.has_jumps for own in planner.corners.values()):
        return False
    return outcome.relaxed is None or _infeasible(outcome.relaxed) is not None or not planner.has_kinks


def _is_proved(planner: KinkPlanner, outcome: SolveResult) -> bool:
    searches = [(planner.problem, outcome)]
    if planner.smooth is not None and outcome.relaxed is not None:
        searches.append((planner.smooth.planner.problem, outcome.relaxed))
    for problem, own in searches:
        found = _infeasible(own)
        if found:
            involved = problem.subsystems if found[0] is None else [problem.subsystems[found[0]]]
            if has_convex_limits(problem, involved, with_couplings=found[0] is None):
                return True
    return is_out_of_range(planner.problem)


def _refuse_overshoot(planner: KinkPlanner, reason: str, solve: Callable[[KinkPlanner], SolveResult]) -> None:
    """Raise if the bound that is missed is one that the plant would keep."""
    problem = planner.problem
    freed = []
    if problem.points_per_sample == 1 or "bound of" not in reason:
        return
    for local in problem.subsystems:
        is_blamed = [_names(f"'{local.variable_names[name]}'") == _names(reason) for name, _ in local.layout.variables]
        is_free = local.layout.of_kind("state") & is_blamed & (local.lower < local.upper)
        lower = np.where(is_free, -np.inf, local.lower)
        upper = np.where(is_free, np.inf, local.upper)
        freed.append(replace(local, lower=lower, upper=upper))
    outcome = solve(planner.alike(replace(problem, subsystems=freed)))
    if outcome.is_solved and (overshoot := crossed_by_polynomial(problem, outcome.solutions())):
        raise ConvergenceError(f"No plan was found: {overshoot}.")


def _restarted(
    planner: KinkPlanner, solve: Callable[[KinkPlanner], SolveResult], request: PlanRequest
) -> Iterator[tuple[KinkPlanner, SolveResult]]:
    problem = planner.problem
    for number, reach in enumerate(_REACHES):
        if planner.seconds_left(request) <= 0:
            return
        random = np.random.default_rng(number // 2)
        moved = [replace(local, guess=_moved(local, problem, reach, random)) for local in problem.subsystems]
        other = planner.alike(replace(problem, subsystems=moved))
        yield other, solve(other)


def _moved(local: LocalProblem, problem: Problem, reach: float, random: np.random.Generator) -> np.ndarray:
    names = [name for name, _ in local.layout.variables]
    directions = random.uniform(-1, 1, len(local.scale))[names] + _RIPPLE * random.uniform(-1, 1, len(names))
    step = reach * local.scale[names] * directions
    # A variable that starts on a bound, as a flow of zero does, can only move away from it.
    step = np.where(local.guess <= local.lower, np.abs(step), np.where(local.guess >= local.upper, -np.abs(step), step))
    for _ in range(_HALVINGS):
        guess = np.clip(local.guess + step, local.lower, local.upper)
        if all(
            np.isfinite(one).all() for one in evaluate([local.bound_tape], guess[None], problem.parameters).values()
        ):
            return guess
        step /= 2
    return local.guess
