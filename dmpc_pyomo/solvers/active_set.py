"""Batches of sparse quadratic programs, solved from a guess at their active sets.

This is the primal-dual active-set method. It is ours because no library offers what the rounds need of it: one
factorisation when the guess is right, a test of the curvature, and the factors themselves for the sensitivities.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dmpc_pyomo.solvers.kkt import Kkt, KktData, KktFactors

# An active row is this many times the unit stiffness. That is finite, so that active rows may depend on each other.
RIGID = 1e10
SLACK = 1e-9  # a relative violation that does not make a row active
_GIVEN_WAY = 1e-6  # a relative violation of an active row which shows that the active rows contradict each other
_BOLD_GUESSES = 4  # after these, rows become active one at a time, which seldom cycles
_MOST_GUESSES = 12
_MOST_EXCESS = 100  # of active rows over variables. Such a guess is slow to factorise, and far from the right one.


@dataclass(eq=False)
class Qps:
    """For each member: minimise ½ d'Hd + gradient · d, with lower <= (d, Jd) <= upper."""

    hessian: np.ndarray
    gradient: np.ndarray
    jacobian: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    multipliers: np.ndarray  # a guess: positive at an upper limit, negative at a lower one, and otherwise zero
    sizes: np.ndarray
    unit_stiffness: np.ndarray
    weights: np.ndarray | None = None  # each adds ½ weight * change² to the cost, while its row is free
    softness: np.ndarray | None = None  # a limit with a positive one is violated by that times its multiplier

    def of(self, members: np.ndarray) -> Qps:
        return Qps(*(None if values is None else values[members] for values in vars(self).values()))  # type: ignore[arg-type]


class Steps(NamedTuple):
    change: np.ndarray  # of the variables and then the rows
    multipliers: np.ndarray
    is_solved: np.ndarray
    is_convex: np.ndarray  # on the last active set that was tried
    active_set: ActiveSet | None = None  # that one, if one factorisation served all the members

    def with_members(self, members: np.ndarray, other: Steps) -> Steps:
        arrays = [values.copy() for values in (self.change, self.multipliers, self.is_solved, self.is_convex)]
        for own, theirs in zip(arrays, other, strict=False):
            own[members] = theirs
        return Steps(arrays[0], arrays[1], arrays[2], arrays[3])


def guessed_sides(multipliers: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """+1 for a row that is held at its upper limit, -1 at its lower, and 0 for a free one."""
    at_upper = ((multipliers > 0) & (upper < np.inf)) | (lower == upper)
    return at_upper - 1.0 * ((multipliers < 0) & (lower > -np.inf) & ~at_upper)


class ActiveSet(NamedTuple):
    """The factors of QPs with some rows held at their limits."""

    sides: np.ndarray  # as `guessed_sides` gives them
    factors: KktFactors

    def solve(self, qps: Qps, prices: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The changes and the multipliers, with these extra prices on the rows.

        The QPs may be those of a later point than the factors are. Repeated steps then still reach the solution.
        """
        is_held = self.sides != 0
        base = is_held * qps.multipliers
        if qps.softness is not None:
            base *= qps.softness == 0
        residuals = np.where(is_held, -np.where(self.sides > 0, qps.upper, qps.lower), 0.0)
        if prices is None:
            change, multipliers = self.factors.solve(qps.gradient, base, residuals, qps.jacobian)
            return change, is_held * multipliers
        change, multipliers = self.factors.solve(qps.gradient, base + prices, residuals, qps.jacobian)
        return change, is_held * (multipliers - prices)


def factorised(kkt: Kkt, qps: Qps, sides: np.ndarray) -> ActiveSet:
    held = qps.unit_stiffness * RIGID
    if qps.softness is not None:
        held /= 1 + held * qps.softness
    weights = np.where(sides != 0, held, 0.0 if qps.weights is None else qps.weights)
    return ActiveSet(sides, kkt.factorise(KktData(qps.hessian, qps.jacobian, weights, qps.unit_stiffness)))


def solve_qps(kkt: Kkt, qps: Qps, wanted: np.ndarray | None = None, kept: ActiveSet | None = None) -> Steps:
    """Revise the active sets until they are right, for at most a few factorisations. Only `wanted` are solved.

    `kept` are the factors of an earlier point. They are used if their active set is still the guess.
    """
    if wanted is not None and not wanted.all():
        none = Steps(np.zeros_like(qps.lower), np.zeros_like(qps.lower), np.zeros_like(wanted), np.ones_like(wanted))
        return none.with_members(wanted, solve_qps(kkt, qps.of(wanted)))
    sides = guessed_sides(qps.multipliers, qps.lower, qps.upper)
    if kept is None or (kept.sides != sides).any():
        kept = factorised(kkt, qps, sides)
    return _revised(kkt, qps, kept, 1)


def _revised(kkt: Kkt, qps: Qps, active: ActiveSet, guess: int) -> Steps:
    sides = active.sides
    change, multipliers = active.solve(qps)
    is_convex = active.factors.negative_curvatures == 0
    over = change - qps.upper
    violation = np.maximum(over, qps.lower - change) / qps.sizes
    enters = (violation > SLACK) & (sides == 0)
    leaves = (multipliers * sides < 0) & (qps.lower != qps.upper)
    is_wrong = (enters | leaves).any(axis=1)
    hard = violation if qps.softness is None else np.where(qps.softness == 0, violation, 0.0)
    is_solved = is_convex & ~is_wrong & (hard.max(axis=1, initial=0.0) <= _GIVEN_WAY)
    steps = Steps(change, multipliers, is_solved, is_convex, active)
    if guess == _MOST_GUESSES or not is_wrong.any():
        return steps
    freedom = np.maximum(kkt.variable_count - np.count_nonzero(sides, axis=1), 0)
    is_hopeless = enters.sum(axis=1) - leaves.sum(axis=1) > freedom + _MOST_EXCESS
    again = is_wrong & is_convex & ~is_hopeless
    if not again.any():
        return steps
    if guess >= _BOLD_GUESSES:
        entering = np.where(enters, violation, 0.0)
        enters &= (entering == entering.max(axis=1, keepdims=True)) & ~leaves.any(axis=1, keepdims=True)
    sides = np.where(enters, np.where(over > 0, 1.0, -1.0), sides * ~leaves)
    if again.all():
        return _revised(kkt, qps, factorised(kkt, qps, sides), guess + 1)
    rest = qps.of(again)
    return steps.with_members(again, _revised(kkt, rest, factorised(kkt, rest, sides[again]), guess + 1))
