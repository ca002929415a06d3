"""An input that holds keeps its set-point, whatever its read-back says. A wild value is a missing one."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

import dmpc_pyomo as dmpc
from dmpc_pyomo.control.assembly import controller_loop
from dmpc_pyomo.control.decider import SampleData
from dmpc_pyomo.models import TransferMatrix, partition

LEVELS = {"tank[0].level": 1.0, "tank[1].level": 1.0}
PUMPS = {"tank[0].pump": 0.5, "tank[1].pump": 0.5}
SECOND = "tank[1].pump"


def tanks(capacity=3.0, period=1, bounds=(0, 1)):
    fs = dmpc.Flowsheet(sample_time=1, horizon=8, collocation_points=2)
    t = fs.time
    fs.tank = dmpc.Subsystem(range(2), sample_time={1: period})
    for b in fs.tank.values():
        b.level = dmpc.State(t, initial=1, bounds=(0.05, 3))
        b.pump = dmpc.Input(t, initial=0.4, bounds=bounds, move_weight=0.1, rate_limit=0.1)
        b.goal = dmpc.Signal(t, initial=1.5)
        b.balance = pyo.Constraint(t, rule=lambda b, k: 4 * b.level.dot[k] == b.pump[k] - 0.5 * pyo.sqrt(b.level[k]))
        b.cost = dmpc.Cost(t, rule=lambda b, k: (b.level[k] - b.goal[k]) ** 2)
    fs.water = dmpc.SharedResource(t, uses=[b.pump for b in fs.tank.values()], capacity=capacity)
    return fs


def metered(inputs, error):
    return {name: value + error for name, value in inputs.items()}


@pytest.mark.parametrize("error", [-0.02, -0.3])
def test_a_slow_subsystem_keeps_its_set_point_and_its_share_between_its_samples(error):
    controller = dmpc.Controller(tanks(capacity=1.1, period=4))
    first = move = controller.step(LEVELS, applied=PUMPS)
    for _ in range(3):
        move = controller.step(LEVELS, applied=move.inputs | {SECOND: move.inputs[SECOND] + error})
        assert move.status == "converged" and move.inputs[SECOND] == first.inputs[SECOND]
        assert sum(move.inputs.values()) <= 1.1 + 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("error", [-0.02, -0.3])
def test_a_subsystem_with_no_first_plan_keeps_its_first_read_back(error, tmp_path):
    controller, inputs = dmpc.Controller(tanks()), PUMPS
    for sample in range(12):
        inputs = controller.step({"tank[0].level": 1.0}, applied=metered(inputs, error)).inputs
        assert inputs[SECOND] == 0.5 + error
        if sample == 5:
            controller.save(tmp_path / "one.json")
            controller = dmpc.Controller(tanks())
            controller.restore(tmp_path / "one.json")


def test_the_others_make_room_for_an_input_that_holds():
    loop, stored = controller_loop(tanks(capacity=1), "price", follow_changes=False), PUMPS
    for _ in range(3):
        stored = loop.run_sample(SampleData({"tank[0].level": 1.0}, stored=stored)).move.inputs
        assert stored[SECOND] == 0.5 and sum(stored.values()) <= 1 + 1e-12


def test_a_last_plan_neither_winds_up_a_stuck_valve_nor_walks_it_shut():
    controller = dmpc.Controller(tanks())
    move = controller.step(LEVELS, applied=PUMPS)
    assert move.plan[SECOND].dropna().iloc[:2].tolist() == pytest.approx([0.6, 0.7])
    for _ in range(3):
        assert controller.step({"tank[0].level": 1.0}, applied={SECOND: 0.2}).inputs[SECOND] == pytest.approx(0.6)


def test_what_a_device_stored_is_held_and_its_range_is_planned_with():
    loop = controller_loop(tanks(period=4), "price", follow_changes=False)
    assert loop.run_sample(SampleData(LEVELS, applied=PUMPS, limits={SECOND: (0, 0.55)})).inputs == pytest.approx(
        [0.6, 0.55]
    )
    move = loop.run_sample(SampleData(LEVELS, applied={SECOND: 0.3}, stored={SECOND: 0.52})).move
    assert (move.status, move.inputs[SECOND]) == ("converged", 0.52)


@pytest.mark.parametrize(
    ("wild", "bounds"), [(9999, (0, 1)), (-9999, (0, 1)), (5, (0, 1)), (3e38, (0, 1)), (9999, (0, None))]
)
def test_a_wild_read_back_does_not_throw_the_set_point(wild, bounds):
    fooled, sound = (dmpc.Controller(tanks(bounds=bounds)) for _ in range(2))
    for one in (fooled, sound):
        one.step(LEVELS, applied=PUMPS)
    move = fooled.step(LEVELS, applied={SECOND: wild})
    assert move.inputs == sound.step(LEVELS).inputs
    assert move.status == "fallback" and f"'{SECOND}' is far outside its limits" in move.reason


def test_an_on_off_input_in_manual_may_read_a_little_high():
    fs = tanks()
    fs.tank[1].pump.domain = pyo.Binary
    move = dmpc.Controller(fs).step(LEVELS, applied=PUMPS | {SECOND: 1.02}, manual=[SECOND])
    assert move.status == "converged" and move.inputs == pytest.approx({"tank[0].pump": 0.6, SECOND: 1})


def test_one_absurd_set_point_does_not_spoil_the_samples_after_it():
    controller, levels = dmpc.Controller(tanks(capacity=1)), {"tank[0].level": 0.99, "tank[1].level": 0.98}
    expected = dmpc.Controller(tanks(capacity=1), "centralized", solver="embedded").step(levels, None, PUMPS)
    for goal in (1.5, 1e30, 1.5):
        move = controller.step(levels, {"tank[0].goal": goal}, PUMPS)
    assert move.status == "converged" and move.inputs == pytest.approx(expected.inputs, abs=1e-5)


def outputs(unit=1.0, **options):
    model = TransferMatrix([[(unit, [3, 1])], [(unit, [3, 1])]], inputs=["u"], outputs=["p", "q"])
    return partition(model, {"a": (["u"], ["p", "q"])}, sample_time=1, horizon=6, move_weight=1, **options)


def read(p, q=0.0):
    return {"unit[a].y[p]": p, "unit[a].y[q]": q}


def zoned(unit, estimator=None):
    limits = {"output_bounds": (-5 * unit, 5 * unit), "soft": True, "input_bounds": (-3, 3)}
    controller = dmpc.Controller(outputs(unit, output_weight=unit**-2, **limits), estimator=estimator)
    controller.step(read(0.0))
    return controller


@pytest.mark.parametrize(("unit", "estimator"), [(1e-9, None), (1, None), (1e9, None), (1, "kalman")])
def test_a_failed_transmitter_is_never_acted_on(unit, estimator):
    controller = zoned(unit, estimator)
    for noise in (0, 0, 0.3, -0.2):
        move = controller.step(read((noise - 9999) * unit))
        assert move.status == "fallback" and "'unit[a].y[p]', which is far outside its limits" in move.reason
        assert move.inputs["unit[a].u[u]"] == pytest.approx(0, abs=1e-6)
    assert controller.step(read(0.0)).status == "converged"


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_plant_that_really_leaves_its_soft_limits_is_believed(unit):
    controller = zoned(unit)
    for reading in 400 * unit * np.geomspace(1, 1e3, 4):
        move = controller.step(read(reading))
        assert "far outside" not in move.reason and move.inputs["unit[a].u[u]"] == pytest.approx(-3)


def test_a_far_reading_that_goes_on_moving_is_believed_from_its_second_sample():
    controller = zoned(1.0)
    assert ["far outside" in controller.step(read(one)).reason for one in (5000.0, 5020.0, 5020.0)] == [
        True,
        False,
        False,
    ]


def test_a_limit_that_is_widened_on_line_widens_what_is_believed():
    controller = dmpc.Controller(fs := tanks())
    fs.tank[0].level.setub(1000)
    assert controller.step(LEVELS | {"tank[0].level": 900.0}).status == "converged"


def test_a_lost_output_stops_its_unit_only_while_it_matters():
    fs = outputs(setpoint=1, output_weight={"q": 0})
    blind, seeing = dmpc.Controller(fs), dmpc.Controller(fs)
    for _ in range(2):
        move = blind.step(read(0.0, math.nan))
        assert move.inputs == pytest.approx(seeing.step(read(0.0, 0.3)).inputs)
        assert move.status == "converged" and "'unit[a].y[q]' is missing" in move.reason
    fs.unit["a"].output_weight["q"] = 1.0
    assert blind.step(read(0.0, math.nan)).status == "fallback"


@pytest.mark.parametrize("soft", [False, True])
def test_a_lost_output_with_a_limit_matters(soft):
    fs = outputs(output_weight={"q": 0}, output_bounds={"q": (-1, 1)}, soft=soft)
    assert dmpc.Controller(fs).step(read(0.0, math.nan)).status == "fallback"


def test_a_lost_state_that_feeds_another_matters():
    fs = dmpc.Flowsheet(1, 4, 2)
    fs.a = b = dmpc.Subsystem()
    b.u, b.x = dmpc.Input(fs.time, move_weight=1), dmpc.State(fs.time, range(3), initial=0)
    b.chain = pyo.Constraint(
        fs.time, range(3), rule=lambda b, k, i: b.x.dot[k, i] == (b.x[k, i - 1] if i else b.u[k]) - b.x[k, i]
    )
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.x[k, 1] - 1) ** 2)
    controller = dmpc.Controller(fs)
    statuses = [controller.step({f"a.x[{i}]": 0.0 for i in range(3) if i != lost}).status for lost in range(3)]
    assert statuses == ["fallback", "fallback", "converged"]


def oven(bounds, soft=False):
    fs = dmpc.Flowsheet(1, 3, 1)
    fs.oven = b = dmpc.Subsystem()
    b.hottest = dmpc.Signal(fs.time, initial=400)
    b.T = dmpc.State(fs.time, initial=350, bounds=bounds or (273, b.hottest), soft=soft)
    b.heat = dmpc.Input(fs.time, initial=50, bounds=(0, 100), move_weight=1)
    b.balance = pyo.Constraint(fs.time, rule=lambda b, k: 5 * b.T.dot[k] == 300 + b.heat[k] - b.T[k])
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.T[k] - 350) ** 2)
    return dmpc.Controller(fs)


@pytest.mark.parametrize(
    ("bounds", "soft", "reading", "is_wild"),
    [
        ((273, 600), False, 9999, True),
        ((273, 600), False, -9999, True),
        ((273, 600), True, 9999, True),
        (None, True, 9999, True),
        ((273, None), False, 3.4e38, True),
        ((None, None), False, -1e30, True),
        ((349, 351), True, 260, False),
        ((273, 600), False, 1500, False),
        ((273, None), False, 1e5, False),
    ],
)
def test_a_failure_mark_is_known_in_kelvin_and_past_a_limit_that_moves_or_is_absent(bounds, soft, reading, is_wild):
    controller = oven(bounds, soft)
    for _ in range(2):
        assert ("far outside" in controller.step({"oven.T": reading}).reason) == is_wild


def test_a_limit_that_a_signal_has_raised_widens_what_is_believed():
    controller = oven(None, soft=True)
    assert "far outside" not in controller.step({"oven.T": 9000}, {"oven.hottest": 10_000}).reason
