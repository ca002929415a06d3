"""The floors of the check, for the sums whose terms are all near zero.

A pump that is off has no magnitude of its own, and neither has the price of a state that costs nothing. Such a
quantity's *reference* is the value at which it would begin to show beside the quantities that do have one. So the
references spread through the constraints from some *anchors*, and come from the answer alone.

These loops take one problem, with `edges` as in `Indices`. A reference is 0 where no anchor reaches. They are compiled
into the check, whose cache is dated by check.py alone: touch that file after a change here.
"""

from __future__ import annotations

import numpy as np

from dmpc_pyomo._native import step

Array = np.ndarray

# A term that is this many times smaller than the others of its row is too small to be its own reference.
NEGLIGIBLE = 1e4
# Of the value at which a quantity would show in full. The terms beside it may be mostly offsets, such as 350 K.
_OF_RAISED = 1e-2


@step
def find_anchors(own: Array, guessed: Array, found: Array, is_anchor: Array) -> None:
    """The anchors of the values are the quantities that are not negligible beside their guessed sizes.

    A size that is too small therefore makes the check stricter, and one that is too large only takes an anchor away.
    """
    for quantity in range(len(own)):
        found[quantity] = own[quantity]
        is_anchor[quantity] = NEGLIGIBLE * own[quantity] > guessed[quantity]


@step
def spread(
    edges: Array,
    slopes: Array,
    outside: Array,
    of_values: bool,
    references: Array,
    is_settled: Array,
    levels: Array,
    shows_at: Array,
) -> None:
    """Spread `references` of values or of forces from the anchors, which come as settled, and find the `levels`.

    A constraint's level is its largest settled term, or the least multiplier that would show in a settled force. Its
    `outside` one counts too. Quantities that show at that level keep their own magnitudes, and are settled first. Only
    then are negligible ones raised to it.
    """
    while True:
        for constraint in range(len(levels)):
            levels[constraint] = outside[constraint] if of_values else _least(0.0, outside[constraint])
        for edge in range(len(slopes)):
            constraint = edges[0, edge]
            quantity = edges[1, edge]
            term = _factor(slopes[edge], of_values) * (references[quantity] * is_settled[quantity])
            levels[constraint] = np.maximum(levels[constraint], term) if of_values else _least(levels[constraint], term)
        for quantity in range(len(references)):
            shows_at[quantity] = np.inf
        for edge in range(len(slopes)):
            value = levels[edges[0, edge]] / _factor(slopes[edge], of_values)
            if 0 < value < shows_at[edges[1, edge]]:
                shows_at[edges[1, edge]] = value
        if not _settle(shows_at, references, is_settled):
            return


@step
def _factor(slope: float, of_values: bool) -> float:
    """A value times its slope is a term, and a force over its slope is a multiplier."""
    return slope if of_values or slope == 0 else 1 / slope


@step
def _least(least: float, value: float) -> float:
    """The least of some positive, finite values, with one more. It is 0 while there is none."""
    return value if 0 < value < np.inf and (least == 0 or value < least) else least


@step
def _settle(shows_at: Array, references: Array, is_settled: Array) -> bool:
    """Settle the quantities that show, or else those that a level has reached. Say whether there were any."""
    any_shows = False
    for quantity in range(len(references)):
        if not is_settled[quantity] and NEGLIGIBLE * references[quantity] > shows_at[quantity]:
            is_settled[quantity] = True
            any_shows = True
    if any_shows:
        return True
    any_raised = False
    for quantity in range(len(references)):
        if not is_settled[quantity] and shows_at[quantity] < np.inf:
            references[quantity] = shows_at[quantity]
            is_settled[quantity] = True
            any_raised = True
    return any_raised


@step
def raise_values(edges: Array, slopes: Array, found: Array, guessed: Array, references: Array, terms: Array) -> None:
    """Raise the values' own magnitudes to their `references`, and find each constraint's largest term with those."""
    for quantity in range(len(references)):
        raised = np.minimum(_OF_RAISED * found[quantity], guessed[quantity])
        references[quantity] = np.maximum(references[quantity], raised)
    for edge in range(len(slopes)):
        constraint = edges[0, edge]
        terms[constraint] = np.maximum(terms[constraint], slopes[edge] * references[edges[1, edge]])


@step
def fill_reach(edges: Array, slopes: Array, references: Array, terms: Array, reach: Array) -> None:
    """The least value at which each quantity would have the largest term of a constraint that it shares."""
    for edge in range(len(slopes)):
        quantity = edges[1, edge]
        is_shared = edges[2, edge]
        value = terms[edges[0, edge]] / slopes[edge]
        if is_shared:
            reach[quantity] = _least(reach[quantity], value)
    for quantity in range(len(reach)):
        if reach[quantity] == 0:
            reach[quantity] = references[quantity]
