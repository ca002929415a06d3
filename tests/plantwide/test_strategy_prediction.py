import numpy as np
import pytest
import unusual_plants
from hypothesis import given, settings
from hypothesis import strategies as st
from linear_games import Game, first_sample

import dmpc_pyomo as dmpc
from dmpc_pyomo.flowsheets import evaporator

STRONG = Game([[0.8, 0.3], [0.2, 0.7]], [[1, 1.5], [0.9, 1]], [1, -1], weight=2)


def local_hessian(game):
    """Omega: each subsystem's Hessian with its interactions given."""
    alone = Game(np.diag(np.diag(game.a)), np.diag(np.diag(game.b)), game.start, game.horizon, game.weight)
    return alone.hessian


@pytest.mark.slow
@settings(max_examples=8)
@given(st.integers(0, 10_000))
def test_c1_is_the_thesis_condition(seed):
    game = Game.random(seed)
    check = dmpc.condition_c1(game.flowsheet(), gamma=0)
    largest = np.linalg.eigvals(np.linalg.solve(local_hessian(game), game.hessian)).real.max()
    assert check.largest_eigenvalue == pytest.approx(largest, rel=1e-6)
    assert bool(check) == (np.linalg.eigvalsh(local_hessian(game) - game.hessian / 2).min() > 0)
    assert bool(check) == (check.threshold == 0)


def test_a_round_without_proximal_term_is_the_thesis_step():
    game = Game([[0.5, 0.1], [0.1, 0.4]], [[1, 0.2], [0.1, 1]], [1, -1])
    plan, costs = np.zeros(8), []
    for _ in range(3):
        plan -= np.linalg.solve(local_hessian(game), game.gradient(plan))
        costs.append(game.cost(plan))
    history = dmpc.solve(game.flowsheet(), dmpc.Prediction(gamma=0)).history
    assert list(history["objective"][:3]) == pytest.approx(costs)


def test_the_rounds_converge_exactly_where_c1_holds():
    threshold = dmpc.condition_c1(STRONG.flowsheet()).threshold
    assert not dmpc.condition_c1(STRONG.flowsheet(), 0.999 * threshold)
    assert dmpc.condition_c1(STRONG.flowsheet(), 1.001 * threshold)
    with pytest.raises(dmpc.ConvergenceError, match="diverge .* condition C1 needs more than"):
        dmpc.solve(STRONG.flowsheet(), dmpc.Prediction(gamma=0.8 * threshold))
    dmpc.solve(fs := STRONG.flowsheet(), dmpc.Prediction(gamma=1.2 * threshold, tol=1e-4))
    assert STRONG.inputs_of(fs) == pytest.approx(
        np.linalg.solve(STRONG.hessian, -STRONG.gradient(np.zeros(8))), abs=5e-3
    )


def test_the_automatic_gamma_meets_c1_whatever_the_units():
    usual, odd = (dmpc.condition_c1(unusual_plants.tanks(**units)) for units in ({}, {"cost": 1e6, "flow": 1e-4}))
    assert usual and usual.gamma > usual.threshold > 0
    assert odd.threshold == pytest.approx(usual.threshold, rel=1e-4)


def test_c1_needs_a_feasible_plan_and_a_gamma_that_is_not_negative():
    with pytest.raises(dmpc.DmpcError, match="gamma must be"):
        dmpc.condition_c1(STRONG.flowsheet(), -1)
    with pytest.raises(dmpc.InfeasibleError, match="supply"):
        dmpc.condition_c1(STRONG.flowsheet(input_limit=1, capacity=-3))


def test_the_first_move_of_the_evaporator():
    move, _ = first_sample(evaporator.build(), "prediction")
    assert list(move.inputs.values()) == pytest.approx([-0.0242238, 0.0796754, 0.00411145], abs=2e-7)
