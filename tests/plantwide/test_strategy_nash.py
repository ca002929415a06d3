import numpy as np
import pytest
import unusual_plants
from linear_games import Game, first_sample

import dmpc_pyomo as dmpc

# Each input moves the other's state twice as much as its own, so undamped responses spiral outward.
RIVALS = Game(0.5 * np.eye(2), [[1, 2], [-2, 1]], [1, -1])


def equilibrium(game):
    """Where every subsystem's own cost is stationary in its own inputs."""
    own = game.forced * (game.owner == game.owner[:, None])
    return np.linalg.solve(own.T @ game.forced + game.weight * np.eye(len(own)), -own.T @ game.free)


@pytest.mark.slow
def test_it_finds_the_equilibrium_or_says_that_it_did_not():
    settled = 0
    for seed in range(10):
        game = Game.random(seed)
        move, _ = first_sample(game.flowsheet(), "nash")
        if move.status == "converged":
            assert list(move.inputs.values()) == pytest.approx(equilibrium(game)[:3], abs=1e-3)
            settled += 1
        else:
            assert "best responses" in move.reason or "limit of 500 rounds" in move.reason
    assert settled >= 7


@pytest.mark.parametrize("strategy", ["nash", dmpc.Nash(damping=0.2)])
def test_damping_settles_what_full_responses_do_not(strategy):
    dmpc.solve(fs := RIVALS.flowsheet(), strategy)
    assert RIVALS.inputs_of(fs) == pytest.approx(equilibrium(RIVALS), abs=1e-5)


def test_divergence_is_reported():
    with pytest.raises(dmpc.ConvergenceError, match="diverge at damping 1. Lower the damping"):
        dmpc.solve(RIVALS.flowsheet(), dmpc.Nash(damping=1))
    move, _ = first_sample(RIVALS.flowsheet(), dmpc.Nash(damping=1))
    assert move.status == "fallback" and "diverge" in move.reason
    move, _ = first_sample(RIVALS.flowsheet(), dmpc.Nash(damping=1, iterates=3))
    assert move.status == "early" and "diverge" in move.reason


@pytest.mark.parametrize("build", [unusual_plants.ring, unusual_plants.fans])
def test_it_settles_within_shared_limits_at_a_higher_cost(build):
    solution = dmpc.solve(build(), "nash")
    assert solution.history["residual"].max() <= 1e-9
    assert solution.objective > dmpc.solve(build(), "centralized").objective
