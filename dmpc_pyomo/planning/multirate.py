"""One sample of a plant with several sample rates, for an owner who has all the models.

It follows the rule of `coordination/multirate.py`. With the models it can also keep the limits of a subsystem that
holds its inputs, and coordinate each rate apart.
"""

from __future__ import annotations

import logging
from contextlib import suppress
from dataclasses import replace

import numpy as np

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.compiler.problem import LocalSolution, Problem
from dmpc_pyomo.coordination.multirate import solve_while_holding, stale_prices
from dmpc_pyomo.owner.plan import Plan, SolveResult
from dmpc_pyomo.planning.holding import limits_at_risk, overdrawn
from dmpc_pyomo.planning.planner import Planner
from dmpc_pyomo.planning.request import PlanRequest
from dmpc_pyomo.protocol.messages import Failure, Mode

_log = logging.getLogger("dmpc_pyomo")


def solve_due(planner: Planner, request: PlanRequest, waits: np.ndarray, is_separate: bool) -> SolveResult:
    """`waits` are the samples until each subsystem is due. The plan's next states are NaN where they are no guide."""
    if waits.all():
        return _nobody_is_due(planner.problem, request)
    if is_separate:
        return _solve_each_rate(planner, request, waits)
    return _solve_jointly(planner, request, waits)


def _periods(problem: Problem) -> np.ndarray:
    return np.array([local.period for local in problem.subsystems])


def _solve_jointly(planner: Planner, request: PlanRequest, waits: np.ndarray) -> SolveResult:
    is_holding = request.modes == Mode.HOLDING
    if not is_holding.any():
        return planner.solve(request)
    has_just_moved = is_holding & ((waits == 0) | (waits == _periods(planner.problem) - 1))
    planner.forget_prices(stale_prices(planner.view.rows, has_just_moved))

    def solve(modes: np.ndarray, may_relax: bool) -> SolveResult:
        return planner.solve(replace(request, modes=modes, may_relax=may_relax))

    result, obstacle = solve_while_holding(solve, request.modes, _overdrawn(planner, request))
    if obstacle:
        _log.warning("No plan holds the inputs that are not due, so their last plans are assumed: %s.", obstacle)
        return replace(result, plan=_without_states(result.plan))
    if planner.strategy._is_distributed and not result.converged:
        return result
    kept = limits_at_risk(planner.problem, request.parameters, waits * is_holding, result.solutions)
    if not kept:
        return result
    again = _keeping_limits(planner, replace(request, kept=kept))
    return replace(again, history=result.history + again.history)


def _overdrawn(planner: Planner, request: PlanRequest) -> str:
    """A move that was cut back to be safe uses less than its plan says, so that plan then tells nothing."""
    problem = planner.problem
    is_holding = request.modes == Mode.HOLDING
    held = np.concatenate([problem.subsystems[index].inputs for index in np.flatnonzero(is_holding)]).astype(np.intp)
    last_inputs = request.parameters[problem.slots.last_inputs]
    if not np.allclose(request.fallback.inputs[held, 0], last_inputs[held], atol=0):
        return ""
    capacities = planner.row_limits(request.parameters)[1]
    return overdrawn(problem, capacities, request.fallback.contributions, is_holding)


def _keeping_limits(planner: Planner, request: PlanRequest) -> SolveResult:
    """The others help the holding subsystems to keep their limits, where they can."""
    result = planner.solve(replace(request, may_relax=False))
    if not (result.failures and result.failures.keys() <= request.kept.keys()):
        return result
    for index, failure in result.failures.items():
        name = planner.problem.subsystems[index].name
        _log.warning("'%s' is not due, and no other can help it: %s.", name, failure.reason)
    kept = {index: rows for index, rows in request.kept.items() if index not in result.failures}
    again = planner.solve(replace(request, kept=kept))
    return replace(again, history=result.history + again.history)


def _without_states(plan: Plan) -> Plan:
    return replace(plan, next_states=np.full(len(plan.next_states), np.nan))


def _nobody_is_due(problem: Problem, request: PlanRequest) -> SolveResult:
    def solutions() -> list[LocalSolution]:
        raise DmpcError("No subsystem is due at this sample, so nothing was solved. Choose another sample.")

    plan = _without_states(request.fallback)
    return SolveResult(
        cost=plan.cost,
        contributions=plan.contributions,
        prices=np.zeros(len(problem.couplings.labels)),
        converged=True,
        residual=0.0,
        modes=request.modes,
        plan=plan,
        solutions=solutions,
    )


def _solve_each_rate(planner: Planner, request: PlanRequest, waits: np.ndarray) -> SolveResult:
    """Each rate plans with the inputs of the others held."""
    problem = planner.problem
    fallback = request.fallback
    periods = _periods(problem)
    due = np.unique(periods[request.modes == Mode.FREE])
    if len(due) < 2:
        return _solve_jointly(planner, request, waits)
    plan = Plan(fallback.inputs.copy(), fallback.next_states, fallback.contributions.copy(), 0.0)
    prices = np.zeros(len(problem.couplings.labels))
    failures: dict[int, Failure] = {}
    modes = request.modes.copy()
    results = []
    solutions: dict[int, LocalSolution] = {}
    # The fastest goes last: its warm start is the next to be needed, and its price counts where rates meet.
    for period in due[::-1]:
        is_waiting = (modes == Mode.FREE) & (periods != period)
        result = _solve_jointly(planner, replace(request, modes=np.where(is_waiting, Mode.HOLDING, modes)), waits)
        results.append(result)
        failures |= result.failures
        modes[list(failures)] = Mode.FROZEN
        plan.cost += result.plan.cost
        own = np.flatnonzero((periods == period) | ~np.isin(periods, due)).tolist()
        with suppress(DmpcError):  # the solve overran, or a worker was lost
            found = result.solutions()  # the next rate's solve overwrites them
            solutions |= {index: found[index] for index in own}
        for index in own:
            local = problem.subsystems[index]
            plan.inputs[local.inputs] = result.plan.inputs[local.inputs]
            plan.contributions[local.contributions] = result.plan.contributions[local.contributions]
            rows = problem.couplings.row[local.contributions]
            prices[rows] = result.prices[rows]
    worst = max(results, key=lambda one: (one.has_failed, not one.converged))

    def each_from_its_own_rate() -> list[LocalSolution]:
        return [solutions[index] for index in range(len(periods))]

    return replace(
        worst,
        solutions=each_from_its_own_rate if len(solutions) == len(periods) else worst.solutions,
        plan=_without_states(plan),
        prices=prices,
        modes=modes,
        failures=failures,
        breaches={index: why for result in results for index, why in result.breaches.items()},
        history=[entry for result in results for entry in result.history],
        residual=max(result.residual for result in results),
    )
