"""One solve of a flowsheet, and its local problems."""

from __future__ import annotations

import functools
import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dmpc_pyomo._arguments import known_options
from dmpc_pyomo._errors import ConvergenceError, InfeasibleError
from dmpc_pyomo.compiler import names
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.compiler.problem import LocalSolution, Problem
from dmpc_pyomo.compiler.rewrites.chain import PlantSolution, declared_solution
from dmpc_pyomo.compiler.row_limits import RowLimits
from dmpc_pyomo.coordination.strategy import Strategy
from dmpc_pyomo.export.pyomo_models import local_model
from dmpc_pyomo.export.solution import export_solution
from dmpc_pyomo.files.solution import Solution
from dmpc_pyomo.importers import loading
from dmpc_pyomo.owner.plan import SolveResult
from dmpc_pyomo.planning.kinks.planner import KinkPlanner
from dmpc_pyomo.planning.overshoot import OvershootWatch
from dmpc_pyomo.planning.registry import strategy_for
from dmpc_pyomo.planning.request import PlanRequest, SolverOptions
from dmpc_pyomo.planning.restarts import solve_with_restarts
from dmpc_pyomo.planning.soft_limits import SoftLimits

_log = logging.getLogger("dmpc_pyomo")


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
    options = SolverOptions(solver, solver_options, workers, client)
    formulation = Formulation(flowsheet)
    origin = formulation.model_index.origin
    try:
        return _solve_and_load(formulation, strategy, options)
    except (ConvergenceError, InfeasibleError) as error:
        if not (origin and strategy == "price" and origin.has_default_cut(flowsheet)):
            raise
        _log.warning(
            "'%s' is solved in one part from now on, as with parts=1. In the parts that were proposed, %s",
            flowsheet.name,
            error,
        )
    origin.join_parts(flowsheet)
    return _solve_and_load(Formulation(flowsheet), strategy, options)


def _solve_and_load(formulation: Formulation, strategy: str | Strategy, options: SolverOptions) -> Solution:
    problem = formulation.problem
    planner = KinkPlanner(problem, strategy_for(strategy), options)
    label = planner.strategy._label()
    try:
        result, parameters = _solved(planner, formulation)
        _raise_unless_solved(problem, result, label)
        solution, declared = solution_of(formulation, result, parameters, label)
        OvershootWatch(problem).warn(result, parameters)
    finally:
        planner.close()
    names.load_values(formulation, declared)
    origin = formulation.model_index.origin
    if origin:
        loading.load_values(origin)
        loading.load_duals(origin, solution.multipliers)
    return solution


def _solved(planner: KinkPlanner, formulation: Formulation) -> tuple[SolveResult, np.ndarray]:
    """The result, and the parameters that it was solved with."""
    finder, first = solve_with_restarts(planner)
    unused = [first]  # the soft limits' own first solve is the one that has just been made

    def solve(request: PlanRequest) -> SolveResult:
        return unused.pop() if unused else finder.solve(request)

    return SoftLimits(finder, formulation.penalties).solve(solve, finder.first_request())


def _raise_unless_solved(problem: Problem, result: SolveResult, label: str) -> None:
    for index, failure in sorted(result.failures.items()):
        raise ConvergenceError(f"The subsystem '{problem.subsystems[index].name}' cannot be solved: {failure.reason}.")
    if not result.converged:
        advice = "give better initial values" if label == "price" else "use the default price strategy"
        if result.can_go_on:
            advice = f"allow more rounds or time, or {advice}"
        sentence = "" if result.has_failed else f" {advice.capitalize()}."
        raise ConvergenceError(f"'{label}' did not converge: {result.reason}.{sentence}")


def solution_of(
    formulation: Formulation, result: SolveResult, parameters: np.ndarray, label: str
) -> tuple[Solution, PlantSolution]:
    """The last solve's result by the user's names, and in the terms of the declared problem."""
    problem = formulation.problem
    subsystems = result.solutions()
    found = PlantSolution(
        problem=problem,
        parameters=parameters,
        variables=[one.variables for one in subsystems],
        totals=problem.couplings.total(result.plan.contributions),
        limits=RowLimits(problem)(parameters),
        prices=result.prices,
        multipliers=list(zip(problem.subsystems, subsystems, strict=True)),
    )
    declared = declared_solution(found)
    values = names.values_by_name(formulation, declared)
    for name, series in values.items():
        if isinstance(series, pd.Series):
            series.name = name
    prices = names.by_coupling(declared.problem, declared.prices)
    multipliers = names.multipliers_by_name(declared)
    origin = formulation.model_index.origin
    if origin:
        multipliers = loading.users_multipliers(origin, multipliers, prices)
    sign = origin.sign if origin else 1  # -1 if the user maximises
    rounds = pd.RangeIndex(1, len(result.history) + 1, name="round")
    history = pd.DataFrame(result.history, rounds, ["objective", "residual", "gap", "step"])
    history["objective"] *= sign
    solution = Solution(
        strategy=label,
        converged=True,
        rounds=len(rounds),
        objective=sign * result.plan.cost,
        values=values,
        multipliers=multipliers,
        prices=prices,
        residuals=names.residuals_by_name(declared),
        history=history,
        bound=result.bound,
        _outline=problem.outline,
        _solved=Solved(problem, parameters, subsystems, result.prices),
        _export=functools.partial(export_solution, sign=sign),
    )
    return solution, declared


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
