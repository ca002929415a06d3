"""A plant at rest, switched on with the inputs that it has, does not move. Each rest is worked out by hand."""

from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
import pytest
from simulated_plant import Together, joined, split

import dmpc_pyomo as dmpc
from dmpc_pyomo.models import TransferMatrix, partition

U, Y = "unit[a].u[u]", "unit[a].y[y]"
ESTIMATORS = {
    "none": None,
    "kalman": "kalman",
    "disturbances": dmpc.Estimator(disturbances=True),
    "mhe": dmpc.Estimator("mhe", window=3),
}


class AtRest(NamedTuple):
    flowsheet: dmpc.Flowsheet
    readings: dict
    inputs: dict
    signals: dict | None = None


def lag():
    return TransferMatrix([[(2, [5, 1], 1)]], inputs=["u"], outputs=["y"])


def loop(model, **options):
    return partition(model, {"a": (["u"], ["y"])}, sample_time=1, horizon=10, move_weight=1, **options)


def transfer_matrix(random, unit, steps=None):
    """Two coupled loops and a measured disturbance, with dead times that are not whole."""
    gains = random.uniform(0.2, 0.6, (2, 3)) + np.eye(2, 3)
    entries = [
        [(gain * unit, [random.uniform(1, 4), random.uniform(2, 4), 1], random.uniform(0, 3)) for gain in row]
        for row in gains
    ]
    model = TransferMatrix(entries, inputs=["u", "v", "d"], outputs=["y", "z"])
    u, v, d = inputs = random.uniform(1, 3, 3)
    y, z = gains @ inputs * unit
    fs = partition(
        model.step_response(1, steps) if steps else model,
        {"a": (["u"], ["y"]), "b": (["v"], ["z"])},
        sample_time=1,
        horizon=6,
        disturbances=["d"],
        setpoint=[y, z],
        output_weight=unit**-2,
        move_weight=1,
    )
    return AtRest(fs, {Y: y, "unit[b].y[z]": z}, {U: u, "unit[b].u[v]": v}, {"d[d]": d})


def step_response(random, unit):
    return transfer_matrix(random, unit, steps=12)


def cost_and_inlet(fs, b, state, target, unit):
    b.u = dmpc.Input(fs.time, initial=0, bounds=(0, 5), move_weight=1)
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: ((state[k] - target) / unit) ** 2)


def hidden_tank(random, unit):
    """A tank that nobody measures, declared empty, drains into one that is measured. A meter counts the inflow."""
    u, delay = random.uniform(1, 3), random.uniform(0.5, 3)
    fs = dmpc.Flowsheet(1, 6, 2)
    fs.a = b = dmpc.Subsystem()
    b.upper = dmpc.State(fs.time, initial=0.01 * unit, bounds=(0, 50 * unit), measured=False)
    b.lower = dmpc.State(fs.time, initial=unit)
    cost_and_inlet(fs, b, b.lower, 2 * u * unit, unit)
    b.flow = pyo.Var(fs.time, initialize=0.1)
    b.outlet = pyo.Constraint(fs.time, rule=lambda b, k: b.flow[k] == pyo.sqrt(b.upper[k] / unit))
    b.one = pyo.Constraint(
        fs.time, rule=lambda b, k: b.upper.dot[k] == unit * (dmpc.delayed(b.u, k, delay) - b.flow[k])
    )
    b.two = pyo.Constraint(fs.time, rule=lambda b, k: 3 * b.lower.dot[k] == 2 * unit * b.flow[k] - b.lower[k])
    return AtRest(fs, {"a.lower": 2 * u * unit}, {"a.u": u})


def recycle(random, unit):
    """A delayed state, a delayed signal and a delayed link, whose source is not measured."""
    u, load = random.uniform(1, 3, 2)
    delays = random.uniform(0.5, 3, 3)
    fs = dmpc.Flowsheet(1, 6, 2)
    fs.a, fs.b = a, b = dmpc.Subsystem(), dmpc.Subsystem()
    a.x = dmpc.State(fs.time, initial=0.1 * unit, measured=False)
    a.u = dmpc.Input(fs.time, initial=0, move_weight=1)
    a.balance = pyo.Constraint(fs.time, rule=lambda a, k: 2 * a.x.dot[k] == unit * a.u[k] - a.x[k])
    b.x, b.feed = dmpc.State(fs.time, initial=0.1 * unit), dmpc.Interaction(fs.time)
    b.load = dmpc.Signal(fs.time, initial=0)

    def balance(b, k):
        feed, back, extra = (
            dmpc.delayed(one, k, delay) for one, delay in zip((b.feed, b.x, b.load), delays, strict=True)
        )
        return 3 * b.x.dot[k] == feed + 0.5 * back + unit * extra - b.x[k]

    b.balance = pyo.Constraint(fs.time, rule=balance)
    level = 2 * (u + load) * unit
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: ((b.x[k] - level) / unit) ** 2)
    fs.pipe = dmpc.Link(source=a.x, target=b.feed)
    return AtRest(fs, {"b.x": level}, {"a.u": u}, {"b.load": load})


def state_space(random, unit):
    """One sensor of three states."""
    a = np.diag(random.uniform(0.3, 0.9, 3)) + np.diag(random.uniform(0.1, 0.4, 2), 1)
    drive, u = random.uniform(0.5, 1, 3) * unit, random.uniform(1, 3)
    rest = np.linalg.solve(np.eye(3) - a, drive * u)
    fs = dmpc.Flowsheet(1, 6, 1)
    fs.a = b = dmpc.Subsystem()
    b.x = dmpc.State(fs.time, range(3), initial=0.1 * unit, discrete=True)
    cost_and_inlet(fs, b, {k: b.x[k, 0] for k in fs.time}, rest[0], unit)
    b.motion = pyo.Constraint(
        fs.time,
        range(3),
        rule=lambda b, k, i: b.x[k, i] == sum(a[i, j] * b.x.previous[k, j] for j in range(3)) + drive[i] * b.u[k],
    )
    b.gauge = dmpc.Measurement(fs.time, rule=lambda b, k: b.x[k, 0], noise=0.01 * unit)
    return AtRest(fs, {"a.gauge": rest[0]}, {"a.u": u})


def analyser(random, unit):
    u, delay = random.uniform(1, 3), random.uniform(0.5, 4)
    fs = dmpc.Flowsheet(1, 6, 2)
    fs.a = b = dmpc.Subsystem()
    b.x = dmpc.State(fs.time, initial=0.1 * unit)
    cost_and_inlet(fs, b, b.x, u**2 * unit, unit)
    b.balance = pyo.Constraint(fs.time, rule=lambda b, k: 4 * b.x.dot[k] == unit * b.u[k] ** 2 - b.x[k])
    b.lab = dmpc.Measurement(fs.time, rule=lambda b, k: dmpc.delayed(b.x, k, delay), noise=0.01 * unit)
    return AtRest(fs, {"a.lab": u**2 * unit}, {"a.u": u})


KINDS = [transfer_matrix, step_response, hidden_tank, recycle, state_space, analyser]


def assert_stays(plant, estimator=None, samples=5):
    controller = dmpc.Controller(plant.flowsheet, estimator=estimator)
    for _ in range(samples):
        move = controller.step(plant.readings, plant.signals, plant.inputs)
        assert move.status == "converged"
        assert move.inputs == pytest.approx(plant.inputs, abs=1e-4)


def check_seed(seed):
    """Each kind meets each estimator within 24 seeds."""
    random = np.random.default_rng(seed)
    plant = KINDS[seed % len(KINDS)](random, 10.0 ** random.choice([-9, -3, 0, 3, 9]))
    assert_stays(plant, list(ESTIMATORS.values())[seed // len(KINDS) % len(ESTIMATORS)])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
def test_any_plant_at_rest_stays_at_rest(seed):
    check_seed(seed)


@pytest.mark.parametrize("model", [lag(), lag().step_response(1, 40)], ids=["transfer matrix", "step response"])
def test_a_loop_at_rest_away_from_its_nominal_point_stays(model):
    assert_stays(AtRest(loop(model, setpoint=2), {Y: 2.0}, {U: 1.0}))


def test_without_applied_inputs_the_past_is_the_declared_one():
    declared = dmpc.Controller(loop(lag(), setpoint=2)).step({Y: 0.0})
    assert declared.inputs == dmpc.Controller(loop(lag(), setpoint=2)).step({Y: 0.0}, applied={U: 0.0}).inputs
    assert dmpc.Controller(loop(lag(), setpoint=2)).step({Y: 2.0}).inputs[U] == pytest.approx(0, abs=1e-9)


def test_a_later_applied_value_is_one_move_and_not_the_whole_past():
    controller = dmpc.Controller(loop(lag(), setpoint=0))
    controller.step({Y: 0.0}, applied={U: 0.0})
    assert controller.step({Y: 0.0}, applied={U: 1.0}).inputs[U] < 0.5


def test_a_disturbance_explains_what_the_model_cannot():
    """The true gain is not the model's, and the level has an inflow that nobody measures."""
    plant = analyser(np.random.default_rng(0), 1.0)
    assert_stays(plant._replace(inputs={"a.u": 0.8 * plant.inputs["a.u"]}), ESTIMATORS["disturbances"])
    level = TransferMatrix([[(0.2, [3, 1, 0], 1)]], inputs=["u"], outputs=["y"])
    assert_stays(AtRest(loop(level, setpoint=4), {Y: 4.0}, {U: -2.5}), ESTIMATORS["disturbances"])


def test_a_level_with_several_flows_rests_under_a_load():
    level = TransferMatrix([[(0.1, [1, 0], 1), (-0.1, [1, 0]), (0.05, [1, 0])]], inputs=["u", "d", "e"], outputs=["y"])
    plant = AtRest(loop(level, setpoint=351, disturbances=["d", "e"]), {Y: 351.0}, {U: 40.0}, {"d[d]": 25, "d[e]": 7})
    assert_stays(plant, ESTIMATORS["disturbances"])


def test_a_disturbance_acts_in_every_branch_of_an_uncertain_plant():
    fs = dmpc.Flowsheet(1, 4, 2, robust_horizon=1)
    fs.a = b = dmpc.Subsystem()
    b.gain, b.x = dmpc.Uncertain(initial=1, values=[0.9999, 1, 1.0001]), dmpc.State(fs.time, initial=0)
    cost_and_inlet(fs, b, b.x, 1, 1)
    b.balance = pyo.Constraint(fs.time, rule=lambda b, k: 2 * b.x.dot[k] == b.gain * b.u[k] - b.x[k])
    assert_stays(AtRest(fs, {"a.x": 1.0}, {"a.u": 0.7}), ESTIMATORS["disturbances"])
    assert dmpc.Controller(fs).step({}).status == "fallback"


def test_a_counter_keeps_its_declared_value():
    plant = hidden_tank(np.random.default_rng(0), 1.0)
    b = plant.flowsheet.a
    b.total = dmpc.State(plant.flowsheet.time, initial=7, measured=False)
    b.counting = pyo.Constraint(plant.flowsheet.time, rule=lambda b, k: b.total.dot[k] == b.flow[k])
    start = dmpc.Controller(plant.flowsheet).step(plant.readings, applied=plant.inputs).plan.iloc[0]
    assert (start["a.total"], start["a.upper"]) == pytest.approx((7, plant.inputs["a.u"] ** 2))


def test_a_plant_that_cannot_rest_starts_as_declared_and_says_so(caplog):
    plant = hidden_tank(np.random.default_rng(0), 1.0)
    b = plant.flowsheet.a
    b.rust = dmpc.State(plant.flowsheet.time, initial=0.3, measured=False)
    b.rusting = pyo.Constraint(plant.flowsheet.time, rule=lambda b, k: 100 * b.rust.dot[k] == 1 + b.rust[k] ** 2)
    move = dmpc.Controller(plant.flowsheet).step(plant.readings, applied=plant.inputs)
    assert "No state of rest" in caplog.text and move.plan["a.rust"].iloc[0] == 0.3


@pytest.mark.slow
@pytest.mark.parametrize("kind", [recycle, step_response])
def test_agents_at_rest_stay_at_rest(kind, caplog):
    plant = kind(np.random.default_rng(0), 1.0)
    agents = Together(split(plant.flowsheet))
    for _ in range(4):
        assert joined(agents.step(plant.readings, plant.signals, plant.inputs)) == pytest.approx(plant.inputs, abs=1e-4)
    assert "bump" not in caplog.text


@pytest.mark.slow
def test_an_agent_that_cannot_tell_what_its_neighbours_sent_says_so(caplog):
    plant = transfer_matrix(np.random.default_rng(0), 1.0)
    Together(split(plant.flowsheet)).step(plant.readings, plant.signals, plant.inputs)
    assert "does not tell what the other owners send" in caplog.text


@pytest.mark.parametrize("strategy", ["price", "centralized"])
def test_a_sensor_that_is_dead_at_the_start_does_not_bump_the_neighbours(strategy):
    fs, readings, inputs, signals = transfer_matrix(np.random.default_rng(0), 1.0)
    controller = dmpc.Controller(fs, strategy)
    for first in (np.nan, np.nan, readings[Y]):
        move = controller.step(readings | {Y: first}, signals, applied=inputs)
        assert move.inputs == pytest.approx(inputs, abs=1e-5)
