"""A running controller's steady target, against SciPy's linear programs."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog

import dmpc_pyomo as dmpc
from dmpc_pyomo.models import TransferMatrix, partition

GAINS = np.array([[2.0, -1.0], [1.0, 3.0]])
INPUTS = ["unit[a].u[feed]", "unit[a].u[cooling]"]
OUTPUTS = ["unit[a].y[T]", "unit[a].y[P]"]
LIMITS = np.array([6.0, 11.0])
PRICES = [-1.0, 0.1]


def reactor(steps=None):
    """As much feed as two limits allow."""
    entries = [[(gain, [2, 1], 1 + column) for column, gain in enumerate(row)] for row in GAINS]
    model = TransferMatrix(entries, inputs=["feed", "cooling"], outputs=["T", "P"])
    fs = partition(
        model.step_response(1, steps) if steps else model,
        {"a": (["feed", "cooling"], ["T", "P"])},
        sample_time=1,
        horizon=8,
        output_weight=0,
        move_weight=1,
        input_bounds=(0, 10),
        output_bounds=[(None, limit) for limit in LIMITS],
        soft=True,
    )
    fs.unit["a"].profit = dmpc.Cost(
        fs.time, rule=lambda b, k: PRICES[0] * b.u[k, "feed"] + PRICES[1] * b.u[k, "cooling"]
    )
    return fs


def best(load, cooling=(0, 10)):
    return linprog(PRICES, GAINS, LIMITS - load, bounds=[(0, 10), cooling]).x


def inputs_of(target):
    return [target[name] for name in INPUTS]


@pytest.mark.parametrize("steps", [None, 35], ids=["transfer matrix", "step response"])
def test_the_target_counts_the_load_and_the_moves_that_have_yet_to_act(steps):
    controller, load = dmpc.Controller(reactor(steps)), np.array([2.0, -0.5])
    assert inputs_of(controller.steady_target()) == pytest.approx(best(0), abs=1e-4)
    response = TransferMatrix([[(gain, [2, 1], 1 + at) for at, gain in enumerate(row)] for row in GAINS]).step_response(
        1, 9
    )
    moves = [np.zeros(2)]
    for _ in range(4):
        changes = np.diff(moves, axis=0)[::-1]
        outputs = load + sum(
            (effect @ change for effect, change in zip(response.coefficients, changes, strict=False)), 0
        )
        moves.append(inputs_of(controller.step(dict(zip(OUTPUTS, outputs, strict=True))).inputs))
        assert inputs_of(controller.steady_target()) == pytest.approx(best(load), abs=1e-4)


def test_an_input_in_manual_stays_and_a_changed_limit_counts():
    controller = dmpc.Controller(fs := reactor())
    rest = np.array([1.0, 0.5])
    controller.step(
        dict(zip(OUTPUTS, GAINS @ rest, strict=True)), applied=dict(zip(INPUTS, rest, strict=True)), manual=INPUTS[1]
    )
    assert inputs_of(controller.steady_target()) == pytest.approx(best(0, (0.5, 0.5)), abs=1e-4)
    fs.unit["a"].u[:, "feed"].setub(2)
    assert inputs_of(controller.steady_target()) == pytest.approx([2, 0.5], abs=1e-4)


@pytest.mark.parametrize("disturbances", [True, ["a.leak"]])
def test_the_target_has_the_estimates_and_the_present_signals_and_changes_nothing(disturbances):
    def build():
        fs = dmpc.Flowsheet(1, 4, 2)
        fs.a = b = dmpc.Subsystem()
        b.leak, b.goal = pyo.Param(initialize=0.5, mutable=True), dmpc.Signal(fs.time, initial=1)
        b.level, b.pump = dmpc.State(fs.time, initial=1), dmpc.Input(fs.time, initial=0.5, move_weight=1)
        b.balance = pyo.Constraint(fs.time, rule=lambda b, k: b.level.dot[k] == b.pump[k] - b.leak * b.level[k])
        b.cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.level[k] - b.goal[k]) ** 2)
        return dmpc.Controller(fs, estimator=dmpc.Estimator(disturbances=disturbances))

    asked, twin = build(), build()
    for one in (asked, twin):
        one.step({"a.level": 1.0}, {"a.goal": [2.0, 3.0]}, applied={"a.pump": 0.8})
    target = asked.steady_target()
    assert (target["a.level"], target["a.pump"]) == pytest.approx((2, 1.3 if disturbances is True else 1.6), abs=1e-4)
    assert asked.step({"a.level": 1.1}) == twin.step({"a.level": 1.1})


def test_an_integrating_transfer_function_has_a_target_that_balances_its_load():
    level = TransferMatrix([[(0.2, [3, 1, 0])]], inputs=["u"], outputs=["y"])
    fs = partition(level, {"a": (["u"], ["y"])}, sample_time=1, horizon=6, move_weight=1, setpoint=4)
    controller = dmpc.Controller(fs, estimator=dmpc.Estimator(disturbances=True))
    controller.step({"unit[a].y[y]": 3.0}, applied={"unit[a].u[u]": -2.5})
    target = controller.steady_target()
    assert (target["unit[a].y[y]"], target["unit[a].u[u]"]) == pytest.approx((4, -2.5), abs=1e-4)


def check_ranks(seed):
    """Three lower limits on mixtures of two inputs, which share a capacity."""
    random = np.random.default_rng(seed)
    gains, floors = random.uniform(-0.5, 1.5, (3, 2)), random.uniform(0.5, 1.5, 3)
    units, ranks, prices = 10.0 ** random.choice([-6, 0, 6], 3), random.permutation(3) + 1, random.uniform(-1, 1, 2)
    fs = dmpc.Flowsheet(1, 2, 1)
    fs.a = b = dmpc.Subsystem()
    b.u = dmpc.Input(fs.time, range(2), initial=0.5, bounds=(0, 2))
    bounds = {i: (floors[i] * units[i], None) for i in range(3)}
    b.x = dmpc.State(fs.time, range(3), initial=list(units), bounds=bounds, rank=dict(enumerate(ranks.tolist())))
    b.lags = pyo.Constraint(
        fs.time,
        range(3),
        rule=lambda b, k, i: b.x.dot[k, i] == units[i] * sum(gains[i, j] * b.u[k, j] for j in range(2)) - b.x[k, i],
    )
    b.total = pyo.Constraint(fs.time, rule=lambda b, k: b.u[k, 0] + b.u[k, 1] <= 1.5)
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: 1e3 * sum(prices[j] * b.u[k, j] for j in range(2)))
    rows, limits = [[1.0, 1.0]], [1.5]
    for i in np.argsort(ranks):
        reached = -linprog(-gains[i], rows, limits, bounds=(0, 2)).fun
        rows, limits = [*rows, -gains[i]], [*limits, 1e-9 - min(floors[i], reached)]
    target = dmpc.steady_target(fs)
    assert [target["a.u[0]"], target["a.u[1]"]] == pytest.approx(
        linprog(prices, rows, limits, bounds=(0, 2)).x, abs=1e-4
    )


@pytest.mark.parametrize("seed", range(4))
def test_ranked_limits_give_way_in_their_order_in_any_units(seed):
    check_ranks(seed)
