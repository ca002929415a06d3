"""One solve of the whole plant: the optimum that the other strategies are measured against."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dmpc_pyomo.compiler.problem import LocalSolution
from dmpc_pyomo.coordination.rounds import Memory
from dmpc_pyomo.coordination.strategy import BuiltIn
from dmpc_pyomo.optimality.check import missed
from dmpc_pyomo.owner.central import PARTS, CentralProblem
from dmpc_pyomo.owner.engine import solve_whole
from dmpc_pyomo.owner.plan import Plan, SolveResult
from dmpc_pyomo.owner.view import OwnerView
from dmpc_pyomo.protocol.messages import Mode, Solve
from dmpc_pyomo.solvers.mip.program import MixedIntegerProgram, full_effort
from dmpc_pyomo.solvers.nlp.problem import Instance, Result

_TOLERANCE = 1e-6  # of the check, as for `Price` by default
_MOST_ATTEMPTS = 5  # each gains at least two digits of a size that was guessed wrongly
_FINER = 30.0  # each attempt asks the solver for so much more accuracy than the last
_ENGINE_TOLERANCE = 1e-7  # one more step on the same factors costs less than a check that fails
_FINEST = 1e-11  # a scaled error that round-off still allows the engine
_OUTGROWN = 1e2  # times its size: a value that shows the size to be a likely cause of a failure
_SHARE_OF_TIME = 0.7  # of what is left of a deadline; the rest is for the last solve
_LEAST_SECONDS = 1e-3

# From a start, the sizes and the factor on the usual accuracy: an answer, and what the next sample should know.
_Attempt = Callable[[Instance, np.ndarray, float], tuple[Result, Memory]]


@dataclass(frozen=True, kw_only=True)
class Centralized(BuiltIn):
    """One nonlinear program for the whole plant. It is the reference for the other strategies, and has no options.

    Raises:
        DmpcError: It is given an option.

    Example:
        ```python
        dmpc.solve(flowsheet, dmpc.Centralized())
        ```
    """

    name = "centralized"
    _is_distributed = False
    _uses_transport = False
    _can_relax = False
    _takes = ("integers", "branches", "ranks")

    def _check(self, plant: OwnerView) -> None:
        central = plant.central
        _ = central.check, central.contribution_values, central.later  # compiled now, and not in the first sample
        if central.has_chosen_solver:
            _ = central.solver

    def _shift(self, plant: OwnerView, memory: Memory) -> Memory:
        later = plant.central.later
        return {name: values[later[: len(values)]] if values.ndim else values for name, values in memory.items()}

    def _coordinate(self, plant: OwnerView, memory: Memory) -> SolveResult:
        instance, result, carried = _solve(plant, memory)
        if not result.solved:
            # Asked alone, the subsystems that are to blame fail and are frozen.
            count = len(plant.rows.row)
            alone = plant.ask(Solve(np.zeros(count), np.full(count, np.nan)))
            if plant.failures:
                instance, result, carried = _solve(plant, memory)
        if not result.solved:
            violation = plant.central.explain_infeasibility(instance)
            reason = violation or f"the central solve failed ({result.message}). Check the initial values"
            return plant.failure(reason, violation is not None, alone.cost)
        outcome = central_outcome(plant, instance, result)
        outcome.memory = (outcome.memory or {}) | carried
        return _with_integer_inputs(plant, instance, outcome) if plant.has_integers else outcome


def _solve(plant: OwnerView, memory: Memory) -> tuple[Instance, Result, Memory]:
    """From the warm start, and then from the initial values. The memory holds the sizes that carry over."""
    central = plant.central
    instance = central.instance(plant.situation(), central.within_reach(memory.get("variables", central.guess)))
    instance.multipliers = memory.get("multipliers")
    if (plant.modes == Mode.FROZEN).all():
        return instance, Result(instance.start, np.zeros_like(instance.lower), True, ""), {}
    result, carried = _checked_solve(central, instance, memory)
    if not result.solved and memory:
        instance = central.instance(plant.situation(), central.guess)
        result, carried = _checked_solve(central, instance, {})
    return instance, result, carried


def _checked_solve(central: CentralProblem, instance: Instance, memory: Memory) -> tuple[Result, Memory]:
    """By the engine, unless the user has chosen a solver. If the engine fails, Ipopt gets the same start."""
    if not central.has_chosen_solver:
        result, carried = _until_it_passes(central, instance, memory, functools.partial(_by_engine, central, memory))
        if result.solved:
            return result, carried
    return _until_it_passes(central, instance, memory, functools.partial(_by_solver, central))


def _by_engine(
    central: CentralProblem, memory: Memory, instance: Instance, sizes: np.ndarray, fineness: float
) -> tuple[Result, Memory]:
    return solve_whole(central.sparse, instance, sizes, memory, max(_ENGINE_TOLERANCE / fineness, _FINEST))


def _by_solver(
    central: CentralProblem, instance: Instance, sizes: np.ndarray, fineness: float
) -> tuple[Result, Memory]:
    return central.solver.solve(instance, sizes, fineness), {}


def _until_it_passes(
    central: CentralProblem, instance: Instance, memory: Memory, attempt: _Attempt
) -> tuple[Result, Memory]:
    """A result is `solved` only if it has passed the check. One that fails it gives the sizes for the next attempt."""
    met = memory.get("met", np.zeros_like(instance.start))
    found = memory.get("sizes")
    start = instance.start
    fineness = 1.0
    for _ in range(_MOST_ATTEMPTS):
        sizes = central.sizes(instance.start, found)
        result, carried = attempt(instance, sizes, fineness)
        if not result.solved:
            reached = central.magnitudes(result.variables)
            if found is not None or not (reached > _OUTGROWN * sizes).any() or not np.isfinite(reached).all():
                return result, {}
            found = np.maximum(sizes, reached)
            continue
        candidate = central.check.candidate(instance, result, sizes, met, _TOLERANCE)
        result = replace(result, variables=candidate.variables[0], multipliers=candidate.multipliers[0])
        error = float(candidate.finding.error[0])
        if error <= _TOLERANCE:
            carried["met"] = central.lasting(met, start, result.variables)
            return result, carried if found is None else carried | {"sizes": found}
        found = candidate.better_sizes(central.check.pattern, sizes)[0]
        fineness = fineness * _FINER
        instance = replace(instance, start=result.variables, multipliers=result.multipliers)
    return replace(result, solved=False, message=missed(error)), {}


def _with_integer_inputs(plant: OwnerView, instance: Instance, relaxation: SolveResult) -> SolveResult:
    """The mixed-integer optimum. A last solve with its integers fixed checks it, and gives the multipliers."""
    central = plant.central
    memory = relaxation.memory or {}
    start = replace(instance, start=memory["variables"], multipliers=None)
    sizes = central.sizes(start.start, memory.get("sizes"))
    program = MixedIntegerProgram(central.nlp, start, central.is_integer, sizes)
    seconds = _SHARE_OF_TIME * max(plant.deadline.left(), _LEAST_SECONDS) if plant.deadline else None
    found = program.solve(start, full_effort(program.is_linear, seconds))
    if found.variables is None and found.bound == np.inf:
        return plant.failure("the limits can be met only by inputs that are not whole", True, relaxation.cost)
    if found.variables is None:
        return plant.failure(f"no plan with whole inputs was found ({found.message})", False, relaxation.cost)
    fixed = program.around(instance, found.variables)
    result = _checked_solve(central, fixed, memory)[0]
    if not result.solved:
        return plant.failure(f"the solve around the whole inputs failed ({result.message})", False, relaxation.cost)
    result.variables[central.is_integer] = found.variables[central.is_integer]
    outcome = central_outcome(plant, fixed, result)
    outcome.bound = min(relaxation.cost, outcome.cost)
    outcome.memory = relaxation.memory
    if not found.is_finished and plant.deadline:
        outcome.converged = False
        outcome.can_go_on = True
        outcome.reason = f"the search for whole inputs stopped early, with a feasible plan ({found.message})"
    return outcome


def central_outcome(plant: OwnerView, instance: Instance, result: Result) -> SolveResult:
    """The outcome of a solution of the central problem."""
    central = plant.central
    variables = result.variables
    multipliers = result.multipliers
    cost, contributions = central.evaluate(variables, instance.parameters)
    plan = Plan(variables[central.plan], variables[central.next_states], contributions, cost)
    plant.keep_frozen(plan)
    prices = plant.admissible(multipliers[central.coupling_rows])
    sizes = plant.rows.runs.level(plant.rows.total(np.abs(plan.contributions)))
    residual = float((np.abs(plant.violation(plan.contributions)) / np.where(sizes > 0, sizes, 1)).max(initial=0.0))

    def solutions() -> list[LocalSolution]:
        spans = ([central.span(part, local.index) for part in PARTS] for local in plant.problem.subsystems)
        return [LocalSolution(variables[own[0]], *(multipliers[span] for span in own)) for own in spans]

    return SolveResult(
        cost=plan.cost,
        contributions=plan.contributions,
        prices=prices,
        converged=True,
        history=[(plan.cost, residual, 0.0, "stop")],
        residual=residual,
        memory={"variables": variables, "multipliers": multipliers},
        plan=plan,
        solutions=solutions,
    )
