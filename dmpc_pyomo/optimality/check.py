"""Whether an answer meets the optimality conditions of its problem, in the problem's own numbers.

The problem is to minimise f(z), with limits on the variables z and on the rows g(z). With the rows' multipliers y,
an answer passes if two componentwise backward errors are within the tolerance:

    feasibility     each row's violation, over the sum of the magnitudes of its own terms
    stationarity    each variable's net force ∂f/∂z + Σ y ∂g/∂z, over the sum of the magnitudes of those forces

A multiplier counts only as far as its row is at a limit, and a net force only as far as its variable is free to follow
it. No change of units alters either error.

Where all the terms of a sum are near zero, a floor is needed. It is a share of the quantity's *reference*: the
largest value that it has in this answer or had in earlier ones, or else the value at which it would begin to show
beside the other terms of its rows. A guessed size can lower a reference, but never raise it past those.

A large inventory would hide its flows, so a quantity's magnitude counts only up to a multiple of what moves it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dmpc_pyomo.optimality import references
from dmpc_pyomo.optimality.pattern import Pattern

# Of a quantity's reference: the magnitude that its value is taken to have where it passes through zero.
_FLOOR = 0.1
# Forces come from derivatives and prices, which every solver knows about a digit less well than the values.
_OF_FORCES = 10.0
# Of the force that a shift of the variables by their own magnitudes would cause. A temperature of 350 K may be the
# optimum for a set-point that is off by this share of the tolerance.
_OF_CURVATURE = 0.1
# Of the costs and payments around it: what a variable with no cost of its own may leave to gain, over the tolerance.
_OF_WORTH = 1e-3
_ROUND_OFF = 1e-6  # the same with no bound to go by. At the default tolerance it leaves twelve digits of the cost.
_OF_MOTION = (
    1e3  # samples: an inventory that lasts longer is mostly an offset. Its balance holds to 0.1 % of its flows.
)
_CANCELLED = 4e-16  # what is left of data that cancel, as 0.1 + 0.2 - 0.3 do. The check cannot see such terms.
# Squares and products of smaller numbers leave the range of a float, and no unit of measure needs them.
_ZERO = 1e-60


@dataclass(frozen=True, eq=False)
class KktPoint:
    """A point of like problems, and the first two derivatives there. Every array has a row a problem."""

    values: np.ndarray  # of the variables, and then of the rows
    lower: np.ndarray
    upper: np.ndarray
    multipliers: np.ndarray  # of the rows: positive at an upper limit. A coupling's is its price.
    gradient: np.ndarray  # of the cost
    jacobian: np.ndarray
    hessian: np.ndarray  # of the Lagrangian
    is_paid: np.ndarray | bool = True  # of each variable or problem: a subsystem that holds its inputs has no cost


@dataclass(frozen=True, eq=False)
class Surroundings:
    """What is known beside the answer, for the floors."""

    earlier: np.ndarray  # of each variable: the largest value that its quantity had in earlier answers
    guessed_sizes: np.ndarray  # of each variable: no reference is raised past it
    terms: np.ndarray  # of each row that is a coupling: the reference of the other problems' terms in it, or 0
    prices: np.ndarray  # the same for its price


@dataclass(frozen=True, eq=False)
class Finding:
    """Every array has a row a problem."""

    errors: np.ndarray  # of each variable and then each row; infinite where the model is undefined
    references: np.ndarray  # of each variable
    reach: np.ndarray  # of each variable: the value at which it would first count fully in a constraint
    terms: np.ndarray  # of each row: the reference of its largest term
    prices: np.ndarray  # of each row: the reference of its multiplier

    @property
    def error(self) -> np.ndarray:
        return self.errors.max(axis=1, initial=0.0)


def check(pattern: Pattern, answer: KktPoint, known: Surroundings) -> Finding:
    """The backward errors of an answer. It passes if none is above the tolerance that the user asked for."""
    count = pattern.variable_count
    quantities = pattern.quantities
    constraints = pattern.constraints
    variables = answer.values[:, :count]
    slopes = _magnitude(answer.jacobian)
    edge_slopes = pattern.edges.largest(slopes)

    own = np.maximum(_magnitude(variables) * pattern.tells_size, np.minimum(known.earlier, known.guessed_sizes))
    of_values = references.of_values(
        pattern,
        edge_slopes,
        quantities.largest(own),
        quantities.largest(known.guessed_sizes),
        constraints.largest(known.terms),
    )
    magnitudes, row_terms = _magnitudes(pattern, answer, _FLOOR * of_values.quantities)
    terms = np.hstack([magnitudes, row_terms])
    room_below = _ratio(answer.values - answer.lower, terms)
    room_above = _ratio(answer.upper - answer.values, terms)
    errors = np.maximum(-np.minimum(room_below, room_above), 0.0)

    forces, net_force, unbalanced = _forces(pattern, answer, _share(room_below), _share(room_above))
    curvature = _OF_CURVATURE * pattern.hessian_times(_magnitude(answer.hessian), magnitudes)
    is_in_cost = pattern.is_in_cost & answer.is_paid
    has_cost = quantities.largest((_magnitude(answer.gradient) + curvature) * is_in_cost) > 0
    of_forces = references.of_forces(
        pattern, edge_slopes, quantities.largest(forces + curvature), has_cost, constraints.largest(known.prices)
    )
    force_terms = _OF_FORCES * forces + curvature + _FLOOR * quantities.spread(of_forces.quantities)
    reach = quantities.spread(references.reach(pattern, edge_slopes, of_values.quantities))
    worthless = _worthless_forces(pattern, answer, net_force, reach, _ROUND_OFF * curvature * magnitudes)
    force_terms += ~quantities.spread(has_cost) * worthless
    errors[:, :count] = np.maximum(errors[:, :count], _ratio(unbalanced, force_terms))

    errors[np.isnan(errors)] = np.inf
    errors[:, count:] = np.where(np.isinf(answer.lower) & np.isinf(answer.upper), 0.0, errors)[:, count:]
    return Finding(
        errors,
        quantities.spread(of_values.quantities),
        reach,
        constraints.spread(of_values.constraints),
        constraints.spread(of_forces.constraints),
    )


def _magnitudes(pattern: Pattern, answer: KktPoint, floors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those of the variables and of the rows' terms, without the offsets of inventories. `floors` are by quantity."""
    count = pattern.variable_count
    variables = answer.values[:, :count]
    slopes = _magnitude(answer.jacobian)
    products = answer.jacobian * pattern.columns.spread(variables)
    constants = _magnitude(answer.values[:, count:] - pattern.rows.sum(products))
    magnitudes = _magnitude(variables) + pattern.quantities.spread(floors)
    weighted = pattern.rows.sum(slopes * pattern.columns.spread(magnitudes))

    net_terms = _magnitude(pattern.terms.sum(products))
    is_difference = _OF_MOTION * net_terms < pattern.terms.sum(_magnitude(products))
    if not is_difference.any():
        return magnitudes, weighted + constants
    term_slopes = pattern.terms.sum(slopes)
    floor_terms = ~is_difference * term_slopes * pattern.term_quantities.spread(floors)
    flows = pattern.term_rows.sum(net_terms + floor_terms) + constants
    motion = pattern.term_quantities.largest(is_difference * _over(pattern.term_rows.spread(flows), term_slopes))
    most = pattern.quantities.spread(np.where(motion > 0, _OF_MOTION * motion, np.inf))
    magnitudes = np.minimum(magnitudes, most + _ROUND_OFF * magnitudes)
    without_offsets = pattern.rows.sum(slopes * pattern.columns.spread(magnitudes))
    # A row's constant, such as the inventory at time 0, has the same offset.
    return magnitudes, without_offsets + constants * np.where(weighted > 0, _over(without_offsets, weighted), 1.0)


def _forces(
    pattern: Pattern, answer: KktPoint, room_below: np.ndarray, room_above: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each variable, the sum of the magnitudes of its forces, their sum, and how much of them nothing accounts for.

    A room is the distance from a limit, as a share of the terms, and at most 1.
    """
    count = pattern.variable_count
    multipliers = pattern.rows.spread(answer.multipliers)
    pulls = np.where(multipliers == 0, 0.0, answer.jacobian * multipliers)
    net_force = answer.gradient + pattern.columns.sum(pulls)
    freedom = np.where(net_force > 0, room_below[:, :count], room_above[:, :count])
    unfollowed = np.where(freedom > 0, np.abs(net_force) * freedom, 0.0)
    # A limit that is not reached cannot pull.
    slack = np.where(answer.multipliers > 0, room_above[:, count:], room_below[:, count:]) * ~pattern.is_coupling
    unearned = np.where(multipliers == 0, 0.0, _magnitude(pulls) * pattern.rows.spread(slack))
    forces = _magnitude(answer.gradient) + pattern.columns.sum(_magnitude(pulls))
    return forces, net_force, unfollowed + pattern.columns.sum(unearned)


def _worthless_forces(
    pattern: Pattern, answer: KktPoint, net_force: np.ndarray, reach: np.ndarray, curvature_worth: np.ndarray
) -> np.ndarray:
    """The force that would gain next to nothing beside the costs and payments of its part of the problem.

    That is so if it is followed all the way to the variable's bound, which a far bound makes stricter. Or it is lost
    in the cost's round-off over the variable's `reach`, as is the price of a state that hardly bears on any cost.
    """
    count = pattern.variable_count
    parts = pattern.parts
    worths = _magnitude(np.hstack([answer.gradient, answer.multipliers * pattern.is_coupling]) * answer.values)
    worths[:, :count] += curvature_worth
    worth = parts.spread(parts.sum(worths))[:, :count]
    bound = np.where(net_force > 0, answer.lower[:, :count], answer.upper[:, :count])
    to_bound = _over(_OF_WORTH * worth, _magnitude(answer.values[:, :count] - bound))
    return np.maximum(to_bound, _over(_ROUND_OFF * worth, reach))


def _over(amount: np.ndarray, distance: np.ndarray) -> np.ndarray:
    return np.divide(amount, distance, out=np.zeros_like(distance), where=distance > 0)


def coupling_errors(
    totals: np.ndarray, limits: tuple[np.ndarray, np.ndarray], terms: np.ndarray, reference: np.ndarray
) -> np.ndarray:
    """Each coupling's violation, over the sum of the magnitudes of its contributions, which are its `terms`."""
    violation = np.maximum(np.maximum(totals - limits[1], limits[0] - totals), 0.0)
    errors = _ratio(np.where(violation <= _CANCELLED, 0.0, violation), _OF_FORCES * (terms + _FLOOR * reference))
    return np.where(np.isnan(errors), np.inf, errors)


def earned_prices(
    prices: np.ndarray, totals: np.ndarray, limits: tuple[np.ndarray, np.ndarray], terms: np.ndarray, tolerance: float
) -> np.ndarray:
    """The prices, with 0 for each coupling that is not at the limit which would justify its price."""
    room = np.where(prices > 0, limits[1] - totals, totals - limits[0])
    return np.where((limits[0] == limits[1]) | (room <= _OF_FORCES * tolerance * terms), prices, 0.0)


def missed(error: float) -> str:
    """The words for an answer that has failed."""
    return f"the answer misses the optimality conditions by {error:.2g} of their own terms"


def _magnitude(values: np.ndarray) -> np.ndarray:
    """A term that is infinite or undefined excuses nothing."""
    magnitudes = np.abs(values)
    return np.where(magnitudes < np.inf, magnitudes, 0.0)


def _ratio(amount: np.ndarray, terms: np.ndarray) -> np.ndarray:
    return amount / (terms + _ZERO)


def _share(room: np.ndarray) -> np.ndarray:
    return np.minimum(np.maximum(room, 0.0), 1.0)
