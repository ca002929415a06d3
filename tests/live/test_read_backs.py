"""A flow meter that fails inside the input's bounds, beside valves that really lag or stick."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from virtual_tanks import METERED, RATE, Tanks, build, tags

import dmpc_pyomo as dmpc
from dmpc_pyomo.live.health import Kind
from dmpc_pyomo.live.read_back import ReadBack

PUMP = "tank[0].pump"


def metered_by(meter, samples, folder, keys=METERED):
    """The set-point and the health after each sample. From the second on, the meter reads `meter(set_point)`."""
    plant = Tanks()
    set_points = []

    def read():
        set_points.append(plant["SP0"])
        plant.put(PV0=meter(plant["SP0"], len(set_points)), PV1=plant["SP1"])

    with plant.serving(build(capacity=2), tags(pump=keys), folder):
        healths = plant.follow({}, *[read] * (samples - 1))
    return [*set_points, plant["SP0"]], healths


@pytest.mark.parametrize("failed", [0.0, 1.0])
def test_a_meter_that_fails_to_an_end_of_its_range_does_not_take_the_set_point_along(failed, out):
    set_points, healths = metered_by(lambda flow, sample: failed if sample < 4 else flow, 5, out)
    assert set_points == pytest.approx([0.5, 0.6, 0.7, 0.8, 0.9], abs=1e-6)
    assert [health.missing for health in healths] == [[], [PUMP], [PUMP], [PUMP], []]


def test_a_meter_that_reads_low_by_more_than_the_rate_limit_does_not_walk_a_moving_valve_shut(out):
    set_points, healths = metered_by(lambda flow, _: flow - 1.3 * RATE, 9, out)
    assert min(set_points) > 0.4 - RATE and set_points[-1] > 0.7
    assert healths[-1].missing == [PUMP]


def test_a_valve_that_sticks_is_not_wound_up_and_is_named_after_a_while(out):
    set_points, healths = metered_by(lambda _, sample: 0.4 + 0.002 * (-1) ** sample, 12, out)
    assert set_points == pytest.approx([0.4 + RATE] * 12, abs=0.003)
    assert healths[5].condition == "controlling"
    assert (Kind.SUSPECT, PUMP) in [(fault.kind, fault.quantity) for fault in healths[-1].faults]


def test_a_restart_does_not_make_a_failed_meter_believed(out):
    plant = Tanks()
    for _ in range(2):
        with plant.serving(build(capacity=2), tags(pump=METERED), out):
            plant.follow({}, {"PV0": 0.0})
    assert plant["SP0"] == pytest.approx(0.4 + 2 * RATE)


def test_max_step_lets_a_new_level_be_believed(out):
    set_points, _ = metered_by(lambda *_: 0.1, 4, out, keys=METERED + ", max_step = 0.2")
    assert set_points[-1] == pytest.approx(0.1 + RATE)


@pytest.mark.parametrize("seed", range(10))
def test_a_valve_with_a_lag_a_dead_time_and_a_noisy_meter_is_believed(seed):
    random = np.random.default_rng(seed)
    lag = random.uniform(0, 0.9)
    flow = 0.5
    set_points = [flow, flow]
    follower = ReadBack(PUMP, flow, flow)
    for _ in range(300):
        flow += (1 - lag) * (set_points[-1 - seed % 2] - flow)
        reading = flow + RATE * random.uniform(-0.4, 0.1)
        assert follower.straying(reading, set_points[-1], RATE) is None
        set_points.append(reading + RATE * random.choice([-1, 0.3, 1]))


@pytest.mark.parametrize("flag", [False, math.nan])
def test_a_failed_meter_is_not_believed_for_a_moment_in_manual(flag, out):
    plant = Tanks()
    with plant.serving(build(capacity=2), tags(pump=METERED), out):
        healths = plant.follow({}, {"PV0": 0.0}, {"CAS0": flag}, {"CAS0": True}, {})
    assert plant["SP0"] == pytest.approx(0.4 + 2 * RATE) and healths[-1].missing == [PUMP]


def test_a_meter_that_has_strayed_is_believed_once_an_operator_moves_it(out):
    plant = Tanks()
    with plant.serving(build(capacity=2), tags(pump=METERED), out):
        plant.follow({}, {"PV0": 0.0}, {"CAS0": False, "PV0": 0.2}, {"CAS0": True})
    assert plant["SP0"] == pytest.approx(0.2 + RATE)


def restarted_blind(plant, folder, *changes):
    """As over MQTT, where a set-point cannot be read until the service has written it."""

    def written(name, value):
        plant.nodes[name].fault = ""

    plant.device = written
    plant.nodes["SP0"].fault = "is missing"
    with plant.serving(build(capacity=2), tags(pump=METERED), folder):
        plant.follow(*changes)


@pytest.mark.parametrize(("meter", "held"), [(0.36, 0.38), (0.7, 0.7)], ids=["as it was left", "moved meanwhile"])
def test_a_restart_keeps_a_held_set_point_that_cannot_be_read(meter, held, out):
    plant = Tanks(LT0=math.nan, PV0=0.38)
    restarted_blind(plant, out, {}, {"PV0": 0.36})
    restarted_blind(plant, out, {"PV0": meter})
    assert plant["SP0"] == pytest.approx(held)


def test_a_failed_meter_is_not_believed_after_a_restart_with_no_set_point_to_read(out):
    plant = Tanks()
    restarted_blind(plant, out, {}, {"PV0": 0.0})
    restarted_blind(plant, out, {}, {})
    assert plant["SP0"] == pytest.approx(0.4 + 2 * RATE)


def test_the_set_point_that_tracks_an_operator_stands_in_for_a_dead_meter(out):
    plant = Tanks((0.5, 0.5))
    with plant.serving(build(), tags(pump=METERED), out):
        plant.follow({}, {"CAS0": False, "PV0": math.nan}, {"SP0": 0.58})
    assert plant.pumps == pytest.approx([0.58, 0.42])


def test_a_valve_that_does_not_close_is_planned_around_until_it_does(out):
    plant = Tanks((0.5, 0.5))
    totals = []

    def read(is_stuck=True):
        plant.put(PV0=0.5 if is_stuck else plant["SP0"], PV1=plant["SP1"])
        totals.append(plant["PV0"] + plant["PV1"])

    with plant.serving(build(goals=(0.1, 3.0)), tags(pump=METERED), out):
        healths = plant.follow({}, *[read] * 8, *[lambda: read(is_stuck=False)] * 2)
    assert totals == pytest.approx([1.1] * 6 + [1, 1, 0.9, 0.9], abs=1e-6) and max(plant.totals) <= 1 + 1e-8
    assert [bool(health.faults) for health in healths] == [False] * 5 + [True] * 4 + [False] * 2
    assert "'tank[0].pump' is stuck, and is planned around for 'water'" in str(healths[8].faults[0].text)


@pytest.mark.parametrize(("bias", "is_named"), [(0.015, False), (0.1, True)])
def test_meters_that_read_high_are_named_if_they_are_far_off_and_take_no_valve_away(bias, is_named, out):
    plant = Tanks((0.5, 0.5))

    def read():
        plant.put(PV0=(1 + bias) * plant["SP0"], PV1=(1 + bias) * plant["SP1"])

    with plant.serving(build(), tags(pump=METERED), out):
        healths = plant.follow(*[read] * 11)
    assert bool(healths[-1].faults) == is_named and plant.pumps == pytest.approx([0.5, 0.5], abs=1e-6)


def test_the_others_do_not_give_way_to_a_meter_that_has_failed_high(out):
    plant = Tanks((0.5, 0.5))
    with plant.serving(build(), tags(pump=METERED), out):
        plant.follow({}, *[{"PV0": 1.0}] * 7)
    assert plant.pumps == pytest.approx([0.5, 0.5], abs=1e-6)


def one_tank(goals, **pump):
    fs = dmpc.Flowsheet(1, 3, 1)
    fs.tank = dmpc.Subsystem([0])
    b = fs.tank[0]
    b.level = dmpc.State(fs.time, initial=1, discrete=True)
    b.pump = dmpc.Input(fs.time, **pump)
    b.goal = dmpc.Signal(fs.time, initial=goals)
    b.law = pyo.Constraint(fs.time, rule=lambda b, k: b.level[k] == b.pump[k])
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.level[k] - b.goal[k]) ** 2)
    return fs


def test_a_stuck_valve_with_no_limits_is_named(out):
    plant = Tanks((20.0,))
    with plant.serving(one_tank(54, initial=20), tags(1, pump=METERED), out):
        assert "does not follow" in str(plant.run(13).faults)


def test_a_motor_that_takes_two_samples_to_start_keeps_its_least_time_on(out):
    plant = Tanks((0.0,), GOAL=1.0)
    with plant.serving(
        one_tank(1, initial=0, domain=pyo.Binary, min_on=3), tags(1, pump=METERED) + '"tank[0].goal" = "s=GOAL"', out
    ):
        plant.follow({}, {"GOAL": 0.0}, {}, {"PV0": 1.0})
    assert [value for _, value in plant.written] == [1, 1, 1, 0]


def test_a_meter_that_reads_low_by_nearly_the_rate_limit_is_named(out):
    _, healths = metered_by(lambda flow, _: flow - 0.93 * RATE, 13, out)
    assert (Kind.SUSPECT, PUMP) in [(fault.kind, fault.quantity) for fault in healths[-1].faults]
