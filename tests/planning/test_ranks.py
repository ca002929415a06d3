"""A ranked limit gives way only as far as the earlier ranks force it to, whatever the units and the costs."""

import numpy as np
import pyomo.environ as pyo
import pytest
import ranked_plants

import dmpc_pyomo as dmpc
from dmpc_pyomo.models import StateSpace, TransferMatrix, partition

BOTH = pytest.mark.parametrize("strategy", ["price", "centralized"])


def site(*limits, steam=1.0, weight=1.0, **options):
    """Heaters that settle at the square root of their steam. Each limit is (least temperature, unit, options)."""
    fs = dmpc.Flowsheet(**options)
    fs.unit = dmpc.Subsystem(range(len(limits)))
    for b, (least, unit, softness) in zip(fs.unit.values(), limits, strict=True):
        b.steam = pyo.Var(bounds=(0, 4), initialize=0.5)
        b.heat = pyo.Var(initialize=0.7 * unit, bounds=(0, None))
        b.curve = pyo.Constraint(expr=(b.heat / unit) ** 2 == b.steam)
        b.warm = dmpc.Constraint(expr=b.heat >= least * unit, **softness)
        b.cost = dmpc.Cost(expr=weight * b.steam)
    fs.steam = dmpc.SharedResource(uses=[b.steam for b in fs.unit.values()], capacity=steam)
    return fs


def steam_of(fs):
    return [b.steam.value for b in fs.unit.values()]


@pytest.mark.slow
@BOTH
@pytest.mark.parametrize(("seed", "factor"), [(0, 1), (1, 1e6), (4, 1e-6)])
def test_the_plan_is_that_of_a_sequence_of_problems(strategy, seed, factor):
    data = ranked_plants.draw(seed)
    expected, violations = ranked_plants.sequence_of_problems(data)
    assert any(violations)
    fs = ranked_plants.flowsheet(data, factor)
    dmpc.solve(fs, strategy)
    assert ranked_plants.planned_inputs(fs) == pytest.approx(expected, abs=1e-3)


@pytest.mark.slow
@BOTH
@pytest.mark.parametrize(("unit", "weight"), [(1, 1), (1e6, 1e9), (1e-6, 1e-9)])
def test_each_rank_takes_the_steam_that_the_earlier_ones_leave(strategy, unit, weight):
    fs = site((0.8, 1, {"rank": 30}), (0.8, unit, {"rank": 2}), (0.5, 1 / unit, {"rank": 7}), weight=weight)
    solution = dmpc.solve(fs, strategy)
    assert steam_of(fs) == pytest.approx([0.11, 0.64, 0.25], abs=1e-5)
    assert solution.objective == pytest.approx(weight, rel=1e-5)


@BOTH
@pytest.mark.parametrize("soft", [True, 1e12])
def test_any_rank_comes_before_a_soft_limit_with_none(strategy, soft):
    fs = site((0.8, 1, {"soft": soft}), (0.8, 1, {"rank": 5}))
    dmpc.solve(fs, strategy)
    assert steam_of(fs) == pytest.approx([0.36, 0.64], abs=1e-5)


@BOTH
def test_like_limits_of_one_rank_share_evenly_whatever_their_units(strategy):
    fs = site((0.8, 1e6, {"rank": 1}), (0.8, 1, {"rank": 1}))
    dmpc.solve(fs, strategy)
    assert steam_of(fs) == pytest.approx([0.5, 0.5], abs=1e-4)


def test_a_penalty_weights_a_limit_within_its_rank():
    """3 sqrt(a) + 2 sqrt(b) is largest with a : b as 9 : 4."""
    fs = site((0.9, 1, {"rank": 1, "soft": 3e-6}), (0.9, 1, {"rank": 1, "soft": 2e-6}))
    dmpc.solve(fs)
    assert steam_of(fs) == pytest.approx([9 / 13, 4 / 13], abs=5e-3)


def test_with_no_conflict_there_is_one_solve_and_the_plan_of_hard_limits():
    ranked = site((0.5, 1, {"rank": 1}), (0.6, 1, {"rank": 2}))
    assert dmpc.solve(ranked, "centralized").rounds == 1
    assert steam_of(ranked) == pytest.approx([0.25, 0.36], abs=1e-6)


@pytest.mark.slow
def test_workers_give_the_same_plan():
    fs = site((0.8, 1, {"rank": 2}), (0.8, 1, {"rank": 1}))
    dmpc.solve(fs, workers=2)
    assert steam_of(fs) == pytest.approx([0.36, 0.64], abs=1e-5)


@pytest.mark.parametrize("strategy", ["admm", "decentralized", "cooperative", "nash", "barrier", "prediction"])
def test_other_strategies_refuse_ranks_by_name(strategy):
    with pytest.raises(dmpc.DmpcError, match=f"'{strategy}' cannot keep to the ranks.*unit.0..warm"):
        dmpc.solve(site((0.8, 1, {"rank": 1})), strategy)


@pytest.mark.parametrize("rank", [0, -1, 1.5, True, "1"])
def test_a_rank_is_a_whole_number_from_one(rank):
    with pytest.raises(dmpc.DmpcError, match="rank"):
        site((0.8, 1, {"rank": rank}))


def conflict(model=None, unit=1.0, **options):
    """One input raises both outputs. P must stay under 1, and Q above 2."""
    model = model or TransferMatrix([[(1, [3, 1])], [(unit, [3, 1])]], inputs=["u"], outputs=["P", "Q"])
    bounds = {"P": (None, 1), "Q": (2 * unit, None)}
    settings = {"sample_time": 1, "horizon": 6, "output_weight": 0, "move_weight": 1, "input_bounds": (-5, 5)}
    return partition(model, {"a": (["u"], ["P", "Q"])}, output_bounds=bounds, **settings, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "settles_at"),
    [
        ({"rank": {"P": 1, "Q": 2}, "unit": 1e6}, 1),
        ({"rank": {"P": 2, "Q": 1}, "unit": 1e-6}, 2),
        ({"rank": {"Q": 1}, "soft": True}, 2),
        ({"rank": {"Q": 1}}, 1),
        ({"soft": {"P": 10, "Q": 1000}}, 2),
    ],
    ids=["P first", "Q first", "P soft", "P hard", "penalties"],
)
def test_partition_takes_ranks_and_penalties_by_output(options, settles_at):
    run = dmpc.simulate(conflict(**options), 6)
    assert set(run.steps["status"]) == {"converged"}
    assert run.trajectories["unit[a].y[P]"].iloc[-1] == pytest.approx(settles_at, abs=1e-4)


@pytest.mark.parametrize("outputs", [np.eye(2), [[1, 1e-9], [1e-9, 1]]], ids=["states", "sums of states"])
def test_partition_ranks_the_outputs_of_a_state_space_model(outputs):
    model = StateSpace(0.5 * np.eye(2), [[0.5], [0.5]], outputs, sample_time=1, inputs=["u"], outputs=["P", "Q"])
    solution = dmpc.solve(conflict(model, rank={"P": 2, "Q": 1}))
    assert solution.values["unit[a].u[u]"].iloc[0] == pytest.approx(4, abs=1e-4)


def test_a_misspelt_index_and_an_output_with_no_limit_are_refused():
    fs = dmpc.Flowsheet(1, 2)
    fs.a = dmpc.Subsystem()
    fs.a.x = dmpc.State(fs.time, ["top", "bottom"], initial=0, bounds=(0, 1), rank={"tops": 1})
    with pytest.raises(dmpc.DmpcError, match="rank of 'a.x' names no index 'tops'.*top"):
        dmpc.solve(fs)
    with pytest.raises(dmpc.DmpcError, match="'y' has a rank and no limit"):
        model = TransferMatrix([[(1, [3, 1])]], inputs=["u"], outputs=["y"])
        partition(model, [(["u"], ["y"])], sample_time=1, horizon=3, rank={"y": 1})


def test_a_deadline_that_cuts_the_sequence_short_is_told(monkeypatch):
    controller = dmpc.Controller(conflict(rank={"P": 1, "Q": 2}))
    monkeypatch.setattr("dmpc_pyomo.planning.ranks._WholePlant.seconds_left", lambda plant: 0.0)
    move = controller.step({"unit[a].y[P]": 0.0, "unit[a].y[Q]": 0.0})
    assert move.status == "early"
    assert "order of their ranks, since the deadline" in move.reason
    assert move.plan["unit[a].y[P]"].max() < 1 + 1e-6


def test_a_slow_subsystem_is_warned_that_its_ranks_lapse(caplog):
    model = TransferMatrix([[(1, [3, 1]), 0], [(1, [3, 1]), (1, [3, 1])]])
    options = {"sample_time": [1, 2], "horizon": 2, "output_bounds": (-1, 1), "rank": 1}
    dmpc.Controller(partition(model, [([0], [0]), ([1], [1])], **options))
    assert "The ranks of 'unit[1].y[1]' count only in their subsystems' own samples" in caplog.text


def pumps(**level):
    fs = dmpc.Flowsheet(1, 3, 1)
    fs.tank = dmpc.Subsystem(range(2))
    for rank, b in zip((2, 1), fs.tank.values(), strict=True):
        b.loss = level.get("loss", lambda: pyo.Param(initialize=1.0))()
        b.level = dmpc.State(fs.time, initial=1, bounds=(1, None), discrete=True, rank=rank)
        b.on = dmpc.Input(fs.time, initial=0, domain=pyo.Binary)
        b.balance = pyo.Constraint(fs.time, rule=lambda b, k: b.level[k] == b.level.previous[k] + b.on[k] - b.loss)
        b.cost = dmpc.Cost(fs.time, rule=lambda b, k, rank=rank: 10 ** (3 - rank) * b.on[k])
    fs.power = dmpc.SharedResource(fs.time, uses=[b.on for b in fs.tank.values()], capacity=1)
    return fs


@pytest.mark.slow
@BOTH
def test_the_first_rank_gets_the_one_pump_that_may_run(strategy):
    values = dmpc.solve(pumps(), strategy).values
    assert values["tank[1].on"].dropna().eq(1).all()
    assert values["tank[0].on"].dropna().eq(0).all()


def test_ranks_are_refused_beside_an_uncertain_parameter():
    with pytest.raises(dmpc.DmpcError, match="Uncertain cannot have ranked limits, such as 'tank.0..level'"):
        dmpc.solve(pumps(loss=lambda: dmpc.Uncertain(initial=1, values=[0.9, 1.1])))
