"""Records with outages, frozen sensors, other units or no time."""

import numpy as np
import pyomo.environ as pyo
import pytest
from recorded_plants import lag, lag_course, lag_record, steps, table, with_params

import dmpc_pyomo as dmpc
from dmpc_pyomo import models


def with_outage(kind):
    record = lag_record(deviation=0.005)
    lost = record.index[28:52]
    if kind == "no rows":
        return record.drop(lost)
    if kind == "bad quality":  # in a long table, whose tags have stamps of their own
        rows = record.reset_index().melt("time", var_name="tag")
        rows.loc[rows["tag"] == "unit.x", "time"] += 0.001
        return rows.assign(quality=np.where(rows["time"].isin(lost), "Bad", "Good"))
    record.loc[lost if kind == "input" else record.index[50:], "unit.u"] = -9999
    return dmpc.Data(record, missing=-9999)


@pytest.mark.parametrize("kind", ["no rows", "input", "input to the end", "bad quality"])
def test_a_fit_does_not_make_up_the_inputs_of_an_outage(kind):
    fit = dmpc.fit(lag(), with_outage(kind), ["gain", "tau"])
    assert fit.values.tolist() == pytest.approx([2, 4], rel=0.01)
    assert fit.rmse["unit.x"] < 0.006
    assert len(fit.replays) == len(fit.remarks) == 1
    assert "1 long gap" in fit.remarks[0]


def test_an_outage_that_is_bridged_is_named():
    record = with_outage("no rows")
    for result in dmpc.replay(lag(2, 4), record), dmpc.fit(lag(2, 4), record, "gain", initial="declared"):
        assert any("from the time 27 to 52. They are taken to have held" in remark for remark in result.remarks)


@pytest.mark.parametrize("kind", ["random times", "changes only", "steady gap"])
def test_an_input_that_holds_is_no_outage(kind):
    times = np.cumsum(np.random.default_rng(0).exponential(2, 80)) if kind == "random times" else np.arange(80.0)
    inputs = steps(80, hold=1 if kind == "random times" else 20)
    record = table(times, u=inputs, x=lag_course(times, inputs))
    if kind == "changes only":
        record["unit.u"] = record["unit.u"].drop_duplicates()
    if kind == "steady gap":
        record = record.drop(times[22:38])
    assert dmpc.replay(lag(2, 4), record).remarks == []


def test_frozen_readings_are_left_out():
    record = lag_record(deviation=0.02)
    record.loc[30:49, "unit.x"] = record.loc[30, "unit.x"]
    fit = dmpc.fit(lag(), record, ["gain", "tau"])
    assert fit.values.tolist() == pytest.approx([2, 4], rel=0.03)
    assert fit.remarks == [
        "The record has 20 frozen readings of 'unit.x', the first at the time 30. They are left out."
    ]


@pytest.mark.parametrize(
    ("rule", "reading"),
    [
        (lambda b, k: b.T[k], 300.0),
        (lambda b, k: dmpc.delayed(b.T, k, 1.5), 300.0),
        (lambda b, k: 0.0895 * b.T[k], 26.85),
    ],
)
def test_a_measurement_of_a_variable_as_it_is_has_its_units(rule, reading):
    fs, b, t = with_params()
    b.T = dmpc.State(t, initial=300, units=pyo.units.K)
    b.rest = pyo.Constraint(t, rule=lambda b, k: b.T.dot[k] == 0)
    b.y = dmpc.Measurement(t, rule=rule, noise=0.1)
    check = dmpc.replay(fs, table([0, 1, 2], **{"y [degC]": [26.85] * 3}))
    assert check.readings["unit.y"].tolist() == pytest.approx([reading] * 3)


@pytest.mark.parametrize(("sample_time", "is_timed", "warns"), [(4, False, True), (1, False, False), (4, True, False)])
def test_row_numbers_do_not_pass_for_times_in_silence(sample_time, is_timed, warns, caplog):
    fs, b, t = with_params(sample_time)
    b.x = dmpc.State(t, initial=1)
    b.rest = pyo.Constraint(t, rule=lambda b, k: b.x.dot[k] == 0)
    dmpc.replay(fs, table([0, 1, 2], x=[1, 1, 1]).reset_index(drop=not is_timed))
    assert ("no column of time" in caplog.text) == warns


@pytest.mark.parametrize(("level", "is_known"), [(0.6, True), (0.1, True), (3.0, False)])
def test_a_transfer_model_finds_a_start_at_rest_and_explains_the_offset_of_any_other(level, is_known):
    """The plant rests at the first input, or near the nominal one, or is on its way from elsewhere."""
    times = np.arange(60.0)
    inputs = np.append(0.3, 1 + steps(59))
    outputs = lag_course(times, inputs, start=level)
    fs = models.partition(models.TransferMatrix([[(2, [4, 1], 0)]]), [([0], [0])], sample_time=1, horizon=4)
    check = dmpc.replay(fs, table(times).assign(**{"unit[0].u[0]": inputs, "unit[0].y[0]": outputs}))
    assert (check.rmse.max() < 0.11) == is_known
    assert any("one offset" in remark for remark in check.remarks) != is_known


def test_the_members_of_a_param_come_in_their_declared_order():
    fs, b, t = with_params()
    fs.p = pyo.Param(["gain", "tau"], initialize=1.0, mutable=True)
    b.x = dmpc.State(t, initial=0)
    b.u = dmpc.Input(t, initial=0)
    b.motion = pyo.Constraint(t, rule=lambda b, k: fs.p["tau"] * b.x.dot[k] == fs.p["gain"] * b.u[k] - b.x[k])
    assert dmpc.fit(fs, lag_record(24), "p").values.tolist() == pytest.approx([2, 4], rel=1e-3)
