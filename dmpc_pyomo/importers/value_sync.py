"""Keeps the generated variables' bounds, values and signals those of the user's model."""

from __future__ import annotations

import math
from typing import Any

import pyomo.environ as pyo

from dmpc_pyomo import _pyomo
from dmpc_pyomo.compiler.changes.snapshot import AttributeSnapshot
from dmpc_pyomo.compiler.sizes.guesses import scaling_factor
from dmpc_pyomo.importers.read.integers import check_domains, domain_of
from dmpc_pyomo.importers.read.inventory import Quantity
from dmpc_pyomo.importers.read.notes import Notes
from dmpc_pyomo.importers.variable_map import Place, VariableMap
from dmpc_pyomo.language.quantities import Interaction


class ValueSync:
    def __init__(self, variable_map: VariableMap, notes: Notes) -> None:
        self._variable_map = variable_map
        self._grid = variable_map.grid
        self._notes = notes
        self._factors = variable_map.flowsheet.scaling_factor = pyo.Suffix()
        self._copy_bounds()
        self._copy_signals(list(variable_map.signals))

    def follow(self) -> None:
        """What may change while a controller runs."""
        if self._bounds.has_changed():
            self._copy_bounds()
        changed = {id(member) for member, _, _ in self._signals.changes()}
        if changed:
            self._copy_signals(
                [one for one in self._variable_map.signals if changed.intersection(map(id, one.at.values()))]
            )

    def copy_values(self, at_start: dict[Quantity, float]) -> None:
        """What is consistent at the start is a better guess than the defaults that most models carry."""
        variable_map = self._variable_map
        for quantity, variable in variable_map.originals.items():
            for point, member in variable.items():
                value = at_start.get(quantity, self._member(quantity, point).value)
                if point == 0 and value is None:
                    value = self._member(quantity, variable_map.flowsheet.time.at(2)).value
                member.set_value(value, skip_validation=True)
            if isinstance(variable, Interaction):
                variable._initial = value
        for (quantity, _), copy in variable_map.copies.items():
            if not isinstance(copy, Interaction):
                copy.set_value(at_start.get(quantity, quantity.at[None].value), skip_validation=True)
        self._factors.clear()
        for quantity, variable in [
            *variable_map.originals.items(),
            *((key[0], one) for key, one in variable_map.copies.items()),
        ]:
            factor = next(filter(None, map(scaling_factor, quantity.at.values())), None)
            if factor:
                self._factors.set_value(variable, factor, expand=False)

    def _member(self, quantity: Quantity, point: Any) -> Any:
        if point is None or self._grid is None:
            return quantity.at[None]
        return self._grid.nearest(quantity.at, point) if point else quantity.at[min(quantity.at)]

    def _copy_bounds(self) -> None:
        variable_map = self._variable_map
        bounded = [
            *variable_map.originals.items(),
            *((key[0], one) for key, one in variable_map.copies.items() if key in variable_map.bounded),
        ]
        for quantity, variable in bounded:
            for point, member in variable.items():
                at = point if point != 0 else variable_map.flowsheet.time.at(2)
                lower, upper = (
                    variable_map.rewrite(one, Place(None, at, quantity.name)) for one in self._limits(quantity, at)
                )
                if _differs(_pyomo.declared_lower(member), lower):
                    member.setlb(lower)
                if _differs(_pyomo.declared_upper(member), upper):
                    member.setub(upper)
        members = [member for quantity in variable_map.originals for member in quantity.at.values()]
        for quantity, variable in variable_map.originals.items():
            check_domains(quantity)
            if quantity.kind == "input":
                self._copy_domains(quantity, variable)
        self._bounds = AttributeSnapshot(members, _pyomo.LOWER, _pyomo.UPPER, _pyomo.DOMAIN)

    def _copy_domains(self, quantity: Quantity, variable: Any) -> None:
        for point, member in variable.items():
            member.domain = domain_of(self._member(quantity, point))

    def _limits(self, quantity: Quantity, point: Any) -> tuple[Any, Any]:
        """What is declared at the model's last time alone holds at the horizon's end alone."""
        grid = self._grid
        member = self._member(quantity, point)
        if grid is None or point is None or len(quantity.at) == 1:
            return member.lower, member.upper
        *_, before, last = (quantity.at[time] for time in sorted(quantity.at))
        if point == grid.end or member is not last:
            member = last if point == grid.end else member
            return member.lower, member.upper
        if not grid.timeline.has_only_ends:
            return before.lower, before.upper
        lowest = min(last, before, key=lambda one: -math.inf if one.lb is None else one.lb)
        highest = max(last, before, key=lambda one: math.inf if one.ub is None else one.ub)
        return lowest.lower, highest.upper

    def _copy_signals(self, quantities: list[Quantity]) -> None:
        grid = self._grid
        for quantity in quantities if grid else ():
            assert grid is not None
            is_held = True
            for point, member in self._variable_map.signals[quantity].items():
                value = pyo.value(grid.nearest(quantity.at, grid.sample_end(point)), exception=False)
                is_held &= not point or value == pyo.value(grid.nearest(quantity.at, point), exception=False)
                member.set_value(math.nan if value is None else value)
            if not is_held:
                self._notes.warn(
                    f"'{quantity.name}' changes within a sample. It is held at its value at each one's end."
                )
            beyond = [one for time, one in quantity.at.items() if time is not None and not grid.covers(time)]
            if any(pyo.value(one, exception=False) != value for one in beyond):
                self._notes.warn(f"'{quantity.name}' changes after the first horizon, unseen. Give that as a scenario.")
        self._signals = AttributeSnapshot(
            [member for one in self._variable_map.signals for member in one.at.values()], _pyomo.VALUE
        )


def _differs(old: Any, new: Any) -> bool:
    if old is None or new is None or (isinstance(old, int | float) and isinstance(new, int | float)):
        return old is not new and (old is None or new is None or old != new)
    return str(old) != str(new)
