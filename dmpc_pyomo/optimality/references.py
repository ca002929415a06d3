"""The floors of the check, for the sums whose terms are all near zero.

A pump that is off has no magnitude of its own, and neither has the price of a state that costs nothing. Such a
quantity's *reference* is the value at which it would begin to show beside the quantities that do have one. So the
references spread through the constraints from some *anchors*, and come from the answer alone.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmpc_pyomo.optimality.pattern import Pattern

# A term that is this many times smaller than the others of its row is too small to be its own reference.
NEGLIGIBLE = 1e4
# Of the value at which a quantity would show in full. The terms beside it may be mostly offsets, such as 350 K.
_OF_RAISED = 1e-2


class References(NamedTuple):
    """Each has a row a problem, and is 0 where no anchor reaches."""

    quantities: np.ndarray
    constraints: np.ndarray


def of_values(
    pattern: Pattern, slopes: np.ndarray, own: np.ndarray, guessed: np.ndarray, outside: np.ndarray
) -> References:
    """The references of the values, and each constraint's largest term.

    The anchors are the quantities that are not negligible beside their guessed sizes. A size that is too small
    therefore makes the check stricter, and one that is too large only takes an anchor away.
    """
    is_anchor = NEGLIGIBLE * own > guessed
    found = _spread(pattern, slopes, own, is_anchor, outside, takes_largest=True)
    raised = np.maximum(own, np.minimum(_OF_RAISED * found.quantities, guessed))
    largest = pattern.edge_constraints.largest(slopes * pattern.edge_quantities.spread(raised))
    return References(raised, np.where(found.constraints > 0, np.maximum(largest, outside), 0.0))


def of_forces(
    pattern: Pattern, slopes: np.ndarray, own: np.ndarray, has_cost: np.ndarray, outside: np.ndarray
) -> References:
    """The references of the forces, and the least multiplier of each constraint that would show in one of those."""
    per_slope = np.divide(1.0, slopes, out=np.zeros_like(slopes), where=slopes > 0)
    return _spread(pattern, per_slope, own, has_cost, outside, takes_largest=False)


def reach(pattern: Pattern, slopes: np.ndarray, references: np.ndarray) -> np.ndarray:
    """The least value at which each quantity would have the largest term of a constraint that it shares."""
    constraints = pattern.edge_constraints
    quantities = pattern.edge_quantities
    largest = constraints.spread(constraints.largest(slopes * quantities.spread(references)))
    values = np.divide(largest, slopes, out=np.zeros_like(slopes), where=(slopes > 0) & pattern.is_shared_edge)
    least = quantities.least(_or_infinity(values))
    return np.where(least < np.inf, least, references)


def _spread(
    pattern: Pattern,
    factors: np.ndarray,
    own: np.ndarray,
    is_settled: np.ndarray,
    outside: np.ndarray,
    takes_largest: bool,
) -> References:
    """A quantity's term in a constraint is its reference times the factor of that edge.

    A constraint's level is the largest or the least of its settled terms and its `outside` one. Quantities that show
    at that level keep their own magnitudes, and are settled first. Only then are negligible ones raised to it.
    """
    constraints = pattern.edge_constraints
    quantities = pattern.edge_quantities
    references = own
    while True:
        terms = factors * quantities.spread(references * is_settled)
        if takes_largest:
            levels = np.maximum(constraints.largest(terms), outside)
        else:
            levels = np.minimum(constraints.least(_or_infinity(terms)), _or_infinity(outside))
            levels[levels == np.inf] = 0.0
        if is_settled.all():
            return References(references, levels)
        shows_at = np.divide(constraints.spread(levels), factors, out=np.zeros_like(factors), where=factors > 0)
        least = quantities.least(_or_infinity(shows_at))
        is_reached = ~is_settled & (least < np.inf)
        if not is_reached.any():
            return References(references, levels)
        shows = is_reached & (NEGLIGIBLE * own > least)
        is_raised = is_reached & ~shows.any(axis=1, keepdims=True)
        references = np.where(is_raised, least, references)
        is_settled = is_settled | shows | is_raised


def _or_infinity(values: np.ndarray) -> np.ndarray:
    return np.where(values > 0, values, np.inf)
