"""Walking Pyomo expressions, more quickly than Pyomo's general visitors do."""

from __future__ import annotations

from typing import Any

from pyomo.common.numeric_types import native_types
from pyomo.core.expr import MonomialTermExpression


def leaves(expression: Any) -> list[Any]:
    """The variables and Params of an expression, each once."""
    found: dict[int, Any] = {}
    visited: set[int] = set()
    stack = [expression]
    while stack:
        node = stack.pop()
        if node.__class__ is MonomialTermExpression:  # most of a large linear model
            stack += node.args[::-1]
            continue
        if node.__class__ in native_types or not hasattr(node, "is_expression_type"):
            continue
        if not node.is_expression_type():
            found[id(node)] = node
        elif id(node) not in visited:
            visited.add(id(node))
            stack.extend(reversed(node.args))
    return list(found.values())
