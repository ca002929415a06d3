"""The one list of what a model may hold. Whatever is not on it is refused by name.

Flowsheets and the plain Pyomo models of `decompose` are checked against the same list, so a component type or an
expression node that a later Pyomo adds is refused until it is entered here.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping
from operator import attrgetter
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.expr import logical_expr as logical
from pyomo.core.expr import numeric_expr as numeric
from pyomo.core.expr import relational_expr as relational
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.network import Arc, Port

from dmpc_pyomo import _pyomo
from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.language.couplings import Link, SharedResource
from dmpc_pyomo.language.guards.constructs import (
    refuse_construct,
    refuse_construct_around,
    refuse_marked_complementarity,
)
from dmpc_pyomo.language.measurements import Measurement
from dmpc_pyomo.language.quantities import Input, Interaction, Signal, State
from dmpc_pyomo.language.terms import Constraint, Cost

# Component types, as Pyomo files them under `ctype`. The first say nothing by themselves: they count only where an
# expression or a coupling uses them, and are checked there.
_PASSIVE = (
    *(pyo.Set, pyo.RangeSet, pyo.SetOf, ContinuousSet, pyo.Param, pyo.Expression, Integral, Port),
    *(pyo.BooleanVar, pyo.ExternalFunction, pyo.BuildAction, pyo.BuildCheck, pyo.Suffix),
)
_TRANSLATED = (pyo.Block, pyo.Piecewise, pyo.Var, DerivativeVar, pyo.Constraint)
_IN_PLAIN_MODELS_ONLY = {
    pyo.Objective: "is a Pyomo Objective. Declare it as a dmpc.Cost in its subsystem.",
    Arc: "is an Arc. Join its Ports by dmpc.Link(source=..., target=...).",
}
_IN_FLOWSHEETS_ONLY = (State, Input, Interaction, Cost, Measurement, Link, SharedResource)

# Suffixes that state constraints, where all others only carry hints and results.
_SOS_SUFFIXES = ("sosno", "ref")
# Python lets these be assigned to a declared component, and nothing would read them.
_UNREAD_ATTRIBUTES = frozenset(
    ("bounds", "lb", "ub", "value", "fixed", "initial", "soft", "discrete", "measured", "memory", "uncoordinated")
    + ("integral", "terminal", "noise", "move_weight", "rate_limit", "min_on", "min_off")
)

# Expression nodes, by the operation that the compiler records for them.
_OPERATIONS = (
    (numeric.SumExpression, "add"),
    (numeric.ProductExpression, "mul"),
    (numeric.DivisionExpression, "div"),
    (numeric.NegationExpression, "neg"),
    (numeric.PowExpression, "pow"),
    (numeric.UnaryFunctionExpression, "function"),
    (numeric.Expr_ifExpression, "if"),
    (numeric.MaxExpression, "max"),
    (numeric.MinExpression, "min"),
)
# The nodes that may be the condition of an Expr_if.
_CONDITIONS = (
    (relational.EqualityExpression, "compare"),
    (relational.InequalityExpression, "compare"),
    (relational.RangedExpression, "compare"),
    (relational.NotEqualExpression, "differ"),
    (logical.AndExpression, "and"),
    (logical.OrExpression, "or"),
    (logical.NotExpression, "not"),
)
_PLAIN_ROWS = frozenset((relational.EqualityExpression, relational.InequalityExpression))
FUNCTIONS = (
    *("exp", "log", "log10", "sqrt", "abs"),
    *("sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan", "asinh", "acosh", "atanh"),
)
FUNCTIONS_OF_DATA = ("floor", "ceil")  # they have no useful derivative, so their argument may hold no variable


@functools.cache
def operation_of(node_class: type) -> str | None:
    """What a numeric node does, or None if it is not on the list."""
    return _listed(node_class, _OPERATIONS)


@functools.cache
def condition_of(node_class: type) -> str | None:
    """What a logical node does, or None if it is not on the list."""
    return _listed(node_class, _CONDITIONS)


def _listed(node_class: type, entries: tuple[tuple[type, str], ...]) -> str | None:
    """A subclass from outside Pyomo's core that computes its own value is not what its base is."""
    computes = getattr(node_class, "_apply_operation", None)
    if not getattr(computes, "__module__", "").startswith("pyomo.core.expr"):
        return None
    return next((name for base, name in entries if issubclass(node_class, base)), None)


def components_of(block: Any, *, active: bool | None = True) -> Iterator[Any]:
    """The components of a block and of the blocks within it, whatever type those are filed under."""
    for component in block.component_objects(active=active, descend_into=False):
        yield component
        if isinstance(component, pyo.Block) and not component.is_reference():
            for inner in component.values():
                if inner.active or not active:
                    yield from components_of(inner, active=active)


def is_passive(component: Any) -> bool:
    """Whether a component leaves the problem as it is for as long as nothing uses it."""
    if isinstance(component, _IN_FLOWSHEETS_ONLY):
        return False
    return component.ctype in _PASSIVE or component.ctype in (pyo.Var, pyo.Block)


def check_flowsheet(flowsheet: Any) -> None:
    """Raise a DmpcError that names the first active component of a flowsheet that is not understood."""
    for component in components_of(flowsheet):
        if component.ctype in _IN_PLAIN_MODELS_ONLY:
            raise DmpcError(f"'{component.name}' {_IN_PLAIN_MODELS_ONLY[component.ctype]}")
        _check_component(component, flowsheet, None)
        check_attributes(component)
        if isinstance(component, pyo.Var) and not component.is_reference():
            for member in () if _is_all_real(component) else component.values():
                check_domain(member)


def _is_all_real(variable: Any) -> bool:
    """One member of each domain is asked."""
    members = _pyomo.members_of(variable).values()
    by_domain = dict(zip(map(id, map(attrgetter(_pyomo.DOMAIN), members)), members, strict=True))
    return all(member.is_continuous() for member in by_domain.values())


def check_plain_model(model: Any, time: Any) -> None:
    """The same for a model given to `decompose`, whose ContinuousSet `time` need not be discretised.

    Domains are left to `check_domain`, since such a model may hold variables that nothing uses.
    """
    for component in components_of(model):
        if isinstance(component, _IN_FLOWSHEETS_ONLY) or (
            isinstance(component, Constraint) and component._has_soft_member
        ):
            raise DmpcError(
                f"'{component.name}' is a component of dmpc's own language, whose meaning decompose would lose. "
                "Write it in plain Pyomo, or declare the whole model as a dmpc.Flowsheet."
            )
        if component.ctype not in _IN_PLAIN_MODELS_ONLY:
            _check_component(component, model, time)


def check_domain(variable: Any) -> None:
    """Refuse a member of a Var that is free and whose domain is no interval of reals, or of an Input's integers."""
    if variable.fixed or variable.is_continuous():
        return
    if variable.is_integer() and isinstance(variable.parent_component(), Input):
        return
    refuse_construct_around(variable, "integer variables, and only an Input can be one")
    name = variable.name
    if not any(one.is_continuous() for one in variable.parent_component().values()):
        name = variable.parent_component().name
    kind = "is an integer variable" if variable.is_integer() else f"has the domain {variable.domain}"
    raise DmpcError(
        f"'{name}' {kind}, and only an Input can be other than continuous: dmpc.Input(..., domain=pyo.Binary) or "
        "pyo.Integers. Declare it so, fix it, or relax its domain to Reals with bounds."
    )


def check_attributes(component: Any) -> None:
    """Refuse an option that was assigned to one of our components after its declaration, to no effect."""
    if not isinstance(component, (*_IN_FLOWSHEETS_ONLY, Signal, Constraint)) or isinstance(component, pyo.Block):
        return
    for name in sorted(_UNREAD_ATTRIBUTES.intersection(vars(component))):
        if not (isinstance(component, Input) and name in ("move_weight", "rate_limit")):
            raise DmpcError(
                f"'{component.name}.{name}' was assigned, which has no effect. Give the option where the component is "
                "declared. Bounds change by setlb and setub, and values member by member."
            )


def _check_component(component: Any, model: Any, time: Any) -> None:
    kind = component.ctype
    is_own_block = isinstance(component, pyo.Block) and kind.__module__.startswith("dmpc_pyomo.")
    if kind not in _PASSIVE and kind not in _TRANSLATED and not is_own_block:
        refuse_construct(component)
        if kind.__name__ in ("Disjunct", "Disjunction") and not hasattr(model, "_grid"):
            raise DmpcError(
                f"'{component.name}' is a {kind.__name__}, which cannot be translated. If the model has no time, apply "
                "TransformationFactory('gdp.bigm') first, which writes it with on/off variables."
            )
        raise _untranslatable(component, kind.__name__)
    if kind is pyo.Suffix and component.local_name in _SOS_SUFFIXES and len(component):
        raise _untranslatable(component, "Suffix that declares special ordered sets")
    if kind is pyo.Constraint:
        refuse_marked_complementarity(component)
    if isinstance(component, DerivativeVar | Integral):
        _check_discretised(component, time)
    if component.is_reference():
        check_reference(component, model)
    elif kind is pyo.Constraint and not _has_plain_rows(component):
        for member in component.values():
            _check_constraint(member)


def _untranslatable(component: Any, kind: str) -> DmpcError:
    return DmpcError(
        f"'{component.name}' is a {kind}, which cannot be translated. Write it as ordinary constraints on continuous "
        "variables, or deactivate it."
    )


def _has_plain_rows(constraint: Any) -> bool:
    """Whether all are Pyomo's own equations and inequalities, which need no closer look."""
    members = _pyomo.members_of(constraint).values()
    return set(map(type, members)) == {ConstraintData} and _PLAIN_ROWS.issuperset(
        map(type, map(attrgetter(_pyomo.RELATION), members))
    )


def _check_constraint(member: Any) -> None:
    if not member.active:
        return
    if not isinstance(member, ConstraintData) or getattr(member, _pyomo.RELATION, None) is None:
        raise _untranslatable(member.parent_component(), type(member.parent_component()).__name__)
    if isinstance(member.expr, relational.RangedExpression):
        try:
            member.to_bounded_expression()
        except ValueError:
            raise DmpcError(f"'{member.name}' is a range with a variable limit. Write two constraints.") from None
    elif condition_of(member.expr.__class__) != "compare":
        raise _untranslatable(member, type(member.expr).__name__)


def check_reference(reference: Any, model: Any) -> None:
    """A Reference is passed over, which is right only if what it states is met in its own place."""
    if isinstance(reference, Mapping):  # a MatrixConstraint calls itself a Reference, yet holds its own rows
        raise _untranslatable(reference, type(reference).__name__)
    for member in reference.values() if reference.ctype in (pyo.Constraint, pyo.Block) else ():
        if member.active and member.model() is not model.model():
            raise DmpcError(
                f"'{reference.name}' refers to '{member.name}', which is part of another model. Declare it in this one."
            )


def _check_discretised(component: Any, time: Any) -> None:
    is_derivative = isinstance(component, DerivativeVar)
    sets = component.get_continuousset_list() if is_derivative else [component.get_continuousset()]
    for one in sets:
        if one is not time and "scheme" not in one.get_discretization_info():
            mend = ""
            if hasattr(component.model(), "_grid"):
                mend = " For a derivative in time, declare a dmpc.State and use its dot."
            elif time is None:
                mend = " If it is the time, name it by time=, with inputs= and sample_time=."
            raise DmpcError(f"'{component.name}' is taken over '{one.name}'. Discretise that set first.{mend}")
    is_defined = component.parent_block().component(f"{component.local_name}_disc_eq") is not None
    if is_derivative and not is_defined and not any(one is time for one in sets):
        raise DmpcError(
            f"No equation ties '{component.name}' to '{component.get_state_var().name}', since it was declared after "
            f"'{sets[0].name}' was discretised. Declare it before."
        )
