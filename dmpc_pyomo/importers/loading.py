"""A solution of a generated flowsheet, written back to the user's model and names."""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo

from dmpc_pyomo.importers.origin import Origin
from dmpc_pyomo.importers.read.inventory import Quantity


def load_values(origin: Origin) -> None:
    """Copy the solved flowsheet's values, and make the first time agree with the inputs that it then has."""
    for quantity in origin.inventory.quantities.values():
        if quantity.is_free and quantity.root in origin.variable_map.originals:
            for time, member in quantity.at.items():
                value = _value(origin, quantity, time)
                if value is not None and (not member.fixed or quantity.kind == "input"):
                    member.set_value(value, skip_validation=True)
    if origin.variable_map.grid is None:
        return
    for quantity, value in origin.reading.at_start().items():
        member = quantity.at.get(origin.inventory.timeline.first)
        if quantity.timed and member is not None and not member.fixed:
            member.set_value(value, skip_validation=True)
    for quantity in origin.inventory.quantities.values():
        for member in quantity.at.values() if quantity.kind == "zero" else ():
            if not member.fixed:
                member.set_value(0.0)


def _value(origin: Origin, quantity: Quantity, time: Any) -> float | None:
    variable = origin.variable_map.original(quantity)
    grid = origin.variable_map.grid
    if grid is None or time is None:
        return variable.value
    elapsed = time - grid.timeline.first
    if not grid.covers(time):
        return None
    if quantity.kind == "input":
        return (
            None
            if not elapsed and quantity in origin.variable_map.remembered
            else variable[grid.sample_end(elapsed)].value
        )
    weights = grid.weights(elapsed, quantity.kind == "state")
    if any(variable[point].value is None for point in weights):
        return None
    return sum(weight * variable[point].value for point, weight in weights.items())


def users_multipliers(origin: Origin, multipliers: dict[str, Any], prices: dict[str, Any]) -> dict[str, Any]:
    """A coupling's multiplier is its price, and a variable's bounds answer for those of its copies."""
    named = dict(multipliers)
    for relation in origin.assignment.priced:
        if relation.name in prices:
            named[relation.name] = prices[relation.name]
    for target, stream in origin.assignment.streams.items():
        destination = next(iter(stream.relation.ends.values()))[1]
        is_forward = origin.inventory.where.get(id(destination), (None,))[0] is target
        named[stream.relation.name] = prices[stream.relation.name] * (1 if is_forward else -1)
    for (quantity, _), copy in origin.variable_map.copies.items():
        own = named.pop(f"{copy._alias}.bounds", None)
        if own is not None:
            named[f"{quantity.name}.bounds"] = named.get(f"{quantity.name}.bounds", 0.0) + own
    return named


def load_duals(origin: Origin, multipliers: dict[str, Any]) -> None:
    """Fill the `dual` Suffix of a steady-state model, if it asks for one, with Pyomo's signs."""
    duals = origin.inventory.model.component("dual")
    if origin.variable_map.grid or not isinstance(duals, pyo.Suffix) or not duals.import_enabled():
        return
    for relation in origin.inventory.relations:
        for member in relation.members.values():
            # An Arc's equation is source - destination, and a link's the other way round.
            duals[member] = multipliers.get(relation.name, 0.0) * origin.sign * (1 if relation.ends else -1)
