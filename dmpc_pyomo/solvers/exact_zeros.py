"""Turns what a solver leaves of a zero into a zero.

In a plant at rest in deviation variables, or one that costs nothing, every term of a condition is round-off, and
nothing says how small that is. Exact zeros can be checked. The sizes here only suggest them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dmpc_pyomo.optimality.check import Finding
from dmpc_pyomo.optimality.pattern import Pattern
from dmpc_pyomo.optimality.references import NEGLIGIBLE

# Of its size. An interior-point solver stops this far inside a bound that is only just active.
_MAY_BE_ZERO = 1e-3
_OF_REACH = 1e-2  # a reach holds the offsets of the other terms, such as 350 K, and so overstates a size
_NEARLY_ZERO = 1e-7  # of its size: a value that is more likely round-off than not


@dataclass(frozen=True, eq=False)
class Candidate:
    """An answer of like problems, with what the check made of it."""

    variables: np.ndarray
    multipliers: np.ndarray  # of the variables' bounds, and then of the rows
    finding: Finding

    def better_sizes(self, pattern: Pattern, sizes: np.ndarray) -> np.ndarray:
        """Those to go on with after a failure: its own magnitudes, where they can be trusted.

        A value that is round-off gets its reference. One that is far too small to matter, and whose size was no
        larger, may be stuck there.
        """
        finding = self.finding
        quantities = pattern.quantities
        own = quantities.spread(quantities.largest(np.abs(self.variables) * pattern.tells_size))
        better = np.where(NEGLIGIBLE * own > finding.references, own, finding.references)
        is_stuck = finding.reach > NEGLIGIBLE * np.maximum(better, sizes)
        return np.where(is_stuck, _OF_REACH * finding.reach, better)


Examine = Callable[[np.ndarray, np.ndarray], Finding]


def best_candidate(
    pattern: Pattern, examine: Examine, point: tuple[np.ndarray, np.ndarray], sizes: np.ndarray, tolerance: float
) -> Candidate:
    """The point of variables and multipliers, with zeros in each independent part that passes with them.

    They are tried where a part fails, or has a quantity that nothing in the answer gives a magnitude.
    """
    variables, multipliers = point
    given = Candidate(variables, multipliers, examine(variables, multipliers))
    is_doubtful = given.finding.errors > tolerance
    references = given.finding.references
    is_doubtful[:, : pattern.variable_count] |= (references > 0) & (references < _NEARLY_ZERO * sizes)
    if not is_doubtful.any():
        return given
    parts = pattern.parts
    quantities = pattern.quantities
    is_open = parts.largest(is_doubtful) > 0
    is_small = quantities.spread(quantities.largest(np.abs(variables) / sizes)) < _MAY_BE_ZERO
    rounded = np.where(is_small, 0.0, variables)
    trials = [np.zeros_like(multipliers)]
    if not np.array_equal(rounded, variables):
        trials.insert(0, multipliers)
    for trial in trials:
        is_mended = is_open & (parts.largest(examine(rounded, trial).errors) <= tolerance)
        if is_mended.any():
            is_taken = parts.spread(is_mended)
            variables = np.where(is_taken[:, : pattern.variable_count], rounded, variables)
            multipliers = np.where(is_taken, trial, multipliers)
            is_open &= ~is_mended
        if not is_open.any():
            break
    if variables is given.variables:
        return given
    return Candidate(variables, multipliers, examine(variables, multipliers))
