"""Output feedback: the estimators against textbook filters, and in closed loop."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from command import call, desk  # noqa: F401
from hypothesis import given, settings
from hypothesis import strategies as st
from ponds import LEVELS, PUMPS, TARGETS, cascade, pond
from scipy.integrate import solve_ivp
from scipy.optimize import lsq_linear

import dmpc_pyomo as dmpc
from dmpc_pyomo.flowsheets import four_tank
from dmpc_pyomo.models import StateSpace, partition, regulator

NOISE, PROCESS_NOISE, INITIAL_ERROR = 0.05, 0.02, 0.5
TUNING = {"process_noise": PROCESS_NOISE, "initial_error": INITIAL_ERROR}


def discrete(step, read, states=2, sensors=1):
    """One subsystem with x[k] = step(x[k-1], u), which reads read(x)."""
    fs = dmpc.Flowsheet(1, 2, 1)
    t = fs.time
    fs.unit = b = dmpc.Subsystem()
    b.x = dmpc.State(t, range(states), initial=0.5, discrete=True)
    b.u = dmpc.Input(t, initial=0, move_weight=1)
    before, now = ({k: np.array([x[k, i] for i in range(states)]) for k in t} for x in (b.x.previous, b.x))
    b.motion = pyo.Constraint(t, range(states), rule=lambda b, k, i: b.x[k, i] == step(before[k], b.u[k])[i])
    b.y = dmpc.Measurement(t, range(sensors), rule=lambda b, k, i: read(now[k])[i], noise=NOISE)
    b.cost = dmpc.Cost(t, rule=lambda b, k: (b.x[k, 0] - 1) ** 2)
    return fs


def slopes(function, x):
    return np.array([function(x + 1e-20j * nudge).imag / 1e-20 for nudge in np.eye(len(x))]).T


def assert_follows_the_textbook_filter(step, read, states, readings, estimator, tolerance):
    controller = dmpc.Controller(discrete(step, read, states, readings.shape[1]), estimator=estimator)
    x, covariance = np.full(states, 0.5), INITIAL_ERROR**2 * np.eye(states)
    for row in readings:
        seen = np.isfinite(row)
        c = slopes(read, x)[seen]
        gain = covariance @ c.T @ np.linalg.inv(c @ covariance @ c.T + NOISE**2 * np.eye(seen.sum()))
        x, covariance = x + gain @ (row - read(x))[seen], covariance - gain @ c @ covariance
        move = controller.step({f"unit.y[{i}]": value for i, value in enumerate(row)})
        assert list(move.estimates.values()) == pytest.approx(x, abs=tolerance)
        u = move.inputs["unit.u"]
        a = slopes(lambda x, u=u: step(x, u), x)
        x, covariance = step(x, u), a @ covariance @ a.T + PROCESS_NOISE**2 * np.eye(states)


@pytest.mark.slow
@settings(max_examples=5)
@given(seed=st.integers(0, 1000), states=st.integers(1, 3), sensors=st.integers(1, 2), window=st.integers(1, 4))
def test_on_a_linear_subsystem_both_estimators_are_the_kalman_filter(seed, states, sensors, window):
    random = np.random.default_rng(seed)
    a, b, c = (random.normal(size=shape) for shape in ((states, states), states, (sensors, states)))
    a *= 1.05 / np.abs(np.linalg.eigvals(a)).max()
    readings = np.where(random.random((8, sensors)) < 0.25, np.nan, random.normal(size=(8, sensors)))

    def step(x, u):
        return np.array([one + float(gain) * u for one, gain in zip(a @ x, b, strict=True)])

    for estimator in (dmpc.Estimator(**TUNING), dmpc.Estimator("mhe", window=window, **TUNING)):
        assert_follows_the_textbook_filter(step, lambda x: c @ x, states, readings, estimator, 1e-7)


def test_on_a_nonlinear_subsystem_it_is_the_extended_kalman_filter():
    def step(x, u):
        return np.array([0.8 * x[0] + 0.3 * x[0] * x[1] + u, 0.9 * x[1] - 0.1 * x[0] ** 2])

    readings = np.array([[0.8], [1.1], [np.nan], [1.4], [1.2], [1.3]])
    estimator = dmpc.Estimator("ekf", **TUNING)
    assert_follows_the_textbook_filter(step, lambda x: np.array([x[0] + x[1] ** 2]), 2, readings, estimator, 1e-9)


def coupled(a, start=0.0):
    """Two linked subsystems of two states, each of which reads its first."""
    model = StateSpace(a, np.eye(4)[:, [0, 2]], np.eye(4), sample_time=1)
    fs = partition(model, [([0], [0, 1], [0, 1]), ([1], [2, 3], [2, 3])], horizon=3, move_weight=1, initial_state=start)
    for b in fs.unit.values():
        b.gauge = dmpc.Measurement(fs.time, rule=lambda b, k: b.x[k, 2 * b.index()], noise=0.01)
    return fs


def errors(run):
    estimates = run.trajectories.filter(regex=r"(?<!disturbance)\.estimate$")
    return estimates.to_numpy() - run.trajectories[[name.removesuffix(".estimate") for name in estimates]].to_numpy()


@pytest.mark.slow
def test_linked_estimators_hold_an_unstable_loop_and_agree_with_each_other():
    a = np.kron([[0.5, 0.5], [0.5, 0.5]], [[1.1, 0.2], [0, 0.5]])
    kalman, mhe = (
        dmpc.simulate(coupled(a), 20, "centralized", plant=coupled(a, 0.2), estimator=estimator)
        for estimator in ("kalman", dmpc.Estimator("mhe", window=3))
    )
    assert np.abs(errors(kalman)[-5:]).max() < 0.03
    assert errors(mhe) == pytest.approx(errors(kalman), abs=1e-7)


def test_without_readings_the_estimates_follow_the_linked_equations():
    controller, levels = dmpc.Controller(cascade(None, noise=0.01)), np.ones(3)

    def rate(_, level, pumps):
        outflow = np.array([0.5, 0.65, 0.8]) * np.sqrt(level)
        return (pumps + np.append(0, outflow[:2]) - outflow) / [1, 2, 3]

    for readings in ({}, {"pond[0].gauge": np.nan}, {"pond[1].gauge": None}, {"pond[2].gauge": "offline"}):
        move = controller.step(readings)
        assert move.status == "converged"
        assert list(move.estimates.values()) == pytest.approx(levels, abs=1e-6)
        levels = solve_ivp(rate, (0, 1), levels, args=(list(move.inputs.values()),), rtol=1e-10, atol=1e-12).y[:, -1]


def test_moving_horizon_estimation_solves_its_bounded_least_squares():
    readings, lowest = [0.3, -0.4, 0.35], 0.2
    estimates = {}
    for name, options in (("kalman", {}), ("mhe", {"bounds": {"unit.x[0]": (lowest, None)}})):
        fs = discrete(lambda x, u: [0.9 * x[0] + 0 * u], lambda x: x, states=1)
        controller = dmpc.Controller(fs, estimator=dmpc.Estimator(name, **TUNING, **options))
        estimates[name] = [controller.step({"unit.y[0]": value}).estimates["unit.x[0]"] for value in readings]
    motion = (np.eye(3)[1:] - 0.9 * np.eye(3)[:2]) / PROCESS_NOISE
    rows = np.vstack([np.eye(3)[:1] / INITIAL_ERROR, motion, np.eye(3) / NOISE])
    wanted = np.concatenate([[0.5 / INITIAL_ERROR, 0, 0], np.array(readings) / NOISE])
    assert estimates["kalman"][1] < 0
    assert estimates["mhe"][-1] == pytest.approx(lsq_linear(rows, wanted, (lowest, np.inf), "bvls").x[-1], abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("disturbances", "factor"), [(True, 0.9), (True, 1.1), (False, 1.1)])
def test_four_tank_has_no_offset_with_disturbance_states_alone(disturbances, factor):
    targets = pd.DataFrame({"time": [0], "side[0].target": [0.7], "side[1].target": [0.6]})
    model, plant = four_tank.build(noise=0.005), four_tank.build(noise=0.005, outlet_factor=factor)
    estimator, steps = dmpc.Estimator(disturbances=disturbances), 130 if disturbances else 50
    run = dmpc.simulate(model, steps, scenario=targets, plant=plant, estimator=estimator)
    offsets = (run.trajectories[["side[0].lower.level", "side[1].lower.level"]].iloc[30:].mean() - [0.7, 0.6]).abs()
    assert set(run.steps["status"]) == {"converged"}
    assert offsets.max() < 0.002 if disturbances else offsets.min() > 0.05


@pytest.mark.parametrize(
    ("method", "name", "column", "value"),
    [
        ("kalman", "pond.leak", "pond.leak", 0.4),
        ("mhe", "pond.leak", "pond.leak", 0.4),
        ("kalman", "pond.rain", "pond.rain", 0.1 * 1.5**0.5),
        ("kalman", "pond.outflow", "pond.outflow.disturbance", -0.1 * 1.5**0.5),
    ],
)
def test_a_named_disturbance_is_found_and_leaves_no_offset(method, name, column, value):
    run = dmpc.simulate(pond(), 16, plant=pond(leak=0.4), estimator=dmpc.Estimator(method, disturbances=[name]))
    end = run.trajectories.iloc[-4:].mean()
    assert (end["pond.level"], end[f"{column}.estimate"]) == pytest.approx((1.5, value), abs=0.006)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [None, 0.001])
def test_disturbance_states_leave_no_offset_at_three_rates(noise):
    model, plant = (cascade(supply=3, noise=noise, leaking=leaking) for leaking in (1, 0.9))
    table = dmpc.simulate(model, 40, plant=plant, estimator=dmpc.Estimator(disturbances=True)).trajectories
    assert table[LEVELS].iloc[-1].tolist() == pytest.approx(TARGETS, abs=0.01)
    assert noise is None or table["pond[2].gauge"].notna().tolist() == [sample % 4 == 0 for sample in range(41)]


def test_an_algebraic_sensor_finds_a_wrong_initial_state():
    run = dmpc.simulate(pond(seen="outflow"), 5, plant=pond(level=2.0, seen="outflow"))
    assert run.trajectories.loc[0, "pond.gauge"] == pytest.approx(0.5 * 2**0.5, abs=0.01)
    assert abs(errors(run)[-1, 0]) < 0.02


def test_the_defaults_do_not_depend_on_the_units():
    estimator = dmpc.Estimator(disturbances=True)
    runs = [dmpc.simulate(pond(unit=unit), 5, plant=pond(0.4, unit=unit), estimator=estimator) for unit in (1, 1e-4)]
    assert runs[1].trajectories["pond.pump"].tolist() == pytest.approx(runs[0].trajectories["pond.pump"], abs=1e-5)


def test_one_cooperative_iterate_meets_the_terminal_constraint_from_each_new_estimate():
    a, b, horizon = np.diag([1.2, 1.1]), np.array([[1, 0.4], [0.3, 1]]), 4

    def build(start):
        model = StateSpace(a, b, np.eye(2), sample_time=1)
        fs = regulator(model, [([0], [0]), ([1], [1])], horizon=horizon, input_bounds=(-2, 2), initial_state=start)
        for unit in fs.unit.values():
            unit.gauge = dmpc.Measurement(fs.time, rule=lambda unit, k: unit.x[k, unit.index()], noise=0.01)
        return fs

    controller = dmpc.Controller(build([0.5, -0.5]), dmpc.Cooperative(iterates=1))
    x, random = np.array([1.0, -1.0]), np.random.default_rng(0)
    for _ in range(20):
        move = controller.step({f"unit[{i}].gauge": x[i] + 0.01 * random.normal() for i in range(2)})
        end = np.array(list(move.estimates.values()))
        for inputs in move._prediction.result.plan.inputs.T:
            end = a @ end + b @ inputs
        assert (move.status != "fallback", move.rounds) == (True, 1)
        assert end == pytest.approx(0, abs=1e-7)
        x = a @ x + b @ list(move.inputs.values())
    assert np.abs(x).max() < 0.05


def test_the_noise_has_the_declared_size_and_follows_the_seed_alone():
    def noise(seed, steps, strategy):
        fs = discrete(lambda x, u: [0.5 * x[0] + u], lambda x: [x[0]] * 20, states=1, sensors=20)
        table = dmpc.simulate(fs, steps, strategy, seed=seed).trajectories
        return table.filter(like="unit.y").to_numpy() - table[["unit.x[0]"]].to_numpy()

    drawn = noise(1, 20, "price")
    assert (drawn.mean(), drawn.std()) == pytest.approx((0, NOISE), abs=0.15 * NOISE)
    assert noise(1, 2, "centralized") == pytest.approx(drawn[:3], abs=1e-12)
    assert np.abs(noise(2, 2, "price") - drawn[:3]).max() > NOISE


@pytest.mark.slow
def test_pictures_show_the_true_and_the_estimated_values():
    flags = "--set noise=0.005 --plant-set outlet_factor=1.1 --estimator mhe --estimator-option disturbances=true"
    call(f"run four_tank {flags} --seed 4 --steps 2 --out out")
    run, estimator = dmpc.load("out"), dmpc.Estimator("mhe", disturbances=True)
    plant = four_tank.build(noise=0.005, outlet_factor=1.1)
    again = dmpc.simulate(four_tank.build(noise=0.005), 2, plant=plant, estimator=estimator, seed=4)
    pd.testing.assert_frame_equal(run.trajectories, again.trajectories)
    drawn = [line.get_ydata() for axes in run.plot().axes for line in axes.lines]
    for name in ("side[0].upper.level", "side[0].upper.level.estimate"):
        assert any(np.array_equal(values, run.trajectories[name]) for values in drawn)
    assert Path("out/plot.png").stat().st_size


@pytest.mark.parametrize(("method", "reading"), [("kalman", -9999), ("kalman", -5), ("kalman", 1e300), ("mhe", 1e6)])
def test_a_wild_reading_is_left_out_and_reported(method, reading):
    misled, unread = (dmpc.Controller(pond(), estimator=method) for _ in range(2))
    assert misled.step({"pond.gauge": 1.0}) == unread.step({"pond.gauge": 1.0})
    move = misled.step({"pond.gauge": reading})
    assert (move.status, move.estimates) == ("fallback", unread.step({}).estimates)
    assert "'pond'" in move.reason
    assert misled.step({"pond.gauge": 1.45}).status == "converged"


@pytest.mark.slow
@pytest.mark.parametrize("method", ["kalman", "mhe"])
def test_a_checkpoint_gives_the_same_moves_and_estimates(method):
    estimator = dmpc.Estimator(method, disturbances=True, **({"window": 3} if method == "mhe" else {}))
    first, second = (dmpc.Controller(cascade(noise=0.01), estimator=estimator) for _ in range(2))
    for sample in range(5):
        readings = {f"pond[{i}].gauge": 1 + 0.1 * sample for i in range(3) if not sample % 2**i}
        if sample == 2:
            first.save("checkpoint.json")
            second.restore("checkpoint.json")
        move = first.step(readings)
        assert sample < 2 or second.step(readings) == move
    with pytest.raises(dmpc.DmpcError, match="another estimator"):
        dmpc.Controller(cascade(noise=0.01)).restore("checkpoint.json")


@pytest.mark.slow
def test_workers_give_the_same_run_with_estimators_at_three_rates():
    options = {"plant": cascade(noise=0.01, leaking=0.9), "estimator": dmpc.Estimator(disturbances=True)}
    here, apart = (dmpc.simulate(cascade(noise=0.01), 5, workers=count, **options) for count in (None, 2))
    assert apart.trajectories[PUMPS].to_numpy() == pytest.approx(here.trajectories[PUMPS].to_numpy(), abs=1e-7)


def test_an_undetectable_subsystem_is_named_with_its_state():
    with pytest.raises(dmpc.DmpcError, match=r"'unit' is not detectable: an error in 'unit.x\[1\]'"):
        dmpc.Controller(discrete(lambda x, u: [0.5 * x[0] + u, x[1] + x[0]], lambda x: [x[0]]))
    fading = dmpc.Controller(discrete(lambda x, u: [0.5 * x[0] + u, 0.99 * x[1] + x[0]], lambda x: [x[0]]))
    assert fading.step({"unit.y[0]": 0.5}).status == "converged"


def test_subsystems_whose_errors_grow_round_a_loop_are_named():
    with pytest.raises(dmpc.DmpcError, match=r"'unit\[0\]', 'unit\[1\]' are not detectable together.*x\[1\]"):
        dmpc.Controller(coupled(np.kron([[0.6, 0.6], [0.6, 0.6]], np.diag([0.5, 1]))))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "luenberger"}, "no estimator 'luenberger'"),
        ({"window": 3}, "has no window"),
        ({"method": "mhe", "window": 0}, "window must be"),
        ({"method": "mhe", "bounds": {"pond.level": (2, 1)}}, "in that order"),
        ({"process_noise": -1}, "not negative"),
        ({"process_noise": {"pond.levl": 1}}, "Did you mean 'pond.level'"),
        ({"disturbances": 3}, "list of names"),
        ({"disturbances": ["pond.leek"]}, "Did you mean 'pond.leak'"),
        ({"disturbances": ["pond.leak", "pond.rain"]}, "estimate fewer disturbances"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(dmpc.DmpcError, match=words):
        dmpc.Controller(pond(), estimator=dmpc.Estimator(**options))


@pytest.mark.parametrize(
    ("sets", "options", "words"),
    [
        ([], {}, "needs time and a rule"),
        ([], {"rule": lambda b, k: b.level[k], "noise": -1}, "not negative"),
        (["ab"], {"rule": lambda b, k, i: b.level[k], "noise": {"a": 1, "c": 1}}, r"noise of 'pond.extra\[b\]'"),
    ],
)
def test_a_bad_measurement_is_refused(sets, options, words):
    fs = pond()
    with pytest.raises(dmpc.DmpcError, match=words):
        fs.pond.extra = dmpc.Measurement(fs.time, *map(list, sets), **options)
        dmpc.Controller(fs)
