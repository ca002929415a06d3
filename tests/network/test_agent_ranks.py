"""Limits are ranked across independent agents."""

import numpy as np
import pyomo.environ as pyo
import pytest
import ranked_plants
from simulated_plant import Together, joined, split

import dmpc_pyomo as dmpc
from dmpc_pyomo.network import wire

LEVELS = {"a.level": 1.0, "b.level": 1.0}
NO_HURRY = 200.0  # seconds, which count in real time too


def user(name, weight=1.0, **softness):
    """Its level stays at 1 with a flow of 0.5, and it would like it higher."""
    fs = dmpc.Flowsheet(1, 3, 1)
    setattr(fs, name, b := dmpc.Subsystem())
    b.level = dmpc.State(fs.time, initial=1.0, bounds=(1 if softness else None, None), discrete=True, **softness)
    b.pump = dmpc.Input(fs.time, initial=0.2, bounds=(0, 1))
    b.balance = pyo.Constraint(fs.time, rule=lambda b, k: b.level[k] == 0.5 * b.level.previous[k] + b.pump[k])
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: weight * (b.level[k] - 2) ** 2)
    fs.water = dmpc.SharedResource(fs.time, uses=[b.pump], capacity=dmpc.REMOTE)
    return fs


@pytest.mark.slow
@pytest.mark.parametrize("other", [{"rank": 2}, {"soft": 1e9}, {}], ids=["rank 2", "a high penalty", "no limit"])
def test_a_ranked_limit_takes_water_from_an_owner_with_far_higher_costs(other):
    plant = Together({"a": user("a", rank=1), "b": user("b", 1e7, **other)}, deadline=NO_HURRY, capacity={"water": 0.8})
    for _ in range(2):
        moves = plant.step(LEVELS)
        assert {move.status for move in moves.values()} == {"converged"}
        assert joined(moves) == pytest.approx({"a.pump": 0.5, "b.pump": 0.3}, abs=1e-5)


@pytest.mark.slow
def test_agents_make_the_move_of_a_sequence_of_problems():
    data = ranked_plants.draw(1)
    expected, violations = ranked_plants.sequence_of_problems(data)
    assert any(violations)
    readings = {f"unit[{i}].x[{j}]": value for (i, j), value in np.ndenumerate(data.start)}
    moves = Together(split(ranked_plants.flowsheet(data)), deadline=NO_HURRY).step(readings)
    assert {move.status for move in moves.values()} == {"converged"}
    first = {f"unit[{i}].u[{j}]": value for (i, j), value in np.ndenumerate(expected[0])}
    assert joined(moves) == pytest.approx(first, abs=1e-3)


def test_another_strategy_refuses_an_agent_with_ranks():
    moves = Together({"a": user("a", rank=1), "b": user("b")}, dmpc.ADMM(), capacity={"water": 0.8}).step(LEVELS)
    assert "'admm' cannot keep to the ranks of limits, which the agent 'a' has" in str(moves["a"])


def test_an_agent_says_so_if_its_coordinator_takes_ranks_for_soft_limits(monkeypatch):
    plant = Together({"a": user("a", rank=1), "b": user("b", 1e7)}, capacity={"water": 0.8})
    monkeypatch.setattr(wire, "RANKS", "unknown to the coordinator")
    move = plant.step(LEVELS)["a"]
    assert move.status == "early"
    assert "knows no ranks" in move.reason
