"""Scheduling models in plain Pyomo, against every schedule that there is."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.gdp import Disjunction

import dmpc_pyomo as dmpc

TARIFF = {1: 3.0, 2: 1.0, 3: 1.5, 4: 4.0}
DRAW = 0.6


def cheapest(stages):
    """The tank starts at 1, and may not fall below 0.2."""
    schedules = itertools.product(range(stages + 1), repeat=len(TARIFF))
    feasible = (one for one in schedules if (1 + np.cumsum(np.array(one) - DRAW) >= 0.2).all())
    return min(feasible, key=lambda one: np.dot(one, list(TARIFF.values())))


def over_time(domain=pyo.Binary, stages=1):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=range(5))
    m.level = pyo.Var(m.t, initialize=1, bounds=(0.2, 4))
    m.rise = DerivativeVar(m.level)
    m.pump = pyo.Var(m.t, domain=domain, bounds=(0, stages))
    m.balance = pyo.Constraint(list(TARIFF), rule=lambda m, t: m.rise[t] == m.pump[t] - DRAW)
    m.level[0].fix()
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=4)
    m.cost = pyo.Objective(expr=sum(price * m.pump[t] for t, price in TARIFF.items()))
    return m


def add_hours(b, domain=pyo.Binary, stages=1):
    """The same tank as most scheduling models are written, with no ContinuousSet."""
    b.level = pyo.Var(range(5), bounds=(0.2, 4))
    b.pump = pyo.Var(list(TARIFF), domain=domain, bounds=(0, stages))
    b.balance = pyo.Constraint(list(TARIFF), rule=lambda b, t: b.level[t] == b.level[t - 1] + b.pump[t] - DRAW)
    b.level[0].fix(1)
    return sum(price * b.pump[t] for t, price in TARIFF.items())


def by_hours(*options):
    m = pyo.ConcreteModel()
    m.cost = pyo.Objective(expr=add_hours(m, *options))
    return m


def schedule(block):
    return tuple(block.pump[t].value for t in TARIFF)


@pytest.mark.parametrize("strategy", ["price", "centralized"])
@pytest.mark.parametrize(("domain", "stages"), [(pyo.Binary, 1), (pyo.NonNegativeIntegers, 2)])
def test_integer_inputs_get_the_cheapest_schedule(domain, stages, strategy):
    m = over_time(domain, stages)
    dmpc.solve(dmpc.decompose(m, time=m.t, inputs=[m.pump]), strategy)
    assert schedule(m) == cheapest(stages)
    m = by_hours(domain, stages)
    dmpc.solve(dmpc.decompose(m, inputs=[m.pump]), strategy)
    assert schedule(m) == cheapest(stages)


def test_every_move_in_closed_loop_is_on_or_off():
    m = over_time()
    rows = dmpc.simulate(dmpc.decompose(m, time=m.t, inputs=[m.pump]), 4).trajectories
    assert set(rows["pump"]) == {0, 1}
    assert rows["level"].min() >= 0.2 - 1e-6


@pytest.mark.slow
def test_on_off_variables_with_no_time_need_no_naming_and_share_a_feeder():
    m = pyo.ConcreteModel()
    m.station = pyo.Block([0, 1])
    m.cost = pyo.Objective(expr=sum(add_hours(one) for one in m.station.values()))
    m.feeder = pyo.Constraint(list(TARIFF), rule=lambda m, t: m.station[0].pump[t] + m.station[1].pump[t] <= 1)
    solution = dmpc.solve(dmpc.decompose(m, [m.station]))
    assert np.add(schedule(m.station[0]), schedule(m.station[1])).tolist() == [1, 1, 1, 1]
    assert solution.objective == pytest.approx(sum(TARIFF.values()))


def test_a_change_of_domain_or_a_fixed_choice_counts_at_the_next_solve():
    m = by_hours(pyo.Reals)
    flowsheet = dmpc.decompose(m, [m])
    assert dmpc.solve(flowsheet).objective == pytest.approx(1 + 0.6 * 1.5)
    m.pump.domain = pyo.Binary
    assert dmpc.solve(flowsheet).objective == pytest.approx(2.5)
    m.pump[3].fix(0)
    assert dmpc.solve(flowsheet).objective == pytest.approx(4)


def test_a_piecewise_of_binaries_is_solved_where_there_is_no_time():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 3)), pyo.Var()
    m.curve = pyo.Piecewise(m.y, m.x, pw_pts=[0, 1, 2, 3], f_rule=[1, 2, 0.5, 3], pw_constr_type="EQ", pw_repn="INC")
    m.cost = pyo.Objective(expr=m.y)
    dmpc.solve(dmpc.decompose(m))
    assert [m.x.value, m.y.value] == pytest.approx([2, 0.5], abs=1e-6)


@pytest.mark.parametrize("transformation", ["gdp.bigm", "gdp.hull"])
def test_disjunctions_are_taken_once_they_are_transformed(transformation):
    """Three jobs on one machine. Smith's rule orders them by length over weight."""
    length, weight = {1: 3, 2: 2, 3: 4}, {1: 1, 2: 3, 3: 2}
    m = pyo.ConcreteModel()
    m.start = pyo.Var(list(length), bounds=(0, 20))
    m.order = Disjunction(
        [(1, 2), (1, 3), (2, 3)],
        rule=lambda m, i, j: [[m.start[i] + length[i] <= m.start[j]], [m.start[j] + length[j] <= m.start[i]]],
    )
    m.cost = pyo.Objective(expr=sum(weight[job] * m.start[job] for job in length))
    with pytest.raises(dmpc.DmpcError, match="'order' is a Disjunction.*gdp.bigm"):
        dmpc.decompose(m)
    pyo.TransformationFactory(transformation).apply_to(m)
    dmpc.solve(dmpc.decompose(m))
    assert [one.value for one in m.start.values()] == pytest.approx([6, 0, 2], abs=1e-5)


def test_an_integer_that_is_no_input_is_refused_by_name():
    m = over_time()
    m.starts = pyo.Var(m.t, domain=pyo.Binary)
    m.count = pyo.Constraint(list(TARIFF), rule=lambda m, t: m.starts[t] >= m.pump[t] - m.pump[t - 1])
    with pytest.raises(dmpc.DmpcError, match="'starts' is an integer variable.*Name it in inputs"):
        dmpc.decompose(m, time=m.t, inputs=[m.pump])
    m.cost.set_value(m.cost.expr + sum(m.starts[t] for t in TARIFF))
    assert dmpc.solve(dmpc.decompose(m, time=m.t, inputs=[m.pump, m.starts])).objective == pytest.approx(3.5)


def test_inputs_that_are_continuous_need_a_time():
    m = by_hours(pyo.Reals)
    with pytest.raises(dmpc.DmpcError, match="time=m.t"):
        dmpc.decompose(m, inputs=[m.pump])


@pytest.mark.slow
def test_a_nonlinear_model_in_one_part_gets_its_best_integers():
    """Four processes with diminishing returns. The two that run share the demand as their gains do."""
    fixed, gain = [7, 2, 3, 3], [0.7, 1.7, 1.8, 1.3]
    m = pyo.ConcreteModel()
    m.on = pyo.Var(range(4), domain=pyo.Binary)
    m.feed, m.made = pyo.Var(range(4), bounds=(0, 20)), pyo.Var(range(4), bounds=(0, 5))
    m.returns = pyo.Constraint(range(4), rule=lambda m, u: pyo.exp(m.made[u] / gain[u]) - 1 == m.feed[u])
    m.runs = pyo.Constraint(range(4), rule=lambda m, u: m.feed[u] <= 1000 * m.on[u])
    m.demand = pyo.Constraint(expr=sum(m.made.values()) >= 4)
    m.cost = pyo.Objective(expr=sum(fixed[u] * m.on[u] + m.feed[u] for u in range(4)))
    price = np.exp((4 - 1.7 * np.log(1.7) - 1.8 * np.log(1.8)) / 3.5)
    assert dmpc.solve(dmpc.decompose(m)).objective == pytest.approx(2 + 3 + 3.5 * price - 2, rel=1e-6)
    assert [on.value for on in m.on.values()] == [0, 1, 1, 0]


def lot_sizes(demand):
    """Production with a cost for each set-up, for stock that is held, and for orders that are owed."""
    m = pyo.ConcreteModel()
    m.setup, m.stock = pyo.Var(range(5), domain=pyo.Binary), pyo.Var(range(5))
    m.made, m.held, m.owed = (pyo.Var(range(5), bounds=(0, None)) for _ in range(3))
    m.rows = pyo.ConstraintList()
    for t in range(5):
        m.rows.add(m.stock[t] == (m.stock[t - 1] if t else 5) + m.made[t] - demand[t])
        m.rows.add(m.stock[t] == m.held[t] - m.owed[t])
        m.rows.add(m.made[t] <= 5 * m.setup[t])
    m.cost = pyo.Objective(expr=sum(4.6 * m.setup[t] + 0.7 * m.held[t] + 1.2 * m.owed[t] for t in range(5)))
    return m


@pytest.mark.parametrize(
    ("demand", "zero", "made"),
    [([5, 7, 6, 3, 2], 1e-28, [0, 5, 5, 5, 5]), ([0, 0, 0, 1, 7], -8e-9, [2, 5, 4, 2, 2])],
    ids=["round-off", "past the bound"],
)
def test_what_an_earlier_solve_left_for_zero_is_no_size(demand, zero, made):
    m = lot_sizes(demand)
    for t in range(5):
        m.held[t].set_value(zero, skip_validation=True)
        m.owed[t].set_value(zero, skip_validation=True)
        m.stock[t] = abs(zero) / 8
        m.made[t] = made[t] + abs(zero)
        m.setup[t].set_value(made[t] / 5, skip_validation=True)
    fresh = dmpc.solve(dmpc.decompose(lot_sizes(demand)))
    assert dmpc.solve(dmpc.decompose(m)).objective == pytest.approx(fresh.objective)
