"""What a running plant does to its controller. The server is in another process, and so is the service."""

import gc
import os
import signal
import sys
import threading
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import stores
from command import call
from paho.mqtt import publish
from plc import TAGS, TRIGGER
from stores import RATE, SUPPLY

import dmpc_pyomo as dmpc
from dmpc_pyomo.control.loop import ControlLoop
from dmpc_pyomo.live.connections import connection

BOTH = {"a.SP", "b.SP"}


@pytest.fixture
def held_solve(monkeypatch):
    """A solve waits for as long as this file is there, and tells of that by another."""
    hold, step = Path("hold"), ControlLoop.run_sample

    def waiting(self, *arguments, **options):
        while hold.exists():
            Path("solving").touch()
            time.sleep(0.01)
        Path("deadline").write_text(str(arguments[0].deadline))
        return step(self, *arguments, **options)

    monkeypatch.setattr(ControlLoop, "run_sample", waiting)
    return hold


def samples():
    return dmpc.load("out").steps


def test_advice_is_shown_and_recorded_and_nothing_is_written(plc, serve):
    service = serve("--steps 2")
    for number in range(2):
        plc.tick()
        service.says(f"Sample {number} advises store[a].order = 1.5")
    assert service.ended() == 0 and plc.writes() == [] and "Advisory" in service.output
    table = dmpc.load("out").trajectories.iloc[:2]
    assert list(table["store[a].order"]) == [1, 1] and list(table["store[a].order.move"]) == pytest.approx([1.5, 1.5])


def test_moves_count_from_what_the_plant_has(plc, serve):
    plc.put({"a.PV": 0.125, "b.PV": 2.0})
    service = serve()
    # The valve of a sticks, so each move is one step of its rate limit from the same place.
    assert [plc.sample(service)["a.SP"] for _ in range(2)] == pytest.approx([0.125 + RATE] * 2)
    assert dmpc.load("out").trajectories["store[a].order"].iloc[0] == 0.125


def test_an_input_whose_value_cannot_be_read_at_the_start_is_left_alone(plc, serve):
    plc.put({"a.PV": 3}, "BadSensorFailure")
    service = serve()
    assert plc.sample(service).keys() == {"b.SP"}
    plc.put({"a.PV": 0.25})
    assert plc.sample(service)["a.SP"] == pytest.approx(0.25 + RATE)


def test_an_input_in_manual_is_planned_around_and_taken_back_with_no_bump(plc, serve):
    plc.put({"a.CAS": False, "a.PV": 2.25, "a.SP": 4})
    service = serve()
    for _ in range(2):
        assert plc.sample(service) == {"b.SP": pytest.approx(SUPPLY - 2.25)}
        plc.advance()
    plc.put({"a.CAS": True})
    written = plc.sample(service)
    assert written["a.SP"] == pytest.approx(2.25 - RATE, abs=1e-5) and sum(written.values()) <= SUPPLY + 1e-6
    assert set(samples()["status"]) == {"converged"}


def test_an_input_that_is_taken_during_the_solve_is_not_written(plc, serve, held_solve):
    held_solve.touch()
    service = serve()
    plc.tick()
    service.until(Path("solving").exists)
    plc.put({"a.CAS": False})
    held_solve.unlink()
    service.says("the operator took 'store[a].order' during the solve")
    assert [name for name, *_ in plc.writes()] == ["BEAT"]


@pytest.mark.slow
def test_a_value_that_is_bad_stale_or_no_number_counts_as_missing(plc, serve):
    service = serve()
    faults = {
        "has the quality BadSensorFailure": (19, "BadSensorFailure"),
        "has the quality UncertainLastUsableValue": (19, "UncertainLastUsableValue"),
        "is stale": (19, "Good", 3600),
        "is not a finite number": (float("nan"),),
    }
    reference = dmpc.Controller(stores.build())
    reference.step({"store[a].stock": 5, "store[b].stock": 5})
    plc.sample(service)
    for words, (value, *how) in faults.items():
        plc.put({"a.PV": plc.get("a.SP"), "b.PV": plc.get("b.SP")})
        plc.put({"a.LT": value}, *how)
        wanted = reference.step({"store[b].stock": 5}).inputs
        assert list(plc.sample(service).values()) == pytest.approx(list(wanted.values()), abs=1e-5)
        last = samples().iloc[-1]
        assert last["status"] == "fallback" and f"'store[a].stock' {words}" in last["reason"]
    plc.put({"a.LT": 6})
    plc.sample(service)
    assert samples()["status"].iloc[-1] == "converged"


def test_a_rejected_write_is_reported_and_not_taken_as_applied(plc, serve):
    plc.config(tags=TAGS.replace(', applied = "ns=2;s=a.PV"', ""))
    service = serve()
    plc.allow("a.SP", False)
    assert plc.sample(service).keys() == {"b.SP"}
    plc.advance()
    assert plc.sample(service) == {"b.SP": pytest.approx(SUPPLY - 1)}
    plc.allow("a.SP", True)
    plc.put({"b.PV": 1})
    assert plc.sample(service)["a.SP"] == pytest.approx(1 + RATE)
    run = dmpc.load("out")
    assert list(run.steps["status"]) == ["fallback", "fallback", "converged"]
    assert list(run.trajectories["store[a].order"].iloc[:2]) == [1, 1]
    assert "'store[a].order' was rejected (BadUserAccessDenied)" in service.log


@pytest.mark.slow
def test_the_clock_does_not_drift_and_an_overrun_skips(plc, serve, held_solve):
    period = 0.25
    plc.config(f"period = {period}")
    service = serve()
    service.until(lambda: len(plc.writes()) >= 6)
    held_solve.touch()
    service.until(Path("solving").exists)
    count = len(plc.writes())
    time.sleep(3 * period)
    held_solve.unlink()
    service.until(lambda: len(plc.writes()) >= count + 6)
    assert service.stop() == 0 and 0 <= float(Path("deadline").read_text()) < period
    steps = samples()
    started = pd.to_datetime(steps["started"])
    assert list((started - started.iloc[0]).dt.total_seconds()) == pytest.approx(list(period * steps.index), abs=0.05)
    late = np.flatnonzero(steps["seconds"] >= 3 * period)[0]
    assert steps["written"].iloc[late] == 0 and steps.index[late + 1] - steps.index[late] >= 3


def test_triggers_that_come_during_a_solve_are_not_queued(plc, serve, held_solve):
    service = serve()
    for _ in range(2):
        plc.sample(service)
    held_solve.touch()
    plc.tick()
    service.until(Path("solving").exists)
    for _ in range(3):
        plc.tick()
    held_solve.unlink()
    service.until(lambda: len(plc.writes()) == 9)
    assert samples()["written"].to_dict() == {0: 2, 1: 2, 2: 0, 5: 2}


@pytest.mark.slow
def test_a_move_from_before_a_lost_connection_is_never_written(plc, serve, held_solve):
    held_solve.touch()
    service = serve()
    plc.tick()
    service.until(Path("solving").exists)
    plc.go_away()
    try:
        held_solve.unlink()
        service.says("No connection")
        plc.put({"a.PV": 0.25})
    finally:
        plc.come_back()
    service.says("Connected again")
    assert plc.writes() == []
    assert plc.sample(service)["a.SP"] == pytest.approx(0.25 + RATE)
    assert len(service.output.splitlines()) == 1


def test_pauses_between_attempts_to_connect_double_up_to_a_limit(monkeypatch):
    slept, ends = [], [0.0]
    clock = SimpleNamespace(monotonic=lambda: sum(slept), sleep=lambda seconds: slept.append(seconds + 1e-9))
    monkeypatch.setattr(connection, "time", clock)
    retries = connection.Retries()
    for _ in range(7):
        retries.pause(threading.Event())
        ends.append(sum(slept))
    assert np.diff(ends) == pytest.approx([0.2, 0.4, 0.8, 1.6, 3.2, 5, 5])


@pytest.mark.slow
def test_the_loop_outlives_its_broker(start, serve, mosquitto):
    start(f"plant stores.py --url {mosquitto.url} --config plant.toml").ready()
    service = serve("--write --steps 40")
    service.says("Sample 0")
    mosquitto.kill()
    service.says("No connection")
    mosquitto.start()
    assert service.ended() == 0
    run = dmpc.load("out")
    assert (run.steps["status"] != "converged").sum() <= 1  # the one whose writes were cut off
    assert run.trajectories["store[a].stock"].iloc[-1] == pytest.approx(SUPPLY / 2 / 0.2, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["SIGTERM", "SIGKILL"])
def test_a_restart_goes_on_from_the_checkpoint(name, plc, serve):
    number = getattr(signal, name)
    plc.config(tags=TAGS.replace(".stock", ".gauge"))
    reference, service = dmpc.Controller(stores.build(noise=1)), serve("--write --set noise=1")
    for sample, reading in enumerate([9, 11, 8, 12]):
        if sample == 3:
            assert service.stop(number) == (0 if number == signal.SIGTERM else -number)
            service = serve("--write --set noise=1")
        plc.put({"a.LT": reading, "a.PV": plc.get("a.SP"), "b.PV": plc.get("b.SP")})
        move = reference.step({"store[a].gauge": reading, "store[b].gauge": 5})
        assert list(plc.sample(service).values()) == pytest.approx(list(move.inputs.values()), abs=1e-5)
    estimates = dmpc.load("out").trajectories["store[a].stock.estimate"]
    assert estimates.loc[3] == pytest.approx(move.estimates["store[a].stock"], abs=1e-5)


def test_sigterm_lets_the_sample_finish_however_often_it_comes(plc, serve, held_solve):
    held_solve.touch()
    service = serve()
    plc.tick()
    for _ in range(2):
        service.until(Path("solving").exists)
        os.kill(service.pid, signal.SIGTERM)
        Path("solving").unlink()
    service.until(Path("solving").exists)
    held_solve.unlink()
    assert service.ended() == 0 and [name for name, *_ in plc.writes()] == ["a.SP", "b.SP", "BEAT"]


@pytest.mark.slow
@pytest.mark.parametrize("cause", ["old", "damaged", "gone back", "another flowsheet"])
def test_a_checkpoint_that_does_not_fit_gives_a_clean_start(cause, plc, serve):
    plc.config(TRIGGER + "\nresume_within = 0" * (cause == "old"))
    service = serve()
    for _ in range(2):
        plc.sample(service)
    service.stop(signal.SIGKILL)
    if cause == "damaged":
        Path("out/live-checkpoint.json").write_text('{"kind": "dmpc-checkpoint", "form')
    if cause == "another flowsheet":
        Path("stores.py").write_text(Path("stores.py").read_text().replace("Flowsheet(1, 4", "Flowsheet(1.0, 5"))
    plc.put({"a.PV": 0.25, "TICK": 0 if cause == "gone back" else 2})
    service = serve()
    assert plc.sample(service)["a.SP"] == pytest.approx(0.25 + RATE)
    assert cause in service.log and "Starting cleanly" in service.log
    (earlier,) = Path("out").glob("until-*")
    assert (len(samples()), len(dmpc.load(earlier).steps)) == (1, 2)


@pytest.mark.slow
def test_the_record_opens_during_the_run_and_after_it(plc, serve):
    service = serve()
    for count in range(3):
        assert len(samples()) == count
        assert "Wrote" in call("report out")
        plc.sample(service)
    assert "Another service" in call("serve stores.py --config plant.toml --out out", 2)
    during = dmpc.load("out")
    assert service.stop() == 0 and "Wrote" in call("report out")
    assert dmpc.load("out").steps.equals(during.steps) and len(pd.read_csv("out/trajectories.csv")) == 4


@pytest.mark.slow
def test_a_full_disk_does_not_stop_the_control(plc, serve):
    resource = pytest.importorskip("resource")
    service = serve()
    plc.sample(service)
    # No file may grow past this, so the record's next line is cut short.
    size, most = Path("out/live.jsonl").stat().st_size + 20, resource.RLIM_INFINITY
    resource.prlimit(service.pid, resource.RLIMIT_FSIZE, (size, most))
    assert [plc.sample(service).keys() for _ in range(2)] == [BOTH, BOTH]
    resource.prlimit(service.pid, resource.RLIMIT_FSIZE, (most, most))
    plc.sample(service)
    assert service.log.count("Cannot record") == 1 and list(samples().index) == [0, 3]
    resource.prlimit(service.pid, resource.RLIMIT_FSIZE, (0, most))
    assert plc.sample(service).keys() == BOTH and service.stop() == 0
    assert list(samples().index) == [0, 3]


@pytest.mark.slow
def test_memory_stays_flat(start, serve, mosquitto, monkeypatch):
    step = ControlLoop.run_sample

    def counting(self, *arguments, **options):
        if self.sample in (30, 90):
            gc.collect()
            sys._clear_type_cache()  # it keeps up to 4,096 names alive, whichever were looked up last
            print(sys.getallocatedblocks())
        return step(self, *arguments, **options)

    monkeypatch.setattr(ControlLoop, "run_sample", counting)
    start(f"plant stores.py --url {mosquitto.url} --config plant.toml").ready()
    service = serve("--write --steps 91 --page 0")
    assert service.ended() == 0
    early, late = map(int, service.output.splitlines()[1:])
    assert late - early < 60  # less than one object a sample


def test_an_input_that_nothing_shows_is_not_moved_by_a_subsystem_with_no_plan(serve, mosquitto):
    tags = "".join(f'"store[{unit}].stock" = "{unit}/stock"\n"store[{unit}].order" = "{unit}/set"\n' for unit in "ab")
    Path("plant.toml").write_text(f'[plant]\nurl = "{mosquitto.url}"\ntrigger = "tick"\n[tags]\n{tags}')
    service = serve("--write --steps 1")
    publish.multiple([("b/stock", "5", 1), ("tick", "1", 1)], "127.0.0.1", mosquitto.port)
    assert service.ended() == 0 and "may be a bump" in service.log
    assert "'store[b].order' was heard by no one" in service.log and "the write of 'store[a]" not in service.log
    assert "'store[a].stock' is missing" in service.log
