"""Walking Pyomo expressions, more quickly than Pyomo's general visitors do."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

from pyomo.common.numeric_types import native_types
from pyomo.core.expr import MonomialTermExpression, NegationExpression

# What a class of node is, learnt from its first instance. Asking each node costs several calls.
_IGNORED, _LEAF, _SMALL, _BRANCH = range(4)
_KINDS: dict[type, int] = dict.fromkeys(native_types, _IGNORED)
_SMALL_CLASSES = (MonomialTermExpression, NegationExpression)  # too small to be worth remembering as visited


def leaves(expression: Any) -> list[Any]:
    """The variables and Params of an expression, each once."""
    found: dict[int, Any] = {}
    visited: set[int] = set()
    stack = [expression]
    kinds = _KINDS
    while stack:
        node = stack.pop()
        try:
            kind = kinds[node.__class__]
        except KeyError:
            kind = kinds[node.__class__] = _kind_of(node)
        if kind == _LEAF:
            found[id(node)] = node
        elif kind == _SMALL:
            stack += node.args[::-1]
        elif kind == _BRANCH and (key := id(node)) not in visited:
            visited.add(key)
            stack += node.args[::-1]
    return list(found.values())


def walk(expression: Any, enters: Callable[[Any], bool] = lambda node: True) -> Iterator[Any]:
    """Each operation and leaf that is no plain number, once, and the outer ones first.

    The arguments of an operation are left out unless it `enters` that.
    """
    waiting = [expression]
    seen = set()
    while waiting:
        node = waiting.pop()
        if hasattr(node, "is_expression_type") and id(node) not in seen:
            seen.add(id(node))
            yield node
            if node.is_expression_type() and enters(node):
                waiting += node.args


def _kind_of(node: Any) -> int:
    if not hasattr(node, "is_expression_type"):
        return _IGNORED
    return _SMALL if node.__class__ in _SMALL_CLASSES else _BRANCH if node.is_expression_type() else _LEAF
