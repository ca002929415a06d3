"""Ranks keep their order beside hard limits that cannot hold, and round-off is not taken for a limit given up."""

import numpy as np
import pyomo.environ as pyo
import pytest
from simulated_plant import Together, joined, split

import dmpc_pyomo as dmpc
from dmpc_pyomo.report.bottlenecks import bottlenecks

pytestmark = pytest.mark.slow


def users(ranks, gains, capacity):
    """Each level stays at its limit of 1 with one unit of steam. A rank of None makes the limit hard."""
    fs = dmpc.Flowsheet(1, 3, 1)
    fs.unit = dmpc.Subsystem(range(len(ranks)))
    for b, rank, gain in zip(fs.unit.values(), ranks, gains, strict=True):
        b.level = dmpc.State(fs.time, initial=1, discrete=True, bounds=(1, None), rank=rank)
        b.steam = dmpc.Input(fs.time, initial=1, bounds=(0, 2))

        def balance(b, k, gain=gain):
            return b.level[k] == (b.level.previous[k] + 1) / 2 + gain * (b.steam[k] - 1)

        b.balance = pyo.Constraint(fs.time, rule=balance)
        b.cost = dmpc.Cost(fs.time, rule=lambda b, k: b.steam[k] ** 2)
    fs.steam = dmpc.SharedResource(fs.time, uses=[b.steam for b in fs.unit.values()], capacity=capacity)
    return fs


UPSET = {"unit[0].level": 0.2, "unit[1].level": 1.0, "unit[2].level": 1.0}
HARD_FIRST = {"unit[0].steam": 2, "unit[1].steam": 1, "unit[2].steam": 0.5}


def upset_plant():
    """Steam does little for rank 1, so the first penalties give it to rank 2."""
    return users([None, 1, 2], [0.2, 0.002, 0.2], capacity=3.5)


def test_ranks_share_what_a_hard_limit_that_cannot_hold_leaves():
    move = dmpc.Controller(upset_plant()).step(UPSET)
    assert move.status == "fallback"
    assert "'unit[0].level' cannot be met" in move.reason
    assert move.inputs == pytest.approx(HARD_FIRST, abs=2e-3)


def test_so_do_the_ranks_of_agents():
    moves = Together(split(upset_plant())).step(UPSET)
    assert joined(moves) == pytest.approx(HARD_FIRST, abs=2e-3)


@pytest.mark.parametrize("seed", [1, 3])
def test_the_tolerance_of_a_resource_does_not_unsettle_the_ranks(seed):
    """Each unit needs 2 ** least - 1 of steam, and gets it in the order of the ranks."""
    rng = np.random.default_rng(seed)
    decay = rng.uniform(0.3, 0.8, 3)
    least = rng.uniform(0.9, 1.4, 3)
    ranks = rng.permutation(3) + 1
    units = 10.0 ** rng.integers(-6, 7, 3)
    steam = rng.uniform(1.5, 4)
    fs = dmpc.Flowsheet(1, 4, 1, control_horizon=[1, 3])
    fs.unit = dmpc.Subsystem(range(3))
    for i, b in fs.unit.items():
        limit = least[i] * units[i]
        b.x = dmpc.State(fs.time, initial=limit, discrete=True, bounds=(limit, None), rank=ranks[i])
        b.steam = dmpc.Input(fs.time, initial=1, bounds=(0, 3))

        def balance(b, k, i=i):
            return b.x[k] == decay[i] * b.x.previous[k] + units[i] * (1 - decay[i]) * pyo.log(1 + b.steam[k]) / np.log(
                2
            )

        b.balance = pyo.Constraint(fs.time, rule=balance)
        b.cost = dmpc.Cost(fs.time, rule=lambda b, k, i=i: b.steam[k] * (1 + i))
    fs.steam = dmpc.SharedResource(fs.time, uses=[b.steam for b in fs.unit.values()], capacity=steam)
    expected = np.zeros(3)
    for i in np.argsort(ranks):
        expected[i] = min(steam - expected.sum(), 2 ** least[i] - 1)

    move = dmpc.Controller(fs).step({f"unit[{i}].x": least[i] * units[i] for i in range(3)})
    assert move.status == "converged"
    assert list(move.inputs.values()) == pytest.approx(expected, abs=1e-5)
    assert f"unit[{ranks.argmin()}].x" not in set(move.limits.query("violation > 0")["name"])


def test_a_plan_that_rests_on_a_limit_of_zero_has_not_given_it_up():
    fs = dmpc.Flowsheet(1, 4, 1)
    fs.header, fs.column = header, column = dmpc.Subsystem(), dmpc.Subsystem()
    header.P = dmpc.State(fs.time, initial=0, bounds=(0, None), rank=1)
    column.purity = dmpc.State(fs.time, initial=0.9, bounds=(0.9, None), rank=2)
    for b in header, column:
        b.steam = dmpc.Input(fs.time, initial=1, bounds=(0, 2))
        b.cost = dmpc.Cost(fs.time, rule=lambda b, k: b.steam[k])
    header.balance = pyo.Constraint(fs.time, rule=lambda b, k: b.P.dot[k] == 4e5 * b.steam[k] - (b.P[k] + 4e5))
    column.balance = pyo.Constraint(fs.time, rule=lambda b, k: b.purity.dot[k] == 0.9 * b.steam[k] - b.purity[k])
    fs.steam = dmpc.SharedResource(fs.time, uses=[header.steam, column.steam], capacity=1.8)
    move = dmpc.Controller(fs).step({"header.P": 0, "column.purity": 0.9})
    assert set(move.limits.query("violation > 0")["name"]) == {"column.purity"}


def test_a_resource_that_a_ranked_limit_lacks_is_the_bottleneck_though_it_has_no_price():
    run = dmpc.simulate(users([1, 2], [0.2, 0.2], capacity=1.8), 2)
    run.resources["steam.saving"] = [1.0, 0.0]
    (steam,) = bottlenecks(run)
    assert steam.binds.all()
