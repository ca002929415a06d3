"""The Newton systems of a batch of like problems, factorised sparsely.

Each variable and each row of the constraints' Jacobian J is a spring. After a step d, the spring on a row pulls
with the multiplier `force + stiffness * (Jd + stretch)`, and the step balances those pulls with the cost's
gradient and Hessian H. An equation or an active limit is a very stiff spring, an inactive limit has no stiffness,
and a barrier gives something between. So one factorisation serves the active-set and the interior-point method.

The factorisation is LDL' with a fixed order, so that its pattern is analysed once and its pivots count the
directions of negative curvature. Two things make a fixed order stable. A moderate part of each row's stiffness
goes into the variables' block, which makes that block's pivots large enough. The rest stays in a row of its own,
which is eliminated after all its variables.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dmpc_pyomo.solvers.qp.sparse import FIXED_PIVOTS

MODERATE = 10.0  # of the unit stiffness: outweighs the Hessian, and costs one digit of accuracy
FLATNESS = 1e-12  # of the unit stiffness, on every variable, so that a flat direction gets no step
NO_STIFFNESS = 1e-30  # of the unit stiffness: stands for zero, since a row's pivot is its inverse
_FEW_ENTRIES = 5000  # below this, calling a sparse product costs more than the product
_LONG_ROW = 24  # entries; a longer row would fill the variables' block
_LAST_BLOCK = 10  # entries a variable: a dense block of this size costs no more than the rest of the factors


@dataclass(eq=False)
class Springs:
    """The numbers of a batch's matrices, a row a member. The last two cover the variables and then the rows."""

    hessian: np.ndarray
    jacobian: np.ndarray
    stiffness: np.ndarray
    unit_stiffness: np.ndarray  # that at which a change of typical size costs a typical amount


class Factors(Protocol):
    negative_curvatures: np.ndarray  # of each member; NaN where its matrix is not finite

    def solve(self, gradient: np.ndarray, force: np.ndarray, stretch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The change of the variables and rows, and their multipliers."""

    def slopes(self) -> np.ndarray:
        """For each member, minus the change of the output rows for a unit force on each of them."""


class Kkt:
    """The pattern of the systems. Its subclasses factorise.

    The entries are the rows and columns of H's upper triangle, and those of J in the order of its rows.
    `outputs` are the rows whose slopes can be asked for. They are not expected to be stiff.
    """

    def __init__(
        self, shape: tuple[int, int], hessian_entries: np.ndarray, jacobian_entries: np.ndarray, outputs: slice
    ) -> None:
        self.row_count, self.variable_count = rows, variables = shape
        self.hessian_entries, self.jacobian_entries, self.outputs = hessian_entries, jacobian_entries, outputs
        self.row, self.column = jacobian_entries
        self.is_short = np.bincount(self.row, minlength=rows) <= _LONG_ROW
        self.is_apart = np.ones(rows, dtype=bool)  # whether a row has a place of its own in the matrix
        self.is_apart[outputs] = ~self.is_short[outputs]
        self.apart = np.flatnonzero(self.is_apart)
        self.size = variables + len(self.apart)
        self._by_row, self._by_column = Sums(self.row, rows), Sums(self.column, variables)
        short = self._by_row.matrix[self.is_short]
        self.border = np.flatnonzero(self.is_apart[self.row])  # the entries of J in those rows
        self.pairs = np.array(sparse.triu(short.T @ short).tocoo().coords, dtype=np.intp)
        self._place = variables + np.cumsum(self.is_apart) - 1
        self.order = self._elimination_order()
        self.turn = np.argsort(self.order)

    def _elimination_order(self) -> np.ndarray:
        """Minimum degree for the variables, with each row straight after its last variable.

        A few long rows go last. Eliminated earlier, a resource's row would join all its users in one dense block.
        """
        count = self.variable_count
        entries = np.hstack([self.hessian_entries, self.column[self.pairs]])
        graph = sparse.csc_array((np.ones(entries.shape[1]), tuple(entries)), (count, count))
        dominant = sparse.csc_array(graph + graph.T + (2 * graph.sum() + 1) * sparse.eye_array(count))
        turn = splu(dominant, "MMD_AT_PLUS_A", **FIXED_PIVOTS).perm_c if count else np.empty(0)
        last = np.zeros(self.row_count)
        np.maximum.at(last, self.row, turn[self.column])
        if (~self.is_short).sum() ** 2 <= _LAST_BLOCK * count:
            last[~self.is_short] = count
        return np.argsort(np.concatenate([turn, last[self.apart] + 0.5]), kind="stable")

    @functools.cached_property
    def entries(self) -> dict[str, np.ndarray]:
        """Where each kind of term goes in the ordered matrix: its row and column in the upper triangle."""
        diagonal, border = np.arange(self.size), np.array([self.column, self._place[self.row]])[:, self.border]
        kinds = {"hessian": self.hessian_entries, "pairs": self.column[self.pairs], "border": border}
        return {
            kind: np.sort(self.turn[at], axis=0)
            for kind, at in (kinds | {"diagonal": np.array([diagonal] * 2)}).items()
        }

    @functools.cached_property
    def pattern(self) -> Any:
        """Of the whole ordered matrix, as CasADi has it."""
        import casadi as ca  # here, since a coordinator that works on slopes alone has no need of it

        first, second = np.hstack(list(self.entries.values()))
        upper = sparse.csc_array((np.ones(len(first)), (first, second)), (self.size, self.size))
        whole = sparse.csc_array(upper + upper.T).sorted_indices()
        return ca.Sparsity(self.size, self.size, whole.indptr.tolist(), whole.indices.tolist())

    def times(self, jacobian: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Each member's J times its step."""
        return self._by_row(jacobian * step.take(self.column, axis=1))

    def transposed_times(self, jacobian: np.ndarray, forces: np.ndarray) -> np.ndarray:
        return self._by_column(jacobian * forces.take(self.row, axis=1))

    def curvature(self, hessian: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Each member's d'Hd."""
        first, second = self.hessian_entries
        return (hessian * step[:, first] * step[:, second]) @ np.where(first == second, 1.0, 2.0)

    def factorise(self, springs: Springs) -> Factors:
        raise NotImplementedError


class Sums:
    """Adds up each member's entries by their groups."""

    def __init__(self, groups: np.ndarray, count: int) -> None:
        self.matrix = sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))), (count, len(groups)))
        self._count, members = count, _FEW_ENTRIES // max(len(groups), 1)
        self._groups = (groups + count * np.arange(members)[:, None]).ravel()

    def __call__(self, values: np.ndarray) -> np.ndarray:
        if not 0 < values.size <= len(self._groups):
            return (self.matrix @ values.T).T
        sums = np.bincount(self._groups[: values.size], values.ravel(), len(values) * self._count)
        return sums.reshape(len(values), self._count)
