"""One coordinator for each sample rate, in place of one for all the subsystems that are due."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dmpc_pyomo.numerics.messages import Mode
from dmpc_pyomo.runtime.coordinator import Coordinator
from dmpc_pyomo.strategies.base import Outcome
from dmpc_pyomo.strategies.market import Failure, Plan


def solve_each_rate(coordinator: Coordinator, parameters: np.ndarray, modes: np.ndarray, started: float) -> Outcome:
    """Each rate plans with the inputs of the others held. Leaves the coordinator as one solve would."""
    problem, market, before = coordinator.problem, coordinator.market, coordinator.plan
    periods = np.array([local.period for local in problem.subsystems])
    due = np.unique(periods[modes == Mode.FREE])
    if len(due) < 2:
        return coordinator.solve(parameters, modes, started)
    plan = Plan(before.inputs.copy(), before.next_states.copy(), before.contributions.copy(), 0.0)
    prices = np.zeros(len(problem.couplings.labels))
    failures: dict[int, Failure] = {}
    outcomes, modes = [], modes.copy()
    # The fastest goes last: its warm start is the next to be needed, and its price counts where rates meet.
    for period in due[::-1]:
        coordinator.plan = before
        is_waiting = (modes == Mode.FREE) & (periods != period)
        outcome = coordinator.solve(parameters, np.where(is_waiting, Mode.HOLDING, modes), started)
        outcomes.append(outcome)
        failures |= market.failures
        modes[list(failures)] = Mode.FROZEN
        plan.cost += outcome.plan.cost
        for index in np.flatnonzero((periods == period) | ~np.isin(periods, due)):
            local = problem.subsystems[index]
            plan.inputs[local.inputs] = outcome.plan.inputs[local.inputs]
            plan.next_states[local.states] = outcome.plan.next_states[local.states]
            plan.contributions[local.contributions] = outcome.plan.contributions[local.contributions]
            rows = problem.couplings.row[local.contributions]
            prices[rows] = outcome.prices[rows]
    worst = max(outcomes, key=lambda one: (one.has_failed, not one.converged))
    market.failures, market.modes = failures, modes
    coordinator.plan = before if worst.has_failed else plan
    return replace(
        worst,
        plan=plan,
        prices=prices,
        history=[entry for outcome in outcomes for entry in outcome.history],
        residual=max(outcome.residual for outcome in outcomes),
    )
