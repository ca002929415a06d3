"""Each private attribute of Pyomo that we use does what `_pyomo.py` says, and no other file uses one."""

import re
from pathlib import Path

import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements
from pyomo.network import Port

from dmpc_pyomo import _pyomo


@pytest.fixture
def m():
    m = pyo.ConcreteModel(name="plant.a[1]")
    m.limit = pyo.Param(initialize=4.0, mutable=True)
    m.x = pyo.Var([1, 2], bounds=(None, m.limit), domain=pyo.NonNegativeReals, initialize=2.0)
    m.row = pyo.Constraint([1, 2], rule=lambda m, i: m.x[i] <= 3 if i == 1 else pyo.Constraint.Skip)
    m.named = pyo.Expression(expr=m.x[1] * m.x[2])
    return m


def test_bounds_are_as_declared_and_without_the_domain(m):
    assert _pyomo.declared_lower(m.x[1]) is None and m.x[1].lb == 0
    assert _pyomo.declared_upper(m.x[1]) is m.limit
    assert list(map(id, _pyomo.declared_bounds(m.x[1]))) == [id(None), id(m.limit)]


EDITS = {
    "LOWER": (lambda m: m.x[1], lambda m: m.x[1].setlb(1)),
    "UPPER": (lambda m: m.x[1], lambda m: m.x[1].setub(1)),
    "DOMAIN": (lambda m: m.x[1], lambda m: setattr(m.x[1], "domain", pyo.Binary)),
    "FIXED": (lambda m: m.x[1], lambda m: m.x[1].fix()),
    "VALUE": (lambda m: m.limit, lambda m: m.limit.set_value(5.0)),
    "ACTIVE": (lambda m: m.row[1], lambda m: m.row.deactivate()),
    "RELATION": (lambda m: m.row[1], lambda m: m.row[1].set_value(m.x[1] <= 2)),
    "COMPONENT": (lambda m: m.row[1], lambda m: m.row.__delitem__(1)),
    "DEFINITION": (lambda m: m.named, lambda m: m.named.set_value(m.x[1])),
}


@pytest.mark.parametrize("slot", EDITS)
def test_a_slot_holds_one_object_until_it_is_edited(m, slot):
    find, edit = EDITS[slot]
    holder, name = find(m), getattr(_pyomo, slot)
    before = getattr(holder, name)
    assert getattr(holder, name) is before
    edit(m)
    assert getattr(holder, name) is not before


def test_the_members_are_those_that_were_made(m):
    assert list(_pyomo.members_of(m.row)) == [1]


def test_a_block_s_declarations_grow(m):
    before = list(map(len, _pyomo.declarations_of(m)))
    m.more = pyo.Var()
    assert list(map(len, _pyomo.declarations_of(m))) == [count + 1 for count in before]


def test_the_slots_of_arguments_agree_with_args_where_there_are_any(m):
    product, negation = m.x[1] * m.x[2], -(m.x[1] * m.x[2])
    assert getattr(product, _pyomo.LEFT_ARGUMENT, m.x[1]) is m.x[1]
    assert getattr(product, _pyomo.RIGHT_ARGUMENT, m.x[2]) is m.x[2]
    assert getattr(negation, _pyomo.ONLY_ARGUMENT, negation.args[0]) is negation.args[0]


def test_a_port_has_a_rule_for_each_member(m):
    m.port = Port()
    m.port.add(m.x[1], "flow", Port.Extensive)
    assert _pyomo.rules_of(m.port)["flow"][0] is Port.Extensive


def test_a_name_is_as_typed(m):
    assert _pyomo.typed_name(m) == "plant.a[1]"


def test_a_variable_says_whether_it_is_dense():
    assert _pyomo.is_dense(pyo.Var([1])) and not _pyomo.is_dense(pyo.Var([1], dense=False))


def test_a_block_is_constructed_whatever_is_in_it(m):
    assert _pyomo.is_constructed(m) and not _pyomo.is_constructed(pyo.AbstractModel())


def test_a_unit_has_its_class():
    assert isinstance(pyo.units.kg, _pyomo.PyomoUnit)


@pytest.mark.parametrize("transformation", ["mpec.standard_form", "mpec.nl", "mpec.simple_nonlinear"])
def test_a_complementarity_is_marked_until_it_is_written_out(transformation):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.either = Complementarity(expr=complements(m.x >= 0, m.y >= 0))
    pyo.TransformationFactory(transformation).apply_to(m)
    is_marked = any(hasattr(m.either.c, mark) for mark in _pyomo.COMPLEMENTARITY_MARKS)
    assert is_marked == (transformation != "mpec.simple_nonlinear")


def test_no_other_file_uses_them():
    names = "lb|ub|domain|fixed|value|data|expr|active|component|decl|decl_order|rules|constructed|dense|[lr]_arg|arg"
    private = re.compile(rf'(?<!self)\._({names})\b|"_({names})"')
    package = Path(_pyomo.__file__).parent
    assert [path.name for path in package.rglob("*.py") if private.search(path.read_text("utf-8"))] == ["_pyomo.py"]
