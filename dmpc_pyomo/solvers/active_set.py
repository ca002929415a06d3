"""Batches of sparse quadratic programs, solved from a guess at their active sets.

This is the primal-dual active-set method. It is ours because no library offers what the rounds need of it: one
factorisation when the guess is right, a test of the curvature, and the factors themselves for the sensitivities.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dmpc_pyomo.solvers.kkt import Kkt, KktData, KktFactors
from dmpc_pyomo.solvers.reductions import all_of, any_of

# An active row is this many times the unit stiffness. That is finite, so that active rows may depend on each other.
RIGID = 1e10
SLACK = 1e-9  # a relative violation that does not make a row active
_GIVEN_WAY = 1e-6  # a relative violation of an active row which shows that the active rows contradict each other
_BOLD_GUESSES = 4  # after these, rows become active one at a time, which seldom cycles
_MOST_GUESSES = 12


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


@dataclass(eq=False)
class Steps:
    change: np.ndarray  # of the variables and then the rows
    multipliers: np.ndarray
    is_solved: np.ndarray
    is_convex: np.ndarray  # on the last active set that was tried

    def put(self, members: np.ndarray, other: Steps) -> None:
        for name, values in vars(self).items():
            values[members] = getattr(other, name)


def guessed_sides(multipliers: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """+1 for a row that is held at its upper limit, -1 at its lower, and 0 for a free one."""
    at_upper = ((multipliers > 0) & (upper < np.inf)) | (lower == upper)
    return at_upper - 1.0 * ((multipliers < 0) & (lower > -np.inf) & ~at_upper)


class ActiveSet:
    """The QPs with some rows held at their limits, factorised."""

    def __init__(self, kkt: Kkt, qps: Qps, sides: np.ndarray) -> None:
        self._qps = qps
        self._is_held = sides != 0
        stiffness = qps.unit_stiffness * RIGID
        self._force = self._is_held * qps.multipliers
        if qps.softness is not None:
            stiffness /= 1 + stiffness * qps.softness
            self._force *= qps.softness == 0
        stiffness = np.where(self._is_held, stiffness, 0.0 if qps.weights is None else qps.weights)
        self._stretch = np.where(self._is_held, -np.where(sides > 0, qps.upper, qps.lower), 0.0)
        self.factors: KktFactors = kkt.factorise(KktData(qps.hessian, qps.jacobian, stiffness, qps.unit_stiffness))

    def solve(self, extra_force: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The changes and the multipliers. An extra force acts like a price on a row."""
        force = self._force if extra_force is None else self._force + extra_force
        change, pulls = self.factors.solve(self._qps.gradient, force, self._stretch)
        return change, self._is_held * (pulls if extra_force is None else pulls - extra_force)


def solve_qps(kkt: Kkt, qps: Qps, wanted: np.ndarray | None = None) -> Steps:
    """Revise the active sets until they are right, for at most a few factorisations. Only `wanted` are solved."""
    if wanted is None or all_of(wanted):
        return _revised(kkt, qps, guessed_sides(qps.multipliers, qps.lower, qps.upper), 1)
    steps = Steps(np.zeros_like(qps.lower), np.zeros_like(qps.lower), np.zeros_like(wanted), np.ones_like(wanted))
    steps.put(wanted, solve_qps(kkt, qps.of(wanted)))
    return steps


def _revised(kkt: Kkt, qps: Qps, sides: np.ndarray, guess: int) -> Steps:
    active = ActiveSet(kkt, qps, sides)
    change, multipliers = active.solve()
    is_convex = active.factors.negative_curvatures == 0
    over = change - qps.upper
    violation = np.maximum(over, qps.lower - change) / qps.sizes
    enters = (violation > SLACK) & (sides == 0)
    leaves = (multipliers * sides < 0) & (qps.lower != qps.upper)
    is_wrong = (enters | leaves).any(axis=1)
    hard = violation if qps.softness is None else np.where(qps.softness == 0, violation, 0.0)
    steps = Steps(change, multipliers, is_convex & ~is_wrong & (hard.max(axis=1) <= _GIVEN_WAY), is_convex)
    again = is_wrong & is_convex
    if guess < _MOST_GUESSES and any_of(again):
        if guess >= _BOLD_GUESSES:
            entering = np.where(enters, violation, 0.0)
            enters &= (entering == entering.max(axis=1, keepdims=True)) & ~leaves.any(axis=1, keepdims=True)
        revised = np.where(enters, np.where(over > 0, 1.0, -1.0), sides * ~leaves)
        if all_of(again):
            return _revised(kkt, qps, revised, guess + 1)
        steps.put(again, _revised(kkt, qps.of(again), revised[again], guess + 1))
    return steps
