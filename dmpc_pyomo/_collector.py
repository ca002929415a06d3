"""Holds back Python's garbage collector while a large model is made or read."""

from __future__ import annotations

import gc
from collections.abc import Iterator
from contextlib import contextmanager

from dmpc_pyomo._background import is_in_background

# So many new objects are passed through both young generations at once, at a third of the cost of one at a time.
_MANY_OBJECTS = 100_000
_LARGE_MODEL = 500_000  # objects, for which even that takes a tenth of a second
_last_skip = -1  # how many full collections there had been when the young generations were last skipped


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
            count = gc.get_count()[0]
            has_skipped = count > _LARGE_MODEL and _skip_young_generations()
            if count > _MANY_OBJECTS and not has_skipped:
                gc.collect(1)
            gc.enable()


def _skip_young_generations() -> bool:
    """Freezing and thawing makes every object old without looking at it. This tells whether it was done.

    The collector does not count those objects toward its next full collection. So that dropped models cannot pile
    up, it is done only once between two of them. It is never done if the user has frozen objects.
    """
    global _last_skip
    full_collections = gc.get_stats()[-1]["collections"]
    if full_collections == _last_skip or gc.get_freeze_count():
        return False
    _last_skip = full_collections
    gc.freeze()
    gc.unfreeze()
    return True
