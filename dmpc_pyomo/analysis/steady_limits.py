"""The bounds, constraints and resources that a steady target must keep to."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dmpc_pyomo import _pyomo
from dmpc_pyomo.analysis.instant import Instant
from dmpc_pyomo.compiler.dae.dynamics import AnotherTime
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.compiler.grid.parameters import bounds_of
from dmpc_pyomo.compiler.grid.samples import follows_signal
from dmpc_pyomo.compiler.grid.settings import resource_limit
from dmpc_pyomo.compiler.local_builder import record_equation
from dmpc_pyomo.compiler.tapes.tape import BoundTape
from dmpc_pyomo.language.index.couplings import Coupling, at_point
from dmpc_pyomo.language.index.equations import Row
from dmpc_pyomo.language.index.model_index import Family
from dmpc_pyomo.language.softness import HARD, Softness


@dataclass(eq=False)
class SteadyLimits:
    """The bound tape has "equalities" = 0, and "hard" and "soft" excesses <= 0."""

    lower: np.ndarray  # of each entry of the instant
    upper: np.ndarray
    bound_tape: BoundTape
    softness: list[Softness]  # of the soft ones


class _Rows:
    """Records the limits at one instant."""

    def __init__(self, instant: Instant) -> None:
        self._formulation = instant.formulation
        self._model_index = instant.formulation.model_index
        self.recorder = instant.instant_recorder.recorder()
        self.outputs: dict[str, list[int]] = {"equalities": [], "hard": [], "soft": []}
        self.softness: list[Softness] = []

    def add_bounds(self, family: Family, entry: int) -> list[float]:
        """Returns the hard numbers among them. One that is soft, or follows a signal, becomes a row."""
        member = family.at.get(self._model_index.first_end, next(iter(family.at.values())))
        if member.fixed:
            return [member.value, member.value]
        soft = family.softness
        box = [-np.inf, np.inf]
        for side, (declared, bound) in enumerate(zip(_pyomo.declared_bounds(member), bounds_of(member), strict=True)):
            if follows_signal(self._model_index, declared) or (family.is_soft and math.isfinite(bound)):
                self._add(self.recorder.variable(entry), side, self.recorder.record(declared, family.name), soft)
            else:
                box[side] = bound
        return box

    def add_constraint(self, row: Row) -> None:
        if row.is_equation:
            self.outputs["equalities"].append(record_equation(self.recorder, row))
            return
        lower, body, upper = row.data.to_bounded_expression()
        name = row.family.name
        soft = row.family.softness
        for side, limit in enumerate((lower, upper)):
            if limit is not None and not (isinstance(limit, float) and math.isinf(limit)):
                self._add(self.recorder.record(body, name), side, self.recorder.record(limit, name), soft)

    def add_resource(self, resource: Coupling) -> None:
        now = self._model_index.first_end
        table = self._formulation.table
        uses = [self.recorder.record(at_point(term.at, now), resource.name) for term in resource.terms]
        for side, name in enumerate(("minimum", "capacity")):
            for limit in resource_limit(self._model_index, table, self.recorder, resource, name, [now]):
                self._add(self.recorder.total(uses), side, limit, HARD)

    def _add(self, body: int, side: int, limit: int, soft: Softness) -> None:
        """`side` is 0 for a lower limit, and 1 for an upper."""
        excess = self.recorder.node("sub", body, limit) if side else self.recorder.node("sub", limit, body)
        self.outputs["soft" if soft.penalty else "hard"].append(excess)
        if soft.penalty:
            self.softness.append(soft)


def steady_limits(instant: Instant) -> SteadyLimits:
    formulation = instant.formulation
    rows = _Rows(instant)
    box = np.tile([-np.inf, np.inf], (len(instant.kinds), 1))
    for family, entry in instant.instant_recorder.entry.items():
        box[entry] = rows.add_bounds(family, entry)
    for row in _conditions(formulation):
        with contextlib.suppress(AnotherTime):  # it shapes the way to the target, and not the target
            rows.add_constraint(row)
    for coupling in formulation.couplings:
        if coupling.kind == "resource":
            rows.add_resource(coupling)
    return SteadyLimits(box[:, 0], box[:, 1], rows.recorder.finish(rows.outputs, formulation.tapes), rows.softness)


def _conditions(formulation: Formulation) -> Iterator[Row]:
    """The constraints at one instant that are not among the plant's own equations."""
    for unit, rows in formulation.rows.items():
        in_plant = set(formulation.plant_rows[unit])
        has_timeless = any(not variable.timed for row in in_plant for variable, _ in row.variables)
        for row in rows:
            if row in in_plant or row.point not in (formulation.model_index.first_end, None):
                continue
            is_timeless = not any(variable.timed for variable, _ in row.variables)
            if not (row.is_equation and is_timeless and has_timeless):  # such a row gives one of the plant's constants
                yield row
