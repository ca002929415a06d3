"""What is asked, what a device stores and what the plant does. The plant is in memory, in virtual time."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from virtual_plant import PERIOD
from virtual_tanks import METERED, RATE, Tanks, build, tags

import dmpc_pyomo as dmpc
from dmpc_pyomo.live.connections.connection import Outcome, Receipt, Span
from dmpc_pyomo.live.health import Charge, Kind
from dmpc_pyomo.live.shared_limits import SharedLimits

FIRST_GIVES_WAY = (0.1, 3.0)  # goals
ROUNDOFF = 1e-8


def kinds(health):
    return [fault.kind for fault in health.faults if fault.kind is not Kind.SOLVE]


def test_the_set_point_of_a_slow_subsystem_stays_between_its_samples(out):
    plant = Tanks()
    with plant.serving(build(capacity=2, sample_time={1: 4}), tags(pump=METERED), out):
        plant.follow({}, {"PV1": 0.43}, {"PV1": 0.3})
    assert [value for name, value in plant.written if name == "SP1"] == pytest.approx([0.5] * 3)


def test_a_meter_that_reads_low_does_not_walk_a_held_valve_shut(out):
    plant = Tanks(LT1=math.nan)
    with plant.serving(build(), tags(pump=METERED), out):
        plant.follow(*[lambda: plant.put(PV1=plant["SP1"] - 0.02)] * 8)
    assert plant["SP1"] == 0.4


def test_an_input_that_is_handed_back_between_its_samples_stays_where_the_operator_left_it(out):
    plant = Tanks()
    with plant.serving(build(capacity=2, sample_time={1: 4}), tags(pump=METERED), out):
        plant.follow({}, {"CAS1": False, "PV1": 0.2}, {"CAS1": True})
    assert plant["SP1"] == pytest.approx(0.2)


@pytest.mark.parametrize("outcome", [Outcome.CLAMPED, Outcome.TAKEN], ids=["told", "silent"])
def test_a_clamp_is_recorded_and_planned_around_until_it_is_lifted(outcome, out):
    plant = Tanks((0.5, 0.5), lambda name, value: (0.45, Receipt(outcome)) if name == "SP0" and value < 0.45 else None)
    with plant.serving(build(goals=FIRST_GIVES_WAY), tags(), out):
        healths = plant.follow({}, {}, {}, lambda: setattr(plant, "device", None), {})
    table = dmpc.load(out).trajectories
    assert table["tank[0].pump.move"].iloc[0] == pytest.approx(0.4, abs=1e-6) and max(plant.totals) <= 1 + ROUNDOFF
    assert table["tank[0].pump.stored"].iloc[:3].tolist() == [0.45] * 3
    assert table["tank[1].pump.stored"].iloc[:3].tolist() == pytest.approx([0.55] * 3)
    assert [health.condition for health in healths] == ["degraded"] * 3 + ["controlling"] * 2
    assert "stored 0.45 for 0.4" in dmpc.load(out).steps["reason"].iloc[0] and plant["SP0"] < 0.36


def test_what_a_clamped_input_cannot_take_goes_to_the_others(out):
    clamped = 0.42, Receipt(Outcome.CLAMPED)
    plant = Tanks(device=lambda name, value: clamped if name == "SP0" and value > 0.42 else None)
    with plant.serving(build(), tags(), out):
        plant.run(3)
    assert plant.pumps == pytest.approx([0.42, 0.58], abs=2e-3)


@pytest.mark.parametrize(
    ("outcome", "words"),
    [(Outcome.REFUSED, "was rejected"), (Outcome.UNHEARD, "heard by no one"), (Outcome.UNKNOWN, "was not confirmed")],
)
def test_no_input_takes_what_another_has_failed_to_give(outcome, words, out):
    plant = Tanks((0.5, 0.48), lambda name, value: (None, Receipt(outcome, "why")) if name == "SP0" else None)
    with plant.serving(build(goals=FIRST_GIVES_WAY), tags(), out):
        healths = plant.follow({}, {}, lambda: setattr(plant, "device", None), {})
    run = dmpc.load(out)
    assert max(plant.totals) <= 1 + ROUNDOFF and run.trajectories["tank[1].pump"].iloc[0] == pytest.approx(0.5)
    assert all(words in reason and "not written" not in reason for reason in run.steps["reason"].iloc[:2])
    assert healths[1].inputs["tank[0].pump"] is Charge.HELD and healths[3].condition == "controlling"


def test_a_write_that_lands_unconfirmed_is_recorded_once_it_shows(out):
    plant = Tanks(device=lambda name, value: (value, Receipt(Outcome.UNKNOWN, "timed out")) if name == "SP0" else None)
    with plant.serving(build(capacity=2), tags(), out):
        plant.run(3)
    assert dmpc.load(out).trajectories["tank[0].pump.stored"].iloc[:2].tolist() == pytest.approx([0.5, 0.6])


def test_a_gateway_that_shows_a_write_late_is_no_clamp(out):
    queued = {}
    plant = Tanks((0.5, 0.5), lambda name, value: (queued.update({name: value}), Receipt()))
    with plant.serving(build(goals=FIRST_GIVES_WAY), tags(), out):
        healths = plant.follow(*[lambda: plant.put(**queued)] * 4)
    assert [kinds(health) for health in healths[1:]] == [[Kind.SUSPECT], [], []]  # at SP1's first move
    assert plant["SP0"] == pytest.approx(0.2, abs=1e-6)


def test_a_device_that_rounds_a_little_is_no_fault(out):
    plant = Tanks((0.401, 0.4), lambda name, value: (round(value, 2), Receipt()))
    with plant.serving(build(capacity=2), tags(), out):
        assert plant.run(2).condition == "controlling"
    assert dmpc.load(out).trajectories["tank[0].pump.stored"].iloc[0] == 0.5


@pytest.mark.parametrize("keys", ["", ", resolution = 0.1"], ids=["by type", "declared"])
def test_rounding_keeps_to_the_capacity(keys, out):
    plant = Tanks((4, 4, 4))
    for at in range(3 * (not keys)):
        plant.nodes[f"SP{at}"].span = Span(resolution=1)
    with plant.serving(build(3, capacity=1.4), tags(3, pump=f", scale = 0.1{keys}"), out):
        assert plant.run(1).condition == "controlling"
    assert sorted(plant.pumps) == pytest.approx([4, 5, 5])


def test_a_point_that_is_too_coarse_to_move_is_said_to_be(out, caplog):
    plant = Tanks((2, 2))
    with plant.serving(build(), tags(pump=", scale = 0.25, resolution = 0.25"), out):
        plant.put(SP0=1)
        health = plant.run(1)
    assert plant.pumps == [1, 2] and Kind.WRITE in kinds(health) and "can never move" in caplog.text


def test_a_range_that_is_narrower_than_the_bounds_is_kept(out, caplog):
    plant = Tanks()
    plant.nodes["SP0"].span = Span(0, 0.45)
    with plant.serving(build(), tags(), out):
        plant.run(2)
    assert plant.pumps == pytest.approx([0.45, 0.55], abs=1e-6) and "has the range 0 to 0.45" in caplog.text


def test_a_float_nodes_round_off_breaks_no_limit(out):
    plant = Tanks(device=lambda name, value: (float(np.float32(value)), Receipt()))
    with plant.serving(build(capacity=0.83, sample_time=2), tags(), out):
        plant.run(4)
    assert set(dmpc.load(out).steps["status"]) == {"converged"}


@pytest.mark.parametrize(
    ("change", "shown", "recorded"),
    [({"SP0": 0.1}, [1, 2, 3], [1, 2, 3]), ({"BEAT": 57}, [1, 2], [2]), ({"BEAT": 0}, [], [])],
)
def test_a_second_writer_is_noticed_at_once_and_for_a_while(change, shown, recorded, out):
    plant = Tanks()
    with plant.serving(build(), tags(), out, plant=f'period = {PERIOD}\nheartbeat = "s=BEAT"'):
        healths = plant.follow({}, change, {}, {}, {})
    assert [at for at, health in enumerate(healths) if kinds(health) == [Kind.RIVAL]] == shown
    assert np.flatnonzero(dmpc.load(out).steps["reason"].str.contains("someone else")).tolist() == recorded
    assert not healths[-1].faults


def test_a_heartbeat_that_the_plant_does_not_take_means_no_control(out):
    plant = Tanks(device=lambda name, value: (None, Receipt(Outcome.REFUSED, "denied")) if name == "BEAT" else None)
    with plant.serving(build(), tags(), out, plant=f'period = {PERIOD}\nheartbeat = "s=BEAT"'):
        assert plant.run(2).condition == "no control"
    assert dmpc.load(out).steps["health"].iloc[1] == "no control" and plant["SP0"] == pytest.approx(0.4 + RATE)


def test_an_old_set_point_that_cannot_be_replaced_is_planned_around(out):
    plant = Tanks((0.6, 0.4), lambda name, value: (None, Receipt(Outcome.REFUSED)) if name == "SP0" else None)
    with plant.serving(build(), tags(pump=METERED), out):
        plant.follow({"CAS0": False, "PV0": 0.6}, {"CAS0": True, "PV0": 0.3}, {})
    assert max(plant.totals) <= 1 + ROUNDOFF and plant["SP1"] == pytest.approx(0.4)


def test_an_on_off_input_is_never_cut_to_a_fraction(out):
    fs = dmpc.Flowsheet(1, 2, 1)
    fs.tank = dmpc.Subsystem(range(2))
    for at, b in fs.tank.items():
        b.level = dmpc.State(fs.time, initial=1, discrete=True)
        b.pump = dmpc.Input(fs.time, initial=1 - at, domain=pyo.Binary)
        b.law = pyo.Constraint(fs.time, rule=lambda b, k: b.level[k] == b.pump[k])
        b.cost = dmpc.Cost(fs.time, rule=lambda b, k, at=at: (b.level[k] - at) ** 2)
    fs.water = dmpc.SharedResource(fs.time, uses=[b.pump for b in fs.tank.values()], capacity=1.5)
    plant = Tanks((1.0, 0.0), lambda name, value: (None, Receipt(Outcome.REFUSED)) if name == "SP0" else None)
    with plant.serving(fs, tags(), out):
        plant.run(1)
    assert plant.pumps == [1, 0] and dmpc.load(out).trajectories["tank[1].pump.move"].iloc[0] == 1


def test_a_clamp_that_an_operator_has_passed_forces_no_jump(out):
    plant = Tanks((0.5, 0.4), lambda name, value: (0.5, Receipt(Outcome.CLAMPED)) if name == "SP0" else None)
    with plant.serving(build(goals=FIRST_GIVES_WAY), tags(pump=METERED), out):
        plant.follow({}, {"CAS0": False, "PV0": 0.2}, lambda: (setattr(plant, "device", None), plant.put(CAS0=True)))
    assert plant["SP0"] == pytest.approx(0.2 - RATE, abs=1e-6)


def test_a_clamp_in_a_later_scan_is_planned_around_until_it_is_lifted(out):
    plant = Tanks((0.5, 0.5))

    def scan():
        plant.put(SP0=max(plant["SP0"], 0.45))
        totals.append(sum(plant.pumps))

    totals = []
    with plant.serving(build(goals=FIRST_GIVES_WAY), tags(), out):
        healths = plant.follow({}, scan, scan, scan, {}, {})
    assert totals == pytest.approx([1.05, 1, 1], abs=1e-6)  # nothing could tell of it before the first
    assert dmpc.load(out).trajectories["tank[0].pump.stored"].iloc[:3].tolist() == [0.45] * 3
    assert [kinds(health) for health in healths] == [[], *[[Kind.WRITE]] * 3, [], []] and plant["SP0"] < 0.3


def test_a_clamp_is_shown_though_a_later_write_of_the_sample_passes(out):
    plant = Tanks((0.5, 0.4), lambda name, value: (0.55, Receipt()) if name == "SP1" and value < 0.55 else None)
    with plant.serving(build(goals=FIRST_GIVES_WAY, capacity=0.95), tags(), out):
        assert kinds(plant.run(1)) == [Kind.WRITE]


def test_an_overdrawn_limit_does_not_wait_for_a_clamp_that_has_been_lifted(out):
    plant = Tanks((0.5, 0.5), lambda name, value: (0.5, Receipt(Outcome.CLAMPED)) if name == "SP0" else None)
    with plant.serving(build(goals=FIRST_GIVES_WAY), tags(pump=METERED), out):
        plant.follow({}, lambda: (setattr(plant, "device", None), plant.put(CAS1=False, PV1=0.58)))
    assert plant["SP0"] == pytest.approx(0.42)


def test_an_input_that_is_handed_back_and_takes_no_write_is_offered_no_more_than_it_has(out):
    plant = Tanks((0.4, 0.6), lambda name, value: (None, Receipt(Outcome.REFUSED)) if name == "SP0" else None)
    with plant.serving(build(), tags(pump=METERED), out):
        plant.follow({"CAS0": False, "PV0": 0.48}, {"CAS0": True}, lambda: plant.written.clear())
    assert plant.written[0] == ("SP0", 0.4)


def test_a_flag_that_flickers_does_not_walk_a_held_valve_shut(out):
    plant = Tanks(LT1=math.nan)

    def flicker():
        plant.put(PV1=plant["SP1"] - 0.02, CAS1=plant.period % 2 == 0)

    with plant.serving(build(), tags(pump=METERED), out):
        plant.follow(*[flicker] * 9)
    assert plant["SP1"] == 0.4


def test_nor_does_one_that_flickers_from_the_start_after_its_first_return(out):
    plant = Tanks(LT1=math.nan)
    with plant.serving(build(), tags(pump=METERED), out):
        plant.follow(*[lambda: plant.put(PV1=plant["SP1"] - 0.02, CAS1=plant.period % 2 == 1)] * 9)
    assert plant["SP1"] == pytest.approx(0.38)


def test_an_input_whose_plan_has_run_out_does_not_go_back_to_it(out):
    plant = Tanks((0.5, 0.5))
    with plant.serving(build(), tags(pump=METERED), out):
        plant.follow({}, {"LT0": math.nan}, {}, {}, {}, {"CAS1": False, "PV1": 0.55}, {"PV0": 0.45, "PV1": 0.3}, {})
    assert plant["SP0"] == pytest.approx(0.45)


def test_an_input_with_no_meter_and_no_flag_is_counted_at_the_set_point_that_it_followed(out):
    plant = Tanks((0.5, 0.5))
    with plant.serving(build(), tags(pump=METERED), out):
        plant.follow({}, {"CAS0": False, "PV0": math.nan}, {"CAS0": True, "SP0": 0.2}, {}, {"CAS0": math.nan})
    assert dmpc.load(out).trajectories["tank[0].pump.move"].iloc[-2] == 0.2


def test_a_shut_valve_that_reads_below_zero_is_no_fault_of_a_slow_subsystems_advice(out):
    plant = Tanks((0.4, 0.0), PV1=-0.01)
    with plant.serving(build(sample_time={1: 2}), tags(pump=METERED), out, writes=False):
        assert [health.condition for health in plant.follow({}, {})] == ["advising"] * 2


def test_a_device_that_ramps_to_each_write_is_taken_for_a_clamp_only_once(out):
    queued = {}

    def ramp(name, value):
        queued[name] = value
        return (plant[name] + value) / 2, Receipt()

    plant = Tanks(device=ramp)
    with plant.serving(build(capacity=2), tags(), out):
        healths = plant.follow(*[lambda: plant.put(**queued)] * 3)
    assert [kinds(health) for health in healths] == [[Kind.WRITE] * 2, [], []] and queued["SP0"] == pytest.approx(0.7)


@pytest.mark.parametrize(("delay", "sample_time"), [(2, 1), (3, 1), (2, 2)])
def test_a_gateway_that_is_samples_late_is_learnt_and_makes_no_input_swing(delay, sample_time, out):
    asked = [0.8] * delay
    plant = Tanks((0.8, 0.4), lambda name, value: (asked.append(value), Receipt()) if name == "SP0" else None)
    flowsheet = build(capacity=2, goals=FIRST_GIVES_WAY, sample_time=sample_time)
    with plant.serving(flowsheet, tags(pump=METERED), out):
        healths = plant.follow({}, *[lambda: plant.put(SP0=asked[-delay], PV0=asked[-delay], PV1=plant["SP1"])] * 11)
    assert np.abs(np.diff(asked)).max() <= 2 * RATE and asked[-1] < 0.55
    assert not any(health.faults for health in healths[delay + 1 :])


def test_a_coarse_input_that_holds_where_an_operator_left_it_is_rounded_within_the_capacity(out):
    plant = Tanks((4, 4), LT0=math.nan)
    plant.nodes["SP0"].span = Span(resolution=1)
    with plant.serving(build(), tags(pump=METERED + ", scale = 0.1"), out):
        plant.follow({}, {"CAS0": False, "PV0": 4.7, "PV1": 5}, {"CAS0": True, "PV1": 5.3})
    assert plant["SP0"] in (4, 5) and max(plant.totals) <= 10 + ROUNDOFF


def test_a_clamp_under_an_equality_stays_known(out):
    fs = build(1, capacity=9, goals=(3.0,))
    b = fs.tank[0]
    b.bypass = dmpc.Input(fs.time, initial=0.4, bounds=(0, 1), rate_limit=RATE)
    b.feed = pyo.Constraint(fs.time, rule=lambda b, k: b.pump[k] + b.bypass[k] == 0.8)
    plant = Tanks(device=lambda name, value: (0.42, Receipt()) if name == "SP0" and value > 0.42 else None)
    with plant.serving(fs, tags(1) + '"tank[0].bypass" = "s=SP1"', out):
        healths = plant.follow(*[{}] * 8)
    assert all(kinds(health) == [Kind.WRITE] for health in healths[1:]) and plant.pumps == pytest.approx([0.42, 0.38])


def test_what_gives_way_to_one_limit_breaks_no_other():
    def excess(move):  # air within its ratio to the first fuel, and a capacity for both fuels
        air, fuel, other_fuel = move
        return np.array([air - 10 * fuel, fuel + other_fuel - 10]), np.array([100.0, 30.0])

    limits = SharedLimits(excess, np.array([40.0, 4.0, 6.0]), {})
    clamped = np.array([42.0, 4.0, 6.0])
    assert limits.relieved(clamped, {1: (3, 5), 2: (5, 7)}) == pytest.approx([42, 4.2, 5.8])
    assert limits.relieved(clamped, {1: (3, 5)}) == pytest.approx(clamped)
