"""One instant of a plant with several sample rates: those that are due are coordinated, and the others hold."""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.compiler.problem import LocalSolution
from dmpc_pyomo.owner.view import Plan, SolveResult
from dmpc_pyomo.planning.holding import limits_at_risk, overdrawn
from dmpc_pyomo.planning.planner import Planner
from dmpc_pyomo.protocol.messages import Failure, Mode
from dmpc_pyomo.solvers.reductions import all_of, any_of

_log = logging.getLogger("dmpc_pyomo")


def solve_instant(
    planner: Planner,
    parameters: np.ndarray,
    modes: np.ndarray,
    waits: np.ndarray,
    started: float,
    is_separate: bool,
) -> SolveResult:
    """`waits` are the samples until each subsystem is due. Leaves the planner as one solve would.

    The plan's next states are NaN where they are no guide to the plant's.
    """
    if all_of(waits):
        return _nobody_is_due(planner, modes)
    if is_separate:
        return _solve_each_rate(planner, parameters, modes, waits, started)
    return _solve(planner, parameters, modes, waits, started)


def _solve(
    planner: Planner, parameters: np.ndarray, modes: np.ndarray, waits: np.ndarray, started: float
) -> SolveResult:
    is_holding = modes == Mode.HOLDING
    if not any_of(is_holding):
        return planner.solve(parameters, modes, started)
    problem, before = planner.problem, planner.plan
    couplings, periods = problem.couplings, np.array([local.period for local in problem.subsystems])
    # The last prices were balanced by a subsystem's own cost. Without it, they would drive it out of its domain.
    has_just_moved = is_holding & ((waits == 0) | (waits == periods - 1))
    planner.forget_prices(couplings.is_link & (couplings.total(has_just_moved[couplings.owner]) > 0))
    if _held_as_planned(planner, parameters, is_holding) and (
        why := overdrawn(problem, planner.row_limits(parameters)[1], before.contributions, is_holding)
    ):
        return _assuming_last_plans(planner, parameters, modes, started, why)
    first = planner.solve(parameters, modes, started, may_relax=False)
    if first.has_failed or first.failures:
        planner.plan, why = before, first.reason or next(iter(first.failures.values())).reason
        again = _assuming_last_plans(planner, parameters, modes, started, why)
        return replace(again, history=first.history + again.history)
    if planner.strategy._is_distributed and not first.converged:
        return first
    kept = limits_at_risk(problem, parameters, waits * is_holding, first.solutions)
    if not kept:
        return first
    planner.plan = before
    again = planner.solve(parameters, modes, started, kept, may_relax=False)
    if again.failures and again.failures.keys() <= kept.keys():
        for index, failure in again.failures.items():
            _log.warning(
                "'%s' is not due, and no other can help it: %s.", problem.subsystems[index].name, failure.reason
            )
        kept = {index: rows for index, rows in kept.items() if index not in again.failures}
        planner.plan, first = before, replace(first, history=first.history + again.history)
        again = planner.solve(parameters, modes, started, kept)
    return replace(again, history=first.history + again.history)


def _held_as_planned(planner: Planner, parameters: np.ndarray, is_holding: np.ndarray) -> bool:
    """A move that was cut back to be safe uses less than its plan says."""
    problem = planner.problem
    held = np.concatenate([problem.subsystems[index].inputs for index in np.flatnonzero(is_holding)]).astype(np.intp)
    return np.allclose(planner.plan.inputs[held, 0], parameters[problem.slots.last_inputs][held], atol=0)


def _assuming_last_plans(
    planner: Planner, parameters: np.ndarray, modes: np.ndarray, started: float, why: str
) -> SolveResult:
    """Inputs that are held to the end of the horizon may leave no room, though they will soon move."""
    _log.warning("No plan holds the inputs that are not due, so their last plans are assumed: %s.", why)
    outcome = planner.solve(parameters, np.where(modes == Mode.HOLDING, Mode.FROZEN, modes), started)
    return replace(outcome, plan=_without_states(outcome.plan))


def _without_states(plan: Plan) -> Plan:
    return replace(plan, next_states=np.full(len(plan.next_states), np.nan))


def _nobody_is_due(planner: Planner, modes: np.ndarray) -> SolveResult:
    def solutions() -> list[LocalSolution]:
        raise DmpcError("No subsystem is due at this sample, so nothing was solved. Choose another sample.")

    plan = _without_states(planner.plan)
    return SolveResult(
        cost=plan.cost,
        contributions=plan.contributions,
        prices=np.zeros(len(planner.rows.labels)),
        converged=True,
        residual=0.0,
        modes=modes,
        plan=plan,
        solutions=solutions,
    )


def _solve_each_rate(
    planner: Planner, parameters: np.ndarray, modes: np.ndarray, waits: np.ndarray, started: float
) -> SolveResult:
    """Each rate plans with the inputs of the others held."""
    problem, before = planner.problem, planner.plan
    periods = np.array([local.period for local in problem.subsystems])
    due = np.unique(periods[modes == Mode.FREE])
    if len(due) < 2:
        return _solve(planner, parameters, modes, waits, started)
    plan = Plan(before.inputs.copy(), before.next_states, before.contributions.copy(), 0.0)
    prices = np.zeros(len(problem.couplings.labels))
    failures: dict[int, Failure] = {}
    outcomes, modes = [], modes.copy()
    # The fastest goes last: its warm start is the next to be needed, and its price counts where rates meet.
    for period in due[::-1]:
        planner.plan = before
        is_waiting = (modes == Mode.FREE) & (periods != period)
        outcome = _solve(planner, parameters, np.where(is_waiting, Mode.HOLDING, modes), waits, started)
        outcomes.append(outcome)
        failures |= outcome.failures
        modes[list(failures)] = Mode.FROZEN
        plan.cost += outcome.plan.cost
        for index in np.flatnonzero((periods == period) | ~np.isin(periods, due)):
            local = problem.subsystems[index]
            plan.inputs[local.inputs] = outcome.plan.inputs[local.inputs]
            plan.contributions[local.contributions] = outcome.plan.contributions[local.contributions]
            rows = problem.couplings.row[local.contributions]
            prices[rows] = outcome.prices[rows]
    worst = max(outcomes, key=lambda one: (one.has_failed, not one.converged))
    planner.plan = before if worst.has_failed else plan
    return replace(
        worst,
        plan=_without_states(plan),
        prices=prices,
        modes=modes,
        failures=failures,
        breaches={index: why for outcome in outcomes for index, why in outcome.breaches.items()},
        history=[entry for outcome in outcomes for entry in outcome.history],
        residual=max(outcome.residual for outcome in outcomes),
    )
