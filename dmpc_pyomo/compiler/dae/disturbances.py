"""Lets estimated disturbances into a controller's predictions, with no change to the user's flowsheet."""

from __future__ import annotations

import numpy as np

from dmpc_pyomo._errors import DmpcError, suggestion
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.compiler.tapes.tape import BoundTape, Tape


def offset_equations(formulation: Formulation, subsystem: int, constraints: list[str]) -> list[int]:
    """Subtract a new parameter from each of these constraints, at every time. Returns their slots."""
    if not constraints:
        return []
    local = formulation.problem.subsystems[subsystem]
    bound_tape = local.bound_tape
    slots = [formulation.table.setting(("offset", name)) for name in constraints]
    nodes = [*bound_tape.tape.nodes, *(("p", len(bound_tape.parameters) + place) for place in range(len(slots)))]
    offset = {name: len(bound_tape.tape.nodes) + place for place, name in enumerate(constraints)}
    outputs = dict(bound_tape.tape.outputs)
    equalities = list(outputs["equalities"])
    for row, (name, _) in enumerate(local.layout.equalities):
        if local.constraint_names[name] in offset:
            nodes.append(("sub", equalities[row], offset[local.constraint_names[name]]))
            equalities[row] = len(nodes) - 1
    tape = Tape(tuple(nodes), tuple((outputs | {"equalities": tuple(equalities)}).items()))
    local.bound_tape = BoundTape(
        formulation.tapes(tape), bound_tape.variables, np.append(bound_tape.parameters, slots), bound_tape.constants
    )
    return slots


def estimated_offsets(formulation: Formulation, constraints: list[str]) -> dict[int, int]:
    """The slots that `offset_equations` gave to any of these constraints, by their positions in the list."""
    table = formulation.table
    keys = [("offset", name) for name in constraints]
    return {position: table.setting(key) for position, key in enumerate(keys) if table.has_setting(key)}


def data_slots(formulation: Formulation, names: list[str], others: list[str]) -> dict[str, np.ndarray]:
    """The parameters that stand for each named Signal or mutable Param. `others` are known names too."""
    problem = formulation.problem
    table = formulation.table
    known = dict(zip(problem.signal_names, problem.slots.signals, strict=True))
    if set(names) - set(others) - known.keys():
        known |= {leaf.name: np.array([table.of_data(leaf)]) for leaf in table.data}
    for name in names:
        if name not in known and name not in others:
            raise DmpcError(
                f"The disturbance {name!r} is no state, algebraic variable, Signal or mutable Param of the "
                f"equations. {suggestion(name, [*others, *known])}"
            )
    return {name: known[name] for name in names if name in known}
