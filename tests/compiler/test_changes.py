"""Whatever is changed on a running controller's flowsheet, or on its decomposed model, counts or is refused."""

import pyomo.environ as pyo
import pytest
from pyomo import dae, gdp
from pyomo.core.base.matrix_constraint import MatrixConstraint

import dmpc_pyomo as dmpc


def furnish(b, time):
    """dT/dt = heat, and the room would take a heat of 2."""
    b.gain = pyo.Expression(expr=1)
    b.wanted, b.room_for = pyo.Param(initialize=2, mutable=True), pyo.Var(initialize=7, bounds=(0, 9))
    b.room_for.fix()
    b.balance = pyo.Constraint(time, rule=lambda b, k: b.rise[k] == b.heat[k])
    b.most = pyo.Constraint(time, rule=lambda b, k: b.gain * b.heat[k] <= b.room_for)
    b.cap = pyo.Constraint(time, rule=lambda b, k: b.heat[k] <= 1)
    b.cap.deactivate()
    b.extra, b.spare, b.cuts = pyo.Block(), pyo.Block(), pyo.ConstraintList()
    b.late = pyo.ConstraintList()
    b.late.deactivate()
    b.late.add(b.heat[1] <= 1)
    b.extra.floor = pyo.Constraint(time, rule=lambda _, k: b.heat[k] >= -8)
    b.spare.cap = pyo.Constraint(time, rule=lambda _, k: b.heat[k] <= 1)
    b.spare.deactivate()
    b.shown = pyo.Expression(expr=b.wanted)


def flowsheet():
    fs = dmpc.Flowsheet(sample_time=1, horizon=2, collocation_points=1)
    fs.room = b = dmpc.Subsystem()
    b.T, b.heat = dmpc.State(fs.time, initial=0), dmpc.Input(fs.time, initial=0, bounds=(-10, 10))
    b.rise = pyo.Reference(b.T.dot)
    furnish(b, fs.time)
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.heat[k] - b.wanted) ** 2)
    return fs, b, b.cost[1]


def decomposed():
    m = pyo.ConcreteModel()
    m.t, m.room = dae.ContinuousSet(initialize=[0, 1, 2]), pyo.Block()
    b = m.room
    b.T, b.heat = pyo.Var(m.t, initialize=0), pyo.Var(m.t, initialize=0, bounds=(-10, 10))
    b.rise = dae.DerivativeVar(b.T, wrt=m.t)
    b.T[0].fix()
    furnish(b, m.t)
    m.cost = pyo.Objective(expr=sum((b.heat[k] - b.wanted) ** 2 for k in (1, 2)))
    return dmpc.decompose(m, [b], time=m.t, inputs=[b.heat], sample_time=1, collocation_points=1), b, m.cost


def replace_member(b, cost):
    del b.most[1]
    b.most[1] = b.heat[1] <= 1


BOTH = pytest.mark.parametrize("build", [flowsheet, decomposed])
REFUSED = {
    "cap": lambda b, cost: b.cap.activate(),
    r"cap\[1": lambda b, cost: b.cap[1].activate(),
    "late": lambda b, cost: b.late.activate(),
    "balance": lambda b, cost: b.balance.deactivate(),
    r"most\[2": lambda b, cost: b.most[2].deactivate(),
    r"most\[1": lambda b, cost: b.most[1].set_value(b.heat[1] <= 1),
    "room.most": replace_member,
    "most": lambda b, cost: b.del_component(b.most),
    "extra": lambda b, cost: b.extra.deactivate(),
    "floor": lambda b, cost: b.del_component(b.extra),
    "spare": lambda b, cost: b.spare.activate(),
    "cuts": lambda b, cost: b.cuts.add(b.heat[1] <= 1),
    "extra.new": lambda b, cost: b.extra.add_component("new", pyo.Constraint(expr=b.heat[1] <= 1)),
    "rows": lambda b, cost: b.add_component("rows", MatrixConstraint([1.0], [0], [0, 1], [None], [1.0], [b.heat[1]])),
    "either": lambda b, cost: b.add_component("either", gdp.Disjunct()),
    "more": lambda b, cost: b.add_component("more", dmpc.Cost(expr=b.heat[1])),
    "gain": lambda b, cost: b.gain.set_value(7),
    "cost": lambda b, cost: cost.set_value(b.heat[1] ** 2),
    "room_for": lambda b, cost: b.room_for.unfix(),
    "room_for. is fixed at 7": lambda b, cost: b.room_for.setub(1),
    "heat": lambda b, cost: setattr(b.heat[1], "domain", pyo.Integers),
    "T.dot|rise": lambda b, cost: b.rise[1].setub(1),
    "rise|T.dot": lambda b, cost: b.rise[1].fix(1),
}
COUNTED = {
    "domain": (lambda b: setattr(b.heat, "domain", pyo.UnitInterval), 1),
    "bound": (lambda b: b.T[1].setub(0.5), 0.5),
    "Param": (lambda b: b.wanted.set_value(-1), -1),
    "fixed value": (lambda b: b.room_for.fix(1.5), 1.5),
    "new Expression": (lambda b: b.add_component("plot", pyo.Expression(expr=b.heat[1])), 2),
    "unused Expression": (lambda b: b.shown.set_value(4), 2),
    "removal of what was off": (lambda b: (b.del_component(b.shown), b.del_component(b.cap)), 2),
    "there and back": (lambda b: (b.cap.activate(), b.cap.deactivate()), 2),
}


@BOTH
@pytest.mark.parametrize("name", REFUSED)
def test_a_change_of_structure_is_refused_by_name_each_time(build, name):
    fs, b, cost = build()
    controller = dmpc.Controller(fs)
    REFUSED[name](b, cost)
    for _ in range(2):
        with pytest.raises(dmpc.DmpcError, match=name):
            controller.step({"room.T": 0})


@BOTH
@pytest.mark.parametrize("case", COUNTED)
def test_a_change_of_numbers_counts_and_a_harmless_one_passes(build, case):
    fs, b, _ = build()
    controller = dmpc.Controller(fs)
    assert controller.step({"room.T": 0}).inputs["room.heat"] == pytest.approx(2, abs=1e-5)
    change, heat = COUNTED[case]
    change(b)
    assert controller.step({"room.T": 0}).inputs["room.heat"] == pytest.approx(heat, abs=1e-5)


@BOTH
def test_a_controller_goes_on_once_the_change_is_undone(build):
    fs, b, _ = build()
    controller = dmpc.Controller(fs)
    b.cap.activate()
    with pytest.raises(dmpc.DmpcError):
        controller.step({"room.T": 0})
    b.cap.deactivate()
    assert controller.step({"room.T": 0}).inputs["room.heat"] == pytest.approx(2, abs=1e-5)


def test_a_signal_that_breaks_a_constraint_on_data_is_told():
    fs, b, _ = flowsheet()
    b.load = dmpc.Signal(fs.time, initial=1)
    b.permit = pyo.Constraint(fs.time, rule=lambda b, k: b.load[k] <= 2)
    controller = dmpc.Controller(fs)
    move = controller.step({"room.T": 0}, {"room.load": 3})
    assert move.status == "fallback" and "room.permit" in move.reason
    assert controller.step({"room.T": 0}, {"room.load": 2}).status == "converged"


def test_an_expression_can_be_rewritten_in_a_plant_with_a_shared_resource():
    fs = dmpc.Flowsheet(sample_time=1, horizon=5)
    fs.room = dmpc.Subsystem(range(2))
    for b in fs.room.values():
        b.T = dmpc.State(fs.time, initial=15)
        b.heat = dmpc.Input(fs.time, initial=0, bounds=(0, 3), move_weight=0.1)
        b.balance = pyo.Constraint(fs.time, rule=lambda b, k: b.T.dot[k] == b.heat[k] - 0.1 * (b.T[k] - 10))
        b.cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.T[k] - 21) ** 2)
        b.for_a_plot = pyo.Expression(expr=b.T[0] + 273.15)
    fs.boiler = dmpc.SharedResource(fs.time, uses=[b.heat for b in fs.room.values()], capacity=4)
    states = {"room[0].T": 15, "room[1].T": 15}
    controller = dmpc.Controller(fs)
    controller.step(states)
    fs.room[0].for_a_plot.set_value(1.8 * fs.room[0].T[0] + 32)
    assert controller.step(states).inputs["room[0].heat"] == pytest.approx(2, abs=1e-4)
