"""Predictions of a record, against exact solutions and the simulator's runs."""

import numpy as np
import pyomo.environ as pyo
import pytest
from feature_plants import PLANTS
from recorded_plants import lag, lag_course, lag_record, noise, steps, table, with_params

import dmpc_pyomo as dmpc
from dmpc_pyomo import models


def test_a_free_run_starts_at_the_first_row():
    record = lag_record(start=3.0)
    expected = lag_course(record.index, record["unit.u"], 1.0, 2.0, 3.0)
    errors = (expected - record["unit.x"]).iloc[1:]
    check = dmpc.replay(lag(), record)
    assert check.predictions["unit.x"].tolist() == pytest.approx(expected, abs=1e-5)
    assert check.rmse["unit.x"] == pytest.approx(np.sqrt(np.mean(errors**2)), rel=1e-5)
    assert check.bias["unit.x"] == pytest.approx(errors.mean(), rel=1e-5)


@pytest.mark.parametrize("ahead", [1, 4])
def test_each_prediction_starts_from_the_reading_so_many_samples_before(ahead):
    record = lag_record(30, deviation=0.1)
    inputs, readings = record.to_numpy().T
    expected = [lag_course(range(ahead + 1), inputs[k:], 1.0, 2.0, readings[k])[-1] for k in range(30 - ahead)]
    check = dmpc.replay(lag(), record, ahead=ahead)
    assert check.predictions["unit.x"].tolist() == pytest.approx([np.nan] * ahead + expected, abs=1e-5, nan_ok=True)
    unchanged = np.sqrt(np.mean((readings[ahead:] - readings[:-ahead]) ** 2))
    assert check.summary().loc["unit.x", "rmse_of_no_change"] == pytest.approx(unchanged)


def test_predictions_go_through_a_kalman_filter():
    record = lag_record(30, deviation=0.1).rename(columns={"unit.x": "unit.y"})
    pole = np.exp(-0.25)
    mean = 0.0
    variance = 0.3**2
    expected = []
    for held, reading in record.to_numpy():
        gain = variance / (variance + 0.1**2)
        mean = pole * (mean + gain * (reading - mean)) + 2 * (1 - pole) * held
        variance = pole**2 * (1 - gain) * variance
        expected.append(mean)
    estimator = dmpc.Estimator(process_noise=0, initial_error=0.3)
    check = dmpc.replay(lag(2, 4, sensor_noise=0.1), record, ahead=1, estimator=estimator)
    assert check.predictions["unit.y"].tolist()[1:] == pytest.approx(expected[:-1], abs=1e-4)


@pytest.mark.parametrize("disturbances", [True, ["gain"]])
def test_estimated_disturbances_are_in_the_predictions(disturbances):
    times = np.arange(80.0)
    record = table(times, u=np.ones(80), y=lag_course(times, np.ones(80)))
    estimator = dmpc.Estimator(disturbances=disturbances)
    fs = lag(1.5, 4, sensor_noise=0.001)
    fs.unit.u[0].value = 1
    assert abs(dmpc.replay(fs, record, ahead=5).errors["unit.y"].iloc[-1]) > 0.3
    assert abs(dmpc.replay(fs, record, ahead=5, estimator=estimator).errors["unit.y"].iloc[-1]) < 1e-3


def test_a_late_loggers_reading_does_not_predict_itself():
    times = np.arange(100.0) + 0.01 * (np.arange(100) > 0)
    record = table(times, u=0 * times, y=noise(100, 1.0))
    check = dmpc.replay(lag(1, 100, sensor_noise=0.001), record, ahead=1, estimator=dmpc.Estimator(process_noise=1))
    assert check.rmse["unit.y"] == pytest.approx(np.sqrt(np.mean(np.diff(record["unit.y"]) ** 2)), rel=0.02)


def two_lags():
    fs, b, t = with_params()
    b.hidden = dmpc.State(t, initial=0)
    b.x = dmpc.State(t, initial=0)
    b.u = dmpc.Input(t, initial=0)
    b.first = pyo.Constraint(t, rule=lambda b, k: 5 * b.hidden.dot[k] == 2 * dmpc.delayed(b.u, k, 2.5) - b.hidden[k])
    b.second = pyo.Constraint(t, rule=lambda b, k: 3 * b.x.dot[k] == dmpc.delayed(b.hidden, k, 1.5) - b.x[k])
    b.y = dmpc.Measurement(t, rule=lambda b, k: 10 * b.x[k], noise=1e-4)
    b.cost = dmpc.Cost(t, rule=lambda b, k: (b.u[k] - pyo.sin(fs.clock[k])) ** 2)
    return fs


@pytest.mark.parametrize("ahead", [None, 2])
def test_a_plant_that_rests_elsewhere_than_declared_stays_there(ahead):
    record = table(np.arange(12.0), u=np.full(12, 4.0), y=np.full(12, 80.0))
    assert dmpc.replay(two_lags(), record, ahead).rmse["unit.y"] < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(("ahead", "tolerance"), [(None, 3e-4), (5, 5e-3)])
def test_a_run_with_delays_is_replayed(ahead, tolerance):
    """Running free leaves the sensor's noise. The estimator adds the error of its own, coarser, model of a sample."""
    run = dmpc.simulate(two_lags(), 12, "centralized")
    assert run.trajectories["unit.y"].abs().max() > 0.5
    assert dmpc.replay(two_lags(), run, ahead).rmse["unit.y"] < tolerance


@pytest.mark.parametrize("ahead", [None, 3])
@pytest.mark.parametrize("kind", ["transfer", "step", "state"])
def test_linear_models(kind, ahead):
    """At rest at another point than the nominal one, with a delay of two samples where the model has any."""
    delay = 0 if kind == "state" else 2
    times = np.arange(40.0)
    inputs = np.append(np.full(3, 0.5), steps(37))
    outputs = lag_course(times, np.append(np.full(delay, 0.5), inputs), start=1.0)
    if kind == "transfer":
        model = models.TransferMatrix([[(2, [4, 1], 2)]])
    elif kind == "step":
        model = models.StepResponse(2 * -np.expm1(-np.maximum(np.arange(1, 60) - 2, 0) / 4)[:, None, None], 1)
    else:
        model = models.StateSpace([[-0.25]], [[0.5]], [[1.0]])
    fs = models.partition(model, [([0], [0])], sample_time=1, horizon=4)
    output = "x" if kind == "state" else "y"
    record = table(times).assign(**{"unit[0].u[0]": inputs, f"unit[0].{output}[0]": outputs})
    assert dmpc.replay(fs, record, ahead).rmse.max() < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ports_and_algebraic_variables", "discrete_states", "decomposed_over_time"])
def test_the_simulators_run_is_replayed_exactly(name):
    run = dmpc.simulate(PLANTS[name](), 4)
    check = dmpc.replay(PLANTS[name](), run)
    assert check.readings.std().max() > 1e-3
    assert check.rmse.max() < 1e-6


def test_a_first_reading_that_is_stamped_a_moment_later_gives_the_start():
    record = table([0, 0.01, 1, 2], u=[3, None, None, None], x=[None, 3, 3, 3])
    assert dmpc.replay(lag(), record).rmse["unit.x"] < 1e-6


def test_a_reading_outside_the_domain_costs_only_its_own_predictions():
    fs, b, t = with_params()
    b.x = dmpc.State(t, initial=1)
    b.motion = pyo.Constraint(t, rule=lambda b, k: b.x.dot[k] == -0.1 * pyo.log(b.x[k]))
    record = table(np.arange(20.0), x=np.where(np.arange(20) == 7, -9999.0, 1.0))
    check = dmpc.replay(fs, record, ahead=2)
    assert check.predictions.index[check.predictions["unit.x"].isna()].tolist() == [0, 1, 9]
    assert "1 row, the first at the time 9" in check.remarks[0]


@pytest.mark.slow
def test_a_model_that_runs_away_says_when():
    fs, b, t = with_params()
    b.x = dmpc.State(t, initial=0.1)
    b.motion = pyo.Constraint(t, rule=lambda b, k: b.x.dot[k] == b.x[k] ** 2)
    with pytest.raises(dmpc.ConvergenceError, match="from the time 9.9.*ahead="):
        dmpc.replay(fs, table(np.arange(20.0), x=np.full(20, 0.1)))


@pytest.mark.parametrize(
    ("options", "message"),
    [({"ahead": 0}, "whole number"), ({"ahead": 80}, "spans 79 samples"), ({"estimator": "mhe"}, "Give ahead=")],
)
def test_a_mistaken_argument_is_named(options, message):
    with pytest.raises(dmpc.DmpcError, match=message):
        dmpc.replay(lag(), lag_record(), **options)
