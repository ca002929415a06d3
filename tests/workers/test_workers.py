"""Subsystems on workers: in processes of our own, and on a Dask cluster."""

import contextlib
import multiprocessing
import os
import runpy
import select
import signal
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from distributed import Client, LocalCluster
from unusual_plants import ring, tanks

import dmpc_pyomo as dmpc
from dmpc_pyomo.cli import main
from dmpc_pyomo.closed_loop.simulate import closed_loop
from dmpc_pyomo.flowsheets import steam_park
from dmpc_pyomo.protocol.messages import Aim
from dmpc_pyomo.workers.pool import Workers

needs_signals = pytest.mark.skipif(sys.platform == "win32", reason="there is no SIGSTOP and no SIGKILL")


@contextlib.contextmanager
def new_client():
    quiet = {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", **quiet) as cluster, Client(cluster) as own:
        yield own


@pytest.fixture(scope="module")
def client():
    with new_client() as own:
        yield own


@pytest.fixture(params=["workers", "client"])
def where(request):
    return {"workers": 2} if request.param == "workers" else {"client": request.getfixturevalue("client")}


def process_ids(where):
    if "client" in where:
        return sorted(where["client"].run(os.getpid).values())
    return sorted(child.pid for child in multiprocessing.active_children() if child.name == "dmpc-worker")


LEVELS = {"tank[0].level": 1.0, "tank[1].level": 1.0}
DualAscent = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "dual_ascent.py"))["DualAscent"]
OTHERS = "admm", "decentralized", "cooperative", "nash", dmpc.Barrier(max_rounds=10), DualAscent()


@pytest.mark.slow
@pytest.mark.parametrize(("build", "strategy"), [(ring, "price"), *((tanks, strategy) for strategy in OTHERS)])
def test_a_flowsheet_of_lambdas_gives_the_same_moves_on_the_users_cluster(client, build, strategy):
    alone, spread = (dmpc.simulate(build(), 4, strategy, client=where) for where in (None, client))
    assert spread.trajectories.to_numpy() == pytest.approx(alone.trajectories.to_numpy(), abs=1e-7)
    assert list(spread.steps.rounds) == list(alone.steps.rounds)
    assert client.status == "running"


def test_a_usual_sample_takes_a_message_a_round(client, monkeypatch):
    with closed_loop(steam_park.build(units=4), "price", None, False, None, {"client": client}) as loop:
        for _ in range(4):
            loop.step()
        sent, call = [], Workers._call
        monkeypatch.setattr(Workers, "_call", lambda *given: sent.append(len(given[2])) or call(*given))
        record = loop.step()
        assert (record.status, record.rounds) == ("converged", 2)
        assert sum(sent) == 2 * len(client.nthreads())


@pytest.mark.slow
def test_a_checkpoint_moves_between_workers_and_one_process(where, tmp_path):
    with dmpc.Controller(tanks(), **where) as spread, dmpc.Controller(tanks()) as alone:
        for saving, restoring in ((spread, alone), (alone, spread)):
            saving.step({name: 1.1 * level for name, level in LEVELS.items()})
            saving.save(tmp_path / "checkpoint")
            restoring.restore(tmp_path / "checkpoint")
            assert alone.step(LEVELS).inputs == pytest.approx(spread.step(LEVELS).inputs, abs=1e-9)


@pytest.mark.slow
def test_the_command_takes_a_schedulers_address(client, tmp_path):
    command = ["run", "resource_qp", "--scheduler", client.scheduler.address, "--out", str(tmp_path / "out")]
    assert main(command) == 0
    assert dmpc.load(tmp_path / "out").objective == pytest.approx(-11.349014, abs=1e-6)


@pytest.mark.slow
@needs_signals
def test_a_paused_worker_costs_one_sample(where):
    with dmpc.Controller(tanks(), **where) as controller:
        controller.step(LEVELS)
        os.kill(paused := process_ids(where)[0], signal.SIGSTOP)
        try:
            move = controller.step(LEVELS, deadline=0.5)
        finally:
            os.kill(paused, signal.SIGCONT)
        assert move.status == "fallback" and "deadline" in move.reason
        assert sum(move.inputs.values()) <= 1.2 + 1e-9
        assert controller.step(LEVELS, deadline=60).status == "converged"


@pytest.mark.slow
@needs_signals
def test_a_message_too_long_for_a_paused_workers_pipe_does_not_hold_up_the_other():
    with dmpc.Controller(tanks(), workers=2) as controller:
        controller.step(LEVELS)
        transport = controller._loop.decider.planner.transport
        os.kill(process_ids({})[0], signal.SIGSTOP)
        long = {station: ({-1: np.zeros(1_000_000)},) for station in transport._stations}
        assert len(transport._call("recall", long, time.perf_counter() + 2)) == 1
    assert process_ids({}) == []


@pytest.mark.slow
def test_a_large_plant_on_workers_follows_a_new_bound_and_outlives_a_long_answer_that_was_given_up():
    fs = steam_park.build(units=150)
    states = {f"unit[{at}].{name}": value for at in range(150) for name, value in (("c", 0.5), ("T", 340))}
    with dmpc.Controller(fs, workers=1) as controller:
        first = controller.step(states)
        (station,) = controller._loop.decider.planner.transport._stations
        station.line.send("memories")
        station.is_overdue = True
        select.select([station.line._pipe.socket], [], [], 60)
        fs.unit[149].steam.setub(5)
        second = controller.step(states)
    assert second.status == "converged"
    assert first.inputs["unit[149].steam"] > 10 and second.inputs["unit[149].steam"] == pytest.approx(5)


@pytest.mark.slow
def test_an_error_in_a_worker_is_raised_in_its_owner(where):
    with dmpc.Controller(tanks(), **where) as controller:
        with pytest.raises(ValueError, match="Aim came before"):
            controller._loop.decider.planner.transport.ask({0: Aim(np.zeros(1)), 1: Aim(np.zeros(1))})
        assert controller.step(LEVELS).status == "converged"


SCRIPT = """
import multiprocessing, os, sys
sys.modules["distributed"] = None
import dmpc_pyomo as dmpc
from dmpc_pyomo.flowsheets import steam_park
if {guard}:
    controller = dmpc.Controller(steam_park.build(units=2), workers=1)
    print(len(multiprocessing.active_children()), flush=True)
    {ending}
"""


def run_script(folder, guard='__name__ == "__main__"', ending="pass"):
    (folder / "script.py").write_text(SCRIPT.format(guard=guard, ending=ending))
    return subprocess.run([sys.executable, folder / "script.py"], capture_output=True, text=True, timeout=120)


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["controller.close()", "os._exit(0)"])
def test_local_workers_need_no_dask_and_end_quietly_with_their_owner(tmp_path, ending):
    # The run returns once the worker, which shares the owner's output, has closed that too.
    ended = run_script(tmp_path, ending=ending)
    assert (ended.returncode, ended.stdout, ended.stderr) == (0, "1\n", "")


@pytest.mark.slow
def test_a_script_with_no_main_guard_is_told_so(tmp_path):
    assert 'put the call under `if __name__ == "__main__":`' in run_script(tmp_path, True).stderr.splitlines()[-1]


@pytest.mark.slow
def test_a_worker_that_dies_before_it_fetches_its_pipe_is_noticed(monkeypatch):
    """As on Windows, where the owner keeps a copy of the far end until then."""

    def doomed(target, args, **options):
        kept.append(args[0].dup())
        return SimpleNamespace(start=bool, kill=bool, join=lambda *seconds: None, is_alive=lambda: False)

    kept = []
    monkeypatch.setattr(multiprocessing, "get_context", lambda method: SimpleNamespace(Process=doomed))
    with pytest.raises(dmpc.DmpcError, match="The workers did not start"):
        dmpc.Controller(tanks(), workers=1)
    kept[0].close()


def test_a_daemonic_process_is_told_that_it_cannot_have_workers(monkeypatch):
    monkeypatch.setattr(multiprocessing.current_process(), "daemon", True)
    with pytest.raises(dmpc.DmpcError, match="daemonic"):
        dmpc.Controller(tanks(), workers=2)


@pytest.fixture(params=["workers", "client"])
def expendable(request):
    if request.param == "workers":
        yield {"workers": 2}
    else:
        with new_client() as own:
            yield {"client": own}


@pytest.mark.slow
@needs_signals
def test_a_run_survives_a_killed_worker(expendable):
    with closed_loop(steam_park.build(units=4), "price", None, False, None, expendable) as loop:
        for sample in range(16):
            if sample == 11:
                os.kill(process_ids(expendable)[0], signal.SIGKILL)
            loop.step()
        run = loop.result()
        assert len(loop.loop.decider.planner.transport._stations) == 2 or "client" in expendable
    assert list(run.steps.status) == ["converged"] * 11 + ["fallback"] + ["converged"] * 4
    assert run.steps.reason.iloc[11].count("its worker was lost") == 2
    steam, feed = (run.trajectories.filter(regex=rf"unit\[\d\]\.{name}").to_numpy() for name in ("steam", "feed"))
    assert np.all((steam >= 0) & (steam <= 60) & (feed >= 0.1) & (feed <= 2))
    assert steam.sum(axis=1).max() == pytest.approx(4 * 28, abs=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"workers": 0}, "whole number"),
        ({"client": 3}, "distributed.Client"),
        ({"workers": 1, "client": 3}, "not both"),
    ],
)
def test_a_bad_choice_of_workers_is_refused(options, message):
    with pytest.raises(dmpc.DmpcError, match=message):
        dmpc.Controller(tanks(), **options)
