"""A Newton step on the prices, from the slopes of the subsystems' responses on their present active sets."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dmpc_pyomo.coordination.plant_view import Measure, PlantView, RoundReplies
from dmpc_pyomo.coordination.price_rounds.schur import SchurSystem
from dmpc_pyomo.protocol.messages import Aim, Differentiate
from dmpc_pyomo.solvers.active_set import SLACK, guessed_sides
from dmpc_pyomo.solvers.magnitudes import largest, one_for_zero

# Shares of the proximal weights that stay in the slopes, and of the compliance that is added to the rows. The least
# keeps the slopes finite, and leaves a step as good as exact. The others are for a cost that is flat or curves down,
# and for users that limits pin.
_LEAST_FOR_QUADRATIC = 1e-8  # one step must then solve the problem
_LEAST_DAMPING = 1e-6  # with less, the round-off of a flat unit's slopes would keep the error above 1e-7
_DAMPINGS = (1e-2, 1.0)
_LONGEST = 10.0  # in sizes: a longer step shows that the system is singular
_LONGEST_PRICE = 1e3  # the same for prices, whose sizes come from the proximal weights and are rougher
_MOST_GUESSES = 10  # at which resources are at their limits
_SHORTEST = 1e-2  # of a full step: breakpoints that crowd closer than this are passed together
_PAST_BREAKPOINT = 1e-3  # of a full step: enough for the local solves to see the change


@dataclass(eq=False)
class PriceStep:
    """The next round's prices and targets, and where its local solves start."""

    word: str
    prices: np.ndarray
    targets: np.ndarray
    is_exact: bool  # otherwise it was damped
    follows: float = 0.0
    starts: dict[int, dict[str, np.ndarray]] | None = None  # by batch, the fields `step` and `multipliers`

    @property
    def is_full(self) -> bool:
        """Whether it is a step at all, and was not cut short."""
        return self.word not in ("", "breakpoint")


def _least_damping(plant: PlantView) -> float:
    return _LEAST_FOR_QUADRATIC if plant.is_quadratic else _LEAST_DAMPING


def curves_up(plant: PlantView, measure: Measure, prices: np.ndarray) -> bool:
    """Whether a stationary point is a minimum. The proximal terms can hold the subsystems on a saddle of the plant."""
    damping = _least_damping(plant)
    system = SchurSystem(plant, plant.exchange(Differentiate(prices[plant.rows.row], damping)))
    is_held = guessed_sides(prices, plant.lower, plant.upper) != 0
    return system.curves_up(is_held, damping * one_for_zero(measure.compliance))


def slope_step(
    plant: PlantView, answer: RoundReplies, measure: Measure, prices: np.ndarray, damps: bool
) -> PriceStep | None:
    """The prices at which the linear responses meet the couplings. Unless it `damps`, only an exact step will do."""
    least = _least_damping(plant)
    dampings = (least, *_DAMPINGS) if damps else (least,)
    totals = measure.totals
    compliance = one_for_zero(measure.compliance)
    for damping in dampings:
        system = SchurSystem(plant, plant.exchange(Differentiate(prices[plant.rows.row], damping)))
        for give in dampings:
            change = _clearing(plant, system, totals, prices, give * compliance, measure)
            if change is None or largest(change * compliance / measure.sizes) <= _LONGEST_PRICE:
                break
            change = None
        if change is not None:
            moves = system.changes(change)
            if damping == _DAMPINGS[-1] or largest(moves / measure.sizes[plant.rows.row]) <= _LONGEST:
                is_exact = damping == give == least
                if is_exact and plant.is_quadratic:
                    moves = _refined(plant, system, totals, moves, give * compliance)
                return PriceStep("newton", prices + change, answer.contributions + moves, is_exact, follows=1.0)
    return None


def _refined(
    plant: PlantView, system: SchurSystem, totals: np.ndarray, moves: np.ndarray, give: np.ndarray
) -> np.ndarray:
    """A contribution that costs nothing has a huge slope, whose round-off leaves the links missed by a little."""
    is_link = plant.lower == plant.upper
    correction = system.solve(is_link, give, totals + plant.rows.total(moves) - np.where(is_link, plant.lower, 0.0))
    return moves if correction is None else moves + system.response(correction)


def _clearing(
    plant: PlantView, system: SchurSystem, totals: np.ndarray, prices: np.ndarray, give: np.ndarray, measure: Measure
) -> np.ndarray | None:
    """The change of the prices. A resource's row is either held at a limit, or has no price."""
    lower, upper = plant.lower, plant.upper
    if not plant.has_ranges:
        return system.solve(lower == upper, give, totals + system.shift - lower)
    sides = guessed_sides(prices * measure.compliance + measure.violation, lower, upper)
    for _ in range(_MOST_GUESSES):
        is_held = sides != 0
        dropped = np.where(is_held, 0.0, -prices)
        reached = totals + system.shift - system.times(dropped)
        change = system.solve(is_held, give, reached - np.where(sides > 0, upper, lower))
        if change is None:
            return None
        reached -= system.times(change)
        change += dropped
        passes = (reached - upper > SLACK * measure.sizes) - 1.0 * (lower - reached > SLACK * measure.sizes)
        revised = np.where(is_held, sides * (((prices + change) * sides >= 0) | (lower == upper)), passes)
        if (revised == sides).all():
            return change
        sides = revised
    return None


def to_breakpoint(plant: PlantView, answer: RoundReplies, prices: np.ndarray, step: PriceStep) -> PriceStep:
    """The step, cut just past the first change of any subsystem's active set (Marcos, chapter 4)."""
    reaches = plant.exchange(Aim(step.prices[plant.rows.row])).values()
    first = min((float(reach.longest.min()) for reach in reaches), default=1.0)
    share = max(first + _PAST_BREAKPOINT, _SHORTEST)
    if share >= 1:
        return step
    targets = answer.targets + share * (step.targets - answer.targets)
    return PriceStep("breakpoint", prices + share * (step.prices - prices), targets, step.is_exact)
