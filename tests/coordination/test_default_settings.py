"""Nothing needs tuning: not for other kinds of plant, and not for other units of measure."""

import numpy as np
import pytest
from comparing import distance_from_centralized
from unusual_plants import UNUSUAL, ring, tanks

import dmpc_pyomo as dmpc
from dmpc_pyomo.owner.central import CentralProblem


@pytest.mark.slow
@pytest.mark.parametrize("build", UNUSUAL)
def test_unusual_plants_get_the_centralized_moves(build):
    run = dmpc.simulate(build())
    assert set(run.steps.status) == {"converged"}
    assert run.steps.rounds.max() <= 15
    assert distance_from_centralized(build(), run)[0] < 1e-4


@pytest.mark.parametrize(("cost", "flow"), [(1e-4, 1), (1e4, 1), (1, 1e6), (1e4, 1e-6)])
def test_units_of_measure_change_neither_moves_nor_rounds(cost, flow):
    plain, scaled = dmpc.simulate(tanks()), dmpc.simulate(tanks(cost, flow))
    pumps = ["tank[0].pump", "tank[1].pump"]
    np.testing.assert_allclose(scaled.trajectories[pumps] / flow, plain.trajectories[pumps], atol=1e-5)
    np.testing.assert_allclose(scaled.prices * flow / cost, plain.prices, rtol=1e-4, atol=1e-6)
    assert np.abs(scaled.steps.rounds - plain.steps.rounds).max() <= 1


@pytest.mark.parametrize("build", [tanks, ring])
def test_admm_comes_close_to_the_centralized_cost(build):
    run = dmpc.simulate(build(), 5, "admm")
    assert set(run.steps.status) == {"converged"}
    assert run.cost == pytest.approx(dmpc.simulate(build(), 5, "centralized").cost, rel=1e-3)


@pytest.mark.parametrize("strategy", ["price", dmpc.Price("newton"), dmpc.Price("gradient"), "admm", "decentralized"])
def test_a_distributed_strategy_never_builds_the_central_problem(strategy, monkeypatch):
    monkeypatch.setattr(CentralProblem, "__init__", lambda *arguments: pytest.fail("the central problem was built"))
    assert set(dmpc.simulate(tanks(), 2, strategy).steps.status) == {"converged"}
