"""What a controller does at its limits, with infeasible or soft constraints, and when things are changed."""

import logging

import pyomo.environ as pyo
import pytest
from unusual_plants import fans, tanks

import dmpc_pyomo as dmpc

LEVELS = {"tank[0].level": 1.0, "tank[1].level": 1.0}


def mills(need=6):
    fs = dmpc.Flowsheet()
    fs.mill = dmpc.Subsystem(range(2))
    for b in fs.mill.values():
        b.power = pyo.Var(initialize=1)
        b.demand = pyo.Constraint(expr=b.power >= need)
        b.cost = dmpc.Cost(expr=(b.power - 7) ** 2)
    fs.feeder = dmpc.SharedResource(uses=[b.power for b in fs.mill.values()], capacity=10)
    return fs


def vessel(soft, level=1.0, as_constraint=False, cost=1.0):
    """It wants to be above its top of 2, and drains by at most 0.5 a sample."""
    fs = dmpc.Flowsheet(1, 6, 1)
    fs.vessel = b = dmpc.Subsystem()
    b.level = dmpc.State(
        fs.time, initial=level, bounds=None if as_constraint else (0, 2), soft=soft and not as_constraint
    )
    b.flow = dmpc.Input(fs.time, initial=0, bounds=(-0.5, 0.5))
    b.balance = pyo.Constraint(fs.time, rule=lambda b, k: b.level.dot[k] == b.flow[k])
    if as_constraint:
        b.top = dmpc.Constraint(fs.time, rule=lambda b, k: b.level[k] <= 2, soft=soft)
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: cost * (b.level[k] - 5) ** 2)
    return fs


@pytest.mark.parametrize("strategy", ["price", dmpc.Price("newton"), dmpc.Price("gradient"), "admm", "centralized"])
def test_two_mills_that_need_too_much_name_the_feeder_and_the_shortfall(strategy):
    with pytest.raises(dmpc.InfeasibleError, match=r"'feeder' has a shortfall of 2\."):
        dmpc.solve(mills(), strategy)


@pytest.mark.parametrize("strategy", ["price", "centralized"])
@pytest.mark.parametrize(("as_constraint", "name"), [(False, "vessel.level"), (True, "vessel.top")])
def test_a_hard_limit_that_cannot_hold_is_named_with_time_and_amount(strategy, as_constraint, name):
    with pytest.raises(dmpc.InfeasibleError, match=rf"'{name}' cannot be met at time 1 .*missed by 0.7\."):
        dmpc.solve(vessel(False, 3.2, as_constraint), strategy)


@pytest.mark.parametrize("cost", [1e-4, 1e4])
@pytest.mark.parametrize("as_constraint", [False, True])
@pytest.mark.parametrize(("level", "expected"), [(1, [1, 1.5, 2, 2, 2]), (3.2, [3.2, 2.7, 2.2, 2, 2])])
def test_a_soft_limit_holds_whenever_it_can(level, expected, as_constraint, cost):
    run = dmpc.simulate(vessel(True, level, as_constraint, cost), 4)
    assert set(run.steps.status) == {"converged"}
    assert list(run.trajectories["vessel.level"]) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("strategy", [dmpc.Price(max_rounds=1), dmpc.Price(deadline=0), dmpc.ADMM(max_rounds=2)])
def test_an_early_move_keeps_to_a_nonlinear_capacity_and_the_rate_limits(strategy):
    run = dmpc.simulate(fans(), strategy=strategy)
    assert run.steps.status.iloc[0] == "early" and "stopped at its" in run.steps.reason.iloc[0]
    speeds = run.trajectories.filter(like=".speed")
    assert ((4e4 * speeds**3).sum(axis=1) <= run.trajectories["supply"] * (1 + 1e-9)).all()
    assert speeds.diff().abs().max().max() <= 0.3 + 1e-12


def test_a_subsystem_with_no_measurement_follows_its_plan_then_holds_and_recovers(caplog):
    plan = dmpc.solve(tanks(control_horizon=3)).values["tank[0].pump"]
    controller = dmpc.Controller(tanks(control_horizon=3))
    controller.step(LEVELS)
    with caplog.at_level(logging.WARNING, "dmpc_pyomo"):
        moves = [controller.step(LEVELS | {"tank[0].level": float("nan")}) for _ in range(10)]
    assert [move.inputs["tank[0].pump"] for move in moves] == pytest.approx([*plan[1:], *[plan.iloc[-1]] * 3], abs=1e-6)
    assert {move.status for move in moves} == {"fallback"}
    assert "'tank[0].level' is not a finite number" in moves[0].reason and moves[0].reason in caplog.text
    assert all(sum(move.inputs.values()) == pytest.approx(1.2) for move in moves), "the other takes what is left"
    assert controller.step(LEVELS).status == "converged"


def test_a_measurement_outside_the_domain_is_named():
    move = dmpc.Controller(tanks()).step(LEVELS | {"tank[1].level": -1})
    assert move.status == "fallback"
    assert "'tank[1]' follows its last plan: its measurement is outside its model's domain" in move.reason


@pytest.mark.slow
def test_an_unbounded_cost_is_blamed_on_its_subsystem():
    fs = tanks()
    fs.tank[1].vent = dmpc.Input(fs.time, initial=1)
    fs.tank[1].gain = dmpc.Cost(fs.time, rule=lambda b, k: -b.vent[k] * b.level[k])
    move = dmpc.Controller(fs).step(LEVELS)
    assert move.status == "fallback" and "'tank[1]'" in move.reason and "bounded below" in move.reason


def with_weight():
    fs = tanks()
    fs.weight = pyo.Param(initialize=0.0, mutable=True)
    fs.tank[0].effort = dmpc.Cost(fs.time, rule=lambda b, k: fs.weight * b.pump[k] ** 2)
    return fs


CHANGES = {
    "param": lambda fs: fs.weight.set_value(30),
    "input bound": lambda fs: fs.tank[0].pump.setub(0.3),
    "state bound": lambda fs: fs.tank[0].level.setub(1.05),
    "move weight": lambda fs: setattr(fs.tank[0].pump, "move_weight", 100),
    "capacity": lambda fs: setattr(fs.water, "capacity", 0.6),
    "signal": lambda fs: fs.tank[0].target.store_values(0.5),
    "fixed input": lambda fs: fs.tank[0].pump.fix(0.2),
}


@pytest.mark.slow
@pytest.mark.parametrize("change", CHANGES)
def test_a_change_between_samples_acts_like_a_rebuild(change):
    fs, rebuilt = with_weight(), with_weight()
    controller = dmpc.Controller(fs)
    first = controller.step({"tank[0].level": 0.5, "tank[1].level": 2})
    unchanged = dmpc.Controller(with_weight())
    unchanged.step({"tank[0].level": 0.5, "tank[1].level": 2})
    for name, b in zip(first.inputs, rebuilt.tank.values(), strict=True):
        b.pump[:].set_value(first.inputs[name])
    CHANGES[change](fs), CHANGES[change](rebuilt)
    expected = dmpc.Controller(rebuilt, "centralized").step(LEVELS).inputs
    assert controller.step(LEVELS).inputs == pytest.approx(expected, abs=1e-5)
    assert unchanged.step(LEVELS).inputs != pytest.approx(expected, abs=1e-3)


def test_a_change_of_structure_is_refused():
    controller = dmpc.Controller(fs := tanks())
    fs.tank[0].balance.deactivate()
    with pytest.raises(dmpc.DmpcError, match="build a new Controller"):
        controller.step(LEVELS)
