"""abs, maximum, minimum and Table, against closed forms and scipy's linprog."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import dmpc_pyomo as dmpc
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.compiler.rewrites import kinks

STRATEGIES = pytest.mark.parametrize("strategy", ["price", "centralized"])
DECAY = math.exp(-0.1)


def point(start=0.3):
    fs = dmpc.Flowsheet()
    fs.unit = b = dmpc.Subsystem()
    b.x, b.y = pyo.Var(bounds=(-4, 4), initialize=start), pyo.Var(bounds=(-4, 4), initialize=start)
    return fs, b


def room(horizon=10):
    """dT/dt = heat - 0.1 (T - 10), with no cost yet."""
    fs = dmpc.Flowsheet(sample_time=1, horizon=horizon)
    fs.room = b = dmpc.Subsystem()
    b.T = dmpc.State(fs.time, initial=15)
    b.heat = dmpc.Input(fs.time, initial=1.1, bounds=(0, 3))
    b.balance = pyo.Constraint(fs.time, rule=lambda b, k: b.T.dot[k] == b.heat[k] - 0.1 * (b.T[k] - 10))
    return fs, b


def least_absolute_error(horizon=10):
    lag, eye = np.subtract.outer(np.arange(horizon), np.arange(horizon)), np.eye(horizon)
    free, gain = 10 + 5 * DECAY ** np.arange(1, horizon + 1), np.tril(10 * (1 - DECAY) * DECAY**lag)
    rows, limits = np.block([[gain, -eye], [-gain, -eye]]), np.concatenate([21 - free, free - 21])
    return optimize.linprog(
        [0] * horizon + [1] * horizon, rows, limits, bounds=[(0, 3)] * horizon + [(0, None)] * horizon
    ).fun


def remaining(fs):
    problem = Formulation(fs).problem
    return kinks.explain(problem.subsystems[0], problem.subsystems[0].guess, problem.parameters, problem.times)


CONVEX = {
    "abs": (lambda x, y: abs(x - 1) + 2 * abs(y + 2) + x / 2, 0.5, 1, -2),
    "nested": (lambda x, y: dmpc.maximum(abs(x - 1), abs(y - 2), 0.0) + (x + y) / 4, 0.75, 1, 2),
    "many": (lambda x, y: dmpc.maximum(iter([x, -x, y - 1, 1 - y, x + y - 1])), 0, 0, 1),
    "revenue": (lambda x, y: x + y - 3 * dmpc.minimum(x, y, 1.5), -1.5, 1.5, 1.5),
    "divided": (lambda x, y: -(abs(x - 1) + abs(y)) / -4, 0, 1, 0),
    "square of a hinge": (lambda x, y: dmpc.maximum(2 - x, 0) ** 2 + x + abs(y), 1.75, 1.5, 0),
    "square of a sum": (lambda x, y: (abs(x - 1) + abs(y) + 1) ** 2 + x, 2, 1, 0),
    "exponential": (lambda x, y: pyo.exp(abs(x + 1)) + abs(y - 1), 1, -1, 1),
    "fractional power": (lambda x, y: abs(x) ** 1.5 - 1.5 * x + abs(y), -0.5, 1, 0),
    "logarithm": (lambda x, y: x / 8 - pyo.log(dmpc.minimum(x + 5, 7 - x)) + abs(y), 1 / 8 - math.log(6), 1, 0),
    "tariff": (lambda x, y: dmpc.Table([-4, 0, 1, 4], [0, 2, 3, 12])(x) - 2 * x + abs(y), 1, 1, 0),
    "corner of a table that is not convex": (
        lambda x, y: dmpc.Table([-4, -3, 1, 4], [5, 6, 1, 7])(x) + abs(y),
        1,
        1,
        0,
    ),
}


@STRATEGIES
@pytest.mark.parametrize("case", CONVEX)
def test_an_optimum_on_a_kink_is_reached(case, strategy):
    cost, objective, x, y = CONVEX[case]
    fs, b = point()
    b.cost = dmpc.Cost(expr=cost(b.x, b.y))
    solution = dmpc.solve(fs, strategy)
    assert [solution.objective, pyo.value(b.cost)] == pytest.approx([objective] * 2, abs=1e-5)
    assert solution.values == pytest.approx({"unit.x": x, "unit.y": y}, abs=1e-4)
    assert set(solution.multipliers) == {"unit.x.bounds", "unit.y.bounds"}


@STRATEGIES
@pytest.mark.parametrize("domain", [pyo.Reals, pyo.NonNegativeReals])
def test_an_error_that_an_equation_defines_is_exact(domain, strategy):
    fs, b = room()
    b.error, b.charge = pyo.Var(fs.time, domain=domain), pyo.Var(fs.time)
    b.measure = pyo.Constraint(fs.time, rule=lambda b, k: b.error[k] == abs(b.T[k] - 21))
    b.bill = pyo.Constraint(fs.time, rule=lambda b, k: 3 * b.error[k] == 2 * b.charge[k])
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: b.charge[k])
    solution = dmpc.solve(fs, strategy)
    assert solution.objective == pytest.approx(1.5 * least_absolute_error(), abs=1e-3)
    errors = solution.values["room.error"]
    assert errors.to_numpy() == pytest.approx(abs(solution.values["room.T"][errors.index] - 21), abs=1e-6)


@STRATEGIES
@pytest.mark.parametrize(("limit", "x", "y", "multiplier"), [(1, 1, 0, 4), (9, 3, 0.5, 0)])
def test_a_variable_under_a_limit_has_its_exact_value(limit, x, y, multiplier, strategy):
    fs, b = point()
    b.norm = pyo.Var()
    b.define = pyo.Constraint(expr=b.norm == abs(b.x) + abs(b.y))
    b.limit = pyo.Constraint(expr=b.norm <= limit)
    b.cost = dmpc.Cost(expr=(b.x - 3) ** 2 + (b.y - 0.5) ** 2)
    solution = dmpc.solve(fs, strategy)
    assert [b.x.value, b.y.value, b.norm.value] == pytest.approx([x, y, x + y], abs=1e-5)
    assert solution.multipliers["unit.limit"] == pytest.approx(multiplier, abs=1e-4)


@STRATEGIES
@pytest.mark.parametrize(("capacity", "use", "price"), [(1, 1, 4), (9, 3.5, 0)])
def test_a_resource_counts_absolute_uses(capacity, use, price, strategy):
    fs = dmpc.Flowsheet()
    fs.line = dmpc.Subsystem(range(2))
    for b, wanted in zip(fs.line.values(), (-3, 0.5), strict=True):
        b.flow = pyo.Var(initialize=0.2)
        b.cost = dmpc.Cost(expr=(b.flow - wanted) ** 2)
    fs.cable = dmpc.SharedResource(uses=[abs(b.flow) for b in fs.line.values()], capacity=capacity)
    solution = dmpc.solve(fs, strategy)
    assert [solution.values["cable.use"], solution.prices["cable"]] == pytest.approx([use, price], abs=1e-4)


@STRATEGIES
def test_a_weight_may_change_its_sign_while_the_controller_runs(strategy):
    fs = dmpc.Flowsheet(sample_time=1, horizon=2, collocation_points=1)
    fs.plant = b = dmpc.Subsystem()
    b.stock = dmpc.State(fs.time, initial=0)
    b.feed = dmpc.Input(fs.time, initial=0.3, bounds=(-0.25, 5))
    b.price = dmpc.Signal(fs.time, initial=4)
    b.balance = pyo.Constraint(fs.time, rule=lambda b, k: b.stock.dot[k] == b.feed[k])
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.feed[k] - 1) ** 2 + abs(b.feed[k]) * b.price[k])
    controller = dmpc.Controller(fs, strategy)
    for price in (4, 1, 0, -1, 4):
        move = controller.step({"plant.stock": 0}, {"plant.price": price})
        assert (move.status, move.inputs["plant.feed"]) == ("converged", pytest.approx(max(1 - price / 2, 0), abs=1e-5))


def test_a_closed_loop_counts_the_absolute_errors():
    fs, b = room(5)
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: abs(b.T[k] - 21))
    run = dmpc.simulate(fs, steps=5)
    assert set(run.steps["status"]) == {"converged"}
    assert run.cost == pytest.approx(least_absolute_error(5), abs=1e-3)


@STRATEGIES
def test_a_peak_of_a_cost_is_not_taken_for_its_optimum(strategy):
    fs, b = point(start=0)
    b.cost = dmpc.Cost(expr=b.x**2 - abs(b.x) + b.y**2)
    assert dmpc.solve(fs, strategy).objective == pytest.approx(-0.25, abs=1e-6)


@pytest.mark.parametrize(
    "use",
    [
        lambda b: pyo.Constraint(expr=abs(b.x) >= 0.1),
        lambda b: pyo.Constraint(expr=abs(b.x) == b.y**3),
        lambda b: pyo.Constraint(expr=(0.1, abs(b.x), 2)),
        lambda b: pyo.Constraint(expr=b.y * abs(b.x) <= 1),
        lambda b: pyo.Constraint(expr=(abs(b.x) - 1) ** 2 <= 1),
        lambda b: pyo.Constraint(expr=abs(dmpc.minimum(b.x, 1)) <= 1),
        lambda b: pyo.Constraint(expr=pyo.Expr_if(b.x >= 0, b.y, 0) <= 1),
    ],
)
def test_a_kink_that_acts_both_ways_stays_and_is_named(use):
    for start, words in ((0.3, "may be a kink in 'unit.odd'"), (0, "'unit.odd' stops on a kink")):
        fs, b = point(start)
        b.cost, b.odd = dmpc.Cost(expr=b.x**2 + abs(b.y)), use(b)
        assert "unit.odd" in remaining(fs) and "unit.cost" not in remaining(fs)
        assert words in remaining(fs) or "minimum" in remaining(fs)


@pytest.mark.slow
@STRATEGIES
def test_an_optimum_on_a_kink_that_stays_is_found_or_the_kink_is_named(strategy):
    fs, b = point()
    b.cost = dmpc.Cost(expr=pyo.Expr_if(b.x >= 1, 2 * (b.x - 1), 1 - b.x) + b.y**2)
    try:
        assert dmpc.solve(fs, strategy).objective == pytest.approx(0, abs=1e-5)
    except dmpc.ConvergenceError as error:
        assert "unit.cost" in str(error) and "kink" in str(error)


def test_a_bound_that_the_replacement_rested_on_cannot_be_added_while_running():
    fs, b = room(2)
    b.error = pyo.Var(fs.time)
    b.measure = pyo.Constraint(fs.time, rule=lambda b, k: b.error[k] == abs(b.T[k] - 21))
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: b.error[k])
    controller = dmpc.Controller(fs)
    b.error.setlb(1)
    with pytest.raises(dmpc.DmpcError, match="room.error"):
        controller.step({"room.T": 21})


def test_maximum_is_an_ordinary_pyomo_expression():
    model = pyo.ConcreteModel()
    model.x, model.p = pyo.Var(initialize=-2, units=pyo.units.kW), pyo.Param(initialize=3, mutable=True)
    assert pyo.value(dmpc.maximum(model.x, 0, -1)) == 0 and pyo.value(dmpc.minimum(model.x, 0, math.inf)) == -2
    assert str(pyo.units.get_units(dmpc.maximum(0, model.x))) == "kW"
    assert dmpc.maximum(1, np.float64(2.5)) == 2.5 and not dmpc.maximum(model.p, 4).is_potentially_variable()
    assert pyo.value(dmpc.Table([-3, 0, 1], [3, 0, 5])(model.x)) == 2


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: dmpc.maximum(), "at least one"),
        (lambda: dmpc.minimum(1, "2"), "not str"),
        (lambda: dmpc.maximum(1, math.nan), "NaN"),
        (lambda: dmpc.maximum(room()[1].heat, 0), r"heat\[k\]"),
        (lambda: dmpc.Table([0], [1]), "at least two"),
        (lambda: dmpc.Table([0, 1], [1, 2, 3]), "2 and 3"),
        (lambda: dmpc.Table([0, 2, 1, 3], [1, 2, 3, 4]), "2 is next to 1"),
        (lambda: dmpc.Table([0, 1], [1, math.nan]), "ys"),
        (lambda: dmpc.Table(3, [1, 2]), "xs"),
    ],
)
def test_bad_arguments_are_refused(make, words):
    with pytest.raises(dmpc.DmpcError, match=words):
        make()


@settings(max_examples=40)
@given(st.dictionaries(st.integers(-9, 9), st.integers(-9, 9), min_size=2, max_size=7), st.floats(-9, 9), st.booleans())
def test_a_table_passes_through_its_points_and_stays_between_them(points, x, smooth):
    xs, ys = np.array(sorted(points.items()), dtype=float).T
    table, variable = dmpc.Table(xs[::-1], ys[::-1], smooth=smooth), pyo.Var(initialize=x)
    variable.construct()
    assert table(xs) == pytest.approx(ys, abs=1e-9)
    assert pyo.value(table(variable)) == pytest.approx(table(x), abs=1e-9)
    if xs[0] < x < xs[-1]:
        ends = ys[np.searchsorted(xs, x) - 1 :][:2]
        assert ends.min() - 1e-9 <= table(x) <= ends.max() + 1e-9
        assert smooth or table(x) == pytest.approx(np.interp(x, xs, ys), abs=1e-9)
    assert table(xs[-1] + 2) - table(xs[-1] + 1) == pytest.approx(table(xs[-1] + 1) - ys[-1], abs=1e-9)
    for corner in xs if smooth else ():
        assert table(corner + 1e-6) - table(corner) == pytest.approx(table(corner) - table(corner - 1e-6), abs=1e-9)


@pytest.mark.slow
def test_an_absolute_error_is_exported_as_a_linear_program(tmp_path):
    highspy = pytest.importorskip("highspy")
    fs, b = room()
    fs.name = "Kühlraum 冷\nEnd"
    b.weight = pyo.Param(initialize=2, mutable=True)
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: b.weight * abs(b.T[k] - 21))
    dmpc.solve(fs).export(tmp_path, formats=["lp", "mps", "gams"])
    assert all(path.read_bytes().isascii() for kind in ("lp", "mps", "gms") for path in tmp_path.glob(f"*.{kind}"))
    for name in ("central.lp", "central.mps", "room.lp"):
        solver = highspy.Highs()
        solver.silent()
        solver.readModel(str(tmp_path / name))
        solver.run()
        assert solver.getObjectiveValue() == pytest.approx(2 * least_absolute_error(), abs=1e-3)


def test_a_choice_is_exported_in_the_words_of_gams(tmp_path):
    fs, b = point()
    b.cost = dmpc.Cost(expr=pyo.Expr_if(b.x >= 2, 3, b.x**2) + pyo.Expr_if(b.x == 3, 7, b.y**2))
    dmpc.solve(fs).export(tmp_path, formats="gams")
    text = "".join((tmp_path / "central.gms").read_text().split())
    assert "ifthen((2<=v_unit_x),(3),(power(v_unit_x,2)))" in text and "ifthen((v_unit_xeq3),(7)," in text
    assert "USINGdnlp" in text and "Expr_if" not in text


@STRATEGIES
def test_a_balance_that_switches_holds(strategy):
    fs = dmpc.Flowsheet(sample_time=1, horizon=4, collocation_points=1)
    fs.silo = b = dmpc.Subsystem()
    b.stock = dmpc.State(fs.time, initial=0, discrete=True)
    b.feed = dmpc.Input(fs.time, initial=0, bounds=(-5, 5), move_weight=0.01)
    b.draw = pyo.Expression(fs.time, rule=lambda b, k: pyo.Expr_if(b.stock.previous[k] >= 3, 1.5, 0))
    b.balance = pyo.Constraint(fs.time, rule=lambda b, k: b.stock[k] == b.stock.previous[k] + b.feed[k] - b.draw[k])
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.stock[k] - 4) ** 2)
    solution = dmpc.solve(fs, strategy)
    stock, feed = solution.values["silo.stock"].to_numpy(), solution.values["silo.feed"].to_numpy()
    assert np.diff(stock) == pytest.approx(feed - np.where(stock[:-1] >= 3, 1.5, 0), abs=1e-6)
    # Least squares, with the draw on from the second sample.
    rows = np.vstack([np.tril(np.ones((4, 4))), 0.1 * (np.eye(4) - np.eye(4, k=-1))])
    least = np.linalg.lstsq(rows, np.append(4 + 1.5 * np.arange(4), np.zeros(4)))[1].item()
    assert solution.objective == pytest.approx(least, abs=1e-5)


def test_a_power_with_a_mutable_exponent_starts_from_zero():
    fs, b = point(start=0)
    b.order = pyo.Param(initialize=1, mutable=True)
    b.cost = dmpc.Cost(expr=b.x**2 - 2 * b.x**b.order + b.y**2)
    assert dmpc.solve(fs).values["unit.x"] == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize(("smooth", "flow", "opening"), [(False, 2.0, 1.5), (True, 3.0, 2.0)])
def test_a_table_in_a_balance_is_read_backwards(smooth, flow, opening):
    curve = dmpc.Table([0, 1, 2, 3, 4], [0, 1, 3, 4.5, 5], smooth=smooth)
    fs = dmpc.Flowsheet(sample_time=1, horizon=3)
    fs.tank = b = dmpc.Subsystem()
    b.level = dmpc.State(fs.time, initial=1)
    b.valve = dmpc.Input(fs.time, initial=0.5, bounds=(0, 4))
    b.balance = pyo.Constraint(fs.time, rule=lambda b, k: b.level.dot[k] == curve(b.valve[k]) - flow)
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.level[k] - 1) ** 2)
    assert dmpc.solve(fs).values["tank.valve"].to_numpy() == pytest.approx(opening, abs=1e-3)
