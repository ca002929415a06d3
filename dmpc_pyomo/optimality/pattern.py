"""Which variables a problem's rows contain, and what follows from that alone."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components


class Groups:
    """Reduces an array's columns by the group that each belongs to. An empty group gets `empty`."""

    def __init__(self, labels: np.ndarray, count: int) -> None:
        self.labels = labels
        self.count = count
        self._order = np.argsort(labels, kind="stable")
        self._present, self._starts = np.unique(labels[self._order], return_index=True)

    def sum(self, values: np.ndarray) -> np.ndarray:
        return self._reduce(np.add, values, 0.0)

    def largest(self, values: np.ndarray) -> np.ndarray:
        return self._reduce(np.maximum, values, 0.0)

    def least(self, values: np.ndarray) -> np.ndarray:
        return self._reduce(np.minimum, values, np.inf)

    def spread(self, of_groups: np.ndarray) -> np.ndarray:
        """Give each column the value of its group."""
        return of_groups.take(self.labels, axis=-1)

    def _reduce(self, operation: np.ufunc, values: np.ndarray, empty: float) -> np.ndarray:
        reduced = operation.reduceat(values.take(self._order, axis=-1), self._starts, axis=-1)
        if len(self._present) == self.count:
            return reduced
        every = np.full((*values.shape[:-1], self.count), empty)
        every[..., self._present] = reduced
        return every


class Indices(NamedTuple):
    """A pattern for compiled loops. Its labels are unsigned, so that no loop has to allow for a negative index."""

    jacobian: np.ndarray  # of each nonzero: its row, variable, edge and term
    hessian: np.ndarray  # of each nonzero: its two variables
    edges: np.ndarray  # of each edge: its constraint, its quantity, and whether it is shared
    terms: np.ndarray  # of each term: its row and its quantity
    quantities: np.ndarray
    constraints: np.ndarray
    parts: np.ndarray
    is_coupling: np.ndarray
    is_in_cost: np.ndarray
    tells_size: np.ndarray
    quantity_count: int
    constraint_count: int
    part_count: int


class Pattern:
    """The nonzeros of a problem's Jacobian and Hessian, and the names that its variables and rows have.

    A *quantity* is a named variable at all its times, and a *constraint* is a named row at all its times.

    Args:
        jacobian: The row and the variable of each nonzero.
        hessian: The two variables of each nonzero of the upper triangle.
        quantities: The quantity of each variable.
        constraints: The constraint of each row.
        is_coupling: Whether each row is a contribution to a coupling, which the coordinator prices.
        is_in_cost: Whether the cost depends on each variable.
        tells_size: Whether each variable's value says how large its quantity is.
    """

    def __init__(
        self,
        jacobian: np.ndarray,
        hessian: np.ndarray,
        quantities: np.ndarray,
        constraints: np.ndarray,
        is_coupling: np.ndarray,
        is_in_cost: np.ndarray,
        tells_size: np.ndarray,
    ) -> None:
        self.variable_count = len(quantities)
        self.is_coupling = is_coupling
        self.is_in_cost = is_in_cost
        self.tells_size = tells_size
        self.rows = Groups(jacobian[0], len(constraints))
        self.columns = Groups(jacobian[1], len(quantities))
        self.quantities = _named(quantities)
        self.constraints = _named(constraints)
        self._hessian = hessian

        # An edge joins a constraint to a quantity that it contains.
        count = max(self.quantities.count, 1)
        pairs = self.constraints.labels[jacobian[0]] * count + self.quantities.labels[jacobian[1]]
        edges, edge_of_entry = np.unique(pairs, return_inverse=True)
        self.edges = Groups(edge_of_entry, len(edges))
        self.edge_constraints = Groups(edges // count, self.constraints.count)
        self.edge_quantities = Groups(edges % count, self.quantities.count)
        # A term is all that a row has of one quantity, such as a state's values in its collocation formula.
        terms, term_of_entry = np.unique(jacobian[0] * count + self.quantities.labels[jacobian[1]], return_inverse=True)
        self.terms = Groups(term_of_entry, len(terms))
        self.term_rows = Groups(terms // count, len(constraints))
        self.term_quantities = Groups(terms % count, self.quantities.count)
        self.is_shared_edge = np.bincount(edges // count)[edges // count] > 1  # its constraint has other quantities

    @functools.cached_property
    def indices(self) -> Indices:
        unsigned = functools.partial(np.array, dtype=np.uint32, order="C")
        return Indices(
            jacobian=unsigned([self.rows.labels, self.columns.labels, self.edges.labels, self.terms.labels]),
            hessian=unsigned(self._hessian),
            edges=unsigned([self.edge_constraints.labels, self.edge_quantities.labels, self.is_shared_edge]),
            terms=unsigned([self.term_rows.labels, self.term_quantities.labels]),
            quantities=unsigned(self.quantities.labels),
            constraints=unsigned(self.constraints.labels),
            parts=unsigned(self.parts.labels),
            is_coupling=np.array(self.is_coupling, dtype=bool),
            is_in_cost=np.array(self.is_in_cost, dtype=bool),
            tells_size=np.array(self.tells_size, dtype=bool),
            quantity_count=self.quantities.count,
            constraint_count=self.constraints.count,
            part_count=int(self.parts.count),
        )

    @functools.cached_property
    def parts(self) -> Groups:
        """The variables and then the rows, grouped into problems that have nothing to do with each other.

        Part 0 holds all that takes part in a coupling, and may be empty.
        """
        first_constraint = 1 + self.quantities.count
        of_variables = 1 + self.quantities.labels
        of_rows = first_constraint + self.constraints.labels
        coupled = of_rows[self.is_coupling]
        joined = np.hstack(
            [
                [np.zeros_like(coupled), coupled],
                [first_constraint + self.edge_constraints.labels, 1 + self.edge_quantities.labels],
                of_variables[self._hessian],
            ]
        )
        parts = connected(joined, first_constraint + self.constraints.count)
        return Groups(parts.labels[np.concatenate([of_variables, of_rows])], parts.count)


def connected(pairs: np.ndarray, count: int) -> Groups:
    """The nodes of a graph, grouped by its connected components. That of node 0 comes first."""
    graph = sparse.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (count, count))
    components, labels = connected_components(graph, directed=False)
    return Groups(labels.astype(np.intp), components)


def _named(names: np.ndarray) -> Groups:
    distinct, labels = np.unique(names, return_inverse=True)
    return Groups(labels, len(distinct))
