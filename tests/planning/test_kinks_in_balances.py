"""Batteries with losses and tanks that run dry, against mixed-integer programs, closed forms and an integrator."""

import copy

import numpy as np
import pyomo.environ as pyo
import pytest
from kinked_plants import EFFICIENCY, STORED, batteries, cascade, drained, draining, least_bill
from scipy import integrate, optimize

import dmpc_pyomo as dmpc

STRATEGIES = pytest.mark.parametrize("strategy", ["price", "centralized"])


def stored(power):
    return np.minimum(EFFICIENCY * power, power / EFFICIENCY)


def assert_nothing_is_burnt(solution, count):
    for at in range(count):
        energy = solution.values[f"battery[{at}].energy"].to_numpy()[::3]
        assert np.diff(energy) == pytest.approx(stored(solution.values[f"battery[{at}].power"].to_numpy()), abs=1e-6)


@STRATEGIES
@pytest.mark.parametrize("form", STORED)
@pytest.mark.parametrize("tariff", [[2.7, 2.9, 2.7, 3.1, 3, 2], [3] * 6])
def test_a_battery_with_one_signed_power_may_rest(tariff, form, strategy):
    solution = dmpc.solve(batteries(tariff, (1, 1), form), strategy)
    assert solution.objective == pytest.approx(least_bill(tariff, (1, 1)), abs=1e-4)
    assert_nothing_is_burnt(solution, 2)
    assert not any("kink" in name for name in [*solution.values, *solution.multipliers])


@pytest.mark.slow
@STRATEGIES
@pytest.mark.parametrize(
    ("form", "tariff", "energies"),
    [("minimum", [-1, -2, -1, -1], (3,)), ("maximum", [-1, -1, 2], (3, 3)), ("Expr_if", [-1, -1, -1, 2, 3], (3, 2.5))],
)
def test_a_full_battery_burns_nothing_at_a_negative_tariff(form, tariff, energies, strategy):
    solution = dmpc.solve(batteries(tariff, energies, form), strategy)
    assert solution.objective == pytest.approx(least_bill(tariff, energies), abs=1e-4)
    assert_nothing_is_burnt(solution, len(energies))


@STRATEGIES
def test_each_plan_of_a_battery_in_closed_loop_is_the_best(strategy):
    tariffs = [2, -1, -1, 3, 3, 2, 2, 2]
    controller, energy = dmpc.Controller(batteries(tariffs[:4], (3,)), strategy), 3.0
    for sample in range(5):
        ahead = tariffs[sample : sample + 4]
        move = controller.step({"battery[0].energy": energy}, {"tariff": ahead})
        assert move.status == "converged"
        assert move.plan["battery[0].power"].dropna() @ ahead == pytest.approx(least_bill(ahead, (energy,)), abs=1e-4)
        energy = float(np.clip(energy + stored(move.inputs["battery[0].power"]), 0, 3))


@STRATEGIES
def test_an_overflow_takes_only_what_is_over_the_rim(strategy):
    fs = dmpc.Flowsheet(sample_time=1, horizon=4, collocation_points=1)
    fs.basin = b = dmpc.Subsystem()
    b.level = dmpc.State(fs.time, initial=0)
    b.feed = dmpc.Input(fs.time, initial=1, bounds=(0.5, 2))
    b.balance = pyo.Constraint(fs.time, rule=lambda b, k: b.level.dot[k] == b.feed[k] - dmpc.maximum(b.level[k] - 1, 0))
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: b.level[k] ** 2 + b.feed[k])
    # The least feed gives 0.5 and 1, which is the rim. From there an implicit Euler step goes half way to 1.5.
    assert dmpc.solve(fs, strategy).values["basin.level"].to_numpy() == pytest.approx(
        [0, 0.5, 1, 1.25, 1.375], abs=1e-6
    )


ROOTS = {
    "sqrt": (pyo.sqrt, 0.5),
    "guarded": (lambda level: pyo.sqrt(dmpc.maximum(level, 0)), 0.5),
    "0.3": (lambda level: level**0.3, 0.3),
    "0.7": (lambda level: level**0.7, 0.7),
}


@pytest.mark.slow
@STRATEGIES
@pytest.mark.parametrize(
    ("level", "outlet", "root"), [(4, 1, "sqrt"), (1, 0.5, "sqrt"), (0, 1, "sqrt"), *((2, 0.9, one) for one in ROOTS)]
)
def test_a_tank_runs_dry_with_its_pump_off(level, outlet, root, strategy):
    solution = dmpc.solve(draining(level, outlet, 6, ROOTS[root][0]), strategy)
    levels = solution.values["tank.level"].to_numpy()
    assert solution.values["tank.pump"].to_numpy() == pytest.approx(0, abs=1e-5)
    assert levels[3::3] == pytest.approx(drained(level, outlet, 6, ROOTS[root][1]), abs=5e-3)
    assert levels.min() >= 0


@pytest.mark.slow
@STRATEGIES
def test_a_pump_cannot_draw_on_an_empty_tank(strategy):
    fs = draining(2, 0.5, 4, pump=(-1, 1))
    solution = dmpc.solve(fs, strategy)
    # Had a level been clipped, the balance would not hold.
    assert [pyo.value(fs.tank.balance[k].body) for k in list(fs.time)[1:]] == pytest.approx([0] * 12, abs=1e-4)
    assert solution.values["tank.pump"].iloc[0] == pytest.approx(-1, abs=1e-5)


@pytest.mark.slow
@STRATEGIES
@pytest.mark.parametrize("least_flow", [None, 0])
def test_tanks_in_series_run_dry(least_flow, strategy):
    def slopes(_, levels):
        flows = 1.1 * np.sqrt(np.maximum(levels, 0))
        return np.append(0, flows[:-1]) - flows

    true = integrate.solve_ivp(slopes, (0, 6), [1, 0.5, 0.2], t_eval=range(7), rtol=1e-8, atol=1e-10).y
    solution = dmpc.solve(cascade([1, 0.5, 0.2], 1.1, 6, least_flow), strategy)
    assert solution.values["tank[0].inflow"].to_numpy() == pytest.approx(0, abs=1e-5)
    for at in range(3):
        assert solution.values[f"tank[{at}].level"].to_numpy()[::3] == pytest.approx(true[at], abs=5e-3)


@pytest.mark.slow
@STRATEGIES
@pytest.mark.parametrize("root", ["sqrt", "0.7"])
def test_a_tank_runs_dry_in_closed_loop(root, strategy):
    run = dmpc.simulate(draining(2, 0.9, 5, ROOTS[root][0]), 7, strategy)
    assert set(run.steps["status"]) == {"converged"}
    assert run.trajectories["tank.level"].to_numpy()[1:] == pytest.approx(drained(2, 0.9, 7, ROOTS[root][1]), abs=1e-5)


@pytest.mark.slow
@STRATEGIES
def test_tanks_in_series_run_dry_in_closed_loop(strategy):
    run = dmpc.simulate(cascade([1, 0.5], 1.1, 5), 6, strategy)
    assert set(run.steps["status"]) == {"converged"}
    assert run.trajectories["tank[0].inflow"].to_numpy() == pytest.approx(0, abs=1e-5)
    assert run.trajectories["tank[1].level"].iloc[-1] == pytest.approx(0, abs=1e-6)


@STRATEGIES
def test_a_dry_tank_is_filled_again(strategy):
    fs = draining(0, 1, 1)
    del fs.tank.cost
    fs.tank.fill = dmpc.Cost(fs.time, rule=lambda b, k: (b.level[k] - 1) ** 2)

    def cost(pump):
        level = integrate.solve_ivp(lambda _, h: pump - np.sqrt(np.abs(h)), (0, 1), [0], rtol=1e-8).y[0, -1]
        return (level - 1) ** 2 + 0.01 * pump**2

    best = optimize.minimize_scalar(cost, bounds=(0, 3)).x
    assert dmpc.solve(fs, strategy).values["tank.pump"].iloc[0] == pytest.approx(best, abs=0.01)


@STRATEGIES
def test_a_checkpoint_and_a_copy_go_on_from_a_kink(strategy, tmp_path):
    controller, spare = (dmpc.Controller(batteries([3, 3, 2.9, 3]), strategy) for _ in range(2))
    states = {"battery[0].energy": 1, "battery[1].energy": 2}
    controller.step(states)
    controller.save(tmp_path / "saved.json")
    spare.restore(tmp_path / "saved.json")
    moves = [one.step(states) for one in (spare, copy.deepcopy(controller), controller)]
    assert moves[0].inputs == pytest.approx(moves[2].inputs, abs=1e-9) == moves[1].inputs


@pytest.mark.parametrize("square", [lambda flow: flow**2, lambda flow: flow * flow])
@pytest.mark.parametrize(("smoothing", "is_a_corner"), [(1e-2, False), (0, True)])
def test_a_smoothed_root_is_not_taken_for_a_corner(square, smoothing, is_a_corner):
    fs = dmpc.Flowsheet(sample_time=1, horizon=6)
    fs.pipe = b = dmpc.Subsystem()
    b.level = dmpc.State(fs.time, initial=50)
    b.flow = dmpc.Input(fs.time, initial=1, bounds=(0.01, 10))
    b.balance = pyo.Constraint(fs.time, rule=lambda b, k: b.level.dot[k] == -pyo.sqrt(square(b.flow[k]) + smoothing))
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.level[k] - 30) ** 2)
    controller = dmpc.Controller(fs)
    move = controller.step({"pipe.level": 50})
    assert move.status == "converged"
    assert move.inputs["pipe.flow"] == pytest.approx(10)
    assert (controller._loop.decider.planner.smooth is not None) == is_a_corner
