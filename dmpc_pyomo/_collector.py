"""Holds back Python's garbage collector while a large model is made or read."""

from __future__ import annotations

import gc
from collections.abc import Iterator
from contextlib import contextmanager

from dmpc_pyomo._background import is_in_background

# So many new objects are passed through both young generations at once, at a third of the cost of one at a time.
_MANY_OBJECTS = 100_000


@contextmanager
def collector_paused() -> Iterator[None]:
    """A model is millions of objects and no garbage, and the collector would go through them all again and again."""
    if is_in_background():
        yield
        return
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_collecting:
            if gc.get_count()[0] > _MANY_OBJECTS:
                gc.collect(1)
            gc.enable()
