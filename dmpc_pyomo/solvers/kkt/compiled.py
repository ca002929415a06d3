"""The factorisation of `kkt` as loops that Numba compiles. It needs the extra `fast`.

It is two to three times as fast as `kkt_plain`. No library that was tried keeps its factors for several solves,
takes a given order of elimination and tells its pivots.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np

from dmpc_pyomo.solvers.kkt.system import FLATNESS, MODERATE, NO_STIFFNESS, Factors, Kkt, Springs

_INDEX = np.uint32  # unsigned, so that no look-up tests for a negative index


def _compiled(function: Callable[..., Any]) -> Any:
    options: dict[str, Any] = {"error_model": "numpy", "nogil": True, "fastmath": {"contract"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # there is no folder to keep the cache in
        return numba.njit(**options)(function)


class CompiledKkt(Kkt):
    """L is stored by columns, with the pivots after it. The matrix is assembled in the same places."""

    def __init__(
        self, shape: tuple[int, int], hessian_entries: np.ndarray, jacobian_entries: np.ndarray, outputs: slice
    ) -> None:
        super().__init__(shape, hessian_entries, jacobian_entries, outputs)
        size, transposed = self.size, self.pattern.ldl(False)[0]
        row_starts, columns = (np.array(part, dtype=np.intp) for part in transposed.get_ccs())
        rows = np.repeat(np.arange(size), np.diff(row_starts))
        keys = np.sort(columns * size + rows)
        places = {
            kind: np.where(low == high, len(keys) + low, np.searchsorted(keys, low * size + high))
            for kind, (low, high) in self.entries.items()
        }
        column_starts, by_rows = (
            np.searchsorted(keys, at) for at in (np.arange(size + 1) * size, columns * size + rows)
        )
        self.triangle = _packed(column_starts, keys % size, row_starts, columns, by_rows)
        self.terms = _packed(places["hessian"], *self.pairs, places["pairs"], self.border, places["border"])
        self.rows = _packed(self.row, self.column, self.turn, self.apart, self.is_short)
        self._warm_up()

    def _warm_up(self) -> None:
        """Compile the loops, or load them, now rather than in the first sample."""
        total = np.empty((0, self.variable_count + self.row_count))
        factors = self.factorise(Springs(total, total, total, total))
        factors.solve(total, total, total)
        factors.slopes()

    def factorise(self, springs: Springs) -> Factors:
        return _CompiledFactors(self, springs)


def _packed(*indices: np.ndarray) -> tuple[np.ndarray, ...]:
    return tuple(np.ascontiguousarray(one, dtype=_INDEX) for one in indices)


class _Numbers(NamedTuple):
    factors: np.ndarray
    jacobian: np.ndarray
    stiffness: np.ndarray
    inner: np.ndarray  # the part of each row's stiffness that is in the variables' block
    outer: np.ndarray  # the rest, for the rows that are apart


class _CompiledFactors:
    def __init__(self, kkt: CompiledKkt, springs: Springs) -> None:
        self._kkt, members = kkt, len(springs.jacobian)
        hessian, jacobian, stiffness, unit = map(np.ascontiguousarray, vars(springs).values())
        factors = np.empty((members, len(kkt.triangle[1]) + kkt.size))
        inner, outer = np.empty((members, kkt.row_count)), np.empty((members, len(kkt.apart)))
        self._numbers = _Numbers(factors, jacobian, stiffness, inner, outer)
        self.negative_curvatures = np.empty(members)
        _factorise(kkt.triangle, kkt.terms, kkt.rows, hessian, unit, *self._numbers, self.negative_curvatures)

    def solve(self, gradient: np.ndarray, force: np.ndarray, stretch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        change, multipliers = np.zeros(force.shape), np.empty(force.shape)
        loads = map(np.ascontiguousarray, (gradient, force, stretch))
        _solve(self._kkt.triangle, self._kkt.rows, *self._numbers, *loads, change, multipliers)
        return change, multipliers

    def slopes(self) -> np.ndarray:
        kkt, (factors, jacobian, *_) = self._kkt, self._numbers
        count = kkt.outputs.stop - kkt.outputs.start
        slopes, work = np.zeros((len(factors), count, count)), np.empty((kkt.size, count))
        _slopes(kkt.triangle, kkt.rows, factors, jacobian, kkt.outputs.start, work, slopes)
        return slopes


Indices = tuple[np.ndarray, ...]
Array = np.ndarray


@_compiled
def _factorise(
    triangle: Indices, terms: Indices, rows: Indices, hessians: Array, units: Array,
    factors: Array, jacobians: Array, stiffnesses: Array, inners: Array, outers: Array, negatives: Array,
) -> None:  # fmt: skip
    column_starts, row_of, row_starts, column_of, place_of = triangle
    hessian_places, firsts, seconds, pair_places, border, border_places = terms
    row, _, turn, apart, is_short = rows
    size, count, first_pivot = len(turn), len(turn) - len(apart), len(row_of)
    work = np.zeros(size)
    for member in range(len(factors)):
        values, jacobian, inner = factors[member], jacobians[member], inners[member]
        stiffness, unit, pivots = stiffnesses[member], units[member], factors[member, first_pivot:]
        for at in range(len(values)):
            values[at] = 0.0
        for at in range(count):
            pivots[turn[at]] = stiffness[at] + FLATNESS * unit[at]
        for at in range(len(inner)):
            inner[at] = stiffness[count + at]
        for at in range(len(apart)):
            whole, own_unit = inner[apart[at]], unit[count + apart[at]]
            inner[apart[at]] = min(whole / 2, MODERATE * own_unit) * is_short[apart[at]]
            outers[member, at] = max(whole - inner[apart[at]], NO_STIFFNESS * own_unit)
            pivots[turn[count + at]] = -1 / outers[member, at]
        for at in range(len(hessian_places)):
            values[hessian_places[at]] += hessians[member, at]
        for at in range(len(firsts)):
            values[pair_places[at]] += jacobian[firsts[at]] * inner[row[firsts[at]]] * jacobian[seconds[at]]
        for at in range(len(border)):
            values[border_places[at]] = jacobian[border[at]]
        negatives[member] = -len(apart)
        for at in range(size):  # each row of L comes from a triangular solve with the rows above
            pivot = pivots[at]
            for entry in range(row_starts[at], row_starts[at + 1]):
                column, place = column_of[entry], place_of[entry]
                value, work[column] = values[place] - work[column], 0.0
                for above in range(column_starts[column], place):
                    work[row_of[above]] += values[above] * value
                values[place] = value / pivots[column]
                pivot -= values[place] * value
            pivots[at] = pivot
            negatives[member] += (pivot < 0) if 0 < abs(pivot) < np.inf else np.nan


@_compiled
def _solve(
    triangle: Indices, rows: Indices, factors: Array, jacobians: Array, stiffnesses: Array, inners: Array,
    outers: Array, gradients: Array, forces: Array, stretches: Array, changes: Array, multipliers: Array,
) -> None:  # fmt: skip
    column_starts, row_of, (row, column, turn, apart, _) = triangle[0], triangle[1], rows
    size, count = len(turn), len(turn) - len(apart)
    work = np.zeros(size)
    for member in range(len(factors)):
        values, jacobian, stiffness = factors[member], jacobians[member], stiffnesses[member]
        force, stretch, change = forces[member], stretches[member], changes[member]
        for at in range(count):
            work[turn[at]] = -gradients[member, at] - force[at] - stiffness[at] * stretch[at]
        for at in range(len(row)):
            pull = force[count + row[at]] + inners[member, row[at]] * stretch[count + row[at]]
            work[turn[column[at]]] -= jacobian[at] * pull
        for at in range(len(apart)):
            work[turn[count + at]] = -stretch[count + apart[at]]
        for at in range(size):
            value = work[at]
            for place in range(column_starts[at], column_starts[at + 1]):
                work[row_of[place]] -= values[place] * value
        for at in range(size - 1, -1, -1):
            value = work[at] / values[len(row_of) + at]
            for place in range(column_starts[at], column_starts[at + 1]):
                value -= values[place] * work[row_of[place]]
            work[at] = value
        for at in range(count):
            change[at] = work[turn[at]]
        for at in range(len(row)):
            change[count + row[at]] += jacobian[at] * change[column[at]]
        for at in range(len(change)):
            multipliers[member, at] = force[at] + stiffness[at] * (change[at] + stretch[at])
        for at in range(len(apart)):  # free of cancellation
            own = count + apart[at]
            multipliers[member, own] = force[own] + stiffness[own] * work[turn[count + at]] / outers[member, at]


@_compiled
def _slopes(
    triangle: Indices, rows: Indices, factors: Array, jacobians: Array, first: int, work: Array, slopes: Array
) -> None:
    column_starts, row_of, (row, column, turn, _, _) = triangle[0], triangle[1], rows
    size, count = work.shape
    for member in range(len(factors)):
        values, jacobian = factors[member], jacobians[member]
        for at in range(size):
            for output in range(count):
                work[at, output] = 0.0
        for at in range(len(row)):
            if first <= row[at] < first + count:
                work[turn[column[at]], row[at] - first] = jacobian[at]
        for at in range(size):
            for place in range(column_starts[at], column_starts[at + 1]):
                value, below = values[place], row_of[place]
                for output in range(count):
                    work[below, output] -= value * work[at, output]
        for at in range(size - 1, -1, -1):
            inverse = 1 / values[len(row_of) + at]
            for output in range(count):
                work[at, output] *= inverse
            for place in range(column_starts[at], column_starts[at + 1]):
                value, below = values[place], row_of[place]
                for output in range(count):
                    work[at, output] -= value * work[below, output]
        for at in range(len(row)):
            if first <= row[at] < first + count:
                value, own, place = jacobian[at], row[at] - first, turn[column[at]]
                for output in range(count):
                    slopes[member, own, output] += value * work[place, output]
