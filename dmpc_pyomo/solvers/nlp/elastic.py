"""A problem whose limits can give way: to find which cannot be met, and to solve it all the same."""

from __future__ import annotations

import casadi as ca
import numpy as np

from dmpc_pyomo.solvers.buffered import Buffered
from dmpc_pyomo.solvers.nlp.ipopt import EmbeddedIpopt
from dmpc_pyomo.solvers.nlp.problem import Instance, Nlp, Result, ScaledSolver

_NEGLIGIBLE = 1e-7  # a relative violation that is within the solver's tolerance
_TIE = 1e-6  # of the violations this near to the worst, the first is named


class Elastic:
    """Each bound and row has two more variables, for how far it is over and under its limits."""

    def __init__(self, nlp: Nlp) -> None:
        values = ca.vertcat(nlp.variables, nlp.rows)
        over, under, weights, stiffness = (ca.SX.sym(name, values.numel()) for name in ("over", "under", "w", "k"))
        has_cost = ca.SX.sym("has_cost")
        penalty = ca.dot(weights, over + under) + ca.dot(stiffness, over**2 + under**2) / 2
        relaxed = Nlp(
            ca.vertcat(nlp.variables, over, under),
            ca.vertcat(nlp.parameters, has_cost, weights, stiffness),
            ca.if_else(has_cost, nlp.cost, 0) + penalty,
            values - over + under,
        )
        self._solver = ScaledSolver(relaxed, EmbeddedIpopt())
        sizes = ca.SX.sym("sizes", nlp.variables.numel())
        spread = ca.mtimes(ca.fabs(ca.jacobian(values, nlp.variables)), sizes)
        self._spread = Buffered([nlp.variables, nlp.parameters, sizes], [ca.densify(spread)])

    def row_sizes(self, instance: Instance, sizes: np.ndarray) -> np.ndarray:
        """The sizes of the variables and rows, from those of the variables."""
        (spread,) = self._spread(instance.start, instance.parameters, sizes)
        return np.where(np.isfinite(spread) & (spread > 0), spread, 1.0)

    def worst_violation(self, instance: Instance, sizes: np.ndarray, firmness: np.ndarray) -> tuple[int, float] | None:
        """Its position among the bounds and its signed amount, or None if the limits can be met.

        Bounds and rows of lower `firmness` give way first, and those of infinite firmness never do.
        """
        spread = self.row_sizes(instance, sizes)
        gives = np.isfinite(firmness)
        numbers = np.concatenate([[0.0], np.where(gives, firmness, 0.0) / spread, np.zeros(len(spread))])
        result = self._solve(instance, gives, numbers, np.concatenate([sizes, spread, spread]))
        over, under = result.variables[len(sizes) :].reshape(2, -1)
        relative = np.abs(over - under) / spread
        if not result.solved or relative.max() < _NEGLIGIBLE:
            return None
        worst = int(np.argmax(relative >= relative.max() * (1 - _TIE)))
        return worst, float(over[worst] - under[worst])

    def solve(self, instance: Instance, sizes: np.ndarray, softness: np.ndarray) -> Result:
        """Minimise the cost plus violation² / (2 softness), over the limits that have a positive softness."""
        spread = self.row_sizes(instance, sizes)
        gives = softness > 0
        count = len(sizes)
        numbers = np.concatenate([[1.0], np.zeros(len(spread)), gives / np.where(gives, softness, 1.0)])
        result = self._solve(instance, gives, numbers, np.concatenate([sizes, spread, spread]))
        multipliers = result.multipliers[-len(spread) :].copy()
        multipliers[:count] += result.multipliers[:count]
        return Result(result.variables[:count], multipliers, result.solved, result.message)

    def _solve(self, instance: Instance, gives: np.ndarray, numbers: np.ndarray, sizes: np.ndarray) -> Result:
        count = len(instance.start)
        total = len(gives)
        room = [np.where(gives & np.isfinite(limit), np.inf, 0.0) for limit in (instance.upper, instance.lower)]
        # A rigid variable keeps its own bounds, so that the equations are never evaluated outside them.
        is_bound = ~gives & (np.arange(total) < count)
        bounds, rows = (
            (np.where(mask, instance.lower, -np.inf), np.where(mask, instance.upper, np.inf))
            for mask in (is_bound, ~is_bound)
        )
        relaxed = Instance(
            np.concatenate([instance.start, np.zeros(2 * total)]),
            np.concatenate([instance.parameters, numbers]),
            np.concatenate([bounds[0][:count], np.zeros(2 * total), rows[0]]),
            np.concatenate([bounds[1][:count], *room, rows[1]]),
        )
        return self._solver.solve(relaxed, sizes)
