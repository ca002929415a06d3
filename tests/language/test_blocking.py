"""Blocked moves give the plan of the same QP written directly, with a variable a block."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import lsq_linear

import dmpc_pyomo as dmpc
from dmpc_pyomo.models import TransferMatrix, partition

HORIZON, DECAY, WEIGHT, BEFORE, TOP = 9, 0.8, 0.3, 0.1, 0.5
TARGET = [1, 1, 1, 3, 3, 3, 0, 0, 0]


def plant(blocks, unit=None, **options):
    fs = dmpc.Flowsheet(1, HORIZON, 1, control_horizon=blocks)
    fs.a = b = dmpc.Subsystem(**unit or {})
    b.x = dmpc.State(fs.time, initial=0, discrete=True)
    b.u = dmpc.Input(fs.time, initial=BEFORE, bounds=(-TOP, TOP), move_weight=WEIGHT, **options)
    b.target = dmpc.Signal(fs.time, initial=TARGET)
    b.balance = pyo.Constraint(fs.time, rule=lambda b, k: b.x[k] == DECAY * b.x.previous[k] + b.u[k])
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.x[k] - b.target[k]) ** 2)
    return fs


def planned(fs, strategy="price"):
    dmpc.solve(fs, strategy)
    return np.array([fs.a.u[k].value for k in fs.samples])


def least_squares(blocks):
    count = len(blocks)
    holds = np.repeat(np.eye(count), [*blocks[:-1], HORIZON - sum(blocks[:-1])], axis=0)
    lags = np.subtract.outer(range(HORIZON), range(HORIZON))
    rows = np.vstack([np.tril(DECAY**lags) @ holds, WEIGHT**0.5 * (np.eye(count) - np.eye(count, k=-1))])
    right = np.r_[TARGET, WEIGHT**0.5 * BEFORE, np.zeros(count - 1)]
    return holds @ lsq_linear(rows, right, (-TOP, TOP), "bvls").x


@pytest.mark.parametrize("strategy", ["price", "centralized"])
@pytest.mark.parametrize("blocks", [[1, 3, 4], [2, 2, 1], (3, 3, 3), [1], np.array([4, 1, 1, 1])], ids=str)
def test_blocked_moves_equal_the_direct_problem(blocks, strategy):
    assert planned(plant(blocks), strategy) == pytest.approx(least_squares(list(blocks)), abs=1e-6)


def test_a_subsystem_may_have_blocks_of_its_own():
    assert planned(plant(2, {"control_horizon": [1, 3, 4]})) == pytest.approx(least_squares([1, 3, 4]), abs=1e-6)


def test_blocks_take_variables_away_and_add_no_equation():
    blocked, free = (dmpc.local_problems(plant(blocks))["a"] for blocks in ([1, 3, 4], None))
    assert blocked.nconstraints() == free.nconstraints()
    assert blocked.nvariables() == free.nvariables() - (HORIZON - 3)


def test_a_rate_limit_holds_between_blocks():
    assert np.abs(np.diff(planned(plant([2, 3, 4], rate_limit=0.1)), prepend=BEFORE)).max() == pytest.approx(0.1)


@pytest.mark.parametrize(("blocks", "words"), [([], "no blocks"), ([1, 0], "A block"), ([5, 5], "take 10 samples")])
def test_wrong_blocks_are_refused(blocks, words):
    with pytest.raises(dmpc.DmpcError, match=words):
        plant(blocks)


def test_minimum_times_are_refused_with_blocks():
    with pytest.raises(dmpc.DmpcError, match="cannot be blocked"):
        dmpc.solve(plant([2, 3], domain=pyo.Binary, min_on=2))


@pytest.mark.parametrize(
    ("control_horizon", "moves"),
    [([1, 2, 2], [[0, 1, 3]] * 2), ([1, 2], [[0], [0, 1]]), ([[2, 2], 3], [[0, 2], [0, 1, 2]])],
    ids=["blocks for all", "a number each", "nested"],
)
def test_partition_takes_blocks_and_still_a_number_for_each_subsystem(control_horizon, moves):
    model = TransferMatrix([[(1, [4, 1]), (0.3, [4, 1])], [(0.2, [2, 1]), (1, [3, 1])]])
    options = {"sample_time": 1, "horizon": 6, "setpoint": 1, "move_weight": 1}
    fs = partition(model, [([0], [0]), ([1], [1])], control_horizon=control_horizon, **options)
    dmpc.solve(fs)
    for i, expected in enumerate(moves):
        changes = np.diff([0, *(fs.unit[i].u[k, i].value for k in fs.samples)])
        assert np.flatnonzero(changes).tolist() == expected
