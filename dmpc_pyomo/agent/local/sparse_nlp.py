"""All that the engine works out once for problems of one structure."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from dmpc_pyomo._matching import match
from dmpc_pyomo.agent.local.linearisation import Lineariser
from dmpc_pyomo.compiler.problem import Layout
from dmpc_pyomo.compiler.tapes.placement import PlacedElements
from dmpc_pyomo.optimality import check
from dmpc_pyomo.optimality.pattern import Pattern
from dmpc_pyomo.protocol.grid import Label, Runs
from dmpc_pyomo.solvers import kkt

# Entries of the factors and the slopes. With fewer, making them anew costs less than the round that it saves.
_DEAR_FACTORS = 15_000


class SparseNlp:
    """The "rows" of a problem are its variables, inequalities, contributions and equalities, in that order."""

    def __init__(self, problem: PlacedElements, layout: Layout, cost_weights: slice) -> None:
        self.layout = layout
        self.cost_weights = cost_weights  # among the data
        parts = layout.variables, layout.inequalities, layout.contributions, layout.equalities
        ends = np.cumsum([0, *map(len, parts)]).tolist()
        self.variables, self.inequalities, self.contributions, self.equalities = map(slice, ends, ends[1:])
        self.row_count = ends[-1]
        self.linearise = Lineariser(problem, layout)
        self.pattern = self.linearise.pattern
        check.load(self.pattern)
        kkt.load()
        derivatives = self.linearise.derivatives
        self.kkt = kkt.Kkt(
            (problem.row_count, problem.variable_count),
            derivatives.hessian_entries,
            derivatives.jacobian_entries,
            outputs=slice(ends[2] - ends[1], ends[3] - ends[1]),
            partners=_partners(layout, self.pattern),
        )
        self.has_cost = bool(derivatives.is_in_cost.any())
        self.seems_quadratic = derivatives.is_quadratic
        self.variable_runs = Runs(layout.variables)
        self.contribution_runs = Runs(layout.contributions)
        self.tells_size = self.pattern.tells_size
        self.keeps_factors = self.kkt.tree.factor_size + len(layout.contributions) ** 2 > _DEAR_FACTORS

    def on_contributions(self, values: np.ndarray) -> np.ndarray:
        """An array over all the rows, which is zero but for the contributions."""
        every = np.zeros((len(values), self.row_count))
        every[:, self.contributions] = values
        return every


def _partners(layout: Layout, pattern: Pattern) -> np.ndarray:
    """For each equality the variable that it determines, or -1.

    A balance determines the state whose rate it has, which is the quantity that stands in it at several times. Another
    equation determines some other variable of its own time.
    """
    rows = pattern.rows.labels
    columns = pattern.columns.labels
    first_equality = pattern.rows.count - len(layout.equalities)
    row_points = np.concatenate([np.full(first_equality, -2), _points(layout.equalities)])
    is_present = row_points[rows] == _points(layout.variables)[columns]
    is_balance = np.bincount(pattern.terms.labels)[pattern.terms.labels] > 1
    is_state = layout.of_kind("state")[columns]
    partners = np.full(pattern.rows.count, -1)
    for is_wanted in (is_state & is_balance, layout.of_kind("algebraic", "interaction")[columns], is_state):
        is_open = is_present & is_wanted & (partners[rows] < 0) & ~np.isin(columns, partners)
        entries = rows[is_open], columns[is_open]
        graph = sparse.csr_array((np.ones(len(entries[0])), entries), (pattern.rows.count, pattern.variable_count))
        partners = np.maximum(partners, match(graph))
    return partners


def _points(labels: tuple[Label, ...]) -> np.ndarray:
    return np.array([-1 if point is None else point for _, point in labels], dtype=np.intp)
