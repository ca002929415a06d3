"""The local and central problems as standalone Pyomo models, replayed from the tapes that the solvers use."""

from __future__ import annotations

import weakref
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyomo.environ as pyo

from dmpc_pyomo.compiler.names import by_coupling
from dmpc_pyomo.compiler.problem import LocalProblem, Problem
from dmpc_pyomo.compiler.rewrites.kinks import values_of
from dmpc_pyomo.compiler.tapes.tape import COMPARISONS, Algebra, BoundTape, Tape, excerpt, operands, replay
from dmpc_pyomo.protocol.grid import Label

_RESERVED = ("couplings", "contribution", "price", "target", "weight", "objective")
_PRICE_KEYS: weakref.WeakKeyDictionary[Problem, dict[int, Any]] = weakref.WeakKeyDictionary()


@dataclass
class StandIns:
    """Pyomo variables that a model already has for some of the problem's variables and parameters."""

    variables: dict[tuple[int, int], Any] = field(default_factory=dict)  # by subsystem and position
    parameters: dict[int, Any] = field(default_factory=dict)  # by slot


def _choose(condition: Any, then: Any, otherwise: Any) -> Any:
    if isinstance(condition, bool | np.bool_):
        return then if condition else otherwise
    return pyo.Expr_if(condition, then, otherwise)


PYOMO = Algebra(
    lambda name: abs if name == "abs" else getattr(pyo, name),
    _choose,
    lambda terms: pyo.quicksum(terms),
)


def _replayed(
    bound_tape: BoundTape, variables: list[Any], parameters: np.ndarray, stand_ins: StandIns
) -> dict[str, Any]:
    data = [stand_ins.parameters.get(slot, float(parameters[slot])) for slot in bound_tape.parameters.tolist()]
    tape = _settled(bound_tape, parameters, [isinstance(one, float) for one in data])
    return replay(tape, variables, data, bound_tape.constants.tolist(), PYOMO)


def _settled(bound_tape: BoundTape, parameters: np.ndarray, is_number: list[bool]) -> Tape:
    """The tape with the choices made that numbers alone decide.

    A linear problem then stays linear, and an arm that is not taken may be undefined, as one that divides by zero is.
    """
    nodes = list(bound_tape.tape.nodes)
    if not any(node[0] == "if" for node in nodes):
        return bound_tape.tape
    is_known: list[bool] = []
    for node in nodes:
        if node[0] == "p":
            is_known.append(is_number[node[1]])
        else:
            is_known.append(node[0] != "z" and all(is_known[at] for at in operands(node)))
    choices = [at for at, node in enumerate(nodes) if node[0] == "if" and is_known[node[2]] and is_known[node[3]]]
    compared = [side for at in choices for side in nodes[at][2:4]]
    sides = values_of(bound_tape, compared, np.empty((1, 0)), parameters).reshape(-1, 2)
    for at, (left, right) in zip(choices, sides, strict=True):
        _, comparison, _, _, then, otherwise = nodes[at]
        nodes[at] = "add", then if COMPARISONS[comparison](left, right) else otherwise
    return excerpt(Tape(tuple(nodes), bound_tape.tape.outputs))


def attach(block: Any, name: str, component: Any) -> Any:
    """Add a component under this name, with underscores after it if the name is taken."""
    while hasattr(block, name):
        name += "_"
    block.add_component(name, component)
    return component


def _declare(
    block: Any,
    problem: Problem,
    names: Sequence[str],
    labels: Sequence[Label],
    prefix: str,
    kind: Any,
) -> list[tuple[Any, Any]]:
    """A component for each name, over its times. Returns the component and index of each label."""
    times: dict[int, list[Any]] = {}
    for name, point in labels:
        times.setdefault(name, []).append(None if point is None else problem.times[point])
    components = {}
    for name, own in times.items():
        sets = [] if own == [None] else [list(dict.fromkeys(own))]
        components[name] = kind(*sets, doc=names[name])
        wanted = names[name].removeprefix(prefix)
        attach(block, wanted + "_" * (wanted in _RESERVED), components[name])
    return [(components[name], None if point is None else problem.times[point]) for name, point in labels]


def _fill(
    block: Any,
    problem: Problem,
    local: LocalProblem,
    parameters: np.ndarray,
    start: np.ndarray,
    is_holding: bool,
    stand_ins: StandIns,
) -> dict[str, Any]:
    """Declare a subsystem's variables and constraints on `block`, and return its tape's outputs.

    One that `is_holding` is not due to move: it predicts with its inputs as at `start`, and has no limits or cost.
    """
    variables = _declare_variables(block, problem, local, stand_ins)
    _set_limits(variables, local, start, is_holding)
    outputs = _replayed(local.bound_tape, variables, parameters, stand_ins)
    rows = _declare_constraints(block, problem, local)
    bodies = outputs["equalities"] + outputs["inequalities"]
    for position, ((constraint, at), body) in enumerate(zip(rows, bodies, strict=True)):
        if isinstance(body, int | float):
            continue
        if position < len(local.layout.equalities):
            constraint[at] = body == 0
        elif not is_holding:
            constraint[at] = body <= 0
    return outputs | {"cost": [0.0]} if is_holding else outputs


def _declare_variables(block: Any, problem: Problem, local: LocalProblem, stand_ins: StandIns) -> list[Any]:
    layout = local.layout
    prefix = f"{local.name}."
    variables: list[Any] = [stand_ins.variables.get((local.index, at)) for at in range(len(layout.variables))]
    missing = [at for at, variable in enumerate(variables) if variable is None]
    declared = _declare(block, problem, local.variable_names, [layout.variables[at] for at in missing], prefix, pyo.Var)
    for at, (component, index) in zip(missing, declared, strict=True):
        variables[at] = component[index]
    return variables


def _set_limits(variables: list[Any], local: LocalProblem, start: np.ndarray, is_holding: bool) -> None:
    layout = local.layout
    lowers, uppers = local.lower, local.upper
    if is_holding:
        lowers, uppers = (np.where(layout.of_kind("input", "slack"), start, none) for none in (-np.inf, np.inf))
    for variable, value, lower, upper in zip(variables, start.tolist(), lowers.tolist(), uppers.tolist(), strict=True):
        variable.bounds = (lower if lower > -np.inf else None, upper if upper < np.inf else None)
        variable.set_value(value, skip_validation=True)
    for at in layout.integers:
        if lowers[at] < uppers[at] or lowers[at] % 1 == 0:  # an operator may hold one between two stages
            variables[at].domain = pyo.Binary if lowers[at] >= 0 and uppers[at] <= 1 else pyo.Integers


def _declare_constraints(block: Any, problem: Problem, local: LocalProblem) -> list[tuple[Any, Any]]:
    """The component and index of each equality and then inequality. A constraint with two sides becomes two."""
    layout = local.layout
    inequalities = list(zip(layout.inequalities, layout.is_lower, strict=True))
    has_upper = {name for (name, _), is_lower in inequalities if not is_lower}
    names = [*local.constraint_names, *(f"{name}.lower" for name in local.constraint_names)]
    labels = list(layout.equalities)
    for (name, point), is_lower in inequalities:
        is_second = is_lower and name in has_upper
        labels.append((name + len(local.constraint_names) * is_second, point))
    return _declare(block, problem, names, labels, f"{local.name}.", pyo.Constraint)


def _price_keys(problem: Problem) -> dict[int, Any]:
    """Each coupling row's name and time, as `Solution.prices` has them."""
    if problem not in _PRICE_KEYS:
        keys = _PRICE_KEYS[problem] = {}
        for name, rows in by_coupling(problem, np.arange(len(problem.couplings.labels))).items():
            keys |= {int(rows): name} if isinstance(rows, float) else {int(row): (name, at) for at, row in rows.items()}
    return _PRICE_KEYS[problem]


def local_model(
    problem: Problem,
    local: LocalProblem,
    parameters: np.ndarray,
    start: np.ndarray,
    prices: np.ndarray,
    weights: np.ndarray | None = None,
    is_holding: bool = False,
) -> Any:
    """Its objective is cost + price * contribution + weight * (contribution - target)² / 2, summed over the
    couplings and their times. `prices` and `weights` have an entry for each of its contributions."""
    model = pyo.ConcreteModel(name=local.name)
    outputs = _fill(model, problem, local, parameters, start, is_holding, StandIns())
    keys = [_price_keys(problem)[row] for row in problem.couplings.row[local.contributions].tolist()]
    terms: dict[Any, Any] = {}
    for key, contribution in zip(keys, outputs["contributions"], strict=True):
        terms[key] = terms.get(key, 0) + contribution
    model.couplings = pyo.Set(initialize=list(terms), dimen=None)
    model.contribution = pyo.Expression(model.couplings, initialize=terms)
    numbers = {
        "price": prices.tolist(),
        "target": [pyo.value(terms[key], exception=False) or 0.0 for key in keys],
        "weight": [0.0] * len(keys) if weights is None else weights.tolist(),
    }
    for name, values in numbers.items():
        model.add_component(
            name, pyo.Param(model.couplings, initialize=dict(zip(keys, values, strict=True)), mutable=True)
        )
    priced = pyo.quicksum(model.price[key] * model.contribution[key] for key in terms)
    # Given weights are final, and a term with none would make a quadratic problem look quartic.
    pulled = [key for key in terms if weights is None or model.weight[key].value]
    proximal = pyo.quicksum(
        model.weight[key] * (model.contribution[key] - model.target[key]) ** 2 / 2 for key in pulled
    )
    model.objective = pyo.Objective(expr=outputs["cost"][0] + priced + proximal)
    return model


def central_model(
    problem: Problem,
    parameters: np.ndarray,
    starts: Sequence[np.ndarray],
    is_holding: np.ndarray | None = None,
    sign: float = 1,
) -> Any:
    """The plant with its data as numbers, and each variable in its subsystem's block."""
    model = pyo.ConcreteModel(name=problem.outline.name)
    add_plant(model, problem, parameters, starts, sign=sign, is_holding=is_holding)
    return model


def add_plant(
    model: Any,
    problem: Problem,
    parameters: np.ndarray,
    starts: Sequence[np.ndarray],
    *,
    sign: float,
    is_holding: np.ndarray | None = None,
    stand_ins: StandIns | None = None,
) -> None:
    """Give a model the blocks `subsystem` and `coupling`, and its `objective`. `sign` is -1 if the user maximises."""
    stand_ins = stand_ins or StandIns()
    blocks = attach(model, "subsystem", pyo.Block(problem.outline.subsystems))
    couplings = problem.couplings
    sums: list[list[Any]] = [[] for _ in couplings.labels]
    costs = []
    for local, start in zip(problem.subsystems, starts, strict=True):
        holds = is_holding is not None and is_holding[local.index]
        outputs = _fill(blocks[local.name], problem, local, parameters, start, holds, stand_ins)
        costs += outputs["cost"]
        for row, contribution in zip(couplings.row[local.contributions], outputs["contributions"], strict=True):
            sums[row].append(contribution)
    limits = _replayed(couplings.limits, [], parameters, stand_ins)
    lower = dict(zip(couplings.minimum_rows.tolist(), limits["minimum"], strict=True))
    upper = dict(zip(couplings.capacity_rows.tolist(), limits["capacity"], strict=True))
    block = attach(model, "coupling", pyo.Block())
    rows = _declare(block, problem, couplings.names, couplings.labels, "", pyo.Constraint)
    for row, ((constraint, at), terms) in enumerate(zip(rows, sums, strict=True)):
        total = pyo.quicksum(terms)
        constraint[at] = total == 0 if couplings.is_link[row] else (lower.get(row), total, upper.get(row))
    cost = pyo.quicksum(costs)
    objective = pyo.Objective(expr=cost) if sign > 0 else pyo.Objective(expr=-cost, sense=pyo.maximize)
    attach(model, "objective", objective)
