"""The Arcs of pyomo.network as relations, whether or not they have been expanded."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from pyomo.network import Arc, Port

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.importers.read.inventory import Inventory, Relation
from dmpc_pyomo.language.index.model_index import indexed
from dmpc_pyomo.language.index.units import conversion_factor


def read_arcs(inventory: Inventory) -> None:
    timeline = inventory.timeline
    expansions: dict[int, str] = {}
    relations: dict[str, Relation] = {}
    for arc in inventory.model.component_data_objects(Arc):
        arc_name, arc_time = timeline.locate(arc)
        if arc.expanded_block is not None:
            expansions[id(arc.expanded_block)] = arc_name
        elif arc.active and _is_in_active_block(arc):
            for member, index, time, sources, destination in _pairs(inventory, arc):
                name = indexed(f"{arc_name}.{member}", index)
                relation = relations.setdefault(name, Relation(name, True))
                _join(relation, arc_time if time is None else time, sources, destination)
    for relation in inventory.relations:
        constraint = next(iter(relation.members.values()))
        component = constraint.parent_component()
        arc_name = expansions.get(id(constraint.parent_block()), "")
        if arc_name and component.local_name.endswith("_equality") and relation.is_equation:
            member = component.local_name.removesuffix("_equality")
            relation.name = indexed(f"{arc_name}.{member}", timeline.split(component, constraint.index())[0])
            for time, one in relation.members.items():
                _join(relation, time, [one.expr.arg(0)], one.expr.arg(1))
    inventory.relations += relations.values()


def _is_in_active_block(component: Any) -> bool:
    block = component.parent_block()
    return block is None or (block.active and _is_in_active_block(block))


def _join(relation: Relation, time: Any, sources: list[Any], destination: Any) -> None:
    factors = [conversion_factor(source, destination, relation.name) for source in sources]
    arriving = sum(source if factor == 1 else factor * source for factor, source in zip(factors, sources, strict=True))
    relation.ends[time] = (arriving, destination)
    relation.at[time] = (0, destination - arriving, 0)


def _pairs(inventory: Inventory, arc: Any) -> Iterator[tuple[str, tuple[Any, ...], Any, list[Any], Any]]:
    outlet, inlet = arc.ports
    for name in sorted(outlet.vars.keys() ^ inlet.vars.keys()):
        lacking = inlet if name in outlet.vars else outlet
        raise DmpcError(
            f"The Arc '{arc.name}' joins '{outlet.name}' to '{inlet.name}', but '{lacking.name}' has no member "
            f"'{name}'. Give both Ports the same members."
        )
    for name, target in inlet.vars.items():
        feeders = _feeders(arc, name)
        if feeders[0] is not arc:
            continue  # the first Arc into a mixing Port stands for them all
        sources = [_by_index(feeder.ports[0].vars[name]) for feeder in feeders]
        targets = _by_index(target)
        if any(source.keys() != targets.keys() for source in sources):
            raise DmpcError(f"The ends of the Arc '{arc.name}' index '{name}' differently. Index them alike.")
        for index, destination in targets.items():
            rest, time = ((), None) if index is None else inventory.timeline.split(target, index)
            yield name, rest, time, [source[index] for source in sources], destination


def _by_index(member: Any) -> dict[Any, Any]:
    return dict(member.items()) if getattr(member, "is_indexed", bool)() else {None: member}


def _feeders(arc: Any, name: str) -> list[Any]:
    """The Arcs whose sources add up to a member of this one's destination."""
    outlet, inlet = arc.ports
    rules = {port.rule_for(name) for port in arc.ports}
    is_implicit = outlet.vars[name] is None or inlet.vars[name] is None
    if rules == {Port.Equality} and not is_implicit:
        return [arc]
    feeders = inlet.sources(active=True)
    if is_implicit or rules != {Port.Extensive} or any(len(one.source.dests(active=True)) > 1 for one in feeders):
        raise DmpcError(
            f"The Arc '{arc.name}' needs variables of its own for '{name}', as where a stream is split. First "
            "apply TransformationFactory('network.expand_arcs') to the model."
        )
    return feeders or [arc]
