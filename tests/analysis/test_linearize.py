"""Linear systems, steady states and targets of flowsheets."""

import logging

import control
import numpy as np
import pyomo.environ as pyo
import pytest
from linear_reference import COLUMN, columns, step_coefficients
from scipy.optimize import brentq

import dmpc_pyomo as dmpc
from dmpc_pyomo.flowsheets import evaporator, fisher_seborg, four_tank, resource_qp, steam_park
from dmpc_pyomo.models import StateSpace, TransferMatrix, partition

PAIRS = [([0], [0]), ([1], [1])]


def rate_constant(temperature, exp=np.exp):
    return 7.2e10 * exp(-8750 / temperature)


def coolant_for(temperature):
    k = rate_constant(temperature)
    return temperature - (350 - temperature + 209.2 * k / (1 + k)) / 2.092


def reactor(temperature=350, concentration=0.5, soft=False):
    """Exothermic, with three steady states at its initial coolant temperature. The middle one is unstable."""
    fs = dmpc.Flowsheet(0.1, 3)
    t = fs.time
    fs.r = b = dmpc.Subsystem()
    b.c = dmpc.State(t, initial=concentration, bounds=(0, 1))
    b.T = dmpc.State(t, initial=temperature, bounds=(280, 400), soft=soft)
    b.coolant = dmpc.Input(t, initial=300, bounds=(250, 350), move_weight=0.1)
    b.feed, b.target = dmpc.Signal(t, initial=350), dmpc.Signal(t, initial=360)
    b.rate = pyo.Var(t)
    b.conversion = pyo.Expression(t, rule=lambda b, k: 1 - b.c[k])
    b.kinetics = pyo.Constraint(t, rule=lambda b, k: b.rate[k] == rate_constant(b.T[k], pyo.exp) * b.c[k])
    b.mass = pyo.Constraint(t, rule=lambda b, k: b.c.dot[k] == 1 - b.c[k] - b.rate[k])
    b.heat = pyo.Constraint(
        t, rule=lambda b, k: b.T.dot[k] == b.feed[k] - b.T[k] + 209.2 * b.rate[k] + 2.092 * (b.coolant[k] - b.T[k])
    )
    b.cost = dmpc.Cost(t, rule=lambda b, k: (b.T[k] - b.target[k]) ** 2)
    return fs


@pytest.mark.parametrize(
    ("start", "between"), [((310, 0.95), (300, 335)), ((348, 0.5), (340, 360)), ((380, 0.1), (360, 390))]
)
def test_the_steady_state_near_the_initial_values_is_found(start, between):
    expected = brentq(lambda temperature: coolant_for(temperature) - 300, *between)
    assert dmpc.steady_state(reactor(*start))["r.T"] == pytest.approx(expected, abs=1e-4)


def test_the_matrices_are_the_derivatives(caplog):
    fs = reactor()
    point = dmpc.steady_target(fs)
    with caplog.at_level(logging.WARNING):
        system = dmpc.linearize(fs, point, inputs=["r.coolant", "r.feed"], outputs=["r.conversion", "r.rate"])
    k = rate_constant(360)
    slopes = np.array([k, k / (1 + k) * 8750 / 360**2])
    np.testing.assert_allclose(system.A, [[-1, 0] - slopes, [0, -3.092] + 209.2 * slopes], rtol=1e-6)
    np.testing.assert_allclose(system.B, [[0, 0], [2.092, 1]], atol=1e-12)
    np.testing.assert_allclose(system.C, [[-1, 0], slopes], rtol=1e-6)
    assert (system.dt, system.input_labels, system.state_labels) == (0, ["r_coolant", "r_feed"], ["r_c", "r_T"])
    assert not caplog.records


def test_a_sample_time_gives_the_zero_order_hold():
    fs = four_tank.build(horizon=2)
    point = dmpc.steady_state(fs)
    expected, found = control.c2d(dmpc.linearize(fs, point), 30), dmpc.linearize(fs, point, sample_time=30)
    np.testing.assert_allclose(np.hstack([found.A, found.B]), np.hstack([expected.A, expected.B]), atol=1e-12)
    assert found.dt == 30


def test_the_gain_across_links_is_the_slope_of_the_steady_state():
    fs, levels = four_tank.build(horizon=2), ["side[0].lower.level", "side[1].lower.level"]
    high, low = (dmpc.steady_state(fs, {"side[0].pump": 1.63 + change}) for change in (0.01, -0.01))
    gain = control.dcgain(dmpc.linearize(fs, dmpc.steady_state(fs), inputs="side[0].pump", outputs=levels))
    assert gain.ravel() == pytest.approx([(high[name] - low[name]) / 0.02 for name in levels], rel=1e-5)


def test_a_point_that_drifts_is_reported(caplog):
    dmpc.linearize(reactor(300, 1))
    assert "no steady state" in caplog.text and "'r.T'" in caplog.text


def test_a_discrete_flowsheet_gives_its_own_matrices():
    system = dmpc.linearize(evaporator.build(horizon=2))
    np.testing.assert_allclose(system.A, [[1, 0.0975, 0.3692], [0, 0.9048, 0], [0, -0.0096, 0.9467]], atol=1e-12)
    np.testing.assert_allclose(system.B[0], [-0.1050, 0.3795, -0.0014], atol=1e-12)
    assert system.dt == 1


def test_dead_times_become_states():
    fs = partition(TransferMatrix(COLUMN), PAIRS, sample_time=2, horizon=2, disturbances=[2])
    inputs, outputs = ["unit[0].u[0]", "unit[1].u[1]", "d[2]"], ["unit[0].y[0]", "unit[1].y[1]"]
    response = control.step_response(dmpc.linearize(fs, inputs=inputs, outputs=outputs), 2 * np.arange(9)).outputs
    np.testing.assert_allclose(response.transpose(2, 0, 1)[1:], step_coefficients(COLUMN, 2, 8), atol=1e-9)


@pytest.mark.parametrize(("feed_through", "states"), [(0.0, [0]), (0.3, [0]), (0.0, [0, 1])])
def test_a_partitioned_model_comes_back(feed_through, states):
    parts = [(0, 0, states), (1, 1, [state for state in (0, 1) if state not in states])]
    model = StateSpace([[0.5, 0.2], [0.1, 0.7]], np.eye(2), [[1, 2], [0.5, -1]], [[0, feed_through], [0, 0]])
    fs = partition(model, parts, sample_time=0.5, horizon=3, setpoint=1, move_weight=1)
    system, run = dmpc.linearize(fs, outputs=["unit[0].y[0]", "unit[1].y[1]"]), dmpc.simulate(fs, 4)
    response = control.forced_response(system, inputs=columns(run, "u").T).outputs
    np.testing.assert_allclose(response.T, columns(run, "y"), atol=1e-9)


@pytest.mark.parametrize(("soft", "target", "reached"), [(False, 360, 360), (False, 450, 400), (4.0, 410, 408)])
def test_the_target_keeps_to_the_limits(soft, target, reached):
    point = dmpc.steady_target(reactor(soft=soft), {"r.target": target})
    assert (point["r.T"], point["r.coolant"]) == pytest.approx((reached, coolant_for(reached)), abs=1e-3)


def test_the_target_shares_a_resource():
    fs = partition(StateSpace(-np.eye(2), np.eye(2)), PAIRS, sample_time=1, horizon=2, setpoint=1, output_weight=[1, 3])
    fs.supply = dmpc.SharedResource(fs.time, uses=[fs.unit[0].u[:, 0], fs.unit[1].u[:, 1]], capacity=1)
    point = dmpc.steady_target(fs)
    assert (point["unit[0].x[0]"], point["unit[1].x[1]"]) == pytest.approx((0.25, 0.75), abs=1e-6)


def test_the_target_is_a_steady_state():
    fs = steam_park.build()
    point = dmpc.steady_target(fs)
    inputs = {name: value for name, value in point.items() if name.endswith((".feed", ".steam"))}
    assert dmpc.steady_state(fs, inputs) == pytest.approx(point, rel=1e-5)


@pytest.mark.parametrize(("state_unit", "input_unit"), [(1e-9, 1), (1, 1e6), (1e5, 1e-4)])
def test_the_target_of_deviation_variables_in_any_units(state_unit, input_unit):
    fs = dmpc.Flowsheet(1, 2, 1)
    fs.a = b = dmpc.Subsystem()
    b.x, b.u = dmpc.State(fs.time, initial=0), dmpc.Input(fs.time, initial=0)
    b.motion = pyo.Constraint(fs.time, rule=lambda b, k: b.x.dot[k] == 5 * state_unit / input_unit * b.u[k] - b.x[k])
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.x[k] / state_unit - 1) ** 2)
    assert dmpc.steady_target(fs)["a.u"] / input_unit == pytest.approx(0.2, rel=1e-4)


@pytest.mark.slow
def test_an_integrator_rests_only_if_its_inputs_balance():
    fs = fisher_seborg.build(horizon=2)
    assert dmpc.steady_state(fs)["unit[1].W2"] == pytest.approx(0, abs=1e-9)
    assert dmpc.steady_target(fs)["unit[1].W2"] == pytest.approx(1)
    with pytest.raises(dmpc.ConvergenceError, match=r"'unit\[0\].W1'.* did not come to rest"):
        dmpc.steady_state(fs, {"unit[0].B1": 0.1})


def test_a_target_beyond_the_limits_is_infeasible():
    fs = partition(StateSpace(-1, 1), [(0, 0)], sample_time=1, horizon=2, input_bounds=(0, 1), state_bounds=(2, 3))
    with pytest.raises(dmpc.InfeasibleError, match="Widen the limits"):
        dmpc.steady_target(fs)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dmpc.linearize(resource_qp.build()), "needs a flowsheet with time"),
        (lambda: dmpc.linearize(reactor(), {"r.colant": 1}), "Did you mean 'r.coolant'"),
        (lambda: dmpc.linearize(reactor(), inputs=["r.T"]), "no input or signal"),
        (lambda: dmpc.linearize(reactor(), outputs=[reactor().r.T]), "as a string"),
        (lambda: dmpc.linearize(reactor(), outputs=[]), "at least one"),
        (lambda: dmpc.linearize(reactor(), sample_time=1e6), "Shorten the sample_time"),
        (lambda: dmpc.linearize(evaporator.build(horizon=2), sample_time=2), "Leave sample_time out"),
        (lambda: dmpc.linearize(four_tank.build(horizon=2), {"side[0].upper.level": 0}), "no finite slope in .*upper"),
        (lambda: dmpc.steady_state(reactor(), {"r.coolant": np.nan}), "finite number"),
        (lambda: dmpc.steady_state(reactor(), {"r.T": 300}), "no input"),
        (lambda: dmpc.steady_target(reactor(), [360]), "dict by name"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(dmpc.DmpcError, match=message):
        call()
