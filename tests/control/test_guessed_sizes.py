"""Far bounds, odd initial values and other units change no trajectory, estimate, steady state or safe move."""

import logging
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import dmpc_pyomo as dmpc
from dmpc_pyomo.agent.estimation.output_feedback import OutputFeedback
from dmpc_pyomo.agent.safety.filter import Safety
from dmpc_pyomo.agent.safety.integer import IntegerSafety
from dmpc_pyomo.closed_loop.process import process_of
from dmpc_pyomo.compiler.dae.input_constraints import input_limits
from dmpc_pyomo.compiler.formulation import Formulation

ODD = [
    {},
    {"far": 1e4},
    {"far": 1e9},
    {"far": 1e18},
    {"guess": 1e-12},
    {"guess": 1e12},
    {"start": 1e-12},
    {"unit": 1e-9},
    {"unit": 1e9},
    {"unit": 1e-9, "far": 1e9},
    {"row": 1e-9, "far": 1e9},
    {"row": 1e9, "guess": 1e-12},
]
odd = pytest.mark.parametrize("odd", ODD, ids=str)


def vessels(far=None, guess=None, start=0.0, unit=1.0, row=1.0, noise=None):
    """Two vessels in series, with a valve whose flow q follows q + q³ = level. The feed is 1, in `unit`s."""
    fs = dmpc.Flowsheet(1, 4, 3)
    t = fs.time
    bounds = (None, None) if far is None else (-far, far)
    fs.upper = a = dmpc.Subsystem()
    a.level = dmpc.State(t, initial=start * unit, bounds=bounds)
    a.feed = dmpc.Input(t, initial=unit, bounds=(unit, unit))
    a.flow = pyo.Var(t, initialize=guess, bounds=bounds)
    a.valve = pyo.Constraint(t, rule=lambda b, k: row * (b.flow[k] + b.flow[k] ** 3 / unit**2) == row * b.level[k])
    a.balance = pyo.Constraint(t, rule=lambda b, k: b.level.dot[k] == b.feed[k] - b.flow[k])
    fs.lower = b = dmpc.Subsystem()
    b.level = dmpc.State(t, initial=start * unit, bounds=bounds)
    b.inflow = dmpc.Interaction(t, initial=guess, bounds=bounds)
    b.balance = pyo.Constraint(t, rule=lambda b, k: row * b.level.dot[k] == row * (b.inflow[k] - 0.5 * b.level[k]))
    b.cost = dmpc.Cost(t, rule=lambda b, k: (b.level[k] / unit) ** 2, integral=True)
    fs.pipe = dmpc.Link(source=a.flow, target=b.inflow)
    for block in (a, b) if noise else ():
        block.gauge = dmpc.Measurement(t, rule=lambda b, k: b.level[k], noise=noise * unit)
    return fs


def reference(samples):
    """The levels and the integral cost at each sample."""

    def rates(_, x):
        flow = brentq(lambda q: q + q**3 - x[0], -5, 5, xtol=1e-15)
        return [1 - flow, flow - 0.5 * x[1], x[1] ** 2]

    return solve_ivp(rates, (0, samples), [0, 0, 0], t_eval=range(samples + 1), rtol=1e-12, atol=1e-13).y.T


@odd
def test_the_simulated_plant_follows_scipy(odd):
    unit = odd.get("unit", 1.0)
    process, expected = process_of(vessels(**odd), None, 0), reference(3)
    for sample in range(3):
        simulated = process.advance(sample, np.array([unit]))[1]
        assert simulated.end[process.dynamics.states] / unit == pytest.approx(expected[sample + 1, :2], rel=1e-7)
        assert simulated.other_costs == pytest.approx(expected[sample + 1, 2] - expected[sample, 2], rel=1e-6)


@pytest.mark.parametrize(("start", "rate"), [(1e9, 5), (1, 5), (1e-9, -5)])
def test_a_state_that_leaves_its_initial_magnitude_keeps_its_digits(start, rate):
    fs = dmpc.Flowsheet(1, 1, 1)
    fs.unit = b = dmpc.Subsystem()
    b.x = dmpc.State(fs.time, initial=start)
    b.motion = pyo.Constraint(fs.time, rule=lambda b, k: b.x.dot[k] == -rate * b.x[k])
    process = process_of(fs, None, 0)
    for sample in range(8):
        process.advance(sample, np.empty(0))
    assert process.readings(8)["unit.x"] / (start * math.exp(-8 * rate)) == pytest.approx(1, rel=1e-5)


@pytest.mark.parametrize("outflow", [lambda x: pyo.exp(x) - 1, lambda x: 0.3 * pyo.sqrt(x), lambda x: 5 * pyo.sqrt(x)])
@pytest.mark.parametrize("feed", [0, 1e-9])
def test_a_state_comes_to_rest_at_zero_through_round_off_and_a_root(outflow, feed):
    fs = dmpc.Flowsheet(5, 1, 1)
    fs.unit = b = dmpc.Subsystem()
    b.x = dmpc.State(fs.time, initial=1, bounds=(0, 4))
    b.motion = pyo.Constraint(fs.time, rule=lambda b, k: b.x.dot[k] == feed - outflow(b.x[k]))
    process = process_of(fs, None, 0)
    for sample in range(12):
        process.advance(sample, np.empty(0))
    assert process.readings(12)["unit.x"] == pytest.approx(0, abs=1e-8)


def estimates(fs, estimator, readings):
    formulation = Formulation(fs)
    feedback = OutputFeedback(formulation, estimator)
    parameters, found = formulation.read_parameters(), []
    for row in readings:
        assert not feedback.take(row, np.isfinite(row), np.ones(2, dtype=bool), parameters)
        feedback.pass_sample(np.array([fs.upper.feed[0].value]), None, parameters)
        found.append(list(feedback.estimates().values()))
    return np.array(found)


@pytest.mark.slow
@odd
@pytest.mark.parametrize("method", ["kalman", "mhe"])
def test_with_stated_deviations_the_estimate_of_an_exact_plant_is_scipys(odd, method):
    unit, levels = odd.get("unit", 1.0), reference(4)[:, :2]
    readings = np.full(levels.shape, np.nan)  # so that it only predicts
    estimator = dmpc.Estimator(method, process_noise=0.01 * unit, initial_error=0.1 * unit)
    assert estimates(vessels(noise=0.02, **odd), estimator, readings) / unit == pytest.approx(levels, abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("odd", [one for one in ODD if one.keys() != {"unit"}], ids=str)
@pytest.mark.parametrize("method", ["kalman", "mhe"])
def test_the_default_deviations_are_those_without_the_odd_numbers(odd, method):
    unit, levels = odd.get("unit", 1.0), reference(4)[:, :2]
    readings = levels + 0.02 * np.random.default_rng(0).standard_normal(levels.shape) + 0.1
    plain = estimates(vessels(noise=0.02), dmpc.Estimator(method), readings)
    found = estimates(vessels(noise=0.02, **odd), dmpc.Estimator(method), unit * readings)
    assert found / unit == pytest.approx(plain, abs=1e-5)


@pytest.mark.parametrize("far", [1e9, 1e18])
def test_an_exact_sensor_is_believed_whatever_the_bounds(far):
    readings = np.array([[0.3, 0.1], [0.7, 0.4], [0.8, 0.5]])
    estimator = dmpc.Estimator(process_noise=0.01, initial_error=0.5)
    assert estimates(vessels(far=far), estimator, readings) == pytest.approx(readings, abs=1e-6)


def test_a_far_upper_bound_does_not_let_a_broken_sensor_pass():
    fs = vessels(far=1e9, noise=0.02)
    fs.lower.level.setlb(0)
    formulation = Formulation(fs)
    feedback = OutputFeedback(formulation, dmpc.Estimator())
    is_due = np.ones(2, dtype=bool)
    lost = feedback.take(np.array([0.0, -9999.0]), is_due, is_due, formulation.read_parameters())
    assert list(lost) == [1]


@odd
@pytest.mark.parametrize("find", [dmpc.steady_state, dmpc.steady_target])
def test_the_steady_state_is_the_closed_form(odd, find):
    rest = find(vessels(**odd))
    found = np.array([rest[name] for name in ("upper.level", "upper.flow", "lower.level")])
    assert found / odd.get("unit", 1.0) == pytest.approx([2, 1, 2], rel=1e-5)


@odd
def test_the_linear_system_is_the_closed_form(odd, caplog):
    unit = odd.get("unit", 1.0)
    with caplog.at_level(logging.WARNING, "dmpc_pyomo"):
        system = dmpc.linearize(vessels(**odd), at={"upper.level": 2 * unit, "lower.level": 2 * unit})
    assert np.asarray(system.A) == pytest.approx(np.array([[-0.25, 0], [0.25, -0.5]]))
    assert not caplog.text


def test_a_far_bound_hides_no_drift_from_linearize(caplog):
    dmpc.linearize(vessels(far=1e9))
    assert "no steady state" in caplog.text


def boiler(far=None, guess=None, unit=1.0, row=1.0, use="linear", has_stages=False):
    """Two rooms that share 4 `unit`s of heat, each through a variable `drawn`."""
    fs = dmpc.Flowsheet(1, 2, 1)
    t = fs.time
    fs.room = dmpc.Subsystem(range(2))
    for b in fs.room.values():
        b.heat = dmpc.Input(t, initial=0, bounds=(0, far))
        b.drawn = pyo.Var(t, initialize=guess)
        power = 1 if use == "linear" else 2
        b.meter = pyo.Constraint(t, rule=lambda b, k, n=power: b.drawn[k] ** n == b.heat[k] ** n)
        b.use = pyo.Expression(t, rule=lambda b, k: row * b.drawn[k])
        b.cost = dmpc.Cost(t, rule=lambda b, k: b.heat[k])
    uses = [b.use for b in fs.room.values()]
    if has_stages:
        b.stages = dmpc.Input(t, initial=0, bounds=(0, 9), domain=pyo.Integers)
        b.staged = pyo.Expression(t, rule=lambda b, k: 1.5 * row * unit * b.stages[k])
        uses.append(b.staged)
    fs.heat = dmpc.SharedResource(t, uses=uses, capacity=4 * unit * row)
    return fs


def secured(fs, wanted, kind=Safety):
    formulation = Formulation(fs)
    safety = kind(formulation.problem, input_limits(formulation))
    with np.errstate(all="ignore"):
        return safety.secure(np.array(wanted), formulation.read_parameters(), np.zeros(len(wanted), dtype=bool))


@pytest.mark.parametrize("odd", [one for one in ODD if "start" not in one], ids=str)
def test_the_safe_move_is_the_nearest_within_the_capacity(odd):
    unit = odd.get("unit", 1.0)
    move, unmet = secured(boiler(**odd), [3 * unit, 2 * unit])
    assert not unmet
    assert move.sum() / unit == pytest.approx(4, rel=1e-11)
    assert move / unit == pytest.approx([2.5, 1.5], abs=0.25)


@pytest.mark.parametrize("guess", [1e-12, 1, 1e12])
def test_the_safe_move_solves_a_nonlinear_use_from_any_guess(guess):
    move, unmet = secured(boiler(guess=guess, use="square"), [3.0, 2.0])
    assert not unmet
    assert move.sum() == pytest.approx(4, rel=1e-11)


@pytest.mark.parametrize("far", [10, 1e9, 1e18])
def test_the_safe_move_with_stages_keeps_to_the_capacity(far):
    move, unmet = secured(boiler(far=far, has_stages=True), [0.5, 0.25, 4], IntegerSafety)
    assert not unmet
    assert move == pytest.approx([0.5, 0.25, 2], abs=0.3)
    assert move @ [1, 1, 1.5] <= 4 + 1e-11


def test_small_data_that_break_a_limit_are_not_taken_for_rounding():
    fs = boiler()
    fs.room[0].impurity = pyo.Param(initialize=5e-9, mutable=True)
    fs.room[0].pure = pyo.Constraint(expr=fs.room[0].impurity <= 1e-9)
    with pytest.raises(dmpc.InfeasibleError, match="pure"):
        dmpc.solve(fs)
