"""Equations paired with the unknowns that they determine."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeVar

import numpy as np
from scipy.sparse import csr_array

from dmpc_pyomo._matching import match

_Row = TypeVar("_Row")
_Column = TypeVar("_Column")
_Node = TypeVar("_Node")


def pair(costs: Mapping[_Row, Mapping[_Column, float]], rank: Callable[[_Row], int]) -> dict[_Row, _Column]:
    """As many pairs as there can be: rows of a higher `rank` (from 1) first, and then at the least cost."""
    if not costs:
        return {}
    columns = list({column: None for own in costs.values() for column in own})
    position = {column: index for index, column in enumerate(columns)}
    entries = [
        (1.0 + cost, row, position[column]) for row, own in enumerate(costs.values()) for column, cost in own.items()
    ]
    weights, rows, targets = np.array(entries).reshape(-1, 3).T
    graph = csr_array((weights, (rows.astype(int), targets.astype(int))), shape=(len(costs), len(columns)))
    partners = match(graph, np.array([rank(one) for one in costs])).tolist()
    return {row: columns[partner] for row, partner in zip(costs, partners, strict=True) if partner >= 0}


def reachable(starts: Iterable[_Node], following: Callable[[_Node], Sequence[_Node]]) -> list[_Node]:
    found = dict.fromkeys(starts)
    stack = list(found)
    while stack:
        new = [node for node in following(stack.pop()) if node not in found]
        found |= dict.fromkeys(new)
        stack += new
    return list(found)
