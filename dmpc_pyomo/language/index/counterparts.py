"""Sub-blocks that stand for each other at different times, though their indices differ.

OMLT indexes a network's layers by their addresses in memory, so a network that is made anew at each time has other
indices at each. Such sub-blocks go by their position instead.
"""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo


def positions_within(blocks: list[Any]) -> dict[int, int]:
    """Given one block at each time, the position of each sub-block, by its id, that needs to go by that."""
    positions: dict[int, int] = {}
    for name, last in blocks[-1].component_map(pyo.Block).items():
        components = [one for block in blocks if (one := block.component(name)) is not None]
        if last.is_reference() or any(one.ctype is not pyo.Block or len(one) != len(last) for one in components):
            continue
        if all(set(one.keys()) == set(last.keys()) for one in components):
            counterparts = [[one[index] for one in components] for index in last]
        else:
            counterparts = [list(members) for members in zip(*(one.values() for one in components), strict=True)]
            positions |= {id(one): position for position, members in enumerate(counterparts) for one in members}
        for members in counterparts:
            positions |= positions_within(members)
    return positions
