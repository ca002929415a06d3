"""The interactions and links between the parts of a linear model."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

import dmpc_pyomo as dmpc
from dmpc_pyomo.models.linear_block import LinearBlock, weighted


class _Source(NamedTuple):
    series: dict[float, Any]
    nominal: float
    size: float


def link_parts(links: Any, units: dict[Any, LinearBlock]) -> None:
    """Give each unit what it needs of the others. `links` has a block for each."""
    state_owner = {i: unit for unit in units.values() for i in unit.part.states}
    input_owner = {j: name for name, unit in units.items() for j in unit.part.inputs}
    for name, unit in units.items():
        _link_states(links[name], unit, state_owner)
        _link_inputs(links[name], unit, {j: units[owner] for j, owner in input_owner.items() if owner != name})
        if unit.model.incremental:
            _link_effects(links[name], unit, {other: units[other] for other in units if other != name})


def _copy(links: Any, unit: LinearBlock, name: str, sources: dict[Any, _Source], assumption: str) -> Any:
    """Link each source to an Interaction of the unit, and return those as series."""
    if not sources:
        return {}
    time = unit.time
    indices = list(sources)
    initial = {index: float(source.nominal) for index, source in sources.items()}
    target = dmpc.Interaction(time, indices, initial=initial, uncoordinated=assumption)
    unit.block.add_component(f"neighbour_{name}", target)
    unit.scale(target, {index: source.size for index, source in sources.items()})
    source = pyo.Expression(time, indices, rule=lambda b, k, *at: sources[at if at[1:] else at[0]].series[k])
    links.add_component(f"{name}_source", source)
    links.add_component(name, dmpc.Link(source=source, target=target))
    return {index: unit.series(target, *(index if isinstance(index, tuple) else [index])) for index in indices}


def _link_states(links: Any, unit: LinearBlock, owner: dict[int, LinearBlock]) -> None:
    model = unit.model
    tuning = unit.tuning
    keys = unit.model.states.keys
    for name, rows, table in (
        ("x", model.a[unit.part.states], lambda one: one.previous),
        ("x_end", model.c[unit.part.outputs], lambda one: one.state),
    ):
        foreign = [i for i in np.flatnonzero(rows.any(axis=0)).tolist() if owner[i] is not unit]
        sources = {
            keys[i]: _Source(table(owner[i])[i], tuning.nominal_state[i], tuning.sizes.states[i]) for i in foreign
        }
        copies = _copy(links, unit, name, sources, tuning.uncoordinated)
        table(unit).update({i: copies[keys[i]] for i in foreign})


def _link_inputs(links: Any, unit: LinearBlock, owner: dict[int, LinearBlock]) -> None:
    model = unit.model
    is_used = model.b[:, unit.part.states].any(axis=1)
    if not model.incremental:
        is_used |= model.d[:, unit.part.outputs].any(axis=1)
    places = {
        (model.inputs.keys[j], lag) if model.incremental else model.inputs.keys[j]: (j, lag)
        for j, lag in np.argwhere(is_used.T).tolist()
        if j in owner
    }
    sources = {
        index: _Source(owner[j].input[j, lag], unit.tuning.nominal_input[j], unit.tuning.sizes.inputs[j])
        for index, (j, lag) in places.items()
    }
    copies = _copy(links, unit, "u", sources, "hold")
    unit.input.update({place: copies[index] for index, place in places.items()})


def _link_effects(links: Any, unit: LinearBlock, others: dict[Any, LinearBlock]) -> None:
    """A long history stays with its owner, who sends what it adds to each output's change."""
    sources = {}
    rows = {}
    for row in unit.part.outputs:
        for name, other in others.items():
            terms, at_nominal = other.input_terms(unit.model.d[:, row], other.part.inputs)
            if terms:
                index = unit.model.outputs.keys[row], name
                effect = {k: weighted(((w, series[k]) for w, series in terms), -at_nominal) for k in unit.time}
                sizes = np.abs(unit.model.d[:, row]).max(axis=0) * unit.tuning.sizes.inputs
                sources[index] = _Source(effect, 0.0, sizes[other.part.inputs].sum())
                rows[index] = row
    for index, copy in _copy(links, unit, "effect", sources, "hold").items():
        unit.effects.setdefault(rows[index], []).append(copy)
