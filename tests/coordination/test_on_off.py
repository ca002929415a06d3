"""On/off and staged inputs, against enumeration and against HiGHS on the same problems written as matrices."""

import itertools
import socket

import numpy as np
import pump_stations
import pyomo.environ as pyo
import pytest

import dmpc_pyomo as dmpc
from dmpc_pyomo.flowsheets import chillers

STRATEGIES = pytest.mark.parametrize("strategy", ["price", "centralized"])


def stores(count=1, horizon=5, capacity=None, bounds=None, target=1.7, **order):
    """Each loses a fifth of its stock in a sample."""
    fs = dmpc.Flowsheet(sample_time=1, horizon=horizon, collocation_points=1)
    fs.target, fs.store = dmpc.Signal(fs.time, initial=target), dmpc.Subsystem(range(count))
    for b in fs.store.values():
        b.stock = dmpc.State(fs.time, initial=0, discrete=True, bounds=bounds)
        b.order = dmpc.Input(fs.time, **{"initial": 0, "domain": pyo.Binary, **order})
        b.balance = pyo.Constraint(fs.time, rule=lambda b, k: b.stock[k] == 0.8 * b.stock.previous[k] + b.order[k])
        b.cost = dmpc.Cost(fs.time, rule=lambda b, k: abs(b.stock[k] - fs.target[k]))
    if capacity is not None:
        fs.road = dmpc.SharedResource(fs.time, uses=[b.order for b in fs.store.values()], capacity=capacity)
    return fs


def staged(**options):
    fs = stores(domain=pyo.Integers, **options)
    for b in fs.store.values():
        b.order.setlb(0)
        b.order.setub(2)
    return fs


def stocks(orders):
    return np.tril(0.8 ** np.subtract.outer(*[np.arange(len(orders))] * 2)) @ orders


def keeps_times(orders, min_on, min_off):
    """For each stage, every run but the first and the last is long enough."""
    runs = ([(on, len(list(run))) for on, run in itertools.groupby(np.array([0, *orders]) >= n)] for n in (1, 2))
    return all(length >= (min_on if on else min_off) for own in runs for on, length in own[1:-1])


def empty(fs):
    return {f"{b.name}.stock": 0 for b in fs.store.values()}


@STRATEGIES
def test_a_quadratic_cost_gives_the_best_of_all_sequences(strategy):
    fs = stores()
    fs.store[0].del_component("cost")
    fs.store[0].square = dmpc.Cost(fs.time, rule=lambda b, k: (b.stock[k] - 1.7) ** 2)
    cost, orders = min((np.sum((stocks(u) - 1.7) ** 2), u) for u in itertools.product([0, 1], repeat=5))
    solution = dmpc.solve(fs, strategy)
    assert tuple(solution.values["store[0].order"]) == orders
    assert [solution.objective, solution.bound] == pytest.approx([cost, 0.7**2], abs=1e-5)


@STRATEGIES
@pytest.mark.parametrize(("min_on", "min_off"), [(3, 1), (2, 3)])
def test_each_stage_keeps_its_minimum_times(min_on, min_off, strategy):
    targets = [2, 1.6, 3.3, 2.5, 4, 3]
    plans = (u for u in itertools.product(range(3), repeat=6) if keeps_times(u, min_on, min_off))
    solution = dmpc.solve(staged(horizon=6, target=targets, min_on=min_on, min_off=min_off), strategy)
    assert keeps_times(solution.values["store[0].order"], min_on, min_off)
    assert solution.objective == pytest.approx(min(np.abs(stocks(u) - targets).sum() for u in plans), abs=1e-5)


@pytest.mark.slow
@STRATEGIES
def test_pumps_on_one_feeder_come_near_to_highs(strategy):
    plant = pump_stations.draw(4, pumps=5, horizon=8)
    solution, best = dmpc.solve(pump_stations.as_flowsheet(plant), strategy), pump_stations.by_highs(plant)
    assert solution.objective == pytest.approx(pump_stations.checked_cost(plant, solution))
    assert solution.objective == pytest.approx(best.fun, rel=0.01 if strategy == "price" else 2e-4)
    assert solution.bound == pytest.approx(pump_stations.by_highs(plant, is_integer=False).fun, rel=1e-5)


def test_linked_subsystems_come_near_to_the_best_of_all_sequences():
    fs = stores(2, horizon=4)
    first, second = fs.store.values()
    second.taken = dmpc.Interaction(fs.time)
    second.del_component("balance")
    second.flow = pyo.Constraint(
        fs.time, rule=lambda b, k: b.stock[k] == 0.8 * b.stock.previous[k] + 1.5 * b.order[k] - b.taken[k]
    )
    second.stock.setlb(0)
    fs.pipe = dmpc.Link(source=first.order, target=second.taken)
    pairs = (np.reshape(u, (2, 4)) for u in itertools.product([0, 1], repeat=8))
    courses = (np.array([stocks(one), stocks(1.5 * two - one)]) for one, two in pairs)
    best = min(np.abs(both - 1.7).sum() for both in courses if both.min() >= 0)
    assert dmpc.solve(fs).objective == pytest.approx(best, rel=0.01)


@pytest.mark.slow
@STRATEGIES
def test_boilers_with_a_least_load_meet_a_demand_exactly(strategy):
    demands, boilers = [3, 9, 14, 6], [(2, 6, 3, 1.0), (4, 8, 2, 1.4), (1, 4, 0.5, 2.2)]
    fs = dmpc.Flowsheet(sample_time=1, horizon=4, collocation_points=1)
    fs.demand, fs.boiler = dmpc.Signal(fs.time, initial=demands), dmpc.Subsystem(range(3))
    for b, (least, most, idle, fuel) in zip(fs.boiler.values(), boilers, strict=True):
        b.on, b.load = dmpc.Input(fs.time, initial=0, domain=pyo.Binary), dmpc.Input(fs.time, initial=0)
        b.lit = pyo.Constraint(fs.time, rule=lambda b, k, least=least: b.load[k] >= least * b.on[k])
        b.full = pyo.Constraint(fs.time, rule=lambda b, k, most=most: b.load[k] <= most * b.on[k])
        b.cost = dmpc.Cost(fs.time, rule=lambda b, k, idle=idle, fuel=fuel: idle * b.on[k] + fuel * b.load[k])
    fs.steam = dmpc.SharedResource(
        fs.time, uses=[b.load for b in fs.boiler.values()], minimum=fs.demand, capacity=fs.demand
    )
    loads = list(itertools.product(*([0, *range(least, most + 1)] for least, most, _, _ in boilers)))
    costs = [sum(idle * (x > 0) + fuel * x for x, (*_, idle, fuel) in zip(own, boilers, strict=True)) for own in loads]
    best = sum(min(cost for cost, own in zip(costs, loads, strict=True) if sum(own) == one) for one in demands)
    solution = dmpc.solve(fs, strategy)
    assert solution.values["steam.use"].tolist() == pytest.approx(demands, abs=1e-4)
    assert solution.objective == pytest.approx(best, rel=0.01)


@pytest.mark.slow
@STRATEGIES
def test_limits_that_only_fractions_can_meet_are_told(strategy):
    narrow, crowded = stores(bounds=(0.3, 0.6)), stores(2, capacity=1.5, bounds=(0.5, None))
    for fs in narrow, crowded:
        with pytest.raises(dmpc.InfeasibleError, match="whole"):
            dmpc.solve(fs, strategy)
        move = dmpc.Controller(fs, strategy).step(empty(fs))
        assert move.status == "fallback" and "violates its limits least" in move.reason and move.bound is None
        assert sorted(move.inputs.values()) == (
            [1] if fs is narrow else [0, 1]
        )  # one order, and the stock then sinks in


def test_a_safe_move_is_whole_and_keeps_the_capacity_and_the_minimum_times():
    fs = stores(3, capacity=3, target=5, min_on=2)
    controller, unknown = dmpc.Controller(fs), dict.fromkeys(empty(fs), np.nan)
    fs.road.capacity = 2.5
    first = controller.step(empty(fs))
    assert sorted(first.inputs.values()) == [0, 1, 1] and first.bound > 0
    fs.road.capacity = 1.5
    held = controller.step(unknown)
    assert held.inputs == first.inputs and "no move within" in held.reason
    cut = controller.step(unknown)
    assert cut.status == "fallback" and sorted(cut.inputs.values()) == [0, 0, 1]


@pytest.mark.parametrize(("strategy", "deadline"), [(dmpc.Price(max_rounds=1), None), ("price", 0), ("centralized", 0)])
def test_a_move_that_is_cut_short_is_whole(strategy, deadline):
    fs = stores(3, capacity=1.5)
    move = dmpc.Controller(fs, strategy).step(empty(fs), deadline=deadline)
    assert set(move.inputs.values()) <= {0, 1} and sum(move.inputs.values()) <= 1


def test_a_checkpoint_keeps_the_time_since_each_switch(tmp_path):
    controller, restored = (dmpc.Controller(stores(target=5, min_on=3, min_off=2)) for _ in range(2))
    assert controller.step({"store[0].stock": 0}).inputs == {"store[0].order": 1}
    controller.save(tmp_path / "saved.json")
    restored.restore(tmp_path / "saved.json")
    moves = [restored.step({"store[0].stock": stock}) for stock in (50, 50, 50, 0, 0)]
    assert [move.inputs["store[0].order"] for move in moves] == [1, 1, 0, 0, 1]
    assert {move.status for move in moves} == {"converged"}


@pytest.mark.slow
def test_an_export_keeps_the_integers_and_the_bound(tmp_path):
    import highspy

    solution = dmpc.solve(staged(count=2, capacity=2.5, min_on=2), "centralized")
    folder, highs = solution.export(tmp_path / "out", formats="lp"), highspy.Highs()
    highs.readModel(str(folder / "central.lp"))
    highs.run()
    assert highs.getObjectiveValue() == pytest.approx(solution.objective, rel=2e-4)
    assert dmpc.load(folder).bound == solution.bound < 0.99 * solution.objective


@pytest.mark.slow
def test_staged_chillers_run_in_closed_loop():
    run = dmpc.simulate(chillers.build(buildings=2, horizon=3), steps=4)
    assert set(run.steps["status"]) == {"converged"}
    assert (run.trajectories["feeder.use"] <= run.trajectories["feeder.capacity"]).all()
    for n in range(2):
        stages = run.trajectories[f"building[{n}].stages"].iloc[:-1]
        assert {1} <= set(stages) <= {0, 1, 2} and keeps_times(stages, 2, 1)


def test_a_change_between_whole_and_real_numbers_is_refused_while_running():
    fs = stores()
    controller = dmpc.Controller(fs)
    fs.store[0].order.domain = pyo.UnitInterval
    with pytest.raises(dmpc.DmpcError, match=r"order.*whole and real"):
        controller.step(empty(fs))


@pytest.mark.parametrize(
    ("act", "words"),
    [
        *((lambda one=one: dmpc.solve(stores(), one), f"'{one}'.*order") for one in ("admm", "nash", "decentralized")),
        (lambda: stores(min_on=1.5), "min_on"),
        (lambda: dmpc.solve(stores(domain=pyo.Reals, min_off=2)), "order.*pyo.Binary"),
        (lambda: dmpc.solve(stores(domain=pyo.Integers, min_on=2)), "order.*bounds"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(act, words):
    with pytest.raises(dmpc.DmpcError, match=words):
        act()


def test_an_agent_refuses_by_name():
    with socket.create_server(("127.0.0.1", 0)) as broker, pytest.raises(dmpc.DmpcError, match="Agent.*order"):
        dmpc.Agent(stores(), "a", f"mqtt://127.0.0.1:{broker.getsockname()[1]}/x", subsystems=["store[0]"])
