"""The compiled loops that solve with the factors. Each front works on a dense copy of its unknowns' rows."""

from __future__ import annotations

import numpy as np
from numba import intp, uintp

from dmpc_pyomo._native import native, step
from dmpc_pyomo.solvers.ldl.dense import aligned_start, clear, less_products, padded, subtract_product
from dmpc_pyomo.solvers.ldl.elimination import LOWER, PIVOTS, SIZE, UNKNOWNS, Storage
from dmpc_pyomo.solvers.ldl.lanes import (
    LANES,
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

_NEGLIGIBLE = 1e-100  # an entry of L⁻¹B that is dropped. Its square is nearly a subnormal number, and those are slow.


@native
def solve(factors: Storage, right: Array, solution: Array) -> None:
    """Solve each member's system, by L, then D, then L'."""
    count = right.shape[1]
    forward = np.empty(count)
    room = np.empty(padded(count) + LANES)
    room = room[aligned_start(room) :]
    for member in range(len(right)):
        scales = factors.scales[member]
        inverse = factors.inverse[member]
        x = solution[member]
        for at in range(count):
            forward[at] = right[member, at] * scales[at]
        _by_lower(factors.fronts[member], factors.lower, factors.unknowns, forward, room)
        for at in range(count):
            x[at] = inverse[at, 0] * forward[at] + inverse[at, 1] * forward[factors.partners[member, at]]
        _by_upper(factors.fronts[member], factors.lower, factors.unknowns, x, room)
        for at in range(count):
            x[at] *= scales[at]


@inlined
def _gather(x: Array, unknowns: Array, local: Array) -> None:
    short_loops()
    store(local, 0, local.shape[1] // LANES - 1, repeated(0.0))  # the padding
    for at in range(len(unknowns)):
        local[0, at] = x[unknowns[at]]


@step
def _by_lower(fronts: Array, every_row: Array, every_unknown: Array, x: Array, room: Array) -> None:
    short_loops()
    for front in fronts:
        lower = matrix_at(every_row, front[LOWER], front[PIVOTS], padded(front[SIZE]))
        unknowns = every_unknown[front[UNKNOWNS] : front[UNKNOWNS] + front[SIZE]]
        local = matrix_at(room, 0, 1, lower.shape[1])
        _gather(x, unknowns, local)
        for pivot in range(len(lower)):
            value = local[0, pivot]
            for block in range(pivot // LANES, lower.shape[1] // LANES):
                store(local, 0, block, load(local, 0, block) - value * load(lower, pivot, block))
        for at in range(len(unknowns)):
            x[unknowns[at]] = local[0, at]


@step
def _by_upper(fronts: Array, every_row: Array, every_unknown: Array, x: Array, room: Array) -> None:
    short_loops()
    for number in range(len(fronts) - 1, -1, -1):
        front = fronts[number]
        lower = matrix_at(every_row, front[LOWER], front[PIVOTS], padded(front[SIZE]))
        unknowns = every_unknown[front[UNKNOWNS] : front[UNKNOWNS] + front[SIZE]]
        local = matrix_at(room, 0, 1, lower.shape[1])
        _gather(x, unknowns, local)
        for pivot in range(len(lower) - 1, -1, -1):
            sums = repeated(0.0)
            for block in range(lower.shape[1] // LANES - 1, pivot // LANES - 1, -1):  # the newest value comes last
                sums += load(lower, pivot, block) * load(local, 0, block)
            value = local[0, uintp(pivot)] - total(sums)
            local[0, uintp(pivot)] = value
            x[unknowns[uintp(pivot)]] = value


@native
def project_inverse(factors: Storage, rows: Array, columns: Array, values: Array, products: Array) -> None:
    """Set each member's product to B'A⁻¹B, for the sparse B with these entries. That is Y'D⁻¹Y, with Y = L⁻¹B.

    A row of Y is zero outside a span of blocks. The spans are short if B's columns are in the order of elimination.
    """
    count = factors.scales.shape[1]
    width = padded(products.shape[1])
    spans = np.empty((count, 2), np.intp)
    # For Y, the product, and two matrices of one front's rows.
    room = np.empty((count + width + 2 * _largest_front(factors.fronts)) * width + LANES)
    room = room[aligned_start(room) :]
    for member in range(len(products)):
        _project_member(factors, member, rows, columns, values[member], room, spans, products[member])


@step
def _largest_front(fronts: Array) -> int:
    largest = 0
    for member in range(len(fronts)):
        for front in fronts[member]:
            largest = max(largest, front[SIZE])
    return largest


@step
def _project_member(
    factors: Storage, member: int, rows: Array, columns: Array, values: Array, room: Array, spans: Array, product: Array
) -> None:
    short_loops()
    width = padded(len(product))
    forward = matrix_at(room, 0, len(spans), width)
    sums = matrix_at(room, forward.size, width, width)  # only its upper triangle counts
    clear(sums)
    for row in range(len(spans)):
        spans[row, 0], spans[row, 1] = width // LANES, 0
    for at in range(len(rows)):
        block = columns[at] // LANES
        _widen(forward, spans, rows[at], block, block + 1)
        forward[rows[at], columns[at]] += values[at] * factors.scales[member, rows[at]]

    for front in factors.fronts[member]:
        lower = matrix_at(factors.lower, front[LOWER], front[PIVOTS], padded(front[SIZE]))
        unknowns = factors.unknowns[front[UNKNOWNS] : front[UNKNOWNS] + front[SIZE]]
        start, end = width // LANES, intp(0)
        for unknown in unknowns[: len(lower)]:
            start, end = min(start, spans[unknown, 0]), max(end, spans[unknown, 1])
        if start < end:
            span = (end - start) * LANES
            local = matrix_at(room, forward.size + sums.size, len(unknowns), span)
            weighted = matrix_at(room, forward.size + sums.size + local.size, len(lower), span)
            _forward_front(forward, spans, lower, unknowns, local, start)
            depth = _weigh(local, unknowns, factors.inverse[member], factors.partners[member], weighted)
            subtract_product(sums, start, local, weighted[:depth], intp(0), span, np.bool_(True))
    _mirror(sums, product)


@step
def _mirror(upper: Array, whole: Array) -> None:
    size = uintp(len(whole))
    for row in range(size):
        for column in range(row):
            whole[row, column] = upper[column, row]
        for column in range(row, size):
            whole[row, column] = upper[row, column]


@inlined
def _widen(forward: Array, spans: Array, row: int, start: int, end: int) -> None:
    """Let a row's span include these blocks. Those that are new to it hold whatever was there, so they are cleared."""
    short_loops()
    old_start, old_end = spans[row, 0], spans[row, 1]
    start, end = min(start, old_start), max(end, old_end)
    for block in range(start, end):
        if not old_start <= block < old_end:
            store(forward, row, block, repeated(0.0))
    spans[row, 0], spans[row, 1] = start, end


@step
def _forward_front(forward: Array, spans: Array, lower: Array, unknowns: Array, local: Array, start: int) -> None:
    """Put the pivots' rows of Y in `local`, whose first block is `start`, and take them off the border's rows."""
    short_loops()
    pivots = len(lower)
    blocks = local.shape[1] // LANES
    for row in range(len(unknowns)):
        unknown = intp(unknowns[row])
        _widen(forward, spans, unknown, start, start + blocks)
        for block in range(blocks):
            store(local, row, block, load(forward, unknown, start + block))
    for row in range(pivots):
        for block in range(blocks):
            values = less_products(load(local, row, block), lower, row, local, block, intp(0), row)
            store(local, row, block, unless_below(values, abs(values), _NEGLIGIBLE))
    subtract_product(local, intp(0), lower, local[:pivots], pivots, len(local), np.bool_(False))
    for row in range(pivots, len(unknowns)):
        for block in range(blocks):
            store(forward, unknowns[row], start + block, load(local, row, block))


@step
def _weigh(local: Array, unknowns: Array, inverse: Array, partners: Array, weighted: Array) -> int:
    """Move the pivots' rows of Y that are not zero to the top, and put those of -D⁻¹Y beside them. Returns how many."""
    short_loops()
    count = 0
    for row in range(len(weighted)):
        unknown = unknowns[row]
        partner = row
        if partners[unknown] != unknown:  # the two rows of a pair are neighbours
            partner = row - 1 if row > 0 and unknowns[row - 1] == partners[unknown] else row + 1
        diagonal, across = -inverse[unknown, 0], -inverse[unknown, 1]
        sizes = repeated(0.0)
        for block in range(local.shape[1] // LANES):
            values = load(local, row, block)
            store(weighted, count, block, diagonal * values + across * load(local, partner, block))
            store(local, count, block, values)
            sizes += abs(values)
        count += total(sizes) != 0
    return count
