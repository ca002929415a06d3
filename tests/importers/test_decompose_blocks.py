"""Models with no blocks, and with equal blocks that are made anew at each time."""

import numpy as np
import pyomo.environ as pyo
import pytest
from plain_models import solve_directly
from pyomo.dae import ContinuousSet, DerivativeVar

import dmpc_pyomo as dmpc


@pytest.mark.parametrize("subsystems", [lambda m: [m], lambda m: m, lambda m: {"all": m}, lambda m: None])
def test_a_model_with_no_blocks_is_one_subsystem(subsystems):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=0)
    m.cost = pyo.Objective(expr=(m.x - 2) ** 2)
    dmpc.solve(dmpc.decompose(m, subsystems(m)))
    assert m.x.value == pytest.approx(2)


def test_the_model_itself_takes_what_its_blocks_leave():
    m = pyo.ConcreteModel()
    m.x, m.main = pyo.Var(), pyo.Block()
    m.main.x = pyo.Var()
    m.shared = pyo.Constraint(expr=m.x + m.main.x <= 1)
    m.cost = pyo.Objective(expr=(m.x - 1) ** 2 + (m.main.x - 2) ** 2)
    assert len(dmpc.local_problems(dmpc.decompose(m, [m, m.main]))) == 2
    dmpc.solve(dmpc.decompose(m, [m, m.main]))
    assert [m.x.value, m.main.x.value] == pytest.approx([0, 1], abs=1e-6)


def car():
    """The least time in which a car covers 100 m from rest to rest. The time is scaled by that unknown."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.duration, m.clock = pyo.Var(), pyo.Var(m.t)
    m.x, m.v = pyo.Var(m.t, bounds=(0, 150)), pyo.Var(m.t, bounds=(0, None))
    m.a = pyo.Var(m.t, bounds=(-3, 1), initialize=0)
    m.dclock, m.dx, m.dv = DerivativeVar(m.clock), DerivativeVar(m.x), DerivativeVar(m.v)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=15)
    later = list(m.t)[1:]
    m.moves = pyo.Constraint(later, rule=lambda m, t: m.dx[t] == m.duration * m.v[t])
    m.speeds = pyo.Constraint(later, rule=lambda m, t: m.dv[t] == m.duration * (m.a[t] - 0.001 * m.v[t] ** 2))
    m.ticks = pyo.Constraint(later, rule=lambda m, t: m.dclock[t] == m.duration)
    m.ends = pyo.ConstraintList()
    for variable, value in ((m.x[0], 0), (m.x[1], 100), (m.v[0], 0), (m.v[1], 0), (m.clock[0], 0)):
        m.ends.add(variable == value)
    m.cost = pyo.Objective(expr=m.duration)
    return m


@pytest.mark.slow
def test_the_least_time_is_found_with_default_settings(caplog):
    pytest.importorskip("pymetis")
    m = car()
    flowsheet = dmpc.decompose(m, time=m.t, inputs=[m.a])
    dmpc.solve(flowsheet)
    assert m.duration.value == pytest.approx(solve_directly(car()).duration.value, rel=1e-6)
    assert ("is solved in one part" in caplog.text) == (len(flowsheet.partition.subsystems) == 1)


def test_parts_that_were_asked_for_are_kept(caplog):
    pytest.importorskip("pymetis")
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, 1))
    m.demand = pyo.Constraint(expr=m.x + m.y >= 3)
    m.cost = pyo.Objective(expr=m.x**2 + m.y**2)
    flowsheet = dmpc.decompose(m, parts=2)
    with pytest.raises(dmpc.InfeasibleError):
        dmpc.solve(flowsheet)
    assert len(flowsheet.partition.subsystems) == 2
    assert "one part" not in caplog.text


def add_network(block, addresses):
    """As OMLT writes one: its layers are indexed by numbers that differ each time that it is made."""
    first, second = next(addresses), next(addresses)
    block.input, block.output = pyo.Var(initialize=0), pyo.Var(initialize=0)
    block.layer = pyo.Block(pyo.Set(initialize=[first, second]))
    signal = block.input
    for layer, weight in ((block.layer[first], 0.7), (block.layer[second], 1.5)):
        layer.z = pyo.Var(initialize=0)
        layer.activation = pyo.Constraint(expr=layer.z == pyo.tanh(weight * signal))
        signal = layer.z
    block.result = pyo.Constraint(expr=block.output == signal)
    return block


def by_time(m):
    m.net = pyo.Block(m.t)
    return dict(m.net.items())


def by_number(m):
    m.net = pyo.Block(range(len(m.t) - 1))
    return dict(zip(list(m.t)[1:], m.net.values(), strict=True))


def by_name(m):
    for number in range(len(m.t)):
        m.add_component(f"net_{number}", pyo.Block())
    return {t: m.component(f"net_{number}") for number, t in enumerate(m.t)}


def learnt_plant(blocks_of):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 2))
    m.x, m.u = pyo.Var(m.t, initialize=0), pyo.Var(m.t, initialize=0, bounds=(-2, 2))
    m.dx = DerivativeVar(m.x)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=4)
    addresses = iter(np.random.default_rng(0).permutation(1000).tolist())
    m.rate = pyo.ConstraintList()
    for number, (t, block) in enumerate(blocks_of(m).items()):
        add_network(block, addresses)
        m.add_component(f"feed_{number}", pyo.Constraint(expr=block.input == m.u[t]))
        m.rate.add(m.dx[t] == block.output - m.x[t])
    m.x[0].fix(0)
    m.cost = pyo.Objective(expr=sum((m.x[t] - 0.5) ** 2 + 0.1 * m.u[t] ** 2 for t in list(m.t)[1:]))
    return m


def assert_first_sample(rows, prefix=""):
    drive = np.tanh(1.5 * np.tanh(0.7 * rows[f"{prefix}u"].iloc[0]))
    assert drive > 0.1
    assert rows[f"{prefix}x"].iloc[1] == pytest.approx(drive * (1 - np.exp(-0.5)), rel=1e-6)


@pytest.mark.parametrize("blocks_of", [by_time, by_number, by_name])
def test_equal_blocks_at_each_time_are_one_block_over_time(blocks_of):
    m = learnt_plant(blocks_of)
    flowsheet = dmpc.decompose(m, [m], time=m.t, inputs=[m.u])
    reference = solve_directly(learnt_plant(blocks_of))
    assert dmpc.solve(flowsheet).objective == pytest.approx(pyo.value(reference.cost), rel=1e-6)
    assert all(abs(one.slack()) < 1e-6 for one in m.rate.values())
    assert_first_sample(dmpc.simulate(flowsheet, 1).trajectories)


def test_a_flowsheet_takes_them_too():
    fs = dmpc.Flowsheet(sample_time=0.5, horizon=4)
    fs.unit = b = dmpc.Subsystem()
    b.x, b.u = dmpc.State(fs.time, initial=0), dmpc.Input(fs.time, initial=0, bounds=(-2, 2))
    addresses = iter(range(1000, 0, -1))
    b.net = pyo.Block(fs.time, rule=lambda block, _: add_network(block, addresses))
    b.feed = pyo.Constraint(fs.time, rule=lambda b, k: b.net[k].input == b.u[k])
    b.rate = pyo.Constraint(fs.time, rule=lambda b, k: b.x.dot[k] == b.net[k].output - b.x[k])
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.x[k] - 0.5) ** 2 + 0.1 * b.u[k] ** 2)
    rows = dmpc.simulate(fs, 1).trajectories
    assert_first_sample(rows, "unit.")
    assert "unit.net.layer[1].z" in rows


def test_differences_that_collocation_replaces_are_warned_of(caplog):
    m = learnt_plant(by_time)
    dmpc.decompose(m, [m], time=m.t, inputs=[m.u])
    assert not caplog.text
    dmpc.decompose(m, [m], time=m.t, inputs=[m.u], sample_time=1)
    assert "replaces the model's own discretisation (BACKWARD Difference)" in caplog.text
