"""Equations paired with unknowns, solved block after block at the model's first time."""

from __future__ import annotations

import graphlib
import math
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from dmpc_pyomo.compiler.grid.parameters import bounds_of
from dmpc_pyomo.importers.read.inventory import Inventory, Quantity, Relation, Sides
from dmpc_pyomo.importers.read.roots import Equations


def first_member(quantity: Quantity) -> Any:
    return quantity.at[min(quantity.at) if quantity.timed else None]


def first_sides(relation: Relation) -> Sides:
    return relation.at[None if None in relation.at else min(relation.at)]


def guess(quantity: Quantity) -> float:
    members = (first_member(quantity), *quantity.at.values())
    value = next((member.value for member in members if member.value is not None), None)
    if value is not None:
        return float(value)
    lower, upper = bounds_of(members[0])
    return min(max(0.0 if quantity.kind in ("input", "derivative") else 1.0, lower), upper)


class Sequence:
    """`needs` has the variables of each equation, and `unknown` the one that it is solved for."""

    def __init__(
        self, inventory: Inventory, needs: dict[Relation, list[Quantity]], unknown: dict[Relation, Quantity]
    ) -> None:
        self._inventory = inventory
        self._needs = needs
        self.unknown = unknown
        self.setter = {variable: relation for relation, variable in unknown.items()}
        self.blocks = self._blocks() if unknown else []

    def _blocks(self) -> list[list[Relation]]:
        """The smallest sets of equations that must be solved together, in order."""
        rows = list(self.unknown)
        setter = self.setter
        position = {relation: index for index, relation in enumerate(rows)}
        needs = [(position[one], position[setter[v]]) for one in rows for v in self._needs[one] if v in setter]
        graph = csr_array((np.ones(len(needs)), tuple(zip(*needs, strict=True))), shape=(len(rows), len(rows)))
        labels = connected_components(graph, connection="strong")[1].tolist()
        blocks: dict[int, list[Relation]] = {}
        order: graphlib.TopologicalSorter[int] = graphlib.TopologicalSorter()
        for relation, label in zip(rows, labels, strict=True):
            blocks.setdefault(label, []).append(relation)
        for row, needed in needs:
            order.add(labels[row], *{labels[needed]} - {labels[row]})
        return [blocks[label] for label in order.static_order()]

    def solve(self, skipped: set[Quantity]) -> tuple[dict[Quantity, float], list[list[Relation]]]:
        """The values found, and the blocks that failed. What depends on those, or on `skipped`, is left out."""
        values: dict[Quantity, float] = {}
        failures = []
        lost = set(skipped)
        for block in self.blocks:
            unknowns = [self.unknown[relation] for relation in block]
            if not any(variable in lost for relation in block for variable in self._needs[relation]):
                bounds = np.array([bounds_of(first_member(variable)) for variable in unknowns])
                found = self.equations(block, unknowns, values).solve(list(map(guess, unknowns)), *bounds.T)
                if found is not None:
                    values |= dict(zip(unknowns, found.tolist(), strict=True))
                    continue
                failures.append(block)
            lost.update(unknowns)
        return values, failures

    def equations(self, block: list[Relation], unknowns: list[Quantity], values: dict[Quantity, float]) -> Equations:
        position = {variable: index for index, variable in enumerate(unknowns)}

        def meaning(leaf: Any) -> int | float:
            quantity = self._inventory.where.get(id(leaf), (None,))[0]
            if quantity in position:
                return position[quantity]
            if quantity is None or not quantity.is_free:
                value = pyo.value(leaf if quantity is None else first_member(quantity), exception=False)
                return 0.0 if quantity and quantity.kind == "zero" else math.nan if value is None else float(value)
            return values[quantity] if quantity in values else guess(quantity)

        sides = {one.name: first_sides(one) for one in block}
        return Equations({name: body - upper for name, (_, body, upper) in sides.items()}, len(unknowns), meaning)
