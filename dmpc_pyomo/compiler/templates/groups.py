"""Finds the subsystems that differ from an earlier one in their data alone, and makes their rows from that one's.

The first of such a group is its prototype. It is checked and recorded in full, and is the first to be, so it raises
any error that the group has. A subsystem that is like no other is simply checked and recorded in full as well.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.compiler.templates.signature import Indescribable, Level, Signature
from dmpc_pyomo.language.index.couplings import Coupling, CouplingTerm
from dmpc_pyomo.language.index.equations import Row
from dmpc_pyomo.language.index.model_index import Family, Leaf, ModelIndex, Unit

# Beside our own errors, those of Pyomo when a value is missing or an expression cannot be evaluated.
_NOT_COMPARED = Indescribable, DmpcError, ValueError, TypeError, ArithmeticError


class Prototype:
    """A subsystem that stands for later ones."""

    def __init__(self, signature: Signature) -> None:
        self.unit = signature.unit
        self._signature = signature
        self.positions = {id(one): position for position, one in enumerate(signature.objects)}
        self.families = signature.families
        self.keys = {id(row): key for family in self.unit.constraints for key, row in family.at.items()}

    @functools.cached_property
    def names(self) -> list[str]:
        return self._signature.names()

    def place_of(self, number: Any) -> tuple[int, int]:
        """The position among its numbers of one that was recorded, and -1 if that was negated on the way."""
        known = self._signature.numbers
        return (known[number], 1) if number in known else (known[-number], -1)


class Match:
    """What corresponds in one subsystem to the things of its prototype."""

    def __init__(self, prototype: Prototype, signature: Signature) -> None:
        self.prototype = prototype
        self._signature = signature

    def counterpart(self, thing: Any) -> Any:
        """Of a family, a member, a Param or a tuple of those. Anything else is common to both."""
        if thing.__class__ is tuple:
            return tuple(map(self.counterpart, thing))
        position = self.prototype.positions.get(id(thing))
        return thing if position is None else self._signature.objects[position]

    def names(self) -> dict[str, str]:
        return dict(zip(self.prototype.names, self._signature.names(), strict=True))

    def numbers(self) -> np.ndarray:
        return np.array(list(self._signature.numbers), dtype=float)

    def rows(self, of_prototype: list[Row]) -> list[Row]:
        families = dict(zip(self.prototype.families, self._signature.families, strict=True))
        keys = self.prototype.keys
        return [_LikeRow(row, keys[id(row.data)], families) for row in of_prototype]


class _LikeRow(Row):
    """A row that works its variables out from the prototype's when asked, since few ever are."""

    __slots__ = ("_original", "_families")

    def __init__(self, original: Row, key: Any, families: dict[Family, Family]) -> None:
        self._original = original
        self._families = families
        self.family = families[original.family]
        self.data = self.family.at[key]
        self.point = original.point
        self.is_equation = original.is_equation

    @property
    def variables(self) -> list[Leaf]:  # type: ignore[override]
        return [(self._families[family], point) for family, point in self._original.variables]


class StructureGroups:
    """`matches` has each subsystem that is like an earlier one, in all that has been compared so far."""

    def __init__(self, model_index: ModelIndex) -> None:
        self.matches: dict[Unit, Match] = {}
        level_of = functools.cache(Level)
        self._groups = [[Signature(model_index, unit, level_of) for unit in model_index.units]]
        self._split(Signature.describe_families)
        self._split(Signature.describe_declarations)
        for unit in self.matches:
            unit.is_copy = True

    def compare_couplings(
        self,
        terms: dict[Unit, list[tuple[Coupling, CouplingTerm]]],
        coordinated: Callable[[Unit], list[tuple[Coupling, CouplingTerm]]],
    ) -> None:
        """Subsystems that are not in `terms` are dropped."""
        self._groups = [[one for one in group if one.unit in terms] for group in self._groups]
        self._split(lambda one: one.describe_couplings(terms[one.unit], coordinated(one.unit)))

    def _split(self, describe: Callable[[Signature], Hashable]) -> None:
        groups: list[list[Signature]] = []
        for group in self._groups:
            by_key: dict[Hashable, list[Signature]] = {}
            for signature in group if len(group) > 1 else ():
                try:
                    key = describe(signature)
                except _NOT_COMPARED:  # It is compiled in full, and refused there by name if it has a mistake.
                    continue
                by_key.setdefault(key, []).append(signature)
            groups += [alike for alike in by_key.values() if len(alike) > 1]
        self._groups = groups
        self.matches = {}
        for first, *others in groups:
            prototype = Prototype(first)
            self.matches |= {other.unit: Match(prototype, other) for other in others}
