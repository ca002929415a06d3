"""Which readings the service trusts, and what it shows of the others. The plant is in memory, in virtual time."""

import math

import numpy as np
import pytest
from virtual_plant import PERIOD
from virtual_tanks import METERED, RATE, Tanks, build, tags

import dmpc_pyomo as dmpc
from dmpc_pyomo.live import judge
from dmpc_pyomo.live.config import Point
from dmpc_pyomo.live.connections.connection import Quality, Reading
from dmpc_pyomo.live.health import Charge, Kind
from dmpc_pyomo.live.tags import Use

LEVEL = "tank[0].level"


def missing_in(levels, keys, folder):
    plant = Tanks()
    with plant.serving(build(), tags(level=keys), folder):
        healths = plant.follow(*({"LT0": level, "LT1": 1 + at / 100} for at, level in enumerate(levels)))
    return [at for at, health in enumerate(healths) if health.missing == [LEVEL]]


@pytest.mark.parametrize(
    ("keys", "levels", "missing"),
    [
        ("", [1, -9999, 1, 3e38, 3.5], [1, 3]),
        (", valid = [0.5, 2]", [1, 0.4, 2, 2.1], [1, 3]),
        (", scale = 0.01, valid = [0.005, inf]", [100, 0.4, 200], [1]),
        (", max_step = 0.3", [1, 1.2, 2, 1.3, 2, 2, 1.4], [2, 4, 5]),
        (", max_step = 0.3", [1, 2, 2.1, 2.2, 2.3], [1, 2]),
        (", max_step = 0.3", [1, -9999, -9999, -9999, -9999, 1.1], [1, 2, 3, 4]),
        (f", frozen_after = {1.5 * PERIOD}", [1, 1, 1, 1, 1.1], [2, 3]),
    ],
    ids=["wild", "valid", "scaled", "spikes", "a real step", "a failed transmitter", "frozen"],
)
def test_a_value_that_no_sensor_would_give_is_missing(keys, levels, missing, out):
    assert missing_in(levels, keys, out) == missing
    run = dmpc.load(out)
    assert np.flatnonzero(run.trajectories[LEVEL].iloc[:-1].isna()).tolist() == missing
    assert np.flatnonzero(run.steps["missing"] == LEVEL).tolist() == missing
    assert set(run.steps["health"].iloc[missing]) == {"degraded"}


def test_a_restart_does_not_thaw_a_frozen_sensor(out):
    plant = Tanks()
    for _ in range(2):
        with plant.serving(build(), tags(level=f", frozen_after = {2.5 * PERIOD}"), out):
            health = plant.run(2)
    assert LEVEL in health.missing


@pytest.mark.parametrize("quality", [Quality.FORCED, Quality.AT_LIMIT])
def test_a_value_that_is_forced_or_at_its_limit_is_used_and_named(quality, out):
    plant = Tanks()
    plant.nodes["LT0"].quality = quality
    with plant.serving(build(), tags(), out):
        health = plant.run(1)
    assert [(fault.kind, fault.quantity) for fault in health.faults] == [(Kind.SUSPECT, LEVEL)]
    assert quality.name in dmpc.load(out).steps["reason"].iloc[0] and plant.pumps == pytest.approx([0.5, 0.5])


@pytest.mark.parametrize(
    ("is_mqtt", "stamp_at", "server_age", "stale"),
    [
        (False, lambda now: -500, 0, []),
        (False, lambda now: -500, None, [0, 10, 20, 30]),
        (True, lambda now: -500, 0, [0, 10, 20, 30]),
        (False, lambda now: 3600, 0, [20, 30]),
        (True, lambda now: 18, 0, [20, 30]),
        (True, lambda now: now + 3600, 0, []),
        (True, lambda now: now - 600, 0, [0]),
        (True, lambda now: -600 - now, 0, [0, 10, 20, 30]),
    ],
    ids=["vouched", "old", "sent again", "dead, ahead", "overtaken", "alive, ahead", "alive, behind", "backwards"],
)
def test_an_age_counts_from_the_stamp_that_can_be_believed(is_mqtt, stamp_at, server_age, stale, monkeypatch):
    clock = Tanks()
    monkeypatch.setattr(judge, "time", clock)
    point = Point("key", "address")
    own = judge.Judge({point: Use.NUMBER}, {}, is_mqtt)
    found = []
    for clock.now in (0, 10, 20, 30):
        stamp = stamp_at(clock.now)
        reading = Reading(1.0, source_stamp=stamp, source_age=clock.now - stamp, server_age=server_age)
        if "is stale" in own.verdict(point, reading, max_age=15).fault:
            found.append(clock.now)
    assert found == stale


@pytest.mark.parametrize("wild", [9999.0, -9999.0, 1.6])
def test_a_wild_read_back_does_not_throw_the_set_point(wild, out):
    plant = Tanks()
    with plant.serving(build(capacity=2), tags(pump=METERED), out):
        healths = plant.follow({}, {"PV0": wild})
    assert plant["SP0"] == pytest.approx(0.4 + 2 * RATE) and healths[1].missing == ["tank[0].pump"]


def test_a_set_point_far_outside_the_limits_of_what_follows_it_is_missing(out):
    plant = Tanks(GOAL=0.1)
    with plant.serving(build(), tags() + '"tank[0].goal" = "s=GOAL"', out):
        healths = plant.follow({}, {"GOAL": 9999.0})
    assert healths[1].missing == ["tank[0].goal"] and plant["SP0"] == pytest.approx(0.4 - 2 * RATE, abs=1e-6)


def test_an_input_whose_first_read_back_is_wild_is_not_moved(out):
    plant = Tanks(PV0=9999.0)
    with plant.serving(build(), tags(pump=METERED), out):
        health = plant.run(1)
    assert plant.pumps == pytest.approx([0.4, 0.5]) and health.inputs["tank[0].pump"] is Charge.HELD


def test_a_slow_subsystems_dead_sensor_shows_between_its_samples_too(out):
    plant = Tanks(LT1=math.nan)
    with plant.serving(build(sample_time={1: 2}), tags(), out):
        assert [health.missing for health in plant.follow({}, {}, {"LT1": 1.0})] == [["tank[1].level"]] * 2 + [[]]


def test_a_trigger_that_is_bad_or_stuck_is_logged_and_shown(out, caplog):
    plant = Tanks()

    def quality(one):
        return lambda: setattr(plant.nodes["TICK"], "quality", one)

    with plant.serving(build(), tags(), out, plant=f'period = {PERIOD}\ntrigger = "s=TICK"'):
        healths = plant.follow({}, {"TICK": 1}, quality(Quality.BAD), quality(Quality.GOOD), {}, {"TICK": 2})
    conditions = ["waiting", "controlling", "no control", "controlling", "no control", "controlling"]
    assert [health.condition for health in healths] == conditions
    assert "the trigger s=TICK has the quality BAD" in caplog.text and "has not changed for more than" in caplog.text


def test_the_condition_says_who_has_the_inputs(out):
    plant = Tanks()
    with plant.serving(build(), tags(pump=METERED), out):
        healths = plant.follow({}, {"CAS0": False}, {"CAS1": False}, lambda: setattr(plant, "is_away", True))
    assert [health.condition for health in healths] == ["controlling", "partly manual", "manual", "no control"]
    assert dmpc.load(out).steps["manual"].tolist() == ["", "tank[0].pump", "tank[0].pump; tank[1].pump"]


def test_advice_is_the_move_that_the_controller_would_make_with_the_inputs(out):
    plant = Tanks(CAS0=False, CAS1=False, PV0=0.2, PV1=0.75)
    with plant.serving(build(), tags(pump=METERED), out, writes=False):
        assert plant.run(2).condition == "advising"
    applied = {"tank[0].pump": 0.2, "tank[1].pump": 0.75}
    wanted = dmpc.Controller(build(), "centralized").step({LEVEL: 1, "tank[1].level": 1}, applied=applied).inputs
    advice = dmpc.load(out).trajectories.iloc[1]
    assert {name: advice[f"{name}.move"] for name in wanted} == pytest.approx(wanted, abs=1e-5)
    assert wanted["tank[0].pump"] == pytest.approx(0.2 + RATE) and plant.written == []


def test_an_operator_changes_a_limit_through_its_tag(out):
    plant = Tanks(MOST=1.0, SUPPLY=2.0)
    more = '"tank[0].most" = "s=MOST"\nsupply = "s=SUPPLY"'
    with plant.serving(build(), tags() + more, out, follow_changes=True) as service:
        healths = plant.follow({}, {"MOST": 0.45}, {"MOST": -1.0}, {"MOST": math.nan, "SUPPLY": 1.1})
    table = dmpc.load(out).trajectories.iloc[:4]
    assert table["tank[0].pump.stored"].tolist() == pytest.approx([0.5, 0.45, 0.45, 0.45], abs=1e-6)
    assert table["tank[0].most"].tolist() == [1, 0.45, 0.45, 0.45] and sum(plant.pumps) == pytest.approx(1.1)
    assert [health.missing for health in healths] == [[], [], ["tank[0].most"], ["tank[0].most"]]
    assert service.board.quantities["tank[0].pump"].upper == 0.45


def test_a_trigger_that_is_stuck_stays_so_through_a_lost_connection(out):
    plant = Tanks()
    away, back = (lambda is_away=is_away: setattr(plant, "is_away", is_away) for is_away in (True, False))
    with plant.serving(build(), tags(), out, plant=f'period = {PERIOD}\ntrigger = "s=TICK"'):
        healths = plant.follow({}, {"TICK": 1}, {}, away, back, {})
    assert [fault.kind for fault in healths[-1].faults] == [Kind.TRIGGER]


def test_a_limit_far_past_the_opposite_bound_is_missing(out):
    fs = build()
    tank = fs.tank[0]
    tank.brim = dmpc.Signal(fs.time, initial=3)
    for k in fs.time:
        tank.level[k].setub(tank.brim[k])
    plant = Tanks(BRIM=1e9)
    with plant.serving(fs, tags() + '"tank[0].brim" = "s=BRIM"', out):
        healths = plant.follow({}, {"BRIM": -9999.0})
    assert [health.missing for health in healths] == [[], ["tank[0].brim"]] and plant["SP0"] == pytest.approx(0.5)


def test_a_slow_sensor_that_died_during_a_gap_shows_in_the_first_sample_after_it(out):
    plant = Tanks()
    with plant.serving(build(sample_time={1: 4}), tags(), out):
        plant.run(1)
    plant.put(LT1=math.nan)
    plant.sleep(1.75 * PERIOD)
    with plant.serving(build(sample_time={1: 4}), tags(), out) as service:
        health = plant.run(1)
    assert health.gap in (1, 2) and service.samples == 1 and health.missing == ["tank[1].level"]


def test_a_slow_subsystems_new_level_is_confirmed_between_its_samples(out):
    plant = Tanks()
    with plant.serving(build(sample_time={0: 2}), tags(level=", max_step = 0.3"), out):
        healths = plant.follow({}, {"LT0": 2.0}, {}, {}, {})
    assert [health.missing for health in healths] == [[], [], [LEVEL], [LEVEL], []]
