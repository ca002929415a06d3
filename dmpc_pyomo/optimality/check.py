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

from collections import namedtuple
from dataclasses import dataclass

import numpy as np

from dmpc_pyomo._native import native, step
from dmpc_pyomo.optimality import references
from dmpc_pyomo.optimality.pattern import Indices, Pattern

Array = np.ndarray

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
# Samples: an inventory that lasts longer is mostly an offset. Its balance holds to 0.1 % of its flows.
_OF_MOTION = 1e3
_IDLE = 1e-9  # of the largest force on its quantity: one that is only what a solver leaves of none
_CANCELLED = 4e-16  # what is left of data that cancel, as 0.1 + 0.2 - 0.3 do. The check cannot see such terms.
# Squares and products of smaller numbers leave the range of a float, and no unit of measure needs them.
_ZERO = 1e-60


@dataclass(frozen=True, eq=False)
class KktPoint:
    """A point of like problems, and the first two derivatives there. Every array has a row a problem."""

    values: Array  # of the variables, and then of the rows
    lower: Array
    upper: Array
    multipliers: Array  # of the rows: positive at an upper limit. A coupling's is its price.
    gradient: Array  # of the cost
    jacobian: Array
    hessian: Array  # of the Lagrangian
    is_paid: Array | bool = True  # of each variable or problem: a subsystem that holds its inputs has no cost


@dataclass(frozen=True, eq=False)
class Surroundings:
    """What is known beside the answer, for the floors."""

    earlier: Array  # of each variable: the largest value that its quantity had in earlier answers
    guessed_sizes: Array  # of each variable: no reference is raised past it
    terms: Array  # of each row that is a coupling: the reference of the other problems' terms in it, or 0
    prices: Array  # the same for its price


@dataclass(frozen=True, eq=False)
class Finding:
    """Every array has a row a problem."""

    errors: Array  # of each variable and then each row; infinite where the model is undefined
    references: Array  # of each variable
    reach: Array  # of each variable: the value at which it would first count fully in a constraint
    terms: Array  # of each row: the reference of its largest term
    prices: Array  # of each row: the reference of its multiplier

    @property
    def error(self) -> Array:
        return self.errors.max(axis=1, initial=0.0)


# The same three as tuples, which compiled loops can take.
_Answer = namedtuple("_Answer", "values lower upper multipliers gradient jacobian hessian is_paid")
_Known = namedtuple("_Known", "earlier guessed_sizes terms prices")
_Found = namedtuple("_Found", "errors references reach terms prices")


def load(pattern: Pattern) -> None:
    """Load the compiled loops now, and not in the first sample, which may have a deadline."""
    none = np.empty((0, 1))
    check(pattern, KktPoint(none, none, none, none, none, none, none), Surroundings(none, none, none, none))


def check(pattern: Pattern, answer: KktPoint, known: Surroundings) -> Finding:
    """The backward errors of an answer. It passes if none is above the tolerance that the user asked for."""
    indices = pattern.indices
    problems = len(answer.values)
    variables = problems, pattern.variable_count
    rows = problems, pattern.rows.count
    both = problems, pattern.variable_count + pattern.rows.count
    point = _Answer(
        _plain(answer.values, both),
        _plain(answer.lower, both),
        _plain(answer.upper, both),
        _plain(answer.multipliers, rows),
        _plain(answer.gradient, variables),
        _plain(answer.jacobian, (problems, indices.jacobian.shape[1])),
        _plain(answer.hessian, (problems, indices.hessian.shape[1])),
        _plain(answer.is_paid, variables, bool),
    )
    surroundings = _Known(
        _plain(known.earlier, variables),
        _plain(known.guessed_sizes, variables),
        _plain(known.terms, rows),
        _plain(known.prices, rows),
    )
    found = _Found(np.empty(both), np.empty(variables), np.empty(variables), np.empty(rows), np.empty(rows))
    _check_each(indices, point, surroundings, found)
    return Finding(*found)


def _plain(given: Array | bool, shape: tuple[int, int], kind: type = float) -> Array:
    """The same numbers in one kind of array and in full shape: the loops compile for each kind, and check no index."""
    if type(given) is np.ndarray and given.shape == shape and given.dtype == kind and given.flags.carray:
        return given
    plain: Array = np.empty(shape, kind)
    plain[...] = given
    return plain


@native
def _check_each(indices: Indices, answer: _Answer, known: _Known, finding: _Found) -> None:
    """Fill in the finding. Each step takes one problem, and writes to its last arguments."""
    quantities = indices.quantities
    constraints = indices.constraints
    edges = indices.edges
    entries = indices.jacobian
    variable_count = len(quantities)
    quantity_count = indices.quantity_count
    constraint_count = indices.constraint_count
    for problem in range(len(answer.values)):
        values = answer.values[problem]
        lower = answer.lower[problem]
        upper = answer.upper[problem]
        multipliers = answer.multipliers[problem]
        gradient = answer.gradient[problem]
        jacobian = answer.jacobian[problem]
        guessed_sizes = known.guessed_sizes[problem]
        errors = finding.errors[problem]

        # The references of the values.
        products = np.zeros(len(jacobian))
        slopes = np.zeros(edges.shape[1])
        of_values = np.zeros(quantity_count)
        guessed = np.zeros(quantity_count)
        found = np.zeros(quantity_count)
        is_settled = np.zeros(quantity_count)  # 1 or 0
        shows_at = np.zeros(quantity_count)
        reach = np.zeros(quantity_count)
        outside = np.zeros(constraint_count)
        levels = np.zeros(constraint_count)
        terms = np.zeros(constraint_count)
        gross_forces = np.zeros(variable_count)
        strongest = np.zeros(quantity_count)
        _fill_products(entries, jacobian, values, products, slopes)
        _fill_gross_forces(quantities, entries, jacobian, multipliers, gradient, gross_forces, strongest)
        _fill_own_sizes(indices, values, gross_forces, strongest, known.earlier[problem], guessed_sizes, of_values)
        _fill_largest(quantities, guessed_sizes, guessed)
        _fill_largest(constraints, known.terms[problem], outside)
        references.find_anchors(of_values, guessed, found, is_settled)
        # A plain True or False would compile a step of its own.
        references.spread(edges, slopes, outside, np.bool_(True), found, is_settled, levels, shows_at)
        references.raise_values(edges, slopes, found, guessed, of_values, terms)
        references.fill_reach(edges, slopes, of_values, terms, reach)
        _add_outside(levels, outside, terms)

        # Feasibility.
        constants = np.zeros(len(constraints))
        flows = np.zeros(len(constraints))
        net = np.zeros(indices.terms.shape[1])
        gross = np.zeros(len(net))
        term_slopes = np.zeros(len(net))
        motion = np.zeros(quantity_count)
        with_offsets = np.zeros(len(values))
        magnitudes = np.zeros(len(values))
        room_below = np.zeros(len(values))
        room_above = np.zeros(len(values))
        _sum_products(entries, jacobian, values, products, constants, net, gross, term_slopes)
        _fill_motion(indices.terms, constants, net, gross, term_slopes, of_values, flows, motion)
        _fill_magnitudes(entries, quantities, jacobian, values, constants, of_values, motion, with_offsets, magnitudes)
        _fill_violations(variable_count, values, lower, upper, magnitudes, room_below, room_above, errors)

        # The forces and their references.
        forces = np.zeros(variable_count)
        net_force = np.zeros(variable_count)
        unbalanced = np.zeros(variable_count)
        curvature = np.zeros(variable_count)
        of_forces = np.zeros(quantity_count)
        costs = np.zeros(quantity_count)
        outside_prices = np.zeros(constraint_count)
        prices = np.zeros(constraint_count)
        is_coupling = indices.is_coupling
        _add_pulls(entries, is_coupling, jacobian, multipliers, room_below, room_above, forces, net_force, unbalanced)
        _add_gradient(gradient, room_below, room_above, forces, net_force, unbalanced)
        _fill_curvature(indices.hessian, answer.hessian[problem], magnitudes, curvature)
        is_paid = answer.is_paid[problem]
        _fill_own_forces(
            quantities, indices.is_in_cost, is_paid, gradient, forces, curvature, of_forces, costs, is_settled
        )
        _fill_largest(constraints, known.prices[problem], outside_prices)
        references.spread(edges, slopes, outside_prices, np.bool_(False), of_forces, is_settled, prices, shows_at)

        # Stationarity.
        worth = np.zeros(indices.part_count)
        worthless = np.zeros(variable_count)
        _fill_worth(indices.parts, is_coupling, values, gradient, multipliers, curvature, magnitudes, worth)
        _fill_worthless(quantities, indices.parts, values, lower, upper, net_force, reach, worth, worthless)
        _add_stationarity(quantities, unbalanced, forces, curvature, of_forces, costs, worthless, errors)

        _hand_out(quantities, of_values, finding.references[problem])
        _hand_out(quantities, reach, finding.reach[problem])
        _hand_out(constraints, terms, finding.terms[problem])
        _hand_out(constraints, prices, finding.prices[problem])


@step
def _fill_products(entries: Array, jacobian: Array, values: Array, products: Array, slopes: Array) -> None:
    """Each nonzero's product with its variable, and each edge's steepest slope.

    The products are rounded here, apart from their sums, so that equal and opposite ones cancel exactly.
    """
    for at in range(len(jacobian)):
        products[at] = jacobian[at] * values[entries[1, at]]
        edge = entries[2, at]
        if slopes[edge] < abs(jacobian[at]) < np.inf:
            slopes[edge] = abs(jacobian[at])


@step
def _fill_gross_forces(
    quantities: Array,
    entries: Array,
    jacobian: Array,
    multipliers: Array,
    gradient: Array,
    forces: Array,
    strongest: Array,
) -> None:
    """The sum of the magnitudes of the forces on each variable, and each quantity's largest."""
    for at in range(len(jacobian)):
        forces[entries[1, at]] += _magnitude(jacobian[at] * multipliers[entries[0, at]])
    for at in range(len(quantities)):
        forces[at] += _magnitude(gradient[at])
    _fill_largest(quantities, forces, strongest)


@step
def _fill_own_sizes(
    indices: Indices, values: Array, forces: Array, strongest: Array, earlier: Array, guessed: Array, own: Array
) -> None:
    """The largest value that each quantity has, or had.

    A value that nothing bears on, such as a user's slack inside a sample, is wherever a barrier has pushed it.
    """
    for at in range(len(indices.quantities)):
        quantity = indices.quantities[at]
        size = _magnitude(values[at]) * indices.tells_size[at]
        if forces[at] < _IDLE * strongest[quantity]:
            size = np.minimum(size, guessed[at])
        own[quantity] = np.maximum(own[quantity], np.maximum(size, np.minimum(earlier[at], guessed[at])))


@step
def _add_outside(levels: Array, outside: Array, terms: Array) -> None:
    """The other problems' terms count too. A constraint that no anchor reaches has no reference."""
    for constraint in range(len(terms)):
        terms[constraint] = np.maximum(terms[constraint], outside[constraint]) if levels[constraint] > 0 else 0.0


@step
def _sum_products(
    entries: Array,
    jacobian: Array,
    values: Array,
    products: Array,
    constants: Array,
    net: Array,
    gross: Array,
    slopes: Array,
) -> None:
    """Of each row, what it has beside its products. Of each term, their sum, their magnitudes and its slopes."""
    for at in range(len(jacobian)):
        term = entries[3, at]
        constants[entries[0, at]] += products[at]
        net[term] += products[at]
        gross[term] += _magnitude(products[at])
        slopes[term] += _magnitude(jacobian[at])
    first_row = len(values) - len(constants)
    for row in range(len(constants)):
        constants[row] = _magnitude(values[first_row + row] - constants[row])


@step
def _fill_motion(
    terms: Array,
    constants: Array,
    net: Array,
    gross: Array,
    slopes: Array,
    of_values: Array,
    flows: Array,
    motion: Array,
) -> None:
    """The flows of each row, and how far they move each quantity whose term is a small difference."""
    for term in range(len(net)):
        floor = slopes[term] * _FLOOR * of_values[terms[1, term]]
        flows[terms[0, term]] += _magnitude(net[term]) + floor * (not _is_difference(net[term], gross[term]))
    for term in range(len(net)):
        row = terms[0, term]
        quantity = terms[1, term]
        moved = _over(flows[row] + constants[row], slopes[term]) * _is_difference(net[term], gross[term])
        motion[quantity] = np.maximum(motion[quantity], moved)


@step
def _is_difference(net: float, gross: float) -> bool:
    return _OF_MOTION * _magnitude(net) < gross


@step
def _fill_magnitudes(
    entries: Array,
    quantities: Array,
    jacobian: Array,
    values: Array,
    constants: Array,
    of_values: Array,
    motion: Array,
    whole: Array,
    kept: Array,
) -> None:
    """Those of the variables and of the rows' terms: `whole`, and `kept` without the offsets of inventories."""
    count = len(quantities)
    for at in range(count):
        quantity = quantities[at]
        whole[at] = _magnitude(values[at]) + _FLOOR * of_values[quantity]
        most = _OF_MOTION * motion[quantity] + _ROUND_OFF * whole[at] if motion[quantity] > 0 else np.inf
        kept[at] = np.minimum(whole[at], most)
    for at in range(len(jacobian)):
        row = count + entries[0, at]
        slope = _magnitude(jacobian[at])
        whole[row] += slope * whole[entries[1, at]]
        kept[row] += slope * kept[entries[1, at]]
    # A row's constant, such as the inventory at time 0, has the same offset.
    for row in range(count, len(values)):
        share = kept[row] / whole[row] if kept[row] < whole[row] else 1.0
        kept[row] += constants[row - count] * share


@step
def _fill_violations(
    count: int,
    values: Array,
    lower: Array,
    upper: Array,
    magnitudes: Array,
    room_below: Array,
    room_above: Array,
    errors: Array,
) -> None:
    """A room is the distance from a limit, as a share of the terms, and at most 1. `count` is that of the variables."""
    for at in range(len(values)):
        below = (values[at] - lower[at]) / (magnitudes[at] + _ZERO)
        above = (upper[at] - values[at]) / (magnitudes[at] + _ZERO)
        room_below[at] = _share(below)
        room_above[at] = _share(above)
        is_free_row = at >= count and abs(lower[at]) == np.inf and abs(upper[at]) == np.inf
        errors[at] = 0.0 if is_free_row else _worse(-below, -above)


@step
def _add_pulls(
    entries: Array,
    is_coupling: Array,
    jacobian: Array,
    multipliers: Array,
    room_below: Array,
    room_above: Array,
    forces: Array,
    net_force: Array,
    unbalanced: Array,
) -> None:
    """The rows' forces on each variable: the sum of their magnitudes, their sum, and how much is not earned."""
    count = len(forces)
    for at in range(len(jacobian)):
        row = entries[0, at]
        column = entries[1, at]
        if multipliers[row] == 0:
            continue
        pull = jacobian[at] * multipliers[row]
        net_force[column] += pull
        forces[column] += _magnitude(pull)
        # A limit that is not reached cannot pull.
        slack = room_above[count + row] if multipliers[row] > 0 else room_below[count + row]
        unbalanced[column] += _magnitude(pull) * slack * (not is_coupling[row])


@step
def _add_gradient(
    gradient: Array, room_below: Array, room_above: Array, forces: Array, net_force: Array, unbalanced: Array
) -> None:
    """Add the cost's force. The net force is then unbalanced as far as its variable is free to follow it."""
    for at in range(len(gradient)):
        net_force[at] += gradient[at]
        forces[at] += _magnitude(gradient[at])
        freedom = room_below[at] if net_force[at] > 0 else room_above[at]
        if freedom > 0:
            unbalanced[at] += abs(net_force[at]) * freedom


@step
def _fill_curvature(entries: Array, hessian: Array, magnitudes: Array, curvature: Array) -> None:
    """A share of the force that a shift of the variables by their own magnitudes would cause."""
    for at in range(len(hessian)):
        first = entries[0, at]
        second = entries[1, at]
        stiffness = _OF_CURVATURE * _magnitude(hessian[at])
        curvature[first] += stiffness * magnitudes[second]
        curvature[second] += stiffness * magnitudes[first] * (first != second)


@step
def _fill_own_forces(
    quantities: Array,
    is_in_cost: Array,
    is_paid: Array,
    gradient: Array,
    forces: Array,
    curvature: Array,
    own: Array,
    costs: Array,
    is_anchor: Array,
) -> None:
    """Each quantity's largest force, and the largest from its own cost. Those that have a cost are the anchors."""
    for at in range(len(quantities)):
        quantity = quantities[at]
        cost = (_magnitude(gradient[at]) + curvature[at]) * (is_in_cost[at] & is_paid[at])
        own[quantity] = np.maximum(own[quantity], forces[at] + curvature[at])
        costs[quantity] = np.maximum(costs[quantity], cost)
        is_anchor[quantity] = costs[quantity] > 0


@step
def _fill_worth(
    parts: Array,
    is_coupling: Array,
    values: Array,
    gradient: Array,
    multipliers: Array,
    curvature: Array,
    magnitudes: Array,
    worth: Array,
) -> None:
    """The costs and payments of each part of the problem."""
    count = len(gradient)
    for at in range(count):
        worth[parts[at]] += _magnitude(gradient[at] * values[at]) + _ROUND_OFF * curvature[at] * magnitudes[at]
    for row in range(len(multipliers)):
        if is_coupling[row]:
            worth[parts[count + row]] += _magnitude(multipliers[row] * values[count + row])


@step
def _fill_worthless(
    quantities: Array,
    parts: Array,
    values: Array,
    lower: Array,
    upper: Array,
    net_force: Array,
    reach: Array,
    worth: Array,
    worthless: Array,
) -> None:
    """The force that would gain next to nothing beside the costs and payments of its part of the problem.

    That is so if it is followed all the way to the variable's bound, which a far bound makes stricter. Or it is lost
    in the cost's round-off over the variable's `reach`, as is the price of a state that hardly bears on any cost.
    """
    for at in range(len(quantities)):
        bound = lower[at] if net_force[at] > 0 else upper[at]
        to_bound = _over(_OF_WORTH * worth[parts[at]], _magnitude(values[at] - bound))
        in_round_off = _over(_ROUND_OFF * worth[parts[at]], reach[quantities[at]])
        worthless[at] = np.maximum(to_bound, in_round_off)


@step
def _add_stationarity(
    quantities: Array,
    unbalanced: Array,
    forces: Array,
    curvature: Array,
    of_forces: Array,
    costs: Array,
    worthless: Array,
    errors: Array,
) -> None:
    """Raise each variable's error to the share of its forces that nothing accounts for."""
    for at in range(len(quantities)):
        has_cost = costs[quantities[at]] > 0
        floor = _FLOOR * of_forces[quantities[at]] + worthless[at] * (not has_cost)
        terms = _OF_FORCES * forces[at] + curvature[at] + floor
        errors[at] = _worse(errors[at], unbalanced[at] / (terms + _ZERO))


@step
def _fill_largest(groups: Array, sizes: Array, largest: Array) -> None:
    for at in range(len(groups)):
        largest[groups[at]] = np.maximum(largest[groups[at]], sizes[at])


@step
def _hand_out(groups: Array, of_groups: Array, of_members: Array) -> None:
    for at in range(len(groups)):
        of_members[at] = of_groups[groups[at]]


@step
def _magnitude(value: float) -> float:
    """A term that is infinite or undefined excuses nothing."""
    return abs(value) if abs(value) < np.inf else 0.0


@step
def _over(amount: float, distance: float) -> float:
    return amount / distance if distance > 0 else 0.0


@step
def _share(room: float) -> float:
    return np.minimum(np.maximum(room, 0.0), 1.0)


@step
def _worse(one: float, other: float) -> float:
    """The larger of two errors, and at least 0. One that is undefined is infinite."""
    error = np.maximum(np.maximum(one, other), 0.0)
    return error if error < np.inf else np.inf


def coupling_errors(totals: Array, limits: tuple[Array, Array], terms: Array, reference: Array) -> Array:
    """Each coupling's violation, over the sum of the magnitudes of its contributions, which are its `terms`."""
    violation = np.maximum(np.maximum(totals - limits[1], limits[0] - totals), 0.0)
    errors = np.where(violation <= _CANCELLED, 0.0, violation) / (_OF_FORCES * (terms + _FLOOR * reference) + _ZERO)
    return np.where(np.isnan(errors), np.inf, errors)


def earned_prices(prices: Array, totals: Array, limits: tuple[Array, Array], terms: Array, tolerance: float) -> Array:
    """The prices, with 0 for each coupling that is not at the limit which would justify its price."""
    room = np.where(prices > 0, limits[1] - totals, totals - limits[0])
    return np.where((limits[0] == limits[1]) | (room <= _OF_FORCES * tolerance * terms), prices, 0.0)


def missed(error: float) -> str:
    """The words for an answer that has failed."""
    return f"the answer misses the optimality conditions by {error:.2g} of their own terms"
