"""Equal blocks, one for each time, that the time set does not index, such as net_1, net_2 and so on."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import pyomo.environ as pyo

from dmpc_pyomo.importers.read.inventory import Inventory


def repeated_blocks(inventory: Inventory) -> list[dict[float, Any]]:
    """Each set of them, by time. A block's time is that of all the variables that its own are used with."""
    later = set(inventory.timeline.times[1:])
    if len(later) < 2 or all(one.timed or not one.is_free for one in inventory.quantities.values()):
        return []
    times = _times_of_blocks(inventory)
    alike: dict[Any, dict[float, list[Any]]] = {}
    for block in inventory.model.component_data_objects(pyo.Block, active=True):
        is_outermost = len(times.get(id(block.parent_block()), ())) != 1
        if len(times.get(id(block), ())) == 1 and is_outermost:
            (time,) = times[id(block)]
            kind = (id(block.parent_block()), tuple(_contents(block)))
            alike.setdefault(kind, {}).setdefault(time, []).append(block)
    repeats = []
    for by_time in alike.values():
        if later <= by_time.keys() and len(set(map(len, by_time.values()))) == 1:
            repeats += [dict(zip(by_time, blocks, strict=True)) for blocks in zip(*by_time.values(), strict=True)]
    return repeats


def _times_of_blocks(inventory: Inventory) -> dict[int, set[float]]:
    """By the id of each block around a free variable with no time, the times that such variables are used with."""
    times: dict[int, set[float]] = {}
    for relation in inventory.relations:
        for _, body, _ in relation.at.values():
            places = [place for place in inventory.places(body) if place[0].is_free]
            own = {time for _, time in places if time is not None}
            for quantity, time in places:
                block = quantity.at[None].parent_block() if time is None else None
                while block is not None:
                    times.setdefault(id(block), set()).update(own)
                    block = block.parent_block()
    return times


def _contents(block: Any) -> Iterator[tuple[str, int]]:
    for component in block.component_objects((pyo.Var, pyo.Constraint), active=True):
        yield component.local_name, len(component)
