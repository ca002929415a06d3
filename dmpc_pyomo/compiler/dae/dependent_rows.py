"""The rows of a sparse Jacobian that follow from others, by its pattern or by its values."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from dmpc_pyomo._matching import match

_SINGULAR = 1e-11  # a pivot that is this share of the largest is round-off, once rows and columns are of one size
_SWEEPS = 8  # of Ruiz's equilibration. Each halves the logarithm of the spread of sizes.


@dataclass(frozen=True)
class DependentRows:
    """The `dependent` rows are combinations of those of the `basis`, which is regular in the `columns`."""

    dependent: list[int]
    basis: list[int]
    columns: list[int]
    row_factors: np.ndarray  # with these, the basis's entries are of one size
    column_factors: np.ndarray


def dependent_rows(matrix: Any, *, trusts_values: bool) -> list[DependentRows]:
    """In groups that share no column. Without `trusts_values`, only the pattern says where to look.

    The columns must be in the sizes of their variables, which the choice of a basis depends on.
    """
    pattern = sparse.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
    partners = match(pattern)
    is_suspect = partners < 0
    if trusts_values and not is_suspect.any():
        is_suspect = _in_singular_blocks(matrix, pattern, partners)
    rows = _with_all_they_need(pattern, partners, is_suspect)
    if not len(rows):
        return []
    count, labels = connected_components(pattern[rows] @ pattern[rows].T, directed=False)
    groups = [_split(matrix, rows[labels == label]) for label in range(count)]
    return [group for group in groups if group.dependent]


def _in_singular_blocks(matrix: Any, pattern: Any, partners: np.ndarray) -> np.ndarray:
    """Which rows lie in a set that must be solved together, and cannot be."""
    labels = connected_components(pattern[:, partners], connection="strong")[1]
    is_singular = np.zeros(len(labels), dtype=bool)
    for label in np.flatnonzero(np.bincount(labels) > 1):
        rows = np.flatnonzero(labels == label)
        block = _equilibrated(matrix[rows][:, partners[rows]].toarray())[0]
        is_singular[rows] = len(_independent_columns(block)) < len(rows)
    return is_singular


def _with_all_they_need(pattern: Any, partners: np.ndarray, is_chosen: np.ndarray) -> np.ndarray:
    """The chosen rows, those that determine their unknowns, and so on."""
    while True:
        is_reached = is_chosen | np.isin(partners, pattern[np.flatnonzero(is_chosen)].indices)
        if (is_reached == is_chosen).all():
            return np.flatnonzero(is_chosen)
        is_chosen = is_reached


def _split(matrix: Any, rows: np.ndarray) -> DependentRows:
    columns = np.unique(matrix[rows].indices)
    if not len(columns):
        return DependentRows(rows.tolist(), [], [], np.empty(0), np.empty(0))
    block, row_factors, column_factors = _equilibrated(matrix[rows][:, columns].toarray())
    chosen = _independent_columns(block)
    order = linalg.qr(block[:, chosen].T, mode="r", pivoting=True)[1]
    basis = order[: len(chosen)]
    return DependentRows(
        dependent=rows[order[len(chosen) :]].tolist(),
        basis=rows[basis].tolist(),
        columns=columns[chosen].tolist(),
        row_factors=row_factors[basis],
        column_factors=column_factors[chosen],
    )


def _independent_columns(block: np.ndarray) -> np.ndarray:
    triangle, order = linalg.qr(block, mode="r", pivoting=True)
    pivots = np.abs(np.diag(triangle))
    return order[: np.count_nonzero(pivots > _SINGULAR * pivots[0])]


def _equilibrated(block: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """With the largest entry of each row and column near 1, and the factors of the rows and of the columns."""
    row_sizes = np.abs(block).max(axis=1)
    row_factors = 1 / np.where(row_sizes == 0, 1.0, row_sizes)
    column_factors = np.ones(block.shape[1])
    for _ in range(_SWEEPS):
        sizes = np.abs(block * np.outer(row_factors, column_factors))
        for factors, largest in ((row_factors, sizes.max(axis=1)), (column_factors, sizes.max(axis=0))):
            factors /= np.sqrt(np.where(largest == 0, 1.0, largest))
    return block * np.outer(row_factors, column_factors), row_factors, column_factors
