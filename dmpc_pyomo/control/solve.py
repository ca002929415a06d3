"""One solve of a flowsheet, and its local problems."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dmpc_pyomo._arguments import known_options
from dmpc_pyomo._errors import ConvergenceError
from dmpc_pyomo.compiler import names as naming
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.compiler.problem import LocalSolution, Problem
from dmpc_pyomo.compiler.rewrites.kinks import exact_contributions
from dmpc_pyomo.coordination.strategy import Strategy
from dmpc_pyomo.export.pyomo_models import local_model
from dmpc_pyomo.export.solution import export_solution
from dmpc_pyomo.files.solution import Solution
from dmpc_pyomo.importers import loading
from dmpc_pyomo.owner.view import SolveResult
from dmpc_pyomo.planning.kinks.planner import KinkPlanner
from dmpc_pyomo.planning.overshoot import OvershootWatch
from dmpc_pyomo.planning.planner import Planner
from dmpc_pyomo.planning.restarts import solve_with_restarts


@dataclass(eq=False)
class Solved:
    """A solution in the solvers' terms, from which its problems can be written out."""

    problem: Problem
    parameters: np.ndarray
    subsystems: list[LocalSolution]
    prices: np.ndarray


@known_options
def solve(
    flowsheet: Any,
    strategy: str | Strategy = "price",
    *,
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    workers: int | None = None,
    client: Any = None,
) -> Solution:
    """Solve the flowsheet from its initial values, and load the result into its Pyomo variables.

    Args:
        flowsheet: The plant and its control problem.
        strategy: A name such as "price", "admm" or "centralized", or a strategy with options.
        solver: The nonlinear solver, such as "cyipopt". By default it is the Ipopt that comes with CasADi.
        solver_options: Options for that solver, by its own names.
        workers: How many local processes solve the subsystems. By default this process does.
        client: A Dask client or a scheduler's address, in place of `workers`.

    Returns:
        The plan, with its prices and multipliers.

    Raises:
        InfeasibleError: No plan meets the hard limits, or none was found from any of several starts. The variables
            are left as they were.
        ConvergenceError: The solve failed. The variables are left as they were.
        DmpcError: The flowsheet or an argument has a mistake.

    Example:
        ```python
        dmpc.solve(flowsheet).prices["steam"]
        ```
    """
    formulation = Formulation(flowsheet)
    problem = formulation.problem
    planner = KinkPlanner(problem, strategy, solver, solver_options, workers, client)
    try:
        finder, outcome = solve_with_restarts(planner)
        solution = solution_of(formulation, finder, outcome)
        OvershootWatch(problem).warn(outcome, problem.parameters)
    finally:
        planner.close()
    naming.load_values(formulation, solution._solved.subsystems, problem.parameters)
    if origin := formulation.model_index.origin:
        loading.load_values(origin)
        loading.load_duals(origin, solution.multipliers)
    return solution


def solution_of(formulation: Formulation, planner: Planner, outcome: SolveResult) -> Solution:
    """The planner's last outcome by the user's names, or the error that it amounts to."""
    problem, plant = formulation.problem, planner.plant
    for index, failure in sorted(outcome.failures.items()):
        raise ConvergenceError(f"The subsystem '{problem.subsystems[index].name}' cannot be solved: {failure.reason}.")
    if not outcome.converged:
        label = planner.strategy._label()
        other = "give better initial values" if label == "price" else "use the default price strategy"
        advice = f"allow more rounds or time, or {other}" if outcome.can_go_on else other
        mend = "" if outcome.has_failed else f" {advice.capitalize()}."
        raise ConvergenceError(f"'{label}' did not converge: {outcome.reason}.{mend}")
    subsystems = outcome.solutions()
    contributions = exact_contributions(problem, outcome.plan.contributions, subsystems, plant.sample.parameters)
    values = naming.values_by_name(formulation, subsystems, plant.sample.parameters)
    values |= naming.resources_by_name(problem, contributions, plant.upper)
    for name, series in values.items():
        if isinstance(series, pd.Series):
            series.name = name
    rounds = pd.RangeIndex(1, len(outcome.history) + 1, name="round")
    history = pd.DataFrame(outcome.history, rounds, ["objective", "residual", "gap", "step"])
    multipliers = naming.multipliers_by_name(problem, subsystems)
    prices = naming.by_coupling(problem.unbranched, problem.over_branches(outcome.prices))
    objective = outcome.plan.cost
    if origin := formulation.model_index.origin:
        multipliers = loading.users_multipliers(origin, multipliers, prices)
        objective, history["objective"] = origin.sign * objective, origin.sign * history["objective"]
    return Solution(
        strategy=planner.strategy._label(),
        converged=True,
        rounds=len(rounds),
        objective=objective,
        values=values,
        multipliers=multipliers,
        prices=prices,
        residuals=naming.by_coupling(problem.unbranched, problem.over_branches(plant.violation(contributions))),
        history=history,
        bound=outcome.bound,
        _outline=problem.outline,
        _solved=Solved(problem, plant.sample.parameters, subsystems, outcome.prices),
        _export=functools.partial(export_solution, sign=origin.sign if origin else 1),
    )


def local_problems(flowsheet: Any) -> dict[str, Any]:
    """Write each subsystem's problem as a standalone Pyomo model.

    Args:
        flowsheet: The plant and its control problem.

    Returns:
        The models by subsystem. Their mutable Params `price`, `target` and `weight` are indexed by the coupling's name,
        and by time if it has one.

    Raises:
        DmpcError: The flowsheet has a mistake.

    Example:
        ```python
        dmpc.local_problems(flowsheet)["unit[0]"].price["steam", 0] = 0.04
        ```
    """
    problem = Formulation(flowsheet).problem
    return {
        local.name: local_model(problem, local, problem.parameters, local.guess, np.zeros(len(local.contributions)))
        for local in problem.subsystems
    }
