"""Checkpoints and unfinished runs of the release go on as they did in it, whatever the plant's features are."""

import pickle
import shutil
from pathlib import Path

import basins
import pytest
from command import call, desk  # noqa: F401
from release_files import AFTER, CASES, STORED, TOLERANCE, stored, tables_of

import dmpc_pyomo as dmpc


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_restored_controller_gives_the_moves_of_the_release(name):
    expected = stored(f"controllers/{name}/expected.json")
    controller = CASES[name].controller()
    controller.restore(STORED / "controllers" / name / "controller.json")
    moves = CASES[name].moves(controller, AFTER)
    assert [move.status for move in moves] == expected["statuses"]
    for move, inputs, estimates in zip(moves, expected["inputs"], expected["estimates"], strict=True):
        assert move.inputs == pytest.approx(inputs, abs=TOLERANCE)
        assert move.estimates == pytest.approx(estimates, abs=TOLERANCE)


@pytest.mark.parametrize("name", ["soft", "on_off", "mhe"])
def test_the_moves_differ_without_the_checkpoint(name):
    (move,) = CASES[name].moves(CASES[name].controller(), AFTER[:1])
    assert move.inputs != pytest.approx(stored(f"controllers/{name}/expected.json")["inputs"][0], abs=100 * TOLERANCE)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_an_unfinished_run_resumes_to_the_run_of_the_release(name):
    expected = stored(f"controllers/{name}/expected.json")
    shutil.copy(basins.__file__, ".")
    Path("out").mkdir()
    for file in ("journal.jsonl", "checkpoint.json"):
        shutil.copy(STORED / "controllers" / name / file, "out")
    assert "after 3 of 5 samples" in call(f"{CASES[name].command()} --out out --resume")
    tables = tables_of(dmpc.load("out"))
    assert tables["steps"]["status"] == expected["run_statuses"]
    assert tables["steps"]["cost"] == pytest.approx(expected["costs"], rel=TOLERANCE, abs=TOLERANCE)
    for column, values in expected["trajectories"].items():
        assert tables["trajectories"][column] == pytest.approx(values, abs=TOLERANCE, nan_ok=True), column


def unfinished_run_of(name, source):
    Path("basins.py").write_text(source)
    shutil.copytree(STORED / "controllers" / name, "out", ignore=shutil.ignore_patterns("expected*", "controller*"))
    return f"{CASES[name].command()} --out out --resume"


def test_a_run_of_the_release_resumes_though_the_compiler_now_gives_other_tapes(monkeypatch):
    monkeypatch.setattr("dmpc_pyomo.cli.run.exact_fingerprint", lambda problem: "of a later edition")
    assert "after 3 of 5 samples" in call(unfinished_run_of("qp", Path(basins.__file__).read_text()))
    assert tables_of(dmpc.load("out"))["steps"]["cost"] == pytest.approx(
        stored("controllers/qp/expected.json")["costs"], rel=TOLERANCE
    )


def test_a_run_of_the_release_does_not_resume_with_other_equations():
    source = Path(basins.__file__).read_text()
    changed = source.replace("2 * b.level.dot[k]", "2.1 * b.level.dot[k]")
    assert changed != source
    assert "differs in the flowsheet's equations" in call(unfinished_run_of("qp", changed), status=2)


def test_results_that_the_release_pickled_open():
    """The file holds `solve`, `simulate` and a first `step` of `basins.build("kinks+uncertain")`."""
    solution, run, move = pickle.loads((STORED / "results.pickle").read_bytes())
    today = dmpc.solve(basins.build("kinks+uncertain"))
    assert solution.objective == pytest.approx(today.objective, rel=TOLERANCE)
    assert list(solution.values) == list(today.values)
    assert run.trajectories["upper.pump"].iloc[0] == pytest.approx(move.inputs["upper.pump"])
    assert move.plan["upper.pump"].iloc[0] == move.inputs["upper.pump"]
    assert dmpc.load(run.save("saved")) == run
