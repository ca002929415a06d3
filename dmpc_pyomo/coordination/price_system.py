"""The linear system in the prices that the subsystems' slopes add up to. It is the plant's Schur complement."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from dmpc_pyomo.coordination.plant import PlantView
from dmpc_pyomo.protocol.messages import Slopes
from dmpc_pyomo.solvers.reductions import all_of, largest
from dmpc_pyomo.solvers.sparse_qp import FIXED_PIVOTS

# Measured: a sparse factorisation wins only on a matrix with more rows than this, and a smaller share of nonzeros.
_FEW_ROWS = 300
_DENSE_SHARE = 0.1


class PriceSystem:
    """After a change p of the prices, the rows' totals change by `shift - matrix @ p`."""

    def __init__(self, plant: PlantView, replies: dict[int, Slopes]) -> None:
        self._plant, self._replies = plant, replies
        rows, count = plant.rows, len(plant.lower)
        self._offsets = plant.gather(replies, "offsets", 0.0)
        self.shift = rows.total(self._offsets)
        self._negatives = sum(float(reply.negative_curvatures.sum()) for reply in replies.values())
        blocks = []
        for batch, reply in replies.items():
            if (key := ("entries", batch)) not in plant.workspace:
                own = rows.row[plant.places[batch]]
                own = own[:1] if (own == own[0]).all() else own
                plant.workspace[key] = len(own), (own[:, :, None] * count + own[:, None, :]).ravel()
            distinct, entries = plant.workspace[key]
            blocks.append((entries, (reply.slopes if distinct == len(reply.slopes) else reply.slopes.sum(0)).ravel()))
        entries, values = map(np.concatenate, zip(*blocks, strict=True)) if blocks else (np.empty(0, int), np.empty(0))
        self.matrix: Any
        if count <= _FEW_ROWS or len(entries) > _DENSE_SHARE * count**2:
            self.matrix = np.bincount(entries, values, count * count).reshape(count, count)
        else:
            self.matrix = sparse.csc_array((values, divmod(entries, count)), (count, count))

    def changes(self, price_change: np.ndarray) -> np.ndarray:
        """Those of the contributions."""
        plant, changes = self._plant, self._offsets.copy()
        each = price_change[plant.rows.row]
        for batch, reply in self._replies.items():
            changes[plant.places[batch]] -= (reply.slopes @ each[plant.places[batch]][:, :, None])[:, :, 0]
        return changes

    def solve(self, is_held: np.ndarray | None, compliance: np.ndarray, right: np.ndarray) -> np.ndarray | None:
        """The p with (matrix + compliance) p = right, on the held rows or all. The other rows of p are 0.

        None if the plant's cost curves down in some direction that those rows allow. By Haynsworth's formula, it
        curves up when this system has as many negative eigenvalues as the subsystems have such directions.
        """
        change, matrix = np.zeros(len(right)), self.matrix
        held: np.ndarray | slice = slice(None)
        if is_held is not None and not all_of(is_held):
            held = is_held.nonzero()[0]
            matrix, compliance, right = matrix[held][:, held], compliance[held], right[held]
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
