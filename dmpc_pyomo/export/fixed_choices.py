"""Makes the choices of a model that its fixed variables decide, where that leaves a linear or quadratic program.

Pyomo's interface to HiGHS takes any Expr_if for nonlinear, even one whose condition is fixed.
"""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import Expr_ifExpression
from pyomo.core.expr.relational_expr import EqualityExpression
from pyomo.core.expr.visitor import ExpressionReplacementVisitor

from dmpc_pyomo.export.pyomo_models import attach

_STRICT = 1e-3  # of the gap in a strict comparison: this much must stay, which is well above a solver's tolerance


def make_fixed_choices(model: Any) -> None:
    """The constraints `choices` keep each condition as it is, so that data which would choose otherwise are refused."""
    chooser = _Chooser()
    rewritten = []
    for item in model.component_data_objects((pyo.Constraint, pyo.Objective)):
        expression = chooser.walk_expression(item.expr)
        is_objective = item.ctype is pyo.Objective
        degrees = [side.polynomial_degree() for side in ([expression] if is_objective else _sides(expression))]
        if any(degree is None or degree > (2 if is_objective else 1) for degree in degrees):
            return
        rewritten.append((item, expression))
    if not chooser.conditions:
        return
    for item, expression in rewritten:
        item.set_value(expression)
    choices = attach(model, "choices", pyo.ConstraintList())
    for condition in chooser.conditions.values():
        choices.add(_as_it_is(condition))


def _sides(relation: Any) -> list[Any]:
    return [side for side in relation.args if hasattr(side, "polynomial_degree")]


class _Chooser(ExpressionReplacementVisitor):
    def __init__(self) -> None:
        super().__init__()
        self.conditions: dict[str, Any] = {}  # by their text, since many rows share one

    def exitNode(self, node: Any, data: Any) -> Any:
        new = super().exitNode(node, data)
        if not isinstance(new, Expr_ifExpression):
            return new
        condition, then, otherwise = new.args
        holds = pyo.value(condition, exception=False) if pyo.is_fixed(condition) else None
        if holds is None:
            return new
        if pyo.is_potentially_variable(condition):
            self.conditions[str(condition)] = condition
        return then if holds else otherwise


def _as_it_is(condition: Any) -> Any:
    """A constraint that holds while the comparison comes out as it does now."""
    left, right = condition.args
    gap = pyo.value(right - left)
    holds = bool(pyo.value(condition))
    if isinstance(condition, EqualityExpression):
        if holds:
            return right - left == 0
    elif holds and not condition.strict:
        return right - left >= 0
    elif condition.strict and not holds:
        return right - left <= 0
    return (right - left) / gap >= _STRICT
