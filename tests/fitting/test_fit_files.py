"""Saved fits and replays, and the commands that make them."""

import pickle
from pathlib import Path

import pandas as pd
import pytest
from command import call, desk  # noqa: F401
from recorded_plants import lag, lag_record

import dmpc_pyomo as dmpc
from dmpc_pyomo.fitting import marquardt

STORED = Path(__file__).parents[1] / "data" / "fitted_format_1"
PLANT = f"{Path(__file__).parents[1] / 'support' / 'recorded_plants.py'}:lag"


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch, request):
    if "pictures" not in request.node.name:
        blank = type("Blank", (), {"savefig": staticmethod(Path.touch)})
        monkeypatch.setattr("dmpc_pyomo.report.figures.plot.figure_of", lambda *_: blank)


@pytest.fixture(scope="module")
def fit():
    return dmpc.fit(lag(), [lag_record(20, seed, deviation=0.01) for seed in (0, 1)], {"gain": (0, 1.9), "tau": None})


def test_a_fit_comes_back_equal_and_applies_to_any_flowsheet(fit):
    for copy in dmpc.load(fit.save("saved")), pickle.loads(pickle.dumps(fit)):
        assert copy == fit
        with pytest.raises(dmpc.DmpcError, match=r"apply\(flowsheet\)"):
            copy.apply()
        copy.apply(fs := lag())
        assert fs.gain.value == 1.9
    del fs.tau
    fs.gain = 1
    with pytest.raises(dmpc.DmpcError, match="no mutable Param 'tau'"):
        fit.apply(fs)
    assert fs.gain.value == 1


def test_a_replay_comes_back_equal():
    check = dmpc.replay(lag(), lag_record(20), ahead=3)
    assert dmpc.load(check.save("saved")) == check != dmpc.replay(lag(), lag_record(20), ahead=2)
    assert pd.read_csv("saved/outputs.csv")["rmse"][0] == pytest.approx(check.rmse["unit.x"])


def test_the_first_format_opens():
    fit = dmpc.load(STORED / "fit")
    assert (fit.values["gain"], fit.on_bound, len(fit.replays)) == (1.9, ["gain"], 2)
    assert fit.rmse.tolist() == pytest.approx([0.0222], rel=1e-3)
    check = dmpc.load(STORED / "replay")
    assert (check.ahead, check.rmse["unit.x"]) == (3, pytest.approx(0.3404, rel=1e-3))


def test_a_report_has_the_remarks_and_keeps_names_as_text():
    fs = lag()
    fs.name = "<script>alert(1)</script>"
    folder = dmpc.fit(fs, lag_record(20), {"gain": (0, 1.5)}).save("saved")
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "on a bound" in page
    assert fs.name not in page
    (folder / "report.html").unlink()
    call("report saved")
    assert (folder / "report.html").read_text(encoding="utf-8") == page


@pytest.mark.slow
def test_pictures_show_the_readings_the_errors_and_the_inputs(fit):
    outputs, errors, inputs = fit.plot().axes
    assert [len(line.get_xdata()) for line in outputs.lines] == [40, 42]  # with a gap after each record
    assert errors.get_title("left") == "error of unit.x"
    assert inputs.get_title("left") == "unit.u"


def test_the_commands_fit_a_historians_file_and_replay_with_the_result():
    record = lag_record(40).set_axis(["FC1.OP", "LI2.PV"], axis="columns").assign(other="on")
    record.iloc[5, 1] = -9999
    record.to_csv("export.csv")
    reading = "export.csv --column FC1.OP=unit.u --column LI2.PV=unit.x --missing -9999"
    printed = call(f"fit {PLANT} {reading} --parameter gain=0: --parameter tau")
    assert "gain 1 2 " in printed
    assert "tau 2 4 " in printed
    call(f"replay {PLANT} {reading} --fit runs/recorded_plants-fit --ahead 3 --estimator-option disturbances=true")
    assert dmpc.load("runs/recorded_plants-replay").rmse["unit.x"] < 1e-5


def test_a_failed_fit_is_saved_and_has_the_status_1(monkeypatch):
    monkeypatch.setattr(marquardt, "_improved", lambda linear, search, damping: (None, damping))
    lag_record(20).to_csv("record.csv")
    assert call(f"fit {PLANT} record.csv --parameter gain --out failed", status=1).count("The fit failed") == 1
    assert "not applied" in call(f"replay {PLANT} record.csv --fit failed", status=1)


@pytest.mark.slow
def test_a_saved_run_is_a_record_and_is_not_overwritten():
    dmpc.simulate(lag(), 6, plant=lag(2, 4)).save("run")
    assert "which it reads" in call(f"fit {PLANT} run --parameter gain --out run", status=2)
    assert "holds no fit" in call(f"replay {PLANT} run --fit run", status=2)
    call(f"fit {PLANT} run --parameter gain --parameter tau --out fitted")
    assert dmpc.load("fitted").values.tolist() == pytest.approx([2, 4], rel=1e-4)


@pytest.mark.parametrize("text", ["gain=1", "gain=a:b", "gain=0:1:2"])
def test_bounds_that_are_mistyped_are_refused(text):
    assert "LOWER:UPPER" in call(f"fit {PLANT} record.csv --parameter {text}", status=2)
