"""`Data` picks, renames and times a table's columns, for a scenario or a record."""

import datetime as dt
import io
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import dmpc_pyomo as dmpc
from dmpc_pyomo.compiler.outline import Details, Outline, QuantityOutline
from dmpc_pyomo.scenarios.data import columns_from
from dmpc_pyomo.scenarios.read import read_scenario
from dmpc_pyomo.scenarios.record import read_record
from dmpc_pyomo.scenarios.samples import on_samples

NAN = np.nan
KINDS = {"tank.T": "state", "tank.heat": "input", "tank.loss": "algebraic", "outside": "signal"}


def outline(**units):
    quantities = tuple(QuantityOutline(name, None, kind) for name, kind in KINDS.items())
    return Outline("plant", 1, 2, (), quantities, (), Details("h", {"tank.T": "K"} | units))


@pytest.fixture
def written(tmp_path):
    def written(text):
        (tmp_path / "export.csv").write_text(text, "utf-8")
        return tmp_path / "export.csv"

    return written


@pytest.fixture(params=["csv", "frame"])
def record(request, written):
    def record(text, *columns, **options):
        source = written(text)
        if request.param == "frame":
            source = pd.read_csv(io.StringIO(text), sep=";" if ";" in text else ",", dtype=str, keep_default_na=False)
        return read_record(dmpc.Data(source, *columns, **options), ["tank.heat", "outside"], ["tank.T"], outline())

    return record


def assert_column(table, name, expected):
    """`expected` has the values by time."""
    assert list(table.index) == pytest.approx(list(expected))
    assert list(table[name]) == pytest.approx(list(expected.values()), nan_ok=True)


def meter():
    """A vessel that adds up a flow, in samples of an hour."""
    fs = dmpc.Flowsheet(sample_time=1, horizon=2, time_unit="h")
    fs.flow = dmpc.Signal(fs.time, initial=0)
    fs.vessel = b = dmpc.Subsystem()
    b.total = dmpc.State(fs.time, initial=0, units=pyo.units.kg)
    b.idle = dmpc.Input(fs.time, initial=0, bounds=(-1, 1))
    b.balance = pyo.Constraint(fs.time, rule=lambda b, k: b.total.dot[k] == fs.flow[k])
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: b.idle[k] ** 2)
    return fs


EXPORT = """\
Date,Time,Mode,TI101.PV [degC],Status,FI7,JY102.OP,Serviced
2025-03-01,00:00,AUTO,20,1,"1,5",40,2019-01-01
2025-03-01,00:30,MAN,-9999,0,Bad Input,,2019-01-01
2025-03-01,02:00,#REF!,22.5,1,2.5,45,2019-01-01
"""
COLUMNS = {"TI101.PV": "tank.T", "JY102.OP": "tank.heat"}


@pytest.mark.parametrize("time", [None, ["Date", "Time"], ["time", "date"]])
def test_columns_are_picked_renamed_and_converted_whatever_the_others_hold(record, time, caplog):
    table = record(EXPORT, COLUMNS, time=time, missing=[-9999])
    assert list(table.columns) == ["tank.T", "tank.heat"]
    assert_column(table, "tank.T", {0: 293.15, 0.5: NAN, 2: 295.65})
    assert_column(table, "tank.heat", {0: 40, 0.5: NAN, 2: 45})
    assert not caplog.text


@pytest.mark.parametrize(
    ("header", "columns", "kelvin"),
    [
        ("TI [degC]", {"TI [degC]": "tank.T"}, 293.15),
        ("TI [degC] hourly mean", {"TI [degC] hourly mean": "tank.T"}, 293.15),
        ("TI", {"TI": "tank.T [degC]"}, 293.15),
        ("TI(PV)", {"TI(PV)": "tank.T [degC]"}, 293.15),
        ("TI", {"ti": "tank.T"}, 20),
        ("tank.T (degC)", ["tank.T"], 293.15),
    ],
)
def test_a_unit_counts_wherever_it_is_stated(record, header, columns, kelvin):
    assert_column(record(f"time,{header},other\n0,20,x\n", columns), "tank.T", {0: kelvin})


def test_a_column_called_t_does_not_take_the_place_of_the_index():
    frame = pd.DataFrame({"T": [300, 301], "outside": [1, 2]}, [0.0, 5.0])
    assert_column(read_record(frame, ["outside"], []), "outside", {0: 1, 5: 2})


def test_a_label_as_it_was_typed_means_no_other(record):
    assert_column(record("time,t1,T1,T1 (set)\n0,1,2,3\n", {"T1": "outside"}), "outside", {0: 2})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"columns": {"TI011.PV": "tank.T"}}, r"no column or tag 'TI011.PV'. Did you mean 'TI101.PV \[degC\]'"),
        ({"columns": {"TI101.PV": "tank.Temp"}}, "'tank.Temp', which is not an input.*Did you mean 'tank.T'"),
        ({"columns": {"tank.T": "TI101.PV"}}, "The table's name comes first"),
        ({"columns": {"TI101.PV": "tank.T", "FI7": "tank.T"}}, "both 'TI101.PV' and 'FI7'"),
        ({"columns": {"Mode": "outside"}}, "'AUTO' under 'Mode'.*missing="),
        ({"columns": COLUMNS, "time": ["Dat", "Time"]}, "no column 'Dat' for the time. Did you mean 'Date'"),
        ({"columns": COLUMNS, "start": 5}, "start must be a date"),
        ({"columns": COLUMNS, "start": "2025-03-01T00:00+01:00"}, "start has a time zone"),
        ({"columns": COLUMNS, "start": "2025-04-01"}, "ends 742 before its start"),
        ({"start": "01/02/2025"}, "start is '01/02/2025'"),
        ({"between": "means"}, "Did you mean 'mean'"),
        ({"column": COLUMNS}, "Did you mean 'columns'"),
        ({"columns": {"TI101.PV": None}}, "Give names as text"),
        ({"columns": []}, "columns is empty"),
        ({"missing": [None]}, "Give numbers and words"),
        ({}, "none of 'Mode'.* is one of the flowsheet's names"),
    ],
)
def test_a_mistake_is_named(record, arguments, message):
    with pytest.raises(dmpc.DmpcError, match=message):
        record(EXPORT, **arguments)


def test_a_record_may_have_more_columns_but_no_mistyped_one(record, caplog):
    assert list(record("time,tank.T,tank.loss,tank.T.estimate\n0,1,2,3\n").columns) == ["tank.T"]
    assert not caplog.text
    assert list(record("time,tank.T,pump speed\n0,1,2\n").columns) == ["tank.T"]
    assert "the flowsheet has no 'pump speed'" in caplog.text
    with pytest.raises(dmpc.DmpcError, match="Did you mean 'tank.heat'"):
        record("time,tank.T,tank.haet\n0,1,2\n")


def test_a_name_that_a_scenario_has_no_use_for_gets_a_warning(written, caplog):
    data = dmpc.Data(written("time,a,b\n0,1,2\n"), {"a": "outside", "b": "tank.heat"})
    assert list(read_scenario(data, ["outside"], outline()).columns) == ["outside"]
    assert "'tank.heat' cannot be used here" in caplog.text


def test_gaps_in_a_record(record, caplog):
    text = "time,tank.T\n0,1\n1,NaN\n2,I/O Timeout\n3,-9999.0\n4,-9.999\n5,kaputt\n"
    table = record(text, missing=["-9999", "Kaputt", 0])
    assert_column(table, "tank.T", {0: 1, 1: NAN, 2: NAN, 3: NAN, 4: -9.999, 5: NAN})
    assert "1 gap where it says 'I/O Timeout'" in caplog.text


def test_a_usual_mark_for_no_value_gets_a_warning(record, caplog):
    record("time,tank.T\n0,1\n1,-9999\n2,2\n")
    assert "missing=[-9999]" in caplog.text


def test_a_column_with_no_values_is_not_passed_over_in_silence(record, caplog):
    record("time,tank.T,outside\n0,1,\n")
    assert "no value of 'outside'" in caplog.text
    with pytest.raises(dmpc.DmpcError, match="no value of 'tank.T'"):
        record("time,tank.T\n0,n/a\n")


@pytest.mark.parametrize(
    "text",
    [
        "time,A,Quality,B,Quality\n0,1,Good,7,Bad\n1,2,Bad,8,Good\n",
        "time,A,B,A quality,B quality\n0,1,7,192,0\n1,2,8,0,192\n",
        "time,B,A,Status\n0,7,1,Good\n1,8,2,Bad\n",
        "time,tag,value,quality\n0,B,AUTO,Bad\n0,A,1,Good\n1,A,2,Bad\n",
    ],
)
def test_only_the_quality_of_picked_values_counts(record, text):
    assert_column(record(text, {"A": "outside"}), "outside", {0: 1, 1: NAN})


def test_a_tag_is_found_after_thousands_of_others(record):
    others = "".join(f"0,X{number},junk\n" for number in range(1500))
    table = record(f"when,what,value\n{others}0,A,1\n2,A,3\n", {"A": "outside"}, time="when")
    assert_column(table, "outside", {0: 1, 2: 3})


@pytest.mark.parametrize(
    ("times", "start"),
    [
        (["2025-06-01 07:00", "2025-06-01 08:30", "2025-06-01 10:00"], "2025-06-01 08:00"),
        (["01.06.2025 07:00", "01.06.2025 08:30", "01.06.2025 10:00"], "08:00"),
        (["2025-06-01T07:00+02:00", "2025-06-01T08:30+02:00", "2025-06-01T10:00+02:00"], dt.datetime(2025, 6, 1, 8)),
        (["2025-06-01T07:00+02:00", "2025-06-01T08:30+02:00", "2025-06-01T10:00+02:00"], "2025-06-01T06:00Z"),
        (["1748761200", "1748766600", "1748772000"], np.datetime64("2025-06-01T08:00")),
        (["23:00", "00:30", "02:00"], dt.time(0)),
        (["7", "8.5", "10"], 8),
    ],
)
def test_start_is_time_zero_and_earlier_inputs_still_hold(record, times, start):
    rows = "".join(f"{time},{at},{at}\n" for at, time in enumerate(times))
    table = record("time,tank.heat,tank.T\n" + rows, start=start)
    assert_column(table, "tank.heat", {0: 0, 0.5: 1, 2: 2})
    assert_column(table, "tank.T", {0: NAN, 0.5: 1, 2: 2})


def test_start_is_on_the_clock_of_its_own_day(record):
    rows = "".join(f"2025-03-30 {hour:02}:00,{hour}\n" for hour in (0, 1, 3, 4, 5, 6))
    assert_column(record("time,tank.T\n" + rows, start="2025-03-30 05:00"), "tank.T", {0: 5, 1: 6})


LAYOUTS = {
    "intervals": "MTU (CET/CEST),A\n05.06.2025 23:00 - 06.06.2025 00:00,1\n06.06.2025 00:00 - 06.06.2025 01:00,2\n",
    "intervals with zones": "MTU,A\n2025-06-05 08:00 (CEST) - 2025-06-05 09:00,1\n2025-06-05 09:00 - 10:00 (CEST),2\n",
    "ISO intervals": "period,A\n2025-06-05T08:00Z/2025-06-05T09:00Z,1\n2025-06-05T09:00Z/2025-06-05T10:00Z,2\n",
    "clock intervals": "Date,Period,A\n2025-06-05,23:00-24:00,1\n2025-06-06,00:00-01:00,2\n",
    "from and to": "Datum von;Datum bis;A\n05.06.2025 08:00;05.06.2025 09:00;1\n05.06.2025 09:00;05.06.2025 10:00;2\n",
    "date, from and to": "Datum;Anfang;Ende;A\n05.06.2025;08:00;09:00;1\n05.06.2025;09:00;10:00;2\n",
    "only the end": "Date,Hour Ending,A\n2025-06-05,24:00,1\n2025-06-06,01:00,2\n",
    "another date among the tags": "Date,Time,A\n2019-01-01,2025-06-05 23:00,1\n2019-01-01,2025-06-06,2\n",
    "a temperature called T": "time,T,A\n0,300,1\n1,301,2\n",
    "compact with a colon": "time,A\n20160101:2310,1\n20160102:0010,2\n",
    "compact hours": "STATIONS_ID;MESS_DATUM;A;eor\n44;2023123123;1;eor\n44;2024010100;2;eor\n",
    "parts": "Year,Month,Day,Hour,Minute,A\n2017,1,31,23,30,1\n2017,2,1,0,30,2\n",
    "a date and a zone's clock": "DATE (MM/DD/YYYY),MST,A\n10/14/2018,00:00,1\n10/14/2018,01:00,2\n",
    "a panel's log": (
        "VarName;TimeString;VarValue;Validity;Time_ms\nA;21.10.2026 10:05:00;1,0;1;46316420138,9\n"
        "$RT_OFF$;21.10.2026 10:06:00;0;2;46316420833,3\nA;21.10.2026 11:05:00;2,0;1;46316461805,6\n"
    ),
    "a time for each tag": (
        "B Time,B,A Time,A\n2025-06-05 08:00,7,2025-06-05 08:00,1\n2025-06-05 08:01,8,2025-06-05 09:00,2\n"
        "2025-06-05 08:02,9,,\n"
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_stamps_of_exchanges_weather_services_and_panels(record, layout):
    assert_column(record(LAYOUTS[layout], {"A": "outside"}), "outside", {0: 1, 1: 2})


@pytest.mark.parametrize(
    "text",
    [
        "Site: 45.0\nmonth,year\n1,2018\ntime,A,B\n0,1,7\n1,2,8\n\nA: air temperature\nThe service, 2001-2021\n",
        'TOA5,station,logger\nTIMESTAMP,RECORD,A\nTS,RN,K\n,,Avg\n"2024-01-01 00:00",0,1\n"2024-01-01 01:00",1,2\n',
        "# A is the mean over time of it\n# Period;A\n2024-01-01T00:00/2024-01-01T01:00;1\n2024-01-01T01:00;2\n",
    ],
)
def test_what_services_write_around_the_table(written, text):
    table = read_record(dmpc.Data(written(text), {"A": "tank.T"}), [], ["tank.T"], outline())
    assert_column(table, "tank.T", {0: 1, 1: 2})


def test_a_typical_year_has_its_months_from_several(record, caplog):
    days = [day.replace(year=(1988, 2004, 1995)[day.month - 1]) for day in pd.date_range("2001-01-01", "2001-03-31")]
    table = record("time,outside\n" + "".join(f"{day},{at}\n" for at, day in enumerate(days)))
    assert_column(table, "outside", {24 * at: at for at in range(90)})
    assert "typical year" in caplog.text


def test_an_empty_row_for_the_hour_that_summer_time_skips(record, caplog):
    def night(*cells):
        return record("time,outside\n" + "".join(f"30.03.2025 0{at}:00,{cell}\n" for at, cell in enumerate(cells)))

    assert_column(night(1, "", "", 4, ""), "outside", {0: 1, 1: NAN, 2: NAN, 3: 4, 4: NAN})
    assert not caplog.text
    assert_column(night(1, 2, "", 3, 4), "outside", {0: 1, 1: 2, 2: 3, 3: 4})
    assert "skipped by summer time" in caplog.text


@pytest.mark.parametrize(
    ("stated", "declared", "meant"),
    [
        ("bbl/h", "l/h", 158.9873),
        ("kbbl/d", "m**3/d", 158.9873),
        ("BPD", "gal/d", 42),
        ("bbl/h", "bbl/d", 24),
        ("mt/h", "kg/h", 1000),
        ("MT", "kg", 1000),
        ("klb/h", "kg/h", 453.5924),
        ("MMBtu/h", "kW", 293.0711),
        *((unit, "kg/h", None) for unit in ("Mlb/h", "MLB/HR", "MMlb/d", "gr/h")),
        *((unit, "m**3/h", None) for unit in ("Mbbl/d", "nm3/h", "Nm3/h", "Mm3/d", "km3/h", "Mgal/d")),
        ("MBtu/h", "kW", None),
    ],
)
def test_a_trade_unit_is_read_as_the_trade_does_or_refused(stated, declared, meant):
    frame = pd.DataFrame({"time": [0], f"outside [{stated}]": [1]})
    if meant is None:
        with pytest.raises(dmpc.DmpcError, match=stated):
            read_scenario(frame, ["outside"], outline(outside=declared))
    else:
        assert read_scenario(frame, ["outside"], outline(outside=declared)).iloc[0, 0] == pytest.approx(meant, 1e-6)


@pytest.mark.parametrize(("between", "total", "warns"), [(None, 0, True), ("hold", 0, False), ("mean", 4, False)])
def test_a_shower_between_samples_is_never_lost_in_silence(written, caplog, between, total, warns):
    data = dmpc.Data(written("time [min],rain\n0,0\n70,6\n110,0\n"), {"rain": "flow"}, between=between)
    run = dmpc.simulate(meter(), 3, scenario=pickle.loads(pickle.dumps(data)))
    assert run.trajectories["vessel.total"].iloc[-1] == pytest.approx(total, abs=1e-6)
    assert ("no sample gets 1 value of 'flow'" in caplog.text) == warns


def test_a_change_that_only_comes_late_is_not_lost(caplog):
    read_scenario(pd.DataFrame({"time": [-2, -1, 0.2, 0.6, 1.5], "outside": [1, 2, 2, 3, 4]}), ["outside"], outline())
    assert not caplog.text


@pytest.mark.parametrize("seed", range(5))
def test_means_are_those_of_a_fine_grid(seed):
    random = np.random.default_rng(seed)
    ticks = np.unique(np.append(0, random.integers(-100, 1000, 5 + 10 * seed)))
    values = pd.Series(random.normal(size=len(ticks)), ticks)
    fine = values.reindex(range(-100, 1200)).ffill().loc[0:]
    frame = pd.DataFrame({"time": ticks / 100, "outside": values.to_numpy()})
    means = read_scenario(dmpc.Data(frame, between="mean"), ["outside"], outline())["outside"]
    assert means.reindex(np.arange(12.0), method="ffill").to_numpy() == pytest.approx(
        fine.groupby(fine.index // 100).mean()
    )


def test_a_record_on_samples():
    times = [10, 11.02, 11.5, 12, 15.1, 17]
    table = pd.DataFrame({"u": [1, 2, 4, NAN, NAN, 0], "y": [0, 1.02, 1.5, 2, 9, NAN]}, times)
    assert list(on_samples(table, ["u"], 1, None)["u"]) == pytest.approx([1, 2.98, 4, 4, 4, 4, 4, 0])
    assert list(on_samples(table, ["u"], 1, "hold")["u"]) == [1, 2, 4, 4, 4, 4, 4, 0]
    assert list(on_samples(table, ["u"], 1, None)["y"]) == pytest.approx([0, 1, 2, NAN, NAN, 9, NAN, NAN], nan_ok=True)
    assert on_samples(table, ["u"], 1, "mean")["y"][12] == 1.75


@pytest.mark.slow
def test_a_run_and_its_folder_are_records_and_scenarios(tmp_path, caplog):
    run = dmpc.simulate(meter(), 3, scenario=pd.DataFrame({"time": [0, 1], "flow": [2, 5]}))
    in_other_units = Outline("plant", 60, 2, (), (), (), Details("min", {"vessel.total": "g"}))
    for source in (run, run.save(tmp_path / "run")):
        table = read_record(source, ["flow"], ["vessel.total"], in_other_units)
        assert_column(table, "vessel.total", {0: 0, 60: 2000, 120: 7000, 180: 12000})
        assert list(read_scenario(source, ["flow"])["flow"]) == [2, 5, 5, 5]
    assert not caplog.text


def test_a_live_record_gives_only_what_was_measured():
    run = dmpc.simulate(meter(), 3)
    run.steps["started"] = "2025-03-01T00:00:00Z"
    assert len(read_record(run, ["flow"], ["vessel.total"])["vessel.total"]) == 3
    run.trajectories["vessel.total.estimate"] = run.trajectories["vessel.total"]
    assert list(read_record(run, ["flow"], ["vessel.total"]).columns) == ["flow"]


def test_columns_from_the_command_line():
    assert columns_from(["ns=2;s=TI101=tank.T", "outside"]) == {"ns=2;s=TI101": "tank.T", "outside": "outside"}
    assert columns_from(None) is None
