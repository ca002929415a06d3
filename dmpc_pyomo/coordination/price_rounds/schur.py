"""The linear system in the prices that the subsystems' slopes add up to. It is the plant's Schur complement."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from dmpc_pyomo.coordination.plant_view import PlantView
from dmpc_pyomo.protocol.messages import Slopes
from dmpc_pyomo.solvers.qp.sparse import FIXED_PIVOTS
from dmpc_pyomo.solvers.reductions import all_of, largest

# Measured: a sparse factorisation wins only on a matrix with more rows than this, and a smaller share of nonzeros.
_FEW_ROWS = 300
_DENSE_SHARE = 0.1


class _Pattern:
    """Where the slopes of some batches go in the matrix.

    `rows` has each member's rows, by batch. Members with the same rows, such as a resource's users, count as one.
    """

    def __init__(self, plant: PlantView, batches: list[int]) -> None:
        self._count = count = len(plant.lower)
        every = {batch: plant.rows.row[plant.places[batch]] for batch in batches}
        self.rows = {batch: own[:1] if (own == own[0]).all() else own for batch, own in every.items()}
        entries = [(own[:, :, None] * count + own[:, None, :]).ravel() for own in self.rows.values()]
        self._entries = np.concatenate([np.empty(0, dtype=np.intp), *entries])

    def matrix(self, slopes: list[np.ndarray]) -> Any:
        blocks = [
            one.ravel() if len(own) == len(one) else np.ones(len(one)) @ one.reshape(len(one), one[0].size)
            for own, one in zip(self.rows.values(), slopes, strict=True)
        ]
        count = self._count
        values = np.concatenate(blocks or [np.empty(0)])
        if count <= _FEW_ROWS or len(values) > _DENSE_SHARE * count**2:
            return np.bincount(self._entries, values, count * count).reshape(count, count)
        return sparse.csc_array((values, divmod(self._entries, count)), (count, count))


class SchurSystem:
    """After a change p of the prices, the rows' totals change by `shift - matrix @ p`."""

    def __init__(self, plant: PlantView, replies: dict[int, Slopes]) -> None:
        self._plant = plant
        self._replies = replies
        self._offsets = plant.gather(replies, "offsets", 0.0)
        self.shift = plant.rows.total(self._offsets)
        self._negatives = sum([sum(reply.negative_curvatures.tolist()) for reply in replies.values()])
        pattern = plant.workspace.get(_Pattern)
        if pattern is None or list(pattern.rows) != list(replies):
            pattern = plant.workspace[_Pattern] = _Pattern(plant, list(replies))
        self._rows = pattern.rows
        self.matrix = pattern.matrix([reply.slopes for reply in replies.values()])

    def changes(self, price_change: np.ndarray) -> np.ndarray:
        """Those of the contributions."""
        return self._offsets + self.response(price_change)

    def response(self, price_change: np.ndarray) -> np.ndarray:
        """The part of `changes` that is due to the prices."""
        changes = np.zeros_like(self._offsets)
        for batch, reply in self._replies.items():
            each = price_change[self._rows[batch]]
            (members, count, _) = reply.slopes.shape
            stacked = reply.slopes.reshape(len(each), members // len(each) * count, count)
            changes[self._plant.spans[batch]] -= (stacked @ each[:, :, None]).ravel()
        return changes

    def solve(self, is_held: np.ndarray | None, compliance: np.ndarray, right: np.ndarray) -> np.ndarray | None:
        """The p with (matrix + compliance) p = right, on the held rows or all. The other rows of p are 0.

        None if the plant's cost curves down in some direction that those rows allow. By Haynsworth's formula, it
        curves up when this system has as many negative eigenvalues as the subsystems have such directions.
        """
        change = np.zeros(len(right))
        matrix = self.matrix
        held: np.ndarray | slice = slice(None)
        if is_held is not None and not all_of(is_held):
            held = is_held.nonzero()[0]
            matrix = matrix[held][:, held]
            compliance = compliance[held]
            right = right[held]
        if not len(right):
            return change if self._negatives == 0 else None
        factorise = _by_dense_factors if isinstance(matrix, np.ndarray) else _by_sparse_factors
        found = factorise(matrix, compliance, right, self._negatives)
        if found is None or not largest(found) < np.inf:
            return None
        change[held] = found
        return change


def _by_dense_factors(
    matrix: np.ndarray, diagonal: np.ndarray, right: np.ndarray, negatives: float
) -> np.ndarray | None:
    whole = matrix.copy()
    whole.ravel()[:: len(whole) + 1] += diagonal
    if negatives == 0:
        _, found, failure = lapack.dposv(whole.T, right, overwrite_a=True)
        return None if failure else found
    scale = (np.abs(matrix.diagonal()) + diagonal) ** -0.5
    whole *= scale * scale[:, None]
    factors, swaps, found, failure = lapack.dsysv(whole.T, scale * right, lwork=64 * len(right), overwrite_a=True)
    # A block of two pivots, which LAPACK marks by negative swaps, has one eigenvalue of each sign.
    count = ((factors.diagonal() < 0) & (swaps > 0)).sum() + (swaps < 0).sum() // 2
    return None if failure or count != negatives else scale * found.ravel()


def _by_sparse_factors(matrix: Any, diagonal: np.ndarray, right: np.ndarray, negatives: float) -> np.ndarray | None:
    whole = sparse.csc_array(matrix + sparse.diags_array(diagonal))
    try:
        factors = splu(whole, "MMD_AT_PLUS_A", **FIXED_PIVOTS)
    except RuntimeError:  # it is singular
        return None
    if (factors.U.diagonal() < 0).sum() != negatives:
        return None
    found = factors.solve(right)
    return found + factors.solve(right - whole @ found) if negatives else found
