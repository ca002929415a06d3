"""Whether an answer meets the optimality conditions of its problem, in the problem's own numbers.

The problem is to minimise f(z), with limits on the variables z and on the rows g(z). With the rows' multipliers y,
an answer passes if two componentwise backward errors are within the tolerance:

    feasibility     each row's violation, over the sum of the magnitudes of its own terms
    stationarity    each variable's net force ∂f/∂z + Σ y ∂g/∂z, over the sum of the magnitudes of those forces

A multiplier counts only as far as its row is at a limit, and a net force only as far as its variable is free to follow
it. No change of units alters either error.

Where all the terms of a sum are near zero, a floor is needed. It is a small share of the quantity's *reference*: the
largest value that it has in this answer or had in earlier ones, or else the value at which it would begin to show
beside the other terms of its rows. A guessed size can lower a reference, but never raise it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dmpc_pyomo.optimality.pattern import Pattern

# Of a quantity's reference: the magnitude that its value is taken to have where it passes through zero.
_FLOOR = 1e-2
# Forces come from derivatives and prices, which every solver knows about a digit less well than the values.
_OF_FORCES = 10.0
# Of the force that a shift of the variables by their own magnitudes would cause. A temperature of 350 K may be the
# optimum for a set-point that is off by this share of the tolerance.
_OF_CURVATURE = 0.1
# A term that is this many times smaller than another of its row is too small to be its own reference.
_NEGLIGIBLE = 1e4
# Squares and products of smaller numbers leave the range of a float, and no unit of measure needs them.
_ZERO = 1e-60


@dataclass(frozen=True, eq=False)
class Answer:
    """A point of like problems, and the first two derivatives there. Every array has a row a problem."""

    values: np.ndarray  # of the variables, and then of the rows
    lower: np.ndarray
    upper: np.ndarray
    multipliers: np.ndarray  # of the rows: positive at an upper limit. A coupling's is its price.
    gradient: np.ndarray  # of the cost
    jacobian: np.ndarray
    hessian: np.ndarray  # of the Lagrangian


@dataclass(frozen=True, eq=False)
class Surroundings:
    """What is known beside the answer, for the floors."""

    earlier: np.ndarray  # of each variable: the largest value that its quantity had in earlier answers
    most_value: np.ndarray  # of each variable: a guessed size, past which no reference is raised
    most_force: np.ndarray  # the same for the forces on it
    terms: np.ndarray | float = 0.0  # of each row that is a coupling: the magnitude of the others' terms in it
    prices: np.ndarray | float = 0.0  # and the magnitude that its price has for them


@dataclass(frozen=True, eq=False)
class Finding:
    """Every array has a row a problem."""

    errors: np.ndarray  # of each variable and then each row; infinite where the model is undefined
    references: np.ndarray  # of each variable
    terms: np.ndarray  # of each row: the reference of its largest term
    prices: np.ndarray  # of each row: the reference of its multiplier

    @property
    def error(self) -> np.ndarray:
        return self.errors.max(axis=1, initial=0.0)


def check(pattern: Pattern, answer: Answer, known: Surroundings) -> Finding:
    """The backward errors of an answer. It passes if none is above the tolerance that the user asked for."""
    count = pattern.variable_count
    variables, rows = answer.values[:, :count], answer.values[:, count:]
    slopes = _magnitude(answer.jacobian)
    edge_slopes = pattern.edges.largest(slopes)

    own = np.maximum(_magnitude(variables) * pattern.tells_size, np.minimum(known.earlier, known.most_value))
    references, row_references = _raised(pattern, edge_slopes, own, known.most_value, known.terms)
    magnitudes = _magnitude(variables) + _FLOOR * references
    constants = rows - pattern.rows.sum(answer.jacobian * pattern.columns.spread(variables))
    row_terms = pattern.rows.sum(slopes * pattern.columns.spread(magnitudes)) + _magnitude(constants)
    terms = np.hstack([magnitudes, row_terms])

    room_below = _ratio(answer.values - answer.lower, terms)
    room_above = _ratio(answer.upper - answer.values, terms)
    errors = np.maximum(-np.minimum(room_below, room_above), 0.0)

    room = np.where(answer.multipliers > 0, room_above[:, count:], room_below[:, count:])
    multipliers = answer.multipliers * np.where(pattern.is_coupling, 1.0, 1 - _share(room))
    row_multipliers = pattern.rows.spread(multipliers)
    pulls = np.where(row_multipliers == 0, 0.0, answer.jacobian * row_multipliers)
    net_force = answer.gradient + pattern.columns.sum(pulls)
    freedom = _share(np.where(net_force > 0, room_below[:, :count], room_above[:, :count]))
    unbalanced = np.where(freedom > 0, np.abs(net_force) * freedom, 0.0)

    forces = _magnitude(answer.gradient) + pattern.columns.sum(_magnitude(pulls))
    curvature = _OF_CURVATURE * pattern.hessian_times(_magnitude(answer.hessian), magnitudes)
    per_slope = np.divide(1.0, edge_slopes, out=np.zeros_like(edge_slopes), where=edge_slopes > 0)
    force_references, price_references = _raised(pattern, per_slope, forces + curvature, known.most_force, known.prices)
    force_terms = _OF_FORCES * forces + curvature + _FLOOR * force_references
    errors[:, :count] = np.maximum(errors[:, :count], _ratio(unbalanced, force_terms))

    is_limited = np.isfinite(answer.lower) | np.isfinite(answer.upper)
    is_limited[:, :count] = True
    errors = np.where(is_limited, np.where(np.isnan(errors), np.inf, errors), 0.0)
    return Finding(errors, references, row_references, price_references)


def _raised(
    pattern: Pattern, factors: np.ndarray, own: np.ndarray, most: np.ndarray, outside: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """The references of the variables and of the rows, from the variables' `own` magnitudes.

    A quantity's term in a constraint is its reference times the factor of that edge. One whose term is negligible
    in some constraints is raised until it equals the largest term in one of them, but not past `most`.
    """
    quantities, constraints = pattern.quantities, pattern.constraints
    references = quantities.largest(own)
    most = quantities.largest(most)
    from_outside = constraints.largest(outside) if isinstance(outside, np.ndarray) else outside
    while True:
        terms = factors * pattern.edge_quantities.spread(references)
        largest = np.maximum(pattern.edge_constraints.largest(terms), from_outside)
        if not (references < most).any():
            break
        beside = pattern.edge_constraints.spread(largest)
        is_negligible = (beside > _NEGLIGIBLE * terms) & (factors > 0)
        shows_at = np.divide(beside, factors, out=np.full_like(beside, np.inf), where=is_negligible)
        least = pattern.edge_quantities.least(shows_at)
        is_raised = (least < np.inf) & (references < most)
        if not is_raised.any():
            break
        references = np.where(is_raised, np.minimum(least, most), references)
    return quantities.spread(references), constraints.spread(largest)


def coupling_errors(
    totals: np.ndarray, limits: tuple[np.ndarray, np.ndarray], terms: np.ndarray, references: np.ndarray
) -> np.ndarray:
    """Each coupling's violation, over the sum of the magnitudes of its contributions, which are its `terms`."""
    violation = np.maximum(np.maximum(totals - limits[1], limits[0] - totals), 0.0)
    errors = _ratio(violation, _OF_FORCES * (terms + _FLOOR * references))
    return np.where(np.isnan(errors), np.inf, errors)


def earned_prices(
    prices: np.ndarray, totals: np.ndarray, limits: tuple[np.ndarray, np.ndarray], terms: np.ndarray
) -> np.ndarray:
    """The prices, as far as their couplings are at the limit that would justify them."""
    room = np.where(prices > 0, limits[1] - totals, totals - limits[0])
    return prices * np.where(limits[0] == limits[1], 1.0, 1 - _share(_ratio(room, terms)))


def _magnitude(values: np.ndarray) -> np.ndarray:
    """A term that is infinite or undefined excuses nothing."""
    magnitudes = np.abs(values)
    return np.where(magnitudes < np.inf, magnitudes, 0.0)


def _ratio(amount: np.ndarray, terms: np.ndarray) -> np.ndarray:
    return amount / (terms + _ZERO)


def _share(room: np.ndarray) -> np.ndarray:
    return np.minimum(np.maximum(room, 0.0), 1.0)
