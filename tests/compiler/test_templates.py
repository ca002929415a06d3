"""A subsystem that is made from a like one's stencil is just as if it had been checked and recorded itself."""

import dataclasses
import gc
import importlib
import math
from unittest import mock

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dmpc_pyomo as dmpc
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.compiler.local_builder import LocalBuilder
from dmpc_pyomo.compiler.part import OwnersPart
from dmpc_pyomo.compiler.problem import Layout
from dmpc_pyomo.compiler.tapes.tape import Tape
from dmpc_pyomo.compiler.templates.signature import Indescribable, Signature
from dmpc_pyomo.flowsheets import steam_park, tank_chain

TIMES = 5  # time 0, and two samples of two points


def plain(value):
    if isinstance(value, Tape | Layout):
        return value
    if dataclasses.is_dataclass(value):
        return {field.name: plain(getattr(value, field.name)) for field in dataclasses.fields(value)}
    if isinstance(value, np.ndarray):
        return str(value.dtype), [None if one != one else one for one in value.ravel().tolist()]
    if isinstance(value, list | tuple):
        return list(map(plain, value))
    if isinstance(value, dict):
        return {key: plain(one) for key, one in value.items()}
    return plain(vars(value)) if hasattr(value, "__dict__") else repr(value)


def outcome(compile_it):
    """All that the compiler makes of a flowsheet, or else its refusal."""
    try:
        made = compile_it()
    except Exception as error:
        return type(error), str(error)
    rows = [
        (row.family.name, str(row.data.expr), row.point, [(v.name, at) for v, at in row.variables], row.is_equation)
        for by_unit in (made.rows, made.plant_rows)
        for own in by_unit.values()
        for row in own
    ]
    return {
        "problem": plain(made.problem),
        "rows": rows,
        "free": [family.name for unit in made.model_index.units for family in unit.free],
        "index": [{family.name: at for family, at in builder.index.items()} for builder in made.builders],
        "softenings": [plain(builder.softenings) for builder in made.builders],
        "data": [leaf.name for leaf in made.table.data],
        "bounds": [plain(list(pair)) for pair in made.read_bounds()],
    }


def assert_compiles_as_each_alone(compile_it):
    together = outcome(compile_it)
    with mock.patch.object(Signature, "describe_families", side_effect=Indescribable):
        assert together == outcome(compile_it)
    return together


def recorded_in_full(flowsheet):
    with mock.patch.object(LocalBuilder, "build", autospec=True, side_effect=LocalBuilder.build) as build:
        Formulation(flowsheet)
    return [call.args[0]._unit.name for call in build.call_args_list]


def plant(numbers, **rates):
    """Like units with most of the language in them. `numbers` has four for each."""
    fs = dmpc.Flowsheet(sample_time=1, horizon=2, collocation_points=2)
    t = fs.time
    fs.price, fs.weather = pyo.Param(initialize=1.5, mutable=True), dmpc.Signal(t, initial=0.3)
    fs.tariff, fs.outside = dmpc.Signal(t, initial=0.7), pyo.Var(initialize=2)
    fs.outside.fix()
    units = len(numbers)
    fs.unit = dmpc.Subsystem(range(units), **rates)
    for b, own in zip(fs.unit.values(), numbers, strict=True):
        furnish(fs, b, *own)
    fs.pipe = dmpc.Link(range(units), rule=lambda _, i: (fs.unit[(i - 1) % units].out, fs.unit[i].inflow))
    fs.supply = dmpc.SharedResource(t, uses=[b.u for b in fs.unit.values()], capacity=9)
    return fs


def furnish(fs, b, p, q, r, s):
    t = fs.time
    b.ceiling, b.gain = dmpc.Signal(t, initial=5 + p), pyo.Param(initialize=q, mutable=True)
    b.weight = pyo.Param(t, initialize=abs(r))
    b.x = dmpc.State(t, initial=1 + p, bounds=(-9 + q, b.ceiling), soft=7 + p)
    b.u = dmpc.Input(t, initial=s, bounds=(-5 + r, 5), move_weight=b.weight, rate_limit=4 + p)
    b.v = dmpc.Input(t, range(2), initial=0, bounds=(-1, 1), move_weight=1 + abs(q))
    b.inflow, b.y, b.spare = dmpc.Interaction(t, initial=s), pyo.Var(t, initialize=1), pyo.Var(t, bounds=(0, None))
    b.size, b.offset = pyo.Var(initialize=3 + r), pyo.Expression(expr=s)
    b.size.fix()
    b.out = pyo.Expression(t, rule=lambda b, k: p * b.x[k] + b.offset)
    b.motion = pyo.Constraint(
        t,
        rule=lambda b, k: (
            b.size * b.x.dot[k]
            == b.gain * dmpc.delayed(b.u, k, 0.4) - b.out[k] + b.inflow[k] + fs.weather[k] + b.v.past(k, 1, 0)
        ),
    )
    b.reading = pyo.Constraint(t, rule=lambda b, k: b.y[k] + q * pyo.tanh(b.x[k]) == r * b.x[k])
    b.cap = pyo.Constraint(t, rule=lambda b, k: b.u[k] + b.v[k, 1] <= 6 + s)
    b.band = pyo.Constraint(t, rule=lambda b, k: (-20 + p, b.y[k], 20 + q))
    b.above = pyo.Constraint(t, rule=lambda b, k: b.spare[k] >= b.x[k] - fs.outside)
    b.comfort = dmpc.Constraint(t, rule=lambda b, k: b.y[k] <= r, soft=True)
    b.budget = pyo.Constraint(expr=sum(w * b.u[k] for k in t for w in (p, q, r, s)) + b.v[1, 0] <= 99)
    b.cost = dmpc.Cost(t, rule=lambda b, k: (b.x[k] - r) ** 2 + fs.price * b.spare[k] + abs(b.v[k, 0] - s))
    b.effort = dmpc.Cost(t, rule=lambda b, k: dmpc.maximum(b.u[k], p) + fs.clock[k] * b.v[k, 1], integral=True)


def rewritten(expression):
    return lambda fs, b, other, k: b.cap[k].set_value(expression(fs, b, other, k))


def costing(expression):
    return lambda fs, b, other, k: b.cost[k].set_value(expression(fs, b, other, k))


def added(name, component):
    return lambda fs, b, other, k: b.add_component(name, component(fs, b, other, k))


def limited_by(component):
    def change(fs, b, other, k):
        b.extra = component()
        b.cap[k].set_value(b.u[k] + b.v[k, 1] <= b.extra)

    return change


def with_variable_of_no_model(is_fixed):
    def change(fs, b, other, k):
        stray = pyo.Var(initialize=3)
        stray.construct()
        stray.fixed = is_fixed
        b.cost[k].set_value(b.x[k] * stray)

    return change


def one_expression_at_both_ends(fs, b, other, k):
    end = 2 * b.gain
    b.cap[k].set_value((end, b.u[k] + b.v[k, 1], end))


# Each takes the flowsheet, a unit, another unit and a time. Those that start with the same word are nearly the same.
CHANGES = {
    "none": lambda fs, b, other, k: None,
    "off: row": lambda fs, b, other, k: b.cap[k].deactivate(),
    "off: equation": lambda fs, b, other, k: b.reading[k].deactivate(),
    "off: constraint": lambda fs, b, other, k: b.above.deactivate(),
    "fixed: input": lambda fs, b, other, k: b.u[k].fix(1),
    "fixed: state": lambda fs, b, other, k: b.x[k].fix(1),
    "fixed: slack": lambda fs, b, other, k: b.spare[k].fix(1),
    "fixed: derivative": lambda fs, b, other, k: b.x.dot[k].fix(0.25),
    "fixed: no longer": lambda fs, b, other, k: b.size.unfix(),
    "bound: number": lambda fs, b, other, k: b.u[k].setub(2),
    "bound: crossed": lambda fs, b, other, k: b.u[k].setub(-30),
    "bound: not a number": lambda fs, b, other, k: b.x[k].setlb(math.nan),
    "bound: Param": lambda fs, b, other, k: b.u[k].setub(5 + b.gain),
    "bound: signal": lambda fs, b, other, k: b.u[k].setub(5 + b.ceiling[k]),
    "bound: derivative": lambda fs, b, other, k: b.x.dot[k].setub(0.25),
    "soft: lifted": lambda fs, b, other, k: b.x[k].setlb(None),
    "soft: far": lambda fs, b, other, k: b.x[k].setlb(-1e20),
    "soft: near": lambda fs, b, other, k: b.x[k].setlb(-1e3),
    "domain: whole": lambda fs, b, other, k: setattr(b.u, "domain", pyo.Integers),
    "domain: positive": lambda fs, b, other, k: setattr(b.x[k], "domain", pyo.UnitInterval),
    "domain: refused": lambda fs, b, other, k: setattr(b.y[k], "domain", pyo.Binary),
    "rate: none": lambda fs, b, other, k: setattr(b.u, "rate_limit", None),
    "rate: negative": lambda fs, b, other, k: setattr(b.u, "rate_limit", -1),
    "rate: signal": lambda fs, b, other, k: setattr(b.u, "rate_limit", b.ceiling),
    "rate: variable": lambda fs, b, other, k: setattr(b.u, "rate_limit", b.y),
    "limit: number": rewritten(lambda fs, b, other, k: b.u[k] + b.v[k, 1] <= 3.25),
    "limit: infinite": rewritten(lambda fs, b, other, k: b.u[k] + b.v[k, 1] <= math.inf),
    "limit: not a number": rewritten(lambda fs, b, other, k: b.u[k] + b.v[k, 1] <= math.nan),
    "limit: equation": rewritten(lambda fs, b, other, k: b.u[k] + b.v[k, 1] == 3.25),
    "limit: reversed": rewritten(lambda fs, b, other, k: b.u[k] + b.v[k, 1] >= 3.25),
    "limit: other member": rewritten(lambda fs, b, other, k: b.u[k] + b.v[k, 0] <= 3.25),
    "limit: other time": rewritten(lambda fs, b, other, k: b.u[k] + b.v[2, 1] <= 3.25),
    "limit: foreign variable": rewritten(lambda fs, b, other, k: b.u[k] + other.v[k, 1] <= 3.25),
    "signal: own": rewritten(lambda fs, b, other, k: b.u[k] <= b.ceiling[k]),
    "signal: foreign": rewritten(lambda fs, b, other, k: b.u[k] <= other.ceiling[k]),
    "signal: common": rewritten(lambda fs, b, other, k: b.u[k] <= fs.weather[k]),
    "signal: another common": rewritten(lambda fs, b, other, k: b.u[k] <= fs.tariff[k]),
    "signal: clock": rewritten(lambda fs, b, other, k: b.u[k] <= fs.clock[k]),
    "Param: own": rewritten(lambda fs, b, other, k: b.u[k] <= b.gain),
    "Param: foreign": rewritten(lambda fs, b, other, k: b.u[k] <= other.gain),
    "Param: common": rewritten(lambda fs, b, other, k: b.u[k] <= fs.price),
    "data: mutable": limited_by(lambda: pyo.Param(initialize=3.25, mutable=True)),
    "data: constant": limited_by(lambda: pyo.Param(initialize=3.25)),
    "data: uncertain": limited_by(lambda: dmpc.Uncertain(initial=3, values=[3, 4])),
    "data: named": limited_by(lambda: pyo.Expression(expr=3.25)),
    "data: empty": limited_by(pyo.Expression),
    "range: wide": rewritten(lambda fs, b, other, k: (-3.25, b.u[k] + b.v[k, 1], 3.25)),
    "range: closed": rewritten(lambda fs, b, other, k: pyo.inequality(3.25, b.u[k] + b.v[k, 1], 3.25)),
    "ends: one": one_expression_at_both_ends,
    "ends: two": rewritten(lambda fs, b, other, k: (2 * b.gain, b.u[k] + b.v[k, 1], 2 * b.gain)),
    "sign: opposite": rewritten(lambda fs, b, other, k: 3.25 * b.u[k] + b.y[k] * -3.25 <= 3.25 * b.x[k]),
    "sign: other": rewritten(lambda fs, b, other, k: 3.25 * b.u[k] + b.y[k] * -4.25 <= 3.25 * b.x[k]),
    "power: 2": costing(lambda fs, b, other, k: (b.x[k] + 9) ** 2.0),
    "power: 4": costing(lambda fs, b, other, k: (b.x[k] + 9) ** 4.0),
    "power: root": costing(lambda fs, b, other, k: (b.x[k] + 9) ** 0.5),
    "function: exp": costing(lambda fs, b, other, k: pyo.exp(b.x[k])),
    "function: cos": costing(lambda fs, b, other, k: pyo.cos(b.x[k])),
    "function: floor": costing(lambda fs, b, other, k: pyo.floor(b.x[k])),
    "if: strict": costing(lambda fs, b, other, k: pyo.Expr_if(b.gain < 2, b.x[k], b.y[k])),
    "if: not strict": costing(lambda fs, b, other, k: pyo.Expr_if(b.gain <= 2, b.x[k], b.y[k])),
    "extreme: max": costing(lambda fs, b, other, k: dmpc.maximum(b.x[k], b.y[k])),
    "extreme: min": costing(lambda fs, b, other, k: dmpc.minimum(b.x[k], b.y[k])),
    "sums: long first": costing(lambda fs, b, other, k: (b.x[k] + b.y[k] + b.u[k]) * (b.x[k] + b.y[k])),
    "sums: long last": costing(lambda fs, b, other, k: (b.x[k] + b.y[k]) * (b.u[k] + b.x[k] + b.y[k])),
    "stray: fixed": with_variable_of_no_model(is_fixed=True),
    "stray: free": with_variable_of_no_model(is_fixed=False),
    "tariff: one sample": costing(lambda fs, b, other, k: b.x[k] * fs.tariff[0] + fs.tariff[1]),
    "tariff: two samples": costing(lambda fs, b, other, k: b.x[k] * fs.tariff[0] + fs.tariff[2]),
    "delay: short": costing(lambda fs, b, other, k: dmpc.delayed(b.x, k, 0.3)),
    "delay: long": costing(lambda fs, b, other, k: dmpc.delayed(b.x, k, 1.6)),
    "top: hard": added("new", lambda fs, b, other, k: dmpc.Constraint(expr=b.x[2] <= 8)),
    "top: soft": added("new", lambda fs, b, other, k: dmpc.Constraint(expr=b.x[2] <= 8, soft=True)),
    "top: priced": added("new", lambda fs, b, other, k: dmpc.Constraint(expr=b.x[2] <= 8, soft=3)),
    "named: own": costing(lambda fs, b, other, k: b.out[k] + b.offset),
    "named: foreign": costing(lambda fs, b, other, k: b.out[k] + other.offset),
    "named: foreign variable": costing(lambda fs, b, other, k: other.out[k] + b.offset),
    "source: held": lambda fs, b, other, k: [b.out[at].set_value(2.5 * b.u[at]) for at in fs.time],
    "source: not held": lambda fs, b, other, k: [b.out[at].set_value(2.5 * b.x[at]) for at in fs.time],
    "new: objective": added("new", lambda fs, b, other, k: pyo.Objective(expr=b.u[k])),
    "new: equation": added("new", lambda fs, b, other, k: pyo.Constraint(fs.time, rule=lambda b, k: b.y[k] == 1)),
    "sensor: of a slack": added("new", lambda fs, b, other, k: dmpc.Measurement(fs.time, rule=lambda b, k: b.spare[k])),
    "sensor: of a state": added("new", lambda fs, b, other, k: dmpc.Measurement(fs.time, rule=lambda b, k: b.x[k])),
    "new: resource": added("new", lambda fs, b, other, k: dmpc.SharedResource(fs.time, uses=[b.u], capacity=4)),
    "cost: terminal": added("new", lambda fs, b, other, k: dmpc.Cost(fs.time, rule=lambda b, k: b.y[k], terminal=True)),
    "cost: staged": added("new", lambda fs, b, other, k: dmpc.Cost(fs.time, rule=lambda b, k: b.y[k])),
    "switch: free": added("new", lambda fs, b, other, k: dmpc.Input(fs.time, domain=pyo.Binary)),
    "switch: dwelling": added("new", lambda fs, b, other, k: dmpc.Input(fs.time, domain=pyo.Binary, min_on=2)),
}
# The changes that are refused, each with an accepted one that is nearly the same.
REFUSED = {
    **dict.fromkeys(("off: equation", "off: constraint", "bound: crossed", "bound: not a number"), "none"),
    **dict.fromkeys(("domain: refused", "rate: negative", "new: objective", "new: equation"), "none"),
    **dict.fromkeys(("limit: not a number", "limit: foreign variable"), "limit: number"),
    "rate: variable": "rate: signal",
    "data: empty": "data: named",
    "function: floor": "function: cos",
    "stray: free": "stray: fixed",
    "named: foreign variable": "named: own",
    "sensor: of a slack": "sensor: of a state",
}


def distinct(units):
    return [[0.3101 + 0.001 * unit + 0.1 * place for place in range(4)] for unit in range(units)]


def changed(names, time=2, numbers=None):
    fs = plant(numbers or distinct(len(names)))
    for unit, name in enumerate(names):
        CHANGES[name](fs, fs.unit[unit], fs.unit[(unit + 1) % len(names)], fs.time.at(time + 1))
    return fs


@pytest.mark.slow
def test_units_that_are_nearly_the_same_are_told_apart():
    fs = changed([name for name in CHANGES if name not in REFUSED])
    assert isinstance(assert_compiles_as_each_alone(lambda: Formulation(fs, needs_cost=False)), dict)


@pytest.mark.parametrize("name", REFUSED)
def test_a_mistake_in_a_later_unit_is_refused_in_the_same_words(name):
    fs = changed([REFUSED[name], name])
    assert "unit[1]" in assert_compiles_as_each_alone(lambda: Formulation(fs))[1]


@pytest.mark.parametrize("rates", [{"sample_time": {1: 2}}, {"horizon": {1: 1}}, {"control_horizon": {1: 1}}])
def test_a_unit_with_its_own_rate_or_horizon_is_told_apart(rates):
    assert recorded_in_full(plant(distinct(3), **rates)) == ["unit[0]", "unit[1]"]


def test_a_unit_whose_link_converts_its_units_is_told_apart():
    fs = dmpc.Flowsheet()
    fs.unit = dmpc.Subsystem(range(3))
    for b, units in zip(fs.unit.values(), (pyo.units.kW, pyo.units.kW, pyo.units.W), strict=True):
        b.made, b.taken = dmpc.Input(units=units), dmpc.Interaction(units=pyo.units.kW)
        b.wire = dmpc.Link(source=b.made, target=b.taken)
    assert_compiles_as_each_alone(lambda: Formulation(fs, needs_cost=False))
    assert recorded_in_full(fs) == ["unit[0]", "unit[2]"]


@pytest.mark.slow
@settings(max_examples=30)
@given(st.data())
def test_any_one_unit_may_differ_from_the_others_in_anything(data):
    numbers = distinct(3)
    # Numbers that coincide, cancel, or that Pyomo simplifies away.
    for unit, place in data.draw(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 3)), max_size=2)):
        neighbour = numbers[unit][place - 1]
        numbers[unit][place] = data.draw(st.sampled_from([0.0, 1.0, -1.0, 2, -0.77, neighbour, -neighbour]))
    odd = data.draw(st.sampled_from(list(CHANGES)))
    near = [name for name in CHANGES if name.partition(":")[0] == odd.partition(":")[0]]
    names = [data.draw(st.sampled_from([*near, "none"]))] * 3
    names[data.draw(st.integers(0, 2))] = odd
    fs = changed(names, data.draw(st.integers(0, TIMES - 1)), numbers)
    assert_compiles_as_each_alone(lambda: Formulation(fs))


def test_units_that_differ_in_their_data_alone_are_recorded_once():
    assert recorded_in_full(plant(distinct(3))) == ["unit[0]"]
    assert isinstance(assert_compiles_as_each_alone(lambda: Formulation(plant(distinct(3)))), dict)
    assert recorded_in_full(changed(["none", "off: row", "bound: number"])) == ["unit[0]", "unit[1]"]
    assert recorded_in_full(steam_park.build(6, 2)) == ["unit[0]"]
    assert recorded_in_full(tank_chain.build(6, 2)) == ["tank[0]", "tank[1]", "tank[5]"]


def test_a_slack_is_told_from_a_forgotten_equation_by_its_own_bounds():
    fs = dmpc.Flowsheet(sample_time=1, horizon=2, collocation_points=1)
    fs.unit = dmpc.Subsystem(range(2))
    for b, floor in zip(fs.unit.values(), (0, -math.inf), strict=True):
        b.u, b.over, b.under = dmpc.Input(fs.time), *(pyo.Var(fs.time, bounds=(floor, None)) for _ in range(2))
        b.split = pyo.Constraint(fs.time, rule=lambda b, k: b.u[k] == b.over[k] - b.under[k])
        b.cost = dmpc.Cost(fs.time, rule=lambda b, k: b.over[k] + b.under[k])
    assert "'unit[1]' has too few equations" in assert_compiles_as_each_alone(lambda: Formulation(fs))[1]


@pytest.mark.parametrize("chosen", [[1, 2], [0, 1, 2, 3], [1, 3]])
def test_a_part_of_a_plant_has_its_own_prototypes(chosen):
    fs = tank_chain.build(5, 2)
    assert isinstance(assert_compiles_as_each_alone(lambda: OwnersPart(fs, [f"tank[{i}]" for i in chosen])), dict)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["chillers", "cstr_cascade", "four_tank", "steam_park", "tank_chain", "vehicles"])
def test_a_built_in_flowsheet_compiles_as_its_units_do_alone(name):
    fs = importlib.import_module(f"dmpc_pyomo.flowsheets.{name}").build()
    assert isinstance(assert_compiles_as_each_alone(lambda: Formulation(fs)), dict)


def test_a_unit_from_a_stencil_follows_its_own_changes():
    def move(changes_first):
        fs = plant(distinct(3))
        controller = None if changes_first else dmpc.Controller(fs, "centralized")
        b = fs.unit[2]
        b.gain, b.u.rate_limit = 0.9, 0.05
        b.x[1].setlb(1.9)
        controller = controller or dmpc.Controller(fs, "centralized")
        return controller.step({f"unit[{i}].x": 1 for i in range(3)}).inputs

    assert move(changes_first=False) == pytest.approx(move(changes_first=True), abs=1e-5)


@pytest.mark.parametrize("is_collecting", [True, False])
def test_the_garbage_collector_is_left_as_it_was(is_collecting):
    (gc.enable if is_collecting else gc.disable)()
    try:
        fs = steam_park.build(2, 2)
        dmpc.Controller(fs)
        with pytest.raises(ZeroDivisionError):
            fs.unit[0].broken = pyo.Constraint(rule=lambda b: 1 / 0)
        assert gc.isenabled() == is_collecting
    finally:
        gc.enable()
