"""Which subsystem the user has put each component in."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.component import ComponentBase
from pyomo.dae import DerivativeVar

from dmpc_pyomo._errors import DmpcError, suggestion
from dmpc_pyomo.adoption.timeline import Timeline

_MEMBER_TYPES = (pyo.Block, pyo.Var, DerivativeVar, pyo.Constraint, pyo.Expression)


def find(model: Any, given: Any, what: str) -> Any:
    """A component of the model, given as itself or by its name."""
    if isinstance(given, str):
        try:
            found = model.model().find_component(given)
        except (OSError, ValueError, KeyError):
            found = None
        if found is None:
            known = (component.name for component in model.component_objects())
            raise DmpcError(f"The model has no component '{given}', named in {what}. {suggestion(given, known)}")
        return found
    if not isinstance(given, ComponentBase):
        raise DmpcError(f"{what} must hold components of the model or their names, not {type(given).__name__}.")
    if given.parent_block() is not None and given.model() is not model.model():
        raise DmpcError(f"'{given.name}', named in {what}, belongs to another model. Pass this model's own.")
    return given


def as_list(given: Any) -> list[Any]:
    is_many = isinstance(given, Iterable) and not isinstance(given, str | ComponentBase)
    return list(given) if is_many else [given]


class Membership:
    def __init__(self, model: Any, subsystems: Any, timeline: Timeline) -> None:
        self._model, self._timeline = model, timeline
        self._claimed: dict[str, str] = {}
        self.names: list[str] = []
        if isinstance(subsystems, Mapping) and not isinstance(subsystems, ComponentBase):
            for name, parts in subsystems.items():
                self._declare(str(name), self._names_of(as_list(parts)))
        else:
            for entry in as_list(subsystems):
                names = self._names_of(as_list(entry))
                is_group = not isinstance(entry, str | ComponentBase)
                for group in [names] if is_group else [[name] for name in names]:
                    self._declare("+".join(group), group)
        if not self.names:
            raise DmpcError("subsystems is empty. List the model's blocks, as in subsystems=[m.reactor, m.column].")

    def _names_of(self, parts: list[Any]) -> list[str]:
        names: dict[str, None] = {}
        for part in parts:
            part = find(self._model, part, "subsystems")
            if part.parent_block() is None:
                raise DmpcError(f"'{part.name}' is not a block inside the model. List its blocks in subsystems.")
            if part.ctype not in _MEMBER_TYPES:
                raise DmpcError(f"'{part.name}' is a {part.ctype.__name__}. A subsystem is made of blocks.")
            if not getattr(part, "active", True):
                raise DmpcError(f"'{part.name}' is deactivated. Activate it, or leave it out of subsystems.")
            members = [one for one in part.values() if getattr(one, "active", True)] if part.is_indexed() else [part]
            names |= dict.fromkeys(self._timeline.locate(member)[0] for member in members)
        return list(names)

    def _declare(self, name: str, parts: list[str]) -> None:
        for part in parts:
            if part in self._claimed:
                raise DmpcError(f"'{part}' is listed twice in subsystems. Put it in one subsystem only.")
            self._claimed[part] = name
        if not parts:
            raise DmpcError(f"The subsystem '{name}' lists no block. Give it one, or remove it.")
        if name in self.names:
            raise DmpcError(f"Two subsystems are called '{name}'. Rename one.")
        self.names.append(name)

    def owner(self, member: Any) -> str | None:
        """The subsystem of the component itself, or of the nearest block around it."""
        while member is not None and member.parent_block() is not None:
            if owner := self._claimed.get(self._timeline.locate(member)[0]):
                return owner
            member = member.parent_block()
        return None
