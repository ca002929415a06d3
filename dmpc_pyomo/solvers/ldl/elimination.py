"""The compiled loops that factorise, front by front.

A pivot is one unknown, or a block of two, such as a variable and its equation. It is taken only if it is not small
beside the rest of its rows. One that no partner in its front can save is *delayed* to the parent's front.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import uintp

from dmpc_pyomo._native import native, step
from dmpc_pyomo.solvers.ldl.analysis import FrontTree

Array = np.ndarray

_THRESHOLD = 1e-6  # of the sum of its row: a smaller pivot would magnify round-off too much
_GOOD = 0.1  # of the best partner's entry: a pivot that needs no partner, or a neighbour that will do as one
_NEGLIGIBLE = 1e-50  # a multiplier that is dropped. Its products would soon be subnormal numbers, which are slow.
_WORTH_BLAS = 1000  # products on a front's border
LOWER, UNKNOWNS, PIVOTS, CANDIDATES, SIZE = range(5)  # the columns of `Storage.fronts`


class Storage(NamedTuple):
    """The factors of a batch's scaled matrices."""

    fronts: Array  # by member and front: where its runs of the next two begin, and its counts of unknowns
    lower: Array  # a row of L' for each pivot, as long as its front
    unknowns: Array  # the pivots, the delayed candidates, and the border
    inverse: Array  # by member and unknown: D's inverse on the diagonal, and toward the partner
    partners: Array  # the other unknown of a block of two, or the unknown itself
    scales: Array


class Workspace(NamedTuple):
    matrix: Array  # the present front. Its candidates have whole rows, and its border an upper triangle.
    place: Array  # of each unknown in it
    waiting: Array  # the fronts whose parent has not come yet
    remainders: Array  # the upper triangle that each of those has left


@native
def factorise(tree: FrontTree, values: Array, out: Storage, work: Workspace, negatives: Array) -> bool:
    """Fill `out`, and count each member's negative eigenvalues: NaN if it is singular. False if there is no room."""
    lower_end = unknowns_end = 0
    for member in range(len(values)):
        fronts = out.fronts[member]
        negatives[member] = 0.0
        waiting = remainders_end = 0
        for front in range(len(fronts)):
            children = work.waiting[waiting - tree.child_counts[front] : waiting]
            own = tree.unknowns[tree.unknown_starts[front] : tree.unknown_starts[front + 1]]
            size = len(own)
            for child in children:
                size += fronts[child, CANDIDATES] - fronts[child, PIVOTS]
            candidates = size - len(own) + tree.pivot_counts[front]
            lower = out.lower[lower_end:]
            unknowns = out.unknowns[unknowns_end : unknowns_end + size]
            fits = candidates * size <= len(lower) and size == len(unknowns) and size <= len(work.matrix)
            if not (fits and remainders_end + size * size <= len(work.remainders)):
                return False

            _list_unknowns(unknowns, own, children, fronts, out.unknowns)
            _assemble(work, unknowns, tree, front, values[member], out.scales[member])
            for child in children[::-1]:
                first = fronts[child, UNKNOWNS]
                theirs = out.unknowns[first + fronts[child, PIVOTS] : first + fronts[child, SIZE]]
                remainders_end = _add_remainder(work, theirs, remainders_end)
            uses_blas = candidates * (size - candidates) ** 2 > _WORTH_BLAS
            pivots, negative = _eliminate(
                work.matrix, unknowns, candidates, candidates if uses_blas else size, tree.most_delayed[front],
                lower, out.inverse[member], out.partners[member],
            )  # fmt: skip
            if uses_blas and pivots:
                _update_border(work.matrix, lower, pivots, candidates, size)
            remainders_end = _keep_remainder(work, pivots, size, remainders_end)

            negatives[member] += negative
            waiting -= len(children)
            work.waiting[waiting] = front
            waiting += 1
            fronts[front, LOWER], fronts[front, UNKNOWNS] = lower_end, unknowns_end
            fronts[front, PIVOTS], fronts[front, CANDIDATES], fronts[front, SIZE] = pivots, candidates, size
            lower_end += pivots * size
            unknowns_end += size
    return True


@step
def _list_unknowns(unknowns: Array, own: Array, children: Array, fronts: Array, earlier: Array) -> None:
    """A front's own come after those that its children could not eliminate."""
    count = 0
    for child in children:
        for at in range(fronts[child, PIVOTS], fronts[child, CANDIDATES]):
            unknowns[count] = earlier[fronts[child, UNKNOWNS] + at]
            count += 1
    for at in range(len(own)):
        unknowns[count + at] = own[at]


@step
def _assemble(work: Workspace, unknowns: Array, tree: FrontTree, front: int, values: Array, scales: Array) -> None:
    matrix, place = work.matrix, work.place
    size = uintp(len(unknowns))
    for row in range(size):
        place[unknowns[row]] = row
        for column in range(row, size):
            matrix[row, column] = 0.0
    for at in range(uintp(tree.entry_starts[front]), uintp(tree.entry_starts[front + 1])):
        row, column = tree.entry_rows[at], tree.entry_columns[at]
        matrix[place[row], place[column]] += values[tree.entries[at]] * scales[row] * scales[column]


@step
def _add_remainder(work: Workspace, unknowns: Array, end: int) -> int:
    """Move the last remainder into the front, which has these unknowns in the same order. Returns where it began."""
    size = uintp(len(unknowns))
    start = end - len(unknowns) * (len(unknowns) + 1) // 2
    at = uintp(start)
    for row in range(size):
        target = work.place[unknowns[row]]
        for column in range(row, size):
            work.matrix[target, work.place[unknowns[column]]] += work.remainders[at]
            at += uintp(1)
    return start


@step
def _keep_remainder(work: Workspace, pivots: int, size: int, end: int) -> int:
    for row in range(pivots, size):
        for at in range(uintp(size - row)):
            work.remainders[uintp(end) + at] = work.matrix[row, uintp(row) + at]
        end += size - row
    return end


@step
def _eliminate(
    matrix: Array, unknowns: Array, candidates: int, rows: int, most_delayed: int,
    lower: Array, inverse: Array, partners: Array,
) -> tuple[int, float]:  # fmt: skip
    """Eliminate what can be of the candidates from the first rows. Returns how many, and their negative eigenvalues."""
    size = len(unknowns)
    for row in range(uintp(candidates)):
        for column in range(row):
            matrix[row, column] = matrix[column, row]
    done = 0
    negatives = 0.0
    while done < candidates:
        first, second = _choose_pivot(matrix, done, candidates, size)
        if first < 0 and candidates - done <= most_delayed:
            break
        last = done + (second >= 0)  # of the pivot's rows
        if first > done:
            _swap(matrix, unknowns, lower, done, candidates, done, first)
            second = first if second == done else second
        if second > last:
            _swap(matrix, unknowns, lower, done, candidates, last, second)

        # A pivot of one counts as the block [[a, 0], [0, 1]], whose second row is overwritten by the first.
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

        lower[done * size + last] = 0.0
        for row in range(uintp(last + 1), uintp(size)):
            one = a * matrix[done, row] + b * matrix[last, row]
            other = b * matrix[done, row] + c * matrix[last, row] if last > done else 0.0
            if abs(one) + abs(other) < _NEGLIGIBLE:
                one = other = 0.0
            lower[uintp(last * size) + row] = other
            lower[uintp(done * size) + row] = one
            if row < rows and (one != 0 or other != 0):
                for column in range(uintp(last + 1) if row < candidates else row, uintp(size)):
                    matrix[row, column] -= one * matrix[done, column] + other * matrix[last, column]
        done = last + 1
    return done, negatives


@step
def _choose_pivot(matrix: Array, done: int, candidates: int, size: int) -> tuple[int, int]:
    """The first pivot that passes the threshold: two unknowns, or one and -1. Both are -1 if there is none."""
    for row in range(done, candidates):
        partner = -1
        b = 0.0
        for column in range(uintp(done), uintp(candidates)):
            if abs(matrix[row, column]) > b and column != row:
                partner = np.intp(column)
                b = abs(matrix[row, column])
        a = abs(matrix[row, row])
        total = _row_sum(matrix, row, done, size)
        passes = not a < _THRESHOLD * total
        if partner >= 0 and not (passes and a >= _GOOD * b):
            if row + 1 < candidates and abs(matrix[row, row + 1]) >= _GOOD * b:  # which spares a swap
                partner = row + 1
                b = abs(matrix[row, partner])
            c = abs(matrix[partner, partner])
            own = max(total - a - b, 0.0)
            other = max(_row_sum(matrix, partner, done, size) - b - c, 0.0)
            determinant = abs(matrix[row, row] * matrix[partner, partner] - b * b)
            if determinant > _THRESHOLD * max(c * own + b * other, b * own + a * other, b * b):
                return row, partner
        if passes:
            return row, -1
    return -1, -1


@step
def _row_sum(matrix: Array, row: int, start: int, end: int) -> float:
    total = 0.0
    for column in range(uintp(start), uintp(end)):
        total += abs(matrix[row, column])
    return total


@step
def _swap(matrix: Array, unknowns: Array, lower: Array, done: int, candidates: int, one: int, other: int) -> None:
    """Exchange two candidates."""
    size = len(unknowns)
    unknowns[one], unknowns[other] = unknowns[other], unknowns[one]
    for column in range(uintp(done), uintp(size)):
        matrix[one, column], matrix[other, column] = matrix[other, column], matrix[one, column]
    for row in range(uintp(done), uintp(candidates)):
        matrix[row, one], matrix[row, other] = matrix[row, other], matrix[row, one]
    for start in range(0, done * size, size):
        lower[start + one], lower[start + other] = lower[start + other], lower[start + one]


@native
def _update_border(matrix: Array, lower: Array, pivots: int, candidates: int, size: int) -> None:
    """Subtract L D L', as one product of matrices."""
    border = size - candidates
    left = np.empty((pivots, border))
    right = np.empty((pivots, border))
    for row in range(pivots):
        for column in range(uintp(border)):
            left[row, column] = lower[uintp(row * size + candidates) + column]
        for column in range(uintp(border)):
            right[row, column] = matrix[row, uintp(candidates) + column]
    product = np.dot(left.T, right)
    for row in range(border):
        for column in range(uintp(row), uintp(border)):
            matrix[candidates + row, uintp(candidates) + column] -= product[row, column]
