"""A model read into quantities and relations that are ready to be allotted."""

from __future__ import annotations

from dmpc_pyomo._errors import listing
from dmpc_pyomo.importers.dynamic import equation_matching as motion
from dmpc_pyomo.importers.dynamic.changing_data import data_change
from dmpc_pyomo.importers.dynamic.clocks import check_clocks
from dmpc_pyomo.importers.dynamic.instants import sort_by_instant
from dmpc_pyomo.importers.dynamic.roles import give_roles, input_settings, named
from dmpc_pyomo.importers.dynamic.sequence import first_member
from dmpc_pyomo.importers.dynamic.start import Start
from dmpc_pyomo.importers.presolve import Presolve
from dmpc_pyomo.importers.read.arcs import read_arcs
from dmpc_pyomo.importers.read.integers import take_integers
from dmpc_pyomo.importers.read.inventory import Inventory, Quantity, Relation
from dmpc_pyomo.importers.read.notes import Notes
from dmpc_pyomo.importers.read.repeats import repeated_blocks
from dmpc_pyomo.importers.read.request import DecomposeArguments
from dmpc_pyomo.importers.read.timeline import Timeline
from dmpc_pyomo.importers.split.ownership import Ownership
from dmpc_pyomo.importers.variable_map import VariableMap


class ModelReading:
    def __init__(self, request: DecomposeArguments, horizon: int | None) -> None:
        self.notes = Notes()
        self.inventory = inventory = _inventory_of(request, self.notes)
        self._request = request
        self._conditions: list[Relation] = []
        self._constant_ties: list[Relation] = []
        self._start: Start | Presolve
        read_arcs(inventory)
        if horizon is None:
            take_integers(inventory, named(inventory, request.inputs, "inputs"))
        else:
            give_roles(inventory, request, self.notes)
            check_clocks(inventory, self.notes)
            self._conditions = sort_by_instant(inventory, horizon, self.notes)
        inventory.note_variables()
        if horizon is not None:
            self._constant_ties = motion.lower_index(inventory, self.notes)
            motion.determine(inventory)
            motion.check_determined(inventory)

    def assign(self, ownership: Ownership) -> None:
        inventory = self.inventory
        for quantity in inventory.quantities.values():
            quantity.owner = quantity.home = ownership.owner(next(iter(quantity.root.at.values())))
        for relation in inventory.relations:
            member = next(iter(relation.members.values()), None)
            relation.owner = ownership.claimed.get(relation.name) or ownership.owner(member)
        if inventory.timeline.times:
            motion.determine(inventory)
            self._start = Start(inventory, self._conditions)
            loose = [state.name for state in self._start.loose]
            if loose:
                self.notes.add(f"With no initial condition, {listing(loose)} start from the values that they have.")
        else:
            self._start = Presolve(inventory)

    def complete(self, variable_map: VariableMap) -> None:
        """Give the inputs their options, and mark those whose value before the start must survive a solve."""
        if not isinstance(self._start, Start):
            return
        for option in ("move_weight", "rate_limit"):
            for quantity, value in input_settings(self.inventory, getattr(self._request, option), option).items():
                setattr(variable_map.original(quantity), option, value)
                variable_map.remembered.add(quantity)
        for quantity in variable_map.originals:
            if quantity.kind == "input" and (quantity in self._start.decisive or first_member(quantity).fixed):
                variable_map.remembered.add(quantity)

    def has_tie_that_moves(self) -> bool:
        """Whether a state that was read as constant is now tied to data that change."""
        return data_change(self.inventory, self._constant_ties)

    def at_start(self) -> dict[Quantity, float]:
        return self._start.values()


def _inventory_of(request: DecomposeArguments, notes: Notes) -> Inventory:
    inventory = Inventory(request.model, Timeline(request.time))
    repeats = repeated_blocks(inventory)
    if not repeats:
        return inventory
    timeline = Timeline(request.time, repeats)
    names = (timeline.locate(by_time[timeline.last])[0] for by_time in repeats)
    notes.add(f"Equal blocks, one at each time, go by the name of the first: {listing(names)}.")
    return Inventory(request.model, timeline)
