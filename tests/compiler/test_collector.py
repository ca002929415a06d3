"""The garbage collector skips a large new model, and loses nothing by that."""

import gc
import weakref

import pytest

from dmpc_pyomo import _collector


class Cycle:
    def __init__(self):
        self.own = self


@pytest.fixture(autouse=True)
def any_model_is_large(monkeypatch):
    for name in ("_MANY_OBJECTS", "_LARGE_MODEL"):
        monkeypatch.setattr(_collector, name, 0)
    gc.collect()


def dropped_model():
    with _collector.collector_paused():
        cycles = [weakref.ref(Cycle()) for _ in range(100)]
    return cycles[0]


def test_one_dropped_model_waits_for_a_full_collection_and_the_next_does_not():
    first, second = dropped_model(), dropped_model()
    assert first() is not None
    assert second() is None
    gc.collect()
    assert first() is None


def test_what_the_user_froze_stays_frozen():
    frozen = weakref.ref(Cycle())
    gc.freeze()
    try:
        dropped_model()
        gc.collect()
        assert frozen() is not None
    finally:
        gc.unfreeze()
