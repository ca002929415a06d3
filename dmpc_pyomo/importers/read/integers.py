"""The integer variables of a plain model, which become on/off and staged inputs."""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.importers.read.inventory import Inventory, Quantity
from dmpc_pyomo.language.guards.accepted import check_domain
from dmpc_pyomo.language.guards.constructs import refuse_construct_around


def is_integer(quantity: Quantity) -> bool:
    return any(member.is_variable_type() and member.is_integer() for member in quantity.at.values())


def take_integers(inventory: Inventory, named: list[Quantity]) -> None:
    """In a model with no time: those that are named, and the on/off ones, which Piecewise and big-M make unasked."""
    for quantity in named:
        if not is_integer(quantity):
            raise DmpcError(
                f"'{quantity.name}' is named in inputs, which in a model with no time is for integer variables. For a "
                "dynamic model, name its ContinuousSet too, as in time=m.t."
            )
    chosen = set(named)
    for quantity in inventory.quantities.values():
        if quantity.is_free and (quantity in chosen or _is_on_off(quantity.at[None])):
            quantity.kind = "input"


def _is_on_off(member: Any) -> bool:
    return member.is_integer() and set(member.bounds) <= {0, 1}


def domain_of(member: Any) -> Any:
    """That of the input which stands for a member. Its bounds say the rest."""
    if member.is_binary():
        return pyo.Binary
    return pyo.Integers if member.is_integer() else pyo.Reals


def check_domains(quantity: Quantity) -> None:
    """Refuse an integer variable that is no input, and a domain with other gaps."""
    for member in quantity.at.values():
        if member.fixed or not member.is_integer():
            check_domain(member)
        elif quantity.kind != "input":
            refuse_construct_around(member, "integer variables that follow the plant, and so are no inputs")
            raise DmpcError(
                f"'{quantity.name}' is an integer variable, which only an input can be. Name it in inputs (over "
                "time, if the model has a time), fix it, or relax its domain to Reals with bounds."
            )
