"""A nonlinear program in CasADi's terms, scaled so that no solver sees the user's units."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import casadi as ca
import numpy as np

from dmpc_pyomo.optimality.pattern import Groups, connected
from dmpc_pyomo.solvers.buffered import Buffered
from dmpc_pyomo.solvers.interior import without_far_limits

# Solvers test absolute tolerances. With the largest curvature at this size, weak directions are resolved too.
_COST_SIZE = 1e3
_CHECKED = 1e-5  # the scaled error that a solver's answer may have: it meets any solver's usual tolerance
_MOST_SOLVES = 3
_OF_VALUE = 1e-3  # the least size of a row. One that is far from its limit would otherwise be all round-off.
_UNLIKE = 1e4  # a cost that is this many times smaller than another would lose too many digits beside it


@dataclass(eq=False)
class Nlp:
    """Minimise `cost` over `variables`, with bounds on them and on `rows`."""

    variables: Any
    parameters: Any
    cost: Any
    rows: Any

    def is_quadratic(self) -> bool:
        return bool(ca.is_linear(self.rows, self.variables) and ca.is_quadratic(self.cost, self.variables))


@dataclass(eq=False)
class Instance:
    """The numbers of one solve. Bounds and multipliers cover the variables and then the rows."""

    start: np.ndarray
    parameters: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    multipliers: np.ndarray | None = None  # a warm start


@dataclass(eq=False)
class Result:
    """Multipliers are positive at an upper bound and negative at a lower one."""

    variables: np.ndarray
    multipliers: np.ndarray
    solved: bool
    message: str


Solve = Callable[[Instance], Result]


class Backend(Protocol):
    def prepare(self, nlp: Nlp) -> Solve:
        """Compile for many solves. A solve that fails says so in its result, and does not raise."""


def _independent_parts(jacobian: Any, curvature: Any) -> Groups:
    """Of the variables and then the rows."""
    rows, columns = np.array(jacobian.sparsity().get_triplet(), dtype=np.intp)
    in_cost = np.array(curvature.sparsity().get_triplet(), dtype=np.intp)
    return connected(np.hstack([[jacobian.shape[1] + rows, columns], in_cost]), sum(jacobian.shape))


class ScaledSolver:
    def __init__(self, nlp: Nlp, backend: Backend) -> None:
        variables = nlp.variables
        count = nlp.variables.numel()
        scaled = ca.SX.sym("x", count)
        sizes = ca.SX.sym("sizes", count)
        row_sizes = ca.SX.sym("row_sizes", nlp.rows.numel())
        cost_size = ca.SX.sym("cost_size")
        model = ca.Function("model", [variables, nlp.parameters], [nlp.cost, nlp.rows])
        cost, rows = model(scaled * sizes, nlp.parameters)
        parameters = ca.vertcat(nlp.parameters, sizes, row_sizes, cost_size)
        self._solve = backend.prepare(Nlp(scaled, parameters, cost / cost_size, rows / row_sizes))
        curvature, slope = ca.hessian(nlp.cost, variables)
        jacobian = ca.jacobian(nlp.rows, variables)
        spread = ca.fmax(ca.mtimes(ca.fabs(jacobian), sizes), _OF_VALUE * ca.fabs(nlp.rows))
        reach = ca.mtimes(ca.fabs(curvature), sizes) * sizes
        measures = [ca.densify(spread), ca.densify(reach), ca.densify(ca.fabs(slope) * sizes)]
        self._measure = Buffered([variables, nlp.parameters, sizes], measures)
        self._parts = _independent_parts(jacobian, curvature)
        duals = ca.SX.sym("duals", nlp.rows.numel())
        pulls = ca.mtimes(jacobian.T, duals), ca.mtimes(ca.fabs(jacobian.T), ca.fabs(duals))
        conditions = nlp.rows, slope + pulls[0], ca.fabs(slope) + pulls[1]
        self._conditions = Buffered([variables, nlp.parameters, duals], [*map(ca.densify, conditions)])

    def solve(self, instance: Instance, sizes: np.ndarray, fineness: float | None = None) -> Result:
        """`sizes` are the variables' typical sizes. The result is `solved` only if it is accurate in those.

        A caller that checks the answer itself gives the `fineness`, the factor on the usual accuracy, and gets what
        the solver says.
        """
        if fineness is not None:
            return self._solve_in_turns(instance, sizes, fineness)
        for _ in range(_MOST_SOLVES):
            result = self._solve_in_turns(instance, sizes, 1.0)
            if not result.solved or (error := self._error(instance, result, sizes)) <= _CHECKED:
                return result
            # The scales came from the start, which may have been nothing like the solution.
            instance = replace(instance, start=result.variables, multipliers=None)
        message = f"{result.message}, but its answer misses the optimality conditions by {error:.2g}"
        return replace(result, solved=False, message=message)

    def _solve_in_turns(self, instance: Instance, sizes: np.ndarray, fineness: float) -> Result:
        """A solver has one tolerance, so independent parts whose costs are of unlike sizes are solved apart."""
        count = len(sizes)
        result = Result(instance.start, np.zeros_like(instance.lower), True, "")
        for is_own in self._turns(instance, sizes):
            lower = np.concatenate([result.variables, np.full(len(is_own) - count, -np.inf)])
            upper = np.concatenate([result.variables, np.full(len(is_own) - count, np.inf)])
            own = replace(
                instance,
                start=result.variables,
                lower=np.where(is_own, instance.lower, lower),
                upper=np.where(is_own, instance.upper, upper),
            )
            found = self._solve_scaled(own, sizes, fineness)
            result = replace(found, multipliers=np.where(is_own, found.multipliers, result.multipliers))
            if not result.solved:
                break
        return result

    def _turns(self, instance: Instance, sizes: np.ndarray) -> list[np.ndarray]:
        """For each solve, which variables and rows take part."""
        if self._parts.count == 1:
            return [np.ones(len(instance.lower), dtype=bool)]
        _, reach, slope = self._measures(instance, instance.start, sizes)
        worths = self._parts.largest(
            np.pad(np.maximum(reach, slope / _COST_SIZE), (0, len(instance.lower) - len(sizes)))
        )
        turns = []
        is_left = np.ones(len(worths), dtype=bool)
        while is_left.any():
            is_taken = is_left & ((worths * _UNLIKE >= worths[is_left].max()) | (worths == 0))
            turns.append(self._parts.spread(is_taken))
            is_left &= ~is_taken
        return turns

    def _measures(self, instance: Instance, variables: np.ndarray, sizes: np.ndarray) -> list[np.ndarray]:
        """How far the variables' sizes move each row, and what they cost by the curvature and by the slope."""
        measures = self._measure(variables, instance.parameters, sizes)
        spread, reach, slope = (np.where(np.isfinite(values), values, 0.0) for values in measures)
        is_free = (instance.lower < instance.upper)[: len(sizes)]
        return [spread, reach * is_free, slope * is_free]

    def _scales(self, instance: Instance, variables: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, float]:
        """The sizes of the variables and rows, and the unit of cost."""
        spread, reach, slope = self._measures(instance, variables, sizes)
        # Steep linear terms are penalties on slacks more often than not: they must not drown the curvature.
        cost_size = (max(reach.max(initial=0.0), slope.max(initial=0.0) / _COST_SIZE) or 1.0) / _COST_SIZE
        return np.concatenate([sizes, np.where(spread > 0, spread, 1.0)]), cost_size * (
            1 if reach.any() else _COST_SIZE
        )

    def _solve_scaled(self, instance: Instance, sizes: np.ndarray, fineness: float) -> Result:
        every, cost_size = self._scales(instance, instance.start, sizes)
        cost_size /= fineness
        lower, upper = without_far_limits((instance.lower, instance.upper), every)
        result = self._solve(
            Instance(
                instance.start / sizes,
                np.concatenate([instance.parameters, every, [cost_size]]),
                lower / every,
                upper / every,
                None if instance.multipliers is None else instance.multipliers * every / cost_size,
            )
        )
        variables = result.variables * sizes
        multipliers = result.multipliers * cost_size / every
        solved = result.solved and bool(np.isfinite(variables).all() and np.isfinite(multipliers).all())
        return Result(variables, multipliers, solved, result.message)

    def _error(self, instance: Instance, result: Result, sizes: np.ndarray) -> float:
        """The largest scaled residual of the nonlinear problem's constraints and optimality conditions."""
        variables = result.variables
        multipliers = result.multipliers
        count = len(sizes)
        every, cost_size = self._scales(instance, variables, np.maximum(sizes, np.abs(variables)))
        rows, slopes, terms = self._conditions(variables, instance.parameters, multipliers[count:])
        values = np.concatenate([variables, rows])
        every = np.maximum(every, np.abs(values))
        reference = _COST_SIZE * cost_size / every
        reached = np.clip(values + multipliers / reference * every, instance.lower, instance.upper)
        # A slope may be infinite on a bound, as a root's is at zero.
        is_on_bound = np.minimum(values - instance.lower, instance.upper - values)[:count] <= 0
        slopes = np.where(is_on_bound & ~np.isfinite(slopes), 0.0, slopes + multipliers[:count])
        errors = np.concatenate([(values - reached) / every, slopes / np.fmax(reference[:count], terms)])
        return float(np.abs(errors).max(initial=0.0))
