"""Factors of symmetric matrices that share one sparse pattern. Every array has a row a matrix."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dmpc_pyomo.solvers.ldl import elimination, substitution
from dmpc_pyomo.solvers.ldl.analysis import FrontTree
from dmpc_pyomo.solvers.ldl.lanes import LANES

# Times the room that is needed if no pivot is delayed. One front may grow much, but all of them together seldom do.
_SPARE_FRONT, _SPARE_FACTORS = 2, 1.25


@dataclass(frozen=True, eq=False)
class Ldl:
    storage: elimination.Storage
    negative_eigenvalues: np.ndarray  # NaN where the matrix is singular or not finite

    def solve(self, right: np.ndarray) -> np.ndarray:
        solution = np.empty(right.shape)
        substitution.solve(self.storage, np.ascontiguousarray(right), solution)
        return solution

    def project_inverse(self, entries: np.ndarray, values: np.ndarray, columns: int) -> np.ndarray:
        """B'A⁻¹B, for the sparse B with these values at these rows and columns."""
        products = np.empty((len(values), columns, columns))
        substitution.project_inverse(self.storage, entries[0], entries[1], np.ascontiguousarray(values), products)
        return products


def factorise(tree: FrontTree, values: np.ndarray, scales: np.ndarray) -> Ldl:
    """Pivots are judged in the matrix whose rows and columns are multiplied by the `scales`."""
    members, count = scales.shape
    front_count = len(tree.pivot_counts)
    negatives = np.empty(members)
    growth = 1
    while True:
        spare = _SPARE_FRONT * growth
        storage = elimination.Storage(
            fronts=np.empty((members, front_count, 5), np.intp),
            lower=np.empty(int(_SPARE_FACTORS * growth * members * tree.padded_size) + LANES),
            unknowns=np.empty(spare * members * len(tree.unknowns), np.uint32),
            inverse=np.empty((members, count, 2)),
            partners=np.empty((members, count), np.uint32),
            scales=scales,
        )
        if elimination.factorise(tree, values, storage, spare, negatives):
            return Ldl(storage, negatives)
        growth *= 2
