"""Sensors with a dead time, and estimates that are at their limits or have gone astray."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

import dmpc_pyomo as dmpc
from dmpc_pyomo.models import TransferMatrix, partition

NOISE, DRIFT, FIRST_ERROR = 0.02, 0.05, 0.5


def lab(delay, load=0.0, noise=1e-4):
    fs = dmpc.Flowsheet(1, 8)
    fs.a = b = dmpc.Subsystem()
    b.x, b.u = dmpc.State(fs.time, initial=0), dmpc.Input(fs.time, initial=0, bounds=(-3, 3), move_weight=1)
    b.balance = pyo.Constraint(fs.time, rule=lambda b, k: 5 * b.x.dot[k] == b.u[k] + load - b.x[k])
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.x[k] - 1) ** 2)
    b.lab = dmpc.Measurement(fs.time, rule=lambda b, k: dmpc.delayed(b.x, k, delay), noise=noise)
    return fs


def sampled_lab(delay):
    fs = dmpc.Flowsheet(1, 3, 1)
    fs.a = b = dmpc.Subsystem()
    b.x, b.u = dmpc.State(fs.time, initial=0.3, discrete=True), dmpc.Input(fs.time, initial=0, move_weight=1)
    b.motion = pyo.Constraint(fs.time, rule=lambda b, k: b.x[k] == 0.9 * b.x.previous[k] + 0.2 * b.u[k])
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.x[k] - 1) ** 2)
    b.lab = dmpc.Measurement(fs.time, rule=lambda b, k: dmpc.delayed(b.x, k, delay), noise=NOISE)
    return fs


def least_squares(delay, readings, inputs):
    """The last state of the whole course that fits the start, the equations and the readings best."""
    unit = np.eye(len(readings))
    rows = [(unit[0], 0.3, FIRST_ERROR)]
    rows += [(unit[k + 1] - 0.9 * unit[k], 0.2 * u, DRIFT) for k, u in enumerate(inputs)]
    rows += [(unit[max(k - delay, 0)], y, NOISE) for k, y in enumerate(readings) if math.isfinite(y)]
    matrix, wanted, deviations = (np.array(part) for part in zip(*rows, strict=True))
    return np.linalg.lstsq(matrix / deviations[:, None], wanted / deviations, rcond=None)[0][-1]


@pytest.mark.slow
@pytest.mark.parametrize(("method", "delay"), [("kalman", 1), ("kalman", 4), ("mhe", 4)])
def test_late_results_with_gaps_give_the_least_squares_estimate(method, delay, tmp_path):
    window = {"window": 3} if method == "mhe" else {}
    estimator = dmpc.Estimator(method, process_noise=DRIFT, initial_error=FIRST_ERROR, **window)
    controller, spare = (dmpc.Controller(sampled_lab(delay), estimator=estimator) for _ in range(2))
    random, readings, inputs = np.random.default_rng(delay), [], []
    for sample in range(12):
        readings.append(random.uniform(0, 1) if sample % 3 != 1 else math.nan)
        move = controller.step({"a.lab": readings[-1]})
        assert move.estimates == pytest.approx({"a.x": least_squares(delay, readings, inputs)}, abs=1e-6)
        inputs.append(move.inputs["a.u"])
        if sample == 5:
            controller.save(tmp_path / "one.json")
            spare.restore(tmp_path / "one.json")
            controller = spare


@pytest.mark.slow
@pytest.mark.parametrize("delay", [4, 2.5, 0.5])
def test_a_simulated_analyser_reads_the_state_as_it_was(delay):
    course = dmpc.simulate(lab(delay, noise=0.0), 8).trajectories
    for time in range(5, 9):
        drawn = time - delay
        start = course.loc[math.floor(drawn)]
        exact = start["a.u"] + (start["a.x"] - start["a.u"]) * math.exp(-(drawn % 1) / 5)
        assert course["a.lab"][time] == pytest.approx(exact, abs=1e-5)
    assert course["a.x.estimate"].to_numpy() == pytest.approx(course["a.x"].to_numpy(), abs=1e-4 if delay > 1 else 2e-2)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "delay"), [("kalman", 1.5), ("mhe", 1.5), ("kalman", 3)])
def test_a_state_that_is_seen_only_through_a_pipe_is_found(method, delay):
    def build(upstream):
        fs = dmpc.Flowsheet(1, 4)
        fs.a = b = dmpc.Subsystem()
        b.hidden, b.x = dmpc.State(fs.time, initial=upstream), dmpc.State(fs.time, initial=1)
        b.u = dmpc.Input(fs.time, initial=0)
        b.one = pyo.Constraint(fs.time, rule=lambda b, k: 20 * b.hidden.dot[k] == 2 * b.u[k] - b.hidden[k])
        b.two = pyo.Constraint(fs.time, rule=lambda b, k: 3 * b.x.dot[k] == dmpc.delayed(b.hidden, k, delay) - b.x[k])
        b.gauge = dmpc.Measurement(fs.time, rule=lambda b, k: 10 * b.x[k], noise=1e-4)
        b.cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.u[k] - pyo.sin(fs.clock[k])) ** 2)
        return fs

    last = dmpc.simulate(build(1.0), 10, plant=build(1.3), estimator=method).trajectories.iloc[-1]
    assert last["a.hidden.estimate"] == pytest.approx(last["a.hidden"], abs=2e-3)


@pytest.mark.slow
def test_a_result_every_third_sample_removes_an_offset():
    controller, course = dmpc.Controller(lab(4, noise=0.01), estimator=dmpc.Estimator(disturbances=True)), [0.0] * 5
    for sample in range(50):
        u = controller.step({} if sample % 3 else {"a.lab": course[-5]}).inputs["a.u"] + 0.5
        course.append(u + (course[-1] - u) * math.exp(-1 / 5))
    assert course[-1] == pytest.approx(1, abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["kalman", "mhe"])
def test_an_integrating_transfer_function_is_controlled_without_offset(method):
    model = TransferMatrix([[(0.2, [1, 0])]], inputs=["u"], outputs=["y"])
    fs = partition(model, {"a": (["u"], ["y"])}, sample_time=1, horizon=10, move_weight=1)
    controller, level = dmpc.Controller(fs, estimator=dmpc.Estimator(method, disturbances=True)), 0.0
    for _ in range(40):
        level += 0.2 * controller.step({"unit[a].y[y]": level}).inputs["unit[a].u[u]"] + 0.5
    assert abs(level) < 0.01


def tank(pump=(0, 1), noise=0.05):
    fs = dmpc.Flowsheet(1, 4, 2)
    fs.a = b = dmpc.Subsystem()
    b.level = dmpc.State(fs.time, initial=1, bounds=(0.05, 3))
    b.pump = dmpc.Input(fs.time, initial=0.5, bounds=pump, move_weight=0.1)
    b.inflow = dmpc.Signal(fs.time, initial=0)
    b.balance = pyo.Constraint(
        fs.time, rule=lambda b, k: 4 * b.level.dot[k] == b.pump[k] + b.inflow[k] - 0.5 * pyo.sqrt(b.level[k])
    )
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.level[k] - 1) ** 2)
    b.gauge = dmpc.Measurement(fs.time, rule=lambda b, k: b.level[k], noise=noise)
    return fs


@pytest.mark.slow
@pytest.mark.parametrize("wild", [9999, -9999])
@pytest.mark.parametrize("estimator", ["kalman", "mhe", dmpc.Estimator(disturbances=True)], ids=str)
def test_an_estimate_that_a_wild_signal_threw_starts_again_from_the_readings(estimator, wild):
    controller = dmpc.Controller(tank(), estimator=estimator)
    for sample in range(7):
        move = controller.step({"a.gauge": 1.0}, {"a.inflow": wild if sample == 2 else 0}, {"a.pump": 0.5})
        assert sample != 3 or "starts again" in move.reason
    assert move.status == "converged" and move.estimates["a.level"] == pytest.approx(1, abs=0.01)


def test_a_wild_read_back_does_not_reach_the_estimate():
    controller = dmpc.Controller(tank())
    for pump in (0.5, 9999, 0.5):
        assert controller.step({"a.gauge": 1.0}, None, {"a.pump": pump}).estimates == pytest.approx({"a.level": 1})


def aerated(lower):
    """Only the effluent is measured. A high reading suggests that there was less oxygen than none."""
    fs = dmpc.Flowsheet(1, 3, 2)
    fs.a = b = dmpc.Subsystem()
    b.oxygen = dmpc.State(fs.time, initial=0.1, bounds=(lower, 8))
    b.effluent, b.air = dmpc.State(fs.time, initial=1.9), dmpc.Input(fs.time, initial=0.1, bounds=(0, 9), move_weight=1)
    b.one = pyo.Constraint(fs.time, rule=lambda b, k: 5 * b.oxygen.dot[k] == b.air[k] - b.oxygen[k])
    b.two = pyo.Constraint(fs.time, rule=lambda b, k: b.effluent.dot[k] == 2 - b.oxygen[k] - b.effluent[k])
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.air[k] - 0.1) ** 2)
    b.gauge = dmpc.Measurement(fs.time, rule=lambda b, k: b.effluent[k], noise=0.01)
    return fs


def test_a_kalman_estimate_of_an_amount_is_not_negative():
    def least(lower):
        controller = dmpc.Controller(aerated(lower))
        return min(controller.step({"a.gauge": gauge}).estimates["a.oxygen"] for gauge in (1.9, 2.4, 2.5))

    assert least(0) == 0 and least(-8) < -0.1


def test_an_estimate_does_not_hide_a_limit_that_the_sensor_shows_to_be_broken():
    fs = aerated(0)
    fs.a.effluent.setlb(0)
    assert dmpc.Controller(fs).step({"a.gauge": -0.5}).estimates["a.effluent"] == pytest.approx(-0.5, abs=0.02)
