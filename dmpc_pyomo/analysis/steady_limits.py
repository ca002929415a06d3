"""The bounds, constraints and resources that a steady target must keep to."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dmpc_pyomo import _pyomo
from dmpc_pyomo.analysis.instant import Instant
from dmpc_pyomo.compiler.dae.dynamics import AnotherTime
from dmpc_pyomo.compiler.grid.parameters import bounds_of
from dmpc_pyomo.compiler.grid.samples import follows_signal
from dmpc_pyomo.compiler.grid.settings import resource_limit
from dmpc_pyomo.compiler.local_builder import record_equation
from dmpc_pyomo.compiler.tapes.tape import BoundTape
from dmpc_pyomo.language.index.couplings import at_point
from dmpc_pyomo.language.index.equations import Row


@dataclass(eq=False)
class SteadyLimits:
    """The bound tape has "equalities" = 0, and "hard" and "soft" excesses <= 0."""

    lower: np.ndarray  # of each entry of the instant
    upper: np.ndarray
    bound_tape: BoundTape
    penalties: list[bool | float]  # of the soft ones, as declared


def steady_limits(instant: Instant) -> SteadyLimits:
    formulation, instant_recorder = instant.formulation, instant.instant_recorder
    model_index, recorder, now = formulation.model_index, instant_recorder.recorder(), formulation.model_index.first_end
    outputs: dict[str, list[int]] = {"equalities": [], "hard": [], "soft": []}
    penalties: list[bool | float] = []

    def add(body: int, side: int, limit: int, soft: Any) -> None:
        outputs["soft" if soft else "hard"].append(recorder.node("sub", *((body, limit) if side else (limit, body))))
        penalties.extend([soft] if soft else [])

    def add_constraint(row: Row) -> None:
        if row.is_equation:
            outputs["equalities"].append(record_equation(recorder, row))
            return
        lower, body, upper = row.data.to_bounded_expression()
        name, soft = row.family.name, getattr(row.family.component, "_soft", False)
        for side, limit in enumerate((lower, upper)):
            if limit is not None and not (isinstance(limit, float) and math.isinf(limit)):
                add(recorder.record(body, name), side, recorder.record(limit, name), soft)

    box = np.tile([-np.inf, np.inf], (len(instant.kinds), 1))
    for family, entry in instant_recorder.entry.items():
        member, soft = family.at.get(now, next(iter(family.at.values()))), getattr(family.component, "_soft", False)
        for side, (declared, bound) in enumerate(zip(_pyomo.declared_bounds(member), bounds_of(member), strict=True)):
            if member.fixed:
                box[entry, side] = member.value
            elif follows_signal(model_index, declared) or (soft and math.isfinite(bound)):
                add(recorder.variable(entry), side, recorder.record(declared, family.name), soft)
            else:
                box[entry, side] = bound
    for unit, rows in formulation.rows.items():
        in_plant = set(formulation.plant_rows[unit])
        timeless = {variable for row in in_plant for variable, _ in row.variables if not variable.timed}
        for row in rows:
            fixes_timeless = row.is_equation and timeless and not any(v.timed for v, _ in row.variables)
            if row.point in (now, None) and row not in in_plant and not fixes_timeless:
                try:
                    add_constraint(row)
                except AnotherTime:
                    continue  # it shapes the way to the target, and not the target
    for coupling in formulation.couplings:
        if coupling.kind == "resource":
            uses = [recorder.record(at_point(term.at, now), coupling.name) for term in coupling.terms]
            for side, name in enumerate(("minimum", "capacity")):
                for limit in resource_limit(model_index, formulation.table, recorder, coupling, name, [now]):
                    add(recorder.total(uses), side, limit, False)
    return SteadyLimits(box[:, 0], box[:, 1], recorder.finish(outputs, formulation.tapes), penalties)
