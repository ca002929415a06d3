"""Pairs equations with the unknowns that they determine."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import maximum_bipartite_matching, min_weight_full_bipartite_matching


def match(graph: Any, ranks: np.ndarray | None = None) -> np.ndarray:
    """For each row of a sparse matrix its column, or -1, in as many pairs as there can be.

    With `ranks`, from 1, rows of a higher rank are paired first, and the entries are positive costs to keep low.
    """
    rows, columns = graph.shape
    if not rows or not columns:
        return np.full(rows, -1)
    if ranks is None:
        return maximum_bipartite_matching(sparse.csr_array(graph), "column")
    # Each row may stay single, at a price that no saving among the pairs can meet.
    single = sparse.diags_array((1.0 + rows * graph.data.max(initial=0.0)) * ranks)
    partners = min_weight_full_bipartite_matching(sparse.hstack([graph, single], format="csr"))[1]
    return np.where(partners < columns, partners, -1)
