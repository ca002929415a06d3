"""What `decompose` generated, in lines for `dmpc check`."""

from __future__ import annotations

from dmpc_pyomo._errors import listing
from dmpc_pyomo.importers.costs import sign_of
from dmpc_pyomo.importers.read.inventory import Inventory, Relation
from dmpc_pyomo.importers.split.assignment import Assignment
from dmpc_pyomo.importers.split.partition import Partition
from dmpc_pyomo.importers.variable_map import VariableMap


def describe(
    inventory: Inventory, assignment: Assignment, variable_map: VariableMap, partition: Partition | None
) -> list[str]:
    lines = ["Generated from the Pyomo model:"]
    if partition is not None:
        lines.append(f"Proposed {len(partition.subsystems)} subsystems, with {partition.couplings} couplings.")
        lines += [f"'{name}' has {listing(own, most=12)}." for name, own in partition.subsystems.items()]
    lines += _couplings(assignment, variable_map)
    lines += _roles(assignment, variable_map)
    if inventory.objective is not None:
        sense = "maximised" if sign_of(inventory.objective) < 0 else "minimised"
        lines.append(f"The objective '{inventory.objective.name}' is {sense}, split by subsystem.")
    return lines


def _couplings(assignment: Assignment, variable_map: VariableMap) -> list[str]:
    lines = []
    for target, stream in assignment.streams.items():
        lines.append(f"Link '{stream.relation.name}', from an Arc: '{stream.origin}' sets '{target.name}'.")
    for (quantity, subsystem), copy in variable_map.copies.items():
        holder = "its own" if quantity.owner else "the shared"
        lines.append(
            f"{'Link' if quantity.owner else 'Consensus'} '{copy._alias}': '{quantity.root.home}' decides {holder} "
            f"'{quantity.name}', and '{subsystem}' has a copy."
        )
    for relation in assignment.priced:
        users = dict.fromkeys(home for variable in relation.variables if (home := variable.root.home))
        lines.append(f"Priced coupling '{relation.name}' ({_sense(relation)}) of {listing(users)}.")
    return lines


def _roles(assignment: Assignment, variable_map: VariableMap) -> list[str]:
    lines = []
    for name in variable_map.blocks:
        taken = [one.name for one, host in assignment.local if host == name and one.owner != name]
        taken += [one.name for one in variable_map.originals if one.home == name and one.owner != name]
        if taken:
            lines.append(f"'{name}' takes {listing(taken, most=12)}, declared outside it.")
    for kind in ("state", "input"):
        names = [one.name for one in variable_map.originals if one.kind == kind]
        if names:
            lines.append(f"{kind.capitalize()}s: {listing(names, most=30)}.")
    if variable_map.signals:
        lines.append(f"Signals: {listing((one.name for one in variable_map.signals), most=30)}.")
    return lines


def _sense(relation: Relation) -> str:
    lower, _, upper = next(iter(relation.at.values()))
    return "=" if relation.is_equation else "<=" if lower is None else ">=" if upper is None else "a range"
