"""The flowsheet's stand-ins for the user's quantities, and expressions rewritten in them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core.base.expression import ExpressionData
from pyomo.core.expr import numeric_expr as numeric

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.importers.dynamic.clocks import check_integrand
from dmpc_pyomo.importers.dynamic.time_map import TimeMap
from dmpc_pyomo.importers.read.inventory import Inventory, Quantity
from dmpc_pyomo.importers.read.notes import Notes
from dmpc_pyomo.importers.read.summands import Summand, integrand, is_time_integral
from dmpc_pyomo.importers.split.assignment import Assignment
from dmpc_pyomo.language.couplings import Link, SharedResource
from dmpc_pyomo.language.flowsheet import Subsystem
from dmpc_pyomo.language.quantities import Input, Interaction, Signal, State

_FUNCTIONS_OF_ANY_NUMBER = ("sin", "cos", "tanh", "atan", "asinh", "abs")


def attach(block: Any, name: str, component: Any) -> Any:
    """Add a generated component, which goes by the user's `name` and takes the user's numbers as written."""
    attribute = name
    while hasattr(block, attribute):
        attribute += "_"
    component._alias = name
    block.add_component(attribute, component)
    return component


@dataclass(frozen=True)
class Place:
    """Where an expression goes. With a `point`, all of it is taken there; without, at the times that it names."""

    subsystem: str | None
    point: float | None
    subject: str


class VariableMap:
    def __init__(
        self, flowsheet: Any, inventory: Inventory, assignment: Assignment, names: list[str], notes: Notes
    ) -> None:
        self._notes = notes
        self.flowsheet = flowsheet
        self.inventory = inventory
        self._assignment = assignment
        self.grid = TimeMap(flowsheet, inventory.timeline) if inventory.timeline.times else None
        self.blocks = {name: attach(flowsheet, name, Subsystem()) for name in names}
        self.originals: dict[Quantity, Any] = {}
        self.signals: dict[Quantity, Any] = {}
        self.copies: dict[tuple[Quantity, str], Any] = {}
        self.bounded: set[tuple[Quantity, str]] = set()  # the copies that need their original's bounds
        self.remembered: set[Quantity] = set()  # the inputs whose value before the start matters
        self._named: dict[tuple[Any, ...], Any] = {}

    def _sets(self, quantity: Quantity) -> tuple[Any, ...]:
        return (self.flowsheet.time,) if quantity.timed else ()

    def original(self, quantity: Quantity) -> Any:
        """The variable that stands for a quantity in the subsystem that decides it."""
        if quantity.state:
            return self.original(quantity.state).dot
        if quantity not in self.originals:
            kinds = {"state": State, "input": Input, "algebraic": pyo.Var}
            kind = Interaction if quantity in self._assignment.streams else kinds[quantity.kind]
            quantity.home = quantity.home or next(iter(self.blocks))
            self.originals[quantity] = attach(self.blocks[quantity.home], quantity.name, kind(*self._sets(quantity)))
        return self.originals[quantity]

    def signal(self, quantity: Quantity) -> Any:
        if quantity not in self.signals:
            block = self.blocks[quantity.owner] if quantity.owner else self.flowsheet
            self.signals[quantity] = attach(block, quantity.name, Signal(self.flowsheet.time))
        return self.signals[quantity]

    def _variable(self, quantity: Quantity, subsystem: str | None, needs_bounds: bool) -> Any:
        original = self.original(quantity)
        if subsystem is None or subsystem == quantity.root.home:
            return original
        key = (quantity, subsystem)
        if key not in self.copies:
            name = f"{quantity.name}@{subsystem}"
            block = self.blocks[subsystem]
            if self.grid and not quantity.timed:
                # An Interaction has time wherever the flowsheet does.
                copy = attach(block, name, pyo.Var())
                attach(self.flowsheet, name, SharedResource(uses=[copy, -original], minimum=0, capacity=0))
            else:
                copy = attach(block, name, Interaction(*self._sets(quantity)))
                attach(self.flowsheet, name, Link(source=original, target=copy))
            self.copies[key] = copy
        if needs_bounds:
            self.bounded.add(key)
        return self.copies[key]

    def rewrite(self, node: Any, place: Place, needs_bounds: bool = False) -> Any:
        """Params and fixed variables with no time stay the user's own, so that changes to them count."""
        if node.__class__ in native_types or not hasattr(node, "is_expression_type"):
            return node
        if not node.is_expression_type():
            return self._leaf(node, place, needs_bounds)
        if node.is_named_expression_type():
            key = (id(node), place.subsystem, place.point, needs_bounds)
            if key not in self._named:
                self._named[key] = (ExpressionData(self._definition(node, place, needs_bounds)), node)
            return self._named[key][0]
        if isinstance(node, numeric.ExternalFunctionExpression):
            raise DmpcError(
                f"'{place.subject}' calls the external function '{node.getname()}', whose exact derivatives cannot "
                "be compiled. Write it as a Pyomo expression, or fit a smooth formula to it."
            )
        arguments = [
            self.rewrite(argument, place, needs_bounds or _limits_domain(node, position))
            for position, argument in enumerate(node.args)
        ]
        if isinstance(node, numeric.SumExpression):
            return numeric.SumExpression(arguments)
        if isinstance(node, numeric.ProductExpression):
            return numeric.ProductExpression(tuple(arguments))
        return node.create_node_with_local_data(tuple(arguments))

    def _definition(self, named: Any, place: Place, needs_bounds: bool) -> Any:
        if named.expr is None:
            raise DmpcError(f"'{place.subject}' uses '{named.name}', which has no expression. Give it one.")
        if self.grid is None or not is_time_integral(self.inventory, named):
            return self.rewrite(named.expr, place, needs_bounds)
        return sum(
            weight * self.rewrite(term.expression, Place(place.subsystem, point, place.subject), needs_bounds)
            for point, weight, term in self.spread(Summand(1, named, ()))
        )

    def spread(self, term: Summand) -> list[tuple[float, float, Summand]]:
        """An integral over time as its integrand's terms, each with a point and a weight. Empty for any other."""
        if self.grid is None or not is_time_integral(self.inventory, term.node):
            return []
        by_time = integrand(self.inventory, term.node)
        check_integrand(self.inventory, term.node, by_time, self._notes)
        self._notes.add(f"The Integral '{term.node.name}' is taken by Radau quadrature, not by trapezoids.")
        return [
            (point, weight, Summand(term.factor * inner.factor, inner.node, term.within + inner.within))
            for point, weight in self.grid.quadrature().items()
            for inner in by_time.get(None, []) + by_time.get(self.grid.time_of(point), [])
        ]

    def _leaf(self, leaf: Any, place: Place, needs_bounds: bool) -> Any:
        quantity, time = self.inventory.where.get(id(leaf), (None, None))
        if quantity is None or quantity.kind == "data":
            return leaf
        if quantity.kind == "zero":
            return 0.0
        grid = self.grid
        if grid is None or (time is None and quantity.is_free):
            return self._variable(quantity, place.subsystem, needs_bounds)
        elapsed = place.point or (0.0 if time is None else grid.elapsed(time, place.subject))
        if quantity.kind == "signal":
            return self.signal(quantity)[place.point or grid.sample_end(elapsed)]
        if not elapsed and quantity.kind == "input":
            self.remembered.add(quantity)
            return self.original(quantity).past(grid.points[0], 1)
        variable = self._variable(quantity, place.subsystem, needs_bounds)
        if place.point or quantity.kind == "input":
            return variable[place.point or grid.sample_end(elapsed)]
        weights = grid.weights(elapsed, isinstance(variable, State))
        return sum(weight * variable[point] if weight != 1 else variable[point] for point, weight in weights.items())


def _limits_domain(node: Any, position: int) -> bool:
    """Whether an operation is undefined, or overflows, for some values of its argument at `position`."""
    if isinstance(node, numeric.DivisionExpression):
        return position == 1
    if isinstance(node, numeric.PowExpression):
        exponent = node.arg(1)
        return not (isinstance(exponent, int | float) and exponent >= 0 and exponent == int(exponent))
    return isinstance(node, numeric.UnaryFunctionExpression) and node.getname() not in _FUNCTIONS_OF_ANY_NUMBER
