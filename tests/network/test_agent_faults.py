"""The canal on a network that delays, loses and repeats messages, and whose processes crash."""

import math
import random
from dataclasses import is_dataclass, replace

import canal
import numpy as np
import pytest
from simulated_canal import HOSTILE, Grabbing, Simulation, Solving
from simulated_network import Faults
from simulated_plant import Together, joined

OFTEN = replace(HOSTILE, partition=0.08, outage=0.03, crash=0.06, stall=0.02, new_capacity=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "samples"), [(Grabbing, 500), (Solving, 50)])
def test_no_fault_breaks_a_bound_or_the_capacity_and_all_recover(kind, samples):
    simulation = Simulation(kind, OFTEN, seed=3, encodes=False)
    events = "partition", "crash", "stalls", "new_capacity", "alone", "fallback"
    # The faults share their random numbers with the messages, so how soon each comes depends on the rounds.
    for sample in range(4 * samples):
        if sample >= samples and all(simulation.counts[what] for what in events):
            break
        simulation.run_sample()
    simulation.network.faults = Faults()
    for _ in range(14):
        simulation.run_sample()
    counts = simulation.counts
    assert simulation.breaches == [] and counts["malformed"] == counts["errors"] == 0
    assert all(counts[what] for what in events)
    assert list(simulation.statuses.values()) == ["converged" if kind is Solving else "early"] * 3


def spoilt(value, draw):
    """The value with one number, array or entry in it made absurd, but of the same type."""
    if is_dataclass(value):
        # An agent that miscounts its own turns shuts only itself out, until it is started again.
        names = [name for name, one in vars(value).items() if not isinstance(one, str) and name != "turn"]
        name = draw.choice(names or [None])
        return replace(value, **{name: spoilt(getattr(value, name), draw)}) if name else value
    if isinstance(value, dict) and value:
        key = draw.choice(list(value))
        return value | {key: spoilt(value[key], draw)} if draw.random() < 0.9 else {}
    if isinstance(value, tuple) and value:
        at = draw.randrange(len(value))
        return (*value[:at], spoilt(value[at], draw), *value[at + 1 :])
    absurd = draw.choice([math.nan, math.inf, -math.inf, 1e300, -1.0, 0.0])
    if isinstance(value, np.ndarray):
        return draw.choice([np.full(value.shape, absurd), value.ravel()[1:], value > 0, np.zeros(value.shape, int)])
    return {float: absurd, int: draw.choice([-1, 0, 10**9]), bool: not value}.get(type(value), value)


def test_absurd_numbers_stop_no_process_and_break_no_bound(seed=0, samples=15):
    plant = Together({name: build() for name, build in canal.BUILDERS.items()}, deadline=1.0, capacity={"supply": 1.1})
    plant.step(canal.whole.LEVELS)
    post, draw = plant.network.post, random.Random(seed)
    plant.network.post = lambda *route_and_message: post(
        *route_and_message[:2], spoilt(route_and_message[2], draw) if draw.random() < 0.1 else route_and_message[2]
    )
    for _ in range(samples):
        inputs = joined(plant.step(canal.whole.LEVELS))
        assert all(0 <= value <= canal.HIGHEST[name] for name, value in inputs.items())
    assert plant.error is None and plant.coordinator.scheduler.dropped.total()
    plant.network.post = post
    moves = [plant.step(canal.whole.LEVELS) for _ in range(4)][-1]
    assert {move.reason for move in moves.values()} == {""}
