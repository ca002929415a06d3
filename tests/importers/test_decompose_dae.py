"""pyomo.dae models through `decompose`, against the same models discretised by Pyomo and solved directly."""

import math

import pandas as pd
import pyomo.environ as pyo
import pytest
from plain_models import collocate, four_tank, heaters, hold, solve_directly, stage_cost, values
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

import dmpc_pyomo as dmpc

SKIP = pyo.Constraint.Skip


def decomposed(m, **options):
    return dmpc.decompose(m, [m.a, m.b], **{"time": m.t, "inputs": [m.a.u, m.b.u], "sample_time": 1} | options)


def started(m):
    m.a.x[m.t.first()].fix(0.5)
    m.b.x[m.t.first()].fix(0.8)
    return m


def tracking(m):
    m.cost = pyo.Objective(expr=sum(stage_cost(m, t) for t in m.t.get_finite_elements()[1:]))
    return m


def usual():
    return tracking(collocate(started(heaters())))


def later_values(m):
    return {name: value for name, value in values(m).items() if not name.endswith(f"[{m.t.first()}]")}


def reference_for(m):
    reference = m.clone()
    return solve_directly(hold(reference, [reference.a.u, reference.b.u]))


def assert_solves(m, reference=None, **options):
    reference = reference or reference_for(m)
    solution = dmpc.solve(decomposed(m, **options))
    assert later_values(m) == pytest.approx(later_values(reference), abs=1e-4)
    assert solution.objective == pytest.approx(pyo.value(reference.cost), rel=1e-5)
    return solution


@pytest.mark.slow
@pytest.mark.parametrize("discretised", [True, False])
def test_four_tank_gives_the_reference_cost(discretised):
    m = four_tank(discretised)
    targets = {"side[0].target": [0.65, 0.3, 0.5, 0.9], "side[1].target": [0.65, 0.3, 0.75, 0.75]}
    scenario = pd.DataFrame(targets, index=pd.Index([0, 180, 3150, 6120], name="time"))
    options = {} if discretised else {"move_weight": 0.01}
    flowsheet = dmpc.decompose(m, [m.side], time=m.t, inputs=[m.side[:].pump], sample_time=90, **options)
    run = dmpc.simulate(flowsheet, steps=100, scenario=scenario)
    assert set(run.steps["status"]) == {"converged"}
    assert run.cost == pytest.approx(0.97670, abs=1e-5)
    assert list(run.trajectories.loc[180, ["side[0].pump", "side[1].pump"]]) == pytest.approx(
        [0.280323, 0.440133], 1e-4
    )


@pytest.mark.parametrize(
    "discretise",
    [
        collocate,
        lambda m: collocate(m, points=2),
        lambda m: pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=4),
    ],
)
@pytest.mark.parametrize("start", [0.0, 10.0])
def test_a_solve_meets_the_models_own_equations_at_every_time(discretise, start):
    m = started(heaters(start))
    discretise(m)
    assert_solves(tracking(m), sample_time=None)
    assert m.a.u[start].value == m.a.u[start + 1].value
    for one in m.component_data_objects(pyo.Constraint):
        assert one.slack() > -1e-4, one.name


def _by_constraints(m):
    m.start = pyo.ConstraintList()
    m.start.add(m.a.x[0] == 0.5)
    m.start.add(m.b.x[0] - m.a.x[0] == 0.3)


def _in_the_rule(m):
    m.b.x[0].fix(0.8)
    m.a.balance[0].set_value(m.a.x[0] == 0.5)


def _by_algebraic_variables(m):
    m.a.loss[0].fix(0.5 * 0.5**2 - 0.2)
    m.b.loss[0].fix(0.5 * 0.8**2 - 0.2)


def _skipping_the_start(m):
    started(m)
    for b in (m.a, m.b):
        del b.cooling[0], b.balance[0]


def _with_the_first_input_tied(m):
    started(m).tie = pyo.Constraint(expr=m.a.u[0] == m.a.u[m.t.at(2)])


def _with_held_inputs(m):
    collocation = pyo.TransformationFactory("dae.collocation")
    collocation._ncp, collocation._nfe = {m.t.name: 3}, {m.t.name: 4}
    for variable in (m.a.u, m.b.u):
        collocation.reduce_collocation_points(started(m), var=variable, ncp=1, contset=m.t)


def _in_a_list(m):
    started(m).a.balance.deactivate()
    m.supply.deactivate()
    m.rows = pyo.ConstraintList()
    for t in m.t:
        m.rows.add(m.a.dx[t] == m.a.u[t] - m.a.loss[t])
        m.rows.add(m.a.u[t] + m.b.u[t] <= 1.6)


@pytest.mark.parametrize(
    "write",
    [
        _by_constraints,
        _in_the_rule,
        _by_algebraic_variables,
        _skipping_the_start,
        _with_the_first_input_tied,
        _with_held_inputs,
        _in_a_list,
    ],
)
def test_the_ways_of_writing_one_problem_agree(write):
    m = tracking(collocate(heaters()))
    for b in (m.a, m.b):
        b.x[0].set_value(2)
    write(m)
    assert_solves(m, reference_for(usual()))
    assert (m.b.x[0].value, m.b.loss[0].value) == pytest.approx((0.8, 0.12))


def test_a_start_at_steady_state_survives_a_solve():
    m = tracking(collocate(heaters()))
    m.a.dx[0].fix(0)
    m.b.dx[0].fix(0)
    flowsheet = decomposed(m)
    first = dmpc.solve(flowsheet)
    assert (m.a.x[0].value, m.b.x[0].value) == pytest.approx((1, math.sqrt(1.18)))
    assert dmpc.solve(flowsheet).objective == pytest.approx(first.objective)


def _moves(m):
    m.a.u[0].fix(0.3)
    m.moves = pyo.Constraint(m.t, rule=lambda m, t: (-0.2, m.a.u[t] - m.a.u[m.t.prev(t)], 0.2) if t else SKIP)


def _forecast(m):
    for t in m.t:
        m.ambient[t] = 0.2 if t <= 2 else -0.3


LIMITS = {
    "a fixed end": lambda m: m.a.x[4].fix(1.0),
    "a bound at the end": lambda m: m.a.x[4].setub(1.0),
    "a bound on a derivative": lambda m: [one.setub(0.3) for one in m.a.dx.values()],
    "a shared end": lambda m: m.add_component("end", pyo.Constraint(expr=m.a.x[4] + m.b.x[4] <= 2)),
    "a shared limit": lambda m: m.add_component("c", pyo.Constraint(m.t, rule=lambda m, t: m.a.x[t] + m.b.x[t] <= 2)),
    "a shared limit for a while": lambda m: m.add_component(
        "c", pyo.Constraint(m.t, rule=lambda m, t: m.a.x[t] + m.b.x[t] <= 2 if t in (2, 3) else SKIP)
    ),
    "moves": _moves,
    "a forecast": _forecast,
}


@pytest.mark.slow
@pytest.mark.parametrize("limit", LIMITS)
def test_limits_hold_when_the_model_says(limit):
    m = usual()
    LIMITS[limit](m)
    assert assert_solves(m).objective > 1.01 * pyo.value(reference_for(usual()).cost)
    assert dmpc.simulate(decomposed(m), steps=1).steps["status"].tolist() == ["converged"]


@pytest.mark.parametrize("discretise", [lambda m: m, collocate, lambda m: collocate(m, 8, 2, "LAGRANGE-LEGENDRE")])
def test_an_integral_is_the_true_one_and_not_trapezoids(discretise):
    def build():
        m = started(heaters())
        m.loss = Integral(m.t, rule=stage_cost)
        m.energy = Integral(m.t, rule=lambda m, t: m.a.u[t] + m.b.u[t])
        m.budget = pyo.Constraint(expr=m.energy <= 5)
        m.cost = pyo.Objective(expr=m.loss)
        return m

    reference = collocate(build())
    radau = [(16 - math.sqrt(6)) / 36, (16 + math.sqrt(6)) / 36, 1 / 9] * 4
    weighted = list(zip(radau, list(reference.t)[1:], strict=True))
    reference.cost.set_value(sum(weight * stage_cost(reference, t) for weight, t in weighted))
    reference.budget.set_value(sum(reference.a.u[t] + reference.b.u[t] for t in (1, 2, 3, 4)) <= 5)
    reference = reference_for(reference)
    m = discretise(build())
    solution = dmpc.solve(decomposed(m))
    assert solution.objective == pytest.approx(pyo.value(reference.cost), rel=1e-5)
    assert solution.prices["budget"] == pytest.approx(-reference.dual[reference.budget], rel=1e-4)
    assert m.b.x[4].value == pytest.approx(reference.b.x[4].value, rel=1e-4)


@pytest.mark.slow
def test_a_rule_for_the_end_alone_is_told_from_one_that_skips_the_start():
    def highest(rule):
        m = started(heaters())
        m.cost = pyo.Objective(expr=stage_cost(m, 0) + stage_cost(m, 4))
        m.a.cap = pyo.Constraint(m.t, rule=lambda b, t: b.x[t] <= 0.9 if rule(t) else SKIP)
        level = dmpc.solve(decomposed(m)).values["a.x"]
        return level.max(), level[4]

    assert highest(lambda t: t > 0)[0] == pytest.approx(0.9, abs=1e-5)
    peak, end = highest(lambda t: t == 4)
    assert peak > 1 and end == pytest.approx(0.9, abs=1e-5)


def test_a_controller_follows_the_model_and_takes_signals():
    m = usual()
    controller = dmpc.Controller(decomposed(m, signals=[m.target], rate_limit={m.a.u: 0.1}))
    states = {"a.x": 0.5, "b.x": 0.8}
    assert controller.step(states).inputs["a.u"] == pytest.approx(0.4)
    m.b.u.setub(0.25)
    assert controller.step(states).inputs == pytest.approx({"a.u": 0.5, "b.u": 0.25})
    assert controller.step(states, {"target": 0}).inputs == pytest.approx({"a.u": 0.4, "b.u": 0}, abs=1e-6)
    m.supply.deactivate()
    with pytest.raises(dmpc.DmpcError, match="build a new Controller"):
        controller.step(states)


def test_a_rod_discretised_in_space_is_cut_into_parts():
    pytest.importorskip("pymetis")
    m = pyo.ConcreteModel()
    m.t, m.z = ContinuousSet(bounds=(0, 1)), ContinuousSet(bounds=(0, 1))
    m.heat, m.u = pyo.Var(m.z, m.t, initialize=0), pyo.Var(m.t, initialize=0, bounds=(-2, 2))
    m.rate, m.curve = DerivativeVar(m.heat, wrt=m.t), DerivativeVar(m.heat, wrt=(m.z, m.z))
    m.law = pyo.Constraint(m.z, m.t, rule=lambda m, z, t: m.rate[z, t] == m.curve[z, t] if 0 < z < 1 else SKIP)
    m.left = pyo.Constraint(m.t, rule=lambda m, t: m.heat[0, t] == m.u[t])
    m.right = pyo.Constraint(m.t, rule=lambda m, t: m.heat[1, t] == 0)
    with pytest.raises(dmpc.DmpcError, match="'curve' is taken over 'z'. Discretise"):
        dmpc.decompose(m, time=m.t, inputs=m.u, sample_time=0.25)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, wrt=m.z, nfe=8, scheme="CENTRAL")
    collocate(m, 4, 2)
    for z in list(m.z)[1:-1]:
        m.heat[z, 0].fix(0)
    m.cost = pyo.Objective(expr=sum((m.heat[0.5, t] - 0.5) ** 2 + 0.01 * m.u[t] ** 2 for t in (0.25, 0.5, 0.75, 1)))
    reference = m.clone()
    solve_directly(hold(reference, [reference.u]))
    flowsheet = dmpc.decompose(m, time=m.t, inputs=m.u)
    assert dmpc.solve(flowsheet).objective == pytest.approx(pyo.value(reference.cost), rel=1e-4)
    assert flowsheet.partition.couplings == 2
    assert dmpc.simulate(flowsheet, steps=1).trajectories["u"][0] == pytest.approx(reference.u[0.25].value, rel=1e-4)


def test_a_term_times_zero_does_not_decide_the_start():
    """As in a solvent's balance, where it would seem to determine the extent of a reaction."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 2))
    m.c, m.extent, m.made, m.feed = (pyo.Var(m.t, initialize=1) for _ in range(4))
    m.dc = DerivativeVar(m.c)
    m.solvent = pyo.Constraint(m.t, rule=lambda m, t: m.made[t] == 0 * m.extent[t])
    m.kinetics = pyo.Constraint(m.t, rule=lambda m, t: m.extent[t] == 3 * m.c[t])
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dc[t] == m.feed[t] + m.made[t] - m.c[t] - m.extent[t])
    m.made[0].fix(0)
    m.feed[0].fix(2)
    m.at_rest = pyo.Constraint(expr=m.dc[0] == 0)
    m.cost = pyo.Objective(expr=(m.c[2] - 1) ** 2)
    dmpc.solve(dmpc.decompose(m, [m], time=m.t, inputs=[m.feed], sample_time=2))
    assert m.c[0].value == pytest.approx(0.5)


def _fixed_before_discretising(m):
    m.a.cooling.deactivate()
    m.a.loss.fix(0.1)
    collocate(m)


def _tied_states(m):
    m.a.sum = pyo.Var(m.t)
    m.a.first = pyo.Constraint(m.t, rule=lambda b, t: b.sum[t] == b.x[t] + m.b.x[t])
    m.a.second = pyo.Constraint(m.t, rule=lambda b, t: b.sum[t] == 1.3)


def _second_derivative(m):
    m.a.ddx = DerivativeVar(m.a.x, wrt=(m.t, m.t))
    m.a.smooth = pyo.Constraint(m.t, rule=lambda b, t: b.ddx[t] <= 1)


def _discounted(m):
    m.total = Integral(m.t, rule=lambda m, t: math.exp(-t) * stage_cost(m, t))
    m.cost.set_value(m.total)


def _add(rule):
    return lambda m: m.a.add_component("extra", pyo.Constraint(m.t, rule=rule))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (_fixed_before_discretising, "'a.loss' is fixed at some times only"),
        (_tied_states, "high index"),
        (_second_derivative, "'a.ddx' is a derivative of higher order"),
        (_discounted, "'total' adds up depends on the time itself"),
        (_add(lambda b, t: b.x[t] <= 2 + math.sin(t) if t != 0 else SKIP), "'a.extra' computes with the time"),
        (_add(lambda b, t: b.x[t] <= (1 if t < 2 else 2)), "'a.extra' computes with the time"),
        (_add(lambda b, t: b.u[t] <= b.u[0] + 1), "'a.extra' joins one time to another"),
        (lambda m: (m.a.x[0].unfix(), m.a.x[0].set_value(None)), "'a.x' has no initial value"),
        (lambda m: m.add_component("c", pyo.Constraint(expr=m.a.x[0] == 2)), "'c' contradicts"),
        (lambda m: (m.a.x[0].unfix(), m.a.loss[0].fix(-5)), "initial states cannot be found"),
    ],
)
def test_traps_are_refused_by_name(spoil, message):
    m = started(heaters())
    m.cost = pyo.Objective(expr=stage_cost(m, 4))
    spoil(m)
    with pytest.raises(dmpc.DmpcError, match=message):
        decomposed(m)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inputs": None}, "needs its inputs named"),
        ({"inputs": ["a.u"]}, "1 more must determine .*'b.u'"),
        ({"inputs": ["a.u", "b.uu"]}, "Did you mean 'b.u'"),
        ({"inputs": ["a.u", "b.x"]}, "neither can be an input"),
        ({"inputs": ["ambient"]}, "is a Param"),
        ({"time": "supply"}, "must be a ContinuousSet"),
        ({"sample_time": 0.7}, "not a whole number of samples"),
        ({"sample_time": -1}, "sample_time must be"),
        ({"horizon": 3}, "the horizon must span them"),
        ({"move_weight": {"a.x": 1}}, "not one of the inputs"),
        ({"move_weight": -1}, "move_weight of 'a.u'"),
        ({"signals": ["a.loss"]}, "is a free variable"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(dmpc.DmpcError, match=message):
        decomposed(usual(), **options)


def test_doubtful_readings_are_logged(caplog):
    m = started(heaters())
    m.ambient[4] = 0.5
    m.weight = pyo.Param(m.t, initialize={0: 1, 4: 2})
    m.cost = pyo.Objective(expr=sum(m.weight[t] * stage_cost(m, t) for t in m.t))
    decomposed(m)
    for doubt in ("'ambient' is known only at the two ends", "'weight' is not mutable", "written before discretising"):
        assert caplog.text.count(doubt) == 1


def test_a_model_that_is_not_discretised_needs_its_time_named():
    m = heaters()
    with pytest.raises(dmpc.DmpcError, match="name it by time="):
        dmpc.decompose(m, [m.a, m.b])
