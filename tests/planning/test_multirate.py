"""Subsystems with their own sample times."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from command import call, desk  # noqa: F401
from ponds import AREAS, LEAKS, LEVELS, PUMPS, TARGETS, cascade, spillway
from scipy.optimize import minimize

import dmpc_pyomo as dmpc
from dmpc_pyomo.flowsheets import dual_rate


@pytest.mark.slow
def test_dual_rate_has_the_reference_cost_moves_and_ripple():
    call("run dual_rate --out out")
    summary = json.loads(Path("out/summary.json").read_text())
    assert (summary["cost"], summary["converged_steps"]) == (pytest.approx(13.3950, abs=5e-5), 60)
    table = dmpc.load("out").trajectories
    fast, slow = (np.diff(table.filter(regex=rf"\.u\[u{group}"), axis=0, prepend=0)[:-1] for group in "fs")
    assert fast[0] == pytest.approx([0.678231, -0.0538840, 0.0389892], abs=1e-6)
    assert slow[0] == pytest.approx([0.339996, -0.0160225, 0.0133120], abs=1e-6)
    assert fast[1] == pytest.approx([0.208220, -0.0618973, -0.0999104], abs=1e-6)
    assert not slow[1::2].any()
    ripple = (2 * fast[58] - fast[57] - fast[59]) / 4  # without what is left of the transient
    assert ripple == pytest.approx([-0.00490387, 0.00116771, 0.00795496], abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "cost"),
    [({"strategy": "centralized", "rates": "separate"}, 14.0405), ({"strategy": "decentralized"}, 16.0289)],
)
def test_dual_rate_has_the_reference_cost_with_less_coordination(options, cost):
    assert dmpc.simulate(dual_rate.build(), **options).cost == pytest.approx(cost, abs=5e-5)


def best_pumps(levels, last, is_due, periods=(1, 2, 4), horizon=8):
    """The cascade's problem at one instant, by single shooting."""
    owners = np.concatenate([np.full(horizon // periods[i], i) for i in np.flatnonzero(is_due)])

    def pumps(moves):
        return np.array(
            [np.repeat(moves[owners == i], periods[i]) if is_due[i] else [last[i]] * horizon for i in range(3)]
        )

    def rate(level, pump):
        outflow = LEAKS * np.sqrt(np.abs(level))
        return (pump + np.append(0, outflow[:2]) - outflow) / AREAS

    def cost(moves):
        level, total = levels, 0.5 * (np.diff(pumps(moves), prepend=last[:, None]) ** 2).sum()
        for sample, pump in enumerate(pumps(moves).T, 1):
            a = rate(level, pump)
            b = rate(level + a / 2, pump)
            c = rate(level + b / 2, pump)
            level = level + (a + 2 * b + 2 * c + rate(level + c, pump)) / 6
            total += ((level - TARGETS) ** 2)[is_due & (sample % np.array(periods) == 0)].sum()
        return total

    supply = {"type": "ineq", "fun": lambda moves: 3 - pumps(moves).sum(axis=0)}
    found = minimize(cost, last[owners], bounds=[(0, 2)] * len(owners), constraints=supply, tol=1e-11)
    return pumps(found.x)[:, 0]


def test_three_rates_give_the_optimum_of_those_that_are_due():
    table = dmpc.simulate(cascade(points=3, supply=3), 3).trajectories
    last = np.full(3, 0.3)
    for sample in range(3):
        expected = best_pumps(table[LEVELS].to_numpy()[sample], last, sample % np.array([1, 2, 4]) == 0)
        last = table[PUMPS].to_numpy()[sample]
        assert last == pytest.approx(expected, abs=3e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rates", "horizon", "how"), [((1, 2, 4), 8, "joint"), ((1, 2, 4), 8, "separate"), ((2, 3, 5), 10, "joint")]
)
def test_prices_give_the_central_moves_under_a_full_resource(rates, horizon, how):
    priced, central = (
        dmpc.simulate(cascade(rates, horizon=horizon), 10, name, rates=how) for name in ("price", "centralized")
    )
    assert set(priced.steps["status"]) == {"converged"}
    assert priced.trajectories[PUMPS].to_numpy() == pytest.approx(central.trajectories[PUMPS].to_numpy(), abs=1e-5)
    assert priced.trajectories["water.use"].max() == pytest.approx(1.25, abs=1e-9)
    is_due = np.arange(1, 10)[:, None] % rates == 0
    assert np.diff(priced.trajectories[PUMPS][:10], axis=0)[~is_due] == pytest.approx(0, abs=1e-11)


@pytest.mark.slow
def test_equal_rates_give_the_single_rate_moves():
    single = dmpc.simulate(cascade(None), 4)
    pd.testing.assert_frame_equal(dmpc.simulate(cascade((1, 1, 1)), 4).trajectories, single.trajectories)
    single = dmpc.simulate(cascade(None, base=2, horizon=4, points=5), 4)
    halved = dmpc.simulate(cascade((2, 2, 2), points=3), 8)
    assert halved.trajectories[PUMPS][::2].to_numpy() == pytest.approx(single.trajectories[PUMPS].to_numpy(), abs=1e-5)
    assert halved.cost == pytest.approx(single.cost, rel=1e-6)
    assert halved.steps["rounds"].tolist()[1::2] == [0] * 4
    assert set(halved.steps["status"]) == {"converged"}


@pytest.mark.parametrize("rates", [(4, 2, 1), (3, 2, 2)])
def test_a_slow_state_upstream_is_predicted_unless_it_is_given(rates):
    table = dmpc.simulate(cascade(rates, points=3, supply=3), 3).trajectories
    told, misled = (dmpc.Controller(cascade(rates, points=3, supply=3)) for _ in range(2))
    for sample in range(3):
        states, pumps = table.loc[sample, LEVELS], table.loc[sample, PUMPS].tolist()
        assert list(told.step(states).inputs.values()) == pytest.approx(pumps, abs=1e-5)
        move = misled.step(states + [0.3 * (sample == 2), 0, 0])
    assert move.inputs[PUMPS[1]] < pumps[1] - 1e-3


def test_a_missing_measurement_of_a_subsystem_that_is_due_is_reported():
    move = dmpc.Controller(cascade()).step(dict.fromkeys(LEVELS[:2], 1.0))
    assert move.status == "fallback"
    assert "'pond[2].level' is missing" in move.reason


@pytest.mark.parametrize(
    ("limit", "strategy"), [("bound", "price"), ("constraint", "price"), ("bound", "centralized"), ("bound", "admm")]
)
def test_a_fast_subsystem_keeps_a_slow_one_within_its_hard_limits(limit, strategy):
    run = dmpc.simulate(spillway(limit), 5, strategy)
    assert set(run.steps["status"]) == {"converged"}
    assert run.trajectories["basin.level"].max() == pytest.approx(1.5, abs=1e-4)


def test_a_soft_limit_does_not_count_between_samples():
    assert dmpc.simulate(spillway("soft"), 3).trajectories["basin.level"].max() > 2


def test_a_limit_that_nobody_due_can_help_is_logged(caplog):
    controller = dmpc.Controller(spillway(fed=False))
    controller.step({"basin.level": 1.0})
    move = controller.step({"basin.level": 1.4}, {"basin.inflow": 2.0})
    assert (move.status, move.inputs["feeder.flow"]) == ("converged", pytest.approx(2, abs=0.05))
    assert "'basin' is not due" in caplog.text
    assert "basin.level" in caplog.text


@pytest.mark.parametrize("strategy", ["price", "centralized"])
def test_a_foreseen_shortage_does_not_fail_on_inputs_that_will_move_before_it(strategy):
    shortage = pd.DataFrame({"time": [0, 4], "supply": [1.25, 0.3]})
    run = dmpc.simulate(cascade(), 5, strategy, shortage, preview=True)
    assert set(run.steps["status"]) == {"converged"}
    assert run.trajectories.loc[1, PUMPS[1:]].sum() > 0.3
    assert (run.trajectories["water.use"] <= run.trajectories["supply"] + 1e-9).all()


@pytest.mark.slow
def test_a_sudden_shortage_moves_a_held_input_and_says_so():
    run = dmpc.simulate(cascade(), 2, "centralized", pd.DataFrame({"time": [0, 1], "supply": [1.25, 0.3]}))
    assert run.trajectories.loc[1, "water.use"] == pytest.approx(0.3)
    assert run.steps.loc[1, "status"] == "fallback"
    assert "'pond[1].pump'" in run.steps.loc[1, "reason"]


@pytest.mark.parametrize("how", ["joint", "separate"])
def test_a_checkpoint_between_slow_samples_gives_the_same_moves(how):
    first, second = (dmpc.Controller(cascade((2, 3, 3)), rates=how) for _ in range(2))
    for sample in range(7):
        states = {name: 1 + 0.05 * sample for name, rate in zip(LEVELS, (2, 3, 3), strict=True) if not sample % rate}
        if sample == 2:
            first.save("checkpoint.json")
            second.restore("checkpoint.json")
        move = first.step(states)
        assert sample < 2 or second.step(states) == move


@pytest.mark.parametrize(
    ("rates", "words"),
    [
        ((1, 1.5, 2), r"'pond\[1\]' \(1.5\) is not a multiple"),
        ((1, 0.5, 1), "not a multiple"),
        ((1, 0, 1), "positive"),
        ((1, 9, 1), "raise the flowsheet's horizon to 9"),
    ],
)
def test_a_sample_time_that_does_not_fit_is_refused(rates, words):
    with pytest.raises(dmpc.DmpcError, match=words):
        dmpc.Controller(cascade(rates))
