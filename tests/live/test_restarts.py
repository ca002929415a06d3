"""How the service starts and starts again, and what it keeps. The plant is in memory, in virtual time."""

import shutil
from datetime import UTC, datetime
from pathlib import Path

import pyomo.environ as pyo
import pytest
from virtual_opcua import OURS, STANDARD, TWIN, over_opc_ua
from virtual_plant import EPOCH, PERIOD, VirtualPlant
from virtual_tanks import Tanks, build, tags

import dmpc_pyomo as dmpc
from dmpc_pyomo.files.live_record import LiveRecord

OF_A_RELEASE = Path(__file__).parents[1] / "data" / "1caf033" / "live" / "killed"


def test_a_restart_takes_the_capacity_that_the_flowsheet_now_declares(out):
    plant = Tanks()
    for capacity in (1.0, 0.85):
        with plant.serving(build(capacity=capacity), tags(), out):
            plant.run(1)
    assert sum(plant.pumps) == pytest.approx(0.85) and len(dmpc.load(out).steps) == 2


def test_a_restart_keeps_a_signal_and_a_limit_whose_tags_have_failed(out):
    plant = Tanks(SUPPLY=0.9, MOST=0.42)
    more = '"tank[0].most" = "s=MOST"\nsupply = "s=SUPPLY"'
    for _ in range(2):
        with plant.serving(build(), tags() + more, out, follow_changes=True):
            plant.run(1)
        plant.put(SUPPLY="?", MOST="?")
    assert plant.pumps == pytest.approx([0.42, 0.48], abs=1e-6)


def test_a_plant_at_rest_behind_a_delay_is_not_bumped(out):
    fs = dmpc.Flowsheet(1, 8, 1)
    fs.pipe = b = dmpc.Subsystem()
    b.out = dmpc.State(fs.time, initial=0, discrete=True)
    b.feed = dmpc.Input(fs.time, initial=0, bounds=(0, 2), move_weight=0.1)
    b.law = pyo.Constraint(fs.time, rule=lambda b, k: 2 * b.out[k] == b.out.previous[k] + dmpc.delayed(b.feed, k, 3))
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.out[k] - 1) ** 2)
    plant = VirtualPlant(OUT=1.0, FEED=1.0)
    with plant.serving(fs, '"pipe.out" = "s=OUT"\n"pipe.feed" = "s=FEED"', out):
        plant.run(1)
    assert plant["FEED"] == pytest.approx(1, abs=1e-5)


def clock_follower(**options):
    """Its input is the flowsheet's clock."""
    fs = dmpc.Flowsheet(1, 2, 1, **options)
    fs.hand = b = dmpc.Subsystem()
    b.at = dmpc.State(fs.time, initial=0, discrete=True)
    b.hour = dmpc.Input(fs.time, initial=0)
    b.law = pyo.Constraint(fs.time, rule=lambda b, k: b.at[k] == b.hour[k])
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.hour[k] - fs.clock[k]) ** 2)
    return fs


def test_the_clock_counts_from_clock_zero_through_gaps_and_restarts(out):
    plant = VirtualPlant(AT=0.0, HOUR=0.0)

    def hour_after(ago, pause=0):
        plant.sleep(pause * PERIOD)
        zero = "" if ago is None else f"clock_zero = {datetime.fromtimestamp(EPOCH - ago * PERIOD, UTC).isoformat()}"
        both = '"hand.at" = "s=AT"\n"hand.hour" = "s=HOUR"'
        with plant.serving(clock_follower(), both, out, plant=f"period = {PERIOD}\n{zero}"):
            plant.run(1)
        return plant["HOUR"]

    first = hour_after(6.5)
    later = [hour_after(6.5, pause=3), hour_after(20), hour_after(None)]
    assert [one - first for one in later] == pytest.approx([3, 24 - 6.5, 5 - 6.5], abs=1e-5)
    assert first == pytest.approx(dmpc.Controller(clock_follower(), start=6.5).step({"hand.at": 0}).inputs["hand.hour"])


def record_bytes(folder):
    return sum(path.stat().st_size for path in folder.rglob("*.jsonl"))


@pytest.mark.slow
def test_the_record_keeps_to_its_limit_and_to_its_latest_samples(out):
    plant = Tanks()
    limited = f"period = {PERIOD}\nrecord_limit = 0.05\nresume_within = 0"
    shutil.copytree(OF_A_RELEASE, out, dirs_exist_ok=True)
    unlimited = record_bytes(out)
    for samples in (3, 70):
        with plant.serving(build(), tags(), out, plant=limited):
            plant.run(samples)
    numbers = dmpc.load(out).steps["sample"].tolist()
    assert 40_000 < record_bytes(out) - unlimited < 52_000 and numbers == list(range(numbers[0], 70))
    (kept,) = out.glob("until-*")
    assert numbers[0] > 0 and dmpc.load(kept).steps.equals(dmpc.load(OF_A_RELEASE).steps)


def test_an_earlier_record_moves_aside_with_all_its_parts(out):
    plant = Tanks()
    for _ in range(2):
        with plant.serving(build(), tags(), out, plant=f"period = {PERIOD}\nrecord_limit = 0.04\nresume_within = 0"):
            plant.run(8)
    (earlier,) = out.glob("until-*")
    assert len(list(earlier.glob("*.jsonl"))) > 1 and len(dmpc.load(earlier).steps) == len(dmpc.load(out).steps) == 8


def test_a_start_removes_the_drafts_that_a_kill_has_left(out):
    (out / ".dmpc-draft-1").mkdir()
    (out / ".dmpc-draft-2").touch()
    record = LiveRecord(out)
    record.begin({"columns": {}}, goes_on=False)
    record.close()
    assert list(out.glob(".dmpc-draft-*")) == []


def test_what_an_index_meant_outlasts_a_start_that_took_no_sample(out):
    plant = Tanks()
    plant.reachable = lambda: over_opc_ua(plant, dict.fromkeys(plant.nodes, "Double"))
    indexed = tags().replace('"s=', '"ns=2;s=')
    plant.namespaces = [*STANDARD, OURS]
    with plant.serving(build(), indexed, out) as service:
        service.run(plant.stop, None, on_ready=plant.stop.set)
    plant.namespaces = [*STANDARD, TWIN, OURS]
    with plant.serving(build(), indexed, out), pytest.raises(dmpc.DmpcError, match="may be another device"):
        plant.run(1)
    assert not plant.written
