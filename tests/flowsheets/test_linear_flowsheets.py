"""The linear plants of Marcos's thesis, against values computed independently by dense linear algebra."""

import json

import numpy as np
import pytest
from linear_reference import columns

import dmpc_pyomo as dmpc
from dmpc_pyomo.cli import main
from dmpc_pyomo.flowsheets import evaporator, fcc, fisher_seborg
from dmpc_pyomo.models import StateSpace, partition
from dmpc_pyomo.solvers.nlp.ipopt import EmbeddedIpopt

CENTRAL_MOVE = [-0.0242238, 0.0796754, 0.00411145]


@pytest.mark.parametrize(
    ("strategy", "cost", "first_move", "rounds"),
    [
        ("price", 3.08364, CENTRAL_MOVE, 2),
        ("centralized", 3.08364, CENTRAL_MOVE, 1),
        ("decentralized", 3.14454, [-0.0152805, 0.0799287, 0], 1),
    ],
)
def test_evaporator(strategy, cost, first_move, rounds):
    run = dmpc.simulate(evaporator.build(), strategy=strategy)
    assert run.cost == pytest.approx(cost, abs=5e-6)
    assert run.trajectories.filter(like=".u[").iloc[0].tolist() == pytest.approx(first_move, abs=1e-7)
    assert set(run.steps["status"]) == {"converged"}
    assert run.steps["rounds"].max() == rounds


def test_evaporator_with_its_neighbours_states_held():
    run = dmpc.simulate(evaporator.build(uncoordinated="hold"), strategy="decentralized")
    assert run.cost == pytest.approx(3.11111, abs=5e-6)


@pytest.mark.slow
def test_evaporator_by_prediction():
    assert dmpc.simulate(evaporator.build(), strategy="prediction").cost == pytest.approx(3.08364, abs=5e-6)


@pytest.mark.slow
def test_fcc_by_the_command(tmp_path):
    assert main(["run", "fcc", "--out", str(tmp_path / "run")]) == 0
    summary = json.loads((tmp_path / "run" / "summary.json").read_text())
    assert summary["cost"] == pytest.approx(8.88707, abs=5e-6)
    assert (summary["converged_steps"], summary["rounds_max"]) == (60, 2)


@pytest.mark.slow
def test_fcc_without_coordination():
    run = dmpc.simulate(fcc.build(), strategy="decentralized")
    assert run.cost == pytest.approx(9.87815, abs=5e-6)
    assert columns(run, "u")[0] == pytest.approx([0.0200796, -0.124763, 0.0731149, 0, 0, 0], abs=1e-6)


@pytest.mark.slow
def test_fisher_seborg_is_just_above_the_continuous_optimum():
    assert 13.8751 < dmpc.simulate(fisher_seborg.build(), strategy="centralized").cost < 13.8751 * 1.001


def test_the_sign_of_the_dilution_can_be_chosen():
    system = dmpc.linearize(fisher_seborg.build(horizon=2, dilution=-0.0486))
    expected = [[-0.143, 0, 0], [0, 0, 0], [0, 0.392, 0], [0.108, 0, -0.0592], [-0.0486, 0, 0]]
    np.testing.assert_allclose(system.B, expected, atol=1e-12)


def small_example(setpoint):
    return partition(
        StateSpace([[0.5, 0], [0, 0.3]], [[0.2, 0.5], [0, 1]], sample_time=1),
        [([0], [0]), ([1], [1])],
        horizon=20,
        control_horizon=1,
        setpoint=setpoint,
        output_weight=5,
        move_weight=1,
        state_bounds=(-10, 10),
        rate_limit=1,
    )


@pytest.mark.parametrize(
    ("build", "first_move"),
    [
        (lambda: small_example([1, 1]), [0.745505, 0.717829]),
        (lambda: small_example([1, 0]), [1, 0.201838]),
        (lambda: evaporator.build(rate_limit=0.02), [-0.02, 0.02, 0.00172553]),
        # The thesis's Newton matrix is singular in these two.
        (lambda: small_example([12, 0]), [1, 1]),
        (lambda: evaporator.build(state_limit=0.9), [-0.0303763, 0.0891168, 0.00737546]),
    ],
)
def test_prices_take_two_rounds_whatever_is_active(build, first_move):
    run = dmpc.simulate(build(), steps=1)
    assert run.trajectories.filter(like=".u[").iloc[0].tolist() == pytest.approx(first_move, abs=1e-6)
    assert run.steps[["status", "rounds"]].iloc[0].tolist() == ["converged", 2]


@pytest.mark.parametrize("strategy", ["price", "centralized", "decentralized"])
def test_quadratic_problems_need_no_ipopt(strategy, monkeypatch):
    monkeypatch.setattr(EmbeddedIpopt, "prepare", lambda self, nlp: lambda instance: pytest.fail("Ipopt was called"))
    run = dmpc.simulate(evaporator.build(horizon=10, state_limit=0.5, rate_limit=0.05), 10, strategy)
    assert set(run.steps["status"]) == {"converged"}
    assert np.abs(np.diff(columns(run, "u"), axis=0, prepend=0)).max() == pytest.approx(0.05)
