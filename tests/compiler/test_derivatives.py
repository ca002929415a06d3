"""The engine's values and derivatives: against finite differences, and against CasADi on the plant in one piece."""

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
import random_plants
from feature_plants import PLANTS
from scipy import sparse
from unlike_plants import columns
from unlike_plants.declaration import declare

import dmpc_pyomo as dmpc
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.compiler.tapes.derivatives import Derivatives, Values
from dmpc_pyomo.compiler.tapes.placement import batch_elements
from dmpc_pyomo.compiler.tapes.tape import MemberData
from dmpc_pyomo.flowsheets import chemical_site, steam_park
from dmpc_pyomo.language.guards.accepted import FUNCTIONS
from dmpc_pyomo.owner.central import CentralProblem
from dmpc_pyomo.owner.one_unit import WholePlantElements

FORMULAS = {name: lambda x, y, p, name=name: getattr(pyo, name, abs)(x * y) for name in FUNCTIONS} | {
    "acosh": lambda x, y, p: pyo.acosh(1 + x * y),
    "near one": lambda x, y, p: pyo.log(1 + x) * (pyo.exp(y) - 1),
    "distance": lambda x, y, p: pyo.sqrt(x**2 + y**2) + pyo.sqrt(x * x),
    "quotient": lambda x, y, p: -x / y + 1 / x + 2 * y,
    "fixed powers": lambda x, y, p: x**-1 + x**3 * y**0.8 + y**0 + x**1 + x**-0.5 + y**150,
    "power of data": lambda x, y, p: (x * y) ** p,
    "power of a variable": lambda x, y, p: x**y + 2**x + p**y,
    "whole data": lambda x, y, p: pyo.floor(p) * x**2 + pyo.ceil(p) * y**3,
    "extremes": lambda x, y, p: dmpc.maximum(x**2, y**3) * dmpc.minimum(x, y, p),
    "choices": lambda x, y, p: pyo.Expr_if(x <= y, x**3, y**3) + pyo.Expr_if(p == 1.5, x * y, pyo.log(x)),
    "long sum": lambda x, y, p: sum(k * pyo.sin(k * x + y) for k in range(40)) / 1e3,
}


def dense(values, entries, shape):
    return sparse.coo_array((values, tuple(entries)), shape).toarray()


def derivatives_at(elements, variables, multipliers, data):
    derivatives = Derivatives(elements)
    gradient, jacobian, hessian = (one[0] for one in derivatives(variables[None], multipliers[None], data[None]))
    upper = dense(hessian, derivatives.hessian_entries, (len(variables),) * 2)
    jacobian = dense(jacobian, derivatives.jacobian_entries, (len(multipliers), len(variables)))
    return gradient, jacobian, upper + np.triu(upper, 1).T


@pytest.mark.parametrize("name", FORMULAS)
def test_an_operation_has_pyomos_value_and_its_finite_differences(name):
    fs = dmpc.Flowsheet()
    fs.unit = b = dmpc.Subsystem()
    b.x = pyo.Var(initialize=0.4)
    b.y = pyo.Var(initialize=0.7)
    b.p = pyo.Param(initialize=1.5, mutable=True)
    formula = pyo.sin(FORMULAS[name](b.x, b.y, b.p)) + b.x * b.y
    b.cost = dmpc.Cost(expr=formula)

    def cost(point):
        b.x.value, b.y.value = point
        return pyo.value(formula)

    problem = Formulation(fs).problem
    tapes = [problem.subsystems[0].bound_tape]
    elements = batch_elements(tapes)
    data = np.append(MemberData(tapes).data_for(problem.parameters), 1.0)
    point = problem.subsystems[0].guess
    assert list(point) == [0.4, 0.7]
    gradient, _, hessian = derivatives_at(elements, point, np.empty(0), data)

    def slope(function, at, step=1e-4):
        return np.array([function(at + one) - function(at - one) for one in step * np.eye(2)]) / (2 * step)

    assert Values(elements)(point[None], data[None])[0, -1] == pytest.approx(cost(point), rel=1e-12)
    assert gradient == pytest.approx(slope(cost, point), rel=1e-4, abs=1e-6)
    assert hessian == pytest.approx(slope(lambda at: slope(cost, at), point), rel=1e-4, abs=1e-5)


WHOLE_PLANTS = {
    **PLANTS,
    **{f"random {seed}": lambda s=seed: random_plants.as_flowsheet(random_plants.draw(s)) for seed in range(6)},
    "like units": lambda: steam_park.build(units=3, horizon=4),
    "unlike units": lambda: chemical_site.build(units=4, horizon=2),
    "trays": lambda: declare(columns.describe(columns=2, horizon=2, trays=6)),
}


@pytest.mark.parametrize("name", WHOLE_PLANTS)
def test_the_elements_add_up_to_the_whole_plant(name):
    problem = Formulation(WHOLE_PLANTS[name]()).problem
    central = CentralProblem(problem, None)
    nlp = central.nlp
    random = np.random.default_rng(0)
    point = central.guess * random.uniform(0.9, 1.1, len(central.guess)) + random.uniform(0, 0.01, len(central.guess))
    data = np.append(problem.parameters, random.uniform(0.5, 2, 2 * len(problem.subsystems)))
    multipliers = random.normal(size=nlp.rows.numel())
    in_one_piece = [
        ca.vertcat(nlp.rows, nlp.cost),
        ca.gradient(nlp.cost, nlp.variables),
        ca.jacobian(nlp.rows, nlp.variables),
        ca.hessian(nlp.cost + ca.dot(multipliers, nlp.rows), nlp.variables)[0],
    ]
    expected = ca.Function("f", [nlp.variables, nlp.parameters], in_one_piece)(point, data)
    elements = WholePlantElements(problem).coupled()
    found = Values(elements)(point[None], data[None]), *derivatives_at(elements, point, multipliers, data)
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours.ravel(), theirs.full().ravel(), rtol=1e-8, atol=1e-10, equal_nan=False)
