"""Lets estimated disturbances into a controller's predictions, with no change to the user's flowsheet."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from dmpc_pyomo._errors import DmpcError, suggestion
from dmpc_pyomo.compiler.dae.dynamics import Dynamics, equations_of_motion
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.compiler.tapes.tape import BoundTape, Tape

_BRANCH = re.compile(r"@\d+$")  # what a scenario tree adds to the names of its copies


def offset_equations(formulation: Formulation, subsystem: int, constraints: list[str]) -> list[int]:
    """Subtract a new parameter from each of these constraints, at every time. Returns their slots."""
    if not constraints:
        return []
    local = formulation.problem.subsystems[subsystem]
    slots = {name: formulation.table.setting(("offset", name)) for name in constraints}
    declared = [_BRANCH.sub("", name) for name in local.constraint_names]
    names = [declared[name] for name, _ in local.layout.equalities]
    by_row = {row: slots[name] for row, name in enumerate(names) if name in slots}
    local.bound_tape = _subtracted(formulation, local.bound_tape, "equalities", list(slots.values()), by_row)
    return list(slots.values())


def with_offsets(formulation: Formulation, dynamics: Dynamics) -> Dynamics:
    """The plant as the controller takes it to be, with the offsets that `offset_equations` has made."""
    units = []
    for unit, own in zip(formulation.model_index.units, dynamics.units, strict=True):
        by_row = estimated_offsets(formulation, [row.family.name for row in equations_of_motion(formulation, unit)])
        if by_row:
            own = replace(
                own, bound_tape=_subtracted(formulation, own.bound_tape, "equations", [*by_row.values()], by_row)
            )
        units.append(own)
    return replace(dynamics, units=units)


def _subtracted(
    formulation: Formulation, bound_tape: BoundTape, output: str, slots: list[int], by_row: dict[int, int]
) -> BoundTape:
    """With the new parameters `slots`, which are subtracted from some rows of an output."""
    nodes = [*bound_tape.tape.nodes, *(("p", len(bound_tape.parameters) + place) for place in range(len(slots)))]
    node_of = {slot: len(bound_tape.tape.nodes) + place for place, slot in enumerate(slots)}
    outputs = dict(bound_tape.tape.outputs)
    rows = list(outputs[output])
    for row, slot in by_row.items():
        nodes.append(("sub", rows[row], node_of[slot]))
        rows[row] = len(nodes) - 1
    tape = Tape(tuple(nodes), tuple((outputs | {output: tuple(rows)}).items()))
    return BoundTape(
        formulation.tapes(tape), bound_tape.variables, np.append(bound_tape.parameters, slots), bound_tape.constants
    )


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
