"""Compares words inside very many Python objects with what they should hold, at a few nanoseconds a word.

A Python loop would do that one cache miss after another, while NumPy fetches thousands in one call. It relies on
CPython, where `id` is an address. It only reads, and only inside objects that it keeps alive.
"""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Callable, Iterable, Sequence
from types import MemberDescriptorType
from typing import Any

import numpy as np

from dmpc_pyomo._background import in_background

NOWHERE = -1  # in place of an offset
_WORD = ctypes.sizeof(ctypes.c_void_p)
_PART = 1 << 15  # words, which are compared while they are still in the processor's cache
_FEW_PARTS = 4  # so many are compared in the time that a thread takes to start
_PROBE_LENGTH = 1234  # unlike any count of references, capacity or address


class Words:
    def __init__(self, objects: Sequence[Any], offsets: np.ndarray, expected: np.ndarray) -> None:
        """The arrays have a row for each object, so that it is fetched from memory once."""
        self._objects, is_somewhere = objects, offsets != NOWHERE
        words, expected = ((addresses(objects) // _WORD).astype(np.intp)[:, None] + offsets).ravel(), expected.ravel()
        if not is_somewhere.all():
            words, expected = words[is_somewhere.ravel()], expected[is_somewhere.ravel()]
        if len(words):
            words -= (first := int(words.min()))
            # Between the objects lies memory that is not ours, so all that is kept of the array is its `take`.
            self._fetch = _memory(first * _WORD, int(words.max()) + 1).take
        self._parts = [
            (words[at : at + _PART], expected[at : at + _PART].tobytes()) for at in range(0, len(words), _PART)
        ]

    def differ(self, parts: Iterable[tuple[np.ndarray, bytes]] | None = None) -> bool:
        for words, expected in parts or self._parts:  # noqa: SIM110 - a generator would cost more than a small test
            if self._fetch(words, mode="clip").tobytes() != expected:
                return True
        return False

    def start_comparing(self) -> Callable[[], bool]:
        """A second thread begins on `differ`. The function returned joins in, and gives the answer."""
        if len(self._parts) <= _FEW_PARTS:
            return self.differ
        parts = iter(self._parts)
        other = in_background(lambda: self.differ(parts), "dmpc-watch")
        return lambda: self.differ(parts) or other.result()


def addresses(objects: Sequence[Any]) -> np.ndarray:
    """The `id` of each, which is what an array of objects consists of."""
    return np.frombuffer(np.fromiter(objects, object, len(objects)).tobytes(), np.uintp)


@functools.cache
def offset_of_slot(kind: type, name: str) -> int:
    """The word that holds an attribute in a class's instances, found by assigning it in a blank one."""
    slot = next((vars(base)[name] for base in kind.__mro__ if name in vars(base)), None)
    if not isinstance(slot, MemberDescriptorType):
        return NOWHERE
    blank: Any = object.__new__(slot.__objclass__)
    marker = object()
    slot.__set__(blank, marker)
    return _offset_of(id(marker), blank)


@functools.cache
def offset_of_length(kind: type) -> int:
    """The word that holds the length of a dict or a list, found by looking into one."""
    if kind not in (dict, list):
        return NOWHERE
    probe: Any = dict.fromkeys(range(_PROBE_LENGTH + 1)) if kind is dict else list(range(_PROBE_LENGTH + 1))
    del probe[0]  # so that its capacity is another number
    return _offset_of(_PROBE_LENGTH, probe)


def _offset_of(content: int, holder: Any) -> int:
    words = _memory(id(holder), type(holder).__basicsize__ // _WORD).tolist()
    return words.index(content) if words.count(content) == 1 else NOWHERE


def _memory(address: int, words: int) -> np.ndarray:
    view = np.frombuffer(memoryview((ctypes.c_char * (words * _WORD)).from_address(address)), np.uintp)
    view.flags.writeable = False
    return view
