"""All that an agent tells the coordinator about its flowsheet."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dmpc_pyomo.compiler.part import OwnersPart
from dmpc_pyomo.language.couplings import REMOTE
from dmpc_pyomo.language.index.boundary import Crossing, units_of
from dmpc_pyomo.network import wire
from dmpc_pyomo.protocol.messages import Description


def introduction(
    part: OwnersPart, descriptions: Sequence[Description], batches: Sequence[Sequence[int]], forecast: np.ndarray
) -> wire.Join:
    """A Join, with the fields left empty that the session fills in."""
    model_index = part.model_index
    flowsheet = part.model_index.flowsheet
    times = tuple(map(float, model_index.times))
    grid = wire.Grid(
        float(flowsheet.sample_time or 0), model_index.horizon, model_index.per_sample, flowsheet.time_unit or "", times
    )
    present, sizes = part.guessed_totals()
    ends = []
    for crossing in part.crossings:
        first = part.rows_of[crossing.coupling.name].start
        ends.append(_end(crossing, -float(present[first]), float(sizes[first])))
    subsystems = tuple(_anonymous(*numbered) for numbered in enumerate(descriptions))
    return wire.Join("", 0, "", False, grid, tuple(ends), subsystems, tuple(map(tuple, batches)), forecast, {}, {})


def _end(crossing: Crossing, present: float, size: float) -> wire.End:
    own = crossing.coupling
    role = crossing.role
    limits = {side: getattr(own.block, side) for side in wire.SIDES if role == "use"}
    units, base_units = units_of(own) if crossing.is_open or role == "use" else ("", "")
    return wire.End(
        name=own.name,
        role=role,
        rows=len(own.points),
        is_timed=own.points != [None],
        is_held=crossing.is_held,
        is_open=crossing.is_open,
        needs=tuple(side for side, limit in limits.items() if limit is REMOTE),
        gives=tuple(side for side, limit in limits.items() if limit is not REMOTE and limit is not None),
        units=units,
        base_units=base_units,
        users=crossing.users,
        user_count=crossing.user_count,
        present=present if role == "source" else 0.0,
        size=size if role == "source" else 1.0,
    )


def _anonymous(number: int, subsystem: Description) -> Description:
    terms = tuple(replace(term, nominal=()) for term in subsystem.terms)
    return replace(subsystem, name=str(number), terms=terms)
