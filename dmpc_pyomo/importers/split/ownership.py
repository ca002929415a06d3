"""Which subsystem the user has put each component in."""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo
from pyomo.dae import DerivativeVar

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo._names import spelled
from dmpc_pyomo.importers.read.inventory import Inventory
from dmpc_pyomo.importers.read.request import as_list, find, is_many

_MEMBER_TYPES = (pyo.Block, pyo.Var, DerivativeVar, pyo.Constraint, pyo.Expression)


class Ownership:
    def __init__(self, inventory: Inventory, subsystems: Any) -> None:
        self._model = inventory.model
        self._timeline = inventory.timeline
        self._timeless = {*inventory.quantities, *(relation.name for relation in inventory.relations)}
        self._whole = _name_of_whole(inventory.model.model())
        self.claimed: dict[str, str] = {}
        self.names: list[str] = []
        self.is_by_variable = True  # with no block to hold a term that mixes subsystems, one of them just takes it
        if isinstance(subsystems, dict):
            for name, parts in subsystems.items():
                self._declare(str(name), self._names_of(parts))
        else:
            for entry in subsystems:
                names = self._names_of(as_list(entry))
                for group in [names] if is_many(entry) else [[name] for name in names]:
                    self._declare("+".join(group), group)
        if not self.names:
            raise DmpcError("subsystems is empty. List the model's blocks, as in subsystems=[m.reactor, m.column].")

    def _names_of(self, parts: list[Any]) -> list[str]:
        names: dict[str, None] = {}
        for part in parts:
            if isinstance(part, str) and (name := spelled(part, self._timeless)) in self._timeless:
                names[name] = None
                continue
            if is_many(part):
                names |= dict.fromkeys(self._names_of(list(part)))
                continue
            part = find(self._model, part, "subsystems")
            if part is self._model.model():
                names[self._whole] = None
                continue
            if part.parent_block() is None:
                raise DmpcError(f"'{part.name}' is not a block inside the model. List its blocks in subsystems.")
            if part.ctype not in _MEMBER_TYPES:
                raise DmpcError(f"'{part.name}' is a {part.ctype.__name__}. A subsystem is made of blocks.")
            if not getattr(part, "active", True):
                raise DmpcError(f"'{part.name}' is deactivated. Activate it, or leave it out of subsystems.")
            self.is_by_variable &= part.ctype is not pyo.Block
            members = [one for one in part.values() if getattr(one, "active", True)] if part.is_indexed() else [part]
            names |= dict.fromkeys(self._timeline.locate(member)[0] for member in members)
        return list(names)

    def _declare(self, name: str, parts: list[str]) -> None:
        for part in parts:
            if part in self.claimed:
                raise DmpcError(f"'{part}' is listed twice in subsystems. Put it in one subsystem only.")
            self.claimed[part] = name
        if not parts:
            raise DmpcError(f"The subsystem '{name}' lists no block. Give it one, or remove it.")
        if name in self.names:
            raise DmpcError(f"Two subsystems are called '{name}'. Rename one.")
        self.names.append(name)

    def owner(self, member: Any) -> str | None:
        """The subsystem of the component itself, or of the nearest block around it."""
        while member is not None and member.parent_block() is not None:
            owner = self.claimed.get(self._timeline.locate(member)[0])
            if owner:
                return owner
            member = member.parent_block()
        return None if member is None else self.claimed.get(self._whole)


def _name_of_whole(model: Any) -> str:
    """What the model itself is called as a subsystem, which then has all that no other one has."""
    name = "main"
    while model.component(name) is not None:
        name += "_"
    return name
