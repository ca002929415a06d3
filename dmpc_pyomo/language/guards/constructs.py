"""The constructs that stand for a choice among pieces, so that a refusal can name its true cause.

A Piecewise, a complementarity and a network of ReLUs are all written out as integers, special ordered sets or
inequalities. What those leave behind looks like an integer variable, or a missing equation.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import ProductExpression

from dmpc_pyomo import _pyomo
from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.language.expressions import leaves

_FOR_A_COMPLEMENTARITY = (
    "Write it as one equation: dmpc.minimum(a, b) == 0 for 0 <= a, 0 <= b and a * b == 0, or x == dmpc.maximum(y, 0). "
    "If the model has no time, TransformationFactory('mpec.simple_nonlinear') serves too."
)
# What each is called and what to do, by the package or module that defines its block.
_CONSTRUCTS = {
    "omlt": (
        "an OMLT network",
        "Use smooth activations, such as tanh, sigmoid or softplus, with FullSpaceSmoothNNFormulation or "
        "ReducedSpaceSmoothNNFormulation, or write each ReLU as dmpc.maximum(x, 0).",
    ),
    "pyomo.mpec": ("a complementarity", _FOR_A_COMPLEMENTARITY),
    "pyomo.core.base.piecewise": ("a Piecewise", "Write it as the equation y == dmpc.Table(xs, ys)(x)."),
    "pyomo.contrib.piecewise": ("a piecewise linear function", "Write it as y == dmpc.Table(xs, ys)(x)."),
}
_BY_INEQUALITIES = "inequalities, which determine no variable, though a state, link or sensor depends on it"
_NEAR_ZERO = 1e-2  # the most by which modellers relax a * b <= 0


def refuse_construct_around(component: Any, written_with: str) -> None:
    """Raise if a component or member is part of a construct, and name the outermost."""
    refusal = None
    block = component.parent_block()
    while block is not None:
        for module, (kind, mend) in _CONSTRUCTS.items():
            if any(base.__module__.startswith(module) for base in type(block).__mro__):
                refusal = f"'{block.parent_component().name}' is {kind} that is written with {written_with}. {mend}"
        block = block.parent_block()
    if refusal:
        raise DmpcError(refusal)


def refuse_construct(component: Any) -> None:
    """Raise if a component that cannot be translated is a construct, or part of one."""
    refuse_construct_around(component, f"a {component.ctype.__name__}, which cannot be translated")
    if component.ctype.__name__ == "Complementarity":
        raise DmpcError(
            f"'{component.name}' is a Complementarity, which cannot be translated. {_FOR_A_COMPLEMENTARITY}"
        )


def refuse_marked_complementarity(constraint: Any) -> None:
    """Raise if a constraint only looks ordinary: read as such, it would let both sides be above 0."""
    if any(hasattr(constraint, mark) for mark in _pyomo.COMPLEMENTARITY_MARKS):
        refuse_construct_around(constraint, "a mark that only solvers for complementarities read")


def refuse_choices(inequalities: Iterable[Any]) -> None:
    """Raise if one of these constraints, on variables that lack an equation, was meant to take its place."""
    for constraint in inequalities:
        refuse_construct_around(constraint, _BY_INEQUALITIES)
        if _is_complementarity(constraint):
            raise DmpcError(
                f"'{constraint.parent_component().name}' is a complementarity that is written with "
                f"{_BY_INEQUALITIES}. {_FOR_A_COMPLEMENTARITY}"
            )


def _is_complementarity(constraint: Any) -> bool:
    lower, body, upper = constraint.to_bounded_expression()
    if lower is not None or upper is None or not isinstance(body, ProductExpression):
        return False
    limit = pyo.value(upper, exception=False)
    return limit is not None and 0 <= limit <= _NEAR_ZERO and all(map(_has_free_variable, body.args))


def _has_free_variable(expression: Any) -> bool:
    return any(leaf.is_variable_type() and not leaf.fixed for leaf in leaves(expression))
