"""The factorisation of `kkt` by the libraries of a plain install.

CasADi's LDL' is fast, but neither keeps its factors nor tells its pivots. So it factorises for each solve, and the
curvature is tested apart: by LAPACK's banded Cholesky where that passes, and otherwise by SuperLU's pivots.
"""

from __future__ import annotations

import functools
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from dmpc_pyomo.solvers.buffered import Mapped
from dmpc_pyomo.solvers.kkt.system import FLATNESS, MODERATE, NO_STIFFNESS, Factors, Kkt, Springs
from dmpc_pyomo.solvers.qp.sparse import FIXED_PIVOTS

_WIDEST_BAND = 60  # past this, SuperLU is as fast
_FIRM = 1e4  # of the unit stiffness: outweighs nearly any Hessian, and leaves roundoff as small as FLATNESS


class PlainKkt(Kkt):
    def __init__(
        self, shape: tuple[int, int], hessian_entries: np.ndarray, jacobian_entries: np.ndarray, outputs: slice
    ) -> None:
        super().__init__(shape, hessian_entries, jacobian_entries, outputs)
        self.rows, columns = (np.array(part, dtype=np.intp) for part in self.pattern.get_triplet())
        self.starts, self.is_diagonal = np.array(self.pattern.colind()[:-1], dtype=np.intp), self.rows == columns
        self.jacobian, self.matrix = ca.MX.sym("J", len(self.row)), ca.MX.sym("K", self.pattern)
        hessian, inner = ca.MX.sym("H", hessian_entries.shape[1]), ca.MX.sym("inner", self.row_count)
        diagonal, (first, second) = ca.MX.sym("diagonal", self.size), self.pairs
        pairs = _picked(self.jacobian * _picked(inner, self.row), first) * _picked(self.jacobian, second)
        terms = ca.vertcat(hessian, pairs, _picked(self.jacobian, self.border), diagonal)
        low, high = np.hstack(list(self.entries.values()))
        keys, position = np.unique(low * self.size + high, return_inverse=True)
        upper = ca.mtimes(ca.DM(sparse.csc_matrix((np.ones(len(low)), (position, np.arange(len(low)))))), terms)
        mirrored = np.searchsorted(keys, np.minimum(self.rows, columns) * self.size + np.maximum(self.rows, columns))
        self.assemble = Mapped([hessian, self.jacobian, inner, diagonal], [_picked(upper, mirrored)])
        right = ca.MX.sym("right", self.size)
        self.solve = Mapped([self.matrix, right], [self._solved(right)])
        self.band = self._band(self.order[self.rows], self.order[columns])

    def _solved(self, right: Any) -> Any:
        return ca.solve(self.matrix, right, "ldl", {"preordering": False})

    def _band(self, rows: np.ndarray, columns: np.ndarray) -> tuple[int, np.ndarray, np.ndarray] | None:
        """The width of the variables' block in LAPACK's storage, and its nonzeros with their places there."""
        count = self.variable_count
        if not len(own := np.flatnonzero((rows < count) & (columns < count))):
            return None
        graph = sparse.csr_array((np.ones(len(own)), (rows[own], columns[own])))
        turn = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
        depth, column = turn[rows[own]] - turn[columns[own]], turn[columns[own]]
        width = int(depth.max()) + 1
        return None if width > _WIDEST_BAND else (width, own[depth >= 0], (column * width + depth)[depth >= 0])

    @functools.cached_property
    def slopes(self) -> Mapped:
        own = np.flatnonzero((self.row >= self.outputs.start) & (self.row < self.outputs.stop))
        entries = self.turn[self.column[own]].tolist(), (self.row[own] - self.outputs.start).tolist()
        pattern, order = ca.Sparsity.triplet(self.size, self.outputs.stop - self.outputs.start, *entries, False)
        forces = ca.MX(pattern, _picked(self.jacobian, own[np.array(order, dtype=np.intp)]))
        return Mapped([self.matrix, self.jacobian], [ca.densify(ca.mtimes(forces.T, self._solved(ca.densify(forces))))])

    def factorise(self, springs: Springs) -> Factors:
        return _PlainFactors(self, springs)


def _picked(vector: Any, positions: np.ndarray) -> Any:
    return vector[positions.tolist(), 0] if len(positions) else ca.MX(0, 1)


class _PlainFactors:
    def __init__(self, kkt: PlainKkt, springs: Springs) -> None:
        self._kkt, self._springs, count = kkt, springs, kkt.variable_count
        stiffness, unit = springs.stiffness[:, count:], springs.unit_stiffness[:, count:]
        self._inner = np.where(kkt.is_apart, np.minimum(stiffness / 2, MODERATE * unit) * kkt.is_short, stiffness)
        self._outer = np.maximum(stiffness - self._inner, NO_STIFFNESS * unit)[:, kkt.apart]
        own = springs.stiffness[:, :count] + FLATNESS * springs.unit_stiffness[:, :count]
        self._diagonal = np.hstack([own, -1 / self._outer])
        (self._matrix,) = kkt.assemble(springs.hessian, springs.jacobian, self._inner, self._diagonal)
        is_finite = np.isfinite(self._matrix.sum(axis=1))
        self._matrix[~is_finite] = kkt.is_diagonal
        self.negative_curvatures = np.where(is_finite, 0.0 if self._is_convex() else self._counted(), np.nan)
        self._matrix[np.isnan(self.negative_curvatures)] = kkt.is_diagonal

    def _is_convex(self) -> bool:
        """Whether every member's cost curves up with softer springs than its own, which proves that it does."""
        kkt, springs, count = self._kkt, self._springs, self._kkt.variable_count
        if kkt.band is None:
            return False
        if self._has_positive_block(self._matrix):
            return True
        firm = np.minimum(springs.stiffness[:, count:], _FIRM * springs.unit_stiffness[:, count:])
        return self._has_positive_block(*kkt.assemble(springs.hessian, springs.jacobian, firm, self._diagonal))

    def _has_positive_block(self, matrix: np.ndarray) -> bool:
        assert self._kkt.band is not None
        width, own, places = self._kkt.band
        band = np.zeros((len(matrix), self._kkt.variable_count * width))
        band[:, places] = matrix.take(own, axis=1)
        return not lapack.dpbtrf(band.reshape(-1, width).T, lower=True, overwrite_ab=True)[1]

    def _counted(self) -> np.ndarray | float:
        """The members' matrices are factorised as the blocks of one."""
        kkt, (members, nonzeros) = self._kkt, self._matrix.shape
        block, size = np.arange(members)[:, None], members * kkt.size
        starts = np.append(kkt.starts + block * nonzeros, members * nonzeros).astype(np.int32)
        matrix = sparse.csc_array(
            (self._matrix.ravel(), (kkt.rows + block * kkt.size).ravel().astype(np.int32), starts), (size, size)
        )
        try:
            factors = splu(matrix, "NATURAL", relax=1, panel_size=1, **FIXED_PIVOTS)
        except RuntimeError:  # a pivot is exactly zero
            return np.nan
        return (factors.U.diagonal()[factors.perm_c].reshape(members, -1) < 0).sum(axis=1) - len(kkt.apart)

    def solve(self, gradient: np.ndarray, force: np.ndarray, stretch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        kkt, springs, count = self._kkt, self._springs, self._kkt.variable_count
        pull = force + np.hstack([springs.stiffness[:, :count], self._inner]) * stretch
        slope = gradient + pull[:, :count] + kkt.transposed_times(springs.jacobian, pull[:, count:])
        right = np.hstack([slope, stretch[:, count + kkt.apart]]).take(kkt.order, axis=1)
        found = -kkt.solve(self._matrix, right)[0].take(kkt.turn, axis=1)
        change = np.hstack([found[:, :count], kkt.times(springs.jacobian, found[:, :count])])
        extension = change + stretch
        extension[:, count + kkt.apart] = found[:, count:] / self._outer  # free of cancellation
        return change, force + springs.stiffness * extension

    def slopes(self) -> np.ndarray:
        members, count = len(self._matrix), self._kkt.outputs.stop - self._kkt.outputs.start
        slopes = self._kkt.slopes(self._matrix, self._springs.jacobian)[0] if count else np.empty(0)
        return slopes.reshape(members, count, count)
