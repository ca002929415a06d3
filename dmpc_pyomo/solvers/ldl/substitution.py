"""The compiled loops that solve with the factors."""

from __future__ import annotations

import numpy as np
from numba import uintp

from dmpc_pyomo._native import native, step
from dmpc_pyomo.solvers.ldl.elimination import LOWER, PIVOTS, SIZE, UNKNOWNS, Storage

Array = np.ndarray

_ROWS_AT_ONCE = 48  # in a product of matrices: enough for BLAS, and few enough to share a short range of columns


@native
def solve(factors: Storage, right: Array, solution: Array) -> None:
    """Solve each member's system, by L, then D, then L'."""
    forward = np.empty(right.shape[1])
    for member in range(len(right)):
        scales = factors.scales[member]
        inverse = factors.inverse[member]
        x = solution[member]
        for at in range(len(x)):
            forward[at] = right[member, at] * scales[at]
        _by_lower(factors.fronts[member], factors.lower, factors.unknowns, forward)
        for at in range(len(x)):
            x[at] = inverse[at, 0] * forward[at] + inverse[at, 1] * forward[factors.partners[member, at]]
        _by_upper(factors.fronts[member], factors.lower, factors.unknowns, x)
        for at in range(len(x)):
            x[at] *= scales[at]


@step
def _by_lower(fronts: Array, lower: Array, every: Array, x: Array) -> None:
    for front in fronts:
        unknowns = every[front[UNKNOWNS] :]
        for pivot in range(front[PIVOTS]):
            row = uintp(front[LOWER] + pivot * front[SIZE])
            value = x[unknowns[pivot]]
            for at in range(uintp(pivot + 1), uintp(front[SIZE])):
                x[unknowns[at]] -= lower[row + at] * value


@step
def _by_upper(fronts: Array, lower: Array, every: Array, x: Array) -> None:
    for number in range(len(fronts) - 1, -1, -1):
        front = fronts[number]
        unknowns = every[front[UNKNOWNS] :]
        for pivot in range(front[PIVOTS] - 1, -1, -1):
            row = uintp(front[LOWER] + pivot * front[SIZE])
            value = x[unknowns[pivot]]
            for at in range(uintp(pivot + 1), uintp(front[SIZE])):
                value -= lower[row + at] * x[unknowns[at]]
            x[unknowns[pivot]] = value


@native
def project_inverse(factors: Storage, rows: Array, columns: Array, values: Array, products: Array) -> None:
    """Add B'A⁻¹B to each member's product, for the sparse B with these entries. That is Y'D⁻¹Y, with Y = L⁻¹B.

    A row of Y is zero outside a span of columns. The spans are short if B's columns are in the order of elimination.
    """
    count = factors.scales.shape[1]
    width = products.shape[1]
    forward = np.zeros((count, width))
    spans = np.empty((count, 2), np.intp)
    reached = np.empty(count, np.intp)
    for member in range(len(products)):
        for at in range(count):
            spans[at, 0], spans[at, 1] = width, 0
        for at in range(len(rows)):
            forward[rows[at], columns[at]] += values[member, at] * factors.scales[member, rows[at]]
            _widen(spans, rows[at], columns[at], columns[at] + 1)
        nonzero = reached[: _forward_rows(factors, member, forward, spans, reached)]
        for first in range(0, len(nonzero), _ROWS_AT_ONCE):
            _add_product(factors, member, forward, spans, nonzero[first : first + _ROWS_AT_ONCE], products)
        for row in nonzero:
            for column in range(uintp(spans[row, 0]), uintp(spans[row, 1])):
                forward[row, column] = 0.0


@step
def _widen(spans: Array, row: int, start: int, end: int) -> None:
    spans[row, 0] = min(spans[row, 0], start)
    spans[row, 1] = max(spans[row, 1], end)


@step
def _forward_rows(factors: Storage, member: int, forward: Array, spans: Array, reached: Array) -> int:
    """Turn B into Y. It lists the rows of Y that are not zero, and returns their count."""
    count = 0
    for front in factors.fronts[member]:
        unknowns = factors.unknowns[front[UNKNOWNS] :]
        for pivot in range(front[PIVOTS]):
            row = uintp(front[LOWER] + pivot * front[SIZE])
            source = unknowns[pivot]
            start, end = spans[source, 0], spans[source, 1]
            if start >= end:
                continue
            reached[count] = source
            count += 1
            for at in range(uintp(pivot + 1), uintp(front[SIZE])):
                factor = factors.lower[row + at]
                if factor != 0:
                    target = unknowns[at]
                    _widen(spans, target, start, end)
                    for column in range(uintp(start), uintp(end)):
                        forward[target, column] -= factor * forward[source, column]
    return count


@native
def _add_product(factors: Storage, member: int, forward: Array, spans: Array, rows: Array, products: Array) -> None:
    """The part of Y'D⁻¹Y that these rows of Y give."""
    partners = factors.partners[member]
    start, end = forward.shape[1], 0
    for row in rows:
        start = min(start, spans[row, 0], spans[partners[row], 0])
        end = max(end, spans[row, 1], spans[partners[row], 1])
    width = end - start
    plain = np.empty((len(rows), width))
    weighted = np.empty((len(rows), width))
    for at in range(len(rows)):
        own, other = forward[rows[at], start:end], forward[partners[rows[at]], start:end]
        diagonal, across = factors.inverse[member, rows[at], 0], factors.inverse[member, rows[at], 1]
        for column in range(width):
            plain[at, column] = own[column]
            weighted[at, column] = diagonal * own[column] + across * other[column]
    product = np.dot(plain.T, weighted)
    for row in range(width):
        for column in range(uintp(width)):
            products[member, start + row, uintp(start) + column] += product[row, column]
