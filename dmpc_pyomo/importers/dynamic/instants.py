"""A dynamic model's relations, sorted by when they hold: at the start, at each time, or once."""

from __future__ import annotations

from typing import Any

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.importers.dynamic.clocks import holds_at_the_end_only
from dmpc_pyomo.importers.dynamic.equation_matching import is_unknown
from dmpc_pyomo.importers.read.inventory import Inventory, Relation
from dmpc_pyomo.importers.read.notes import Notes


def sort_by_instant(inventory: Inventory, horizon: int, notes: Notes) -> list[Relation]:
    """Leave in the inventory what holds after the start, and return the initial conditions."""
    first = inventory.timeline.first
    timed: list[Relation] = []
    single: list[Relation] = []
    conditions: list[Relation] = []
    for relation in inventory.relations:
        if _is_one_per_time(inventory, relation):
            if first in relation.at and _differs_at_start(inventory, relation):
                conditions.append(_split_off(relation, first))
            timed += [relation] if relation.at else []
        else:
            _refuse_steps_without_times(inventory, relation, horizon)
            single += [relation] if None in relation.at else [_split_off(relation, time) for time in list(relation.at)]
    once: list[Relation] = []
    for relation in single:
        if _ties_first_input(inventory, relation):
            notes.add(f"'{relation.name}' is left out: it ties an input to its value before the start.")
        else:
            (conditions if _times(inventory, relation) == {first} else once).append(relation)
    inventory.relations = timed + _gathered(inventory, once)
    return [relation for relation in conditions if relation.is_equation]


def _times(inventory: Inventory, relation: Relation) -> set[float]:
    places = (place for side in relation.at[None] for place in inventory.places(side))
    return {time for quantity, time in places if quantity.is_free and time is not None}


def _is_one_per_time(inventory: Inventory, relation: Relation) -> bool:
    timeline = inventory.timeline
    if None in relation.at or any(inventory.times_in(*sides) - {time} for time, sides in relation.at.items()):
        return False
    if relation.at.keys() - {timeline.first} != {timeline.last}:
        return True
    if timeline.has_only_ends and relation.members:
        return not holds_at_the_end_only(timeline, relation.members[timeline.last])
    return len(timeline.times) == 2


def _differs_at_start(inventory: Inventory, relation: Relation) -> bool:
    """Whether the first member is an initial condition, as when a rule returns one at time 0."""
    first, *later = (set(inventory.variables_in(relation.at[time][1])) for time in sorted(relation.at)[:2])
    return not later or first != later[0]


def _split_off(relation: Relation, time: float) -> Relation:
    member = relation.members.pop(time, None)
    ends = relation.ends.pop(time, None)
    name = f"{relation.name}[{time:g}]" if member is None else member.name
    part = Relation(name, relation.is_equation, {None: relation.at.pop(time)})
    part.members = {} if member is None else {None: member}
    part.ends = {None: ends} if ends else {}
    return part


def _refuse_steps_without_times(inventory: Inventory, relation: Relation, horizon: int) -> None:
    spans = any(len(inventory.times_in(*sides)) > 1 for sides in relation.at.values())
    if inventory.timeline.has_only_ends and horizon > 1 and None not in relation.at and spans:
        raise DmpcError(
            f"'{relation.name}' joins one time to another, but '{inventory.timeline.set.name}' has only its ends. "
            "Discretise the model first, or limit an input's moves with rate_limit=."
        )


def _ties_first_input(inventory: Inventory, relation: Relation) -> bool:
    """Models say u[0] == u[1] to give u[0] a meaning. Here u[0] is the past, and that would forbid every move."""
    variables = inventory.variables_in(relation.at[None][1])
    times = _times(inventory, relation)
    first = inventory.timeline.first
    is_one_input = len(variables) == 1 and variables[0].kind == "input"
    return relation.is_equation and is_one_input and first in times and len(times) > 1


def _gathered(inventory: Inventory, once: list[Relation]) -> list[Relation]:
    """Like constraints at different times become one relation, as those of a ConstraintList filled in a loop.

    So do equations that each have a name of their own, if together they determine something at every time.
    """
    later = set(inventory.timeline.times[1:])
    relations = [_joined(group) for group in _like_ones(inventory, once, by_component=True)]
    single = [one for one in relations if None in one.at and one.is_equation and _has_unknown(inventory, one)]
    whole = [group for group in _like_ones(inventory, single, by_component=False) if later <= group.keys()]
    taken = {relation for group in whole for relation in group.values()}
    return [one for one in relations if one not in taken] + [_joined(group) for group in whole]


def _has_unknown(inventory: Inventory, relation: Relation) -> bool:
    return any(map(is_unknown, inventory.variables_in(relation.at[None][1])))


def _like_ones(inventory: Inventory, once: list[Relation], *, by_component: bool) -> list[dict[Any, Relation]]:
    """Sets of relations, by time, that have the same sense and quantities."""
    groups: dict[Any, dict[Any, Relation]] = {}
    repeats: dict[Any, int] = {}
    for relation in once:
        times = _times(inventory, relation)
        (lower, body, upper) = relation.at[None]
        if len(times) != 1 or not relation.members or relation.ends:
            groups[relation] = {None: relation}
            continue
        component = id(relation.members[None].parent_component()) if by_component else None
        time = times.pop()
        sense = (relation.is_equation, lower is None, upper is None)
        kind = (component, frozenset(inventory.variables_in(body)), sense)
        repeats[kind, time] = repeats.get((kind, time), 0) + 1
        groups.setdefault((kind, repeats[kind, time]), {})[time] = relation
    return list(groups.values())


def _joined(group: dict[Any, Relation]) -> Relation:
    first = next(iter(group.values()))
    if len(group) == 1:
        return first
    at = {time: one.at[None] for time, one in group.items()}
    members = {time: one.members[None] for time, one in group.items()}
    return Relation(first.name, first.is_equation, at, members)
