"""The plant-wide model as a function of the decisions alone: it is simulated, and never optimised."""

from __future__ import annotations

import weakref
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dmpc_pyomo.owner.central import PARTS, CentralProblem, Situation
from dmpc_pyomo.plantwide.dependence import Dependence
from dmpc_pyomo.protocol.grid import when
from dmpc_pyomo.solvers.buffered import Buffered
from dmpc_pyomo.solvers.newton import Inverse, find_root

_PATTERNS_KEPT = 16


class _Matrix:
    """A sparse matrix of expressions, compiled."""

    def __init__(self, arguments: list[Any], matrix: Any) -> None:
        self._evaluate = Buffered(arguments, [matrix])
        self._shape = matrix.shape
        self._starts, self._rows = (np.array(part, dtype=np.int32) for part in matrix.sparsity().get_ccs())

    def __call__(self, *arguments: np.ndarray) -> Any:
        return sparse.csc_array((self._evaluate(*arguments)[0], self._rows, self._starts), self._shape)


class _Compiled:
    def __init__(self, central: CentralProblem) -> None:
        nlp = central.nlp
        costs = central.costs
        arguments = [nlp.variables, nlp.parameters]
        slopes = ca.gradient(nlp.cost, nlp.variables)
        self.values = Buffered(arguments, [ca.densify(part) for part in (costs, nlp.rows, slopes)])
        self.jacobian = _Matrix(arguments, ca.jacobian(nlp.rows, nlp.variables))
        weights = ca.SX.sym("weights", costs.numel())
        duals = ca.SX.sym("duals", nlp.rows.numel())
        lagrangian = ca.dot(weights, costs) + ca.dot(duals, nlp.rows)
        self.hessian = _Matrix([*arguments, weights, duals], ca.hessian(lagrangian, nlp.variables)[0])
        self.is_quadratic = nlp.is_quadratic()
        self.patterns: dict[bytes, Dependence] = {}


_compiled: weakref.WeakKeyDictionary[CentralProblem, _Compiled] = weakref.WeakKeyDictionary()


@dataclass(eq=False)
class PlantPoint:
    """A plan that meets the model's equations."""

    variables: np.ndarray
    cost: float
    slopes: np.ndarray  # of each variable's own subsystem's cost
    limited: np.ndarray  # the value of each limit


class PlantModel:
    """One sample's model. Steps count in `sizes`, and limits in `limit_sizes`."""

    def __init__(
        self, central: CentralProblem, situation: Situation, start: np.ndarray, found_sizes: np.ndarray | None = None
    ) -> None:
        if central not in _compiled:
            _compiled[central] = _Compiled(central)
        self.central = central
        self._compiled = _compiled[central]
        self.instance = instance = central.instance(situation, start)
        self.is_quadratic = self._compiled.is_quadratic
        self.sizes = central.sizes(instance.start, found_sizes)
        jacobian = self.jacobian(central.guess)
        patterns = self._compiled.patterns
        sides = (instance.lower == instance.upper, np.isfinite(instance.lower) | np.isfinite(instance.upper))
        key = situation.modes.tobytes() + np.concatenate(sides).tobytes()
        if key not in patterns:
            if len(patterns) >= _PATTERNS_KEPT:
                del patterns[next(iter(patterns))]
            patterns[key] = Dependence(central, jacobian, instance, situation.modes)
        self.dependence = dependence = patterns[key]
        spread = abs(jacobian) @ self.sizes
        self.row_sizes = np.where((spread > 0) & (spread < np.inf), spread, 1.0)
        self.limit_sizes = np.concatenate([self.sizes, self.row_sizes])[dependence.limits]
        self.lower = instance.lower[dependence.limits]
        self.upper = instance.upper[dependence.limits]
        self._right_sides = instance.lower[central.variable_count + dependence.equations]
        self._constant: PlantSensitivity | None = None

    def jacobian(self, variables: np.ndarray) -> Any:
        return self._compiled.jacobian(variables, self.instance.parameters)

    def slopes(self, variables: np.ndarray) -> np.ndarray:
        return self._compiled.values(variables, self.instance.parameters)[2]

    def hessian(self, variables: np.ndarray, duals: np.ndarray | None = None, subsystem: int | None = None) -> Any:
        """Of the plant's cost, or one subsystem's, plus `duals` times the rows."""
        everyone = np.arange(len(self.central.problem.subsystems))
        weights = np.ones(len(everyone)) if subsystem is None else 1.0 * (everyone == subsystem)
        duals = np.zeros(len(self.row_sizes)) if duals is None else duals
        return self._compiled.hessian(variables, self.instance.parameters, weights, duals)

    def sensitivity(self, variables: np.ndarray) -> PlantSensitivity:
        """Raises RuntimeError where the equations are singular."""
        found = self._constant or PlantSensitivity(self, self.jacobian(variables))
        self._constant = found if self.is_quadratic else None
        return found

    def simulate(self, variables: np.ndarray, near: PlantSensitivity | None = None) -> PlantPoint | None:
        """Solve the equations for the dependents by Newton's method, from `variables`."""
        dependence = self.dependence
        count = len(self.dependence.decisions)
        variables = variables.copy()
        dependents = dependence.dependents
        variables[dependence.decisions] = np.clip(
            variables[dependence.decisions], self.lower[:count], self.upper[:count]
        )

        def residuals(values: np.ndarray) -> np.ndarray:
            variables[dependents] = values
            return (
                self._compiled.values(variables, self.instance.parameters)[1][dependence.equations] - self._right_sides
            )

        def factorise(values: np.ndarray) -> Inverse | None:
            variables[dependents] = values
            try:
                return self.sensitivity(variables).solve
            except RuntimeError:
                return None

        found = find_root(
            residuals, factorise, variables[dependents], self.sizes[dependents], near.solve if near else None
        )
        if found is None:
            return None
        variables[dependents] = found
        costs, rows, slopes = self._compiled.values(variables, self.instance.parameters)
        limited = np.concatenate([variables, rows])[dependence.limits]
        is_finite = np.isfinite(costs.sum() + slopes.sum() + limited.sum())
        return PlantPoint(variables, float(costs.sum()), slopes, limited) if is_finite else None

    def room(self, point: PlantPoint) -> tuple[np.ndarray, np.ndarray]:
        """How far each limit may fall and rise."""
        return (self.lower - point.limited) / self.limit_sizes, (self.upper - point.limited) / self.limit_sizes

    def violation(self, point: PlantPoint) -> float:
        lower, upper = self.room(point)
        return float(np.maximum(lower, -upper).max(initial=0.0))

    def describe_limit(self, limit: int) -> str:
        central = self.central
        position = int(self.dependence.limits[limit])
        for part in PARTS:
            for local in central.problem.subsystems:
                span = central.span(part, local.index)
                if span.start <= position < span.stop:
                    name, point = getattr(local.layout, part)[position - span.start]
                    names = local.variable_names if part == "variables" else local.constraint_names
                    return f"'{names[name]}'{when(central.problem.times, point)}"
        return central.problem.describe_row(position - central.coupling_rows.start)


class PlantSensitivity:
    """The equations, linearised and factorised."""

    def __init__(self, model: PlantModel, jacobian: Any) -> None:
        # A model keeps its sensitivity, so this keeps none of the model but its plain parts.
        self.jacobian = jacobian
        self._dependence = model.dependence
        self._sizes = model.sizes
        self._limit_sizes = model.limit_sizes
        equations = self._dependence.equations
        dependents = self._dependence.dependents
        self._row_sizes = model.row_sizes[equations]
        self._column_sizes = model.sizes[dependents]
        square = jacobian[:, dependents][equations]
        square.data *= np.repeat(self._column_sizes, np.diff(square.indptr)) / self._row_sizes[square.indices]
        self._factor: Any = splu(square) if len(equations) else None
        self._responses: tuple[np.ndarray, np.ndarray] | None = None
        self.kept: dict[Any, Any] = {}  # for what depends on nothing else when the problem is quadratic

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The change of the dependents that changes the equations by `right`."""
        if not right.size:
            return right
        return (self._factor.solve((right.T / self._row_sizes).T).T * self._column_sizes).T

    def responses(self) -> tuple[np.ndarray, np.ndarray]:
        """How the variables, and the limits, respond to a step."""
        if self._responses is None:
            dependence = self._dependence
            sizes = self._sizes
            decisions = dependence.decisions
            variables = np.zeros((len(sizes), len(decisions)))
            variables[decisions, np.arange(len(decisions))] = sizes[decisions]
            pushes = self.jacobian[:, decisions][dependence.equations].toarray() * sizes[decisions]
            variables[dependence.dependents] = self.solve(-pushes)
            is_row = dependence.limits >= len(sizes)
            rows = self.jacobian[dependence.limits[is_row] - len(sizes)] @ variables
            self._responses = variables, np.vstack([variables[dependence.limits[~is_row]], rows])
            self._responses[1][:] /= self._limit_sizes[:, None]
        return self._responses

    def multipliers(self, slopes: np.ndarray, of_limits: np.ndarray) -> np.ndarray:
        """Every bound's and row's multiplier, from the cost's slopes and the limits' multipliers."""
        dependence = self._dependence
        count = len(self._sizes)
        every = np.zeros(count + self.jacobian.shape[0])
        every[dependence.limits] = of_limits / self._limit_sizes
        if len(dependence.equations):
            gradient = (slopes + every[:count] + self.jacobian.T @ every[count:])[dependence.dependents]
            duals = self._factor.solve(-gradient * self._column_sizes, "T") / self._row_sizes
            every[count + dependence.equations] = duals
        return every
