"""The whole plant as a standalone Pyomo model, under the user's own names."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap

from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.export.fixed_choices import make_fixed_choices
from dmpc_pyomo.export.namesakes import Address, Namesakes, address_of
from dmpc_pyomo.export.pyomo_models import StandIns, add_plant
from dmpc_pyomo.importers.read.inventory import Quantity
from dmpc_pyomo.importers.variable_map import VariableMap
from dmpc_pyomo.language.expressions import leaves
from dmpc_pyomo.language.index.model_index import ModelIndex
from dmpc_pyomo.language.uncertain import Uncertain

_SAME_TIME = 2e-6  # pyomo.dae rounds its points to six decimals


class _Place(NamedTuple):
    """Where the compiled problem has a number: among a subsystem's variables, or else among the parameters."""

    subsystem: int | None
    position: int


def central_problem(flowsheet: Any) -> Any:
    """Write the whole plant's problem as a standalone Pyomo model, with its collocation equations.

    Any Pyomo solver solves it, and it shares nothing with the flowsheet.

    Args:
        flowsheet: The plant and its control problem.

    Returns:
        A `ConcreteModel` with the flowsheet's blocks, variables and Expressions under their own names and indices.
        Initial states, signals and mutable Params are fixed variables, which a fit may free. The constraints are in
        the blocks `subsystem[name]` and `coupling`, and the cost is `objective`.

    Raises:
        DmpcError: The flowsheet has a mistake.

    Example:
        ```python
        model = dmpc.central_problem(flowsheet)
        model.unit[0].feed[flowsheet.time.last()].fix(0.2)
        ```
    """
    formulation = Formulation(flowsheet)
    problem = formulation.problem
    origin = formulation.model_index.origin
    places = ComponentMap(_places(formulation))
    if origin:
        addressed = dict(_in_decomposed_model(origin.variable_map, places))
    else:
        addressed = {address_of(member): place for member, place in places.items()}
    model = pyo.ConcreteModel(name=problem.outline.name)
    namesakes = Namesakes(model)
    variables = namesakes.add_variables(addressed)
    source = origin.inventory.model if origin else flowsheet
    expressions = [one for one in source.component_data_objects(pyo.Expression, active=True) if one.expr is not None]
    namesakes.add_constants(_other_data(formulation.model_index, expressions))
    namesakes.add_expressions(expressions)
    stand_ins = StandIns()
    for (subsystem, position), variable in variables.items():
        if subsystem is None:
            variable.fix(float(problem.parameters[position]))
            stand_ins.parameters[position] = variable
        else:
            stand_ins.variables[subsystem, position] = variable
    starts = [local.guess for local in problem.subsystems]
    add_plant(model, problem, problem.parameters, starts, sign=origin.sign if origin else 1, stand_ins=stand_ins)
    make_fixed_choices(model)
    return model


def _places(formulation: Formulation) -> Iterator[tuple[Any, _Place]]:
    """Of the flowsheet's variables and data. Data come later, since a Var that is fixed counts as data."""
    table = formulation.table
    for subsystem, builder in enumerate(formulation.builders):
        for family, positions in builder.index.items():
            for point, member in family.at.items():
                if point == 0 and family.kind in ("state", "input"):
                    yield member, _Place(None, table.of(family))
                elif point in positions:
                    yield member, _Place(subsystem, positions[point])
    signals = [member for family in formulation.model_index.signals for member in family.at.values()]
    for leaf in [*signals, *table.data]:
        if not isinstance(leaf, Uncertain):  # each branch has its own number for that
            yield leaf, _Place(None, table.of_data(leaf))


def _other_data(model_index: ModelIndex, expressions: list[Any]) -> Iterator[Any]:
    """The Params and fixed Vars of named expressions. Some, such as a sensor's gain, are nowhere else."""
    for expression in expressions:
        for leaf in leaves(expression.expr):
            is_data = leaf.is_parameter_type() or (leaf.is_variable_type() and leaf.fixed)
            if is_data and model_index.place(leaf)[0] is None and not isinstance(leaf, Uncertain):
                yield leaf


def _in_decomposed_model(variable_map: VariableMap, places: ComponentMap) -> Iterator[tuple[Address, _Place]]:
    """The places by their addresses in the model that the flowsheet was generated from."""
    for member, place in places.items():
        if member.model() is not variable_map.flowsheet:
            yield address_of(member), place
    for quantity, generated in [*variable_map.originals.items(), *variable_map.signals.items()]:
        for point, member in generated.items():
            if member in places:
                yield _address_at(variable_map, quantity, point), places[member]


def _address_at(variable_map: VariableMap, quantity: Quantity, point: float | None) -> Address:
    """The quantity's address with a collocation point as its time, though the model may have no such time."""
    if point is None or variable_map.grid is None or not quantity.timed:
        return address_of(next(iter(quantity.at.values())))
    timeline = variable_map.grid.timeline
    time = timeline.first + point
    time = next((own for own in timeline.times if abs(own - time) <= _SAME_TIME), time)
    # Time is the entry of an index, the variable's or a block's, that differs between the quantity's members.
    first = address_of(quantity.at[min(quantity.at)])
    last = address_of(quantity.at[max(quantity.at)])
    return tuple((name, _with_time(index, other, time)) for (name, index), (_, other) in zip(first, last, strict=True))


def _with_time(index: Any, other: Any, time: float) -> Any:
    if isinstance(index, tuple):
        return tuple(_with_time(*entries, time) for entries in zip(index, other, strict=True))
    return index if index == other else time
