"""A snapshot must see just what Python's own attribute access sees."""

import copy
import pickle

import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dmpc_pyomo.compiler.changes.snapshot import AttributeSnapshot, Lengths

NAMES = ("_lb", "_ub", "_domain", "_fixed")


class WithoutSlots:
    _lb = _ub = _domain = _fixed = None


def mixed():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(range(3), bounds=(0, 1)), pyo.Var()
    return m, [m.x[0], WithoutSlots(), m.y, m.x[2]]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("position", range(4))
def test_each_attribute_of_each_kind_of_object_is_watched(name, position):
    m, objects = mixed()
    snapshot, holder, new = AttributeSnapshot(objects, *NAMES), objects[position], object()
    m.x[0].value = m.y.value = 0.5
    m.x[1].fix(1)
    assert not snapshot.has_changed() and not snapshot.changes()
    old = getattr(holder, name)
    setattr(holder, name, new)
    assert snapshot.has_changed()
    assert [list(map(id, change)) for change in snapshot.changes()] == [[id(holder), id(old), id(new)]]
    assert not snapshot.changes(*(other for other in NAMES if other != name))
    setattr(holder, name, old)
    assert not snapshot.has_changed()


def test_a_new_value_cannot_hide_at_the_address_of_the_old():
    m, _ = mixed()
    m.y.setub(float("1.5"))
    snapshot = AttributeSnapshot([m.y], "_ub")
    for text in ("2.5", "3.5", "4.5"):
        m.y.setub(None)
        m.y.setub(float(text))
        assert snapshot.has_changed()


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))])
def test_a_copy_watches_the_copied_objects(copied):
    m, objects = mixed()
    snapshot = AttributeSnapshot(objects, "_fixed")
    other, its_snapshot = copied((m, snapshot))
    m.y.fix(1)
    assert snapshot.has_changed() and not its_snapshot.has_changed()
    other.x[2].fix(1)
    assert its_snapshot.has_changed()


def test_a_snapshot_of_nothing_never_changes():
    assert not AttributeSnapshot([], *NAMES).has_changed()


@pytest.fixture(scope="module")
def large():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(50_000))
    return m.x, AttributeSnapshot(m.x.values(), *NAMES)


@pytest.mark.parametrize("position", [0, 8191, 8192, 30_000, 49_999])
def test_a_change_anywhere_in_a_large_model_is_seen(large, position):
    x, snapshot = large
    assert not snapshot.has_changed()
    x[position].setlb(1)
    try:
        assert snapshot.changes() == [(x[position], None, 1)]
        assert snapshot.has_changed()
    finally:
        x[position].setlb(None)


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 40))))
def test_lengths_have_changed_just_when_len_says_so(resizings):
    containers = [{1: 1}, [1, 2], {1, 2, 3}, {}]
    lengths, first = Lengths(containers), list(map(len, containers))
    for position, length in resizings:
        one = containers[position]
        one.clear()
        (one.extend if isinstance(one, list) else one.update)(dict.fromkeys(range(length)))
        assert lengths.has_changed() == (list(map(len, containers)) != first)
        assert copy.deepcopy(lengths).has_changed() == lengths.has_changed()
