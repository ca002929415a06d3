"""Which subsystem takes each variable, constraint and term, and what is left to be linked or priced."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from dmpc_pyomo._errors import DmpcError, listing
from dmpc_pyomo.importers.read.inventory import Inventory, Quantity, Relation
from dmpc_pyomo.importers.read.summands import Summand
from dmpc_pyomo.importers.split.ownership import Ownership


@dataclass(eq=False)
class Stream:
    """A relation that makes one subsystem's variable equal to an expression of another's."""

    relation: Relation
    target: Quantity
    origin: str
    source: dict[Any, Any] = field(default_factory=dict)  # by time


class Assignment:
    def __init__(self, inventory: Inventory, ownership: Ownership) -> None:
        self._inventory = inventory
        self._ownership = ownership
        self.local: list[tuple[Relation, str]] = []
        self.priced: list[Relation] = []
        self.streams: dict[Quantity, Stream] = {}  # by target
        self.constant: list[Relation] = []
        outside = []
        for relation in inventory.relations:
            host = (relation.determines and relation.determines.root.home) or relation.owner
            if not relation.variables:
                self.constant.append(relation)
            elif host and not relation.ends:
                self._place(relation, host)
            else:
                outside.append(relation)
        # Those with an owner first, so that a shared variable finds its home where it is used.
        for relation in sorted(outside, key=lambda one: not any(variable.root.home for variable in one.variables)):
            self._place_outside(relation)

    def _place(self, relation: Relation, host: str) -> None:
        self._settle(relation.variables, host)
        self.local.append((relation, host))

    def _settle(self, variables: list[Quantity], host: str) -> str:
        for variable in variables:
            variable.root.home = variable.home = variable.root.home or host
        return host

    def _owners(self, variables: list[Quantity]) -> list[str]:
        return list({home: None for variable in variables if variable.owner and (home := variable.root.home)})

    def _natural_host(self, variables: list[Quantity]) -> str:
        homes = self._owners(variables) or [home for variable in variables if (home := variable.root.home)]
        return homes[0] if homes else self._ownership.names[0]

    def _place_outside(self, relation: Relation) -> None:
        if self._add_stream(relation):
            return
        if relation.determines:
            self._place(relation, relation.determines.root.home or self._natural_host(relation.variables))
        elif len(self._owners(relation.variables)) <= 1:
            self._place(relation, self._natural_host(relation.variables))
        else:
            self.priced.append(relation)

    def _add_stream(self, relation: Relation) -> bool:
        """An Arc is a link where one end is a variable that the other end may set."""
        for side in (1, 0) if relation.ends else ():
            targets = {self._inventory.where.get(id(ends[side]), (None,))[0] for ends in relation.ends.values()}
            target = targets.pop()
            if targets or target is None or target.kind != "algebraic" or target in self.streams or not target.home:
                continue
            if self._inventory.timeline.times and (relation.determines is not target or None in relation.at):
                continue
            source = {time: ends[1 - side] for time, ends in relation.ends.items()}
            variables = self._inventory.variables_in(*source.values())
            if variables and target not in variables and (origin := self._natural_host(variables)) != target.home:
                self.streams[target] = Stream(relation, target, self._settle(variables, origin), source)
                return True
        return False

    def host(self, term: Summand, subject: str) -> str | None:
        """The subsystem that takes a term of `subject`, or None if it has no variable."""
        variables = self._inventory.variables_in(term.expression)
        if not variables:
            return None
        owners = self._owners(variables)
        named = [owner for expression in term.within if (owner := self._ownership.owner(expression))]
        if len(owners) <= 1 or (not named and self._ownership.is_by_variable):
            return self._settle(variables, self._natural_host(variables))
        if named:
            return self._settle(variables, named[-1])
        examples = {variable.root.home: variable.name for variable in reversed(variables) if variable.owner}
        raise DmpcError(
            f"{subject} cannot be split between {listing(owners)}: one of its terms joins "
            f"{listing(examples[owner] for owner in owners)}. Declare that term as an Expression in one of those "
            "subsystems, which then gets a linked copy of the others' variables, or make them one subsystem."
        )
