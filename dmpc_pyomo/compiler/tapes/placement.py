"""The elements of local problems, numbered as the variables, rows and data of the problem that they go into."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dmpc_pyomo.compiler.tapes.elements import ElementFinder, Elements, Term
from dmpc_pyomo.compiler.tapes.tape import BoundTape, MemberData, Tape

ROW_KINDS = ("inequalities", "contributions", "equalities")


class Places(NamedTuple):
    """Where a local problem's own go. Each has a row for each copy of the problem."""

    variables: np.ndarray
    rows: np.ndarray  # in the order of ROW_KINDS, and then the cost
    data: np.ndarray  # its parameters, its constants, the factor of its cost, and that of its contributions


@dataclass(frozen=True, eq=False)
class PlacedElements:
    """A problem, as the sums of its elements. The cost is one more row, after the others."""

    elements: list[Elements]
    variable_count: int
    row_count: int
    data_count: int  # those that change. The constants come after them.
    constants: np.ndarray


def local_elements(bound_tapes: Sequence[BoundTape]) -> list[Elements]:
    """Those of like subsystems, numbered as in `Places`."""
    like = bound_tapes[0]
    outputs = dict(like.tape.outputs)
    of_cost = len(like.parameters) + len(like.constants)
    rows: list[Term] = []
    for kind in ROW_KINDS:
        factors = (of_cost + 1,) if kind == "contributions" else ()
        rows += [Term(row, node, factors) for row, node in enumerate(outputs[kind], len(rows))]
    costs = [Term(len(rows), node, (of_cost,)) for node in outputs["cost"]]
    finder = ElementFinder(like.tape, len(like.parameters), np.array([one.constants for one in bound_tapes]))
    return finder.elements(rows, costs)


def placed(parts: Iterable[tuple[list[Elements], Places]]) -> list[Elements]:
    """All the copies of all the parts, with one entry for each shape."""
    by_shape: dict[Tape, list[list[np.ndarray]]] = {}
    for elements, places in parts:
        for one in elements:
            pairs = zip(places, (one.variables, one.rows, one.data), strict=True)
            by_shape.setdefault(one.shape, []).append([np.concatenate(new[:, old], axis=1) for new, old in pairs])
    found = []
    for shape, copies in by_shape.items():
        variables, rows, data = map(np.hstack, zip(*copies, strict=True))
        found.append(Elements(shape, variables, data, rows))
    return found


def batch_elements(bound_tapes: Sequence[BoundTape]) -> PlacedElements:
    """A member's data are those of `MemberData`, and then the weight of its cost."""
    like = bound_tapes[0]
    differs = MemberData(bound_tapes).differs
    count = len(like.parameters) + int(differs.sum()) + 1
    constants = np.append(like.constants, 1.0)
    of_constants = np.where(differs, len(like.parameters) + np.cumsum(differs) - 1, count + np.arange(len(differs)))
    data = np.concatenate([np.arange(len(like.parameters)), of_constants, [count - 1, count + len(differs)]])
    row_count = sum(len(nodes) for kind, nodes in like.tape.outputs if kind in ROW_KINDS)
    places = Places(np.arange(len(like.variables))[None], np.arange(row_count + 1)[None], data[None])
    elements = placed([(local_elements(bound_tapes), places)])
    return PlacedElements(elements, len(like.variables), row_count, count, constants)
