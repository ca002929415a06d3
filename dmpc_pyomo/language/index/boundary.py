"""One owner's part of a plant, closed at its boundary so that it is an ordinary flowsheet again.

Where a link comes in from another agent, parameters stand in for its source. Where one goes out, its source is
kept as a quantity with no limits. A resource keeps this owner's uses alone.

A coupling that is constant over each sample needs only one row a sample. An owner who has not seen the other
owners' models cannot know that, and so takes a row at every collocation point.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Literal

import pyomo.environ as pyo
from pyomo.core.base.units_container import UnitsError

from dmpc_pyomo._errors import DmpcError, suggestion
from dmpc_pyomo._names import spelled
from dmpc_pyomo.language.couplings import REMOTE
from dmpc_pyomo.language.index.couplings import Coupling, CouplingTerm, coupling_blocks, is_remote
from dmpc_pyomo.language.index.model_index import ModelIndex, Unit
from dmpc_pyomo.language.index.units import carries_units

NO_LIMITS = {"minimum": -1e30, "capacity": 1e30}  # in place of infinity, since a parameter must be finite


@dataclass(eq=False)
class Crossing:
    """What this owner has of one coupling. An "inner" link has both its ends here."""

    coupling: Coupling
    role: Literal["source", "target", "inner", "use"]
    is_open: bool  # whether its declaration says that others have a part in it
    is_held: bool  # whether this owner's part is constant over each sample
    users: tuple[int, ...] = ()  # of a resource that was cut: the positions of this owner's uses among all
    user_count: int = 0
    stand_ins: tuple[Any, ...] = ()  # of an incoming link: the source's value at each of the wire's points


def has_remote(flowsheet: Any) -> bool:
    """Whether it is one owner's part of a plant."""
    model_index = ModelIndex(flowsheet)
    return any(map(is_remote, coupling_blocks(model_index)))


def chosen_units(model_index: ModelIndex, subsystems: Any) -> list[Unit]:
    """The subsystems that are named, given as blocks, or members of an indexed one that is, in declared order."""
    if subsystems is None:
        return model_index.units
    if isinstance(subsystems, str) or hasattr(subsystems, "ctype") or not isinstance(subsystems, Iterable):
        subsystems = [subsystems]
    chosen: set[Unit] = set()
    for one in subsystems:
        name = spelled(str(getattr(one, "name", one)), [unit.name for unit in model_index.units])
        found = [unit for unit in model_index.units if unit.name == name]
        found = found or [unit for unit in model_index.units if unit.name.startswith(name + "[")]
        if not found:
            raise DmpcError(f"There is no subsystem {name!r}. {suggestion(name, [u.name for u in model_index.units])}")
        chosen.update(found)
    if not chosen:
        raise DmpcError("subsystems is empty. Name at least one, or leave it out to run them all.")
    return [unit for unit in model_index.units if unit in chosen]


def stand_in(value: float) -> Any:
    """A parameter that belongs to no block, for a number that comes from outside."""
    parameter = pyo.Param(initialize=value, mutable=True, within=pyo.Any, name="REMOTE")
    parameter.construct()
    return parameter


def crossings(model_index: ModelIndex, couplings: list[Coupling], units: list[Unit]) -> list[Crossing]:
    """The couplings in which `units` have a part, each with a wire that names no other subsystem."""
    own = set(units)
    found = []
    for coupling in couplings:
        terms = [term for term in coupling.terms if term.unit in own]
        if terms:
            found.append(
                _link(model_index, coupling, terms)
                if coupling.kind == "link"
                else _resource(model_index, coupling, terms)
            )
    return found


def _link(model_index: ModelIndex, coupling: Coupling, terms: list[CouplingTerm]) -> Crossing:
    is_held = len(coupling.points) <= model_index.horizon
    if len(terms) == 2:
        return Crossing(coupling, "inner", False, is_held)
    (term,) = terms
    points = model_index.points if is_remote(coupling.block) else coupling.points
    if term.role == "source":
        free = dict.fromkeys(("minimum", "capacity"))
        sent = replace(coupling, kind="resource", terms=[replace(term, role="use")], target=None, limits=free)
        return Crossing(replace(sent, points=points), "source", True, is_held)
    values = {point: stand_in(0.0) for point in points}
    series = {k: values[k if k in values else model_index.sample_end(k)] for k in model_index.points}
    received = replace(coupling, terms=[term, CouplingTerm(term.unit, "source", series, -1.0)], points=points)
    return Crossing(received, "target", True, is_held, stand_ins=tuple(values.values()))


def _resource(model_index: ModelIndex, coupling: Coupling, terms: list[CouplingTerm]) -> Crossing:
    is_held = len(coupling.points) <= model_index.horizon
    is_timed = coupling.points != [None]
    if len(terms) == len(coupling.terms) or is_remote(coupling.block):
        points = model_index.points if is_timed else coupling.points
        limits = {side: stand_in(none) for side, none in NO_LIMITS.items() if getattr(coupling.block, side) is REMOTE}
        return Crossing(replace(coupling, terms=terms, points=points, limits=limits), "use", bool(limits), is_held)
    users = tuple(place for place, term in enumerate(coupling.terms) if term in terms)
    return Crossing(replace(coupling, terms=terms), "use", True, is_held, users, len(coupling.terms))


def units_of(coupling: Coupling) -> tuple[str, str]:
    """A coupling's units as written, and in a form that is equal for equal units. Both are empty if it has none."""
    if coupling.measure is None or not carries_units(coupling.measure):
        return "", ""
    try:
        units = pyo.units.get_units(coupling.measure)
    except UnitsError as error:
        raise DmpcError(f"The units in '{coupling.name}' are inconsistent: {error}") from error
    base = pyo.units.pint_registry.Quantity(1.0, units._get_pint_unit()).to_base_units()
    powers = " ".join(f"{name}^{power:g}" for name, power in sorted(base.dimensionality.items()))
    return str(units), f"{base.magnitude:.9g} {powers}"
