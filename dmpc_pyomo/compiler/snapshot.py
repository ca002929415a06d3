"""Tells whether an attribute of any of very many objects has been assigned, at a few nanoseconds an attribute.

Pyomo announces no change to a model, so each sample has to look at every variable and constraint. A Python loop does
that one cache miss after another. But Pyomo's members keep their attributes in `__slots__`, and in CPython a slot is
one word, at a fixed offset from `id(member)`, that holds `id(value)`. So NumPy can fetch them all in one call.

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


class Snapshot:
    """Some attributes of some objects as they were when it was made, in `seen`. They are compared by identity."""

    def __init__(self, objects: Iterable[Any], *names: str) -> None:
        self.objects = list(objects)
        self.seen = {name: list(map(attrgetter(name), self.objects)) for name in names}
        self._locate()

    def has_changed(self) -> bool:
        if self._fetch is not None and self._fetch(self._words).tobytes() != self._expected:
            return True
        return bool(self._without_slot) and any(
            any(map(is_not, map(get, objects), seen)) for get, objects, seen in self._without_slot
        )

    def changes(self, *names: str) -> list[tuple[Any, Any, Any]]:
        """Each change to these attributes, or to any: the object, and the value before and after."""
        return [
            (holder, before, after)
            for name in (names or self.seen if self.has_changed() else ())
            for holder, before in zip(self.objects, self.seen[name], strict=True)
            if (after := getattr(holder, name)) is not before
        ]

    def _locate(self) -> None:
        kinds = list(map(type, self.objects))
        numbers = {kind: number for number, kind in enumerate(set(kinds))}
        by_kind = np.array([[_slot_of(kind, name) for name in self.seen] for kind in numbers], dtype=np.intp)
        # A row an object, so that each is fetched from memory once.
        offsets = by_kind.reshape(-1, len(self.seen))[list(map(numbers.__getitem__, kinds))]
        is_slot = offsets != _NO_SLOT
        self._without_slot = [
            (attrgetter(name), list(compress(self.objects, lacks)), list(compress(seen, lacks)))
            for (name, seen), lacks in zip(self.seen.items(), ~is_slot.T, strict=True)
            if lacks.any()
        ]
        self._expected = np.column_stack([_addresses(seen) for seen in self.seen.values()])[is_slot].tobytes()
        words = ((_addresses(self.objects) // _WORD).astype(np.intp)[:, None] + offsets)[is_slot]
        self._fetch = None
        if len(words):
            first = int(words.min())
            self._words = words - first
            # Between the objects lies memory that is not ours, so all that is kept of the array is its `take`.
            self._fetch = _memory(first * _WORD, int(self._words.max()) + 1).take

    def __getstate__(self) -> tuple[Any, ...]:
        """A copy has other addresses."""
        return self.objects, self.seen

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.objects, self.seen = state
        self._locate()


def _addresses(objects: Sequence[Any]) -> np.ndarray:
    return np.fromiter(map(id, objects), np.uintp, len(objects))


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
