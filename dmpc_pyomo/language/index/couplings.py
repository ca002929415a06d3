"""Links and shared resources as rows of terms, one subsystem a term, and their checks."""

from __future__ import annotations

from dataclasses import dataclass, field
from operator import is_
from typing import Any, Literal

import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.expr.numeric_expr import UnaryFunctionExpression

from dmpc_pyomo._errors import DmpcError, listing, suggestion
from dmpc_pyomo.language.couplings import REMOTE, Link, SharedResource
from dmpc_pyomo.language.index.model_index import Family, ModelIndex, Unit, indexed
from dmpc_pyomo.language.index.ports import check_port_rules, is_port
from dmpc_pyomo.language.index.units import carries_units, conversion_factor

Series = dict[Any, Any]  # expressions by point, or under None


@dataclass(eq=False)
class CouplingTerm:
    """What one subsystem adds to a coupling: `factor` times its expression."""

    unit: Unit
    role: Literal["target", "source", "use"]
    at: Series
    factor: float = 1.0


@dataclass(eq=False)
class Coupling:
    """One coupling. A link asks target - source = 0; a resource keeps the sum of its uses in its limits."""

    name: str
    kind: Literal["link", "resource"]
    terms: list[CouplingTerm]
    block: Any
    index: tuple[Any, ...] = ()
    target: Family | None = None
    points: list[Any] = field(default_factory=list)  # those with a row
    measure: Any = None  # an expression in the units of the rows
    limits: dict[str, Any] = field(default_factory=dict)  # by side, in place of those that `block` declares


def find_couplings(model_index: ModelIndex, *, is_part: bool = False) -> list[Coupling]:
    """The flowsheet's couplings. Only a part of a plant may use REMOTE; such a link has a single term."""
    for block in () if is_part else coupling_blocks(model_index):
        if is_remote(block):
            raise DmpcError(
                f"'{block.name}' has a REMOTE part, so this flowsheet is one owner's piece of a plant. Run it with "
                "dmpc.Agent."
            )
    links = [ends for link in model_index.links for ends in _links_of(model_index, link)]
    check_port_rules([(link.name, link.source, link.target) for link in _members(model_index.links)])
    couplings = [coupling for name, by_point in links for coupling in _link_couplings(model_index, name, by_point)]
    _check_one_link_each(model_index, couplings)
    couplings += [coupling for resource in model_index.resources for coupling in _resources_of(model_index, resource)]
    _mark_held_interactions(model_index, couplings)
    for coupling in couplings:
        series = [term.at for term in coupling.terms]
        if coupling.kind == "resource":
            series += [limit_series(model_index, coupling, side) for side in ("minimum", "capacity")]
        if not any(None not in term.at for term in coupling.terms):
            coupling.points = [None]
        elif all(is_held(model_index, one) for one in series):
            coupling.points = model_index.points[model_index.per_sample - 1 :: model_index.per_sample]
        else:
            coupling.points = model_index.points
    return couplings


def coupling_blocks(model_index: ModelIndex) -> list[Any]:
    return [*_members(model_index.links), *model_index.resources]


def is_remote(block: Any) -> bool:
    """Whether a link or a resource is declared with REMOTE."""
    is_resource = isinstance(block, SharedResource)
    return any(one is REMOTE for one in ((block.minimum, block.capacity) if is_resource else block._ends))


def at_point(series: Series, point: int | None) -> Any:
    return series[None] if None in series else series[point]


def limit_series(model_index: ModelIndex, coupling: Coupling, side: str) -> Series:
    if side in coupling.limits:
        return {None: coupling.limits[side]}
    limit = getattr(coupling.block, side)
    limit = None if limit is REMOTE else limit
    if isinstance(limit, dict):
        limit = limit.get(coupling.index[0] if len(coupling.index) == 1 else coupling.index)
    groups = (
        _series(model_index, limit, f"The {side} of '{coupling.name}'") if limit is not None else {(): {None: None}}
    )
    series = groups.get(coupling.index, groups.get(()))
    if series is None:
        raise DmpcError(f"The {side} of '{coupling.name}' has other indices than its uses. Index them alike.")
    for value in series.values():
        for variable, _ in model_index.variables_in(value, coupling.name):
            raise DmpcError(
                f"The {side} of '{coupling.name}' depends on the variable '{variable.name}'. Make it a number or a "
                "Signal, or list the variable's negative among the uses."
            )
    if side == "minimum":
        ends = (
            at_point(one, model_index.first_end) for one in (series, limit_series(model_index, coupling, "capacity"))
        )
        factor = _conversion(coupling.block, next(ends), next(ends), coupling.name)
        if factor != 1:
            return {point: factor * at_point(series, point) for point in series}
    return series


def is_held(model_index: ModelIndex, series: Series) -> bool:
    """Whether a series of expressions is the same at every point of each sample."""
    if None in series or model_index.per_sample == 1:
        return True
    whole = _whole_variable(model_index, series)
    if whole and whole.held:
        return True
    shapes: dict[int, Any] = {}
    for point in model_index.points:
        shape = shape_of(model_index, series[point])
        if shapes.setdefault(model_index.sample(point), shape) != shape:
            return False
    return True


def _whole_variable(model_index: ModelIndex, series: Series) -> Family | None:
    """The state, input or interaction whose members a series is, as most are. Its points then need no looking at."""
    family = model_index.place(next(iter(series.values()), None))[0]
    if family is None or family.kind not in ("state", "input", "interaction"):
        return None
    return family if all(map(is_, series.values(), map(family.at.get, series))) else None


def shape_of(model_index: ModelIndex, node: Any) -> Any:
    """A key that is equal for expressions that are the same once held quantities are held."""
    if node.__class__ in native_types:
        return node
    if node.is_expression_type():
        label = node.getname() if isinstance(node, UnaryFunctionExpression) else node.__class__
        label = None if node.is_named_expression_type() else label
        return (label, *(shape_of(model_index, argument) for argument in node.args))
    family, point = model_index.place(node)
    if family is not None and family.held and family.kind != "past" and point is not None:
        return (id(family), model_index.sample(point))
    return (id(node),)


def _series(model_index: ModelIndex, quantity: Any, what: str) -> dict[tuple[Any, ...], Series]:
    """A quantity's expressions, by its index without time."""
    if isinstance(quantity, IndexedComponent) and quantity.ctype in (pyo.Var, pyo.Expression, pyo.Param):
        if not quantity.is_constructed():
            raise DmpcError(f"{what} is not part of the flowsheet. Assign it to a block first.")
        groups = model_index.by_time(quantity)
        for series in groups.values():
            missing = next((point for point in model_index.points if point not in series), None)
            if None not in series and missing is not None:
                raise DmpcError(f"{what} skips {model_index.label(quantity.name, missing)}. Define it at every time.")
        return groups
    if isinstance(quantity, int | float) or getattr(quantity, "is_numeric_type", bool)():
        return {(): {None: quantity}}
    if hasattr(quantity, "dtype") and quantity.shape == ():
        return {(): {None: float(quantity)}}
    raise DmpcError(f"{what} must be a variable or an Expression, not {type(quantity).__name__}.")


def _owner(model_index: ModelIndex, series: Series, what: str, user: str) -> Unit | None:
    whole = _whole_variable(model_index, series)
    if whole:
        return whole.owner
    owners: dict[Any, str] = {}
    for expression in series.values():
        for family, _ in model_index.variables_in(expression, user):
            owners[family.owner] = family.name
    if len(owners) > 1:
        raise DmpcError(
            f"{what} mixes subsystems: it uses {listing(owners.values())}. Split it, so that each part uses "
            "one subsystem's variables."
        )
    return next(iter(owners), None)


def _end_series(
    model_index: ModelIndex, by_point: dict[Any, Any], what: str
) -> dict[str, dict[tuple[Any, ...], Series]]:
    """One end of a link as series, by the name of a Port's member (or "") and then by index.

    Time may be an index of the link, of the Port, or of the quantity itself.
    """
    members: dict[str, dict[tuple[Any, ...], Series]] = {}

    def add(name: str, outer: tuple[Any, ...], outer_point: Any, quantity: Any, what: str) -> None:
        for index, series in _series(model_index, quantity, what).items():
            if outer_point is not None and None not in series:
                series = {outer_point: series[outer_point]} if outer_point in series else {}
            merged = members.setdefault(name, {}).setdefault(outer + index, {})
            merged.update({outer_point if point is None else point: value for point, value in series.items()})

    for link_point, end in by_point.items():
        if not is_port(end):
            add("", (), link_point, end, what)
            continue
        for index, ports in (
            model_index.by_time(end) if isinstance(end, IndexedComponent) else {(): {None: end}}
        ).items():
            for point, port in ports.items():
                for name, member in port.vars.items():
                    label = f"'{name}' of the Port '{port.name}'"
                    add(name, index, link_point if point is None else point, member, label)
    for series in (series for groups in members.values() for series in groups.values()):
        missing = [point for point in model_index.points if point not in series]
        if None not in series and missing:
            raise DmpcError(f"{what} skips the time {model_index.times[missing[0]]:.6g}. Define it at every time.")
    return members


def _name(coupling: Any) -> str:
    return getattr(coupling, "_alias", None) or coupling.name


def _conversion(coupling: Any, quantity: Any, measure: Any, name: str) -> float:
    """A coupling generated from a plain Pyomo model keeps that model's numbers as they are written."""
    return 1.0 if hasattr(coupling, "_alias") else conversion_factor(quantity, measure, name)


def _members(links: list[Link]) -> list[Any]:
    return [member for link in links for member in link.values() if member.active]


def _links_of(model_index: ModelIndex, link: Link) -> list[tuple[str, dict[Any, Any]]]:
    """A declaration's links by name. One that is indexed by time is a single link, with a member a point."""
    groups = model_index.by_time(link).items()
    active = [(index, {k: one for k, one in members.items() if one.active}) for index, members in groups]
    return [(indexed(_name(link), index), members) for index, members in active if members]


def _link_couplings(model_index: ModelIndex, name: str, by_point: dict[Any, Any]) -> list[Coupling]:
    link = next(iter(by_point.values()))
    if is_remote(link):
        return _remote_links(model_index, name, by_point)
    if is_port(link.source) != is_port(link.target):
        raise DmpcError(f"The link '{name}' has a Port at one end only. Join two Ports, or two quantities.")
    outlet = _end_series(model_index, {k: one.source for k, one in by_point.items()}, f"The source of '{name}'")
    inlet = _end_series(model_index, {k: one.target for k, one in by_point.items()}, f"The target of '{name}'")
    for member in sorted(outlet.keys() ^ inlet.keys()):
        lacking, others = (link.target, inlet) if member in outlet else (link.source, outlet)
        raise DmpcError(
            f"The link '{name}' joins '{link.source.name}' to '{link.target.name}', but '{lacking.name}' "
            f"has no member '{member}'. {suggestion(member, others)}"
        )
    return [
        coupling
        for member in outlet
        for coupling in _paired(
            model_index, link, f"{name}.{member}" if member else name, outlet[member], inlet[member]
        )
    ]


def _remote_links(model_index: ModelIndex, name: str, by_point: dict[Any, Any]) -> list[Coupling]:
    link = next(iter(by_point.values()))
    side = "target" if link.source is REMOTE else "source"
    members = _end_series(
        model_index, {k: getattr(one, side) for k, one in by_point.items()}, f"The {side} of '{name}'"
    )
    couplings = []
    for member, groups in members.items():
        for index, series in groups.items():
            coupling = Coupling(indexed(f"{name}.{member}" if member else name, index), "link", [], link, index)
            coupling.measure = at_point(series, model_index.first_end)
            if side == "target":
                coupling.target, owner = _interaction(model_index, coupling.name, series)
                coupling.terms.append(CouplingTerm(owner, "target", series))
            else:
                sender = _owner(model_index, series, f"The source of the link '{coupling.name}'", coupling.name)
                coupling.terms.append(CouplingTerm(sender or model_index.units[0], "source", series, -1.0))
            couplings.append(coupling)
    return couplings


def _paired(
    model_index: ModelIndex, link: Link, name: str, sources: dict[Any, Series], targets: dict[Any, Series]
) -> list[Coupling]:
    if sources.keys() != targets.keys():
        raise DmpcError(f"The source and the target of '{name}' have different indices. Index them alike.")
    couplings = []
    for index, target in targets.items():
        source = sources[index]
        coupling_name = indexed(name, index)
        family, receiver = _interaction(model_index, coupling_name, target)
        sender = _owner(model_index, source, f"The source of the link '{coupling_name}'", coupling_name) or receiver
        measure = at_point(target, model_index.first_end)
        factor = _conversion(link, at_point(source, model_index.first_end), measure, coupling_name)
        terms = [CouplingTerm(receiver, "target", target), CouplingTerm(sender, "source", source, -factor)]
        couplings.append(Coupling(coupling_name, "link", terms, link, index, family, measure=measure))
    return couplings


def _interaction(model_index: ModelIndex, link: str, target: Series) -> tuple[Family, Unit]:
    """The Interaction that a link's target must be, and its subsystem."""
    sample = at_point(target, model_index.first_end)
    family = model_index.place(sample)[0]
    if family is None or family.kind != "interaction" or family.owner is None:
        raise DmpcError(
            f"The target of the link '{link}' is '{family.name if family else sample}', which is not an "
            "Interaction of a subsystem. Declare it by dmpc.Interaction, or swap the source and the target."
        )
    if family.timed and None in target:
        raise DmpcError(f"The link '{link}' joins one time only. Give it whole components, with no [k].")
    if any(target[point] is not family.at.get(point) for point in target):
        raise DmpcError(
            f"The target of the link '{link}' is not one Interaction at each time. Give it the whole component, "
            "and shift the source if there is a delay."
        )
    return family, family.owner


def _resources_of(model_index: ModelIndex, resource: SharedResource) -> list[Coupling]:
    uses = [_series(model_index, use, f"A use of '{resource.name}'") for use in resource.uses]
    couplings = []
    for index in dict.fromkeys(index for use in uses for index in use):
        coupling = Coupling(indexed(_name(resource), index), "resource", [], resource, index)
        series = [use[index] for use in uses if index in use]
        owners = [_owner(model_index, one, f"A use of '{coupling.name}'", coupling.name) for one in series]
        first = next((owner for owner in owners if owner is not None), None)
        if first is None:
            raise DmpcError(f"No use of '{coupling.name}' has a variable. List the variables that draw on it.")
        # The uses are added up in the units of the limits, or else of the first use that has any.
        limits = [limit_series(model_index, coupling, side) for side in ("capacity", "minimum")]
        measure = next(filter(carries_units, (at_point(one, model_index.first_end) for one in limits + series)), None)
        coupling.measure = measure
        by_unit: dict[Unit, list[Series]] = {}
        for owner, one in zip(owners, series, strict=True):
            factor = _conversion(resource, at_point(one, model_index.first_end), measure, coupling.name)
            scaled = one if factor == 1 else {point: factor * value for point, value in one.items()}
            by_unit.setdefault(owner or first, []).append(scaled)
        for unit, own in by_unit.items():
            points = [None] if all(None in one for one in own) else model_index.points
            total = own[0] if len(own) == 1 else {k: sum(at_point(one, k) for one in own) for k in points}
            coupling.terms.append(CouplingTerm(unit, "use", total))
        couplings.append(coupling)
    return couplings


def _check_one_link_each(model_index: ModelIndex, couplings: list[Coupling]) -> None:
    linked: dict[Family | None, str] = {}
    for coupling in couplings:
        if coupling.target is not None and linked.setdefault(coupling.target, coupling.name) != coupling.name:
            raise DmpcError(
                f"The interaction '{coupling.target.name}' has two links, '{linked[coupling.target]}' and "
                f"'{coupling.name}'. Remove one, or give each its own Interaction."
            )
    for unit in model_index.units:
        for family in unit.variables:
            if family.kind == "interaction" and family not in linked:
                raise DmpcError(
                    f"The interaction '{family.name}' has no link. Add dmpc.Link(source=..., target={family.name}), "
                    "or make it a Signal if nothing in the plant decides it."
                )


def _mark_held_interactions(model_index: ModelIndex, couplings: list[Coupling]) -> None:
    """An interaction is held when its source is, which may pass through other interactions."""
    waiting = [coupling for coupling in couplings if coupling.target is not None and len(coupling.terms) == 2]
    while True:
        held = [coupling for coupling in waiting if is_held(model_index, coupling.terms[1].at)]
        if not held:
            return
        for coupling in held:
            if coupling.target is not None:
                coupling.target.held = True
        waiting = [coupling for coupling in waiting if coupling.target is not None and not coupling.target.held]
