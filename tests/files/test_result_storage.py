"""Saved results come back equal, and saving never costs the user a file."""

import copy
import json
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from synthetic_results import HOSTILE, make_run, make_solution

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.files.comparison_files import save_comparison
from dmpc_pyomo.files.formats import workbook
from dmpc_pyomo.files.formats.documents import parse_document, write_document
from dmpc_pyomo.files.formats.folders import atomic_folder, check_destination
from dmpc_pyomo.files.formats.manifest import MANIFEST, SavedFolder
from dmpc_pyomo.files.formats.names import file_stems
from dmpc_pyomo.files.formats.tables import describe, restore, write_csv
from dmpc_pyomo.files.solution_files import save_solution
from dmpc_pyomo.files.storage import load, read_result, rewrite_report
from dmpc_pyomo.report.ranking import comparison_table

SAMPLES = Path(__file__).parents[1] / "data" / "saved_format_1"
NAMES = [HOSTILE, "=1+1", 'a,"b"\n$c$']
quick = settings(derandomize=True, deadline=None, max_examples=60)


def contents(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def write(folder, files):
    with atomic_folder(folder, "run") as draft:
        for name, content in files.items():
            (draft / name).parent.mkdir(exist_ok=True)
            (draft / name).write_bytes(content)


@pytest.fixture(scope="module")
def odd(tmp_path_factory):
    run = make_run(NAMES, links=2, strategy="=cmd()")
    run.trajectories.iloc[:5, 0] = [np.nan, np.inf, -np.inf, 5e-324, 0.1 + 0.2]
    run.steps.loc[0.0, "reason"] = "NA"
    run.cost = np.nan
    return run, run.save(tmp_path_factory.mktemp("odd") / "out", excel=True)


@pytest.mark.slow
def test_a_run_comes_back_equal(odd):
    run, folder = odd
    loaded = load(folder)
    assert loaded == run
    for name in ("trajectories", "steps", "prices"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(run, name), check_exact=True)
    assert (folder / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_a_run_with_no_samples_and_no_couplings_comes_back_equal(tmp_path):
    run = make_run(1, 0)
    run = replace(run, prices=pd.DataFrame(index=run.steps.index), _outline=replace(run._outline, couplings=()))
    assert load(run.save(tmp_path)) == run
    assert run.summary()["rounds_max"] is None


def test_equality_sees_every_difference():
    run, solution = make_run(), make_solution()
    assert run == copy.deepcopy(run) and solution == replace(copy.deepcopy(solution), _solved=object())
    assert run != solution
    assert run != replace(run, cost=np.nextafter(run.cost, 9))
    assert run != replace(run, steps=run.steps.astype({"rounds": float}))
    assert run != replace(run, prices=run.prices.rename(columns=str.upper))
    assert solution != replace(solution, prices=solution.prices | {"steam": 0.0})
    assert solution != replace(solution, prices=solution.prices | {"steam": solution.prices["steam"] + 1e-12})


def test_summary(odd):
    run = make_run(steps=5)
    run.steps["rounds"], run.steps["seconds"] = [1, 2, 50, 4, 3], [0.5, 0.1, 0.2, 0.3, 0.4]
    assert replace(run, cost=7.0).summary() == {
        **{"format_version": 1, "flowsheet": "plant", "strategy": "price", "cost": 7, "build_seconds": 0.25},
        **{"steps": 5, "converged_steps": 3, "early_steps": 1, "fallback_steps": 1},
        **{"rounds_median": 3, "rounds_max": 50, "step_seconds_median": 0.3},
    }
    assert json.loads((odd[1] / "summary.json").read_text()) == odd[0].summary() | {"cost": None}


def test_ordinary_csv_files_are_plain():
    table = pd.read_csv(SAMPLES / "run" / "trajectories.csv", index_col="time")
    pd.testing.assert_frame_equal(table, load(SAMPLES / "run").trajectories)


def test_names_stay_text_in_csv_and_workbook(odd):
    _, folder = odd
    columns = list(pd.read_csv(folder / "trajectories.csv"))
    assert f"{HOSTILE}.level" in columns and "'=1+1.level" in columns
    book = openpyxl.load_workbook(folder / "results.xlsx")
    cells = [cell for sheet in book for row in sheet.iter_rows() for cell in row]
    assert {f"{HOSTILE}.level", "=1+1.level", "=cmd()", "inf"} <= {cell.value for cell in cells}
    assert not [cell for cell in cells if cell.data_type == "f"]
    assert book["trajectories"]["B6"].value == pytest.approx(0.3)


def test_a_table_too_large_for_a_sheet_goes_on_in_the_next(tmp_path, monkeypatch):
    monkeypatch.setattr(workbook, "_SHEET_COLUMNS", 2)
    workbook.write_workbook(tmp_path / "a.xlsx", {"wide": pd.DataFrame({"a": [1], "b": [2], "c": [3]})})
    assert list(openpyxl.load_workbook(tmp_path / "a.xlsx")["wide 2"].values) == [(None, "c"), (0, 3)]


@pytest.mark.slow
def test_a_solution_comes_back_equal_with_the_files_added_to_it(tmp_path):
    solution = make_solution(NAMES)
    save_solution(solution, tmp_path, excel=True, write_more=lambda draft: (draft / "central.nl").touch())
    assert load(tmp_path) == solution and (tmp_path / "central.nl").exists()
    document = json.loads((tmp_path / "solution.json").read_text(), parse_constant=pytest.fail)
    assert (document["format_version"], document["objective"]) == (1, 5.5)
    assert document["prices"]["steam"]["value"] == list(solution.prices["steam"])
    values = pd.read_csv(tmp_path / "values.csv", index_col="name")["value"]
    assert values[f"{HOSTILE}.size"] == pytest.approx(0.3) and "'=1+1.level" in values
    save_solution(solution, tmp_path)
    assert not (tmp_path / "central.nl").exists()


@pytest.mark.slow
def test_a_comparison_has_a_folder_a_run(tmp_path):
    runs = {"../price": make_run(1, 4, states=["h"]), "=PRICE": make_run(1, 4, states=["h"], speed=0.9)}
    folder = save_comparison(runs, tmp_path / "out", excel=True)
    assert list(tmp_path.iterdir()) == [folder]
    assert read_result(folder) == runs and load(folder / "PRICE-2") == runs["=PRICE"]
    assert list(pd.read_csv(folder / "comparison.csv")["strategy"]) == ["../price", "'=PRICE"]
    with pytest.raises(DmpcError, match="comparison.*PRICE-2"):
        load(folder)


def test_costs_are_compared_among_complete_runs():
    table = comparison_table(replace(make_run(steps=n), cost=cost) for n, cost in [(4, 3.0), (4, 2.0), (2, 1.0)])
    assert list(table.index) == ["price", "price (2)", "price (3)"]
    np.testing.assert_array_equal(table["cost_over_best_percent"], [50, 0, np.nan])


def test_stored_samples_still_load():
    run = load(SAMPLES / "run")
    assert run.trajectories.loc[0.5, "unit[0].target"] == pytest.approx(1.78217701239287)
    assert list(run.steps["status"][2:4]) == ["early", "fallback"] and run.steps["rounds"].dtype == np.int64
    assert run._outline.quantities[-1].upper == np.inf
    solution = load(SAMPLES / "solution")
    assert solution.values["unit[0].size"] == 0.1 + 0.2 and solution.multipliers["float"] == -np.inf
    assert list(solution.history.index) == [1, 2, 3] and list(solution.prices["steam"].index) == [0, 0.5]
    runs = read_result(SAMPLES / "comparison")
    assert {label: len(run.steps) for label, run in runs.items()} == {"price": 2, "admm": 2}


DATA_FILES = sorted(name for name in contents(SAMPLES) if name.endswith((".csv", ".json")))


@pytest.mark.parametrize("name", DATA_FILES)
def test_a_truncated_or_later_file_is_named(tmp_path, name):
    copied = shutil.copytree(SAMPLES, tmp_path / "copy")
    path, folder = copied / name, copied / name.split("/")[0]
    whole = path.read_bytes()
    for length in (0, len(whole) // 2, whole.rindex(b"\n", 0, -1) + 1):
        path.write_bytes(whole[:length])
        with pytest.raises(DmpcError, match=f"{path.name}' is truncated"):
            read_result(folder)
    if path.suffix == ".json":
        path.write_text(json.dumps(json.loads(whole) | {"format_version": 2}))
        with pytest.raises(DmpcError, match=f"{path.name}' is from a later version"):
            read_result(folder)
    path.unlink()
    with pytest.raises(DmpcError, match=path.name):
        read_result(folder)


@pytest.mark.parametrize("kind", ["run", "solution", "comparison"])
def test_the_report_is_written_again_from_the_folder(tmp_path, kind):
    folder = shutil.copytree(SAMPLES / kind, tmp_path / kind)
    before = contents(folder)
    assert "<h1>plant: " in rewrite_report(folder).read_text("utf-8")
    assert contents(folder).keys() - before.keys() == {"report.html"}


@pytest.mark.parametrize("name", ["notes.txt", "summary.json", "old/journal.txt"])
def test_a_folder_that_holds_something_else_is_refused(tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_bytes(b"mine")
    with pytest.raises(DmpcError, match="holds something else"):
        make_run().save(tmp_path)
    with pytest.raises(DmpcError, match="is a file"):
        check_destination(tmp_path / name / "out")
    assert contents(tmp_path) == {name: b"mine"}


def test_replacing_a_result_keeps_what_is_the_users(tmp_path):
    kept = {"checkpoint.json": b"c", "journal.jsonl": b"j"}
    for name, content in kept.items():
        (tmp_path / name).write_bytes(content)
    write(tmp_path, {"a.csv": b"old", "b.csv": b"old", "gone/c.csv": b"old", "stays/d.csv": b"old"})
    for name in ("notes.txt", "stays/notes.txt", "b.csv"):
        (tmp_path / name).write_bytes(b"mine")
    write(tmp_path, {"a.csv": b"new", "b.csv": b"new"})
    kept |= dict.fromkeys(["notes.txt", "stays/notes.txt", "b.edited-1.csv"], b"mine")
    after = contents(tmp_path)
    assert after == kept | {"a.csv": b"new", "b.csv": b"new", MANIFEST: after[MANIFEST]}
    assert not (tmp_path / "gone").exists()
    with pytest.raises(DmpcError, match="needs the name 'notes.txt'"):
        write(tmp_path, {"notes.txt": b"new"})
    assert contents(tmp_path) == after


def test_nothing_outside_the_folder_is_touched(tmp_path):
    folder, outside = tmp_path / "out", tmp_path / "outside"
    write(folder, {"price/a.csv": b"old"})
    (folder / "price").rename(outside)
    (folder / "price").symlink_to(outside)
    with pytest.raises(DmpcError, match="something of your own"):
        write(folder, {"price/a.csv": b"new"})
    write(folder, {"b.csv": b"new"})
    write_document(folder / MANIFEST, {"kind": "run", "files": {"../outside/a.csv": ""}})
    with pytest.raises(DmpcError, match="damaged"):
        write(folder, {"b.csv": b"new"})
    assert contents(outside) == {"a.csv": b"old"}


@pytest.mark.slow
def test_a_failed_save_changes_nothing(tmp_path):
    def fill_the_disk(draft):
        raise OSError("No space left on device")

    write(tmp_path / "old", {"a.csv": b"old"})
    before = contents(tmp_path)
    for name in ("old", "new"):
        with pytest.raises(DmpcError, match="No space left"):
            save_solution(make_solution(), tmp_path / name, write_more=fill_the_disk)
    assert contents(tmp_path) == before and not (tmp_path / "new").exists()


@pytest.mark.parametrize("moves", range(3))
def test_a_save_interrupted_while_moving_files_is_read_whole(tmp_path, monkeypatch, moves):
    write(tmp_path, {"a": b"old", "b": b"old"})
    allowed, move = iter(range(moves)), Path.replace

    def move_or_stop(source, target):
        if next(allowed, None) is None:
            raise KeyboardInterrupt
        return move(source, target)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "replace", move_or_stop)
        write(tmp_path, {"a": b"new", "b": b"new"})
    assert [SavedFolder(tmp_path).content(name) for name in "ab"] == [b"new", b"new"]
    write(tmp_path, {"c": b"newer"})
    assert sorted(path.name for path in tmp_path.iterdir()) == ["c", MANIFEST]


@pytest.mark.slow
def test_drawing_and_excel_libraries_load_only_when_used():
    script = (
        "import sys; from dmpc_pyomo.files.storage import load; "
        f"load({str(SAMPLES / 'run')!r})._repr_html_(); "
        "print(sorted({'matplotlib', 'plotly', 'openpyxl'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


@pytest.mark.slow
@quick
@given(
    names=st.lists(st.text(), min_size=4, max_size=4, unique=True),
    rows=st.lists(st.tuples(st.floats(), st.text(), st.integers(-(2**63), 2**63 - 1), st.booleans()), max_size=4),
    text_type=st.sampled_from([object, str, "string", "category"]),
)
def test_any_table_comes_back_exactly(tmp_path_factory, names, rows, text_type):
    table = pd.DataFrame(rows, pd.Index(np.arange(len(rows)) / 3, name="time"), names)
    table = table.astype(dict(zip(names, [float, text_type, int, bool], strict=True)))
    csv, document = (tmp_path_factory.getbasetemp() / name for name in ("table.csv", "table.json"))
    write_csv(csv, table)
    write_document(document, describe(table))
    back = restore(parse_document(document.read_bytes(), document), csv.read_bytes())
    pd.testing.assert_frame_equal(back, table, check_exact=True, check_categorical=bool(rows))


@quick
@given(st.lists(st.text() | st.sampled_from(["a", "A", "a-2", "a[2]", "CON", "central", "..", "x" * 300, HOSTILE])))
def test_file_stems_are_safe_and_distinct(names):
    stems = file_stems(names, reserved=["central"])
    assert set(stems) == set(names)
    assert len({stem.lower() for stem in stems.values()} - {"central", "con"}) == len(stems)
    assert all(re.fullmatch(r"[A-Za-z0-9][\w-]{0,70}", stem, re.ASCII) for stem in stems.values())
