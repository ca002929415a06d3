"""The model at its first time: initial states from its initial conditions, and the values that go with them."""

from __future__ import annotations

import graphlib
import math
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from dmpc_pyomo._errors import DmpcError, listing
from dmpc_pyomo.adoption.inventory import Inventory, Quantity, Relation
from dmpc_pyomo.adoption.pairing import pair, reachable
from dmpc_pyomo.adoption.roots import Equations
from dmpc_pyomo.problems.parameters import bounds_of

# Where the equations leave a choice, states and inputs keep the values that they have.
_RELUCTANCE = {"algebraic": 0, "derivative": 0, "state": 1, "input": 2}


class Start:
    """An equation of motion that skips the first time is borrowed from the next, and counts least."""

    def __init__(self, inventory: Inventory, conditions: list[Relation]) -> None:
        self._inventory, self._conditions = inventory, conditions
        first = inventory.timeline.first
        for condition in conditions:
            condition.variables = inventory.variables_in(condition.at[None][1])
        timeless = [one for one in inventory.relations if one.is_equation and not any(v.timed for v in one.variables)]
        ranks = {one: 2 if first in one.at else 1 for one in inventory.relations if one.determines}
        ranks |= dict.fromkeys([*timeless, *conditions], 3)
        costs = {
            relation: {
                variable: _RELUCTANCE[variable.kind]
                for variable in relation.variables
                if not self.member(variable).fixed
                and (variable.kind != "input" or rank > 1)
                and (variable.timed or relation in timeless)
            }
            for relation, rank in ranks.items()
        }
        self._unknown = pair(costs, ranks.__getitem__)
        self._setter = {variable: relation for relation, variable in self._unknown.items()}
        self._states = [one for one in inventory.used_after_start() if one.kind == "state"]
        self.loose = [one for one in self._states if one not in self._setter and not self.member(one).fixed]
        # All that the initial states depend on.
        self.decisive = set(reachable(self._states, lambda v: self._setter[v].variables if v in self._setter else []))

    def member(self, quantity: Quantity) -> Any:
        return quantity.at[min(quantity.at) if quantity.timed else None]

    def values(self) -> dict[Quantity, float]:
        """Every state's value, and those of the other variables that could be found."""
        for state in self._states:
            if state not in self._setter and self.member(state).value is None:
                raise DmpcError(f"The state '{state.name}' has no initial value. Fix '{self.member(state).name}'.")
        values = {state: self._guess(state) for state in self._states if state not in self._setter}
        failed: set[Quantity] = set()
        for block in self._blocks():
            unknowns = [self._unknown[relation] for relation in block]
            found = None
            if not any(variable in failed for relation in block for variable in relation.variables):
                bounds = np.array([bounds_of(self.member(variable)) for variable in unknowns])
                found = self._equations(block, unknowns, values).solve(list(map(self._guess, unknowns)), *bounds.T)
            if found is not None:
                values |= dict(zip(unknowns, found.tolist(), strict=True))
            elif self.decisive.isdisjoint(unknowns):
                failed.update(unknowns)
            else:
                raise DmpcError(
                    f"The initial states cannot be found: {listing(one.name for one in block)} gave no solution for "
                    f"{listing(one.name for one in unknowns)} within their bounds. Initialise the model, or fix the "
                    "states at the first time."
                )
        for condition in self._conditions:
            is_checked = condition not in self._unknown and failed.isdisjoint(condition.variables)
            if is_checked and not self._equations([condition], condition.variables, values).hold_at(
                [values.get(variable, self._guess(variable)) for variable in condition.variables]
            ):
                raise DmpcError(
                    f"The initial condition '{condition.name}' contradicts the others, or what is fixed at the first "
                    "time. Remove one of them."
                )
        return values

    def _blocks(self) -> list[list[Relation]]:
        """The smallest sets of equations that must be solved together, in order."""
        rows = list(self._unknown)
        position = {relation: index for index, relation in enumerate(rows)}
        needs = [(position[one], position[self._setter[v]]) for one in rows for v in one.variables if v in self._setter]
        if not needs:
            return []
        graph = csr_array((np.ones(len(needs)), tuple(zip(*needs, strict=True))), shape=(len(rows), len(rows)))
        labels = connected_components(graph, connection="strong")[1].tolist()
        blocks: dict[int, list[Relation]] = {}
        order: graphlib.TopologicalSorter[int] = graphlib.TopologicalSorter()
        for relation, label in zip(rows, labels, strict=True):
            blocks.setdefault(label, []).append(relation)
        for row, needed in needs:
            order.add(labels[row], *{labels[needed]} - {labels[row]})
        return [blocks[label] for label in order.static_order()]

    def _guess(self, quantity: Quantity) -> float:
        members = (self.member(quantity), *quantity.at.values())
        value = next((member.value for member in members if member.value is not None), None)
        if value is not None:
            return float(value)
        lower, upper = bounds_of(members[0])
        return min(max(0.0 if quantity.kind in ("input", "derivative") else 1.0, lower), upper)

    def _equations(self, block: list[Relation], unknowns: list[Quantity], values: dict[Quantity, float]) -> Equations:
        position = {variable: index for index, variable in enumerate(unknowns)}

        def meaning(leaf: Any) -> int | float:
            quantity = self._inventory.where.get(id(leaf), (None,))[0]
            if quantity in position:
                return position[quantity]
            if quantity is None or not quantity.is_free:
                value = pyo.value(leaf if quantity is None else self.member(quantity), exception=False)
                return 0.0 if quantity and quantity.kind == "zero" else math.nan if value is None else float(value)
            return values[quantity] if quantity in values else self._guess(quantity)

        sides = {one.name: one.at[None if None in one.at else min(one.at)] for one in block}
        return Equations({name: body - upper for name, (_, body, upper) in sides.items()}, len(unknowns), meaning)
