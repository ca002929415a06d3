import numpy as np
import pytest
import unusual_plants
from linear_games import Game, first_sample

import dmpc_pyomo as dmpc
from dmpc_pyomo.flowsheets import shell_fractionator


@pytest.mark.parametrize(("horizon", "optimum"), [(1, 0.864803), (5, 3.18069), (10, 3.82279), (30, 4.04897)])
def test_the_shell_fractionator(horizon, optimum):
    solution = dmpc.solve(shell_fractionator.build(horizon), "barrier")
    assert solution.objective == pytest.approx(optimum, rel=1e-4)
    assert solution.history["residual"].max() < 1e-12


def test_a_start_outside_the_limits_is_brought_strictly_inside():
    game = Game.random(2)
    move, _ = first_sample(game.flowsheet(input_limit=0.3, capacity=-0.5), dmpc.Barrier(max_rounds=1))
    inputs = np.array(list(move.inputs.values()))
    assert move.status == "early" and "feasible plan" in move.reason
    assert inputs[:2].sum() < -0.5 and np.abs(inputs).max() < 0.3


def test_limits_with_no_inside_are_reported():
    move, _ = first_sample(Game.random(2).flowsheet(input_limit=0.25, capacity=-0.5), "barrier")
    assert move.status == "early" and "no plan is strictly inside" in move.reason
    assert list(move.inputs.values())[:2] == pytest.approx([-0.25, -0.25])


@pytest.mark.slow
def test_a_stall_is_reported_with_a_feasible_plan():
    move, history = first_sample(shell_fractionator.build(5), dmpc.Barrier(tol=1e-30))
    assert move.status == "early" and "centring stalled" in move.reason
    assert history[-1][:2] == pytest.approx((3.18069, 0), abs=5e-6)


def test_an_equality_among_agents_is_refused():
    fs = unusual_plants.tanks()
    fs.water.minimum = 1.2
    with pytest.raises(dmpc.DmpcError, match="'water' .* an equality that binds several"):
        dmpc.solve(fs, "barrier")


def test_a_limit_that_binds_everyone_takes_few_rounds():
    assert dmpc.solve(unusual_plants.fans(), "barrier").rounds < 40


def test_neighbours_and_groups_follow_the_couplings():
    chain = Game(0.5 * np.eye(4), np.eye(4) + np.eye(4, k=-1), [1, 1, 1, 1])  # an input also reaches the next unit
    found = dmpc.neighbourhoods(chain.flowsheet())
    assert found.neighbours["unit[1]"] == ["unit[0]", "unit[2]"]
    assert found.groups == [["unit[0]", "unit[2]"], ["unit[1]", "unit[3]"]]
    assert "unit[2]" in dmpc.neighbourhoods(chain.flowsheet(capacity=1, shared=3)).neighbours["unit[0]"]


def test_a_subsystem_with_nothing_to_decide_is_no_agent():
    assert dmpc.neighbourhoods(unusual_plants.passive_middle()).groups == [["heater"], ["room"]]
