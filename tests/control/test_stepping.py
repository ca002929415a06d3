"""Applied and manual inputs, the plan of a move, and copies of a running controller."""

import copy
import dataclasses
import json
import math
import pickle

import numpy as np
import plain_models
import ponds
import pyomo.environ as pyo
import pytest
from unusual_plants import tanks

import dmpc_pyomo as dmpc

LEVELS = {"tank[0].level": 1.0, "tank[1].level": 1.2}
DUPLICATES = {"copy": copy.copy, "deepcopy": copy.deepcopy, "pickle": lambda one: pickle.loads(pickle.dumps(one))}


def tank(target, measured=True, **feed):
    """d level/dt = feed."""
    fs = dmpc.Flowsheet(sample_time=1, horizon=5)
    fs.tank = b = dmpc.Subsystem()
    b.level = dmpc.State(fs.time, initial=0, measured=measured)
    b.feed = dmpc.Input(fs.time, **{"initial": 0, "bounds": (-10, 10), **feed})
    b.target = dmpc.Signal(fs.time, initial=target)
    b.balance = pyo.Constraint(fs.time, rule=lambda b, k: b.level.dot[k] == b.feed[k])
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.level[k] - b.target[k]) ** 2)
    return fs


def best_feed(target, level, last):
    """The tank's first move with a move weight of 1, by least squares."""
    matrix = np.vstack([np.tril(np.ones((5, 5))), np.eye(5) - np.eye(5, k=-1)])
    return np.linalg.lstsq(matrix, np.r_[np.full(5, target - level), last, np.zeros(4)], rcond=None)[0][0]


def test_the_rate_limit_counts_from_the_applied_input():
    controller = dmpc.Controller(tank(50, rate_limit=0.5))
    assert controller.step({"tank.level": 0}).inputs["tank.feed"] == pytest.approx(0.5, abs=1e-6)
    move = controller.step({"tank.level": 0}, None, applied={"tank.feed": 0})
    assert move.inputs["tank.feed"] == pytest.approx(0.5, abs=1e-6)


@pytest.mark.parametrize("is_restored", [False, True])
def test_a_state_that_is_not_measured_follows_the_applied_input(is_restored, tmp_path):
    controller = dmpc.Controller(tank(3, measured=False, move_weight=1))
    controller.step({})
    if is_restored:
        controller.save(tmp_path / "state.json")
        controller = dmpc.Controller(tank(3, measured=False, move_weight=1))
        controller.restore(tmp_path / "state.json")
    move = controller.step({}, applied={"tank.feed": 0.25})
    assert move.inputs["tank.feed"] == pytest.approx(best_feed(3, 0.25, 0.25), abs=1e-5)


def test_an_estimator_predicts_with_the_applied_input():
    controller = dmpc.Controller(ponds.pond())
    assert controller.step({"pond.gauge": 1.0}).inputs["pond.pump"] > 0.7
    # A pump of 0.5 balances the leak at a level of 1.
    assert controller.step({}, applied={"pond.pump": 0.5}).estimates["pond.level"] == pytest.approx(1, abs=1e-6)


def test_a_first_step_that_fails_stays_where_the_plant_is():
    move = dmpc.Controller(tank(3)).step({}, applied={"tank.feed": 4})
    assert (move.status, move.inputs) == ("fallback", {"tank.feed": 4})


def test_bad_applied_values_are_named():
    controller = dmpc.Controller(tank(3, move_weight=1))
    with pytest.raises(dmpc.DmpcError, match="no input 'tank.fed'"):
        controller.step({"tank.level": 0}, {"tank.target": 9}, {"tank.fed": 0})
    move = controller.step({"tank.level": 0}, applied={"tank.feed": math.nan})
    assert move.status == "fallback" and "applied value of 'tank.feed'" in move.reason
    assert move.inputs["tank.feed"] == pytest.approx(best_feed(3, 0, 0), abs=1e-6)


@pytest.mark.parametrize("strategy", ["price", "centralized"])
def test_the_others_are_planned_around_a_manual_input_until_it_is_handed_back(strategy):
    controller, fixed = dmpc.Controller(tanks(), strategy), tanks()
    fixed.tank[0].pump.fix(1.0)
    move = controller.step(LEVELS, applied={"tank[0].pump": 1.0}, manual=["tank[0].pump"])
    assert move.status == "converged" and move.inputs["tank[0].pump"] == 1.0
    assert move.inputs == pytest.approx(dmpc.Controller(fixed, "centralized").step(LEVELS).inputs, abs=1e-5)
    assert sum(move.inputs.values()) <= 1.2 + 1e-12
    controller.flowsheet.tank[1].pump.setub(1.9)
    assert controller.step(LEVELS, manual=["tank[0].pump"]).inputs["tank[0].pump"] == 1.0
    wanted = dmpc.Controller(tanks(), "centralized").step(LEVELS, applied=move.inputs)
    assert controller.step(LEVELS).inputs == pytest.approx(wanted.inputs, abs=1e-4)


def test_a_manual_input_may_pass_its_bounds_and_the_capacity():
    move = dmpc.Controller(tanks()).step(LEVELS, applied={"tank[0].pump": 2.5}, manual=["tank[0].pump"])
    assert move.status == "fallback" and "water" in move.reason
    assert move.inputs == pytest.approx({"tank[0].pump": 2.5, "tank[1].pump": 0}, abs=1e-6)


def test_a_deadline_counts_for_one_step():
    controller = dmpc.Controller(tanks())
    move = controller.step(LEVELS, deadline=0)
    assert move.status != "converged" and "deadline" in move.reason
    assert controller.step(LEVELS).status == "converged"


@pytest.mark.parametrize("strategy", ["price", "centralized"])
def test_a_plan_that_is_read_later_is_still_that_of_its_own_sample(strategy):
    controller = dmpc.Controller(tank(2.5, bounds=(-1, 1)), strategy)
    first, second = controller.step({"tank.level": 0}), controller.step({"tank.level": 4}, {"tank.target": 1.5})
    controller.close()
    assert list(first.plan["tank.level"].loc[range(6)]) == pytest.approx([0, 1, 2, 2.5, 2.5, 2.5], abs=1e-5)
    assert list(first.plan["tank.feed"].dropna()) == pytest.approx([1, 1, 0.5, 0, 0], abs=1e-5)
    assert list(second.plan["tank.level"].loc[range(6)]) == pytest.approx([4, 3, 2, 1.5, 1.5, 1.5], abs=1e-5)
    assert (first.plan["tank.target"].loc[0], second.plan["tank.target"].loc[0]) == (2.5, 1.5)


def test_a_subsystem_that_was_not_solved_predicts_no_states():
    plan = dmpc.Controller(tanks()).step({"tank[0].level": 1}).plan
    assert plan["tank[1].level"].iloc[1:].isna().all() and plan["tank[0].level"].notna().all()
    assert list(plan["tank[1].pump"].dropna()) == pytest.approx([0.5] * 8)
    assert plan["water.use"].max() <= plan["water.capacity"].min() + 1e-5


def test_a_move_stays_plain_data_and_keeps_its_plan_in_a_pickle():
    move = dmpc.Controller(tank(2.5)).step({"tank.level": 0})
    assert json.loads(json.dumps(vars(move))) == dataclasses.asdict(move)
    twin = pickle.loads(pickle.dumps(move))
    assert twin == move and twin.plan.equals(move.plan)


@pytest.mark.parametrize("duplicate", DUPLICATES.values(), ids=DUPLICATES)
def test_a_copy_goes_its_own_way(duplicate):
    controller = dmpc.Controller(tank(9, move_weight=1))
    last = controller.step({"tank.level": 0}, {"tank.target": 3}).inputs["tank.feed"]
    twin = duplicate(controller)
    for one, level in [(twin, 1.0), (controller, 2.0)]:
        assert one.step({"tank.level": level}).inputs["tank.feed"] == pytest.approx(best_feed(3, level, last), abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["deepcopy", "pickle"])
def test_a_copy_has_the_estimates_and_the_changes_and_its_own_flowsheet(how):
    controller = dmpc.Controller(ponds.cascade(noise=0.01))
    readings = {f"pond[{i}].gauge": 1.1 for i in range(3)}
    controller.step(readings)
    for member in controller.flowsheet.supply.values():
        member.set_value(1.1)
    twin = DUPLICATES[how](controller)
    mine, its = controller.step(readings), twin.step(readings)
    assert its.inputs == pytest.approx(mine.inputs, abs=1e-7) and its.estimates == pytest.approx(mine.estimates)
    twin.flowsheet.pond[0].pump.setub(0.01)
    assert twin.step(readings).inputs["pond[0].pump"] <= 0.01 < controller.step(readings).inputs["pond[0].pump"]


@pytest.mark.slow
def test_a_controller_of_a_decomposed_model_can_be_pickled():
    m = plain_models.four_tank(False)
    flowsheet = dmpc.decompose(m, [m.side], time=m.t, inputs=[m.side[:].pump], sample_time=90)
    controller = dmpc.Controller(flowsheet)
    states = dict.fromkeys(controller._loop.problem.state_names, 0.7)
    controller.step(states)
    assert DUPLICATES["pickle"](controller).step(states).inputs == pytest.approx(controller.step(states).inputs)
