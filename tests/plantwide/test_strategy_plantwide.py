"""What prediction, cooperative, barrier and nash all must do."""

import functools

import numpy as np
import pandas as pd
import pytest
import unusual_plants
from hypothesis import given, settings
from hypothesis import strategies as st
from linear_games import Game

import dmpc_pyomo as dmpc
from dmpc_pyomo.cli import main
from dmpc_pyomo.flowsheets import four_tank, reactor_train
from dmpc_pyomo.owner.central import CentralProblem
from dmpc_pyomo.workers.in_process import InProcess

OPTIMAL = ["prediction", "cooperative", "barrier"]
LEVELS = {"tank[0].level": 1.0, "tank[1].level": 1.0}


@functools.cache
def central_cost(build, steps):
    return dmpc.simulate(build(), steps=steps, strategy="centralized").cost


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["prediction", "cooperative"])
@pytest.mark.parametrize(("build", "steps"), [(four_tank.build, 8), (reactor_train.build, 2), (unusual_plants.ring, 6)])
def test_the_closed_loop_is_the_centralized_one(build, steps, strategy):
    run = dmpc.simulate(build(), steps=steps, strategy=strategy)
    assert set(run.steps["status"]) == {"converged"}
    assert run.cost == pytest.approx(central_cost(build, steps), rel=1e-4)


@pytest.mark.parametrize("name", ["tanks", "passive_middle", "fans", "blending", "batteries"])
def test_unusual_plants_reach_the_optimum(name):
    build = getattr(unusual_plants, name)
    best = dmpc.solve(build(), "centralized").objective
    assert [dmpc.solve(build(), strategy).objective for strategy in OPTIMAL] == pytest.approx([best] * 3, rel=1e-4)


@pytest.mark.slow
@settings(max_examples=7)
@given(st.integers(0, 10_000), st.sampled_from([None, 0.0]), st.sampled_from([None, 0.6]))
def test_random_plants_reach_the_optimum_or_are_found_infeasible(seed, capacity, state_limit):
    def objective(strategy):
        try:
            return dmpc.solve(Game.random(seed).flowsheet(0.3, state_limit, capacity), strategy).objective
        except dmpc.InfeasibleError:
            return np.inf

    assert [objective(strategy) for strategy in OPTIMAL] == pytest.approx([objective("centralized")] * 3, rel=1e-4)


@pytest.mark.parametrize("strategy", OPTIMAL)
def test_prices_are_the_centralized_ones_whatever_the_units(strategy):
    best = dmpc.solve(unusual_plants.tanks(), "centralized").prices
    prices = dmpc.solve(unusual_plants.tanks(cost=1e5, flow=1e-3), strategy).prices
    for name, series in best.items():
        assert list(prices[name] / 1e8) == pytest.approx(list(series), abs=2e-3)


@pytest.mark.parametrize("strategy", [*OPTIMAL, "nash"])
def test_the_central_solver_is_not_even_built(strategy, monkeypatch):
    monkeypatch.delattr(CentralProblem, "solver")
    assert set(dmpc.simulate(unusual_plants.tanks(), steps=2, strategy=strategy).steps["status"]) == {"converged"}


@pytest.mark.parametrize("kind", [dmpc.Prediction, dmpc.Cooperative, dmpc.Barrier, dmpc.Nash])
def test_a_move_is_safe_at_a_deadline_and_after_a_lost_measurement(kind):
    controller = dmpc.Controller(unusual_plants.tanks(), kind(deadline=0))
    moves = [controller.step(LEVELS), controller.step(LEVELS | {"tank[0].level": np.nan})]
    assert (moves[0].status, moves[0].rounds) == ("early", 1) and "deadline" in moves[0].reason
    assert moves[1].status == "fallback" and "tank[0]" in moves[1].reason
    assert max(sum(move.inputs.values()) for move in moves) <= 1.2 + 1e-8


def test_a_checkpoint_keeps_the_warm_start(tmp_path):
    first, second = (dmpc.Controller(unusual_plants.tanks(), dmpc.Cooperative(iterates=1)) for _ in range(2))
    cold = first.step(LEVELS)
    first.save(tmp_path / "checkpoint")
    second.restore(tmp_path / "checkpoint")
    assert second.step(LEVELS).inputs == first.step(LEVELS).inputs != cold.inputs


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        (dmpc.Cooperative, {"iterates": 0}, "whole number"),
        (dmpc.Cooperative, {"iterations": 3}, "Did you mean 'iterates'"),
        (dmpc.Nash, {"damping": 1.5}, "at most 1"),
        (dmpc.Prediction, {"gamma": -1}, "not negative"),
        (dmpc.Barrier, {"tol": None}, "not None"),
        (dmpc.Price, {"step": "breakpoint"}, "belongs to update='newton'"),
        (dmpc.Price, {"update": "newton", "step": "breakpoints"}, "Did you mean 'breakpoint'"),
    ],
)
def test_bad_options_are_refused(kind, options, message):
    with pytest.raises(dmpc.DmpcError, match=message):
        kind(**options)


@pytest.mark.slow
def test_compare_shows_every_strategy(tmp_path):
    assert main(["compare", "four_tank", "--steps", "3", "--set", "horizon=3", "--out", str(tmp_path / "out")]) == 0
    costs = pd.read_csv(tmp_path / "out" / "comparison.csv", index_col="strategy")["cost"]
    assert set(costs.index) == {"centralized", "price", "admm", "nash", "decentralized", *OPTIMAL}
    assert list(costs[OPTIMAL]) == pytest.approx([costs["centralized"]] * 3, rel=1e-2)
    assert list((tmp_path / "out").glob("*.png"))


@pytest.mark.parametrize("strategy", ["cooperative", "nash", "barrier"])
def test_each_agent_optimises_through_the_transport(strategy, monkeypatch):
    asked, ask = set(), InProcess.ask

    def listening(self, requests, until=None):
        asked.update(index for request in requests.values() for index in getattr(request, "problems", ()))
        return ask(self, requests, until)

    monkeypatch.setattr(InProcess, "ask", listening)
    assert dmpc.Controller(unusual_plants.tanks(), strategy).step(LEVELS).status == "converged"
    assert asked == {0, 1}
