"""The arguments of `decompose`, kept so that the flowsheet can be generated again."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice

from dmpc_pyomo._errors import DmpcError, suggestion
from dmpc_pyomo._names import spelled


@dataclass(eq=False)
class DecomposeArguments:
    model: Any
    subsystems: Any
    parts: int | None  # of the proposed partition, if there are no subsystems. None leaves it to us.
    time: Any = None
    inputs: list[Any] = field(default_factory=list)
    signals: list[Any] = field(default_factory=list)
    move_weight: Any = None
    rate_limit: Any = None


def find(model: Any, given: Any, what: str) -> Any:
    """A component of the model, given as itself or by its name."""
    if isinstance(given, str):
        try:
            found = model.model().find_component(given)
        except (OSError, ValueError, KeyError):
            found = None
        if found is None:
            found = _without_quotes(model.model(), given)
        if found is None:
            known = (component.name for component in model.component_objects())
            raise DmpcError(f"The model has no component '{given}', named in {what}. {suggestion(given, known)}")
        return found
    if not isinstance(given, ComponentBase):
        raise DmpcError(f"{what} must hold components of the model or their names, not {type(given).__name__}.")
    if given.parent_block() is not None and given.model() is not model.model():
        raise DmpcError(f"'{given.name}', named in {what}, belongs to another model. Pass this model's own.")
    return given


def _without_quotes(model: Any, name: str) -> Any:
    """The member that is meant by a name whose numerals are strings in the model, or None."""
    kinds = (pyo.Block, pyo.Var, pyo.Param, pyo.Constraint, pyo.Expression)
    members = {}
    for component in model.component_objects(kinds) if "[" in name else ():
        members[component.name] = component
        members |= {one.name: one for one in component.values() if isinstance(one, ComponentBase)}
    return members.get(spelled(name, members))


def is_many(given: Any) -> bool:
    return isinstance(given, Iterable) and not isinstance(given, str | ComponentBase)


def as_list(given: Any) -> list[Any]:
    return [] if given is None else list(given) if is_many(given) else [given]


def members_of(model: Any, given: Any, what: str) -> list[Any]:
    """The single variables or Params in a component, a Reference or an instant."""
    if isinstance(given, IndexedComponent_slice) or is_many(given):
        return [member for one in given for member in members_of(model, one, what)]
    found = find(model, given, what)
    if isinstance(found, IndexedComponent_slice):
        return members_of(model, found, what)
    if found.ctype.__name__ not in ("Var", "Param"):
        raise DmpcError(f"'{found.name}', named in {what}, is a {found.ctype.__name__}. Name a variable.")
    if not getattr(found.parent_component(), "mutable", True):
        raise DmpcError(f"'{found.name}', named in {what}, is a Param that cannot change. Declare it mutable=True.")
    return list(found.values()) if found.is_indexed() else [found]
