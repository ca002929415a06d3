"""The local problems of a batch, evaluated and differentiated at a point."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmpc_pyomo._native import native, step
from dmpc_pyomo.compiler.problem import Layout
from dmpc_pyomo.compiler.tapes.derivatives import Derivatives, Values
from dmpc_pyomo.compiler.tapes.placement import PlacedElements
from dmpc_pyomo.optimality.pattern import Pattern
from dmpc_pyomo.protocol.grid import Runs
from dmpc_pyomo.solvers.active_set import Qps

Array = np.ndarray

# Steep linear terms are penalties on slacks more often than not, and must not drown the curvature.
_SLOPE_SHARE = 1e-2


class PriceTerms(NamedTuple):
    """Contributions r add prices · r + ½ Σ weights (r - targets)² to the cost."""

    prices: Array
    targets: Array
    weights: Array


class Linearisation(NamedTuple):
    """Every array has a row a member. The "rows" are the variables, inequalities, contributions and equalities."""

    cost: Array
    cost_size: Array  # how much the cost changes when a variable changes by its size, or 0 with no cost
    error: Array  # the largest scaled residual of the optimality conditions; NaN where the model is undefined
    values: Array  # of the rows
    room_below: Array  # from each value to its lower limit
    room_above: Array
    effective_prices: Array  # the slope of the price and proximal terms in each contribution
    gradient: Array  # of the cost and those terms
    imbalance: Array  # the gradient of the Lagrangian
    jacobian: Array
    hessian: Array  # of the Lagrangian, without the proximal term's own curvature
    sizes: Array  # of the rows, which make a member's numbers free of units
    unit_stiffness: Array  # the weight at which a change of a row by its size costs a typical amount
    spread: Array  # of each contribution: how far the variables can move it, which may be 0

    def qps(self, multipliers: Array, weights: Array | None, softness: Array | None) -> Qps:
        """The QPs whose solutions are Newton steps."""
        numbers = self.hessian, self.gradient, self.jacobian, self.room_below, self.room_above, multipliers
        return Qps(*numbers, self.sizes, self.unit_stiffness, weights, softness)

    def with_members(self, members: Array, other: Linearisation) -> Linearisation:
        """With the other's rows in place of those of these members."""
        merged = Linearisation(*map(np.copy, self))
        for own, theirs in zip(merged, other, strict=True):
            own[members] = theirs
        return merged


class _Indices(NamedTuple):
    jacobian: Array  # the row, counted after the variables, and the variable of each entry
    hessian: Array
    parts: Array  # as in `Pattern`
    part_count: int
    first_contribution: int


class Lineariser:
    def __init__(self, problem: PlacedElements, layout: Layout) -> None:
        self.values = Values(problem)
        self.derivatives = Derivatives(problem)
        self.pattern = _pattern(layout, self.derivatives)
        self._contributions = slice(len(layout.inequalities), problem.row_count - len(layout.equalities))
        self._indices = _Indices(
            self.derivatives.jacobian_entries.astype(np.uint32),
            self.derivatives.hessian_entries.astype(np.uint32),
            self.pattern.parts.labels,
            self.pattern.parts.count,
            problem.variable_count + self._contributions.start,
        )
        # Load the compiled loops now, and not in the first sample, which may have a deadline.
        variables = np.empty((0, problem.variable_count))
        every = np.empty((0, problem.variable_count + problem.row_count))
        self(variables, every, np.empty((0, problem.data_count)), None, variables, (every, every))

    def __call__(
        self,
        variables: Array,
        multipliers: Array,
        data: Array,
        terms: PriceTerms | None,
        typical: Array,
        limits: tuple[Array, Array],
        softness: Array | None = None,
    ) -> Linearisation:
        """`typical` are the variables' sizes. A limit with a `softness` gives way by that times its multiplier."""
        members, count = variables.shape
        found = self.values(variables, data)
        contributions = found[:, self._contributions]
        of_rows = multipliers[:, count:].copy()
        if terms is None:
            prices = weights = np.zeros(contributions.shape)
        else:
            prices = terms.prices + terms.weights * (contributions - terms.targets)
            weights = terms.weights.copy()  # a message's array may be read-only, which would compile the loops anew
            of_rows[:, self._contributions] += prices
        gradient, jacobian, hessian = self.derivatives(variables, of_rows, data)
        values = np.concatenate([variables, found[:, :-1]], axis=1)
        point = Linearisation(
            cost=found[:, -1].copy(),
            cost_size=np.empty(members),
            error=np.empty(members),
            values=values,
            room_below=limits[0] - values,
            room_above=limits[1] - values,
            effective_prices=prices,
            gradient=gradient,
            imbalance=np.empty(variables.shape),
            jacobian=jacobian,
            hessian=hessian,
            sizes=np.empty(values.shape),
            unit_stiffness=np.empty(values.shape),
            spread=np.empty(prices.shape),
        )
        softness = np.zeros(values.shape) if softness is None else softness
        _complete(self._indices, point, np.ascontiguousarray(multipliers), typical, weights, softness)
        return point


def _pattern(layout: Layout, derivatives: Derivatives) -> Pattern:
    kinds = layout.inequalities, layout.contributions, layout.equalities
    constraints = [name * len(kinds) + kind for kind, labels in enumerate(kinds) for name, _ in labels]
    return Pattern(
        derivatives.jacobian_entries,
        derivatives.hessian_entries,
        quantities=Runs(layout.variables).name,
        constraints=np.array(constraints, dtype=np.intp),
        is_coupling=np.repeat([False, True, False], [len(labels) for labels in kinds]),
        is_in_cost=derivatives.is_in_cost,
        tells_size=layout.tells_size(),
    )


@native
def _complete(
    indices: _Indices, point: Linearisation, multipliers: Array, typical: Array, weights: Array, softness: Array
) -> None:
    """Fill in all that follows from the derivatives. The gradient comes as that of the cost alone."""
    for member in range(len(typical)):
        _add_multipliers(indices, point, member, multipliers[member])
        _fill_sizes(indices, point, member, typical[member])
        units = _units_of_cost(indices, point, member, weights[member])
        point.error[member] = _error(indices, point, member, units, multipliers[member], softness[member])


@step
def _add_multipliers(indices: _Indices, point: Linearisation, member: int, multipliers: Array) -> None:
    gradient = point.gradient[member]
    imbalance = point.imbalance[member]
    count = len(gradient)
    for at in range(count):
        imbalance[at] = gradient[at] + multipliers[at]
    for at in range(indices.jacobian.shape[1]):
        row = count + indices.jacobian[0, at]
        column = indices.jacobian[1, at]
        slope = point.jacobian[member, at]
        imbalance[column] += slope * multipliers[row]
        if 0 <= row - indices.first_contribution < point.spread.shape[1]:
            priced = slope * point.effective_prices[member, row - indices.first_contribution]
            gradient[column] += priced
            imbalance[column] += priced


@step
def _fill_sizes(indices: _Indices, point: Linearisation, member: int, typical: Array) -> None:
    """A row's size is how far it moves when the variables move by theirs, or 1 if that is 0 or undefined."""
    values = point.values[member]
    sizes = point.sizes[member]
    count = len(typical)
    for at in range(len(sizes)):
        sizes[at] = np.fmax(typical[at], abs(values[at])) if at < count else 0.0
    for at in range(indices.jacobian.shape[1]):
        sizes[count + indices.jacobian[0, at]] += abs(point.jacobian[member, at]) * sizes[indices.jacobian[1, at]]
    for at in range(len(sizes)):
        spread = _finite(np.fmax(sizes[at], _SLOPE_SHARE * abs(values[at])))
        sizes[at] = spread if spread else 1.0
        if 0 <= at - indices.first_contribution < point.spread.shape[1]:
            point.spread[member, at - indices.first_contribution] = spread


@native
def _units_of_cost(indices: _Indices, point: Linearisation, member: int, weights: Array) -> Array:
    """For each independent part of the problem, the most that a change of a variable by its size costs.

    Each has a unit of its own, so that a costly decision does not hide one that has nothing to do with it.
    """
    sizes = point.sizes[member]
    slopes = np.zeros(point.gradient.shape[1])
    for at in range(indices.hessian.shape[1]):
        first, second = indices.hessian[0, at], indices.hessian[1, at]
        slopes[first] += abs(point.hessian[member, at]) * sizes[second]
        if first != second:
            slopes[second] += abs(point.hessian[member, at]) * sizes[first]
    units = np.zeros(indices.part_count)
    largest = 0.0
    for at in range(len(slopes)):
        worth = _finite(np.fmax(slopes[at], _SLOPE_SHARE * abs(point.gradient[member, at])) * sizes[at])
        units[indices.parts[at]] = max(units[indices.parts[at]], worth)
        largest = max(largest, worth)
    point.cost_size[member] = units[0] if len(weights) else largest  # part 0 is the one that is coupled
    for at in range(len(weights)):
        units[0] = np.fmax(units[0], weights[at] * point.spread[member, at] ** 2)
    for at in range(len(units)):
        units[at] = units[at] if units[at] else 1.0
    for at in range(len(sizes)):
        point.unit_stiffness[member, at] = units[indices.parts[at]] / sizes[at] ** 2
    return units


@step
def _error(
    indices: _Indices, point: Linearisation, member: int, units: Array, multipliers: Array, softness: Array
) -> float:
    sizes = point.sizes[member]
    error = 0.0
    total = abs(point.cost[member])
    for at in range(len(sizes)):
        # Zero exactly when a row is within its limits, and has a multiplier only at one of them.
        given = softness[at] * multipliers[at]
        wanted = multipliers[at] / point.unit_stiffness[member, at] - given
        allowed = np.fmin(np.fmax(wanted, point.room_below[member, at]), point.room_above[member, at])
        error = np.fmax(error, abs(allowed + given) / sizes[at])
        total += abs(point.values[member, at])
    for at in range(point.imbalance.shape[1]):
        error = np.fmax(error, abs(point.imbalance[member, at]) * sizes[at] / units[indices.parts[at]])
        total += abs(point.imbalance[member, at])
    return error if total < np.inf else np.nan


@step
def _finite(value: float) -> float:
    return value if value < np.inf else 0.0
