"""Products of small dense matrices whose rows are whole blocks. The sums stay in registers until they are complete.

A constant argument is written `intp(0)`: Numba would compile the callee once more for a plain 0.
"""

from __future__ import annotations

import numpy as np
from numba import intp, uintp

from dmpc_pyomo._native import step
from dmpc_pyomo.solvers.ldl.lanes import LANES, inlined, load, short_loops, store

Array = np.ndarray

_TILE = 4  # rows that share each load. As many sums are under way at once, which hides the time that each one takes.


@inlined
def padded(count: int) -> int:
    return (count + LANES - 1) // LANES * LANES


@step
def aligned_start(flat: Array) -> int:
    """The first position that begins a line of the cache. A block across two lines would take two loads."""
    return -intp(flat.ctypes.data) // flat.itemsize % LANES


@step
def clear(matrix: Array) -> None:
    numbers = matrix.flat
    for at in range(matrix.size):
        numbers[at] = 0.0


@inlined
def less_products(values: Array, left: Array, row: int, right: Array, block: int, start: int, end: int) -> Array:
    """The values, less a row's block of left[start:end]' right[start:end]."""
    short_loops()
    for at in range(start, end):
        values -= left[uintp(at), uintp(row)] * load(right, at, block)
    return values


@step
def subtract_product(
    target: Array, corner: int, left: Array, right: Array, start: int, end: int, is_triangle: bool
) -> None:
    """Subtract the rows from `start` to `end` of left' right. The rows of `left` beyond those of `right` do not count.

    The product's first entry falls on the target's diagonal, in the block `corner`. Of a triangle, only the blocks
    that reach the diagonal or lie above it are wanted.
    """
    short_loops()
    blocks = right.shape[1] // LANES
    rest = end - (end - start) % _TILE
    for row in range(start, rest, _TILE):
        top = corner * LANES + row
        for block in range(row // LANES if is_triangle else 0, blocks):
            first = load(target, top, corner + block)
            second = load(target, top + 1, corner + block)
            third = load(target, top + 2, corner + block)
            fourth = load(target, top + 3, corner + block)
            for at in range(len(right)):
                shared = load(right, at, block)
                first -= left[at, uintp(row)] * shared
                second -= left[at, uintp(row + 1)] * shared
                third -= left[at, uintp(row + 2)] * shared
                fourth -= left[at, uintp(row + 3)] * shared
            store(target, top, corner + block, first)
            store(target, top + 1, corner + block, second)
            store(target, top + 2, corner + block, third)
            store(target, top + 3, corner + block, fourth)
    for row in range(rest, end):
        top = corner * LANES + row
        for block in range(row // LANES if is_triangle else 0, blocks):
            values = less_products(load(target, top, corner + block), left, row, right, block, intp(0), len(right))
            store(target, top, corner + block, values)
