"""Every component type and expression node that Pyomo has is translated, or refused by name."""

import importlib
import inspect
import math

import pyomo.environ as pyo
import pytest
from pyomo import dae, gdp, mpec, network
from pyomo.core.base.component import ActiveComponent, ModelComponentFactory
from pyomo.core.base.matrix_constraint import MatrixConstraint
from pyomo.core.expr import logical_expr, numeric_expr, relational_expr
from pyomo.core.expr.base import ExpressionBase

import dmpc_pyomo as dmpc
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.compiler.tapes.tape import evaluate
from dmpc_pyomo.language.guards import accepted

cp = importlib.import_module("pyomo.contrib.cp")


def solve_as_flowsheet(declare):
    """Alone, x would be 3. Returns the x of the solution."""
    fs = dmpc.Flowsheet()
    fs.unit = b = dmpc.Subsystem()
    b.x = pyo.Var(bounds=(0, 10), initialize=1)
    b.cost = dmpc.Cost(expr=(b.x - 3) ** 2)
    b.odd = declare(b)
    dmpc.solve(fs, "centralized")
    return b.x.value


def solve_as_plain_model(declare):
    model = pyo.ConcreteModel()
    model.unit = b = pyo.Block()
    b.x = pyo.Var(bounds=(0, 10), initialize=1)
    model.cost = pyo.Objective(expr=(b.x - 3) ** 2)
    b.odd = declare(b)
    dmpc.solve(dmpc.decompose(model, [b]), "centralized")
    return b.x.value


def holding_a_limit(block):
    def declare(b):
        block.limit = pyo.Constraint(expr=b.x <= 1)
        return block

    return declare


def filled(component, *members):
    component.construct()
    for member in members:
        component.add(member)
    return component


def over_a_length(b, make):
    b.z = dae.ContinuousSet(bounds=(0, 1))
    b.c = pyo.Var(b.z)
    return make()


def ports(b):
    b.one = pyo.Var(initialize=1)
    b.one.fix()
    b.outlet, b.inlet = network.Port(initialize={"x": b.one}), network.Port(initialize={"x": b.x})
    return network.Arc(source=b.outlet, destination=b.inlet)


def piecewise(b):
    b.y = pyo.Var(bounds=(None, 1))
    return pyo.Piecewise(b.y, b.x, pw_pts=[0, 2, 10], f_rule=[0, 2, 20], pw_constr_type="LB")


def vector(b):
    b.v = pyo.Var([0], bounds=(0, 1))
    return b.v


def truth(b):
    b.flag = pyo.BooleanVar()
    return b.flag


REFUSED = None
# By registered name: a declaration, and the x that it leads to.
COMPONENTS = {
    "Set": (lambda b: pyo.Set(initialize=[1]), 3),
    "RangeSet": (lambda b: pyo.RangeSet(2), 3),
    "ContinuousSet": (lambda b: dae.ContinuousSet(bounds=(0, 1)), 3),
    "Param": (lambda b: pyo.Param(initialize=1), 3),
    "Var": (lambda b: pyo.Var(), 3),
    "VarList": (lambda b: pyo.VarList(), 3),
    "BooleanVar": (lambda b: pyo.BooleanVar(), 3),
    "BooleanVarList": (lambda b: pyo.BooleanVarList(), 3),
    "Expression": (lambda b: pyo.Expression(expr=b.x), 3),
    "Suffix": (lambda b: pyo.Suffix(), 3),
    "Port": (lambda b: network.Port(initialize={"x": b.x}), 3),
    "BuildAction": (lambda b: pyo.BuildAction(rule=lambda b: b.x.setub(1)), 1),
    "BuildCheck": (lambda b: pyo.BuildCheck(rule=lambda b: True), 3),
    "Constraint": (lambda b: pyo.Constraint(expr=b.x <= 1), 1),
    "ConstraintList": (lambda b: filled(pyo.ConstraintList(), b.x <= 1), 1),
    "Block": (lambda b: holding_a_limit(pyo.Block())(b), 1),
    "Model": (lambda b: holding_a_limit(pyo.ConcreteModel())(b), 1),
    "ConcreteModel": (lambda b: holding_a_limit(pyo.ConcreteModel())(b), 1),
    "AbstractModel": (lambda b: holding_a_limit(pyo.AbstractModel())(b), 1),
    "Piecewise": (piecewise, 1),
    "Arc": (ports, {solve_as_flowsheet: REFUSED, solve_as_plain_model: 1}),
    "Objective": (lambda b: pyo.Objective(expr=b.x), REFUSED),
    "ObjectiveList": (lambda b: filled(pyo.ObjectiveList(), b.x), REFUSED),
    "Connector": (lambda b: pyo.Connector(), REFUSED),
    "LogicalConstraint": (lambda b: pyo.LogicalConstraint(expr=~truth(b)), REFUSED),
    "LogicalConstraintList": (lambda b: filled(pyo.LogicalConstraintList(), ~truth(b)), REFUSED),
    "SOSConstraint": (lambda b: pyo.SOSConstraint(var=vector(b), sos=1), REFUSED),
    "Disjunct": (lambda b: gdp.Disjunct(), REFUSED),
    "Disjunction": (lambda b: gdp.Disjunction(expr=[[b.x <= 1], [b.x >= 6]]), REFUSED),
    "Complementarity": (lambda b: mpec.Complementarity(expr=mpec.complements(b.x >= 0, b.x <= 1)), REFUSED),
    "ComplementarityList": (lambda b: mpec.ComplementarityList(), REFUSED),
    "DerivativeVar": (lambda b: over_a_length(b, lambda: dae.DerivativeVar(b.c, wrt=b.z)), REFUSED),
    "Integral": (lambda b: over_a_length(b, lambda: dae.Integral(b.z, rule=lambda b, z: b.c[z])), REFUSED),
    "IntervalVar": (lambda b: cp.IntervalVar(), REFUSED),
    "SequenceVar": (lambda b: cp.SequenceVar(), REFUSED),
}


def unheard_of(base, kind=None):
    """A component that some other library files under a type of its own."""
    own = type("Novelty", (base,), {})
    component = own.__new__(own) if base is ActiveComponent else object.__new__(own)
    base.__init__(component, ctype=kind or own)
    return component


BOTH_WAYS = pytest.mark.parametrize("solve", [solve_as_flowsheet, solve_as_plain_model], ids=["language", "decompose"])


@BOTH_WAYS
def test_every_registered_component_type_counts_or_is_refused(solve):
    assert len(list(ModelComponentFactory)) >= 30
    for name in ModelComponentFactory:
        # A type that has no example here must not be taken in silence either.
        filed_under = ModelComponentFactory.get_class(name)
        declare, x = COMPONENTS.get(name, (lambda b, kind=filed_under: unheard_of(ActiveComponent, kind), REFUSED))
        x = x[solve] if isinstance(x, dict) else x
        if x is REFUSED:
            with pytest.raises(dmpc.DmpcError, match="unit.odd"):
                solve(declare)
        else:
            assert solve(declare) == pytest.approx(x, abs=1e-5), name


def sos_suffix(b):
    b.sosno = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    b.sosno[b.x] = 1
    return pyo.Set()


def foreign_reference(b):
    b._other = [other := pyo.ConcreteModel()]
    other.limit = pyo.Constraint([0], rule=lambda *_: b.x <= 1)
    return pyo.Reference(other.limit[:])


def late_derivative(b):
    over_a_length(b, lambda: pyo.TransformationFactory("dae.finite_difference").apply_to(b, nfe=2, wrt=b.z))
    return dae.DerivativeVar(b.c, wrt=b.z)


def with_domain(domain):
    def declare(b):
        b.x.domain = domain
        return pyo.Set()

    return declare


def fixed_at(value, **options):
    def declare(b):
        b.feed = pyo.Var(initialize=value, **options)
        b.feed.fix()
        b.use = pyo.Constraint(expr=b.x <= 9 + b.feed)
        return pyo.Constraint(expr=b.feed <= 2)

    return declare


@BOTH_WAYS
@pytest.mark.parametrize(
    ("declare", "name"),
    [
        (lambda b: unheard_of(ActiveComponent), "unit.odd"),
        (lambda b: MatrixConstraint([1.0], [0], [0, 1], [None], [1.0], [b.x]), "unit.odd"),
        (lambda b: pyo.Constraint(expr=pyo.inequality(vector(b)[0], b.x, 2)), "unit.odd"),
        (lambda b: pyo.Constraint(expr=pyo.floor(b.x) <= 1), "unit.odd"),
        (lambda b: pyo.Constraint(expr=pyo.Expr_if(truth(b), b.x, 0) <= 1), "unit.flag"),
        (sos_suffix, "unit.sosno"),
        (foreign_reference, "unit.odd"),
        (late_derivative, "unit.odd"),
        (with_domain(pyo.Integers), "unit.x"),
        (with_domain(pyo.RangeSet(0, 1, 0) | pyo.RangeSet(5, 6, 0)), "unit.x"),
        (fixed_at(5), "unit.odd"),
        (fixed_at(1, bounds=(-1, 0)), "unit.feed"),
    ],
)
def test_what_would_be_lost_is_refused_by_name(solve, declare, name):
    with pytest.raises(dmpc.DmpcError, match=name):
        solve(declare)


def test_a_deactivated_component_is_no_obstacle():
    def declare(b):
        b.either = gdp.Disjunct()
        b.either.deactivate()
        return fixed_at(2)(b)

    assert [solve_as_flowsheet(declare), solve_as_plain_model(declare)] == pytest.approx([3, 3], abs=1e-6)


def test_decompose_does_not_drop_a_cost_of_the_language():
    with pytest.raises(dmpc.DmpcError, match="unit.odd"):
        solve_as_plain_model(lambda b: dmpc.Cost(expr=b.x))


def test_an_option_that_is_assigned_to_no_effect_is_refused():
    fs = dmpc.Flowsheet(sample_time=1, horizon=2)
    fs.unit = dmpc.Subsystem()
    fs.unit.feed = dmpc.Input(fs.time, initial=0)
    fs.unit.feed.bounds = (0, 1)
    with pytest.raises(dmpc.DmpcError, match="unit.feed.bounds"):
        dmpc.solve(fs)


def node_classes(base=ExpressionBase):
    return {base}.union(*map(node_classes, base.__subclasses__()))


def example_of(node_class, x, p):
    """A node of a class, on operands that keep every operation defined. None if the class cannot be built so."""
    a = p if node_class.__name__.startswith("NPV_") else x
    operands = [(a, 2), (a,), (0.1, a, 2)]
    if issubclass(node_class, numeric_expr.Expr_ifExpression):
        operands = [(a <= 1, a, 2)]
    elif issubclass(node_class, numeric_expr.MonomialTermExpression):
        operands = [(2, a)]
    elif issubclass(node_class, numeric_expr.NegationExpression | numeric_expr.UnaryFunctionExpression):
        operands = [(a,)]
    elif issubclass(node_class, relational_expr.RangedExpression):
        operands = [(0.1, a, 2)]
    elif issubclass(node_class, logical_expr.NotExpression):
        operands = [(a <= 1,)]
    elif issubclass(node_class, logical_expr.BooleanExpression) and node_class.__module__ == logical_expr.__name__:
        operands = [(a <= 1, a >= 2)]
    extras = {"name": "sin", "fcn": math.sin, "strict": False}
    options = {name: extras[name] for name in inspect.signature(node_class).parameters if name in extras}
    for arguments in operands:
        try:
            node = node_class(list(arguments) if "Sum" in node_class.__name__ else arguments, **options)
            if len(node.args) == len(arguments):
                return node
        except (TypeError, ValueError, AttributeError, NotImplementedError, AssertionError):
            continue
    return None


def test_every_expression_node_has_its_value_or_is_refused():
    class Novelty(numeric_expr.ProductExpression):
        def _apply_operation(self, result):
            return math.hypot(*result)

    translated, refused = set(), set()
    for node_class in sorted(node_classes(), key=lambda one: one.__name__):
        fs = dmpc.Flowsheet()
        fs.unit = b = dmpc.Subsystem()
        b.x, b.p = pyo.Var(bounds=(0.7, 0.7), initialize=0.7), pyo.Param(initialize=0.7, mutable=True)
        node = example_of(node_class, b.x, b.p)
        if node is None or node_class.__name__.startswith("_"):
            # An abstract class, or one with operands of its own kind: it must be off the list or like its base.
            kinds = (accepted.operation_of(node_class), accepted.condition_of(node_class))
            is_sum = issubclass(node_class, numeric_expr.SumExpression)
            assert kinds == (None, None) or is_sum or node_class.__name__ == "TrivialRelationalExpression", node_class
            continue
        is_number = isinstance(node, numeric_expr.NumericValue)
        expression = node if is_number else numeric_expr.Expr_ifExpression((node, 5, 7))
        b.odd = dmpc.Cost(expr=numeric_expr.SumExpression([b.x, expression]))
        try:
            problem = Formulation(fs).problem
        except dmpc.DmpcError as error:
            assert "unit.odd" in str(error)
            refused.add(node_class)
            continue
        local = problem.subsystems[0]
        cost = evaluate([local.bound_tape], local.guess[None], problem.parameters)["cost"].item()
        assert cost == pytest.approx(pyo.value(b.odd)), node_class
        translated.add(node_class)
    assert {Novelty, logical_expr.XorExpression, numeric_expr.ExternalFunctionExpression}.isdisjoint(translated)
    assert Novelty in refused and len(refused) >= 20 and len(translated) >= 25
    assert {numeric_expr.MaxExpression, logical_expr.OrExpression, relational_expr.RangedExpression} <= translated
