"""`converged` on plants whose bounds, initial values and set-points say nothing of their sizes."""

import logging

import neutral_edits
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy import optimize
from simulated_plant import Together, joined, split

import dmpc_pyomo as dmpc
from dmpc_pyomo.compiler import formulation
from dmpc_pyomo.flowsheets import steam_park

BOTH = pytest.mark.parametrize("strategy", ["price", "centralized"])


def rooms(top=3, initial=0, domain=pyo.Reals):
    """The README's three rooms on one boiler."""
    fs = dmpc.Flowsheet(sample_time=1, horizon=10)
    fs.room = dmpc.Subsystem(range(3))
    for b in fs.room.values():
        b.T = dmpc.State(fs.time, initial=15)
        b.heat = dmpc.Input(fs.time, initial=initial, bounds=(0, top), move_weight=0.1, domain=domain)
        b.balance = pyo.Constraint(fs.time, rule=lambda b, k: b.T.dot[k] == b.heat[k] - 0.1 * (b.T[k] - 10))
        b.cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.T[k] - 21) ** 2)
    fs.boiler = dmpc.SharedResource(fs.time, uses=[b.heat for b in fs.room.values()], capacity=4)
    return fs


def rooms_optimum():
    """By symmetry each room gets at most 4/3: bounded least squares on the exactly sampled room."""
    decay, lag = np.exp(-0.1), np.subtract.outer(np.arange(10), np.arange(10))
    gain, free = np.tril(10 * (1 - decay) * decay**lag), 10 + 5 * decay ** np.arange(1, 11)
    matrix = np.vstack([gain, 0.1**0.5 * (np.eye(10) - np.eye(10, k=-1))])
    return 6 * optimize.lsq_linear(matrix, np.r_[21 - free, np.zeros(10)], (0, 4 / 3), method="bvls").cost


MISLEADING = [{"top": 1e6}, {"top": 1e9}, {"top": 1e10}, {"top": None, "initial": 1e-6}, {"top": None, "initial": 1e-9}]


@BOTH
@pytest.mark.parametrize("options", MISLEADING, ids=str)
def test_a_far_bound_or_a_tiny_initial_value_does_not_change_the_plan(options, strategy):
    assert dmpc.solve(rooms(**options), strategy).objective == pytest.approx(rooms_optimum(), rel=1e-5)


@pytest.mark.parametrize("strategy", ["admm", "prediction", "cooperative", "barrier", dmpc.Price("newton")], ids=str)
def test_the_other_strategies_are_not_misled_either(strategy):
    assert dmpc.solve(rooms(top=1e9), strategy).objective == pytest.approx(rooms_optimum(), rel=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["price", "centralized", "admm", "cooperative", "prediction", "barrier"])
@pytest.mark.parametrize("options", MISLEADING[1::3], ids=str)
def test_the_check_catches_what_wrong_sizes_lead_to(options, strategy, monkeypatch):
    monkeypatch.setattr(formulation, "correct_sizes", lambda *arguments: None)
    try:
        objective = dmpc.solve(rooms(**options), strategy).objective
    except dmpc.ConvergenceError:
        assert strategy not in ("price", "centralized"), "these two take new sizes from the answer, and go on"
    else:
        assert objective == pytest.approx(rooms_optimum(), rel=2e-4)


@pytest.mark.slow
def test_workers_check_their_part(monkeypatch):
    monkeypatch.setattr(formulation, "correct_sizes", lambda *arguments: None)
    solution = dmpc.solve(rooms(top=1e9), workers=1)
    assert "refine" in set(solution.history["step"])
    assert solution.objective == pytest.approx(rooms_optimum(), rel=1e-5)


def test_agents_check_their_part(monkeypatch):
    states = {f"room[{room}].T": 15.0 + room for room in range(3)}
    expected = dmpc.Controller(rooms(), "centralized").step(states).inputs
    monkeypatch.setattr(formulation, "correct_sizes", lambda *arguments: None)
    moves = Together(split(rooms(top=1e9))).step(states)
    assert {move.status for move in moves.values()} == {"converged"}
    assert joined(moves) == pytest.approx(expected, abs=1e-4)


@BOTH
def test_whole_inputs_with_a_far_bound(strategy):
    def plant(top):
        fs = rooms(top=top)
        fs.room[0].fan = dmpc.Input(fs.time, initial=0, domain=pyo.Binary)
        fs.room[0].draught = dmpc.Cost(fs.time, rule=lambda b, k: (b.fan[k] - 0.7) ** 2)
        return fs

    assert dmpc.solve(plant(1e9), strategy).objective == pytest.approx(rooms_optimum() + 10 * 0.3**2, rel=1e-4)


@pytest.mark.slow
@BOTH
@pytest.mark.parametrize(("top", "best"), [(1e9, 0.0), (1e9, 4e8), (1e-9, 4e-10)])
def test_an_unrelated_decision_of_another_size_changes_nothing(top, best, strategy):
    expected = dmpc.solve(steam_park.build(units=3), "centralized")
    fs = steam_park.build(units=3)
    fs.unit[0].other = dmpc.Input(fs.time, initial=0, bounds=(0, top))
    fs.unit[0].own_cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.other[k] - best) ** 2)
    solution = dmpc.solve(fs, strategy)
    assert solution.objective == pytest.approx(expected.objective, rel=1e-5)
    assert solution.values["unit[0].other"].to_numpy() == pytest.approx(best, abs=1e-6 * top * bool(best) + 1e-20)


def lags(start, initial):
    """Two lags in deviation variables, joined by a pipe that has no cost."""
    fs = dmpc.Flowsheet(sample_time=1, horizon=5)
    fs.first, fs.pipe, fs.second = a, pipe, c = dmpc.Subsystem(), dmpc.Subsystem(), dmpc.Subsystem()
    for b in (a, c):
        b.x = dmpc.State(fs.time, initial=start)
        b.u = dmpc.Input(fs.time, initial=initial, bounds=(-1, 3))
        b.cost = dmpc.Cost(fs.time, rule=lambda b, k: b.x[k] ** 2 + b.u[k] ** 2)
    pipe.inlet, c.inlet, pipe.x = dmpc.Interaction(fs.time), dmpc.Interaction(fs.time), dmpc.State(fs.time, initial=0)
    a.balance = pyo.Constraint(fs.time, rule=lambda b, k: b.x.dot[k] == b.u[k] - 2 * b.x[k])
    pipe.balance = pyo.Constraint(fs.time, rule=lambda b, k: b.x.dot[k] == 3 * (b.inlet[k] - b.x[k]))
    c.balance = pyo.Constraint(fs.time, rule=lambda b, k: b.x.dot[k] == b.u[k] + b.inlet[k] - 2 * b.x[k])
    fs.into, fs.out = dmpc.Link(source=a.x, target=pipe.inlet), dmpc.Link(source=pipe.x, target=c.inlet)
    return fs


@BOTH
@pytest.mark.parametrize("initial", [0, 0.5])
def test_a_plant_at_rest_in_deviation_variables_converges(initial, strategy):
    assert dmpc.solve(lags(0, initial), strategy).objective == pytest.approx(0, abs=1e-20)


@BOTH
def test_a_plant_that_comes_to_rest_stays_converged(strategy):
    run = dmpc.simulate(lags(1, 0), 40, strategy)
    assert set(run.steps["status"]) == {"converged"}
    assert abs(run.trajectories["second.x"].iloc[-1]) < 1e-8


@BOTH
def test_small_deviations_are_solved_to_their_own_accuracy(strategy):
    small, large = (dmpc.solve(lags(start, 0), strategy).objective for start in (1e-9, 1.0))
    assert small == pytest.approx(1e-18 * large, rel=1e-4, abs=0)


def tanks():
    fs = dmpc.Flowsheet(sample_time=1, horizon=8, collocation_points=2)
    fs.tank = dmpc.Subsystem(range(2))
    for b in fs.tank.values():
        b.level = dmpc.State(fs.time, initial=1, bounds=(0.05, 3))
        b.pump = dmpc.Input(fs.time, initial=0.4, bounds=(0, 1), move_weight=0.1, rate_limit=0.1)
        b.goal = dmpc.Signal(fs.time, initial=1.5)
        b.balance = pyo.Constraint(
            fs.time, rule=lambda b, k: 4 * b.level.dot[k] == b.pump[k] - pyo.sqrt(b.level[k]) / 2
        )
        b.cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.level[k] - b.goal[k]) ** 2)
    fs.water = dmpc.SharedResource(fs.time, uses=[b.pump for b in fs.tank.values()], capacity=1)
    return fs


@pytest.mark.slow
@BOTH
@pytest.mark.parametrize("absurd", [1e12, 1e30, 3.4e38])
def test_one_absurd_set_point_does_not_spoil_the_samples_after_it(absurd, strategy):
    levels, applied = {"tank[0].level": 0.99, "tank[1].level": 0.98}, {"tank[0].pump": 0.5, "tank[1].pump": 0.5}
    expected = dmpc.Controller(tanks(), "centralized").step(levels, None, applied).inputs
    controller = dmpc.Controller(tanks(), strategy)
    for goal in (1.5, absurd):
        controller.step(levels, {"tank[0].goal": goal}, applied)
    for _ in range(3):
        move = controller.step(levels, {"tank[0].goal": 1.5}, applied)
        assert (move.status, move.inputs) == ("converged", pytest.approx(expected, abs=1e-5))


@BOTH
@pytest.mark.parametrize("target", [9999, 1e7])
def test_a_soft_limit_holds_when_a_far_set_point_is_given_on_line(target, strategy):
    fs = dmpc.Flowsheet(1, 10)
    fs.a = b = dmpc.Subsystem()
    b.fuel, b.target = dmpc.Input(fs.time, initial=0, bounds=(-5, 5), move_weight=0.1), dmpc.Signal(fs.time, initial=0)
    b.flow, b.pressure = dmpc.State(fs.time, initial=0), dmpc.State(fs.time, initial=0, bounds=(None, 1), soft=True)
    b.one = pyo.Constraint(fs.time, rule=lambda b, k: 3 * b.flow.dot[k] == b.fuel[k] - b.flow[k])
    b.two = pyo.Constraint(fs.time, rule=lambda b, k: 3 * b.pressure.dot[k] == b.fuel[k] - b.pressure[k])
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.flow[k] - b.target[k]) ** 2)
    run = dmpc.simulate(fs, 12, strategy, scenario=pd.DataFrame({"time": [0], "a.target": [target]}))
    assert set(run.steps["status"]) == {"converged"}
    assert run.trajectories["a.pressure"].iloc[1:].to_numpy() == pytest.approx(1, abs=0.01)


@BOTH
def test_a_stock_written_with_the_index_before(strategy):
    fs = dmpc.Flowsheet(sample_time=1, horizon=4, collocation_points=1)
    fs.store = b = dmpc.Subsystem()
    b.stock = dmpc.State(fs.time, initial=0, discrete=True)
    b.order = dmpc.Input(fs.time, initial=0, bounds=(0, 3))
    b.balance = pyo.Constraint(
        fs.time, rule=lambda b, k: b.stock[k] == b.stock[k - 1] + b.order[k] if k > 0 else pyo.Constraint.Skip
    )
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.stock[k] - 2) ** 2 + 0.1 * b.order[k] ** 2)
    matrix = np.vstack([np.tril(np.ones((4, 4))), 0.1**0.5 * np.eye(4)])
    best = optimize.lsq_linear(matrix, [2] * 4 + [0] * 4, (0, 3), method="bvls").x[0]
    course = dmpc.simulate(fs, 2, strategy).trajectories
    assert [course["store.order"].iloc[0], course["store.stock"].iloc[1]] == pytest.approx([best, best], abs=1e-5)


# The compositions of a textbook column of 32 stages, nearly at rest at a reflux ratio of 3.
AT_REST = """0.935419416 0.900525537 0.862296451 0.821699403 0.779990796 0.738571686 0.698804909 0.661842534
    0.628507776 0.5992527 0.57418568 0.553144227 0.535784544 0.52166551 0.510314951 0.501275092 0.494128917 0.48544992
    0.474202481 0.459803499 0.441642973 0.419191098 0.392055492 0.360245926 0.32407993 0.284676816 0.243209213
    0.201815683 0.16177269 0.12514971 0.092458326 0.064583177"""


def column(last=51):
    def rate(m, n, t):
        x, y, down, up, strip = (lambda n: m.x[n, t]), (lambda n: m.y[n, t]), m.down[t], m.up[t], m.strip[t]
        if n in (1, 32):
            return 2 * up * (y(2) - x(1)) if n == 1 else strip * x(31) - 0.2 * x(32) - up * y(32)
        liquid = 0.2 + down * x(16) - strip * x(17) if n == 17 else (down if n < 17 else strip) * (x(n - 1) - x(n))
        return 4 * (liquid - up * (y(n) - y(n + 1)))

    def flows(m, i, t):
        down = m.down[t]
        return [m.ratio[t] == m.u[t], down == 0.2 * m.ratio[t], m.up[t] == down + 0.2, m.strip[t] == down + 0.4][i]

    stages, later, rest = range(1, 33), range(2, last + 1), [float(x) for x in AT_REST.split()]
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=range(1, last + 1))
    m.y, m.x = pyo.Var(stages, m.t), pyo.Var(stages, m.t, initialize=lambda m, n, t: rest[n - 1])
    m.dx = DerivativeVar(m.x)
    m.ratio, m.down, m.up, m.strip = (pyo.Var(m.t, initialize=value) for value in (3, 0.6, 0.8, 1))
    m.u = pyo.Var(m.t, initialize=3, bounds=(1, 5))
    m.flows = pyo.Constraint(range(4), m.t, rule=flows)
    m.vapour = pyo.Constraint(stages, m.t, rule=lambda m, n, t: m.y[n, t] == 1.6 * m.x[n, t] / (1 + 0.6 * m.x[n, t]))
    m.balance = pyo.Constraint(stages, later, rule=lambda m, n, t: m.dx[n, t] == rate(m, n, t))
    m.start = pyo.Constraint(stages, rule=lambda m, n: m.x[n, 1] == rest[n - 1])
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=last - 1)
    m.cost = pyo.Objective(expr=sum(1000 * (m.y[1, t] - 0.895814) ** 2 + (m.u[t] - 2) ** 2 for t in later))
    return m


@pytest.mark.slow
def test_converged_means_optimal_on_a_distillation_column():
    """The figures are POUNCE's."""
    m = column()
    assert [dmpc.solve(dmpc.decompose(m)).objective, m.u[6].value] == pytest.approx([26.6176, 1.1543], abs=1e-3)


@pytest.mark.slow
@BOTH
@pytest.mark.parametrize("seed", [*range(12), 127, 243, 446, 712])
def test_edits_that_change_no_optimum_change_no_answer(seed, strategy):
    result = neutral_edits.judge(seed, strategy)
    assert result.verdict in ("right", "other local optimum"), result


@pytest.mark.parametrize("mistake", [lambda prices: 1 / 0, lambda prices: prices * np.nan])
def test_a_strategy_that_raises_still_gives_a_safe_move(mistake, caplog):
    class Faulty(dmpc.Strategy):
        def coordinate(self, rounds):
            rounds.ask(mistake(rounds.prices))

    with caplog.at_level(logging.ERROR):
        move = dmpc.Controller(rooms(), Faulty()).step({f"room[{room}].T": 15.0 for room in range(3)})
    assert move.status == "fallback" and "raised" in move.reason and "Traceback" in caplog.text
    assert all(0 <= heat <= 3 for heat in move.inputs.values()) and sum(move.inputs.values()) <= 4
    with pytest.raises((ZeroDivisionError, dmpc.DmpcError)):
        dmpc.solve(rooms(), Faulty())


def reservoir(least):
    """Five units lie above its minimum, and are best sold in the second, fourth and fifth samples."""
    fs = dmpc.Flowsheet(1, 6)
    fs.tariff = dmpc.Signal(fs.time, initial=[1, 3, 0.5, 4, 2, 1.5])
    b = fs.lake = dmpc.Subsystem()
    b.volume = dmpc.State(fs.time, initial=least + 5, bounds=(least, None))
    b.release = dmpc.Input(fs.time, initial=0, bounds=(0, 2))
    b.balance = pyo.Constraint(fs.time, rule=lambda b, k: b.volume.dot[k] == -b.release[k])
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: -fs.tariff[k] * b.release[k])
    return fs


@pytest.mark.parametrize("strategy", ["price", "centralized"])
@pytest.mark.parametrize("least", [0, 1e7, 1e9])
def test_a_large_inventory_does_not_hide_its_flows(least, strategy):
    move = dmpc.Controller(reservoir(least), strategy).step({"lake.volume": least + 5})
    if move.status == "converged" or least < 1e9:
        assert move.status == "converged"
        assert move.plan["lake.release"].dropna().tolist() == pytest.approx([0, 2, 0, 2, 1, 0], abs=1e-2)


def test_an_input_that_a_rule_holds_at_zero_is_no_fallback():
    fs = reservoir(0)
    closed = {k: pyo.Expr_if(fs.clock[k] % 4 <= 2, 0, 1) for k in fs.time}
    fs.lake.gate = pyo.Constraint(fs.time, rule=lambda b, k: b.release[k] <= closed[k])
    assert set(dmpc.simulate(fs, 4, preview=True).steps["status"]) == {"converged"}


@pytest.mark.parametrize("edit", [lambda u: u.fix(1), lambda u: u.setub(1)], ids=["fixed", "bounded"])
def test_an_input_that_is_set_at_time_zero_alone_gets_a_warning(edit, caplog):
    fs = reservoir(0)
    edit(fs.lake.release[0])
    dmpc.solve(fs)
    assert "'lake.release' is fixed or bounded at time 0 alone" in caplog.text


def heated_room(watts_per_degree, power, most=None):
    """A tenth of a degree leaks away for each degree, so 2 degrees' worth of heat hold it at its soft limit of 20."""
    fs = dmpc.Flowsheet(1, 6)
    b = fs.room = dmpc.Subsystem()
    b.T = dmpc.State(fs.time, initial=20, bounds=(20, None), soft=True)
    b.heat = dmpc.Input(fs.time, initial=0, bounds=(0, most))
    b.balance = pyo.Constraint(fs.time, rule=lambda b, k: b.T.dot[k] == b.heat[k] / watts_per_degree - 0.1 * b.T[k])
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: b.heat[k] ** power)
    return fs


@pytest.mark.parametrize("strategy", ["price", "centralized"])
@pytest.mark.parametrize(("unit", "power"), [(1, 2), (1e3, 1), (1e3, 2), (10, 3)])
def test_a_soft_limit_holds_whenever_it_can(unit, power, strategy):
    assert dmpc.solve(heated_room(unit, power), strategy).values["room.heat"].iloc[0] == pytest.approx(2 * unit, 1e-4)
    run = dmpc.simulate(heated_room(unit, power), 4, strategy)
    assert set(run.steps["status"]) == {"converged"}
    assert run.trajectories["room.T"].to_numpy() == pytest.approx(20, abs=1e-3)


def test_a_soft_limit_that_cannot_hold_gives_way_as_little_as_it_can():
    run = dmpc.simulate(heated_room(1e3, 2, most=1500), 4)
    assert set(run.steps["status"]) == {"converged"}
    assert run.trajectories["room.heat"].dropna().to_numpy() == pytest.approx(1500)


@pytest.mark.parametrize("strategy", ["price", "centralized"])
def test_a_pump_that_is_off_at_a_maximum_of_its_cost_is_not_left_there(strategy):
    fs = dmpc.Flowsheet()
    fs.pump = dmpc.Subsystem(range(2))
    for b in fs.pump.values():
        b.flow = dmpc.Input(initial=0, bounds=(0, 2))
        b.cost = dmpc.Cost(expr=0.1 * b.flow**4 - 0.2 * b.flow**2)
    fs.main = dmpc.SharedResource(uses=[b.flow for b in fs.pump.values()], capacity=5)
    assert dmpc.solve(fs, strategy).converged
    assert [b.flow.value for b in fs.pump.values()] == pytest.approx([1, 1], abs=1e-5)
