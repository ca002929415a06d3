"""From a symmetric pattern to the order of elimination, and the tree of dense fronts in which that is done.

The method is the multifrontal one (Duff and Reid, ACM TOMS 9, 1983). A *front* is a dense matrix of a few unknowns,
its *pivots*, and of the later ones that those touch, its *border*. Eliminating the pivots leaves a matrix on the
border, which is added into the parent's front.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from dmpc_pyomo._native import native, step
from dmpc_pyomo.solvers.ldl.lanes import LANES

_HUB = 10.0  # times the root of the count of nodes, as in AMD: one with more neighbours is eliminated last
_MOST_DELAYED = 256  # pivots that a front takes over from its children. It bounds the work on a degenerate matrix.
# Rough nanoseconds for a front as such, for each of its entries, and for a product among its pivots or on its border.
_FRONT_TIME, _ENTRY_TIME, _PIVOT_TIME, _BORDER_TIME = 500.0, 1.0, 0.3, 0.06
_SHORT = np.int32  # for arrays as long as the entries, of which the prices of a large site have a million


class FrontTree(NamedTuple):
    """Fronts come after their children. An array of `starts` cuts the next arrays into a run for each front."""

    child_counts: np.ndarray
    most_delayed: np.ndarray  # the pivots that each front may leave to its parent
    pivot_counts: np.ndarray
    unknown_starts: np.ndarray
    unknowns: np.ndarray  # the pivots and then the border, in the order of elimination
    entry_starts: np.ndarray
    entries: np.ndarray  # those of the matrix that are added into the front
    entry_rows: np.ndarray  # the unknown of each that is eliminated first
    entry_columns: np.ndarray
    turns: np.ndarray  # of each unknown
    factor_size: int  # this and the rest hold if no pivot is delayed
    padded_size: int  # of the factors, with rows of whole blocks
    waiting_size: int  # of the remainders that wait for their parents at one time
    largest_front: int


def front_tree(entries: np.ndarray, groups: np.ndarray) -> FrontTree:
    """`entries` are the rows and columns of one triangle. Unknowns with the same number in `groups` share a front."""
    _, group_of, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    graph = _graph(group_of.astype(_SHORT)[entries], len(sizes))
    order = _minimum_degree(graph)
    graph = graph[order][:, order]
    parents, border_sizes = _elimination_tree(_indices(graph.indptr), _indices(graph.indices), sizes[order])
    front_of_node, front_parents = _fronts(parents, sizes[order], border_sizes)

    node_of = np.argsort(order)[group_of]
    front_of = front_of_node[node_of]
    unknown_at = np.lexsort((node_of, front_of))
    turns = np.argsort(unknown_at)
    early, late = _sorted_pairs(turns.astype(_SHORT)[entries])
    front_at = front_of[unknown_at].astype(_SHORT)
    by_front = _runs(front_at[early], len(front_parents))
    by_late = _runs(late, len(turns))
    members = _members(front_parents, front_at, _indices(by_late.indptr), front_at[early[by_late.indices]])
    fronts = _runs(members[0], len(front_parents))

    child_counts = np.bincount(front_parents + 1, minlength=len(front_parents) + 1)[1:]
    most_delayed = np.where(front_parents < 0, 0, _MOST_DELAYED // np.maximum(child_counts[front_parents], 1))
    pivot_counts = np.bincount(front_of, minlength=len(front_parents))
    front_sizes = _indices(np.diff(fronts.indptr))
    widths = front_sizes + -front_sizes % LANES
    return FrontTree(
        child_counts,
        most_delayed,
        pivot_counts,
        _indices(fronts.indptr),
        _compact(unknown_at[members[1][fronts.indices]]),
        _indices(by_front.indptr),
        _compact(by_front.indices),
        _compact(unknown_at)[early[by_front.indices]],
        _compact(unknown_at)[late[by_front.indices]],
        turns,
        int(front_sizes @ pivot_counts),
        int(widths @ pivot_counts),
        _most_waiting(front_parents, (front_sizes - pivot_counts) * widths),
        int(front_sizes.max(initial=0)),
    )


def _sorted_pairs(pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.minimum(*pairs), np.maximum(*pairs)


def _most_waiting(parents: np.ndarray, remainders: np.ndarray) -> int:
    """Each front takes in its children's remainders, and leaves its own."""
    taken = np.bincount(parents + 1, remainders, len(parents) + 1)[1:]
    return int(np.cumsum(remainders - taken).max(initial=0))


def _indices(values: np.ndarray) -> np.ndarray:
    return values.astype(np.intp)


def _compact(values: np.ndarray) -> np.ndarray:
    """Unsigned, so that a look-up need not test for a negative index."""
    return values.astype(np.uint32)


def _runs(labels: np.ndarray, count: int) -> sparse.csr_array:
    """Row i lists the positions whose label is i, in their order."""
    positions = np.arange(len(labels), dtype=_SHORT)
    return sparse.csr_array((np.ones(len(labels), dtype=bool), (labels, positions)), (count, len(labels)))


def _graph(edges: np.ndarray, count: int) -> sparse.csr_array:
    one_way = sparse.csr_array((np.ones(edges.shape[1], dtype=bool), tuple(edges)), (count, count))
    return sparse.csr_array(one_way + one_way.T)


def _minimum_degree(graph: sparse.csr_array) -> np.ndarray:
    """The nodes in a good order. SciPy offers that order only as a part of a factorisation, so this is a cheap one."""
    count = graph.shape[0]
    is_hub = np.diff(graph.indptr) > _HUB * count**0.5
    others = np.flatnonzero(~is_hub)
    if len(others):
        dominant = sparse.csc_array(graph[others][:, others] + 2.0 * count * sparse.eye_array(len(others)))
        options = {"SymmetricMode": True}
        factors = spilu(dominant, 1.0, 1, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options)
        others = others[np.argsort(factors.perm_c)]
    return np.concatenate([others, np.flatnonzero(is_hub)])


@native
def _elimination_tree(starts: np.ndarray, neighbours: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each node's parent or -1, and the size of its border. A node is in the borders from each earlier neighbour up."""
    parents = np.full(len(sizes), -1)
    border_sizes = np.full(len(sizes), 0)
    last_seen = np.full(len(sizes), -1)
    for node in range(len(sizes)):
        for at in range(starts[node], starts[node + 1]):
            below = neighbours[at]
            while below < node and last_seen[below] != node:
                last_seen[below] = node
                border_sizes[below] += sizes[node]
                if parents[below] < 0:
                    parents[below] = node
                below = parents[below]
    return parents, border_sizes


@step
def _time_of(pivots: int, border: int) -> float:
    size = float(pivots + border)
    eliminating = _PIVOT_TIME * pivots * pivots * size / 2 + _BORDER_TIME * pivots * border * border
    return _FRONT_TIME + _ENTRY_TIME * size * (size + pivots) + eliminating


@native
def _fronts(parents: np.ndarray, sizes: np.ndarray, border_sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Join each node to its parent where one front is quicker than two. Returns each node's front, and their parents.

    The fronts are numbered so that each subtree is a run, with its root last.
    """
    count = len(parents)
    pivots = sizes.copy()
    subtree = np.full(count, 1)  # fronts
    is_joined = np.full(count, 0)
    total = 0
    for node in range(count):
        parent = parents[node]
        if parent < 0:
            total += subtree[node]
            continue
        apart = _time_of(pivots[node], border_sizes[node]) + _time_of(pivots[parent], border_sizes[parent])
        if _time_of(pivots[node] + pivots[parent], border_sizes[parent]) <= apart:
            is_joined[node] = 1
            pivots[parent] += pivots[node]
        subtree[parent] += subtree[node] - is_joined[node]

    front_of = np.full(count, -1)
    front_parents = np.full(total, -1)
    free_below = np.full(total + 1, total)  # by parent: where the runs of its children so far begin. Last: the roots.
    for node in range(count - 1, -1, -1):
        above = -1 if parents[node] < 0 else front_of[parents[node]]
        if is_joined[node]:
            front_of[node] = above
            continue
        front = free_below[above] - 1
        free_below[above] -= subtree[node]
        free_below[front] = front
        front_of[node] = front
        front_parents[front] = above
    return front_of, front_parents


@native
def _members(
    parents: np.ndarray, front_at: np.ndarray, starts: np.ndarray, earlier: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a front and a turn that is in it. `earlier` are, for each turn, the fronts with an entry in it."""
    fronts = [0][:0]
    turns = [0][:0]
    last_seen = np.full(len(parents), -1)
    for turn in range(len(front_at)):
        fronts.append(front_at[turn])
        turns.append(turn)
        last_seen[front_at[turn]] = turn
        for at in range(starts[turn], starts[turn + 1]):
            front = earlier[at]
            while last_seen[front] != turn:
                last_seen[front] = turn
                fronts.append(front)
                turns.append(turn)
                front = parents[front]
    return np.array(fronts, np.intp), np.array(turns, np.intp)
