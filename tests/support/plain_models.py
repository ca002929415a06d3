"""Models in plain Pyomo and pyomo.dae, with no component of ours, and a solver that shares no code with ours."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr import replace_expressions
from pyomo.dae import ContinuousSet, DerivativeVar


def solve_directly(model):
    """The model as Pyomo itself writes it out, with its duals."""
    pytest.importorskip("pyomo_pounce")
    if model.component("dual") is None:
        model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    result = pyo.SolverFactory("pounce").solve(model, options={"tol": 1e-10, "bound_relax_factor": 0})
    assert pyo.check_optimal_termination(result)
    return model


def values(model):
    return {one.name: one.value for one in model.component_data_objects(pyo.Var)}


def collocate(model, elements=4, points=3, scheme="LAGRANGE-RADAU"):
    pyo.TransformationFactory("dae.collocation").apply_to(model, wrt=model.t, nfe=elements, ncp=points, scheme=scheme)
    return model


def hold(model, inputs):
    """Make the inputs piecewise constant, as a controller has them."""
    model.held = pyo.ConstraintList()
    ends = model.t.get_finite_elements()
    for variable in inputs:
        for t in model.t:
            if t not in ends:
                model.held.add(variable[t] == variable[model.t.get_upper_element_boundary(t)])
    return model


def heaters(start=0.0):
    """Two heated vessels in series that share a supply. It has no initial condition, objective or discretisation."""
    m = pyo.ConcreteModel(name="heaters")
    m.t = ContinuousSet(bounds=(start, start + 4))
    m.ambient = pyo.Param(m.t, default=0.2, mutable=True)
    m.target = pyo.Param(initialize=1.5, mutable=True)
    m.a, m.b = pyo.Block(), pyo.Block()
    for b in (m.a, m.b):
        b.x = pyo.Var(m.t, initialize=0.5, bounds=(0, 3))
        b.dx = DerivativeVar(b.x, wrt=m.t)
        b.u = pyo.Var(m.t, initialize=0.3, bounds=(0, 2))
        b.loss = pyo.Var(m.t)
        b.cooling = pyo.Constraint(m.t, rule=lambda b, t: b.loss[t] == 0.5 * b.x[t] ** 2 - m.ambient[t])
    m.a.balance = pyo.Constraint(m.t, rule=lambda b, t: b.dx[t] == b.u[t] - b.loss[t])
    m.b.balance = pyo.Constraint(m.t, rule=lambda b, t: b.dx[t] == b.u[t] - b.loss[t] + 0.3 * m.a.loss[t])
    m.supply = pyo.Constraint(m.t, rule=lambda m, t: m.a.u[t] + m.b.u[t] <= 1.6)
    return m


def stage_cost(m, t):
    return sum((b.x[t] - m.target) ** 2 + 0.1 * b.u[t] ** 2 for b in (m.a, m.b))


def four_tank(discretised):
    """The move weight is in the objective if the model is discretised, and is left to `decompose` if not."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 900))
    m.side = pyo.Block([0, 1])
    for b, start, most in zip(m.side.values(), (1.63, 2), (3.26, 4), strict=True):
        b.lower = pyo.Var(m.t, initialize=0.65, bounds=(0.2, 1.36))
        b.upper = pyo.Var(m.t, initialize=0.65, bounds=(0.2, 1.3))
        b.lower_rate, b.upper_rate = DerivativeVar(b.lower), DerivativeVar(b.upper)
        b.pump = pyo.Var(m.t, initialize=start, bounds=(0, most))
        b.target = pyo.Param(m.t, default=0.65, mutable=True)
        b.lower[0].fix()
        b.upper[0].fix()

    def drained(area, level):
        return area * pyo.sqrt(2 * 9.81 * level)

    def lower_balance(b, t):
        i = b.index()
        inflow = drained((9.27e-5, 8.82e-5)[i], b.upper[t]) + (0.3, 0.4)[i] * b.pump[t] / 3600
        return 0.06 * b.lower_rate[t] == inflow - drained((1.31e-4, 1.51e-4)[i], b.lower[t])

    def upper_balance(b, t):
        i = b.index()
        inflow = (0.6, 0.7)[i] * m.side[1 - i].pump[t] / 3600
        return 0.06 * b.upper_rate[t] == inflow - drained((9.27e-5, 8.82e-5)[i], b.upper[t])

    for b in m.side.values():
        b.lower_balance = pyo.Constraint(m.t, rule=lower_balance)
        b.upper_balance = pyo.Constraint(m.t, rule=upper_balance)
    if discretised:
        collocate(m, 10)
    ends = m.t.get_finite_elements()
    cost = sum((b.lower[t] - b.target[t]) ** 2 for b in m.side.values() for t in ends)
    steps = zip(ends, ends[1:], strict=False) if discretised else ()
    moves = sum((b.pump[t] - b.pump[before]) ** 2 for before, t in steps for b in m.side.values())
    m.cost = pyo.Objective(expr=cost + 0.01 * moves)
    return m


def random_blocks(seed):
    """A strictly convex problem, feasible at a drawn point, with every kind of coupling that `decompose` knows."""
    random = np.random.default_rng(seed)
    m = pyo.ConcreteModel()
    m.block = pyo.Block(range(int(random.integers(2, 5))))
    m.shared = pyo.Var(initialize=0)
    point = pyo.ComponentMap([(m.shared, random.normal())])
    blocks = list(m.block.values())
    for b in blocks:
        b.x = pyo.Var(range(int(random.integers(4, 7))), bounds=(-2, 2), initialize=0)
        point.update((x, random.uniform(-1, 1)) for x in b.x.values())

    def mixture(variables):
        return sum(random.normal() * x for x in variables)

    def at_point(expression):
        substitutes = {id(x): value for x, value in point.items()}
        return pyo.value(replace_expressions(expression, substitutes))

    cost = random.uniform(0.5, 2) * (m.shared - 1) ** 2
    for number, b in enumerate(blocks):
        other = blocks[(number + int(random.integers(1, len(blocks)))) % len(blocks)]
        body = mixture([*b.x.values(), other.x[0], *[m.shared] * int(random.integers(2))])
        b.balance = pyo.Constraint(expr=body == at_point(body))
        body = b.x[1] ** 2 + pyo.exp(0.5 * other.x[1]) + mixture([b.x[2]])
        b.limit = pyo.Constraint(expr=body <= at_point(body) + random.uniform(0.1, 1))
        cost += sum(random.uniform(0.5, 2) * (x - 2 * random.normal()) ** 2 for x in b.x.values())
    m.coupling = pyo.ConstraintList()
    for sense in random.choice(["<=", ">=", "==", "range"], size=int(random.integers(1, 4)), replace=False):
        body = mixture([b.x[int(random.integers(len(b.x)))] for b in blocks] + [blocks[0].x[3]])
        body += 0.3 * blocks[-1].x[2] ** 2 if sense == "<=" else 0
        value, room = at_point(body), 0 if sense == "==" else random.uniform(0.05, 0.5)
        limits = (None if sense == "<=" else value - room, None if sense == ">=" else value + room)
        m.coupling.add(body == value if sense == "==" else (limits[0], body, limits[1]))
    is_profit = bool(random.integers(2))
    m.goal = pyo.Objective(expr=-cost if is_profit else cost, sense=pyo.maximize if is_profit else pyo.minimize)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m
