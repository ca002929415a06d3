"""What the strategies that are defined on the plant-wide model share: a feasible start, and the outcome."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.compiler.problem import Problem
from dmpc_pyomo.compiler.row_limits import RowLimits
from dmpc_pyomo.coordination.rounds import Memory, Rounds
from dmpc_pyomo.coordination.strategy import BuiltIn
from dmpc_pyomo.optimality.check import missed
from dmpc_pyomo.owner.central import CentralProblem, Situation
from dmpc_pyomo.owner.plan import SolveResult
from dmpc_pyomo.owner.view import OwnerView
from dmpc_pyomo.plantwide.centralized import central_outcome
from dmpc_pyomo.plantwide.expansion import FEASIBLE, Expansion
from dmpc_pyomo.plantwide.plant_model import PlantModel, PlantPoint
from dmpc_pyomo.protocol.messages import Mode, Solve
from dmpc_pyomo.solvers.nlp.problem import Result

_MOST_SENSITIVITIES = 20_000_000
_RESTORATION_STEPS = 20
_OF_TOLERANCE = 100.0  # these rounds stop by what is left to gain of the whole cost, which resolves small forces poorly
_MOST_ATTEMPTS = 4
_FINER = 0.1  # of the tolerance, from one attempt to the next
_BEYOND_CONTROL = 1e-7  # a violation that is let pass when no decision can mend it


@dataclass(eq=False)
class Ending:
    """The last plan of a sample. With no reason, it has converged."""

    here: Expansion
    reason: str = ""
    has_failed: bool = False
    multipliers: np.ndarray | None = None  # of the limits, if the strategy has its own


@dataclass(frozen=True, kw_only=True)
class PlantwideStrategy(BuiltIn):
    _is_distributed = False
    _can_relax = False
    tol: float = 1e-6
    max_rounds: int = 500
    deadline: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for option in ("tol", "max_rounds"):
            if getattr(self, option) is None:
                raise DmpcError(f"{option} must be a number, not None. Leave it out for the default.")

    def _check(self, plant: OwnerView) -> None:
        check_size(self.name, plant.problem)
        _ = declared_model(plant.central), plant.central.check  # compiled now, so that they count as build time

    def _shift(self, plant: OwnerView, memory: Memory) -> Memory:
        return {name: values[plant.central.later[: len(values)]] for name, values in memory.items()}

    def _iterate(self, plant: OwnerView, here: Expansion, rounds: Rounds) -> Ending | None:
        """Improve on a feasible plan, recording each round. None: a subsystem was frozen, so start again."""
        raise NotImplementedError

    def _claimed_error(self) -> float | None:
        """The backward error that a converged plan may have, or None if it is not meant to be the optimum."""
        return _OF_TOLERANCE * self.tol

    def _most_rounds(self) -> int:
        return self.max_rounds

    def _coordinate(self, plant: OwnerView, memory: Memory) -> SolveResult:
        """Run the rounds until their plan passes the check. One that fails it gives the sizes for the next attempt."""
        central = plant.central
        rounds = Rounds(plant, self._most_rounds())
        claimed = self._claimed_error()
        start = memory.get("variables", central.guess)
        inputs = plant.fallback.inputs
        carried = {name: memory[name] for name in ("met", "sizes") if name in memory}
        met = memory.get("met", np.zeros_like(start))
        strategy = self
        attempts = 0
        while True:
            model = PlantModel(central, plant.situation(), start, carried.get("sizes"))
            here = feasible_start(model, inputs, is_first=not memory and not attempts)
            if here is None and not _freezes_someone(plant):
                return _no_start(plant, model)
            ending = None if here is None else strategy._rounds_from(plant, here, rounds)
            if ending is None:
                continue
            result = _result(ending)
            if ending.reason or claimed is None:
                break
            candidate = central.check.candidate(model.instance, result, model.sizes, met, claimed)
            error = float(candidate.finding.error[0])
            attempts = attempts + 1
            if error <= claimed:
                result = replace(result, variables=candidate.variables[0], multipliers=candidate.multipliers[0])
                carried["met"] = central.lasting(met, start, result.variables)
                break
            if attempts == _MOST_ATTEMPTS or rounds.limit_reached():
                ending.reason = f"its plan is feasible, but {missed(error)}"
                break
            start = result.variables
            inputs = result.variables[central.plan]
            carried["sizes"] = candidate.better_sizes(central.check.pattern, model.sizes)[0]
            strategy = replace(strategy, tol=strategy.tol * _FINER)
        rounds.next_step("stop")
        return replace(
            central_outcome(plant, model.instance, result),
            converged=not ending.reason,
            history=rounds.history,
            memory=None if ending.has_failed else {"variables": result.variables} | carried,
            reason=ending.reason,
            has_failed=ending.has_failed,
            can_go_on=bool(rounds.limit_reached()),
        )

    def _rounds_from(self, plant: OwnerView, here: Expansion, rounds: Rounds) -> Ending | None:
        if len(here.dependence.decisions):
            return self._iterate(plant, here, rounds)
        record(rounds, here, 0.0, "stop")
        return Ending(here, multipliers=np.zeros(len(here.lower)))


def _result(ending: Ending) -> Result:
    here = ending.here
    point = ending.here.point
    of_limits = here.pricing.multipliers if ending.multipliers is None else ending.multipliers
    return Result(point.variables, here.sensitivity.multipliers(point.slopes, of_limits), True, "")


def declared_model(central: CentralProblem) -> PlantModel:
    """The plant as declared, with every subsystem free."""
    problem = central.problem
    modes = np.full(len(problem.subsystems), Mode.FREE)
    planned = np.zeros(len(problem.couplings.row))
    situation = Situation(problem.parameters, modes, planned, *RowLimits(problem)(problem.parameters))
    return PlantModel(central, situation, central.guess)


def check_size(name: str, problem: Problem) -> None:
    variables = sum(len(local.layout.variables) for local in problem.subsystems)
    equations = sum(len(local.layout.equalities) for local in problem.subsystems) + problem.couplings.is_link.sum()
    if variables * (variables - equations) > _MOST_SENSITIVITIES:
        raise DmpcError(
            f"'{name}' works on the plant-wide model's response to every decision, and this plant's {variables:,} "
            f"variables times {variables - equations:,} decisions are past the limit of {_MOST_SENSITIVITIES:,}. "
            "Use 'price' or 'admm', which need no plant-wide model, or shorten the control horizon."
        )


def record(rounds: Rounds, here: Expansion, gap: float, step: str) -> None:
    rounds.history.append((here.point.cost, here.model.violation(here.point), gap, step))


def out_of_rounds(rounds: Rounds) -> str:
    limit = rounds.limit_reached()
    gap = rounds.history[-1][2]
    return limit and f"the coordination stopped at {limit}, with a feasible plan and a scaled error of {gap:.2g}"


def expand(model: PlantModel, point: PlantPoint | None, multipliers: np.ndarray | None = None) -> Expansion | None:
    """None where there is no plan, or the model has no derivatives at it."""
    try:
        here = None if point is None else Expansion(model, point, multipliers)
    except RuntimeError:
        return None
    return here if here is not None and np.isfinite(here.hessian.sum() + here.gradient.sum()) else None


def feasible_start(model: PlantModel, last_plan: np.ndarray, is_first: bool) -> Expansion | None:
    """The last plan one sample on, changed as little as the limits need."""
    central = model.central
    instance = model.instance
    held = instance.start.copy()
    is_decision = np.isin(central.plan, model.dependence.decisions)
    # Backwards, so that a decision that lasts several samples takes the value of its first.
    held[central.plan[is_decision][::-1]] = last_plan[is_decision][::-1]
    for start in (_with_tail_at_rest(model, held, is_first), held):
        here = restored(expand(model, model.simulate(start)))
        if here:
            return here
    costless = instance.parameters.copy()
    first = len(central.problem.parameters)
    costless[first : first + len(central.problem.subsystems)] = 0.0
    found = central.solver.solve(replace(instance, parameters=costless), model.sizes)
    return restored(expand(model, model.simulate(found.variables))) if found.solved else None


def _with_tail_at_rest(model: PlantModel, held: np.ndarray, is_first: bool) -> np.ndarray:
    """An input with a cost on its value, and not just on its moves, ends its plan where that cost is least.

    That is Stewart's zero. The terminal penalty assumes it, so the cost falls from one sample to the next.
    """
    plan = model.central.plan
    hessian = model.hessian(held)
    if not plan.size:
        return held
    is_input = np.isin(np.arange(len(held)), plan)
    has_rest = (hessian @ (1.0 * is_input))[plan[:, -1]] > 1e-9 * np.abs(hessian.diagonal()[plan[:, -1]])
    tail = np.intersect1d(plan[has_rest, 0 if is_first else -1 :], model.dependence.decisions)
    curvature = hessian[:, tail][tail].toarray()
    slopes = model.slopes(held)[tail]
    start = held.copy()
    if len(tail) and np.isfinite(curvature.sum() + slopes.sum()):
        start[tail] -= np.linalg.lstsq(curvature, slopes)[0]
    return start


def restored(here: Expansion | None, margin: float = 0.0) -> Expansion | None:
    """The nearest plan that is inside the limits, by `margin` where they leave the room and can be steered."""
    for _ in range(_RESTORATION_STEPS):
        if here is None:
            return None
        reach = np.abs(here.rows).max(axis=1, initial=0.0)
        width = here.upper - here.lower
        inset = np.where(reach > 1e-9, margin * np.minimum(np.minimum(reach, 1.0), width), -_BEYOND_CONTROL)
        allowed = np.where(inset > 0, inset / 2, FEASIBLE)
        lower, upper = here.lower + inset, here.upper - inset
        if (np.maximum(lower, -upper) <= allowed).all():
            return here
        step = here.least_change(lower, upper)
        if step is None or not step.any():
            return None
        trials = (expand(here.model, here.moved(fraction * step)) for fraction in (1, 0.5, 0.1))
        here = next((trial for trial in trials if trial), None)
    return None


def _freezes_someone(plant: OwnerView) -> bool:
    """Asked alone, the subsystems that are to blame fail."""
    count = len(plant.rows.row)
    before = len(plant.failures)
    plant.ask(Solve(np.zeros(count), np.full(count, np.nan)))
    return len(plant.failures) > before


def _no_start(plant: OwnerView, model: PlantModel) -> SolveResult:
    violation = plant.central.explain_infeasibility(model.instance)
    reason = violation or (
        "the plant-wide model cannot be simulated from any feasible plan that was tried, as when it is unstable over "
        "a long horizon or its inputs do not determine it. Check the initial values, or use the price strategy"
    )
    return plant.failure(reason, violation is not None, plant.fallback.cost)
