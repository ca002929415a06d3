"""A model read into quantities and relations that are ready to be allotted."""

from __future__ import annotations

from dmpc_pyomo.adoption.arcs import read_arcs
from dmpc_pyomo.adoption.inventory import Inventory, Quantity
from dmpc_pyomo.adoption.membership import Membership
from dmpc_pyomo.adoption.request import Request
from dmpc_pyomo.adoption.timeline import Timeline
from dmpc_pyomo.adoption.twins import Twins


class Reading:
    def __init__(self, request: Request) -> None:
        self.inventory = inventory = Inventory(request.model, Timeline(request.time))
        self.notes: list[str] = []
        read_arcs(inventory)
        inventory.note_variables()

    def assign(self, membership: Membership) -> None:
        inventory = self.inventory
        for quantity in inventory.quantities.values():
            quantity.owner = quantity.home = membership.owner(next(iter(quantity.root.at.values())))
        for relation in inventory.relations:
            relation.owner = membership.owner(next(iter(relation.members.values()), None))

    def complete(self, twins: Twins) -> None:
        pass

    def initial_states(self) -> dict[Quantity, float]:
        return {}
