"""The Newton systems of a batch of like problems.

Each variable and each row of the constraints' Jacobian J has a weight w, a base multiplier b and a residual r. After
a step d its multiplier is b + w (Jd + r), and the step balances those with the cost's gradient g and Hessian H:

    [ H + W   J'    ] [ d ]     [ g + b + W r + J'b ]
    [ J      -1 / w ] [ q ] = - [ r                 ]

An equation or an active limit has a very large weight, an inactive limit has none, and a barrier gives something
between. So one factorisation serves the active-set and the interior-point method. The matrix has one negative
eigenvalue a row, and one more for each direction in which the cost curves down.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dmpc_pyomo._native import native
from dmpc_pyomo.solvers.ldl.analysis import front_tree
from dmpc_pyomo.solvers.ldl.factors import Ldl, factorise

Array = np.ndarray

_FLATNESS = 1e-12  # of the unit weight, on every variable, so that a flat direction gets no step
_NO_WEIGHT = 1e-30  # of the unit weight: stands for zero, since a row's pivot is its inverse


class KktData(NamedTuple):
    """The numbers of a batch's matrices, a row a member. The last two cover the variables and then the rows."""

    hessian: Array
    jacobian: Array
    weights: Array
    unit_weights: Array  # those at which a change of typical size costs a typical amount


class Kkt:
    """The pattern of the systems.

    Args:
        shape: That of J.
        hessian_entries: The rows and columns of H's upper triangle.
        jacobian_entries: Those of J.
        outputs: The rows whose slopes can be asked for.
        partners: For each row the variable that it determines, or -1. They are eliminated together, which only
            saves time.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        hessian_entries: Array,
        jacobian_entries: Array,
        outputs: slice = slice(0, 0),
        partners: Array | None = None,
    ) -> None:
        self.row_count, self.variable_count = shape
        self.hessian_entries = hessian_entries
        self.jacobian_entries = jacobian_entries
        self.row, self.column = np.array(jacobian_entries, dtype=np.intp)
        count = self.variable_count
        every = np.arange(count + self.row_count)
        groups = every.copy()
        if partners is not None:
            groups[count:] = np.where(partners < 0, groups[count:], partners)
        self.tree = front_tree(np.hstack([hessian_entries, [count + self.row, self.column], [every, every]]), groups)

        # The outputs are taken in the order in which the elimination first meets them.
        self.output_entries = np.flatnonzero((self.row >= outputs.start) & (self.row < outputs.stop))
        output = self.row[self.output_entries] - outputs.start
        first_turns = np.full(outputs.stop - outputs.start, len(every))
        np.minimum.at(first_turns, output, self.tree.turns[self.column[self.output_entries]])
        self.output_ranks = np.argsort(np.argsort(first_turns))
        self.output_places = np.array([self.column[self.output_entries], self.output_ranks[output]])

    def factorise(self, data: KktData) -> KktFactors:
        diagonal = np.empty(data.weights.shape)
        scales = np.empty(data.weights.shape)
        _fill_diagonal(self.variable_count, data.weights, data.unit_weights, diagonal, scales)
        values = np.concatenate([data.hessian, data.jacobian, diagonal], axis=1)
        return KktFactors(self, data, diagonal, factorise(self.tree, values, scales))

    def transposed_times(self, jacobian: Array, multipliers: Array) -> Array:
        products = np.zeros((self.variable_count, len(jacobian)))
        np.add.at(products, self.column, (jacobian * multipliers[:, self.row]).T)
        return np.ascontiguousarray(products.T)

    def curvature(self, hessian: Array, step: Array) -> Array:
        """Each member's d'Hd."""
        first, second = self.hessian_entries
        return (hessian * step[:, first] * step[:, second]) @ np.where(first == second, 1.0, 2.0)


@functools.cache
def load() -> None:
    """Compile the loops or load them now, and not in the first sample, which may have a deadline."""
    entry = np.zeros((2, 1), dtype=np.intp)
    one = np.ones((1, 1))
    two = np.ones((1, 2))
    factors = Kkt((1, 1), entry, entry, outputs=slice(0, 1)).factorise(KktData(one, one, two, two))
    factors.solve(one, two, two)
    factors.slopes()


@dataclass(frozen=True, eq=False)
class KktFactors:
    kkt: Kkt
    data: KktData
    diagonal: Array
    ldl: Ldl

    @property
    def negative_curvatures(self) -> Array:
        """Of each member. It is NaN where the matrix is not finite."""
        return self.ldl.negative_eigenvalues - self.kkt.row_count

    def solve(
        self, gradient: Array, base: Array, residuals: Array, jacobian: Array | None = None
    ) -> tuple[Array, Array]:
        """The change of the variables and rows, and their multipliers.

        A `jacobian` of a later point than the factors' own serves for J'b, so that the right side is exact there.
        """
        kkt = self.kkt
        own = self.data.jacobian
        numbers = self.data.weights, base, residuals
        right = np.empty(base.shape)
        _fill_right_side(kkt.row, kkt.column, own if jacobian is None else jacobian, *numbers, gradient, right)
        change = self.ldl.solve(right)
        multipliers = np.empty(base.shape)
        _read_solution(kkt.row, kkt.column, own, *numbers, self.diagonal, kkt.variable_count, change, multipliers)
        return change, multipliers

    def slopes(self) -> Array:
        """For each member, minus the change of the output rows for a unit price on each of them."""
        kkt = self.kkt
        values = self.data.jacobian.take(kkt.output_entries, axis=1)
        ranked = self.ldl.project_inverse(kkt.output_places, values, len(kkt.output_ranks))
        return ranked.take(kkt.output_ranks, axis=1).take(kkt.output_ranks, axis=2)


@native
def _fill_diagonal(count: int, weights: Array, units: Array, diagonal: Array, scales: Array) -> None:
    """The scales make every unit weight 1."""
    for member in range(len(weights)):
        for at in range(weights.shape[1]):
            weight = weights[member, at]
            unit = units[member, at]
            if at < count:
                diagonal[member, at] = weight + _FLATNESS * unit
                scales[member, at] = 1 / np.sqrt(unit)
            else:
                diagonal[member, at] = -1 / max(weight, _NO_WEIGHT * unit)
                scales[member, at] = np.sqrt(unit)


@native
def _fill_right_side(
    rows: Array, columns: Array, jacobian: Array, weights: Array, base: Array, residuals: Array,
    gradient: Array, right: Array,
) -> None:  # fmt: skip
    count = gradient.shape[1]
    for member in range(len(right)):
        for at in range(count):
            right[member, at] = -gradient[member, at] - base[member, at] - weights[member, at] * residuals[member, at]
        for at in range(count, right.shape[1]):
            right[member, at] = -residuals[member, at]
        for at in range(len(rows)):
            right[member, columns[at]] -= jacobian[member, at] * base[member, count + rows[at]]


@native
def _read_solution(
    rows: Array, columns: Array, jacobian: Array, weights: Array, base: Array, residuals: Array,
    diagonal: Array, count: int, change: Array, multipliers: Array,
) -> None:  # fmt: skip
    """`change` comes as (d, q), and leaves as (d, Jd)."""
    for member in range(len(change)):
        for at in range(change.shape[1]):
            if at < count:
                miss = change[member, at] + residuals[member, at]
            else:
                miss = -diagonal[member, at] * change[member, at]  # Jd + r, free of cancellation
                change[member, at] = 0.0
            multipliers[member, at] = base[member, at] + weights[member, at] * miss
        for at in range(len(rows)):
            change[member, count + rows[at]] += jacobian[member, at] * change[member, columns[at]]
