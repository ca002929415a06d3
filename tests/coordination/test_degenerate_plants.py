"""Saddles, curved limits that the cost follows, and costs of very unlike size."""

import numpy as np
import pyomo.environ as pyo
import pytest

import dmpc_pyomo as dmpc

BOTH = pytest.mark.parametrize("strategy", ["price", "centralized"])


def turbines(yaw):
    """The first may turn its wake away from the second, to either side."""
    fs = dmpc.Flowsheet(sample_time=30, horizon=8)
    fs.first = a = dmpc.Subsystem()
    a.yaw = dmpc.Input(fs.time, initial=yaw, bounds=(-0.5, 0.5), move_weight=0.1)
    a.wake = dmpc.State(fs.time, initial=0.25)
    a.balance = pyo.Constraint(
        fs.time, rule=lambda a, k: 60 * a.wake.dot[k] == 0.25 * pyo.exp(-((a.yaw[k] / 0.3) ** 2)) - a.wake[k]
    )
    a.cost = dmpc.Cost(fs.time, rule=lambda a, k: -(pyo.cos(a.yaw[k]) ** 2))
    fs.second = b = dmpc.Subsystem()
    b.wake = dmpc.Interaction(fs.time, initial=0.25)
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: -((1 - b.wake[k]) ** 3))
    fs.link = dmpc.Link(source=a.wake, target=b.wake)
    return fs


@BOTH
def test_a_start_on_a_saddle_is_not_taken_for_an_optimum(strategy):
    beside = dmpc.solve(turbines(1e-4), "centralized", solver="embedded")
    assert beside.values["first.yaw"].max() > 0.3
    assert dmpc.solve(turbines(0), strategy).objective == pytest.approx(beside.objective, rel=1e-5)


def reservoirs(count):
    """All sell at one tariff through one line, so the cost is flat along its curved limit."""
    random = np.random.default_rng(7)
    fs = dmpc.Flowsheet(sample_time=3600, horizon=16, collocation_points=2)
    fs.dam = dmpc.Subsystem(range(count))
    for at, b in fs.dam.items():
        full, head = 10 ** random.uniform(6.3, 9), random.uniform(20, 150)
        b.volume = dmpc.State(fs.time, initial=0.6 * full, bounds=(0.2 * full, full))
        b.flow = dmpc.Input(fs.time, initial=120, bounds=(10, 250 + 20 * at), rate_limit=80)
        b.inflow = dmpc.Interaction(fs.time) if at else dmpc.Signal(fs.time, initial=100)
        b.tariff = dmpc.Signal(fs.time, initial=list(50 + 35 * np.sin(np.arange(17) / 3.8)))
        b.balance = pyo.Constraint(fs.time, rule=lambda b, k: b.volume.dot[k] == 10 + b.inflow[k] - b.flow[k])
        b.filled = pyo.Expression(fs.time, rule=lambda b, k, full=full: b.volume[k] / full)
        b.power = pyo.Expression(
            fs.time,
            rule=lambda b, k, head=head: (
                8829 * head * b.flow[k] * (0.7 + 0.3 * b.filled[k] ** 0.6 - 1e-6 * b.flow[k] ** 2)
            ),
        )
        b.cost = dmpc.Cost(fs.time, rule=lambda b, k: 2e4 * (b.filled[k] - 0.6) ** 2 - 1e-6 * b.tariff[k] * b.power[k])
    fs.river = dmpc.Link(range(1, count), rule=lambda fs, at: (fs.dam[at - 1].flow, fs.dam[at].inflow))
    fs.line = dmpc.SharedResource(fs.time, uses=[b.power for b in fs.dam.values()], capacity=count * 1.1e8)
    return fs


@pytest.mark.slow
def test_the_rounds_follow_a_curved_limit():
    solution = dmpc.solve(reservoirs(6))
    assert solution.objective == pytest.approx(dmpc.solve(reservoirs(6), "centralized", solver="embedded").objective)
    assert solution.rounds < 150


def weighted_reactors(weights):
    """They share a chiller that is far too large, so each one's optimum is its own, whatever its weight."""
    fs = dmpc.Flowsheet(sample_time=0.25, horizon=10)
    fs.reactor = dmpc.Subsystem(range(len(weights)))
    for b, weight in zip(fs.reactor.values(), weights, strict=True):
        b.c = dmpc.State(fs.time, initial=0.88, bounds=(0, 1))
        b.T = dmpc.State(fs.time, initial=324, bounds=(300, 352))
        b.coolant = dmpc.Input(fs.time, initial=300, bounds=(250, 350), rate_limit=10, move_weight=1e-3 * weight)
        b.rate = pyo.Expression(fs.time, rule=lambda b, k: 7.2e10 * pyo.exp(-8750 / b.T[k]) * b.c[k])
        b.duty = pyo.Expression(fs.time, rule=lambda b, k: 2.09 * (b.T[k] - b.coolant[k]))
        b.mass = pyo.Constraint(fs.time, rule=lambda b, k: b.c.dot[k] == 1 - b.c[k] - b.rate[k])
        b.heat = pyo.Constraint(fs.time, rule=lambda b, k: b.T.dot[k] == 350 - b.T[k] + 209 * b.rate[k] - b.duty[k])
        b.cost = dmpc.Cost(fs.time, rule=lambda b, k, weight=weight: weight * 100 * (b.c[k] - 0.4) ** 2)
    fs.chiller = dmpc.SharedResource(fs.time, uses=[b.duty for b in fs.reactor.values()], capacity=1e4)
    return fs


@pytest.mark.slow
@BOTH
@pytest.mark.parametrize("spread", [1e3, 1e4])
def test_a_unit_whose_cost_is_tiny_gets_its_own_optimum(spread, strategy):
    alone = dmpc.solve(weighted_reactors([1]), "centralized", solver="embedded").values["reactor[0].coolant"]
    values = dmpc.solve(weighted_reactors([spread, 1, 1 / spread]), strategy).values
    for at in range(3):
        assert values[f"reactor[{at}].coolant"].to_numpy() == pytest.approx(alone.to_numpy(), abs=0.05)
