"""The check of an answer to the central problem."""

from __future__ import annotations

import numpy as np

from dmpc_pyomo.agent.local.sparse_nlp import SparseNlp
from dmpc_pyomo.optimality.check import Finding, KktPoint, Surroundings, check
from dmpc_pyomo.solvers.exact_zeros import Candidate, best_candidate
from dmpc_pyomo.solvers.nlp.problem import Instance, Result


class CentralCheck:
    def __init__(self, nlp: SparseNlp, guessed_sizes: np.ndarray) -> None:
        self._lineariser = nlp.linearise
        self.pattern = nlp.pattern
        self._nothing = np.zeros((1, nlp.kkt.row_count))  # lies outside, since the couplings are ordinary rows here
        self._guessed_sizes = guessed_sizes

    def candidate(
        self, instance: Instance, result: Result, sizes: np.ndarray, earlier: np.ndarray, tolerance: float
    ) -> Candidate:
        """The result, perhaps with exact zeros, as a batch of one. `earlier` is as in `Surroundings`."""
        known = Surroundings(earlier[None], self._guessed_sizes[None], self._nothing, self._nothing)
        data = instance.parameters[None]
        limits = instance.lower[None], instance.upper[None]

        def examine(variables: np.ndarray, multipliers: np.ndarray) -> Finding:
            of_rows = multipliers[:, len(sizes) :]
            values = np.hstack([variables, self._lineariser.values(variables, data)[:, :-1]])
            derivatives = self._lineariser.derivatives(variables, of_rows, data)
            return check(self.pattern, KktPoint(values, *limits, of_rows, *derivatives), known)

        point = result.variables[None], result.multipliers[None]
        return best_candidate(self.pattern, examine, point, sizes[None], tolerance)
