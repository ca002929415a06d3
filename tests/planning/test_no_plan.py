"""What `solve` says when a search ends with a limit missed, and bounds that only the polynomial crosses."""

import numpy as np
import pyomo.environ as pyo
import pytest
from kinked_plants import batteries, draining

import dmpc_pyomo as dmpc

STRATEGIES = pytest.mark.parametrize("strategy", ["price", "centralized"])


def point(limit, bound=5):
    fs = dmpc.Flowsheet()
    fs.unit = b = dmpc.Subsystem()
    b.x, b.y = (pyo.Var(bounds=(-bound, bound), initialize=0) for _ in range(2))
    b.cost = dmpc.Cost(expr=b.x**2 + b.y**2)
    b.limit = pyo.Constraint(expr=limit(b.x, b.y))
    return fs, b


@STRATEGIES
@pytest.mark.parametrize(("limit", "cost"), [(lambda x, y: x**2 >= 4, 4), (lambda x, y: x * y >= 3, 6)])
def test_a_start_with_no_slope_is_not_taken_for_infeasibility(limit, cost, strategy):
    assert dmpc.solve(point(limit)[0], strategy).objective == pytest.approx(cost, abs=1e-4)


@STRATEGIES
def test_a_pool_is_blended_from_zero_flows(strategy):
    fs = dmpc.Flowsheet()
    fs.pool = dmpc.Subsystem(range(2))
    for b in fs.pool.values():
        b.flow, b.share = pyo.Var(bounds=(0, 10), initialize=0), pyo.Var(bounds=(0, 10), initialize=0)
        b.cost = dmpc.Cost(expr=b.flow**2 + b.share**2)
    fs.product = dmpc.SharedResource(uses=[b.flow * b.share for b in fs.pool.values()], minimum=4, capacity=9)
    assert dmpc.solve(fs, strategy).objective == pytest.approx(8, abs=1e-4)


@STRATEGIES
def test_a_path_goes_round_an_obstacle(strategy):
    fs = dmpc.Flowsheet(sample_time=1, horizon=6, collocation_points=2)
    fs.cart = b = dmpc.Subsystem()
    b.x, b.y = dmpc.State(fs.time, initial=-3), dmpc.State(fs.time, initial=0)
    b.side = dmpc.Input(fs.time, initial=0, bounds=(-1, 1))
    b.ahead = pyo.Constraint(fs.time, rule=lambda b, k: b.x.dot[k] == 1)
    b.aside = pyo.Constraint(fs.time, rule=lambda b, k: b.y.dot[k] == b.side[k])
    b.obstacle = pyo.Constraint(fs.time, rule=lambda b, k: b.x[k] ** 2 + b.y[k] ** 2 >= 1)
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: b.side[k] ** 2)
    values = dmpc.solve(fs, strategy).values
    assert np.hypot(values["cart.x"], values["cart.y"]).min() == pytest.approx(1, abs=1e-5)


@STRATEGIES
@pytest.mark.parametrize(
    "limit",
    [lambda x, y: (x - y) ** 2 + (x + y - 30) ** 2 <= 1, lambda x, y: x**2 >= 36, lambda x, y: x * pyo.sin(y) >= 6],
)
def test_convex_limits_and_ranges_prove_that_there_is_no_plan(limit, strategy):
    with pytest.raises(dmpc.InfeasibleError, match="^The subsystem 'unit' cannot be solved: .*cannot be met"):
        dmpc.solve(point(limit)[0], strategy)


@STRATEGIES
def test_a_battery_that_cannot_meet_a_demand_is_proved_infeasible(strategy):
    fs = batteries([1, 2, 3], (0.5, 0.5))
    fs.grid.capacity = -1
    with pytest.raises(dmpc.InfeasibleError, match="^No plan meets the constraints: .*'grid'"):
        dmpc.solve(fs, strategy)


@pytest.mark.slow
@STRATEGIES
def test_a_limit_that_every_start_misses_is_not_called_proved(strategy):
    fs, b = point(lambda x, y: x * y >= 3)
    b.circle = pyo.Constraint(expr=b.x**2 + b.y**2 <= 4)
    b.x.value = b.y.value = 1
    with pytest.raises(dmpc.InfeasibleError, match="^No plan was found from 9 starts"):
        dmpc.solve(fs, strategy)


@pytest.mark.slow
@STRATEGIES
def test_a_plan_behind_a_jump_is_not_said_to_be_impossible(strategy):
    fs, _ = point(lambda x, y: pyo.Expr_if(abs(x - 3.21) <= 1e-3, 1, 0) + y / 10 >= 1)
    with pytest.raises(dmpc.ConvergenceError, match="^No plan was found .*cannot be met"):
        dmpc.solve(fs, strategy)


def reactor(speed=1000, most=2, **options):
    """With no feed, the product is exp(-0.2 t), and above its set-point for three samples."""
    fs = dmpc.Flowsheet(sample_time=1, horizon=6)
    fs.reactor = b = dmpc.Subsystem()
    b.reagent = dmpc.State(fs.time, initial=1, **{"bounds": (0, None), **options})
    b.product = dmpc.State(fs.time, initial=0, bounds=(0, None))
    b.feed = dmpc.Input(fs.time, initial=0, bounds=(0, most), move_weight=0.01)
    b.rate = pyo.Var(fs.time)
    b.kinetics = pyo.Constraint(fs.time, rule=lambda b, k: b.rate[k] == speed * b.reagent[k])
    b.uptake = pyo.Constraint(fs.time, rule=lambda b, k: b.reagent.dot[k] == b.feed[k] - b.rate[k])
    b.decay = pyo.Constraint(fs.time, rule=lambda b, k: b.product.dot[k] == b.rate[k] - 0.2 * b.product[k])
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.product[k] - 0.5) ** 2)
    return fs


@STRATEGIES
@pytest.mark.parametrize("options", [{}, {"speed": 8}, {"soft": True}])
def test_a_bound_that_only_the_polynomial_crosses_is_named_once(options, strategy, caplog):
    for run in (dmpc.solve, lambda fs, strategy: dmpc.simulate(fs, 3, strategy)):
        caplog.clear()
        run(reactor(**options), strategy)
        assert caplog.text.count("'reactor.reagent' is too fast for the sample time") == 1


def test_a_controller_names_it_after_a_later_upset(caplog):
    controller = dmpc.Controller(reactor())
    for reagent in (0, 0, 1, 1):
        assert "too fast" not in caplog.text or reagent
        controller.step({"reactor.reagent": reagent, "reactor.product": 0})
    assert caplog.text.count("too fast") == 1


def test_without_the_bound_the_move_is_right(caplog):
    assert dmpc.solve(reactor(bounds=(None, None))).values["reactor.feed"].iloc[0] == pytest.approx(0, abs=1e-6)
    assert not caplog.text


@STRATEGIES
def test_a_bound_that_the_plant_would_cross_is_not_named(strategy, caplog):
    solution = dmpc.solve(reactor(speed=3, bounds=(0.2, None)), strategy)
    assert solution.values["reactor.reagent"].min() == pytest.approx(0.2, abs=1e-6)
    assert not caplog.text


@STRATEGIES
def test_such_a_bound_does_not_make_a_plant_infeasible(strategy):
    with pytest.raises(dmpc.ConvergenceError, match="'reactor.reagent' is too fast"):
        dmpc.solve(reactor(most=0.1), strategy)


@pytest.mark.slow
def test_a_tank_that_is_pumped_dry_is_caught_by_either_name():
    with pytest.raises(dmpc.ConvergenceError, match="cannot be met") as caught:
        dmpc.solve(draining(0.5, 0.5, 1, pump=(-2, -1)))
    assert isinstance(caught.value, dmpc.InfeasibleError)
