"""Which subsystem owns each input, output and state of a linear model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.models.linear_arguments import Names, is_list
from dmpc_pyomo.models.linear_block import LinearPart
from dmpc_pyomo.models.sampled import Sampled


def parts_of(model: Sampled, subsystems: Any, disturbances: list[int]) -> dict[Any, LinearPart]:
    named = (
        subsystems if isinstance(subsystems, Mapping) else dict(enumerate(subsystems if is_list(subsystems) else ()))
    )
    if not named or not all(isinstance(one, tuple | list) and len(one) in (2, 3) for one in named.values()):
        raise DmpcError(
            f"subsystems is {subsystems!r}. Give a list, or a dict by name, of pairs (inputs, outputs), such as "
            "[([0], [0]), ([1], [1])]."
        )
    parts = {
        name: LinearPart(
            model.inputs.positions("subsystems", one[0]),
            model.outputs.positions("subsystems", one[1]),
            model.states.positions("subsystems", one[2]) if len(one) == 3 else [],
        )
        for name, one in named.items()
    }
    if model.incremental and any(part.states for part in parts.values()):
        raise DmpcError("The states of a transfer matrix go with their outputs. Give pairs (inputs, outputs).")
    inputs = {name: part.inputs for name, part in parts.items()}
    _check_cover(model.inputs, [*inputs.items(), ("disturbances", disturbances)], ", or in disturbances")
    _check_cover(model.outputs, [(name, part.outputs) for name, part in parts.items()])
    _place_states(model, list(parts.values()))
    _check_cover(model.states, [(name, part.states) for name, part in parts.items()])
    for name, part in parts.items():
        if not (part.inputs or part.outputs or part.states):
            raise DmpcError(f"The subsystem {name!r} is empty. Give it an input or an output, or remove it.")
        part.disturbances = [
            j for j in disturbances if model.b[:, part.states, j].any() or model.d[:, part.outputs, j].any()
        ]
    return parts


def _check_cover(names: Names, groups: list[tuple[Any, list[int]]], otherwise: str = "") -> None:
    owners: list[list[Any]] = [[] for _ in names.keys]
    for owner, group in groups:
        for position in group:
            owners[position].append(owner)
    for label, found in zip(names.labels, owners, strict=True):
        if len(found) != 1:
            where = f"listed more than once, in {found}" if found else "in no subsystem"
            raise DmpcError(f"The {names.kind} '{label}' is {where}. Put it in exactly one subsystem{otherwise}.")


def _place_states(model: Sampled, parts: list[LinearPart]) -> None:
    """A state that is not listed goes to the subsystem whose outputs see it first, or else whose inputs drive it."""
    owner = np.full(len(model.states), -1)
    for position, part in enumerate(parts):
        owner[part.states] = position

    def claim(strengths: list[np.ndarray]) -> bool:
        is_new = (owner < 0) & np.any(strengths, axis=0)
        owner[is_new] = np.argmax(strengths, axis=0)[is_new]
        return bool(is_new.any())

    for output, state in model.state_of_output().items():
        position = next(position for position, part in enumerate(parts) if output in part.outputs)
        if owner[state] not in (-1, position):
            raise DmpcError(f"'{model.states.labels[state]}' is an output and a state. List it in one subsystem.")
        owner[state] = position
    shares = np.abs(model.c) / np.maximum(np.abs(model.c).sum(axis=1, keepdims=True), 1e-300)
    claim([shares[part.outputs].sum(axis=0) for part in parts])
    while claim([np.abs(model.a[owner == position]).sum(axis=0) for position in range(len(parts))]):
        pass
    claim([np.abs(model.b[:, :, part.inputs]).sum(axis=(0, 2)) for part in parts])
    for position, part in enumerate(parts):
        placed = np.flatnonzero(np.maximum(owner, 0) == position).tolist()
        part.states = sorted(part.states + [state for state in placed if state not in part.states])
