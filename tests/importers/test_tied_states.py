"""Models whose equations tie states together, against a plain solver and against the same plant reduced by hand."""

import numpy as np
import pyomo.environ as pyo
import pytest
from plain_models import collocate, hold, solve_directly
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy import sparse
from scipy.integrate import solve_ivp

import dmpc_pyomo as dmpc
from dmpc_pyomo.compiler.dae.dependent_rows import dependent_rows

EXPANSION = 0.1


def full_vessel(expansion=EXPANSION):
    """IDAES's holdups in small: mass and energy are states, and a fixed volume ties them."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 3))
    m.mass, m.energy, m.T, m.out = (pyo.Var(m.t, initialize=1) for _ in range(4))
    m.duty = pyo.Var(m.t, initialize=0, bounds=(0, 5))
    m.dmass, m.denergy = DerivativeVar(m.mass), DerivativeVar(m.energy)
    m.full = pyo.Constraint(m.t, rule=lambda m, t: m.mass[t] == 1 + expansion * (1 - m.T[t]))
    m.holds = pyo.Constraint(m.t, rule=lambda m, t: m.energy[t] == m.mass[t] * m.T[t])
    m.flows = pyo.Constraint(m.t, rule=lambda m, t: m.dmass[t] == 1 - m.out[t])
    m.heats = pyo.Constraint(m.t, rule=lambda m, t: m.denergy[t] == 1 - m.out[t] * m.T[t] + m.duty[t])
    m.T[0].fix(1)
    m.dmass[0].fix(0)
    m.duty[0].fix(0)
    return m


def warmed(m, effort=0.1):
    m.cost = pyo.Objective(expr=sum((m.T[t] - 2) ** 2 + effort * m.duty[t] ** 2 for t in (1, 2, 3)))
    return m


def decomposed(m):
    return dmpc.decompose(m, [m], time=m.t, inputs=[m.duty])


def in_the_language(expansion=EXPANSION):
    fs = dmpc.Flowsheet(sample_time=1, horizon=3)
    fs.vessel = b = dmpc.Subsystem()
    b.mass, b.energy = dmpc.State(fs.time, initial=1), dmpc.State(fs.time, initial=1)
    b.T, b.out = pyo.Var(fs.time, initialize=1), pyo.Var(fs.time, initialize=1)
    b.duty = dmpc.Input(fs.time, initial=0, bounds=(0, 5))
    b.full = pyo.Constraint(fs.time, rule=lambda b, k: b.mass[k] == 1 + expansion * (1 - b.T[k]))
    b.holds = pyo.Constraint(fs.time, rule=lambda b, k: b.energy[k] == b.mass[k] * b.T[k])
    b.flows = pyo.Constraint(fs.time, rule=lambda b, k: b.mass.dot[k] == 1 - b.out[k])
    b.heats = pyo.Constraint(fs.time, rule=lambda b, k: b.energy.dot[k] == 1 - b.out[k] * b.T[k] + b.duty[k])
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.T[k] - 2) ** 2 + 0.1 * b.duty[k] ** 2)
    return fs


def warming(temperature, duty):
    """The vessel reduced by hand to its temperature."""
    return (1 - temperature + duty) / (1 + EXPANSION * (1 - temperature))


def test_a_liquid_full_vessel_is_warmed_as_its_balance_says():
    m = full_vessel(0.01)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=3)
    dmpc.solve(decomposed(warmed(m, effort=0)))
    assert [m.T[t].value for t in (1, 2, 3)] == pytest.approx([2, 2, 2], abs=1e-4)
    assert m.duty[3].value == pytest.approx(1, abs=1e-3)  # a feed of 1, warmed by 1


def test_the_plan_is_that_of_a_plain_solver():
    m = warmed(collocate(full_vessel(), elements=3))
    reference = m.clone()
    solve_directly(hold(reference, [reference.duty]))
    assert dmpc.solve(decomposed(m)).objective == pytest.approx(pyo.value(reference.cost), rel=1e-6)
    assert dmpc.solve(in_the_language()).objective == pytest.approx(pyo.value(reference.cost), rel=1e-6)
    assert [one.value for one in m.out.values()] == pytest.approx([one.value for one in reference.out.values()], 1e-4)


def test_the_simulated_vessel_stays_full_and_its_outflow_follows_each_move():
    run = dmpc.simulate(decomposed(warmed(collocate(full_vessel(), elements=3))), 3)
    rows = run.trajectories
    assert set(run.steps["status"]) == {"converged"}
    temperature = 1.0
    for sample in range(3):
        duty = rows["duty"][sample]
        assert rows["out"][sample] == pytest.approx(1 + EXPANSION * warming(temperature, duty), rel=1e-6)
        temperature = solve_ivp(lambda _, x, u=duty: warming(x, u), (0, 1), [temperature], rtol=1e-10).y[0, -1]
        assert rows["T"][sample + 1] == pytest.approx(temperature, rel=1e-6)
    assert rows["mass"].to_numpy() == pytest.approx(1 + EXPANSION * (1 - rows["T"].to_numpy()), rel=1e-8)


def test_a_tie_that_the_pattern_of_the_equations_hides():
    """The fractions are ratios of the outflows, so the holdups seem to determine those, as with IDAES's FcTP."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 2))
    m.holdup, m.share, m.out = (pyo.Var(m.t, ["A", "B"], initialize=0.5) for _ in range(3))
    m.feed = pyo.Var(m.t, initialize=0.5, bounds=(0, 3))
    m.rise = DerivativeVar(m.holdup, wrt=m.t)
    m.full = pyo.Constraint(m.t, ["A", "B"], rule=lambda m, t, j: m.holdup[t, j] == 2 * m.share[t, j])
    m.ratio = pyo.Constraint(m.t, ["A", "B"], rule=lambda m, t, j: m.share[t, j] * sum(m.out[t, :]) == m.out[t, j])
    m.balance = pyo.Constraint(
        m.t, ["A", "B"], rule=lambda m, t, j: m.rise[t, j] == (m.feed[t] if j == "A" else 0.5) - m.out[t, j]
    )
    m.rise[0, :].fix(0)
    m.feed[0].fix()
    collocate(m, elements=2)
    m.cost = pyo.Objective(expr=sum((m.share[t, "A"] - 0.7) ** 2 + 0.01 * m.feed[t] ** 2 for t in (1, 2)))
    rows = dmpc.simulate(dmpc.decompose(m, [m], time=m.t, inputs=[m.feed]), 1).trajectories
    total = rows["feed"][0] + 0.5
    final = rows["feed"][0] / total
    assert final > 0.6
    assert (rows["out[A]"] + rows["out[B]"]).tolist() == pytest.approx([total, total], rel=1e-6)
    assert rows["share[A]"][1] == pytest.approx(final + (0.5 - final) * np.exp(-total / 2), rel=1e-6)


def test_measurements_that_miss_the_tie_give_nearly_the_same_move():
    exact, noisy = (
        dmpc.Controller(in_the_language()).step({"vessel.mass": mass, "vessel.energy": 1.0}) for mass in (1, 1.001)
    )
    assert noisy.status == "converged"
    assert noisy.inputs["vessel.duty"] == pytest.approx(exact.inputs["vessel.duty"], abs=0.01)


@pytest.mark.slow
def test_an_estimator_follows_the_vessel_from_its_temperature():
    fs = in_the_language()
    fs.vessel.thermometer = dmpc.Measurement(fs.time, rule=lambda b, k: b.T[k], noise=1e-4)
    rows = dmpc.simulate(fs, 4, seed=0).trajectories.iloc[:-1]
    for state in ("vessel.mass", "vessel.energy"):
        assert rows[f"{state}.estimate"].to_numpy() == pytest.approx(rows[state].to_numpy(), abs=5e-3)


@pytest.mark.slow
def test_the_linear_model_is_that_of_the_reduced_vessel():
    pytest.importorskip("control")
    system = dmpc.linearize(in_the_language(), outputs=["vessel.T"])
    assert system(2j) == pytest.approx(1 / (1 + 2j), rel=1e-6)


@pytest.mark.slow
def test_a_tie_that_takes_two_differentiations():
    """A pendulum in Cartesian coordinates, pushed sideways, against its equation in the angle."""
    fs = dmpc.Flowsheet(sample_time=0.2, horizon=3)
    fs.bob = b = dmpc.Subsystem()
    b.x, b.y = dmpc.State(fs.time, initial=0.6), dmpc.State(fs.time, initial=-0.8)
    b.vx, b.vy = dmpc.State(fs.time, initial=0), dmpc.State(fs.time, initial=0)
    b.tension, b.push = pyo.Var(fs.time, initialize=1), dmpc.Input(fs.time, initial=0, bounds=(-1, 1))
    b.rod = pyo.Constraint(fs.time, rule=lambda b, k: b.x[k] ** 2 + b.y[k] ** 2 == 1)
    b.across = pyo.Constraint(fs.time, rule=lambda b, k: b.x.dot[k] == b.vx[k])
    b.up = pyo.Constraint(fs.time, rule=lambda b, k: b.y.dot[k] == b.vy[k])
    b.sideways = pyo.Constraint(fs.time, rule=lambda b, k: b.vx.dot[k] == b.push[k] - b.tension[k] * b.x[k])
    b.upwards = pyo.Constraint(fs.time, rule=lambda b, k: b.vy.dot[k] == -1 - b.tension[k] * b.y[k])
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: b.x[k] ** 2 + 0.1 * b.push[k] ** 2)
    rows = dmpc.simulate(fs, 1).trajectories
    push = rows["bob.push"].iloc[0]

    def swing(_, state):
        return state[1], push * np.cos(state[0]) - np.sin(state[0])

    angle = solve_ivp(swing, (0, 0.2), [np.arcsin(0.6), 0], rtol=1e-10, atol=1e-12).y[0, -1]
    assert abs(push) > 0.1
    assert rows["bob.x"].iloc[-1] == pytest.approx(np.sin(angle), rel=1e-7)


@pytest.mark.slow
def test_a_tie_between_two_subsystems():
    """Two tanks with one level act as one of their joint area."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 3))
    m.a, m.b = pyo.Block(), pyo.Block()
    for tank, area in ((m.a, 1), (m.b, 2)):
        tank.volume, tank.level = pyo.Var(m.t, initialize=area), pyo.Var(m.t, initialize=1)
        tank.rise, tank.inflow = DerivativeVar(tank.volume), pyo.Var(m.t, initialize=1)
        tank.shape = pyo.Constraint(m.t, rule=lambda b, t, area=area: b.volume[t] == area * b.level[t])
    m.a.balance = pyo.Constraint(m.t, rule=lambda b, t: b.rise[t] == b.inflow[t] - m.b.inflow[t])
    m.b.balance = pyo.Constraint(m.t, rule=lambda b, t: b.rise[t] == b.inflow[t] - b.level[t])
    m.b.joined = pyo.Constraint(m.t, rule=lambda b, t: b.level[t] == m.a.level[t])
    m.a.level[0].fix(1)
    collocate(m, elements=3)
    m.cost = pyo.Objective(expr=sum((m.b.level[t] - 2) ** 2 + 0.1 * m.a.inflow[t] ** 2 for t in (1, 2, 3)))
    rows = dmpc.simulate(dmpc.decompose(m, [m.a, m.b], time=m.t, inputs=[m.a.inflow]), 1).trajectories
    feed = rows["a.inflow"][0]
    assert feed > 2
    assert rows["b.level"][1] == pytest.approx(feed + (1 - feed) * np.exp(-1 / 3), rel=1e-7)


@pytest.mark.parametrize("seed", range(20))
def test_dependent_rows_are_found_whatever_the_units(seed):
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(6, 6))
    is_singular = seed % 2
    if is_singular:
        matrix[random.integers(3)] = random.normal(size=3) @ matrix[3:]
    scaled = 10 ** random.uniform(-9, 9, (6, 1)) * matrix * 10 ** random.uniform(-3, 3, 6)
    groups = dependent_rows(sparse.csr_array(scaled), trusts_values=True)
    assert [len(group.dependent) for group in groups] == [1] * is_singular
    assert all(np.linalg.matrix_rank(matrix[np.ix_(group.basis, group.columns)]) == 5 for group in groups)


def test_a_tie_does_not_hide_a_missing_equation():
    fs = in_the_language()
    fs.vessel.leak = pyo.Var(fs.time)
    for k in fs.time:
        fs.vessel.flows[k] = fs.vessel.mass.dot[k] == 1 - fs.vessel.out[k] - fs.vessel.leak[k]
    with pytest.raises(dmpc.DmpcError, match="too few equations .* 1 more must determine .*'vessel.leak'"):
        dmpc.solve(fs)


def filling(volume):
    """A salt tank whose volume follows `volume(m, t)`, so that the outflow is the feed less the filling."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 3))
    m.volume, m.salt, m.out = (pyo.Var(m.t, initialize=1) for _ in range(3))
    m.dose, m.piston = (pyo.Var(m.t, initialize=1, bounds=(0.5, 3)) for _ in range(2))
    m.swell, m.gain = DerivativeVar(m.volume), DerivativeVar(m.salt)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=3)
    m.wanted = pyo.Param(m.t, initialize={t: 1 + 0.5 * t for t in m.t}, mutable=True)
    m.water = pyo.Constraint([1, 2, 3], rule=lambda m, t: m.swell[t] == 1 - m.out[t])
    m.mixing = pyo.Constraint([1, 2, 3], rule=lambda m, t: m.gain[t] == m.dose[t] - m.out[t] * m.salt[t] / m.volume[t])
    m.full = pyo.Constraint([1, 2, 3], rule=lambda m, t: m.volume[t] == volume(m, t))
    m.volume[0].fix()
    m.salt[0].fix()
    errors = ((m.salt[t] - 2) ** 2 + 0.1 * m.dose[t] ** 2 + (m.piston[t] - 1.5) ** 2 for t in (1, 2, 3))
    m.cost = pyo.Objective(expr=sum(errors))
    return m


@pytest.mark.parametrize(
    "volume",
    [lambda m, t: m.wanted[t], lambda m, t: 1 + 0.5 * t, lambda m, t: m.piston[t]],
    ids=["signal", "numbers", "input"],
)
def test_a_state_that_is_tied_to_what_changes_keeps_its_derivative(volume):
    m, reference = filling(volume), filling(volume)
    solve_directly(reference)
    solution = dmpc.solve(dmpc.decompose(m, [m], time=m.t, inputs=[m.dose, m.piston]))
    assert solution.objective == pytest.approx(pyo.value(reference.cost), rel=1e-6)
    assert m.out[1].value == pytest.approx(reference.out[1].value, rel=1e-5) and m.out[1].value < 0.9


def test_a_tie_whose_data_begin_to_change_is_read_again():
    m = filling(lambda m, t: m.wanted[t])
    m.wanted.store_values(1)
    flowsheet = dmpc.decompose(m, [m], time=m.t, inputs=[m.dose, m.piston])
    assert dmpc.Controller(flowsheet).step({"salt": 1}).status == "converged"  # the volume is no state
    m.wanted[3] = 1.25
    dmpc.solve(flowsheet)
    assert [m.out[t].value for t in (1, 2, 3)] == pytest.approx([1, 1, 0.75])


def test_a_tied_state_may_have_its_balance_in_another_subsystem():
    m, reference = (filling(lambda m, t: m.piston[t]) for _ in range(2))
    solve_directly(reference)
    parts = {"piston": [m.volume, m.piston, m.full], "tank": [m.salt, m.out, m.dose, m.water, m.mixing]}
    solution = dmpc.solve(dmpc.decompose(m, parts, time=m.t, inputs=[m.dose, m.piston]))
    assert solution.objective == pytest.approx(pyo.value(reference.cost), rel=1e-6)
