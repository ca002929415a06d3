"""The garbage collector is held back while a large model is made, and loses nothing by that."""

import gc
import weakref

import pytest

from dmpc_pyomo import _collector


class Cycle:
    def __init__(self):
        self.own = self


@pytest.fixture(autouse=True)
def any_model_is_large(monkeypatch):
    monkeypatch.setattr(_collector, "_MANY_OBJECTS", 0)
    gc.collect()


def dropped_model():
    with _collector.collector_paused():
        cycles = [weakref.ref(Cycle()) for _ in range(100)]
    return cycles[0]


@pytest.mark.slow
def test_dropped_models_do_not_pile_up():
    first, second = dropped_model(), dropped_model()
    assert first() is None
    assert second() is None


def test_what_the_user_froze_stays_frozen():
    frozen = weakref.ref(Cycle())
    gc.freeze()
    try:
        dropped_model()
        gc.collect()
        assert frozen() is not None
    finally:
        gc.unfreeze()
