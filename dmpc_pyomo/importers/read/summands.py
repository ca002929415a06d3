"""An expression taken apart into the terms that it adds up."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from pyomo.core.expr import numeric_expr as numeric
from pyomo.dae import Integral

from dmpc_pyomo.importers.read.inventory import Inventory


@dataclass(eq=False)
class Summand:
    factor: Any
    node: Any
    within: tuple[Any, ...]  # the named expressions around it, the outermost first

    @property
    def expression(self) -> Any:
        return self.factor * self.node


def is_time_integral(inventory: Inventory, node: Any) -> bool:
    component = node.parent_component() if getattr(node, "is_named_expression_type", bool)() else None
    return isinstance(component, Integral) and component.get_continuousset() is inventory.timeline.set


def summands(inventory: Inventory, expression: Any, within: tuple[Any, ...] = ()) -> Iterator[Summand]:
    """An integral over time is one term."""
    stack = [Summand(1, expression, within)]
    while stack:
        term = stack.pop()
        parts = _parts(inventory, term)
        if parts:
            stack.extend(reversed(parts))
        else:
            yield term


def _parts(inventory: Inventory, term: Summand) -> list[Summand]:
    factor = term.factor
    node = term.node
    within = term.within
    if not getattr(node, "is_expression_type", bool)() or is_time_integral(inventory, node):
        return []
    if node.is_named_expression_type():
        return [Summand(factor, node.expr, (*within, node))]
    if isinstance(node, numeric.SumExpression):
        return [Summand(factor, argument, within) for argument in node.args]
    if isinstance(node, numeric.NegationExpression):
        return [Summand(-factor, node.arg(0), within)]
    if isinstance(node, numeric.DivisionExpression) and _is_common(inventory, node.arg(1), node.arg(0)):
        return [Summand(factor / node.arg(1), node.arg(0), within)]
    if isinstance(node, numeric.ProductExpression):
        for common, rest in (node.args, node.args[::-1]):
            if _is_common(inventory, common, rest):
                return [Summand(factor * common, rest, within)]
    return []


def _is_common(inventory: Inventory, factor: Any, rest: Any) -> bool:
    """Whether to multiply out: by data always, and by shared variables where that parts subsystems."""
    variables = inventory.variables_in(factor)
    if not variables:
        return True
    if any(variable.owner for variable in variables):
        return False
    return len({variable.home for variable in inventory.variables_in(rest) if variable.owner}) > 1


def integrand(inventory: Inventory, integral: Any) -> dict[Any, list[Summand]]:
    """The terms under an Integral by time, with the weights of Pyomo's trapezoids taken off.

    Under None are those that have no time.
    """
    times = inventory.timeline.times
    edges = [times[0], *times, times[-1]]
    widths: dict[Any, float] = {
        time: (after - before) / 2 for before, time, after in zip(edges, times, edges[2:], strict=False)
    }
    span = times[-1] - times[0]
    terms: dict[Any, list[Summand]] = {}
    for term in summands(inventory, integral.expr, (integral,)):
        time = max(inventory.times_in(term.expression), default=None)
        terms.setdefault(time, []).append(Summand(term.factor / widths.get(time, span), term.node, term.within))
    return terms
