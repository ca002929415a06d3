"""The way back from a solution to the user's names and Pyomo variables."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.compiler.on_off import with_exact_integers
from dmpc_pyomo.compiler.problem import LocalSolution, Problem
from dmpc_pyomo.compiler.rewrites.kinks import tightened
from dmpc_pyomo.language.collocation import radau
from dmpc_pyomo.language.index.model_index import Family
from dmpc_pyomo.protocol.grid import Label

Named = dict[str, Any]  # a float, or a Series over time


def _named(problem: Problem, by_point: dict[str, dict[Any, float]], held: Iterable[str] = ()) -> Named:
    """A held thing is labelled by the start of its sample, from which it holds."""
    named: Named = {}
    held = set(held)
    for name, values in by_point.items():
        if None in values:
            named[name] = float(values[None])
        else:
            points = sorted(values)
            back = problem.points_per_sample if name in held else 0
            times = pd.Index([problem.times[point - back] for point in points], name="time", dtype=float)
            named[name] = pd.Series([values[point] for point in points], index=times, name=name, dtype=float)
    return named


def _gathered(names: list[str], labels: Iterable[Label], values: Iterable[float]) -> dict[str, dict[Any, float]]:
    by_point: dict[str, dict[Any, float]] = {}
    for (name, point), value in zip(labels, values, strict=True):
        own = by_point.setdefault(names[name], {})
        own[point] = own.get(point, 0.0) + value
    return by_point


def without_branch(problem: Problem, name: str) -> str:
    """The declared name of which "tank.level@2" is a branch's copy."""
    return name if problem.tree is None else re.sub(r"@\d+$", "", name)


def by_coupling(problem: Problem, values: np.ndarray) -> Named:
    by_point = _gathered(problem.couplings.names, problem.couplings.labels, values.tolist())
    held = {name for name, own in by_point.items() if len(own) == problem.horizon}
    return _named(problem, by_point, [name for name in by_point if held & {name, without_branch(problem, name)}])


def multipliers_by_name(problem: Problem, solutions: list[LocalSolution]) -> Named:
    """What the cost falls by when a constraint's right-hand side rises by one; a variable's are its bounds'."""
    by_point: dict[str, dict[Any, float]] = {}
    held = [f"{name}.{limit}" for name in problem.input_names for limit in ("bounds", "rate_limit")]
    for local, solution in zip(problem.subsystems, solutions, strict=True):
        local = local.kinks.declared if local.kinks else local
        layout = local.layout
        signed = np.where(layout.is_lower, -1, 1) * solution.inequality_multipliers[: len(layout.is_lower)]
        values = np.concatenate([solution.equality_multipliers, signed]).tolist()
        by_point |= _gathered(local.constraint_names, layout.equalities + layout.inequalities, values)
        is_bounded = np.isfinite(local.lower) | np.isfinite(local.upper)
        labels = [label for label, bounded in zip(layout.variables, is_bounded, strict=True) if bounded]
        names = [f"{name}.bounds" for name in local.variable_names]
        bounds = solution.bound_multipliers[np.flatnonzero(is_bounded)]
        for name, own in _gathered(names, labels, bounds.tolist()).items():
            by_point.setdefault(name, own)
    return _named(problem, by_point, held)


def _exact(problem: Problem, solutions: list[LocalSolution], parameters: np.ndarray) -> list[np.ndarray]:
    pairs = zip(problem.subsystems, solutions, strict=True)
    return [with_exact_integers(local, tightened(local, one.variables, parameters)) for local, one in pairs]


def _trajectories(
    formulation: Formulation, solved: list[np.ndarray], parameters: np.ndarray
) -> dict[Family, dict[Any, float]]:
    found = {}
    for builder, variables in zip(formulation.builders, map(np.ndarray.tolist, solved), strict=True):
        for family, index in builder.index.items():
            found[family] = {point: variables[position] for point, position in index.items()}
            if family.kind == "state":
                found[family][0] = float(parameters[formulation.table.of(family)])
    return found


def values_by_name(formulation: Formulation, solutions: list[LocalSolution], parameters: np.ndarray) -> Named:
    """The variables and signals. Those of a scenario tree are the first branch's, and each one's as "name@branch"."""
    problem, tree = formulation.problem, formulation.problem.tree
    solved = _exact(problem, solutions, parameters)
    named = _values_of_branch(formulation, solved, parameters)
    if tree is None:
        return named
    for branch in range(len(tree.branches)):
        own = [variables[at[branch]] for variables, at in zip(solved, tree.variables, strict=True)]
        values = _values_of_branch(formulation, own, parameters)
        named |= {f"{name}@{branch}": entry for name, entry in values.items() if name not in problem.signal_names}
    return named | _branches_by_name(problem)


def resources_by_name(problem: Problem, contributions: np.ndarray, capacities: np.ndarray) -> Named:
    """The use and the capacity of each resource, by branch as `values_by_name` has them."""
    declared = problem.unbranched
    named: Named = {}
    rows = {"": np.arange(len(declared.couplings.labels))}
    rows |= {f"@{branch}": own for branch, own in enumerate(problem.tree.rows)} if problem.tree else {}
    totals = problem.couplings.total(contributions)
    for suffix, own in rows.items():
        uses, limits = by_coupling(declared, totals[own]), by_coupling(declared, capacities[own])
        for name in (coupling.name for coupling in problem.outline.couplings if coupling.kind == "resource"):
            named |= {f"{name}.use{suffix}": uses[name], f"{name}.capacity{suffix}": limits[name]}
    return named


def _branches_by_name(problem: Problem) -> Named:
    """Each branch's weight, and the value that each uncertain parameter has in it, sample by sample."""
    if problem.tree is None:
        return {}
    branches = problem.tree.branches
    named: Named = {}
    ends = [(sample + 1) * problem.points_per_sample for sample in range(problem.horizon)]
    for branch, values in enumerate(branches.values):
        named[f"weight@{branch}"] = {None: branches.weights[branch]}
        for name, own in zip(branches.names, values.T, strict=True):
            course = np.pad(own, (0, len(ends) - len(own)), mode="edge")
            named[f"{name}@{branch}"] = dict(zip(ends if problem.outline.horizon else [None], course, strict=True))
    return _named(problem, named, named)


def _values_of_branch(formulation: Formulation, solved: list[np.ndarray], parameters: np.ndarray) -> Named:
    problem, stride = formulation.problem, formulation.model_index.per_sample
    by_point: dict[str, dict[Any, float]] = {}
    held = []
    for family, values in _trajectories(formulation, solved, parameters).items():
        if family.held and family.timed:
            held.append(family.name)
            values = {point: value for point, value in values.items() if point and not point % stride}
        by_point[family.name] = {at: value for at, value in values.items() if at != 0 or family.kind == "state"}
    for family, slots in zip(formulation.model_index.signals, problem.slots.signals, strict=True):
        samples = {(sample + 1) * stride: value for sample, value in enumerate(parameters[slots].tolist())}
        by_point[family.name] = samples if family.timed else {None: parameters[slots[0]]}
        held.append(family.name)
    return _named(problem, by_point, held)


def load_values(formulation: Formulation, solutions: list[LocalSolution], parameters: np.ndarray) -> None:
    """Write a solution into the flowsheet's variables. Time 0 keeps the declared states and last inputs."""
    model_index = formulation.model_index
    trajectories = _trajectories(formulation, _exact(formulation.problem, solutions, parameters), parameters)
    for family, values in trajectories.items():
        for point, value in values.items():
            if not family.at[point].fixed and (point != 0 or family.kind in ("algebraic", "interaction")):
                family.at[point].set_value(value, skip_validation=True)
    companions = [family for family in model_index.quantities if family.kind in ("dot", "previous")]
    for family in companions:
        values = trajectories[family.parent or family]
        for point, member in family.at.items():
            start = model_index.sample(point) * model_index.per_sample
            value = values[start]
            if family.kind == "dot":
                slopes = (
                    radau(model_index.per_sample).derivative[max(point, 1) - start - 1]
                    / model_index.flowsheet.sample_time
                )
                value = float(slopes @ [values[start + node] for node in range(model_index.per_sample + 1)])
            member.set_value(value, skip_validation=True)
