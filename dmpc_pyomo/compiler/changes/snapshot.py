"""Tells whether any of very many objects has had an attribute assigned, or has grown or shrunk.

Pyomo announces no change to a model, so each sample has to look at every variable and constraint. Pyomo's members
keep their attributes in `__slots__`, and in CPython a slot is one word that holds `id(value)`. So `words` can compare
them. A snapshot keeps the values alive, so that no new value can take the address of an old one.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence, Sized
from itertools import compress
from operator import attrgetter, is_not
from typing import Any

import numpy as np

from dmpc_pyomo.compiler.changes.words import NOWHERE, Words, addresses, offset_of_length, offset_of_slot


class AttributeSnapshot:
    """Some attributes of some objects, as they were when it was made. They are compared by identity."""

    def __init__(self, objects: Iterable[Any], *names: str) -> None:
        objects = list(objects)
        self.__setstate__((objects, {name: list(map(attrgetter(name), objects)) for name in names}))

    def has_changed(self) -> bool:
        return self._words.differ() or (bool(self._without_slot) and self._has_changed_without_slot())

    def start_looking(self) -> Callable[[], bool]:
        """`has_changed`, with a second thread that starts on it now."""
        differ = self._words.start_comparing()
        return lambda: differ() or self._has_changed_without_slot()

    def _has_changed_without_slot(self) -> bool:
        return any(any(map(is_not, map(get, objects), seen)) for get, objects, seen in self._without_slot)

    def changes(self, *names: str) -> list[tuple[Any, Any, Any]]:
        """Each change to these attributes, or to any: the object, and the value before and after."""
        return [
            (holder, before, after)
            for name in (names or self._runs if self.has_changed() else ())
            for holder, before in zip(self.objects, self._seen(name), strict=True)
            if (after := getattr(holder, name)) is not before
        ]

    def values(self, *names: str) -> list[Any]:
        """The values that these attributes had, each at least once."""
        return [value for name in names for value in self._runs[name][0]]

    def _seen(self, name: str) -> list[Any]:
        values, is_first = self._runs[name]
        return [values[run] for run in (np.cumsum(is_first) - 1).tolist()]

    def __getstate__(self) -> tuple[list[Any], dict[str, list[Any]]]:
        """Without the addresses, since a copy has others."""
        return self.objects, {name: self._seen(name) for name in self._runs}

    def __setstate__(self, state: tuple[list[Any], dict[str, list[Any]]]) -> None:
        self.objects, seen = state
        expected = np.column_stack([addresses(values) for values in seen.values()])
        offsets = _by_class(self.objects, lambda kind: [offset_of_slot(kind, name) for name in seen], len(seen))
        self._runs: dict[str, tuple[list[Any], np.ndarray]] = {}
        self._without_slot: list[tuple[Any, list[Any], list[Any]]] = []
        for column, (name, values) in enumerate(seen.items()):
            # Neighbours mostly share a value, so the first of each run of them is all that is kept.
            is_first = np.diff(expected[:, column], prepend=np.uintp(0)) != 0
            self._runs[name] = list(map(values.__getitem__, np.flatnonzero(is_first).tolist())), is_first
            if (lacks := offsets[:, column] == NOWHERE).any():
                holders = list(compress(self.objects, lacks))
                self._without_slot.append((attrgetter(name), holders, list(compress(values, lacks))))
        self._words = Words(self.objects, offsets, expected)


class Lengths:
    """Those of some containers, as they were when it was made."""

    def __init__(self, containers: list[Sized]) -> None:
        self.__setstate__((containers, np.fromiter(map(len, containers), np.uintp, len(containers))))

    def has_changed(self) -> bool:
        return self._words.differ() or list(map(len, self._others)) != self._of_others

    def __getstate__(self) -> tuple[list[Sized], np.ndarray]:
        return self._state

    def __setstate__(self, state: tuple[list[Sized], np.ndarray]) -> None:
        self._state = containers, lengths = state
        offsets = _by_class(containers, lambda kind: [offset_of_length(kind)], 1)
        is_other = offsets[:, 0] == NOWHERE
        self._others, self._of_others = list(compress(containers, is_other)), lengths[is_other].tolist()
        self._words = Words(containers, offsets, lengths)


def are_identical(first: Sequence[Any], second: Sequence[Any]) -> bool:
    return len(first) == len(second) and not any(map(is_not, first, second))


def _by_class(objects: list[Any], offsets_in: Callable[[type], list[int]], count: int) -> np.ndarray:
    """A row of `count` offsets for each object. Neighbours are mostly of one class, which is asked about once."""
    kinds = list(map(type, objects))
    starts = np.flatnonzero(np.diff(addresses(kinds), prepend=np.uintp(0)))
    known = {kind: offsets_in(kind) for kind in set(map(kinds.__getitem__, starts.tolist()))}
    rows = np.array([known[kinds[start]] for start in starts.tolist()], dtype=np.int16).reshape(-1, count)
    return np.repeat(rows, np.diff(starts, append=len(kinds)), axis=0)
