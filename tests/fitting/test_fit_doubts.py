"""What a fit says when it cannot be trusted, and what it refuses."""

import numpy as np
import pyomo.environ as pyo
import pytest
from recorded_plants import lag, lag_record, noise, table, with_params

import dmpc_pyomo as dmpc
from dmpc_pyomo.fitting import marquardt, progress


@pytest.mark.parametrize("deviation", [0.0, 0.02])
def test_two_factors_of_one_gain_are_named_and_the_rest_is_unharmed(deviation, caplog):
    fs, b, t = with_params(valve=1.0, heat=1.0, tau=2.0)
    b.x = dmpc.State(t, initial=0)
    b.u = dmpc.Input(t, initial=0)
    b.motion = pyo.Constraint(t, rule=lambda b, k: fs.tau * b.x.dot[k] == fs.valve * fs.heat * b.u[k] - b.x[k])
    record = lag_record(deviation=deviation)
    fit = dmpc.fit(fs, record, ["valve", "heat", "tau"])
    assert fit.undetermined == ["valve", "heat"]
    assert np.isinf(fit.standard_errors[["valve", "heat"]]).all()
    assert fit.correlation.loc["valve", "heat"] == pytest.approx(-1)
    assert "'valve', 'heat'" in caplog.text
    plain = dmpc.fit(lag(), record, ["gain", "tau"])
    assert fit.values["valve"] * fit.values["heat"] == pytest.approx(plain.values["gain"], rel=1e-4)
    assert fit.standard_errors["tau"] == pytest.approx(plain.standard_errors["tau"], rel=1e-2, abs=1e-6)


def test_the_gain_of_an_input_that_stays_at_zero_is_undetermined():
    times = np.arange(30.0)
    fit = dmpc.fit(lag(), table(times, u=0 * times, x=np.exp(-times / 4) + noise(30, 0.01)), ["gain", "tau"])
    assert fit.undetermined == ["gain"]
    assert fit.values.tolist() == pytest.approx([1, 4], rel=0.05)


def test_a_plant_at_rest_tells_its_gain_and_not_its_lag():
    """An endless lag and a huge gain would fit the noise a little better."""
    fit = dmpc.fit(lag(), table(np.arange(50.0), u=np.ones(50), x=2 + noise(50, 0.01)), ["gain", "tau"])
    assert fit.undetermined == ["tau"]
    assert fit.values.tolist() == pytest.approx([2, 2], rel=5e-3)


def test_a_sensors_gain_cannot_be_told_from_a_fitted_start():
    fs, b, t = with_params(scale=2.0, tau=2.0)
    b.x = dmpc.State(t, initial=1)
    b.motion = pyo.Constraint(t, rule=lambda b, k: fs.tau * b.x.dot[k] == -b.x[k])
    b.y = dmpc.Measurement(t, rule=lambda b, k: fs.scale * b.x[k], noise=0.01)
    times = np.arange(30.0)
    record = table(times, y=3 * np.exp(-times / 4) + noise(30, 0.01))
    assert dmpc.fit(fs, record, ["scale", "tau"]).undetermined == ["scale"]
    assert dmpc.fit(fs, record, ["scale", "tau"], initial="declared").values["scale"] == pytest.approx(3, rel=0.01)


def test_a_fit_on_a_bound_says_so(caplog):
    fit = dmpc.fit(lag(), lag_record(), {"gain": (0, 1.5), "tau": None})
    assert (fit.converged, fit.on_bound, fit.values["gain"]) == (True, ["gain"], 1.5)
    assert "'gain' on a bound" in caplog.text
    assert "not just noise" in fit.remarks[-1]


def test_the_domain_of_a_param_is_a_bound():
    fs = lag()
    fs.gain.domain = pyo.UnitInterval
    assert dmpc.fit(fs, lag_record(), ["gain"]).on_bound == ["gain"]


def test_a_failed_fit_says_so_has_no_errors_and_is_not_applied(monkeypatch, caplog):
    monkeypatch.setattr(marquardt, "_improved", lambda linear, search, damping: (None, damping))
    fs = lag()
    fit = dmpc.fit(fs, lag_record(), ["gain"])
    assert not fit.converged
    assert "The fit failed" in caplog.text
    assert fit.standard_errors.isna().all()
    with pytest.raises(dmpc.ConvergenceError, match="failed"):
        fit.apply()
    assert fs.gain.value == 1


@pytest.mark.slow
def test_a_model_with_no_solution_cannot_start():
    fs = lag()
    fs.unit.z = pyo.Var(fs.time, initialize=1)
    fs.unit.root = pyo.Constraint(fs.time, rule=lambda b, k: b.z[k] ** 2 == 1 - 2 * b.u[k])
    record = lag_record(32).assign(**{"unit.u": np.where(np.arange(32) < 30, 0.2, 0.9)})
    with pytest.raises(dmpc.ConvergenceError, match="cannot start.*from the time 30"):
        dmpc.fit(fs, record, ["gain"])


def test_only_long_work_shows_its_progress(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_EVERY", 1e6)
    dmpc.fit(lag(), lag_record(), ["gain"])
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(progress, "_EVERY", 0.0)
    dmpc.fit(lag(), lag_record(), ["gain"])
    assert "iteration 2" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("parameters", "options", "message"),
    [
        (["gian"], {}, "Did you mean 'gain'"),
        (["constant"], {}, "mutable=True"),
        (["price"], {}, "'price' is in no equation"),
        ([], {}, "at least one"),
        ([3], {}, "mutable Param or its name"),
        ({"gain": (2, 1)}, {}, "no room"),
        ({"gain": 2.0}, {}, r"\(lower, upper\)"),
        (["gain"], {"initial": "guess"}, "declared"),
        (["gain"], {"loss": "cubes"}, "robust"),
        (["gain"], {"los": "robust"}, "Did you mean 'loss'"),
    ],
)
def test_a_mistaken_argument_is_named(parameters, options, message):
    fs = lag()
    fs.constant = pyo.Param(initialize=1.0)
    fs.price = pyo.Param(initialize=1.0, mutable=True)
    fs.unit.bill = dmpc.Cost(fs.time, rule=lambda b, k: fs.price * b.u[k])
    with pytest.raises(dmpc.DmpcError, match=message):
        dmpc.fit(fs, lag_record(), parameters, **options)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda record: record[["unit.x"]], "input 'unit.u'"),
        (lambda record: record[["unit.u"]], "no values of 'unit.x'"),
        (lambda record: record.iloc[:1], "no reading after its first row"),
        (lambda record: [], "empty"),
        (lambda record: record.rename(index={79.0: 1e12}), "times are in the flowsheet's unit"),
    ],
)
def test_a_record_that_cannot_be_used_is_refused(edit, message):
    with pytest.raises(dmpc.DmpcError, match=message):
        dmpc.fit(lag(), edit(lag_record()), ["gain"])


def test_a_flowsheet_with_no_time_is_refused():
    fs = dmpc.Flowsheet()
    fs.unit = dmpc.Subsystem()
    fs.unit.u = dmpc.Input(bounds=(0, 1))
    with pytest.raises(dmpc.DmpcError, match="has no time"):
        dmpc.fit(fs, lag_record(), ["gain"])


def test_a_fit_that_runs_off_and_follows_nothing_has_failed():
    """The readings only waver, which the model can follow best by standing still."""
    times = np.arange(32.0)
    fit = dmpc.fit(lag(), table(times, u=0 * times, x=5 + 0.01 * times + np.sin(times / 2)), {"tau": (0, None)})
    assert not fit.converged
    assert "'tau' ran off" in fit.remarks[1]


def test_a_short_record_that_the_model_cannot_follow_is_warned_of(caplog):
    fit = dmpc.fit(lag(gain=2, tau=60), lag_record(32, deviation=0.01), ["gain"], initial="declared")
    assert "does not follow 'unit.x'" in caplog.text
    assert "not just noise" in fit.remarks[-1]
