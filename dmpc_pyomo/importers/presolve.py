"""The variables of a steady-state model that no decision can move, solved for as starting values.

Modelling libraries leave defaults, such as a flow of 1, that may be a thousand times off.
"""

from __future__ import annotations

from typing import Any

from pyomo.core.expr.numeric_expr import MonomialTermExpression

from dmpc_pyomo.importers.dynamic.sequence import Sequence
from dmpc_pyomo.importers.read.inventory import Inventory, Quantity
from dmpc_pyomo.importers.read.pairing import pair
from dmpc_pyomo.language.expressions import walk


class Presolve:
    def __init__(self, inventory: Inventory) -> None:
        needs = {
            relation: inventory.variables_in(*_live_variables(relation.at[None][1]))
            for relation in inventory.relations
            if relation.is_equation
        }
        unknown = pair({relation: dict.fromkeys(own, 0) for relation, own in needs.items()}, lambda _: 1)
        self._sequence = sequence = Sequence(inventory, needs, unknown)
        self._skipped = {variable for own in needs.values() for variable in own if variable not in sequence.setter}
        for block in sequence.blocks:
            # Equations that join subsystems in a loop are the coordination's to solve.
            if len({unknown[relation].owner for relation in block} - {None}) > 1:
                self._skipped.update(unknown[relation] for relation in block)

    def values(self) -> dict[Quantity, float]:
        return self._sequence.solve(self._skipped)[0]


def _live_variables(expression: Any) -> list[Any]:
    """The leaves, less those multiplied by zero, as a solvent's part in a reaction is."""
    return [node for node in walk(expression, lambda node: not _is_times_zero(node)) if not node.is_expression_type()]


def _is_times_zero(node: Any) -> bool:
    return isinstance(node, MonomialTermExpression) and isinstance(node.arg(0), int | float) and not node.arg(0)
