"""Subsystems on Dask workers."""

import os
import runpy
import signal
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, LocalCluster
from unusual_plants import ring, tanks

import dmpc_pyomo as dmpc
from dmpc_pyomo.cli import main
from dmpc_pyomo.control.simulate import closed_loop
from dmpc_pyomo.flowsheets import steam_park
from dmpc_pyomo.transport.dask import DaskWorkers


@pytest.fixture(scope="module")
def client():
    quiet = {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", **quiet) as cluster, Client(cluster) as own:
        yield own


DualAscent = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "dual_ascent.py"))["DualAscent"]
OTHERS = "admm", "decentralized", "cooperative", "nash", dmpc.Barrier(max_rounds=10), DualAscent()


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
        sent, call = [], DaskWorkers._call
        monkeypatch.setattr(DaskWorkers, "_call", lambda *given: sent.append(len(given[2])) or call(*given))
        record = loop.step()
    assert (record.status, record.rounds) == ("converged", 2)
    assert sum(sent) == 2 * len(client.nthreads())


def test_a_checkpoint_moves_between_workers_and_one_process(client, tmp_path):
    levels = {"tank[0].level": 1.0, "tank[1].level": 1.0}
    with dmpc.Controller(tanks(), client=client) as spread, dmpc.Controller(tanks()) as alone:
        spread.step(levels)
        spread.save(tmp_path / "checkpoint")
        alone.restore(tmp_path / "checkpoint")
        assert alone.step(levels).inputs == pytest.approx(spread.step(levels).inputs, abs=1e-9)


def test_the_command_takes_a_schedulers_address(client, tmp_path):
    command = ["run", "resource_qp", "--scheduler", client.scheduler.address, "--out", str(tmp_path / "out")]
    assert main(command) == 0
    assert dmpc.load(tmp_path / "out").objective == pytest.approx(-11.349014, abs=1e-6)


def test_a_paused_worker_costs_one_sample(client):
    levels, paused = {"tank[0].level": 1.0, "tank[1].level": 1.0}, min(client.run(os.getpid).values())
    with dmpc.Controller(tanks(), client=client) as controller:
        controller.step(levels)
        os.kill(paused, signal.SIGSTOP)
        try:
            move = controller.step(levels, deadline=0.5)
        finally:
            os.kill(paused, signal.SIGCONT)
        assert move.status == "fallback" and "deadline" in move.reason
        assert sum(move.inputs.values()) <= 1.2 + 1e-9
        assert controller.step(levels, deadline=60).status == "converged"


def test_a_run_survives_a_killed_worker():
    with closed_loop(steam_park.build(units=4), "price", None, False, None, {"workers": 2}) as loop:
        for sample in range(16):
            if sample == 11:
                process_ids = loop.controller._planner.transport._client.run(os.getpid)
                os.kill(min(process_ids.values()), signal.SIGKILL)
            loop.step()
        run = loop.result()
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
