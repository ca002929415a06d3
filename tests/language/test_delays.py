"""Dead time in plans, simulated plants, estimators and checkpoints, against closed forms."""

import copy
import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from small_plants import at, store, tank

import dmpc_pyomo as dmpc

TIMES = np.arange(7)


def step_response(delay, times=TIMES):
    return 1 - 0.6 * np.exp(-np.maximum(times - delay, 0) / 5)


def pipe(kind, delay, points=3, noise=None):
    """Something steps from 0.4 to 1 at time 0, and reaches a lag of 5 after the delay."""
    fs = dmpc.Flowsheet(1, 6, points)
    fs.pump, fs.pipe = pump, b = dmpc.Subsystem(), dmpc.Subsystem()
    owner = b if kind == "input" else pump
    pump.idle = dmpc.Input(fs.time, initial=0, move_weight=1)
    owner.valve = dmpc.Input(fs.time, initial=0.4, bounds=(0, 2))
    owner.cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.valve[k] - 1) ** 2)
    b.c = dmpc.State(fs.time, initial=0.4)
    if kind == "signal":
        b.cause = dmpc.Signal(fs.time, initial=lambda b, k: 1 if k else 0.4)
    elif kind == "interaction":
        b.cause = dmpc.Interaction(fs.time)
        fs.link = dmpc.Link(source=pump.valve, target=b.cause)
    elif kind == "source":
        b.cause = dmpc.Interaction(fs.time)
        pump.late = pyo.Expression(fs.time, rule=lambda b, k: dmpc.delayed(b.valve, k, delay))
        fs.link = dmpc.Link(source=pump.late, target=b.cause)
    cause, left = b.valve if kind == "input" else b.cause, 0 if kind == "source" else delay
    b.balance = pyo.Constraint(fs.time, rule=lambda b, k: 5 * b.c.dot[k] == dmpc.delayed(cause, k, left) - b.c[k])
    if noise:
        b.gauge = dmpc.Measurement(fs.time, rule=lambda b, k: b.c[k], noise=noise)
    return fs


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["input", "signal", "interaction", "source"])
@pytest.mark.parametrize(("delay", "points"), [(0.3, 3), (2, 3), (2.5, 2), (2.5, 1), (9, 3)])
def test_a_delayed_step(kind, delay, points):
    fs = pipe(kind, delay, points)
    run = dmpc.simulate(fs, 6)
    assert at(run.trajectories["pipe.c"], TIMES) == pytest.approx(step_response(delay), abs=1e-6)
    # A jump that passes through a link keeps its integral, but not its higher moments.
    tolerance = 6e-2 if points == 1 else 1e-2 if kind == "source" else 2e-4 if points == 2 else 1e-5
    assert at(dmpc.solve(fs).values["pipe.c"], TIMES) == pytest.approx(step_response(delay), abs=tolerance)


@pytest.mark.parametrize("kind", ["input", "signal", "interaction"])
def test_a_controller_and_its_copy_remember_what_is_under_way(kind):
    controller, wanted = dmpc.Controller(pipe(kind, 2.5)), step_response(2.5, np.arange(12))
    for sample in range(5):
        plan = controller.step({"pipe.c": wanted[sample]}).plan
        assert at(plan["pipe.c"], TIMES) == pytest.approx(wanted[sample : sample + 7], abs=1e-5)
        controller = copy.deepcopy(controller) if sample == 1 else controller


@pytest.mark.parametrize("kind", ["input", "interaction"])
def test_an_estimator_knows_the_delay(kind):
    run = dmpc.simulate(pipe(kind, 1.4, noise=1e-6), 4, estimator=dmpc.Estimator(disturbances=["pipe.c"]))
    assert at(run.trajectories["pipe.c.estimate"], TIMES[:5]) == pytest.approx(step_response(1.4)[:5], abs=1e-4)
    (offset,) = (name for name in run.trajectories if name.endswith("estimate") and name != "pipe.c.estimate")
    assert np.abs(run.trajectories[offset]).max() < 0.02


def feedback(delay, through_link=False, sample_time=1):
    """dx/dt = -x(t - delay), with x = 1 until time 0."""
    fs = dmpc.Flowsheet(sample_time, 4)
    fs.loop = b = dmpc.Subsystem()
    b.x = dmpc.State(fs.time, initial=1)
    b.u = dmpc.Input(fs.time, initial=0, bounds=(-1, 1))
    if through_link:
        b.seen = dmpc.Interaction(fs.time)
        fs.link = dmpc.Link(source=b.x, target=b.seen)
    seen = b.seen if through_link else b.x
    b.balance = pyo.Constraint(fs.time, rule=lambda b, k: b.x.dot[k] == b.u[k] - dmpc.delayed(seen, k, delay))
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: b.u[k] ** 2)
    return fs


def by_steps(delay, times):
    terms = range(int(max(times) / delay) + 2)
    return [sum((-max(t - (n - 1) * delay, 0)) ** n / math.factorial(n) for n in terms) for t in times]


@pytest.mark.slow
@pytest.mark.parametrize("through_link", [False, True])
@pytest.mark.parametrize("delay", [0.13, 0.5, 1, 1.3])
def test_a_delay_differential_equation(delay, through_link):
    fs, wanted = feedback(delay, through_link, 0.5), by_steps(delay, np.arange(10) / 2)
    assert at(dmpc.simulate(fs, 6).trajectories["loop.x"], TIMES / 2) == pytest.approx(wanted[:7], abs=1e-6)
    controller = dmpc.Controller(fs)
    for sample in range(5):
        plan = controller.step({"loop.x": wanted[sample]}).plan
        assert at(plan["loop.x"], TIMES[:5] / 2) == pytest.approx(wanted[sample : sample + 5], abs=1e-3)


def test_a_plant_may_have_another_delay_than_its_controller():
    run = dmpc.simulate(feedback(0.5), 5, plant=feedback(1.3))
    assert at(run.trajectories["loop.x"], TIMES[:6]) == pytest.approx(by_steps(1.3, TIMES[:6]), abs=1e-6)


@pytest.mark.parametrize("points", [1, 3])
@pytest.mark.parametrize(("delay", "back"), [(1, 1), (2, 2), (1.5, 1)])
def test_delays_in_discrete_time_take_the_sample_that_contains_the_time(points, delay, back):
    fs, b, gain = store(5, points)
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.order[k] - fs.clock[k]) ** 2)
    fs.shop = shop = dmpc.Subsystem()
    shop.idle = dmpc.Input(fs.time, initial=0, move_weight=1)
    shop.sent = dmpc.Interaction(fs.time)
    fs.link = dmpc.Link(source=b.stock, target=shop.sent)
    for block, cause in (b, b.stock), (shop, shop.sent):
        block.total = dmpc.State(fs.time, initial=0, discrete=True)
        block.adding = pyo.Constraint(
            fs.time, rule=lambda b, k, cause=cause: b.total[k] == b.total.previous[k] + dmpc.delayed(cause, k, delay)
        )
    wanted = np.cumsum([0] * (1 + back) + list(gain @ np.arange(1, 6)))[:6]
    for table in (dmpc.simulate(fs, 5).trajectories, dmpc.solve(fs).values):
        for name in ("store.total", "shop.total"):
            assert at(table[name], range(6)) == pytest.approx(wanted, abs=1e-5)


def test_a_controller_compensates_dead_time_with_the_inputs_really_applied():
    fs, b = tank(5)
    b.balance.deactivate()
    b.late = pyo.Constraint(fs.time, rule=lambda b, k: b.level.dot[k] == dmpc.delayed(b.feed, k, 1.25))
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.level[k] - 1) ** 2 + 1e-9 * b.feed[k] ** 2)
    run = dmpc.simulate(fs, 5, scenario=pd.DataFrame({"time": [0], "tank.target": [0.0]}))
    assert at(run.trajectories["tank.level"], range(6)) == pytest.approx([0, 0, 1, 1, 1, 1], abs=1e-4)
    controller = dmpc.Controller(fs)
    controller.step({"tank.level": 0})
    plan = controller.step({"tank.level": 0}, applied={"tank.feed": 0.4}).plan
    assert plan["tank.level"].loc[1] == pytest.approx(0.3)


def test_delays_in_costs_limits_and_vectors():
    fs, b = tank(4, target=[1, 2, 3, 4])
    b.dose = dmpc.Input(fs.time, ["A", "B"], initial={"A": 1, "B": 5})
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.level[k] - dmpc.delayed(b.target, k, 1)) ** 2)
    b.more = dmpc.Cost(fs.time, ["A", "B"], rule=lambda b, k, s: (b.dose[k, s] - 20) ** 2)
    b.ramp = pyo.Constraint(fs.time, ["A", "B"], rule=lambda b, k, s: b.dose[k, s] <= dmpc.delayed(b.dose, k, 2, s) + 1)
    run = dmpc.simulate(fs, 4)
    assert at(run.trajectories["tank.level"], range(1, 5)) == pytest.approx([1, 1, 2, 3], abs=1e-6)
    assert at(run.trajectories["tank.dose[B]"], range(4)) == pytest.approx([6, 6, 7, 7], abs=1e-5)


def test_at_rest_a_delay_changes_nothing_and_linearize_says_that_it_is_left_out(caplog):
    fs = pipe("interaction", 2.5)
    assert dmpc.steady_state(fs)["pipe.c"] == pytest.approx(0.4)
    assert dmpc.linearize(fs, inputs=["pump.valve"]).dcgain() == pytest.approx(1)
    assert "dead time of 'pipe.cause'" in caplog.text


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda b: dmpc.delayed(b.feed, 1, -1), "delay of 'tank.feed'"),
        (lambda b: dmpc.delayed(b.feed, 1, b.target[1]), "may change"),
        (lambda b: dmpc.delayed(b.feed, 1, 1e9), "in samples"),
        (lambda b: dmpc.delayed(b.feed, 2.5, 1), "no member"),
        (lambda b: dmpc.delayed(2 * b.feed[1], 1, 1), "takes an Input"),
        (lambda b: b.feed.past(1, 2.5), r"tank\.feed.*dmpc\.delayed"),
    ],
)
def test_a_bad_delay_is_refused(write, message):
    with pytest.raises(dmpc.DmpcError, match=message):
        write(tank(3)[1])
