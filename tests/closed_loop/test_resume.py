"""Runs that are interrupted or killed, and resumed."""

import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import dryers
import pandas as pd
import pytest
from command import call, desk  # noqa: F401

import dmpc_pyomo as dmpc
from dmpc_pyomo.closed_loop.journal import read_unfinished, records_from
from dmpc_pyomo.closed_loop.process import SimulatedProcess
from dmpc_pyomo.planning.registry import STRATEGIES

STORED = Path(__file__).parents[1] / "data" / "unfinished_format_1"
KILLED_IN_SAMPLE_5 = """
import os, signal, sys
from dmpc_pyomo.closed_loop.simulation import Simulation
from dmpc_pyomo.cli import main
step = Simulation.step
Simulation.step = lambda self: os.kill(os.getpid(), signal.SIGKILL) if len(self.records) == 5 else step(self)
main(sys.argv[1:])
"""


def interrupt(line, sample=3, number=signal.SIGINT):
    """The signal comes when the controller has moved on, and the plant has not."""
    advance = SimulatedProcess.advance

    def interrupted(self, present, *arguments):
        if present == sample:
            signal.raise_signal(number)
        return advance(self, present, *arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(SimulatedProcess, "advance", interrupted)
        return call(line, 130)


def assert_same_files(one, other):
    assert sorted(path.name for path in Path(one).iterdir()) == sorted(path.name for path in Path(other).iterdir())
    for name in ("trajectories.csv", "prices.csv"):
        assert Path(one, name).read_text() == Path(other, name).read_text()
    runs = dmpc.load(one), dmpc.load(other)
    pd.testing.assert_frame_equal(*(run.steps.drop(columns="seconds") for run in runs), check_exact=True)
    first, second = ({key: value for key, value in run.summary().items() if "seconds" not in key} for run in runs)
    assert first == second


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="there is no SIGKILL")
def test_a_killed_run_resumes_to_the_same_files():
    line = "run four_tank --steps 10 --out"
    killed = subprocess.run([sys.executable, "-c", KILLED_IN_SAMPLE_5, *line.split(), "cut"])
    assert killed.returncode == -signal.SIGKILL
    assert len(Path("cut/journal.jsonl").read_text().splitlines()) == 1 + 5
    assert "--resume" in call("report cut", 2)
    with Path("cut/journal.jsonl").open("a") as journal:
        journal.write('{"values": {"arr')  # as after a power cut
    assert "Resuming from the last checkpoint" in call(f"{line} cut --resume")
    call(f"{line} whole")
    assert_same_files("cut", "whole")


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags",
    [
        *(f"--strategy {name}" for name in STRATEGIES),
        "--set noise=0.1 --seed 3",
        "--set noise=0.1 --estimator mhe",
        "--set slow=true --set horizon=4 --rates separate --preview",
    ],
)
def test_an_interrupted_run_keeps_its_samples_and_resumes_to_the_same_files(flags):
    line = f"run dryers.py {flags} --out"
    call(f"{line} whole")
    assert "Stopped after 3 of 6 samples" in interrupt(f"{line} cut")
    pd.testing.assert_frame_equal(dmpc.load("cut").trajectories[:3], dmpc.load("whole").trajectories[:3])
    interrupt(f"{line} cut --resume", 4, signal.SIGTERM)
    assert len(dmpc.load("cut").steps) == 4
    call(f"{line} cut --resume")
    assert_same_files("cut", "whole")


def test_a_plant_that_cannot_be_simulated_further_keeps_its_finished_samples():
    Path("dryers.py").write_text(
        Path("dryers.py").read_text().replace("b.heat[k]", "b.heat[k] * pyo.log(b.goal[k] + 1)")
    )
    Path("plan.csv").write_text("time,unit[wet].goal\n4,-2\n")
    assert "cannot be simulated from time 4" in call("run dryers.py --scenario plan.csv --out out", 1)
    assert len(dmpc.load("out").steps) == 2


def test_an_interrupted_comparison_keeps_the_strategies_that_finished(monkeypatch):
    monkeypatch.setattr(dmpc.ADMM, "_coordinate", lambda *given: signal.raise_signal(signal.SIGINT))
    assert "admm is left out: Interrupted" in call("compare dryers.py --strategies price,admm --out out", 130)
    assert len(dmpc.load("out/price").steps) == 6


@pytest.mark.slow
def test_an_unfinished_run_is_neither_lost_nor_mixed_with_another():
    Path("plan.csv").write_text("time,supply\n0,3\n")
    line = "run dryers.py --scenario plan.csv --out out"
    interrupt(line)
    assert "Add --resume" in call(line, 2)
    assert "--steps (6 then, 9 now)" in call(f"{line} --resume --steps 9", 2)
    Path("plan.csv").write_text("time,supply\n0,2\n")
    assert "the scenario's values" in call(f"{line} --resume", 2)
    Path("dryers.py").write_text(Path("dryers.py").read_text().replace("0.3 *", "0.4 *"))
    assert "the flowsheet's equations" in call(f"{line} --resume", 2)
    interrupt(f"{line} --restart", 2)
    assert len(dmpc.load("out").steps) == 2


@pytest.mark.slow
def test_part_of_a_run_does_not_replace_a_finished_one():
    assert "starts from the beginning" in call("run dryers.py --out out --resume")
    finished = dmpc.load("out")
    interrupt("run dryers.py --out out --set fuel=2")
    assert dmpc.load("out") == finished
    call("run dryers.py --out out --set fuel=2 --resume")
    assert dmpc.load("out").cost > finished.cost


@pytest.mark.parametrize("name", ["journal.jsonl", "checkpoint.json"])
def test_a_truncated_or_later_file_is_named(name):
    path = shutil.copytree(STORED, Path("out")) / name
    content = path.read_text()
    path.write_text(content[:100])
    assert f"{name}' is" in call("run dryers.py --out out --resume", 2)
    path.write_text(content.replace('"format_version": 1', '"format_version": 2', 1))
    assert "Upgrade" in call("run dryers.py --out out --resume", 2)


def test_the_stored_journal_still_reads():
    header, lines, checkpoint = read_unfinished(STORED / "journal.jsonl", STORED / "checkpoint.json")
    assert header["arguments"]["--steps"] == "6" and json.loads(lines[0]) == header
    records, run = records_from(lines[1:]), dmpc.simulate(dryers.build(), 3)
    assert [record.cost for record in records] == pytest.approx(list(run.steps["cost"]), rel=1e-5)
    assert records[2].prices == pytest.approx(run.prices.iloc[2].to_numpy(), rel=1e-4)
    assert checkpoint["controller"]["sample"] == 3
