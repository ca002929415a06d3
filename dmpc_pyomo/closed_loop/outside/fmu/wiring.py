"""Which variable of an FMU stands for each name of a flowsheet, and how their units convert."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import pyomo.environ as pyo

from dmpc_pyomo._errors import DmpcError, listing, suggestion
from dmpc_pyomo._names import respelled, unquoted
from dmpc_pyomo.closed_loop.outside.fmu.archive import Archive, Variable
from dmpc_pyomo.closed_loop.outside.needs import Needs
from dmpc_pyomo.scenarios.units import SECONDS, convertible_unit, seconds_in

_BASE_UNITS = ("kg", "m", "s", "A", "K", "mol", "cd", "rad")
_WHOLE = 1e-6  # how far from a whole number a solver may leave an integer input

Names = Mapping[str, str | None]  # None keeps a name of the flowsheet apart from its namesake in the FMU


@dataclass(frozen=True)
class Wire:
    """The flowsheet's value is the FMU's times `factor`, plus `offset`."""

    variable: Variable
    factor: float = 1.0
    offset: float = 0.0

    def from_fmu(self, value: float) -> float:
        return self.factor * value + self.offset

    def to_fmu(self, name: str, value: float) -> float:
        value = (value - self.offset) / self.factor
        variable = self.variable
        if variable.is_real:
            return value
        is_boolean = variable.declared.type == "Boolean"
        if not abs(value - round(value)) <= _WHOLE or (is_boolean and round(value) not in (0, 1)):
            raise DmpcError(
                f"'{name}' is {value:g}, which the FMU's {variable.declared.type} '{variable.name}' cannot take. "
                "Declare such an Input with domain=pyo.Binary or pyo.Integers."
            )
        return round(value)


@dataclass(frozen=True)
class Wiring:
    read: dict[str, Wire]
    written: dict[str, Wire]
    start_time: float
    time_factor: float = 1.0  # the length of the flowsheet's unit of time, in the FMU's
    initial: dict[Variable, float] = field(default_factory=dict)  # the FMU's inputs before the first move

    def to_fmu(self, inputs: Mapping[str, float], signals: Mapping[str, float]) -> dict[Variable, float]:
        for name in inputs.keys() - self.written.keys():
            raise DmpcError(f"The FMU has no input '{name}'. {suggestion(name, self.written)}")
        given = {**signals, **inputs}
        return {wire.variable: wire.to_fmu(name, given[name]) for name, wire in self.written.items() if name in given}


def own_wiring(archive: Archive, names: Names) -> Wiring:
    """With no flowsheet: `names`, and the FMU's other inputs, outputs and states under their own names."""
    for name, own in names.items():
        if name in archive.variables and own is not None and own not in archive.variables:
            raise DmpcError(f"names has {name!r}: {own!r}. The flowsheet's name comes first, and then the FMU's.")
    variables = {name: archive.variable(own) for name, own in names.items() if own is not None}
    states = {one.derivative for one in archive.description.modelVariables}
    for name, one in archive.variables.items():
        is_wanted = one.can_be_driven or one.declared.causality == "output" or one.declared in states
        if is_wanted and name not in names.values():
            variables.setdefault(name, one)
    read = {name: Wire(one) for name, one in variables.items() if not one.can_be_driven}
    written = {name: Wire(one) for name, one in variables.items() if one.can_be_driven}
    return Wiring(read, written, archive.start_time)


def wiring_for(archive: Archive, names: Names, needs: Needs, parameters: Collection[Variable]) -> Wiring:
    """`parameters` are the variables that the user has given a value, and that the flowsheet must not set."""
    variables = _matched(archive, names, needs)
    wires = {name: _wire(archive, name, variable, needs.units.get(name)) for name, variable in variables.items()}
    written = {name: wire for name, wire in wires.items() if name in needs.inputs or name in needs.signals}
    _check_written(archive, written, parameters)
    read = {name: wire for name, wire in wires.items() if name not in written}
    time_factor = _time_factor(archive, needs.time_unit)
    wiring = Wiring(read, written, archive.start_time + time_factor * needs.start, time_factor)
    return replace(wiring, initial=wiring.to_fmu(needs.inputs, needs.signals))


def other_inputs(archive: Archive, names: Names, known: list[str]) -> list[Variable]:
    """Those that stand for none of the `known` names of a flowsheet, each under one of its names."""
    names = respelled(dict(names), known)
    taken = {names.get(name, unquoted(name)) for name in known} | {*known, *names.values()}
    numbers = {(one.declared, one.element) for one in archive.variables.values() if one.name in taken}
    others: dict[tuple[Any, int], Variable] = {}
    for one in archive.variables.values():
        if one.declared.causality == "input" and (one.declared, one.element) not in numbers:
            others.setdefault((one.declared, one.element), one)
    return list(others.values())


def readable_unit(variable: Variable) -> str | None:
    """Its unit as a flowsheet would spell it, if that is known. Modelica writes kg.m-2 for kg*m**-2."""
    spelled = re.sub(r"(?<=[a-zA-Z])(-?\d)\b", r"**\1", (variable.unit or "").replace(".", "*"))
    try:
        unit = convertible_unit(spelled, pyo.units.pint_registry.parse_units(spelled))
    except Exception:  # Pint's parser lets through errors of many kinds
        return None
    return None if unit is None else f"{unit:~C}" or None


def _matched(archive: Archive, names: Names, needs: Needs) -> dict[str, Variable]:
    known = dict.fromkeys([*needs.inputs, *needs.signals, *needs.periods, *needs.variables])
    names = respelled(dict(names), known)
    for name in names:
        if name not in known:
            raise DmpcError(f"names has {name!r}, which is no quantity of the flowsheet. {suggestion(name, known)}")
    own_names = {name: names.get(name, unquoted(name)) for name in known}
    variables = {name: archive.variables[own] for name, own in own_names.items() if own in archive.variables}
    for name, source in needs.sources.items():
        if source in variables:
            variables.setdefault(name, variables[source])
    lacking = [name for name in (*needs.inputs, *needs.periods) if name not in variables]
    if lacking:
        first = lacking[0]
        fitting = [own for own, one in archive.variables.items() if one.can_be_driven == (first in needs.inputs)]
        raise DmpcError(
            f"{archive.label} has no {listing(lacking)}, which the controller needs. Give the FMU's name for each, as "
            f"in dmpc.FmuPlant(path, names={{{first!r}: ...}}). {suggestion(first.rpartition('.')[2], fitting)}"
        )
    return variables


def _check_written(archive: Archive, written: dict[str, Wire], parameters: Collection[Variable]) -> None:
    inputs = [one for one in archive.variables.values() if one.declared.causality == "input"]
    drivers: dict[tuple[Any, int], str] = {}  # by the number in the FMU, which may have several names
    for name, wire in written.items():
        variable = wire.variable
        if not variable.can_be_driven:
            raise DmpcError(
                f"{archive.label} does not let '{variable.name}' be changed in a run, so it cannot stand for '{name}'. "
                f"That takes an input or a tunable parameter. {suggestion(variable.name, (one.name for one in inputs))}"
            )
        if (other := drivers.setdefault((variable.declared, variable.element), name)) != name:
            raise DmpcError(f"'{other}' and '{name}' would both set the FMU's '{variable.name}'. Correct names.")
        if variable in parameters:
            raise DmpcError(f"'{name}' sets the FMU's '{variable.name}', so leave that out of parameters.")


def _wire(archive: Archive, name: str, variable: Variable, declared: str | None) -> Wire:
    """A value with units on one side only is taken as it is."""
    if declared is None or not variable.unit:
        return Wire(variable)
    line = _conversion(archive, variable.unit, declared)
    if line is None:
        raise DmpcError(
            f"'{name}' is in {declared}, but the FMU's '{variable.name}' is in {variable.unit}, which cannot be "
            "converted to that. Correct the units, or names."
        )
    return Wire(variable, *line)


def _conversion(archive: Archive, unit: str, declared: str) -> tuple[float, float] | None:
    """The factor and the offset from an FMU's unit to a flowsheet's, by the FMU's definition or else by its name."""
    registry = pyo.units.pint_registry
    wanted = registry.parse_units(declared)
    bases = {one.name: one.baseUnit for one in archive.description.unitDefinitions}
    # The name comes first: some exporters define degC with no offset.
    given = convertible_unit(unit.replace(".", "*"), wanted)
    points = [0.0, 1.0]
    if given is None and (base := bases.get(unit)) is not None:
        powers = [f"{symbol}**{getattr(base, symbol)}" for symbol in _BASE_UNITS if getattr(base, symbol)]
        given = convertible_unit("*".join(powers) or "dimensionless", wanted)
        points = [base.offset, base.offset + base.factor]
    if given is None:
        return None
    zero, one = (float(registry.Quantity(point, given).m_as(wanted)) for point in points)
    return one - zero, zero


def _time_factor(archive: Archive, time_unit: str | None) -> float:
    """The standard has time in seconds, unless the FMU declares another unit for it."""
    if time_unit is None:
        return 1.0
    clocks = [one for one in archive.variables.values() if one.declared.causality == "independent"]
    own = (clocks[0].unit if clocks else None) or "s"
    if own not in SECONDS:
        raise DmpcError(f"{archive.label} has its time in '{own}', which cannot be converted to {time_unit}.")
    return seconds_in(time_unit) / SECONDS[own]
