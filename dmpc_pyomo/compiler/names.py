"""The way back from a solution to the user's names and Pyomo variables."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.compiler.problem import Problem
from dmpc_pyomo.compiler.rewrites.chain import PlantSolution, declared_name
from dmpc_pyomo.language.collocation import radau
from dmpc_pyomo.language.index.model_index import Family, ModelIndex
from dmpc_pyomo.protocol.grid import Label

Named = dict[str, Any]  # a float, or a Series over time
ByPoint = dict[Any, float]  # by position on the time grid, or under None alone


def values_by_name(formulation: Formulation, solution: PlantSolution) -> Named:
    """The variables, the signals, and each resource's use and capacity.

    `solution` is one of the declared problem. Each of its branches has them again, as "name@branch".
    """
    problem = solution.problem
    named = _variables_by_name(formulation, solution) | _signals_by_name(formulation, solution)
    for suffix, branch in solution.branches.items():
        named |= {name + suffix: entry for name, entry in _variables_by_name(formulation, branch).items()}
    named |= _named(problem, solution.added, held=solution.added)
    for suffix, branch in {"": solution, **solution.branches}.items():
        named |= {name + suffix: entry for name, entry in _resources_by_name(branch).items()}
    return named


def multipliers_by_name(solution: PlantSolution) -> Named:
    """What the cost falls by when a constraint's right-hand side rises by one. A variable's are its bounds'."""
    by_point: dict[str, ByPoint] = {}
    for local, found in solution.multipliers:
        layout = local.layout
        signs = np.where(layout.is_lower, -1, 1)
        of_rows = np.concatenate([found.equality_multipliers, signs * found.inequality_multipliers[: len(signs)]])
        by_point |= _gathered(local.constraint_names, layout.equalities + layout.inequalities, of_rows)

        bounded = np.flatnonzero(np.isfinite(local.lower) | np.isfinite(local.upper))
        names = [f"{name}.bounds" for name in local.variable_names]
        labels = [layout.variables[at] for at in bounded]
        for name, own in _gathered(names, labels, found.bound_multipliers[bounded]).items():
            by_point.setdefault(name, own)
    held = [f"{name}.{limit}" for name in solution.problem.input_names for limit in ("bounds", "rate_limit")]
    return _named(solution.problem, by_point, held)


def residuals_by_name(solution: PlantSolution) -> Named:
    """By how much each coupling passes its limits, in the branch where that is most."""
    excess = np.array(
        [one.totals - np.clip(one.totals, *one.limits) for one in (solution, *solution.branches.values())]
    )
    worst = np.abs(excess).argmax(axis=0)
    return by_coupling(solution.problem, excess[worst, np.arange(len(worst))])


def by_coupling(problem: Problem, of_rows: np.ndarray) -> Named:
    by_point = _gathered(problem.couplings.names, problem.couplings.labels, of_rows)
    held = {name for name, own in by_point.items() if len(own) == problem.horizon}
    return _named(problem, by_point, [name for name in by_point if held & {name, declared_name(problem, name)}])


def load_values(formulation: Formulation, solution: PlantSolution) -> None:
    """Write a solution into the flowsheet's variables. Time 0 keeps the declared states and last inputs."""
    model_index = formulation.model_index
    trajectories = _trajectories(formulation, solution)
    for family, values in trajectories.items():
        keeps_start = family.kind not in ("algebraic", "interaction")
        for point, value in values.items():
            if not family.at[point].fixed and not (keeps_start and point == 0):
                family.at[point].set_value(value, skip_validation=True)
    for family in model_index.quantities:
        if family.kind in ("dot", "previous"):
            _load_companion(model_index, family, trajectories[family.parent or family])


def _load_companion(model_index: ModelIndex, family: Family, states: ByPoint) -> None:
    """A state's derivative, or its value at the start of each sample."""
    stride = model_index.per_sample
    for point, member in family.at.items():
        start = model_index.sample(point) * stride
        value = states[start]
        if family.kind == "dot":
            slopes = radau(stride).derivative[max(point, 1) - start - 1] / model_index.flowsheet.sample_time
            value = float(slopes @ [states[start + node] for node in range(stride + 1)])
        member.set_value(value, skip_validation=True)


def _trajectories(formulation: Formulation, solution: PlantSolution) -> dict[Family, ByPoint]:
    found = {}
    for builder, variables in zip(formulation.builders, solution.variables, strict=True):
        numbers = variables.tolist()
        for family, index in builder.index.items():
            found[family] = {point: numbers[position] for point, position in index.items()}
            if family.kind == "state":
                found[family][0] = float(solution.parameters[formulation.table.of(family)])
    return found


def _variables_by_name(formulation: Formulation, solution: PlantSolution) -> Named:
    stride = formulation.model_index.per_sample
    by_point: dict[str, ByPoint] = {}
    held = []
    for family, values in _trajectories(formulation, solution).items():
        if family.held and family.timed:
            held.append(family.name)
            values = {point: value for point, value in values.items() if point and not point % stride}
        if family.kind != "state":
            values.pop(0, None)
        by_point[family.name] = values
    return _named(solution.problem, by_point, held)


def _signals_by_name(formulation: Formulation, solution: PlantSolution) -> Named:
    stride = formulation.model_index.per_sample
    by_point: dict[str, ByPoint] = {}
    for family, slots in zip(formulation.model_index.signals, solution.problem.slots.signals, strict=True):
        values = solution.parameters[slots].tolist()
        if family.timed:
            by_point[family.name] = {(sample + 1) * stride: value for sample, value in enumerate(values)}
        else:
            by_point[family.name] = {None: values[0]}
    return _named(solution.problem, by_point, held=by_point)


def _resources_by_name(solution: PlantSolution) -> Named:
    problem = solution.problem
    uses = by_coupling(problem, solution.totals)
    capacities = by_coupling(problem, solution.limits[1])
    named: Named = {}
    for coupling in problem.outline.couplings:
        if coupling.kind == "resource":
            named[f"{coupling.name}.use"] = uses[coupling.name]
            named[f"{coupling.name}.capacity"] = capacities[coupling.name]
    return named


def _gathered(names: list[str], labels: Iterable[Label], values: np.ndarray) -> dict[str, ByPoint]:
    by_point: dict[str, ByPoint] = {}
    for (name, point), value in zip(labels, values.tolist(), strict=True):
        own = by_point.setdefault(names[name], {})
        own[point] = own.get(point, 0.0) + value
    return by_point


def _named(problem: Problem, by_point: dict[str, ByPoint], held: Iterable[str]) -> Named:
    """A held thing is labelled by the start of its sample, from which it holds."""
    named: Named = {}
    held = set(held)
    for name, values in by_point.items():
        if None in values:
            named[name] = float(values[None])
            continue
        points = sorted(values)
        back = problem.points_per_sample if name in held else 0
        times = pd.Index([problem.times[point - back] for point in points], name="time", dtype=float)
        named[name] = pd.Series([values[point] for point in points], index=times, name=name, dtype=float)
    return named
