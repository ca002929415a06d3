"""Tells whether any of very many objects has had an attribute assigned, or has grown or shrunk.

Pyomo announces no change to a model, so a controller has to look at every variable and constraint.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence, Sized
from operator import attrgetter, is_not
from typing import Any


class AttributeSnapshot:
    """Some attributes of some objects, as they were when it was made.

    They are compared by identity, since `==` on Pyomo's objects builds an expression.
    """

    def __init__(self, objects: Iterable[Any], *names: str) -> None:
        self.objects = list(objects)
        self._seen = {name: list(map(attrgetter(name), self.objects)) for name in names}

    def has_changed(self) -> bool:
        return any(any(map(is_not, map(attrgetter(name), self.objects), seen)) for name, seen in self._seen.items())

    def changes(self, *names: str) -> list[tuple[Any, Any, Any]]:
        """Each change to these attributes, or to any: the object, and the value before and after."""
        found = []
        for name in names or self._seen:
            for holder, before in zip(self.objects, self._seen[name], strict=True):
                after = getattr(holder, name)
                if after is not before:
                    found.append((holder, before, after))
        return found

    def values(self, *names: str) -> list[Any]:
        """The values that these attributes had."""
        return [value for name in names for value in self._seen[name]]


class Lengths:
    """Those of some containers, as they were when it was made."""

    def __init__(self, containers: list[Sized]) -> None:
        self._containers = containers
        self._seen = list(map(len, containers))

    def has_changed(self) -> bool:
        return list(map(len, self._containers)) != self._seen


def are_identical(first: Sequence[Any], second: Sequence[Any]) -> bool:
    return len(first) == len(second) and not any(map(is_not, first, second))
