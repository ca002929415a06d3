"""The check of an answer to the central problem."""

from __future__ import annotations

import casadi as ca
import numpy as np

from dmpc_pyomo.optimality.check import Finding, KktPoint, Surroundings, check
from dmpc_pyomo.optimality.pattern import Pattern
from dmpc_pyomo.solvers.buffered import Buffered, depends_on
from dmpc_pyomo.solvers.exact_zeros import Candidate, best_candidate
from dmpc_pyomo.solvers.nlp.problem import Instance, Nlp, Result


class CentralCheck:
    """`names` are the quantity of each variable and the constraint of each row, as in `Pattern`."""

    def __init__(
        self, nlp: Nlp, names: tuple[np.ndarray, np.ndarray], tells_size: np.ndarray, guessed_sizes: np.ndarray
    ) -> None:
        multipliers = ca.SX.sym("y", nlp.rows.numel())
        jacobian = ca.jacobian(nlp.rows, nlp.variables)
        gradient = ca.gradient(nlp.cost, nlp.variables)
        hessian = ca.triu(ca.hessian(nlp.cost + ca.dot(multipliers, nlp.rows), nlp.variables)[0])
        results = [ca.densify(nlp.rows), ca.densify(gradient), jacobian, hessian]
        self._derivatives = Buffered([nlp.variables, nlp.parameters, multipliers], results)
        entries = (np.array(one.sparsity().get_triplet(), dtype=np.intp) for one in (jacobian, hessian))
        self._nothing = np.zeros((1, nlp.rows.numel()))  # lies outside, since the couplings are ordinary rows here
        is_in_cost = depends_on(nlp.cost, nlp.variables)
        self.pattern = Pattern(next(entries), next(entries), *names, self._nothing[0] > 0, is_in_cost, tells_size)
        self._guessed_sizes = guessed_sizes

    def candidate(
        self, instance: Instance, result: Result, sizes: np.ndarray, earlier: np.ndarray, tolerance: float
    ) -> Candidate:
        """The result, perhaps with exact zeros, as a batch of one. `earlier` is as in `Surroundings`."""
        known = Surroundings(earlier[None], self._guessed_sizes[None], self._nothing, self._nothing)

        def examine(variables: np.ndarray, multipliers: np.ndarray) -> Finding:
            of_rows = multipliers[:, len(sizes) :]
            rows, *derivatives = self._derivatives(variables[0], instance.parameters, of_rows[0])
            limits = instance.lower[None], instance.upper[None]
            values = np.hstack([variables, rows[None]])
            return check(self.pattern, KktPoint(values, *limits, of_rows, *(one[None] for one in derivatives)), known)

        point = result.variables[None], result.multipliers[None]
        return best_candidate(self.pattern, examine, point, sizes[None], tolerance)
