"""`identify` finds the step responses that SciPy simulated, and says when a record cannot give them."""

import numpy as np
import pandas as pd
import pytest
from plant_tests import INPUTS, OUTPUTS, RESTING, SETTLING, least_squares, plant_test
from scipy import signal
from scipy.optimize import approx_fprime

import dmpc_pyomo as dmpc
from dmpc_pyomo import models
from dmpc_pyomo.models.identification.noise import Noise
from dmpc_pyomo.models.identification.prior import Prior, _Evidence
from dmpc_pyomo.models.identification.stretches import own_spacing

TRUE = 2 * (1 - 0.7 ** np.arange(1, 16))


def error(found, true):
    return np.linalg.norm(found - true) / np.linalg.norm(true)


def lag(valve):
    return signal.lfilter([0, 0.6], [1, -0.7], valve)


def small_test(seed=0, samples=300, noise=0.05):
    """A flow that rests at 100 when its valve is at 40. The other input does nothing."""
    random = np.random.default_rng(seed)
    valve, other = np.repeat(random.choice([-1.0, 1.0], (2, samples // 5)), 5, axis=1)
    flow = 100 + lag(valve) + noise * random.standard_normal(samples)
    return pd.DataFrame({"time": np.arange(samples), "valve": 40 + valve, "other": other, "flow": flow})


def identify(record, inputs="valve", settling_time=15, **options):
    return models.identify(record, inputs, "flow", settling_time, **options)


def test_exact_data_give_the_exact_response_and_operating_point(caplog):
    model = identify(small_test(noise=0))
    assert isinstance(model, models.StepResponse)
    assert model.coefficients.ravel() == pytest.approx(TRUE, abs=1e-3)
    assert model.nominal_output["flow"] == pytest.approx(100 + 2 * (model.nominal_input["valve"] - 40), abs=1e-3)
    assert model.r_squared["flow"] == pytest.approx(1)
    assert not caplog.text


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "most"),
    [({}, 0.03), ({"drift": 0.1, "colour": 0.8, "missing": 0.3}, 0.15), ({"integrating": True}, 0.03)],
)
def test_several_inputs_at_once_beat_least_squares(options, most, caplog):
    record, true = plant_test(0, **options)
    ramps = OUTPUTS if "integrating" in options else []
    model = models.identify(record, INPUTS, OUTPUTS, SETTLING, integrating=ramps)
    assert error(model.coefficients, true) < min(most, error(least_squares(record, bool(ramps)), true))
    assert not model.coefficients[:, 1, 2].any()
    assert np.mean(np.abs(model.coefficients - true) < 3 * model.standard_errors) > 0.95
    assert not caplog.text


@pytest.mark.slow
def test_the_intervals_hold_the_truth_and_are_not_idly_wide():
    scores = []
    for seed in range(12):
        model = identify(small_test(seed, 150, noise=0.3))
        scores.append((model.coefficients.ravel() - TRUE) / model.standard_errors.ravel())
    assert np.mean(np.abs(scores) < 1.96) > 0.88
    assert np.std(scores) > 0.4


def test_units_change_nothing():
    record = small_test()
    scaled = record.assign(time=record.time / 3600, valve=record.valve * 1e9, flow=record.flow * 1e-9)
    model = identify(scaled, settling_time=15 / 3600)
    assert model.sample_time == pytest.approx(1 / 3600)
    assert model.coefficients * 1e18 == pytest.approx(identify(record).coefficients, rel=1e-3)


def test_an_upset_is_left_out_by_times_or_dates():
    record = small_test()
    record.loc[100:140, "flow"] += 20 * record.other
    record.loc[140:, "flow"] += 5
    model = identify(record, leave_out=[(100, 140)])
    assert error(model.coefficients.ravel(), TRUE) < 0.02
    record["time"] = pd.date_range("2025-06-01", periods=300, freq="min")
    data = dmpc.Data(record, {"valve": "valve", "flow": "flow", "other": "unused"}, time="time [min]")
    by_dates = identify(data, leave_out=("2025-06-01 01:40", "2025-06-01 02:20"))
    assert by_dates.coefficients == pytest.approx(model.coefficients)


@pytest.mark.parametrize("gone", [["valve"], ["flow"], ["valve", "flow"]])
def test_a_gap_in_any_column(gone):
    record = small_test()
    record.loc[100:160, gone] = np.nan
    assert error(identify(record).coefficients.ravel(), TRUE) < 0.02


def test_several_records_a_slow_analyser_and_inputs_logged_when_they_change():
    records = [small_test(seed) for seed in range(2)]
    for record in records:
        record["valve"] = record.valve.where(record.valve.diff() != 0)
        record["flow"] = record.flow.where(record.time % 4 == 0)
    assert error(identify(records, sample_time=1).coefficients.ravel(), TRUE) < 0.03


def test_a_long_response_with_a_dead_time():
    valve = np.repeat(np.random.default_rng(0).choice([-1.0, 1.0], 40), 50)
    system = (np.append(np.zeros(31), 0.03), [1, -0.97])
    record = pd.DataFrame({"time": range(2000), "valve": valve, "flow": signal.lfilter(*system, valve)})
    true = signal.lfilter(*system, np.ones(201))[1:]
    assert error(identify(record, settling_time=200).coefficients.ravel(), true) < 0.01


def test_a_spike_is_left_out(caplog):
    record = small_test()
    record.loc[77, "flow"] = 0
    assert error(identify(record).coefficients.ravel(), TRUE) < 0.02
    assert "Left out 1 reading of 'flow' as spikes, the first at time 77" in caplog.text


def test_a_cycle_like_day_and_night_is_not_taken_for_a_response():
    record = small_test()
    record["flow"] += 3 * np.sin(record.time / 4)
    assert error(identify(record).coefficients.ravel(), TRUE) < 0.02


def test_a_frozen_sensor_is_left_out(caplog):
    record = small_test()
    record.loc[100:159, "flow"] = 101.0
    assert error(identify(record).coefficients.ravel(), TRUE) < 0.02
    assert "Left out 60 readings of 'flow' as frozen, the first at time 100" in caplog.text


def test_an_integrator_stands_still_at_the_operating_point():
    record = small_test()
    record["flow"] += 0.1 * (record.valve.shift(fill_value=40) - 40.3).cumsum()
    model = identify(record, integrating="flow")
    assert model.coefficients.ravel() == pytest.approx(TRUE + 0.1 * np.arange(1, 16), rel=0.03)
    assert model.nominal_input["valve"] == pytest.approx(40.3, abs=0.02)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"other": 0.1, "time": lambda r: r.time + 0.05 * np.sin(r.time)}, "'other' moved too little: never"),
        ({"other": lambda r: 1.0 * (r.time > 150)}, "'other' moved too little: only once"),
        ({"flow": lambda r: r.flow + 1e-3 * lag(r.other)}, "'other' moved too little: no output's response"),
        ({"other": lambda r: 3 * r.valve + 0.1 * r.other}, "'valve', 'other' moved together"),
        ({"flow": lambda r: r.flow + 0.1 * (r.valve - 40).cumsum().shift()}, "'valve' has not settled.*integrating="),
        ({"flow": lambda r: r.flow.shift(-1)}, "'flow' changes in the same row as 'valve'"),
        ({"flow": 3.0}, "No response of 'flow' stands clear"),
    ],
)
def test_a_poor_test_gets_a_warning(change, message, caplog):
    model = identify(small_test().assign(**change), ["valve", "other"])
    assert pd.Series(caplog.messages).str.contains(message).any()
    assert np.isfinite(model.coefficients).all()


def test_inputs_that_moved_together_get_no_small_errors():
    model = identify(small_test().assign(other=lambda r: r.valve), ["valve", "other"])
    assert model.coefficients[-1].sum() == pytest.approx(TRUE[-1], rel=0.02)
    assert model.standard_errors[-1].min() > 0.5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"inputs": ["valv"]}, "no column or tag 'valv'. Did you mean 'valve'"),
        ({"inputs": []}, "There are no inputs"),
        ({"inputs": ["valve", "flow"]}, "'flow' is in inputs and in outputs"),
        ({"integrating": ["flo"]}, "Did you mean 'flow'"),
        ({"settling_time": 0.5}, "is 0.5 samples of 1"),
        ({"settling_time": 400}, "lasts 299, less than the settling_time"),
        ({"leave_out": [(9, 3)]}, "ends before it starts"),
        ({"leave_out": 5}, "Give pairs of times"),
        ({"sample_time": 1e-6, "settling_time": 1e-3}, "over the limit"),
        ({"record": small_test().assign(valve=1.0)}, "none ever changes"),
        ({"record": small_test().assign(flow=np.nan)}, "no value of 'flow'"),
        ({"record": small_test().assign(flow=lambda r: r.flow.iloc[:5])}, "only 5 readings"),
        ({"record": np.zeros((9, 3))}, "A record is a DataFrame"),
    ],
)
def test_a_mistake_is_named(arguments, message):
    with pytest.raises(dmpc.DmpcError, match=message):
        identify(**{"record": small_test()} | arguments)


@pytest.mark.parametrize(("step", "jitter"), [(3, 0.03), (0.25, 0), (1 / 60, 0), (3.02, 0)])
def test_the_own_spacing_overlooks_jitter(step, jitter):
    times = np.cumsum(step + jitter * np.random.default_rng(0).random(200) ** 4)
    assert own_spacing([pd.DataFrame({"y": 1.0}, times)], ["y"]) == pytest.approx(step, rel=1e-10)


@pytest.mark.slow
def test_the_model_controls_the_plant_about_its_operating_point():
    record, true = plant_test(0)
    model = models.identify(record, INPUTS, OUTPUTS, SETTLING)
    units = {"a": (["steam"], ["top"]), "b": (["feed"], ["bottom"])}
    options = {"horizon": 20, "control_horizon": 3, "disturbances": ["reflux"], "move_weight": 1}
    at_rest = dmpc.simulate(models.partition(model, units, **options), 2).trajectories.iloc[-1]
    assert at_rest["unit[a].u[steam]"] == pytest.approx(record.steam.mean())
    assert at_rest["d[reflux]"] == pytest.approx(record.reflux.mean())
    elsewhere = models.partition(model, units, nominal_input=[RESTING[name] for name in INPUTS], **options)
    assert dmpc.solve(elsewhere).values["unit[a].y[top]"].to_numpy() == pytest.approx(RESTING["top"], abs=0.05)


@pytest.mark.slow
def test_the_plot_has_a_panel_and_a_band_for_each_response(tmp_path):
    model = identify(small_test().rename(columns={"other": "$\\x$"}).assign(still=1), ["valve", "$\\x$", "still"])
    figure = model.plot()
    figure.savefig(tmp_path / "steps.png")
    assert [len(axes.collections) for axes in figure.axes] == [1, 1, 0]
    assert figure.axes[0].lines[-1].get_ydata()[1:] == pytest.approx(model.coefficients[:, 0, 0])
    assert figure.axes[2].get_title("right") == "not tested"
    assert models.StepResponse([1, 3], 0.5, integrating=0).plot().axes[0].get_title("right") == "slope 4"


@pytest.mark.parametrize("integrating", [False, True])
def test_the_banded_noise_is_the_dense_one(integrating):
    random = np.random.default_rng(0)
    is_read = random.random(30) < 0.7
    noise = Noise(is_read, np.append(np.arange(18), np.arange(12)), integrating, (-1.0, 1.2, -0.4), 0.3)
    filters = noise._filters()
    to_innovations = sum(np.diag(filters[lag:, lag], -lag) for lag in range(filters.shape[1]))
    drift = np.linalg.inv(to_innovations.T @ to_innovations)
    covariance = 0.3 * (drift + np.eye(30))[np.ix_(is_read, is_read)]
    columns = random.standard_normal((is_read.sum(), 3))
    white, log_det = noise.whitened(columns)
    assert white.T @ white == pytest.approx(columns.T @ np.linalg.solve(covariance, columns), rel=1e-5)
    assert log_det == pytest.approx(np.linalg.slogdet(covariance)[1])


def test_the_gradient_of_the_evidence():
    random = np.random.default_rng(0)
    view = random.standard_normal((30, 12))
    lags = np.arange(12.0) ** 1.3
    evidence = _Evidence(view.T @ view, view.T @ random.standard_normal(30), Prior.usual(lags))
    shape = random.normal(0.5, 0.5, (2, 3))
    expected = approx_fprime(shape.ravel(), lambda x: evidence.unlikelihood(Prior(lags, x.reshape(2, 3), 2)), 1e-6)
    assert evidence.with_gradient(Prior(lags, shape, 2))[1] == pytest.approx(expected, abs=1e-4)


def test_an_input_that_drops_out_for_a_moment_is_named(caplog):
    record = small_test(samples=100)
    record.loc[50, "valve"] = 0
    identify(record)
    assert "'valve' is briefly 0 at time 50" in caplog.text


def test_dates_to_leave_out_that_miss_the_record_are_named_and_repeat_no_warning(caplog):
    record = small_test(samples=100).assign(time=pd.date_range("2024-05-01", periods=100, freq="s"))
    identify(record, leave_out=[("2023-05-01 00:00:10", "2023-05-01 00:00:20")])
    assert caplog.text.count("lies outside the record") == caplog.text.count("counted in seconds") == 1
