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
from dmpc_pyomo.language.couplings import REMOTE
from dmpc_pyomo.language.index.couplings import Term, Wire, coupling_blocks, is_remote
from dmpc_pyomo.language.index.model_index import Survey, Unit
from dmpc_pyomo.language.index.units import carries_units

NO_LIMITS = {"minimum": -1e30, "capacity": 1e30}  # in place of infinity, since a parameter must be finite


@dataclass(eq=False)
class Crossing:
    """What this owner has of one coupling. An "inner" link has both its ends here."""

    wire: Wire
    role: Literal["source", "target", "inner", "use"]
    is_open: bool  # whether its declaration says that others have a part in it
    is_held: bool  # whether this owner's part is constant over each sample
    users: tuple[int, ...] = ()  # of a resource that was cut: the positions of this owner's uses among all
    user_count: int = 0
    stand_ins: tuple[Any, ...] = ()  # of an incoming link: the source's value at each of the wire's points


def has_remote(flowsheet: Any) -> bool:
    """Whether it is one owner's part of a plant."""
    survey = Survey(flowsheet)
    return any(map(is_remote, coupling_blocks(survey)))


def chosen_units(survey: Survey, subsystems: Any) -> list[Unit]:
    """The subsystems that are named, given as blocks, or members of an indexed one that is, in declared order."""
    if subsystems is None:
        return survey.units
    if isinstance(subsystems, str) or hasattr(subsystems, "ctype") or not isinstance(subsystems, Iterable):
        subsystems = [subsystems]
    chosen: set[Unit] = set()
    for one in subsystems:
        name = str(getattr(one, "name", one))
        found = [unit for unit in survey.units if unit.name == name]
        found = found or [unit for unit in survey.units if unit.name.startswith(name + "[")]
        if not found:
            raise DmpcError(f"There is no subsystem {name!r}. {suggestion(name, [u.name for u in survey.units])}")
        chosen.update(found)
    if not chosen:
        raise DmpcError("subsystems is empty. Name at least one, or leave it out to run them all.")
    return [unit for unit in survey.units if unit in chosen]


def stand_in(value: float) -> Any:
    """A parameter that belongs to no block, for a number that comes from outside."""
    parameter = pyo.Param(initialize=value, mutable=True, within=pyo.Any, name="REMOTE")
    parameter.construct()
    return parameter


def crossings(survey: Survey, wires: list[Wire], units: list[Unit]) -> list[Crossing]:
    """The couplings in which `units` have a part, each with a wire that names no other subsystem."""
    own, found = set(units), []
    for wire in wires:
        if terms := [term for term in wire.terms if term.unit in own]:
            found.append(_link(survey, wire, terms) if wire.kind == "link" else _resource(survey, wire, terms))
    return found


def _link(survey: Survey, wire: Wire, terms: list[Term]) -> Crossing:
    is_held = len(wire.points) <= survey.horizon
    if len(terms) == 2:
        return Crossing(wire, "inner", False, is_held)
    (term,) = terms
    points = survey.points if is_remote(wire.block) else wire.points
    if term.role == "source":
        free = dict.fromkeys(("minimum", "capacity"))
        sent = replace(wire, kind="resource", terms=[replace(term, role="use")], target=None, limits=free)
        return Crossing(replace(sent, points=points), "source", True, is_held)
    values = {point: stand_in(0.0) for point in points}
    series = {k: values[k if k in values else survey.sample_end(k)] for k in survey.points}
    received = replace(wire, terms=[term, Term(term.unit, "source", series, -1.0)], points=points)
    return Crossing(received, "target", True, is_held, stand_ins=tuple(values.values()))


def _resource(survey: Survey, wire: Wire, terms: list[Term]) -> Crossing:
    is_held, is_timed = len(wire.points) <= survey.horizon, wire.points != [None]
    if len(terms) == len(wire.terms) or is_remote(wire.block):
        points = survey.points if is_timed else wire.points
        limits = {side: stand_in(none) for side, none in NO_LIMITS.items() if getattr(wire.block, side) is REMOTE}
        return Crossing(replace(wire, terms=terms, points=points, limits=limits), "use", bool(limits), is_held)
    users = tuple(place for place, term in enumerate(wire.terms) if term in terms)
    return Crossing(replace(wire, terms=terms), "use", True, is_held, users, len(wire.terms))


def units_of(wire: Wire) -> tuple[str, str]:
    """A coupling's units as written, and in a form that is equal for equal units. Both are empty if it has none."""
    if wire.measure is None or not carries_units(wire.measure):
        return "", ""
    try:
        units = pyo.units.get_units(wire.measure)
    except UnitsError as error:
        raise DmpcError(f"The units in '{wire.name}' are inconsistent: {error}") from error
    base = pyo.units.pint_registry.Quantity(1.0, units._get_pint_unit()).to_base_units()
    powers = " ".join(f"{name}^{power:g}" for name, power in sorted(base.dimensionality.items()))
    return str(units), f"{base.magnitude:.9g} {powers}"
