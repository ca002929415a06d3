"""The local and central problems as standalone Pyomo models, replayed from the tapes that the solvers use."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from dmpc_pyomo.problems.form import Label, LocalProblem, Problem
from dmpc_pyomo.problems.tape import Algebra, evaluate, replay

_RESERVED = ("couplings", "contribution", "price", "target", "weight", "objective")
PYOMO = Algebra(
    lambda name: abs if name == "abs" else getattr(pyo, name),
    lambda condition, then, otherwise: pyo.Expr_if(condition, then, otherwise),
    lambda terms: pyo.quicksum(terms),
)


def _declare(
    block: Any,
    problem: Problem,
    names: Sequence[str],
    labels: Sequence[Label],
    prefix: str,
    kind: Any,
    **options: Any,
) -> list[tuple[Any, Any]]:
    """A component for each name, over its times. Returns the component and index of each label."""
    times: dict[int, list[Any]] = {}
    for name, point in labels:
        times.setdefault(name, []).append(None if point is None else problem.times[point])
    components = {}
    for name, own in times.items():
        components[name] = kind(**options) if own == [None] else kind(list(dict.fromkeys(own)), **options)
        wanted = names[name].removeprefix(prefix)
        while wanted in _RESERVED or hasattr(block, wanted):
            wanted += "_"
        block.add_component(wanted, components[name])
    return [(components[name], None if point is None else problem.times[point]) for name, point in labels]


def _fill(
    block: Any, problem: Problem, local: LocalProblem, parameters: np.ndarray, start: np.ndarray
) -> dict[str, Any]:
    """Declare a subsystem's variables and constraints on `block`, and return its tape's outputs."""
    layout, piece, prefix = local.layout, local.piece, f"{local.name}."
    variables = [
        var[at] for var, at in _declare(block, problem, local.variable_names, layout.variables, prefix, pyo.Var)
    ]
    for variable, value, lower, upper in zip(
        variables, start.tolist(), local.lower.tolist(), local.upper.tolist(), strict=True
    ):
        variable.bounds = (lower if lower > -np.inf else None, upper if upper < np.inf else None)
        variable.set_value(value, skip_validation=True)
    outputs = replay(piece.tape, variables, parameters[piece.parameters].tolist(), piece.constants.tolist(), PYOMO)
    # A constraint with two sides becomes two.
    two_sided = {name for (name, _), low in zip(layout.inequalities, layout.is_lower, strict=True) if low} & {
        name for (name, _), low in zip(layout.inequalities, layout.is_lower, strict=True) if not low
    }
    count = len(local.constraint_names)
    names = [*local.constraint_names, *(f"{name}.lower" for name in local.constraint_names)]
    sides = [
        (name + count * (low and name in two_sided), point)
        for (name, point), low in zip(layout.inequalities, layout.is_lower, strict=True)
    ]
    rows = _declare(block, problem, names, [*layout.equalities, *sides], prefix, pyo.Constraint)
    for position, ((constraint, at), body) in enumerate(
        zip(rows, outputs["equalities"] + outputs["inequalities"], strict=True)
    ):
        if not isinstance(body, int | float):
            constraint[at] = body == 0 if position < len(layout.equalities) else body <= 0
    return outputs


def local_model(
    problem: Problem,
    local: LocalProblem,
    parameters: np.ndarray,
    start: np.ndarray,
    prices: np.ndarray,
    weights: np.ndarray | None = None,
) -> Any:
    """Its objective is cost + price * contribution + weight * (contribution - target)² / 2, summed over the
    couplings and their times. `prices` and `weights` have an entry for each of its contributions."""
    model = pyo.ConcreteModel(name=local.name)
    outputs = _fill(model, problem, local, parameters, start)
    couplings = problem.couplings
    labels = (couplings.labels[row] for row in couplings.row[local.contributions])
    keys = [
        couplings.names[name] if point is None else (couplings.names[name], problem.times[point])
        for name, point in labels
    ]
    terms: dict[Any, Any] = {}
    for key, contribution in zip(keys, outputs["contributions"], strict=True):
        terms[key] = terms.get(key, 0) + contribution
    model.couplings = pyo.Set(initialize=list(terms), dimen=None)
    model.contribution = pyo.Expression(model.couplings, initialize=terms)
    numbers = {
        "price": prices.tolist(),
        "target": [pyo.value(terms[key]) for key in keys],
        "weight": [0.0] * len(keys) if weights is None else weights.tolist(),
    }
    for name, values in numbers.items():
        model.add_component(
            name, pyo.Param(model.couplings, initialize=dict(zip(keys, values, strict=True)), mutable=True)
        )
    priced = pyo.quicksum(model.price[key] * model.contribution[key] for key in terms)
    proximal = pyo.quicksum(model.weight[key] * (model.contribution[key] - model.target[key]) ** 2 / 2 for key in terms)
    model.objective = pyo.Objective(expr=outputs["cost"][0] + priced + proximal)
    return model


def central_model(problem: Problem, parameters: np.ndarray, starts: Sequence[np.ndarray]) -> Any:
    model = pyo.ConcreteModel(name=problem.outline.name)
    model.subsystem = pyo.Block(problem.outline.subsystems)
    couplings = problem.couplings
    sums: list[list[Any]] = [[] for _ in couplings.labels]
    costs = []
    for local, start in zip(problem.subsystems, starts, strict=True):
        outputs = _fill(model.subsystem[local.name], problem, local, parameters, start)
        costs += outputs["cost"]
        for row, contribution in zip(couplings.row[local.contributions], outputs["contributions"], strict=True):
            sums[row].append(contribution)
    limits = evaluate([couplings.limits], np.empty((1, 0)), parameters)
    lower = dict(zip(couplings.minimum_rows.tolist(), limits["minimum"][0].tolist(), strict=True))
    upper = dict(zip(couplings.capacity_rows.tolist(), limits["capacity"][0].tolist(), strict=True))
    model.coupling = pyo.Block()
    rows = _declare(model.coupling, problem, couplings.names, couplings.labels, "", pyo.Constraint)
    for row, ((constraint, at), terms) in enumerate(zip(rows, sums, strict=True)):
        total = pyo.quicksum(terms)
        constraint[at] = total == 0 if couplings.is_link[row] else (lower.get(row), total, upper.get(row))
    model.objective = pyo.Objective(expr=pyo.quicksum(costs))
    return model
