"""What a new user tries first, from end to end."""

import re
import subprocess
import sys
import warnings

import pandas as pd
import pyomo.environ as pyo
import pytest

import dmpc_pyomo as dmpc
from dmpc_pyomo.cli import main


def plant(name="plant", units=("a",), cost=True, x_units=None):
    fs = dmpc.Flowsheet(sample_time=60, horizon=2, name=name)
    fs.sp = dmpc.Signal(fs.time, initial=1)
    fs.u = dmpc.Subsystem(list(units))
    for b in fs.u.values():
        b.x = dmpc.State(fs.time, initial=1, bounds=(0, 10), units=x_units)
        b.q = dmpc.Input(fs.time, initial=1, bounds=(0, 5), move_weight=0.1)
        b.balance = pyo.Constraint(fs.time, rule=lambda b, k: 60 * b.x.dot[k] == b.q[k] - b.x[k])
        term = dmpc.Cost(fs.time, rule=lambda b, k: (b.x[k] - fs.sp[k]) ** 2)
        if cost:
            b.cost = term
    return fs


@pytest.fixture
def read(tmp_path):
    """The set-point in each sample of a run under a scenario file."""

    def read(text, steps=3):
        (tmp_path / "in.csv").write_text(text)
        return dmpc.simulate(plant(), steps=steps, scenario=tmp_path / "in.csv").trajectories["sp"].tolist()[:steps]

    return read


def outcome(caplog, call):
    """(result, what the user was told), for cases where an error or a warning is as good as the right result."""
    try:
        return call(), "\n".join(caplog.messages)
    except dmpc.DmpcError as error:
        return None, str(error).replace("in.csv", "").split("', line")[-1]


@pytest.mark.parametrize(
    "text",
    [
        "time [s],sp\n1706774400,2\n1706774460,3\n",
        "time [s],sp\n45323.333333,2\n45323.334028,3\n",
        "time,sp\n20240201080000,2\n20240201080100,3\n",
    ],
    ids=["unix", "day number", "compact"],
)
def test_scenario_wholly_after_the_run_is_not_silent(read, caplog, text):
    values, told = outcome(caplog, lambda: read(text))
    assert told or values[0] == 2


def test_year_first_dates_are_not_read_a_year_apart(read, caplog):
    values, told = outcome(caplog, lambda: read("time [s],sp\n24/02/13 23:59,2\n24/02/14 00:00,3\n"))
    assert told or values == [2, 3, 3]


def test_hour_skipped_by_summer_time_in_even_rows_is_not_silent(read, caplog):
    clock = ["01:57", "01:58", "01:59", "03:00", "03:01"]
    text = "time [s],sp\n" + "".join(f"2024-03-31 {at},{2 + i}\n" for i, at in enumerate(clock))
    values, told = outcome(caplog, lambda: read(text, steps=5))
    assert told or values == [2, 3, 4, 5, 6]


@pytest.mark.slow
def test_limit_on_variables_comes_before_the_memory_is_used():
    command = 'ulimit -v 1500000; exec "$0" -m dmpc_pyomo check steam_park --set units=100000 --set horizon=100'
    done = subprocess.run(["bash", "-c", command, sys.executable], capture_output=True, text=True)
    assert done.returncode == 2 and "20,000,000" in done.stderr


def test_flowsheet_with_no_cost_is_not_silent(caplog):
    _, told = outcome(caplog, lambda: dmpc.simulate(plant(cost=False), steps=1))
    assert "cost" in told.lower()


def test_long_historian_export_is_read_or_named(read, caplog):
    text = "Timestamp,Tag,Value,Quality\n2024-02-01 08:00:00,sp,2.5,Good\n2024-02-01 08:01:00,sp,3.5,Good\n"
    values, told = outcome(caplog, lambda: read(text))
    assert values == [2.5, 3.5, 3.5] or re.search(r"\blong\b|pivot|column (a|per|for each) (signal|tag)", told)


def test_units_row_under_the_header_is_read_or_named(read, caplog):
    values, told = outcome(caplog, lambda: read("time [s],sp\n,m\n0,2\n60,3\n"))
    assert values == [2, 3, 3] or "units" in told


def test_separate_date_and_time_columns(read):
    assert read("Date,Time,sp\n2024-02-01,23:59:00,2\n2024-02-02,00:00:00,3\n") == [2, 3, 3]


def test_newest_row_first(read):
    assert read("time [s],sp\n2024-02-01 08:02,4\n2024-02-01 08:01,3\n2024-02-01 08:00,2\n") == [2, 3, 4]


def test_column_of_remarks(read):
    assert read("time,sp,Remarks\n0,2,start-up\n60,3,grade change\n") == [2, 3, 3]


def test_unit_after_a_signals_name(read):
    assert read("time [s],sp [m]\n0,2\n60,3\n") == [2, 3, 3]


def test_hour_repeated_by_winter_time_is_named(read, caplog):
    text = "time [s],sp\n2024-10-27 02:58,2\n2024-10-27 02:59,3\n2024-10-27 02:00,4\n"
    values, told = outcome(caplog, lambda: read(text))
    assert values == [2, 3, 4] or re.search("summer|daylight|offset", told)


def test_day_first_dates_with_dashes_and_a_short_year(read, caplog):
    values, told = outcome(caplog, lambda: read("time [s],sp\n13-02-24 23:59,2\n14-02-24 00:00,3\n"))
    assert values == [2, 3, 3] or "ambiguous" in told


def test_dataframe_with_one_column_of_timestamps():
    frame = pd.DataFrame({"Timestamp": pd.date_range("2024-02-01", periods=2, freq="min"), "sp": [2, 3]})
    assert dmpc.simulate(plant(), steps=2, scenario=frame).trajectories["sp"].tolist()[:2] == [2, 3]


def test_title_is_shown_as_typed():
    assert dmpc.simulate(plant(name="Hot water (line 2.1)"), steps=1).summary()["flowsheet"] == "Hot water (line 2.1)"


def test_missing_glyphs_give_no_raw_warning_each(tmp_path):
    run = dmpc.simulate(plant(units=("反応器", "蒸留塔")), steps=1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run.save(tmp_path / "run")
    assert not [w for w in caught if "Glyph" in str(w.message)]


@pytest.mark.slow
def test_comparison_report_rounds_its_percentages(tmp_path):
    command = ["compare", "four_tank", "--steps", "5", "--strategies", "centralized,price,admm", "--out"]
    assert main([*command, str(tmp_path / "c")]) == 0
    assert not re.findall(r"<td[^>]*>([\d.]+e-\d+|0\.000\d{4,})<", (tmp_path / "c" / "report.html").read_text("utf-8"))


def test_plot_shows_declared_units():
    figure = dmpc.simulate(plant(x_units=pyo.units.kPa), steps=1).plot()
    assert any("kPa" in text.get_text() for text in figure.findobj(lambda artist: hasattr(artist, "get_text")))
