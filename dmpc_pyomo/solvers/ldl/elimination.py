"""The compiled loops that factorise, front by front.

A pivot is one unknown, or a pair, such as a variable and its equation. It is taken only if it is not small beside the
rest of its rows. One that no partner in its front can save is *delayed* to the parent's front.

A front's candidates have whole rows, and its border an upper triangle. A row is left as it was assembled until it is
looked at, and then takes all the pivots so far in one pass. The rows of the pivots end as those of DL'.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import intp, uintp

from dmpc_pyomo._native import native, step
from dmpc_pyomo.solvers.ldl.analysis import FrontTree
from dmpc_pyomo.solvers.ldl.dense import aligned_start, clear, less_products, padded, subtract_product
from dmpc_pyomo.solvers.ldl.lanes import (
    LANES,
    from_lane,
    inlined,
    load,
    matrix_at,
    repeated,
    short_loops,
    store,
    total,
    unless_below,
)

Array = np.ndarray

_THRESHOLD = 1e-6  # of the sum of its row: a smaller pivot would magnify round-off too much
_GOOD = 0.1  # of the best partner's entry: a pivot that needs no partner, or a neighbour that will do as one
_NEGLIGIBLE = 1e-50  # a multiplier that is dropped. Its products would soon be subnormal numbers, which are slow.
LOWER, UNKNOWNS, PIVOTS, CANDIDATES, SIZE = range(5)  # the columns of `Storage.fronts`


class Storage(NamedTuple):
    """The factors of a batch's scaled matrices."""

    fronts: Array  # by member and front: where its runs of the next two begin, and its counts of unknowns
    lower: Array  # a padded row of L' for each pivot. It is set from the diagonal's block on, with zeros up to there.
    unknowns: Array  # the pivots, the delayed candidates, and the border
    inverse: Array  # by member and unknown: D's inverse on the diagonal, and toward the partner
    partners: Array  # the other unknown of a pair, or the unknown itself
    scales: Array


class Workspace(NamedTuple):
    matrix: Array  # room for the present front
    remainders: Array  # the rows that each waiting front has left
    waiting: Array  # the fronts whose parent has not come yet
    place: Array  # of each unknown in the present front
    targets: Array  # the places of a child's unknowns
    taken: Array  # how many of the pivots each candidate's row has taken


@native
def factorise(tree: FrontTree, values: Array, out: Storage, spare: int, negatives: Array) -> bool:
    """Fill `out`, and count each member's negative eigenvalues: NaN if it is singular. False if there is no room.

    There is `spare` times the room that is needed if no pivot is delayed.
    """
    count = out.scales.shape[1]
    size = min(spare * tree.largest_front, count)
    front_room = size * padded(size)
    numbers = np.empty(2 * front_room + spare * tree.waiting_size + LANES)
    numbers = numbers[aligned_start(numbers) :]
    indices = np.empty((4, count), np.uint32)
    work = Workspace(numbers[:front_room], numbers[front_room:], indices[0], indices[1], indices[2], indices[3])
    return _factorise_fronts(tree, values, out, work, negatives)


@step
def _factorise_fronts(tree: FrontTree, values: Array, out: Storage, work: Workspace, negatives: Array) -> bool:
    short_loops()
    remainders = work.remainders
    lower_end = aligned_start(out.lower)
    unknowns_end = intp(0)
    for member in range(len(values)):
        fronts = out.fronts[member]
        negatives[member] = 0.0
        waiting = remainders_end = intp(0)
        for front in range(len(fronts)):
            children = work.waiting[waiting - tree.child_counts[front] : waiting]
            own = tree.unknowns[tree.unknown_starts[front] : tree.unknown_starts[front + 1]]
            size = len(own)
            for child in children:
                size += fronts[child, CANDIDATES] - fronts[child, PIVOTS]
            candidates = size - len(own) + tree.pivot_counts[front]
            width = padded(size)
            if lower_end + candidates * width > len(out.lower) or unknowns_end + size > len(out.unknowns):
                return False
            if size * width > min(len(work.matrix), len(remainders) - remainders_end):
                return False
            matrix = matrix_at(work.matrix, 0, size, width)
            lower = matrix_at(out.lower, lower_end, candidates, width)
            unknowns = out.unknowns[unknowns_end : unknowns_end + size]

            _list_unknowns(unknowns, own, children, fronts, out.unknowns, work.place)
            _assemble(matrix, work.place, tree, front, values[member], out.scales[member])
            for child in children:
                remainders_end -= (fronts[child, SIZE] - fronts[child, PIVOTS]) * padded(fronts[child, SIZE])
            _add_remainders(matrix, remainders[remainders_end:], children, fronts, out.unknowns, work)
            pivots, negative = _eliminate(
                matrix, lower, unknowns, work.taken, tree.most_delayed[front], out.inverse[member], out.partners[member]
            )
            _keep_remainder(matrix, matrix_at(remainders, remainders_end, size - pivots, width))

            negatives[member] += negative
            waiting -= len(children)
            work.waiting[waiting] = front
            waiting += 1
            fronts[front, LOWER], fronts[front, UNKNOWNS] = lower_end, unknowns_end
            fronts[front, PIVOTS], fronts[front, CANDIDATES], fronts[front, SIZE] = pivots, candidates, size
            lower_end += pivots * width
            remainders_end += (size - pivots) * width
            unknowns_end += size
    return True


@step
def _list_unknowns(unknowns: Array, own: Array, children: Array, fronts: Array, earlier: Array, place: Array) -> None:
    """A front's own come after those that its children could not eliminate."""
    short_loops()
    count = 0
    for child in children:
        for at in range(fronts[child, PIVOTS], fronts[child, CANDIDATES]):
            unknowns[count] = earlier[fronts[child, UNKNOWNS] + at]
            place[unknowns[count]] = count
            count += 1
    for unknown in own:
        unknowns[uintp(count)] = unknown
        place[unknown] = count
        count += 1


@step
def _assemble(matrix: Array, place: Array, tree: FrontTree, front: int, values: Array, scales: Array) -> None:
    clear(matrix)
    for at in range(uintp(tree.entry_starts[front]), uintp(tree.entry_starts[front + 1])):
        row, column = tree.entry_rows[at], tree.entry_columns[at]
        matrix[place[row], place[column]] += values[tree.entries[at]] * scales[row] * scales[column]


@step
def _add_remainders(
    matrix: Array, remainders: Array, children: Array, fronts: Array, earlier: Array, work: Workspace
) -> None:
    """The front has each child's unknowns in the same order, so an upper triangle falls in its own."""
    short_loops()
    start = intp(0)
    for child in children:
        pivots, size = fronts[child, PIVOTS], fronts[child, SIZE]
        unknowns = earlier[fronts[child, UNKNOWNS] :]
        remainder = matrix_at(remainders, start, size - pivots, padded(size))
        start += remainder.size
        for at in range(uintp(pivots), uintp(size)):
            work.targets[at] = work.place[unknowns[at]]
        for row in range(len(remainder)):
            target = work.targets[uintp(pivots + row)]
            for column in range(uintp(pivots + row), uintp(size)):
                matrix[target, work.targets[column]] += remainder[row, column]


@step
def _keep_remainder(matrix: Array, remainder: Array) -> None:
    short_loops()
    pivots = len(matrix) - len(remainder)
    for row in range(pivots, len(matrix)):
        for block in range(row // LANES, matrix.shape[1] // LANES):
            store(remainder, row - pivots, block, load(matrix, row, block))


@step
def _eliminate(
    matrix: Array, lower: Array, unknowns: Array, taken: Array, most_delayed: int, inverse: Array, partners: Array
) -> tuple[int, float]:
    """Eliminate what can be of the candidates. Returns how many, and their negative eigenvalues."""
    short_loops()
    candidates = len(lower)
    for row in range(uintp(candidates)):
        taken[row] = 0
        for column in range(row):
            matrix[row, column] = matrix[column, row]
    done = intp(0)
    negatives = 0.0
    while done < candidates:
        first, second = _choose_pivot(matrix, lower, taken, done)
        if first < 0 and candidates - done <= most_delayed:
            break
        last = done + (second >= 0)  # of the pivot's rows
        if first > done:
            _swap(matrix, lower, unknowns, taken, done, done, first)
            second = first if second == done else second
        if second > last:
            _swap(matrix, lower, unknowns, taken, done, last, second)

        # A pivot of one counts as the pair [[a, 0], [0, 1]], whose second row is overwritten by the first.
        a = matrix[done, done]
        b = matrix[done, last] if last > done else 0.0
        c = matrix[last, last] if last > done else 1.0
        determinant = a * c - b * b
        if not 0 < abs(determinant) < np.inf:
            negatives = np.nan
        negatives += 1 if determinant < 0 else 2 * (a < 0)
        a, b, c = c / determinant, -b / determinant, a / determinant
        inverse[unknowns[last], 0], inverse[unknowns[last], 1] = c, b
        inverse[unknowns[done], 0], inverse[unknowns[done], 1] = a, b
        partners[unknowns[last]], partners[unknowns[done]] = unknowns[done], unknowns[last]
        _divide(matrix, lower, done, last, a, b, c if last > done else 0.0)
        done = last + 1
    subtract_product(matrix, intp(0), lower, matrix[:done], candidates, len(matrix), np.bool_(True))
    return done, negatives


@inlined
def _divide(matrix: Array, lower: Array, first: int, last: int, a: float, b: float, c: float) -> None:
    """A pivot's rows of L' are its rows of the front, times its inverse [[a, b], [b, c]]."""
    short_loops()
    for block in range(first // LANES, matrix.shape[1] // LANES):
        top = from_lane(load(matrix, first, block), last + 1 - block * LANES)
        bottom = from_lane(load(matrix, last, block), last + 1 - block * LANES)
        one = a * top + b * bottom
        other = b * top + c * bottom
        sizes = abs(one) + abs(other)
        store(lower, last, block, unless_below(other, sizes, _NEGLIGIBLE))
        store(lower, first, block, unless_below(one, sizes, _NEGLIGIBLE))
        store(matrix, last, block, unless_below(bottom, sizes, _NEGLIGIBLE))
        store(matrix, first, block, unless_below(top, sizes, _NEGLIGIBLE))


@inlined
def _choose_pivot(matrix: Array, lower: Array, taken: Array, done: int) -> tuple[int, int]:
    """The first pivot that passes the threshold: two unknowns, or one and -1.

    Both are -1 if there is none, and then every candidate's row is up to date.
    """
    short_loops()
    candidates = len(lower)
    for row in range(done, candidates):
        row_sum = _update_row(matrix, lower, taken, row, done)
        a = abs(matrix[row, row])
        if a >= _GOOD * row_sum:  # which spares the search
            return row, -1
        partner = -1
        b = 0.0
        for column in range(uintp(done), uintp(candidates)):
            if abs(matrix[row, column]) > b and column != row:
                partner = intp(column)
                b = abs(matrix[row, column])
        passes = not a < _THRESHOLD * row_sum
        if partner >= 0 and not (passes and a >= _GOOD * b):
            if row + 1 < candidates and abs(matrix[row, row + 1]) >= _GOOD * b:  # which spares a swap
                partner = row + 1
                b = abs(matrix[row, partner])
            partner_sum = _update_row(matrix, lower, taken, partner, done)
            c = abs(matrix[partner, partner])
            own = max(row_sum - a - b, 0.0)
            other = max(partner_sum - b - c, 0.0)
            determinant = abs(matrix[row, row] * matrix[partner, partner] - b * b)
            if determinant > _THRESHOLD * max(c * own + b * other, b * own + a * other, b * b):
                return row, partner
        if passes:
            return row, -1
    return -1, -1


@inlined
def _update_row(matrix: Array, lower: Array, taken: Array, row: int, done: int) -> float:
    """Let a candidate's row take the pivots that it has missed. Returns the sum of the sizes of what is left of it."""
    short_loops()
    sizes = repeated(0.0)
    missed = intp(taken[row])
    for block in range(done // LANES, matrix.shape[1] // LANES):
        values = less_products(load(matrix, row, block), lower, row, matrix, block, missed, done)
        store(matrix, row, block, values)
        sizes += abs(from_lane(values, done - block * LANES))
    taken[row] = done
    return total(sizes)


@step
def _swap(matrix: Array, lower: Array, unknowns: Array, taken: Array, done: int, one: int, other: int) -> None:
    """Exchange two candidates."""
    short_loops()
    unknowns[one], unknowns[other] = unknowns[other], unknowns[one]
    taken[one], taken[other] = taken[other], taken[one]
    for block in range(done // LANES, matrix.shape[1] // LANES):
        values = load(matrix, one, block)
        store(matrix, one, block, load(matrix, other, block))
        store(matrix, other, block, values)
    for row in range(len(lower)):
        matrix[row, one], matrix[row, other] = matrix[row, other], matrix[row, one]
    for row in range(done):
        lower[row, one], lower[row, other] = lower[row, other], lower[row, one]
