"""Plant data as historians export it gives the right signals, or a message that names the doubt."""

import datetime as dt
import io

import heated_rooms
import numpy as np
import openpyxl
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dmpc_pyomo as dmpc
from dmpc_pyomo.compiler.outline import Details, Outline
from dmpc_pyomo.scenarios.read import read_scenario

SIGNALS = ["sp", "feed", "outside"]
UNITS = {"feed": "kg/s", "outside": "K"}


@pytest.fixture(params=["csv", "xlsx", "frame"])
def read(request, tmp_path):
    """Reads the same cells from a CSV file, a workbook or a DataFrame."""

    def read(text, time_unit="s"):
        source = tmp_path / f"in.{request.param}"
        if request.param == "csv":
            source.write_text(text, "utf-8")
        elif request.param == "frame":
            source = pd.read_csv(io.StringIO(text))
        else:
            book = openpyxl.Workbook()
            for line in text.splitlines():
                book.active.append([typed(cell) for cell in line.split(",")])
            book.save(source)
        return read_scenario(source, SIGNALS, Outline("plant", 60, 2, (), (), (), Details(time_unit, UNITS)))

    return read


def typed(cell):
    """What a spreadsheet makes of a cell."""
    for kind in (float, dt.datetime.fromisoformat):
        try:
            return kind(cell)
        except ValueError:
            pass
    return cell or None


def at_times(*times, header="time"):
    return f"{header},sp\n" + "".join(f"{time},{2 + row}\n" for row, time in enumerate(times))


LAYOUTS = {
    "long": "Timestamp,Tag,Value,Quality\n2024-02-01 08:00:00,sp,2,Good\n2024-02-01 08:01:00,sp,3,Good\n",
    "long in any order": "value,tag,time\n3,sp,60\n2,SP,0\n",
    "long with OPC codes": "time,tag,value,quality\n0,sp,2,192\n60,sp,3,192\n60,sp,9,0\n",
    "full-width letters": "time,tag,value,quality\n0,sp,２．０,Ｇｏｏｄ\n60,sp,3,Good\n",
    "units row": "time,sp\ns,m\n0,2\n60,3\n",
    "units row with an empty corner": "time [s],sp\n,m\n0,2\n60,3\n",
    "unit after the name": "time [min],sp [m]\n0,2\n1,3\n",
    "date and time apart": "Date,Time,sp\n2024-02-01,23:59:00,2\n2024-02-02,00:00:00,3\n",
    "newest first": "time,sp\n2024-02-01 08:01,3\n2024-02-01 08:00,2\n",
    "remarks": "time,sp,Remarks\n0,2,start-up\n60,3,grade change\n",
    "short year first": at_times("24/02/13 23:59", "24/02/14 00:00"),
    "short year last": at_times("13-02-24 23:59", "14-02-24 00:00"),
    "Unix times": at_times(1706774400, 1706774460, header="time [s]"),
    "day numbers": at_times(45323.333333, 45323.334028, header="time [s]"),
    "dates as one number": at_times(20240201080000, 20240201080100),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_same_signal(read, layout):
    assert read(LAYOUTS[layout])["sp"].to_dict() == {0: 2, 60: 3}


def test_rows_of_bad_quality_are_skipped_and_counted(read, caplog):
    table = read("time,tag,value,quality\n0,sp,2,Good\n60,sp,I/O Timeout,Bad\n120,sp,9,Uncertain\n180,sp,3,Good\n")
    assert list(table["sp"]) == [2, 2, 2, 3] and "skipped 2 rows of bad quality" in caplog.text


@pytest.mark.parametrize(
    ("text", "name", "value"),
    [
        ("time,feed [t/h]\n0,36\n", "feed", 10),
        ("time,outside\n,°C\n0,20\n", "outside", 293.15),
        ("time,tag,value,unit\n0,outside,32,degF\n", "outside", 273.15),
    ],
)
def test_stated_units_are_converted(read, text, name, value):
    assert read(text)[name].iloc[0] == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,feed [bar]\n0,1\n", "'feed' is given in 'bar', which cannot be converted"),
        ("time,feed [ton/h]\n0,1\n", "cannot be converted"),
        ("time,sp,fead\n0,1,2\n", "Did you mean 'feed'"),
        ("time,sp,fead\n0,1,high\n", "Did you mean 'feed'"),
        ("time,tag,value\n0,sp,1\n0,fead,2\n", "the tag 'fead'.*Did you mean 'feed'"),
        ("time,tag,value\n0,sp,1\n0,sp,2\n", "two different values"),
        ("time,tag,value,quality\n0,sp,1,2\n60,sp,2,3\n", "do not show which rows are good"),
        (at_times("01/02/24", "02/02/24"), "ambiguous"),
    ],
)
def test_what_is_wrong_or_in_doubt_is_named(read, text, message):
    with pytest.raises(dmpc.DmpcError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("day", "clock"),
    [("2024-03-31", ["01:58", "01:59", "03:00", "03:01"]), ("2024-10-27", ["02:58", "02:59", "02:00", "02:01"])],
)
def test_a_change_of_the_clocks_is_undone_with_a_warning(read, caplog, day, clock):
    assert read(at_times(*(f"{day} {at}" for at in clock)))["sp"].to_dict() == {0: 2, 60: 3, 120: 4, 180: 5}
    assert "summer time" in caplog.text


def test_uneven_rows_across_a_change_of_the_clocks_are_not_silent(read, caplog):
    times = ["2024-03-30 20:00", "2024-03-31 06:00"]
    assert list(read(at_times(*times), "h").index) == [0, 10] and "may be an hour off" in caplog.text
    caplog.clear()
    read(at_times(*times, header="time (UTC)"))
    assert not caplog.text


@settings(max_examples=25)
@given(st.permutations(range(9)), st.permutations(["time", "tag", "value"]))
def test_a_long_table_in_any_order_equals_the_wide_one(rows, columns):
    wide = pd.DataFrame(np.arange(9.0).reshape(3, 3), pd.Index([0.0, 60, 120], name="time"), SIGNALS)
    long = wide.reset_index().melt("time", var_name="tag").iloc[list(rows)][list(columns)]
    pd.testing.assert_frame_equal(read_scenario(long, SIGNALS)[SIGNALS], wide)


def test_a_run_takes_dates_and_units_in_the_flowsheets_own():
    weather = pd.DataFrame({"Timestamp": pd.date_range("2024-02-01", periods=2, freq="h"), "outside [°C]": [8, 1]})
    flowsheet = heated_rooms.build()
    assert flowsheet.outside.get_units() == pyo.units.K
    run = dmpc.simulate(flowsheet, 2, scenario=weather)
    np.testing.assert_allclose(run.trajectories["outside"].iloc[:2], [281.15, 274.15])


def test_a_scenario_with_no_row_inside_the_run_is_not_silent(caplog):
    dmpc.simulate(heated_rooms.build(), 1, scenario=pd.DataFrame({"time": [500, 600], "outside": [270, 280]}))
    assert "no row inside the run" in caplog.text
