"""Whether the data in a dynamic model's equations differ from one of its times to another."""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo
from pyomo.common.numeric_types import native_numeric_types

from dmpc_pyomo.importers.read.inventory import Inventory, Quantity, Relation, Sides
from dmpc_pyomo.language.expressions import walk


def data_change(inventory: Inventory, relations: list[Relation]) -> bool:
    """By a signal, or by numbers that a rule has computed from the time."""
    return any(_signal_changes(inventory, one) or _number_changes(inventory, one) for one in relations)


def _signal_changes(inventory: Inventory, relation: Relation) -> bool:
    sides = relation.at[max(relation.at)]
    quantities = {quantity for side in sides for quantity, _ in inventory.places(side)}
    return any(quantity.kind == "signal" and len(_values_of(quantity)) > 1 for quantity in quantities)


def _values_of(signal: Quantity) -> set[Any]:
    """A variable that is a signal may be free at the first time, where its value is then a guess."""
    given = (member for member in signal.at.values() if member.is_fixed())
    return {pyo.value(member, exception=False) for member in given} - {None}


def _number_changes(inventory: Inventory, relation: Relation) -> bool:
    later = (sides for time, sides in relation.at.items() if time != inventory.timeline.first)
    return len(set(map(_numbers_in, later))) > 1


def _numbers_in(sides: Sides) -> tuple[float, ...]:
    arguments = list(sides)
    for side in sides:
        for node in walk(side):
            if node.is_expression_type():
                arguments += node.args
    return tuple(argument for argument in arguments if type(argument) in native_numeric_types)
