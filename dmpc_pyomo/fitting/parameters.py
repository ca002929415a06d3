"""The Params that a user asks to have fitted."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from dmpc_pyomo._arguments import is_number
from dmpc_pyomo._errors import DmpcError, suggestion
from dmpc_pyomo._names import spelled
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.files.fit import declaring_model


@dataclass(frozen=True)
class Parameters:
    components: list[Any]  # the members of Params, or fixed Vars
    slots: list[int]  # among the formulation's parameters
    declared: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @property
    def names(self) -> list[str]:
        return [component.name for component in self.components]

    @property
    def guess(self) -> np.ndarray:
        return np.clip(self.declared, self.lower, self.upper)


def parameters_of(formulation: Formulation, is_read: np.ndarray, asked: Any) -> Parameters:
    """`is_read` says of each slot whether the record's readings could depend on it."""
    table = formulation.table
    usable = {leaf.name: leaf for leaf in table.data if is_read[table.of_data(leaf)]}
    bounds = {}
    for key, pair in _pairs(asked):
        for member in _members(formulation, key, usable):
            bounds[member.name] = _bounds(member, pair)
    components = [usable[name] for name in bounds]
    lower, upper = np.array(list(bounds.values())).T
    declared = np.array([pyo.value(component) for component in components], dtype=float)
    return Parameters(components, [table.of_data(component) for component in components], declared, lower, upper)


def _pairs(asked: Any) -> list[tuple[Any, Any]]:
    if isinstance(asked, Mapping):
        pairs = list(asked.items())
    elif isinstance(asked, str) or hasattr(asked, "parent_component") or not isinstance(asked, Iterable):
        pairs = [(asked, None)]
    else:
        pairs = [(key, None) for key in asked]
    if not pairs:
        raise DmpcError("Name at least one mutable Param to fit. dmpc.replay checks a flowsheet as it is.")
    return pairs


def _members(formulation: Formulation, key: Any, usable: dict[str, Any]) -> list[Any]:
    """A Param by its name or itself. An indexed one stands for those of its members that are in use."""
    name = key if isinstance(key, str) else getattr(key, "name", None)
    if not isinstance(name, str):
        raise DmpcError(f"A parameter to fit is a mutable Param or its name, not {key!r}.")
    name = spelled(name, usable)
    members = [leaf for leaf in usable.values() if name in (leaf.name, leaf.parent_component().name)]
    if members:
        declared = list(members[0].parent_component())
        return sorted(members, key=lambda member: declared.index(member.index()))
    every = declaring_model(formulation.model_index.flowsheet).component_objects(pyo.Param)
    for param in every:
        if name == param.name or name.startswith(f"{param.name}["):
            if not param.mutable:
                raise DmpcError(f"The Param '{name}' is a constant in the equations. Declare it with mutable=True.")
            if name == param.name or any(member.name == name for member in param.values()):
                raise DmpcError(
                    f"The Param '{name}' is in no equation of the plant and in no Measurement that the record has, so "
                    "the record cannot tell its value. Leave it out."
                )
    raise DmpcError(f"The plant's equations have no mutable Param '{name}'. {suggestion(name, usable)}")


def _bounds(member: Any, pair: Any) -> tuple[float, float]:
    """As asked, and within the domain that the Param declares."""
    pair = (None, None) if pair is None else pair
    is_pair = isinstance(pair, tuple | list) and len(pair) == 2
    if not is_pair or not all(end is None or (is_number(end) and end == end) for end in pair):
        raise DmpcError(f"The bounds of '{member.name}' must be (lower, upper), with None for no bound, not {pair!r}.")
    is_variable = member.is_variable_type()
    domain = member.domain if is_variable else member.parent_component().domain
    if domain.isdiscrete():
        raise DmpcError(f"'{member.name}' takes only the values of {domain}, and a fit needs a range. Leave it out.")
    own = member.bounds if is_variable else domain.bounds()
    lower = max(-math.inf if end is None else end for end in (pair[0], own[0]))
    upper = min(math.inf if end is None else end for end in (pair[1], own[1]))
    if not lower < upper:
        raise DmpcError(f"The bounds of '{member.name}' leave it no room: from {lower:g} to {upper:g}. Widen them.")
    return float(lower), float(upper)
