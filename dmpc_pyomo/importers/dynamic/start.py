"""A dynamic model at its first time: initial states from its conditions, and the values that go with them."""

from __future__ import annotations

from dmpc_pyomo._errors import DmpcError, listing
from dmpc_pyomo.importers.dynamic.sequence import Sequence, first_member, first_sides, guess
from dmpc_pyomo.importers.read.inventory import Inventory, Quantity, Relation
from dmpc_pyomo.importers.read.pairing import pair, reachable

# Where the equations leave a choice, states and inputs keep the values that they have.
_RELUCTANCE = {"algebraic": 0, "derivative": 0, "state": 1, "input": 2}


class Start:
    """An equation of motion that skips the first time is borrowed from the next, and counts least."""

    def __init__(self, inventory: Inventory, conditions: list[Relation]) -> None:
        self._conditions = conditions
        first = inventory.timeline.first
        for condition in conditions:
            condition.variables = inventory.variables_in(condition.at[None][1])
        timeless = [one for one in inventory.relations if one.is_equation and not any(v.timed for v in one.variables)]
        ranks = {one: 2 if first in one.at else 1 for one in inventory.relations if one.determines}
        ranks |= dict.fromkeys([*timeless, *conditions], 3)
        needs = {relation: inventory.live_variables_in(first_sides(relation)[1]) for relation in ranks}
        costs = {
            relation: {
                variable: _RELUCTANCE[variable.kind]
                for variable in needs[relation]
                if not first_member(variable).fixed
                and (variable.kind != "input" or rank > 1)
                and (variable.timed or relation in timeless)
            }
            for relation, rank in ranks.items()
        }
        self._sequence = Sequence(inventory, needs, pair(costs, ranks.__getitem__))
        setter = self._sequence.setter
        states = [one for one in inventory.used_after_start() if one.kind == "state"]
        self._given = [state for state in states if state not in setter]
        self.loose = [state for state in self._given if not first_member(state).fixed]
        # All that the initial states depend on.
        self.decisive = set(reachable(states, lambda one: needs[setter[one]] if one in setter else []))

    def values(self) -> dict[Quantity, float]:
        """Every state's value, and those of the other variables that could be found."""
        for state in self._given:
            if first_member(state).value is None:
                raise DmpcError(f"The state '{state.name}' has no initial value. Fix '{first_member(state).name}'.")
        sequence = self._sequence
        values, failures = sequence.solve(set())
        for block in failures:
            if not self.decisive.isdisjoint(unknowns := [sequence.unknown[relation] for relation in block]):
                raise DmpcError(
                    f"The initial states cannot be found: {listing(one.name for one in block)} gave no solution for "
                    f"{listing(one.name for one in unknowns)} within their bounds. Initialise the model, or fix the "
                    "states at the first time."
                )
        for condition in self._conditions:
            variables = condition.variables
            if condition in sequence.unknown or any(one in sequence.setter and one not in values for one in variables):
                continue
            there = [values.get(variable, guess(variable)) for variable in variables]
            if not sequence.equations([condition], variables, values).hold_at(there):
                raise DmpcError(
                    f"The initial condition '{condition.name}' contradicts the others, or what is fixed at the first "
                    "time. Remove one of them."
                )
        return values | {state: guess(state) for state in self._given}
