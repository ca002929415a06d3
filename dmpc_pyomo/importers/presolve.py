"""The variables of a steady-state model that no decision can move, solved for as starting values.

Modelling libraries leave defaults, such as a flow of 1, that may be a thousand times off.
"""

from __future__ import annotations

from dmpc_pyomo.importers.dynamic.sequence import Sequence
from dmpc_pyomo.importers.read.inventory import Inventory, Quantity
from dmpc_pyomo.importers.read.pairing import pair


class Presolve:
    def __init__(self, inventory: Inventory) -> None:
        needs = {
            relation: inventory.live_variables_in(relation.at[None][1])
            for relation in inventory.relations
            if relation.is_equation
        }
        costs = {relation: {one: 0 for one in own if one.kind != "input"} for relation, own in needs.items()}
        unknown = pair(costs, lambda _: 1)
        self._sequence = sequence = Sequence(inventory, needs, unknown)
        self._skipped = {variable for own in needs.values() for variable in own if variable not in sequence.setter}
        for block in sequence.blocks:
            # Equations that join subsystems in a loop are the coordination's to solve.
            if len({unknown[relation].owner for relation in block} - {None}) > 1:
                self._skipped.update(unknown[relation] for relation in block)

    def values(self) -> dict[Quantity, float]:
        return self._sequence.solve(self._skipped)[0]
