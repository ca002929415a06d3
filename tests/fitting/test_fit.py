"""Fitted values and standard errors, against the truth behind made-up records and against SciPy."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from recorded_plants import integrated, lag, lag_course, lag_record, noise, steps, table, with_params
from scipy.optimize import least_squares

import dmpc_pyomo as dmpc

TRUTH = {"gain": 2.0, "tau": 4.0}


def assert_near(fit, truth, deviations=4.0, at_most=0.1):
    """Within so many standard errors, which are themselves small."""
    assert fit.converged, fit.remarks
    for name, value in truth.items():
        assert abs(fit.values[name] - value) < deviations * fit.standard_errors[name], fit
        assert fit.standard_errors[name] < at_most * abs(value), fit


@pytest.mark.parametrize("initial", ["fit", "declared"])
def test_values_errors_and_correlation_are_scipys(initial):
    record = lag_record(deviation=0.05)

    def errors(values):
        return lag_course(record.index, record["unit.u"], *values) - record["unit.x"]

    best = least_squares(errors, [1, 2, 0] if initial == "fit" else [1, 2], xtol=1e-14, ftol=1e-14)
    covariance = np.linalg.inv(best.jac.T @ best.jac) * 2 * best.cost / (len(record) - len(best.x))
    deviations = np.sqrt(np.diag(covariance))
    fit = dmpc.fit(lag(), record, ["gain", "tau"], initial=initial)
    assert fit.values.tolist() == pytest.approx(best.x[:2], rel=1e-4)
    assert fit.standard_errors.tolist() == pytest.approx(deviations[:2], rel=1e-3)
    assert fit.correlation.loc["gain", "tau"] == pytest.approx(covariance[0, 1] / deviations[:2].prod(), abs=1e-3)
    assert fit.rmse["unit.x"] == pytest.approx(np.sqrt(np.mean(np.asarray(best.fun)[1:] ** 2)), rel=1e-4)
    assert fit.remarks == []


def test_the_flowsheet_changes_only_when_the_fit_is_applied():
    fs = lag()
    fit = dmpc.fit(fs, lag_record(), [fs.gain, "tau"])
    assert (fs.gain.value, fs.tau.value, fs.unit.x[0].value) == (1, 2, 0)
    fit.apply()
    assert (fs.gain.value, fs.tau.value) == pytest.approx((2, 4), rel=1e-6)


def test_each_of_several_records_has_its_own_start():
    records = [lag_record(30, seed, start) for seed, start in enumerate([0, 5, -3])]
    records[1].index += 1000.5
    fit = dmpc.fit(lag(), records, TRUTH.keys())
    assert fit.values.to_dict() == pytest.approx(TRUTH, rel=1e-6)
    assert [one.predictions["unit.x"].iloc[0] for one in fit.replays] == pytest.approx([0, 5, -3], abs=1e-5)


def test_uneven_times_gaps_and_an_input_logged_on_change():
    times = np.cumsum(np.random.default_rng(0).exponential(1.5, 60))
    inputs = steps(60)
    record = table(times, u=inputs, x=lag_course(times, inputs, start=1.0))
    record.loc[record["unit.u"].diff() == 0, "unit.u"] = np.nan
    record.iloc[[0, *range(20, 31)], 1] = np.nan
    assert dmpc.fit(lag(), record, list(TRUTH)).values.to_dict() == pytest.approx(TRUTH, rel=1e-5)


def test_sensors_at_different_rates_are_weighted_by_their_noise():
    fs = lag(sensor_noise=0.2)
    fs.unit.lab = dmpc.Measurement(fs.time, rule=lambda b, k: 1000 * b.x[k], noise=2)
    exact = lag_record()
    lab = (1000 * exact["unit.x"] + noise(80, 2, 5)).where(exact.index % 10 == 0)
    record = table(exact.index, u=exact["unit.u"], y=exact["unit.x"] + noise(80, 0.2), lab=lab)

    def errors(values):
        x = lag_course(record.index, record["unit.u"], *values)
        return pd.concat([(x - record["unit.y"]) / 0.2, (1000 * x - lab).dropna() / 2])

    fit = dmpc.fit(fs, record, list(TRUTH))
    assert fit.values.tolist() == pytest.approx(least_squares(errors, [1, 2, 0]).x[:2], rel=1e-4)


def test_linked_subsystems_share_a_parameter_through_algebraic_flows():
    fs = dmpc.Flowsheet(2, 3)
    t = fs.time
    fs.valve = pyo.Param(initialize=1.0, mutable=True)

    def tank(b, i):
        b.area = pyo.Param(initialize=1.0, mutable=True)
        b.level = dmpc.State(t, initial=1, bounds=(0, 0.1))  # limits play no part
        b.inflow = (dmpc.Interaction if i else dmpc.Input)(t, initial=0.5)
        b.outflow = pyo.Var(t, initialize=0.5)
        b.law = pyo.Constraint(t, rule=lambda b, k: b.outflow[k] == fs.valve * pyo.sqrt(b.level[k]))
        b.balance = pyo.Constraint(t, rule=lambda b, k: b.area * b.level.dot[k] == b.inflow[k] - b.outflow[k])

    fs.tank = dmpc.Subsystem([0, 1], rule=tank)
    fs.pipe = dmpc.Link(fs.tank[0].outflow, fs.tank[1].inflow)
    times = 2.0 * np.arange(50)
    inputs = steps(50, low=0.2)
    levels = integrated(lambda x, u: -np.diff([u, *0.4 * np.sqrt(x)]) / [2, 3], [2, 0.5], times, inputs)
    columns = {"time": times, "tank[0].inflow": inputs, "tank[0].level": levels[:, 0], "tank[1].level": levels[:, 1]}
    fit = dmpc.fit(fs, pd.DataFrame(columns), ["valve", "tank[0].area", "tank[1].area"])
    assert fit.values.tolist() == pytest.approx([0.4, 2, 3], rel=1e-5)


@pytest.mark.parametrize("delay", [2.0, 2.6])
@pytest.mark.parametrize(("initial", "before"), [("declared", 0.0), ("fit", 0.0), ("fit", 0.7)])
def test_a_delayed_input_with_a_past_that_the_record_lacks(delay, initial, before):
    fs, b, t = with_params(gain=1.0, tau=1.0)
    b.x = dmpc.State(t, initial=0)
    b.u = dmpc.Input(t, initial=0)
    b.motion = pyo.Constraint(
        t, rule=lambda b, k: fs.tau * b.x.dot[k] == fs.gain * dmpc.delayed(b.u, k, delay) - b.x[k]
    )
    times = 0.7 * np.arange(50)
    inputs = steps(50)
    fine = np.union1d(times, times + delay)
    arrived = np.append(before, inputs)[np.searchsorted(times + delay, fine, side="right")]
    record = table(times, u=inputs, x=np.interp(times, fine, lag_course(fine, arrived)))
    assert dmpc.fit(fs, record, list(TRUTH), initial=initial).values.to_dict() == pytest.approx(TRUTH, rel=1e-5)


def test_a_delayed_state():
    """x' = -rate x(t - 1) from x = 1 is a polynomial on each unit of time."""
    fs, b, t = with_params(0.5, rate=0.3)
    b.x = dmpc.State(t, initial=1)
    b.motion = pyo.Constraint(t, rule=lambda b, k: b.x.dot[k] == -fs.rate * dmpc.delayed(b.x, k, 1.0))
    times = np.linspace(0, 6, 20)
    terms = [(-1.2 * np.maximum(times - n + 1, 0)) ** n / np.prod(np.arange(1, n + 1)) for n in range(8)]
    assert dmpc.fit(fs, table(times, x=sum(terms)), "rate").values["rate"] == pytest.approx(1.2, rel=1e-5)


@pytest.mark.parametrize("initial", ["fit", "declared"])
def test_an_unstable_plant_under_feedback(initial):
    """Running free, an error would grow by e^100 over the record."""
    fs, b, t = with_params(pole=0.2, gain=2.0)
    b.x = dmpc.State(t, initial=0)
    b.u = dmpc.Input(t, initial=0)
    b.motion = pyo.Constraint(t, rule=lambda b, k: b.x.dot[k] == fs.pole * b.x[k] + fs.gain * b.u[k])
    b.y = dmpc.Measurement(t, rule=lambda b, k: b.x[k], noise=0.01)
    x = 0.0
    rows = []
    for target, error in zip(steps(200, low=-1), noise(200, 0.01), strict=True):
        rows.append((target - 1.2 * (x + error), x + error))
        x = np.exp(0.5) * x + np.expm1(0.5) / 0.5 * rows[-1][0]
    inputs, readings = np.array(rows).T
    fit = dmpc.fit(fs, table(np.arange(200.0), u=inputs, y=readings), ["pole", "gain"], initial=initial)
    assert_near(fit, {"pole": 0.5, "gain": 1.0}, at_most=0.01)


@pytest.mark.slow
def test_an_oscillator_is_found_from_a_wrong_period():
    fs, b, t = with_params(0.5, birth=2.5, death=0.4)
    b.prey = dmpc.State(t, initial=1)
    b.hunters = dmpc.State(t, initial=1)
    b.grow = pyo.Constraint(t, rule=lambda b, k: b.prey.dot[k] == b.prey[k] * (fs.birth - b.hunters[k]))
    b.hunt = pyo.Constraint(t, rule=lambda b, k: b.hunters.dot[k] == b.hunters[k] * (b.prey[k] - fs.death))
    times = 0.5 * np.arange(100)
    x = integrated(lambda x, _: x * [0.8 - x[1], x[0] - 1.1], [2.5, 0.8], times, times)
    record = table(times, prey=x[:, 0] + noise(100, 0.05), hunters=x[:, 1] + noise(100, 0.05, 2))
    assert_near(dmpc.fit(fs, record, ["birth", "death"]), {"birth": 0.8, "death": 1.1}, at_most=0.02)


def test_a_stiff_plant_with_a_hidden_state():
    fs, b, t = with_params(gain=1.0, tau=1.0)
    b.fast = dmpc.State(t, initial=0, measured=False)
    b.x = dmpc.State(t, initial=0)
    b.u = dmpc.Input(t, initial=0)
    b.valve = pyo.Constraint(t, rule=lambda b, k: 1e-6 * b.fast.dot[k] == b.u[k] - b.fast[k])
    b.motion = pyo.Constraint(t, rule=lambda b, k: fs.tau * b.x.dot[k] == fs.gain * b.fast[k] - b.x[k])
    assert dmpc.fit(fs, lag_record(), list(TRUTH)).values.to_dict() == pytest.approx(TRUTH, rel=1e-4)


@pytest.mark.parametrize(("size", "span"), [(1e-9, 1e4), (1e9, 1e-4)])
def test_no_unit_matters(size, span):
    record = lag_record(deviation=0.05)
    plain = dmpc.fit(lag(), record, list(TRUTH))
    fs, b, t = with_params(span, gain=size, tau=2 * span)
    b.x = dmpc.State(t, initial=0)
    b.u = dmpc.Input(t, initial=0)
    b.motion = pyo.Constraint(t, rule=lambda b, k: fs.tau * b.x.dot[k] == fs.gain * b.u[k] - b.x[k])
    scaled = dmpc.fit(fs, (record * [1, size]).set_axis(record.index * span), list(TRUTH))
    assert (scaled.values / [size, span]).tolist() == pytest.approx(plain.values.tolist(), rel=1e-4)
    assert (scaled.standard_errors / [size, span]).tolist() == pytest.approx(plain.standard_errors.tolist(), rel=1e-3)


@pytest.mark.parametrize(("gain", "tau"), [(0.0, 1.0), (-3.0, 300.0), (500.0, 0.05), (1e-4, 4.0)])
def test_a_guess_may_be_far_off(gain, tau):
    assert_near(dmpc.fit(lag(gain, tau), lag_record(deviation=0.02), list(TRUTH)), TRUTH)


def test_arrhenius_law_in_a_curved_valley():
    fs, b, t = with_params(k0=1e9, energy=9000.0)
    b.c = dmpc.State(t, initial=1)
    b.T = dmpc.Input(t, initial=330)
    b.balance = pyo.Constraint(
        t, rule=lambda b, k: b.c.dot[k] == 0.2 * (1 - b.c[k]) - fs.k0 * pyo.exp(-fs.energy / b.T[k]) * b.c[k]
    )
    times = np.arange(50.0)
    inputs = steps(50, low=320, high=340)
    c = integrated(lambda c, T: 0.2 * (1 - c) - 7e10 * np.exp(-8750 / T) * c, [1], times, inputs)[:, 0]
    fit = dmpc.fit(fs, table(times, T=inputs, c=c + noise(50, 1e-3)), ["k0", "energy"])
    assert_near(fit, {"k0": 7e10, "energy": 8750})


def test_a_tank_that_starts_empty_and_runs_dry_through_a_valve_with_no_slope_at_rest():
    fs, b, t = with_params(valve=0.1)
    b.level = dmpc.State(t, initial=0)
    b.u = dmpc.Input(t, initial=0)
    b.flow = pyo.Var(t, initialize=0)
    b.law = pyo.Constraint(t, rule=lambda b, k: b.flow[k] * abs(b.flow[k]) == fs.valve**2 * b.level[k])
    b.balance = pyo.Constraint(t, rule=lambda b, k: b.level.dot[k] == b.u[k] - b.flow[k])
    times = np.arange(25.0)
    inputs = np.where(times < 12, 0.4, 0.0)
    level = integrated(lambda x, u: u - 0.3 * np.sqrt(np.maximum(x, 0)), [0], times, inputs, "RK45")[:, 0]
    record = table(times, u=inputs, level=level + noise(25, 0.01))
    assert_near(dmpc.fit(fs, record, ["valve"], initial="declared"), {"valve": 0.3})


def test_states_that_an_equation_ties_together():
    fs, b, t = with_params(gain=1.0, tau=1.0)
    b.x = dmpc.State(t, initial=0)
    b.twin = dmpc.State(t, initial=0, measured=False)
    b.u = dmpc.Input(t, initial=0)
    b.flow = pyo.Var(t, initialize=0)
    b.first = pyo.Constraint(t, rule=lambda b, k: fs.tau / 2 * b.x.dot[k] == fs.gain * b.u[k] - b.flow[k])
    b.second = pyo.Constraint(t, rule=lambda b, k: fs.tau / 2 * b.twin.dot[k] == b.flow[k] - b.twin[k])
    b.tie = pyo.Constraint(t, rule=lambda b, k: b.x[k] == b.twin[k])
    assert_near(dmpc.fit(fs, lag_record(deviation=0.02), list(TRUTH)), TRUTH)


def test_an_analyser_with_a_dead_time():
    fs = lag()
    fs.unit.y = dmpc.Measurement(fs.time, rule=lambda b, k: dmpc.delayed(b.x, k, 2.5), noise=0.01)
    times = np.arange(40.0)
    halves = np.arange(0, 40, 0.5)
    late = np.interp(times - 2.5, halves, lag_course(halves, np.repeat(steps(40), 2)))
    assert_near(dmpc.fit(fs, table(times, u=steps(40), y=late + noise(40, 0.01)), list(TRUTH)), TRUTH)


def test_a_plain_pyomo_model_has_its_own_param_and_fixed_var_fitted():
    def decomposed():
        m = pyo.ConcreteModel()
        m.t = ContinuousSet(bounds=(0, 3))
        m.gain = pyo.Param(initialize=1.0, mutable=True)
        m.unit = b = pyo.Block()
        b.tau = pyo.Var()
        b.tau.fix(2.0)
        b.x = pyo.Var(m.t, initialize=0)
        b.x[0].fix(0)
        b.dx = DerivativeVar(b.x, wrt=m.t)
        b.u = pyo.Var(m.t, initialize=0, bounds=(0, 1))
        b.motion = pyo.Constraint(m.t, rule=lambda b, k: b.tau * b.dx[k] == m.gain * b.u[k] - b.x[k])
        return m, dmpc.decompose(m, time=m.t, inputs=[b.u], sample_time=1)

    fit = dmpc.fit(decomposed()[1], lag_record(30), ["gain", "unit.tau"])
    m, other = decomposed()
    fit.apply(other)
    assert (m.gain.value, m.unit.tau.value) == pytest.approx((2, 4), rel=1e-5)


def test_an_indexed_param_stands_for_its_members_and_records_may_have_other_sensors():
    fs, b, t = with_params()
    b.tau = pyo.Param(["1", "2"], initialize=2.0, mutable=True)
    b.x = dmpc.State(t, ["1", "2"], initial=1)
    b.motion = pyo.Constraint(t, ["1", "2"], rule=lambda b, k, i: b.tau[i] * b.x.dot[k, i] == -b.x[k, i])
    times = np.arange(12.0)
    records = [table(times, **{"x[1]": np.exp(-times / 3)}), table(times, **{"x[2]": 2 * np.exp(-times / 5)})]
    fit = dmpc.fit(fs, records, ["unit.tau"])
    assert [fit.values["unit.tau[1]"], fit.values["unit.tau[2]"]] == pytest.approx([3, 5], rel=1e-5)
    assert fit.rmse["unit.x[2]"] < 1e-5


def test_a_plant_in_discrete_time():
    fs, b, t = with_params(a=0.1, g=1.0)
    b.x = dmpc.State(t, initial=0, discrete=True)
    b.u = dmpc.Input(t, initial=0)
    b.motion = pyo.Constraint(t, rule=lambda b, k: b.x[k] == fs.a * b.x.previous[k] + fs.g * b.u[k])
    fit = dmpc.fit(fs, lag_record(start=3.0), ["a", "g"])
    assert fit.values.tolist() == pytest.approx([np.exp(-0.25), -2 * np.expm1(-0.25)], rel=1e-8)


def test_a_signal_the_clock_and_a_parameter_of_a_sensor():
    fs, b, t = with_params(gain=1.0, offset=0.0)
    b.x = dmpc.State(t, initial=0)
    b.load = dmpc.Signal(t, initial=0)
    b.motion = pyo.Constraint(
        t, rule=lambda b, k: b.x.dot[k] == fs.gain * b.load[k] + pyo.sin(fs.clock[k]) - 0.5 * b.x[k]
    )
    b.y = dmpc.Measurement(t, rule=lambda b, k: b.x[k] + fs.offset)
    times = 10.3 + np.arange(40.0)
    loads = steps(40)
    x = integrated(lambda x, load: [3 * load + np.sin(x[1]) - 0.5 * x[0], 1], [1, 10.3], times, loads)[:, 0]
    fit = dmpc.fit(fs, table(times, load=loads, y=x - 0.4), ["gain", "offset"])
    assert fit.values.tolist() == pytest.approx([3, -0.4], rel=1e-5)


def test_the_robust_loss_passes_over_wild_readings_of_which_squares_warn(caplog):
    record = lag_record(160, deviation=0.02)
    clean = dmpc.fit(lag(), record, list(TRUTH))
    record.iloc[[0, 17, 50, 51, 90, 140], 1] = [-9999, 5, 4, 4, 9, 3]
    robust = dmpc.fit(lag(), record, list(TRUTH), loss="robust")
    assert ((robust.values - clean.values).abs() < clean.standard_errors).all()
    assert robust.standard_errors.tolist() == pytest.approx(clean.standard_errors.tolist(), rel=0.2)
    assert "6 readings of 'unit.x'" in robust.remarks[0]
    dmpc.fit(lag(), record.iloc[1:], list(TRUTH))
    assert "loss='robust'" in caplog.text


@pytest.mark.slow
def test_the_intervals_hold_the_truth_as_often_as_they_claim():
    """benchmarks/fitting.py does this for 200 records of a larger plant."""
    fs = lag()
    fits = [dmpc.fit(fs, lag_record(40, seed, 1.0, 0.05), list(TRUTH)) for seed in range(10)]
    distances = np.array([(fit.values - pd.Series(TRUTH)) / fit.standard_errors for fit in fits])
    assert 0.7 < np.sqrt(np.mean(distances**2)) < 1.4
