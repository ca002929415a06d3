"""One solve of the local problems of a batch, at a round's prices.

Newton's method does it. The general solver, which is Ipopt unless the user chose another, is for when that fails.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmpc_pyomo.agent.local import newton
from dmpc_pyomo.agent.local.batch_state import BatchState
from dmpc_pyomo.agent.local.diagnosis import explain_local_failure
from dmpc_pyomo.agent.local.linearisation import PriceTerms
from dmpc_pyomo.agent.local.newton import Accuracy, Ending, NewtonState, NewtonStep
from dmpc_pyomo.agent.local.posed import PosedProblems
from dmpc_pyomo.protocol.messages import Failure, Solve
from dmpc_pyomo.solvers.nlp.problem import Instance, Result

_NEWTON_FAILED = Failure("Newton's method failed", is_final=False)


class LocalResult(NamedTuple):
    state: NewtonState
    failures: dict[int, Failure]  # by position, of the live members that could not be solved. Those have not moved.

    @property
    def unfinished_error(self) -> float:
        return float(self.state.point.error.max(where=self.state.endings == Ending.UNFINISHED, initial=0.0))


def posed(members: BatchState, request: Solve, weights: np.ndarray) -> PosedProblems:
    """The members' problems with the request's prices, targets and limits, and these proximal weights."""
    own = members.structure.contributions
    limits = members.limits
    if request.floor is not None or request.ceiling is not None:
        limits = limits[0].copy(), limits[1].copy()
        limits[0][:, own] = -np.inf if request.floor is None else request.floor
        limits[1][:, own] = np.inf if request.ceiling is None else request.ceiling
    targets = request.targets
    if np.isnan(targets).any():
        present = np.nan_to_num(members.unpriced().values[:, own], posinf=0.0, neginf=0.0)
        targets = np.where(np.isnan(targets), present, targets)
    terms = PriceTerms(request.prices, targets, weights * (request.stiffness * members.proximal_multiplier)[:, None])
    return PosedProblems(members.structure, members.data, limits, members.sizes, members.softness, terms)


def solve_locally(
    members: BatchState, problems: PosedProblems, request: Solve, last_step: NewtonStep | None
) -> LocalResult:
    """`last_step` is the Newton step of the whole plant that led to the members' iterate, if one did."""
    accuracy = Accuracy(request.tolerance, request.inexact_tolerance)
    state = newton.start_at(problems, members.iterate, members.proximal_multiplier)
    state = state._replace(endings=_endings_at_start(state, members.is_live, request, last_step))
    unsolved = state.endings == Ending.GOING
    if not unsolved.any():
        return LocalResult(state, {})
    is_chosen = members.is_cold & members.structure.has_chosen_solver
    state = newton.solve(state, unsolved & ~is_chosen, accuracy, members.sizes_at if members.is_cold.any() else None)
    has_failed = state.endings == Ending.FAILED
    for_solver = (unsolved & is_chosen) | (has_failed & (request.effort != "newton"))
    failures = dict.fromkeys(np.flatnonzero(has_failed & ~for_solver).tolist(), _NEWTON_FAILED)
    if not for_solver.any():
        return LocalResult(state, failures)
    by_solver = _by_solver(members, state, for_solver, is_chosen | (request.effort == "final"), accuracy)
    return LocalResult(by_solver.state, failures | by_solver.failures)


def _endings_at_start(
    state: NewtonState, is_live: np.ndarray, request: Solve, last_step: NewtonStep | None
) -> np.ndarray:
    error = state.point.error
    accuracy = Accuracy(request.tolerance, request.inexact_tolerance)
    if last_step is None:
        # A predicted point may have passed a limit, and slopes on the wrong active set would cost a round.
        is_predicted = request.follows or request.step is not None
        may_stop = not is_predicted and newton.may_stop(error, accuracy)
        return np.where(is_live, Ending.UNFINISHED if may_stop else Ending.GOING, Ending.IDLE)
    # Where factors are dear, another round on the same ones is quicker than a step of the member's own.
    may_stop = accuracy.inexact > 0 and last_step.was_fast(error)
    endings = np.where(
        newton.is_solved(error, last_step, request.tolerance),
        Ending.SOLVED,
        Ending.UNFINISHED if may_stop else Ending.GOING,
    )
    return np.where(is_live, endings, Ending.IDLE)


def _by_solver(
    members: BatchState, state: NewtonState, wanted: np.ndarray, is_final: np.ndarray, accuracy: Accuracy
) -> LocalResult:
    problems = state.problems
    iterate = state.iterate.copy()
    failures = {}
    is_solved = np.zeros_like(wanted)
    for at in np.flatnonzero(wanted).tolist():
        instance = _instance(problems, at, iterate.variables[at])
        result = _solve_one(members, problems, at, instance)
        if not result.solved and not members.is_cold[at]:
            result = _solve_one(members, problems, at, _instance(problems, at, members.guess[at]))
        is_solved[at] = result.solved
        if result.solved:
            iterate.variables[at] = result.variables
            iterate.multipliers[at] = result.multipliers
            continue
        reason, is_infeasible = explain_local_failure(members, at, instance, result, problems.sizes[at])
        # No price makes a problem feasible, but other floors and ceilings may.
        is_hopeless = is_infeasible and problems.limits is members.limits
        failures[at] = Failure(reason, is_infeasible, bool(is_final[at] or is_hopeless))
    state = state._replace(endings=np.where(wanted, Ending.FAILED, state.endings))
    if is_solved.any():
        problems = problems._replace(sizes=members.sizes_at(iterate.variables))
        rough = state._replace(problems=problems, iterate=iterate, point=problems.at(iterate))
        state = newton.polished(rough, is_solved, accuracy)
    return LocalResult(state, failures)


def _instance(problems: PosedProblems, at: int, start: np.ndarray) -> Instance:
    lower, upper = (limits[at] for limits in problems.limits)
    parameters = np.concatenate([values[at] for values in (problems.data, *(problems.terms or ()))])
    return Instance(np.clip(start, lower[: len(start)], upper[: len(start)]), parameters, lower, upper)


def _solve_one(members: BatchState, problems: PosedProblems, at: int, instance: Instance) -> Result:
    if problems.softness is None:
        return members.structure.solver.solve(instance, problems.sizes[at])
    return members.structure.elastic.solve(instance, problems.sizes[at], problems.softness[at])
