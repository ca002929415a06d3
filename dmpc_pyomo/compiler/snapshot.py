"""Tells whether an attribute of any of very many objects has been assigned, at a few nanoseconds an attribute.

Pyomo announces no change to a model, so each sample has to look at every variable and constraint. A Python loop does
that one cache miss after another. But Pyomo's members keep their attributes in `__slots__`, and in CPython a slot is
one word, at a fixed offset from `id(member)`, that holds `id(value)`. So NumPy can fetch thousands in one call.

This only reads, and only inside objects that the snapshot keeps alive. It keeps the values alive too, so that no new
value can take the address of an old one.
"""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Iterable, Sequence
from itertools import compress
from operator import attrgetter, is_not
from types import MemberDescriptorType
from typing import Any

import numpy as np

_WORD = ctypes.sizeof(ctypes.c_void_p)
_NO_SLOT = -1
_PART = 8192  # words, which are compared while they are still in the processor's cache


class Snapshot:
    """Some attributes of some objects, as they were when it was made. They are compared by identity."""

    def __init__(self, objects: Iterable[Any], *names: str) -> None:
        objects = list(objects)
        self.__setstate__((objects, {name: list(map(attrgetter(name), objects)) for name in names}))

    def has_changed(self) -> bool:
        for words, expected in self._parts:
            if self._fetch(words).tobytes() != expected:
                return True
        return bool(self._without_slot) and any(
            any(map(is_not, map(get, objects), seen)) for get, objects, seen in self._without_slot
        )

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
        # A row an object, so that each is fetched from memory once.
        expected = np.column_stack([_addresses(values) for values in seen.values()])
        offsets = _slots_of(self.objects, list(seen))
        self._runs: dict[str, tuple[list[Any], np.ndarray]] = {}
        self._without_slot: list[tuple[Any, list[Any], list[Any]]] = []
        for column, (name, values) in enumerate(seen.items()):
            # Neighbours mostly share a value, so the first of each run of them is all that is kept.
            is_first = np.diff(expected[:, column], prepend=np.uintp(0)) != 0
            self._runs[name] = list(compress(values, is_first.tolist())), is_first
            if (lacks := offsets[:, column] == _NO_SLOT).any():
                holders = list(compress(self.objects, lacks))
                self._without_slot.append((attrgetter(name), holders, list(compress(values, lacks))))
        is_slot = offsets != _NO_SLOT
        expected = expected[is_slot]
        words = ((_addresses(self.objects) // _WORD).astype(np.intp)[:, None] + offsets)[is_slot]
        if len(words):
            words -= (first := int(words.min()))
            # Between the objects lies memory that is not ours, so all that is kept of the array is its `take`.
            self._fetch = _memory(first * _WORD, int(words.max()) + 1).take
        self._parts = [
            (words[at : at + _PART], expected[at : at + _PART].tobytes()) for at in range(0, len(words), _PART)
        ]


def are_identical(first: Sequence[Any], second: Sequence[Any]) -> bool:
    return len(first) == len(second) and not any(map(is_not, first, second))


def _slots_of(objects: list[Any], names: list[str]) -> np.ndarray:
    """A row for each object, and a column for each name."""
    kinds = list(map(type, objects))
    numbers = {kind: number for number, kind in enumerate(set(kinds))}
    by_kind = np.array([[_slot_of(kind, name) for name in names] for kind in numbers], dtype=np.int16)
    return by_kind.reshape(-1, len(names))[np.fromiter(map(numbers.__getitem__, kinds), np.intp, len(kinds))]


def _addresses(objects: Sequence[Any]) -> np.ndarray:
    """The `id` of each, which is what an array of objects consists of."""
    return np.frombuffer(np.fromiter(objects, object, len(objects)).tobytes(), np.uintp)


def _memory(address: int, words: int) -> np.ndarray:
    view = np.frombuffer(memoryview((ctypes.c_char * (words * _WORD)).from_address(address)), np.uintp)
    view.flags.writeable = False
    return view


@functools.cache
def _slot_of(kind: type, name: str) -> int:
    """The word that holds an attribute in a class's instances, found by assigning it in a blank one."""
    slot = next((vars(base)[name] for base in kind.__mro__ if name in vars(base)), None)
    if not isinstance(slot, MemberDescriptorType):
        return _NO_SLOT
    blank: Any = object.__new__(slot.__objclass__)
    marker = object()
    slot.__set__(blank, marker)
    words = _memory(id(blank), slot.__objclass__.__basicsize__ // _WORD).tolist()
    return words.index(id(marker)) if id(marker) in words else _NO_SLOT
