"""A flow meter that fails inside the input's bounds, beside valves that really lag or stick."""

import numpy as np
import pytest
from virtual_tanks import METERED, RATE, Tanks, build, tags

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
