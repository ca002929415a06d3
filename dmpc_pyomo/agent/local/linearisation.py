"""The local problems of a batch, evaluated and differentiated at a point."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from dmpc_pyomo.compiler.problem import Layout
from dmpc_pyomo.compiler.tapes.to_casadi import pick
from dmpc_pyomo.optimality.pattern import Pattern
from dmpc_pyomo.protocol.grid import Runs
from dmpc_pyomo.solvers.active_set import Qps
from dmpc_pyomo.solvers.buffered import Mapped, depends_on, simplified

# Steep linear terms are penalties on slacks more often than not, and must not drown the curvature.
_SLOPE_SHARE = 1e-2


@dataclass(eq=False)
class Linearisation:
    """Every array has a row a member. The "rows" are the variables, inequalities, contributions and equalities."""

    cost: np.ndarray
    cost_size: np.ndarray  # how much the cost changes when a variable changes by its size, or 0 with no cost
    error: np.ndarray  # the largest scaled residual of the optimality conditions; NaN where the model is undefined
    values: np.ndarray  # of the rows
    room_below: np.ndarray  # from each value to its lower limit
    room_above: np.ndarray
    effective_prices: np.ndarray  # the slope of the price and proximal terms in each contribution
    gradient: np.ndarray  # of the cost and those terms
    imbalance: np.ndarray  # the gradient of the Lagrangian
    jacobian: np.ndarray
    hessian: np.ndarray  # of the Lagrangian, without the proximal term's own curvature
    sizes: np.ndarray  # of the rows, which make a member's numbers free of units
    unit_stiffness: np.ndarray  # that at which a change of a row by its size costs a typical amount
    spread: np.ndarray  # of each contribution: how far the variables can move it, which may be 0

    def qps(self, multipliers: np.ndarray, weights: np.ndarray | None, softness: np.ndarray | None) -> Qps:
        """The QPs whose solutions are Newton steps."""
        numbers = self.hessian, self.gradient, self.jacobian, self.room_below, self.room_above, multipliers
        return Qps(*numbers, self.sizes, self.unit_stiffness, weights, softness)

    def put(self, members: np.ndarray, other: Linearisation) -> None:
        for name, values in vars(self).items():
            values[members] = getattr(other, name)


class Lineariser:
    """One compiled function for all the members. `rows` are the inequalities, contributions and equalities.

    What follows from the derivatives is in it too, as operations on whole vectors. In NumPy each of those would cost
    a small plant more than its arithmetic does.
    """

    def __init__(self, variables: Any, data: Any, cost: Any, rows: Any, layout: Layout) -> None:
        count = variables.numel()
        total = variables.numel() + rows.numel()
        contributions = slice(count + len(layout.inequalities), total - len(layout.equalities))
        model = _derivatives(
            variables, data, cost, rows, range(contributions.start - count, contributions.stop - count)
        )
        self.jacobian_entries = np.array(model.sparsity_out(4).get_triplet()[::-1], dtype=np.intp)
        self.hessian_entries = np.array(model.sparsity_out(5).get_triplet(), dtype=np.intp)
        self.pattern = _pattern(layout, self.jacobian_entries, self.hessian_entries, depends_on(cost, variables))
        variables, multipliers, _, _, _, weights = arguments = model.mx_in()
        typical = ca.MX.sym("typical", count)
        (lower, upper, softness) = ca.MX.sym("limits", total, 1, 3)
        cost, rows, effective_prices, gradient, transposed, hessian = model(*arguments)
        values = ca.vertcat(variables, rows)
        below = lower - values
        above = upper - values
        imbalance = gradient + multipliers[:count, 0] + ca.mtimes(transposed, multipliers[count:, 0])

        scale = ca.fmax(typical, ca.fabs(variables))
        moved = ca.fmax(ca.mtimes(scale.T, ca.fabs(transposed)).T, _SLOPE_SHARE * ca.fabs(rows))
        spread = _zero_unless_finite(ca.vertcat(scale, moved))
        slopes = ca.fmax(_row_sums(ca.fabs(hessian), scale), _SLOPE_SHARE * ca.fabs(gradient))
        own = spread[contributions, 0]
        sizes = spread + (spread == 0)
        cost_size, unit = _units_of_cost(self.pattern, _zero_unless_finite(slopes * scale), _largest(weights * own**2))
        stiffness = unit / sizes**2

        # Zero exactly when a row is within its limits, and has a multiplier only at one of them.
        given = softness * multipliers
        residuals = (ca.fmin(ca.fmax(multipliers / stiffness - given, below), above) + given) / sizes
        error = ca.fmax(_largest(residuals), _largest(imbalance * sizes[:count, 0] / unit[:count, 0]))
        is_defined = ca.norm_1(ca.vertcat(cost, values, imbalance)) < np.inf
        figures = ca.vertcat(cost, cost_size, ca.if_else(is_defined, error, np.nan))
        first = map(ca.densify, (figures, values, below, above, effective_prices, gradient, imbalance))
        self._function = Mapped(
            [*arguments, typical, lower, upper, softness],
            [*first, transposed, hessian, *map(ca.densify, (sizes, stiffness, own))],
        )

    def __call__(
        self,
        variables: np.ndarray,
        multipliers: np.ndarray,
        data: np.ndarray,
        terms: tuple[np.ndarray | float, ...],
        typical: np.ndarray,
        limits: tuple[np.ndarray, np.ndarray],
        softness: np.ndarray | None = None,
    ) -> Linearisation:
        """`terms` are the prices, targets and proximal weights, and `typical` are the variables' sizes."""
        figures, *arrays = self._function(
            variables, multipliers, data, *terms, typical, *limits, 0.0 if softness is None else softness
        )
        return Linearisation(figures[:, 0], figures[:, 1], figures[:, 2], *arrays)


def _pattern(
    layout: Layout, jacobian_entries: np.ndarray, hessian_entries: np.ndarray, is_in_cost: np.ndarray
) -> Pattern:
    kinds = layout.inequalities, layout.contributions, layout.equalities
    constraints = [name * len(kinds) + kind for kind, labels in enumerate(kinds) for name, _ in labels]
    return Pattern(
        jacobian_entries,
        hessian_entries,
        quantities=Runs(layout.variables).name,
        constraints=np.array(constraints, dtype=np.intp),
        is_coupling=np.repeat([False, True, False], [len(labels) for labels in kinds]),
        is_in_cost=is_in_cost,
        tells_size=layout.tells_size(),
    )


def _units_of_cost(pattern: Pattern, worths: Any, proximal: Any) -> tuple[Any, Any]:
    """The member's cost size, and the unit of cost of each variable and row.

    `worths` are what a change of each variable by its size costs. Each independent part of the problem has a unit of
    its own, so that a costly decision does not hide one that has nothing to do with it.
    """
    parts = pattern.parts
    of_variables = parts.labels[: pattern.variable_count]
    sizes = [_largest(pick(worths, np.flatnonzero(of_variables == part))) for part in range(parts.count)]
    units = ca.vertcat(ca.fmax(sizes[0], proximal), *sizes[1:])
    cost_size = sizes[0] if pattern.is_coupling.any() else _largest(worths)
    return cost_size, pick(units + (units == 0), parts.labels)


def _derivatives(variables: Any, data: Any, cost: Any, rows: Any, contributions: range) -> Any:
    own = list(contributions)
    prices, targets, weights = (ca.SX.sym(name, len(own)) for name in ("prices", "targets", "weights"))
    bound_multipliers = ca.SX.sym("z", variables.numel())
    multipliers = ca.SX.sym("y", rows.numel())
    forces = ca.SX.sym("forces", rows.numel())
    transposed = ca.jacobian(rows, variables).T
    hessian = ca.triu(ca.hessian(cost + ca.dot(forces, rows), variables)[0])
    effective_prices = prices + weights * (rows[own, 0] - targets)
    priced = ca.SX(rows.numel(), 1)
    priced[own, 0] = effective_prices
    hessian = ca.substitute(hessian, forces, multipliers + priced) if rows.numel() else hessian
    gradient = ca.gradient(cost, variables) + ca.mtimes(transposed, priced)
    return simplified(
        [variables, ca.vertcat(bound_multipliers, multipliers), data, prices, targets, weights],
        [*map(ca.densify, (cost, rows, effective_prices, gradient)), transposed, hessian],
    )


def _row_sums(upper: Any, factors: Any) -> Any:
    """A symmetric matrix times the factors, from its upper triangle. Mirroring that would take longer."""
    first, second = upper.sparsity().get_triplet()
    half = upper * ca.DM(upper.sparsity(), np.where(np.equal(first, second), 0.5, 1.0)) if first else upper
    return ca.mtimes(half, factors) + ca.mtimes(factors.T, half).T


def _zero_unless_finite(sizes: Any) -> Any:
    return ca.if_else(sizes < np.inf, sizes, 0)


def _largest(values: Any) -> Any:
    return ca.norm_inf(values) if values.nnz() else ca.MX(0)
