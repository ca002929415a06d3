"""A Piecewise, a complementarity or a network of ReLUs in a balance is refused for what it is."""

import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.mpec import Complementarity, complements

import dmpc_pyomo as dmpc


def in_a_flowsheet(add):
    fs = dmpc.Flowsheet(sample_time=1, horizon=3, collocation_points=1)
    fs.unit = b = dmpc.Subsystem()
    b.x, b.u = dmpc.State(fs.time, initial=1), dmpc.Input(fs.time, initial=0, bounds=(-1, 2))
    b.y = pyo.Var(fs.time, initialize=0)
    b.rate = pyo.Constraint(fs.time, rule=lambda b, k: b.x.dot[k] == b.y[k] - b.x[k])
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.x[k] - 0.5) ** 2 + 0.1 * (b.u[k] - 1) ** 2)
    add(b, fs.time)
    return fs


def in_a_plain_model(add):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 3))
    m.x, m.y, m.u = pyo.Var(m.t, initialize=1), pyo.Var(m.t, initialize=0), pyo.Var(m.t, initialize=0, bounds=(-1, 2))
    m.dx = DerivativeVar(m.x)
    m.rate = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.y[t] - m.x[t])
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=3)
    m.x[0].fix()
    m.cost = pyo.Objective(expr=sum((m.x[t] - 0.5) ** 2 + 0.1 * (m.u[t] - 1) ** 2 for t in (1, 2, 3)))
    add(m, m.t)
    return dmpc.decompose(m, [m], time=m.t, inputs=[m.u])


def piecewise(sense, form):
    def add(b, time):
        options = {"pw_pts": [-1, 0, 2], "f_rule": [0, 0, 2], "pw_constr_type": sense, "pw_repn": form}
        b.curve = pyo.Piecewise(time, b.y, b.u, **options)

    return add


def complementarity(transformation):
    def add(b, time):
        b.curve = Complementarity(time, rule=lambda b, k: complements(b.y[k] >= 0, b.y[k] - b.u[k] >= 0))
        if transformation:
            pyo.TransformationFactory(transformation).apply_to(b)

    return add


def by_hand(b, time):
    b.y.setlb(0)
    b.above = pyo.Constraint(time, rule=lambda b, k: b.y[k] >= b.u[k])
    b.curve = pyo.Constraint(time, rule=lambda b, k: b.y[k] * (b.y[k] - b.u[k]) <= 1e-8)


BOTH = pytest.mark.parametrize("build", [in_a_flowsheet, in_a_plain_model])


@BOTH
@pytest.mark.parametrize(
    ("add", "message"),
    [
        (piecewise("LB", "SOS2"), "is a Piecewise that is written with inequalities.*dmpc.Table"),
        (piecewise("EQ", "SOS2"), "is a Piecewise that is written with a SOSConstraint.*dmpc.Table"),
        (piecewise("EQ", "CC"), "is a Piecewise that is written with integer variables.*dmpc.Table"),
        (complementarity(None), "is a Complementarity.*dmpc.minimum"),
        (complementarity("mpec.simple_nonlinear"), "is a complementarity that is written with inequalities"),
        (complementarity("mpec.standard_form"), "is a complementarity"),
        (by_hand, "is a complementarity that is written with inequalities"),
    ],
)
def test_the_true_cause_is_named(build, add, message):
    with pytest.raises(dmpc.DmpcError, match=f"curve' {message}"):
        dmpc.solve(build(add))


@BOTH
def test_the_advice_for_a_complementarity_works(build):
    def add(b, time):
        b.curve = pyo.Constraint(time, rule=lambda b, k: dmpc.minimum(b.y[k], b.y[k] - b.u[k]) == 0)

    def smooth(b, time):
        b.curve = pyo.Constraint(time, rule=lambda b, k: b.y[k] == b.u[k])

    assert dmpc.solve(build(add)).objective == pytest.approx(dmpc.solve(build(smooth)).objective, rel=1e-5)


@BOTH
def test_a_piecewise_that_serves_a_cost_is_not_blamed_for_a_forgotten_equation(build):
    def add(b, time):
        b.y.setlb(-1)
        b.y.setub(2)
        b.wear = pyo.Var(time)
        b.curve = pyo.Piecewise(time, b.wear, b.y, pw_pts=[-1, 0, 2], f_rule=[0, 0, 2], pw_constr_type="LB")
        b.budget = pyo.Constraint(expr=sum(b.wear[k] for k in (1, 2, 3)) <= 1)

    with pytest.raises(dmpc.DmpcError, match="too few equations"):
        dmpc.solve(build(add))


def test_a_complementarity_with_a_state_is_named_though_the_state_is_fixed_at_first():
    def weir(b, time):
        b.y.setlb(0)
        b.curve = pyo.Constraint(time, rule=lambda b, k: b.y[k] * (1.5 - b.x[k]) <= 1e-6)

    with pytest.raises(dmpc.DmpcError, match="curve' is a complementarity"):
        in_a_plain_model(weir)


@pytest.mark.parametrize("transformation", ["mpec.standard_form", "mpec.nl"])
def test_a_complementarity_that_is_left_to_the_solver_is_not_dropped(transformation):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.either = Complementarity(expr=complements(m.x >= 0, m.y >= 0))
    m.cost = pyo.Objective(expr=(m.x - 2) ** 2 + (m.y - 1) ** 2)
    pyo.TransformationFactory(transformation).apply_to(m)
    with pytest.raises(dmpc.DmpcError, match="'either' is a complementarity .* a mark"):
        dmpc.decompose(m)
