"""Scenarios as people save them give the clean result, or a message that names the line."""

import csv
import datetime as dt
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.scenarios.read import read_scenario
from dmpc_pyomo.scenarios.table import MAX_FILE_BYTES

SIGNALS = ["tank[0].target", "kühler.load", "unit[1,a].demand", "unit['x,\"y'].demand", "a", "b"]
CLEAN = "time,tank[0].target,kühler.load\n0,0.5,10\n90,0.75,10\n180,0.75,-2.5\n"
EXPECTED = pd.DataFrame(
    {"tank[0].target": [0.5, 0.75, 0.75], "kühler.load": [10, 10, -2.5]},
    index=pd.Index([0.0, 90.0, 180.0], name="time"),
)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("scenario") / "scenario"

    def read(content, signals=SIGNALS):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_scenario(path, signals)

    return read


def timed(*times, header="time"):
    return f"{header};a\n" + "".join(f"{time};1\n" for time in times)


def workbook(*sheets):
    book = openpyxl.Workbook()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def with_sheet_edited(content, edit):
    buffer = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(content)) as old,
        zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as new,
    ):
        for name in old.namelist():
            new.writestr(name, edit(old.read(name)) if name.endswith("sheet2.xml") else old.read(name))
    return buffer.getvalue()


FORMS = {
    "clean": CLEAN,
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")},
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "decimal commas": "time;tank[0].target;kühler.load\n0;0,5;10\n90;0,75;10\n180;0,75;\u22122,5\n",
    "title": 'Trial 4; by "Ann, shift B, tank[0].target\n2024-05-01\n\n' + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,\n"),
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "comments": CLEAN.replace("90,", "# step up, slowly\n90,"),
    "loose header": CLEAN.replace("time,tank[0].target,kühler", " Time , TANK[0]. Target ,KÜHLER"),
    "no corner": CLEAN.replace("time", ""),
    "time last": EXPECTED.assign(Time=EXPECTED.index).to_csv(index=False),
    "row numbers": EXPECTED.reset_index().to_csv(),
    "empty cells": "time,tank[0].target,kühler.load\n0,0.5,10\n90,0.75,\n180,,-2.5\n",
    "clock": "time,tank[0].target,kühler.load\n8:00,0.5,10\n08:01:30,0.75,10\n08:03,0.75,-2.5\n",
    "xlsx": workbook(
        [["Notes"], ["a", "is the feed"]],
        [
            ["Trial 4"],
            [],
            [None, "Time", *EXPECTED],
            [None, 0, 0.5, 10],
            [None, 90, "0,75"],
            [None, 180, None, -2.5],
        ],
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_result(read, form):
    pd.testing.assert_frame_equal(read(FORMS[form]), EXPECTED, check_exact=True)


@pytest.mark.parametrize(
    ("content", "times"),
    [
        (timed(5, 7.5, header="time [min]"), [5, 7.5]),
        (timed("8:00", "9:30", header="time [min]"), [0, 90]),
        (timed("8:00", "9:30", header="Zeit (h)"), [0, 1.5]),
        (timed("23:50", "00:10", "13:00", "00:00"), [0, 1200, 47400, 87000]),
        (timed("11:59 AM", "12:00 PM", "1:00 pm"), [0, 60, 3660]),
        (timed("0:00:00", "36:00:00,5"), [0, 129600.5]),
        (timed("2024-03-31T01:00+01:00", "2024-03-31T03:00+02:00"), [0, 3600]),
        (timed("01.02.2024 23:00", "02.02.2024 01:00"), [0, 7200]),
        (timed("01/02/2024 08:00", "01/02/2024 09:00"), [0, 3600]),
        (timed("12/02/2024", "13/02/2024"), [0, 86400]),
        (timed("2/12/2024", "2/13/2024 1:00 AM"), [0, 90000]),
        (timed(45352, 45353, header="time [s]"), [45352, 45353]),
        (timed(1709280000, 1709280090), [0, 90]),
        (timed("0,5", "1,234"), [0.5, 1.234]),
        (timed("1.234", "1.234,5", "2 000"), [1234, 1234.5, 2000]),
        ("time,a\n1.234,1\n", [1.234]),
        (workbook([["time", "a"], [dt.time(23), 1], [dt.datetime(1900, 1, 1, 1), 2]]), [0, 7200]),
        (workbook([["time", "a"], [dt.timedelta(0), 1], [dt.timedelta(hours=30), 2]]), [0, 108000]),
        (workbook([["t [h]", "a"], [dt.date(2024, 2, 1), 1], [dt.datetime(2024, 2, 2, 6), 2]]), [0, 30]),
    ],
    ids=lambda value: "xlsx" if isinstance(value, bytes) else None,
)
def test_times(read, content, times):
    assert list(read(content).index) == times


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Title\ntime,tank[0].targt\n0,1\n", r"line 2.*'tank\[0\].targt'.*Did you mean 'tank\[0\].target'"),
        ("time,a,A\n0,1,2\n", "line 1.*two columns"),
        ("time,a\n0,1\n\n9,high\n", "line 4: 'high' under 'a' is not a finite number"),
        ("time,a\n0,nan\n", "line 2: 'nan'"),
        ("time,a\n0,1e999\n", "line 2.*finite"),
        ("time,a\n0,1\n#N/A,1\n", "line 3: '#N/A' is not a time"),
        ("time,a\n0,0,5\n", "line 2.*no header.*semicolons"),
        ("time,a\n,1\n", "line 2: the time is empty"),
        ("time a b\n0 1\n", "line 2: a cell is missing"),
        ("a,b\n0,1\n", "line 1: the first column must be time"),
        ("sample,b\n0,1\n", "Multiply it by the sample time"),
        ("0,1\n9,2\n", "line 1: numbers come before any header"),
        ("time,a\n", "no rows"),
        ("\n\n", "empty"),
        (timed(0, 9, 5), "line 4: time goes backwards: '5' follows '9'"),
        (timed(45352.3333, 45352.5), "line 2.*spreadsheet's day number"),
        (timed(0, 0), "line 3: time repeats"),
        (timed("9:00", "8:00"), "line 3: time goes backwards"),
        (timed("0:00", "52:30"), "line 3.*h:mm:ss"),
        (timed("0:00", "1:30", header="time [mm:ss]"), "not a unit of time"),
        (timed(0, "8:00"), "line 3.*same form as '0'"),
        (timed("2024-01-01T00:00Z", "2024-01-01T05:00"), "line 3.*same form"),
        (timed("01/02/2024", "02/02/2024"), "line 3.*ambiguous.*year-month-day"),
        (timed(0, "1.234"), "line 3.*ambiguous: 1.234 or 1234"),
        (timed("0,5", "1.234"), "line 3.*ambiguous"),
        ('time,a\n0,"1,234"\n', "line 2.*ambiguous"),
        (timed("0,5", "1.5"), "line 3.*another decimal mark than '0,5' in line 2"),
        (CLEAN.encode("utf-16")[:-1], "damaged"),
        (b"time,a\n0,1\0\n" + b"".join(b"%d,1\n" % time for time in range(10, 99)), "line 2 has a NUL"),
        (b"\xd0\xcf\x11\xe0rest", r"old \.xls"),
        (FORMS["xlsx"][:900], "damaged"),
        (workbook([["time", "a"], [0, 1], [9, "=B2*2"]]), "B3 was never calculated"),
        (workbook([["time", "a"], [0, dt.date(2024, 5, 1)]]), "row 2.*not a finite number"),
        (workbook([["time", "a"], [0, 1]], [["time", "b"], [0, 1]]), "Hide or remove all but one"),
    ],
    ids=lambda value: "binary" if isinstance(value, bytes) else None,
)
def test_refusals_name_the_place_and_the_cause(read, content, message):
    with pytest.raises(DmpcError, match=message):
        read(content)


def test_names_with_commas_need_no_quotes(read):
    table = read('time,unit[1, a].demand,"unit[\'x,""y\'].demand"\n0,1,\n5,,2\n')
    assert list(table) == SIGNALS[2:4]
    np.testing.assert_array_equal(table, [[1, np.nan], [1, 2]])


def test_letter_case_decides_only_where_it_must(read):
    assert list(read("time,u.T,u.t\n0,1,2\n", ["u.t", "u.T"])) == ["u.T", "u.t"]
    with pytest.raises(DmpcError, match="could be any of 'u.t', 'u.T'"):
        read("time,U.T\n0,1\n", ["u.t", "u.T"])


@pytest.mark.slow
def test_oversized_files_are_refused(read, tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    with pytest.raises(DmpcError, match="limit of 100 MB"):
        read_scenario(tmp_path / "huge.csv", SIGNALS)
    with pytest.raises(DmpcError, match="limit of 2,000,000 rows"):
        read("time,a" + "\n" * 3_000_000)
    book = workbook([["time", "a"], [0, 1]])
    with pytest.raises(DmpcError, match="unpacked.*limit of 100 MB"):
        read(with_sheet_edited(book, lambda xml: xml + b" " * MAX_FILE_BYTES))
    with pytest.raises(DmpcError, match="limit of 2,000,000 rows"):
        read(with_sheet_edited(book, lambda xml: xml.replace(b'<row r="2"', b'<row r="99999999999"')))


def test_what_is_not_a_file_is_refused(tmp_path):
    for source in (tmp_path / "missing.csv", tmp_path, {"a": [1]}):
        with pytest.raises(DmpcError, match="path of a CSV"):
            read_scenario(source, SIGNALS)


@pytest.mark.parametrize(
    "frame",
    [
        EXPECTED,
        EXPECTED.rename_axis(None),
        EXPECTED[::-1],
        EXPECTED.rename_axis("T").reset_index().iloc[:, [1, 0, 2]],
        EXPECTED.mask(EXPECTED.diff() == 0).astype("Float64"),
        EXPECTED.set_axis(pd.date_range("2024-03-31 01:59", periods=3, freq="90s", tz="Europe/Berlin")),
        EXPECTED.set_axis(pd.to_timedelta([0, 90, 180], unit="s")),
    ],
)
def test_frames_are_read_and_left_alone(frame):
    before = frame.copy(deep=True)
    table = read_scenario(frame, SIGNALS)
    pd.testing.assert_frame_equal(table, EXPECTED, check_exact=True)
    table.iloc[0, 0] = 99
    pd.testing.assert_frame_equal(frame, before)


def test_frames_get_the_same_checks():
    assert read_scenario(pd.DataFrame({"T": [300]}, index=[5]), ["T"]).loc[5.0, "T"] == 300
    with pytest.raises(DmpcError, match="row 3: time goes backwards"):
        read_scenario(EXPECTED.iloc[[0, 2, 1]], SIGNALS)
    with pytest.raises(DmpcError, match="row 1: 'inf' under 'a'"):
        read_scenario(pd.DataFrame({"a": [np.inf]}), SIGNALS)


finite = st.floats(allow_nan=False, allow_infinity=False)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    rows=st.dictionaries(finite, st.tuples(finite, finite), min_size=1, max_size=5),
    style=st.sampled_from([",.", ";,", ";.", "\t,", "\t.", ",,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_any_numbers_survive_any_style(read, rows, style, encoding):
    expected = [[time, *rows[time]] for time in sorted(rows)]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=style[0])
    writer.writerow(["time [s]", *SIGNALS[2:4]])
    writer.writerows([f"{value:.17e}".replace(".", style[1]) for value in row] for row in expected)
    assert read(text.getvalue().encode(encoding)).reset_index().to_numpy().tolist() == expected


@settings(derandomize=True, deadline=None, max_examples=150)
@given(st.sampled_from(["", "time,a\n", "t;a;b\n0;1;2\n"]), st.text('019.,;:/-e"#[]at \t\n', max_size=25))
def test_any_text_gives_a_sound_table_or_our_error(read, start, rest):
    try:
        table = read(start + rest)
    except DmpcError:
        return
    assert (np.diff(table.index) > 0).all() and np.isfinite(table.index).all()
    assert set(table) <= set(SIGNALS) and not np.isinf(table.to_numpy()).any()
