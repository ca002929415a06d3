"""The constraints that no decision enters, which the data alone meet or break."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from dmpc_pyomo.compiler.grid.parameters import ParameterTable, bounds_of
from dmpc_pyomo.compiler.grid.samples import data_recorder
from dmpc_pyomo.compiler.tapes.tape import Interned, evaluate
from dmpc_pyomo.language.index.equations import Row
from dmpc_pyomo.language.index.model_index import ModelIndex, Unit

_TOLERANCE = 1e-6  # of a constraint's value, or absolute below 1: data that were rounded still pass
_COARSEST = 1e-3  # of a limit that is not zero: more is no rounding, however small the limit is


def excess_of(lower: Any, value: Any, upper: Any) -> Any:
    """How far values lie outside their limits; zero if that is no more than rounding."""
    excess = np.maximum(lower - value, value - upper)
    limit = np.abs(np.where(value < lower, lower, upper))
    rounding = np.minimum(_TOLERANCE * np.maximum(np.abs(value), 1.0), np.where(limit > 0, _COARSEST * limit, np.inf))
    return np.where(excess <= rounding, 0.0, excess)


class Conditions:
    """The hard constraints on Params, signals and fixed variables alone, and the bounds of those variables."""

    def __init__(self, model_index: ModelIndex, table: ParameterTable, rows: dict[Unit, list[Row]]) -> None:
        self._table = table
        self._subjects: list[str] = []
        recorder = data_recorder(model_index, table)
        sides: dict[str, list[int]] = {"lower": [], "value": [], "upper": []}
        for unit in model_index.units:
            imposed = {id(row.data) for row in rows[unit]}
            last = unit.horizon * model_index.per_sample
            for family in (one for one in unit.constraints if not one.is_soft):
                for point, member in family.at.items():
                    is_due = point is None or 0 < point <= last
                    if id(member) in imposed or not is_due or model_index.variables_in(member.expr, family.name):
                        continue
                    self._subjects.append(model_index.label(family.name, point))
                    written = zip(member.to_bounded_expression(), (-math.inf, 0.0, math.inf), strict=True)
                    for nodes, (side, default) in zip(sides.values(), written, strict=True):
                        nodes.append(recorder.record(default if side is None else side, family.name))
        self._bound_tape = recorder.finish(sides, Interned())

    def reads(self, slot: int) -> bool:
        return slot in self._bound_tape.parameters

    def breach(self, parameters: np.ndarray) -> str:
        """A clause that names the first constraint that these parameters break. Empty if they break none."""
        if not self._subjects:
            return ""
        sides = evaluate([self._bound_tape], np.empty((1, 0)), parameters)
        excess = excess_of(sides["lower"], sides["value"], sides["upper"])[0]
        for row in np.flatnonzero(excess):
            return f"the constraint {self._subjects[row]} has no free variable, and is off by {excess[row]:.4g}"
        return ""

    def fixed_outside_bounds(self) -> str:
        """A clause that names a variable in use that is fixed outside its own bounds. Empty if there is none."""
        for leaf in self._table.data:
            if isinstance(getattr(leaf, "bounds", None), tuple) and leaf.value is not None:
                lower, upper = bounds_of(leaf)
                if excess_of(lower, leaf.value, upper):
                    return f"'{leaf.name}' is fixed at {leaf.value:g}, outside its bounds of {lower:g} and {upper:g}"
        return ""
