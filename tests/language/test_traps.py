"""The traps of time keep their meaning and get one warning each. Right models get none."""

import importlib

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import dmpc_pyomo as dmpc
from dmpc_pyomo import flowsheets

points = pytest.mark.parametrize("points", [1, 3])


def followers(points=3, units=None, add=None, **options):
    """Lags whose inputs would like to be 2."""
    fs = dmpc.Flowsheet(1, 6, points, **options)
    fs.unit = dmpc.Subsystem(*([range(units)] if units else []))
    for b in fs.unit.values():
        b.x = dmpc.State(fs.time, initial=0)
        b.u = dmpc.Input(fs.time, initial=0, bounds=(0, 3))
        b.lag = pyo.Constraint(fs.time, rule=lambda b, k: b.x.dot[k] == b.u[k] - b.x[k])
        b.cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.u[k] - 2) ** 2)
        if add:
            add(fs, b)
    return fs


def moves(run, name="unit.u"):
    return run.trajectories[name].to_numpy()[:-1]


def term(make):
    return lambda fs, b: b.add_component("term", make(fs, b))


def limit(expression):
    return term(lambda fs, b: pyo.Constraint(expr=expression(fs, b)))


def listed(expressions):
    def add(fs, b):
        b.term = pyo.ConstraintList()
        for expression in expressions(fs, b):
            b.term.add(expression)

    return add


def nested(expression):
    def add(fs, b):
        b.inner = pyo.Block()
        b.inner.term = pyo.Constraint(expr=expression(fs, b))

    return add


def named(expression):
    def add(fs, b):
        b.term = pyo.Expression(expr=expression(fs, b))
        b.top = pyo.Constraint(expr=b.term <= 50)
        b.floor = pyo.Constraint(expr=b.term >= -50)

    return add


def shared(expression):
    def add(fs, b):
        b.term = pyo.Expression(expr=expression(fs, b))
        if b.index() in (None, 2):
            fs.pool = dmpc.SharedResource(uses=[one.term for one in fs.unit.values()], capacity=90)

    return add


def total(fs, b):
    return sum(b.u[k] for k in fs.time)


def change(b, k):
    return b.u[k] - b.u[b.model().time.prev(k)] if k else 0


def peak(fs, b):
    b.peak = pyo.Var()
    b.under = pyo.Constraint(fs.time, rule=lambda b, k: b.u[k] <= b.peak)
    b.term = dmpc.Cost(expr=0.1 * b.peak)


TRAPS = {
    "u.past": [
        term(lambda fs, b: pyo.Constraint(range(1, 7), rule=lambda b, k: b.u[k] - b.u[k - 1] <= 0.5)),
        term(lambda fs, b: dmpc.Cost(fs.time, rule=lambda b, k: change(b, k) ** 2)),
        listed(lambda fs, b: [b.u[k] - b.u[k - 1] <= 0.5 for k in range(1, 7)]),
        nested(lambda fs, b: b.u[0] <= 1),
        named(lambda fs, b: b.u[6] - b.u[0]),
        shared(lambda fs, b: b.u[6] - b.u[0]),
    ],
    "Sum over fs.samples": [
        limit(lambda fs, b: total(fs, b) <= 4),
        limit(lambda fs, b: sum(2 * b.x[k] + b.u[k] ** 2 for k in fs.time) <= 40),
        term(lambda fs, b: dmpc.Cost(expr=sum((b.x[k] - 1) ** 2 for k in fs.time))),
        listed(lambda fs, b: [total(fs, b) <= 40, total(fs, b) >= 1]),
        nested(lambda fs, b: total(fs, b) <= 4),
        named(total),
        shared(total),
    ],
    "slides": [
        limit(lambda fs, b: b.x[4] >= 1),
        limit(lambda fs, b: sum(b.u[k] for k in fs.samples if k <= 3) >= 1),
        term(lambda fs, b: dmpc.Cost(expr=(b.x[4] - 1) ** 2)),
        listed(lambda fs, b: [*(b.x[k] <= 9 for k in fs.samples), b.x[3] >= 1]),
        nested(lambda fs, b: b.u[3] == 1),
        shared(lambda fs, b: b.x[4]),
    ],
    "run.cost": [
        peak,
        term(lambda fs, b: dmpc.Cost(expr=sum(b.u[k] for k in fs.samples))),
        term(lambda fs, b: dmpc.Cost(fs.time, rule=lambda b, k: (b.x[k] - b.x[6]) ** 2)),
    ],
}


@pytest.mark.slow
@pytest.mark.parametrize(("points", "units"), [(1, 3), (3, None)])
@pytest.mark.parametrize(("words", "add"), [(words, add) for words, adds in TRAPS.items() for add in adds])
def test_a_trap_gets_one_warning_with_its_name(words, add, points, units, caplog):
    dmpc.simulate(followers(points, units, add), 1)
    (message,) = caplog.messages
    assert words in message
    assert ".term" in message or "'pool'" in message


def quadrature(fs, b):
    return sum((k - fs.time.prev(k)) * b.u[k] for k in fs.time if k)


RIGHT = [
    limit(lambda fs, b: sum(b.u[k] for k in fs.samples) <= 4),
    limit(lambda fs, b: quadrature(fs, b) <= 4),
    limit(lambda fs, b: b.x[6] - b.x[0] >= 1),
    limit(lambda fs, b: b.u[fs.samples.first()] <= 1),
    limit(lambda fs, b: b.u[3] == b.u[2]),
    listed(lambda fs, b: [b.u[k] <= 2.5 for k in fs.time]),
    listed(lambda fs, b: [b.x[k] + b.u[k] <= 5 for k in fs.time]),
    listed(lambda fs, b: [b.u[k] - b.u.past(k, 1) <= 0.5 for k in fs.samples]),
    listed(lambda fs, b: [sum(b.u[j] for j in fs.samples if j <= k) <= 9 for k in fs.samples]),
    term(lambda fs, b: pyo.Constraint(fs.samples, rule=lambda b, k: b.x[k] <= 1)),
    term(lambda fs, b: dmpc.Cost(expr=b.x[6] ** 2)),
    term(lambda fs, b: dmpc.Cost(expr=sum(b.u[k] for k in fs.samples), terminal=True)),
    shared(lambda fs, b: sum(b.u[k] for k in fs.samples)),
]


@points
@pytest.mark.parametrize("add", RIGHT)
def test_a_right_model_gets_no_warning(add, points, caplog):
    dmpc.simulate(followers(points, add=add), 1)
    assert not caplog.messages


@pytest.mark.slow
@pytest.mark.parametrize("name", flowsheets.__all__)
def test_a_built_in_flowsheet_gets_no_warning(name, caplog):
    fs = importlib.import_module(f"dmpc_pyomo.flowsheets.{name}").build()
    if fs.horizon:
        dmpc.simulate(fs, 1)
    else:
        dmpc.solve(fs)
    assert not caplog.messages


def test_the_traps_keep_their_meaning():
    ramp = dmpc.simulate(followers(1, add=TRAPS["u.past"][0]), 1)
    assert moves(ramp) == pytest.approx([2], abs=1e-5)
    # The first sample counts 4 times and the other five 3 times, so each input gives way by that many times 19/61.
    budget = dmpc.simulate(followers(add=limit(lambda fs, b: total(fs, b) <= 19)), 1)
    assert moves(budget) == pytest.approx([2 - 4 * 19 / 61], abs=1e-5)
    run = dmpc.simulate(followers(add=peak), 2)
    assert run.cost == pytest.approx(((moves(run) - 2) ** 2).sum(), abs=1e-9)


def test_a_fixed_time_is_right_in_one_solve_and_slides_in_closed_loop(caplog):
    fs = followers()
    fs.unit.x[4].fix(1)
    dmpc.solve(fs)
    assert not caplog.messages
    dmpc.Controller(fs)
    (message,) = caplog.messages
    assert "'unit.x' is fixed at time 4" in message


def test_a_plant_with_the_controllers_trap_adds_no_warning(caplog):
    add = limit(lambda fs, b: total(fs, b) <= 4)
    dmpc.simulate(followers(add=add), 1, plant=followers(add=add))
    assert len(caplog.messages) == 1


def buyer(tariff, **options):
    fs = dmpc.Flowsheet(1, 4, **options)
    fs.tariff = dmpc.Signal(fs.time, initial=tariff)
    fs.store = b = dmpc.Subsystem()
    b.stock = dmpc.State(fs.time, initial=0, bounds=(0, 2))
    b.buy = dmpc.Input(fs.time, initial=0, bounds=(0, 2))
    b.balance = pyo.Constraint(fs.time, rule=lambda b, k: b.stock.dot[k] == b.buy[k] - 1)
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: fs.tariff[k] * b.buy[k] + 0.01 * b.buy[k] ** 2)
    return fs


@pytest.mark.parametrize("tariff", [[1, 1, 5, 5, 1], [1, 1, 1, 1, 1, 5], lambda b, k: 1 + 4 * (k > 5)])
def test_a_forecast_that_a_run_hides_gets_one_warning(tariff, caplog):
    assert moves(dmpc.simulate(buyer(tariff), 7), "store.buy") == pytest.approx([1] * 7, abs=1e-4)
    (message,) = caplog.messages
    assert "'tariff'" in message and "preview=True" in message


def test_a_forecast_gets_none_once_preview_is_chosen_or_a_scenario_replaces_it(caplog):
    tariff = [1, 1, 5, 5, 1]
    assert moves(dmpc.simulate(buyer(tariff), 4, preview=True), "store.buy") == pytest.approx([2, 2, 0, 0], abs=1e-4)
    dmpc.simulate(buyer(tariff), 1, preview=False)
    dmpc.simulate(buyer(tariff, preview=False), 1)
    dmpc.simulate(buyer(tariff), 2, scenario=pd.DataFrame({"time": [0, 1], "tariff": [1, 2]}))
    dmpc.simulate(buyer(lambda b, k: 3), 6)
    assert not caplog.messages


# fs.samples


@points
def test_samples_counts_each_sample_once(points):
    fs = followers(points, add=limit(lambda fs, b: sum(b.u[k] for k in fs.samples) <= 6))
    assert list(fs.samples) == list(fs.clone().samples) == [1, 2, 3, 4, 5, 6]
    assert moves(dmpc.simulate(fs.clone(), 2)) == pytest.approx([1, 1], abs=1e-5)


def test_a_cost_over_samples_is_in_the_cost_of_a_run():
    run = dmpc.simulate(followers(add=term(lambda fs, b: dmpc.Cost(fs.samples, rule=lambda b, k: b.u[k] ** 2))), 3)
    assert run.cost == pytest.approx(3 * 2, abs=1e-6)


@pytest.mark.parametrize(
    "make",
    [lambda fs, b: dmpc.Signal(fs.samples), lambda fs, b: dmpc.Cost(fs.samples, rule=lambda b, k: 1, integral=True)],
)
def test_what_is_needed_between_samples_is_refused_over_them(make):
    with pytest.raises(dmpc.DmpcError, match=r"unit\.term.*over fs\.time"):
        dmpc.solve(followers(add=term(make)))


@pytest.mark.parametrize("make", [lambda: 7, lambda: pyo.RangeSet(3), lambda: pyo.Param(initialize=3)])
def test_a_users_own_samples_takes_the_name(make, caplog):
    fs, own = followers(), make()
    assert len(fs.samples) == 6
    fs.samples = own
    assert fs.samples is own
    assert dmpc.solve(fs).converged
    assert not caplog.messages


# The clock


def with_event(sample_time, is_due, points=1):
    fs = dmpc.Flowsheet(sample_time, 3, points)
    fs.unit = b = dmpc.Subsystem()
    b.count = dmpc.State(fs.time, initial=0, discrete=True)
    b.u = dmpc.Input(fs.time, initial=0)
    b.counting = pyo.Constraint(
        fs.time, rule=lambda b, k: b.count[k] == b.count.previous[k] + pyo.Expr_if(is_due(fs.clock[k]), 1, 0)
    )
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.u[k] - pyo.Expr_if(is_due(fs.clock[k]), 1, 0)) ** 2)
    return fs


@pytest.mark.parametrize(
    ("sample_time", "is_due", "samples"),
    [
        (1 / 6, lambda time: time == 1, [6]),
        (1 / 6, lambda time: time == 5 / 6, [5]),
        (0.1, lambda time: time == 0.3, [3]),
        (0.1, lambda time: time > 1.2, [13, 14]),
        (0.1, lambda time: time % 0.3 == 0, [3, 6, 9, 12]),
        (0.1, lambda time: time % 1 == 0.1, [1, 11]),
        (1, lambda time: time % 4 > 2, [3, 7, 11]),
    ],
)
@points
def test_the_plan_and_the_plant_meet_an_event_at_its_sample(sample_time, is_due, samples, points):
    run = dmpc.simulate(with_event(sample_time, is_due, points), 14)
    expected = np.isin(np.arange(1, 15), samples).astype(float)
    assert moves(run) == pytest.approx(expected, abs=1e-6)
    assert np.diff(run.trajectories["unit.count"]) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(("sample_time", "per_day"), [(1 / 6, 144), (0.1, 240)])
def test_the_clock_is_exact_after_years_and_across_a_checkpoint(sample_time, per_day, tmp_path):
    def controller():
        return dmpc.Controller(with_event(sample_time, lambda time: time % 24 == sample_time))

    old, new = controller(), controller()
    old._loop._parameters[old._loop.problem.slots.clock] = 10_000 * per_day - 2
    old.step({"unit.count": 0})
    old.save(tmp_path / "checkpoint")
    new.restore(tmp_path / "checkpoint")
    assert [new.step({"unit.count": 0}).inputs["unit.u"] for _ in range(3)] == pytest.approx([0, 1, 0], abs=1e-6)


def test_a_signals_rule_takes_the_remainder_of_the_clock_past_the_horizon():
    fs = buyer(lambda fs, k: 1 + fs.clock[k] % 3)
    assert moves(dmpc.simulate(fs, 7, preview=True), "tariff") == pytest.approx([2, 3, 1, 2, 3, 1, 2])


def test_the_remainder_of_another_expression_gets_a_hint():
    with pytest.raises(dmpc.DmpcError, match=r"unit\.counting.*pyo\.floor"):
        with_event(1, lambda time: (time + 6) % 24 == 0)


# Assigned attributes


@pytest.mark.parametrize("name", ["sample_time", "horizon", "control_horizon"])
def test_an_assigned_rate_is_refused(name):
    fs = followers(units=2)
    for subsystem in (fs.unit, fs.unit[1], followers().unit):
        with pytest.raises(dmpc.DmpcError, match=rf"{name}' cannot be assigned.*Subsystem\({name}=2\)"):
            setattr(subsystem, name, 2)


def test_a_note_of_the_rate_in_force_and_a_component_of_that_name_are_kept():
    fs = followers()
    fs.unit.horizon = fs.horizon
    fs.unit.sample_time = pyo.Param(initialize=3, mutable=True)
    fs.unit.sample_time = 4
    assert (fs.unit.horizon, fs.unit.sample_time.value) == (6, 4)
    assert dmpc.solve(fs).converged
