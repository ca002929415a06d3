"""The proportional price update: each price moves with the excess of its row."""

from __future__ import annotations

import numpy as np

from dmpc_pyomo.coordination.infeasibility import InfeasibilityTest
from dmpc_pyomo.coordination.plant_view import PlantView
from dmpc_pyomo.coordination.rounds import CoordinationResult, Memory, Rounds, warm_start
from dmpc_pyomo.protocol.messages import Solve


def by_gradient(plant: PlantView, memory: Memory, rounds: Rounds, tol: float, gain: float | None) -> CoordinationResult:
    """A given gain on resources alone is the papers' rule. Otherwise the proximal term stays: without it an
    interaction variable has no bounded answer to a price, and no gain is known to be safe."""
    rows = plant.rows
    row = plant.rows.row
    stiffness = 1.0 if gain is None or rows.is_link.any() else 0.0
    prices, targets = warm_start(plant, memory)
    infeasibility = InfeasibilityTest(plant, rounds, tol)
    while True:
        answer = plant.ask(Solve(prices[row], targets, stiffness, tolerance=tol))
        measure = rounds.judge(answer, prices)
        contributions = answer.contributions
        if measure.error <= tol:
            return rounds.converged()
        if not rounds.limit_reached() and (verdict := infeasibility.verdict(answer, measure)):
            return verdict
        weights = answer.weights * np.maximum(answer.proximal_multiplier, 1.0)
        targets, automatic = plant.project(contributions + prices[row] / weights, weights)
        if gain is None:
            prices = automatic
        else:
            pushed = rows.total(contributions) + prices / gain
            prices = gain * (pushed - np.clip(pushed, plant.lower, plant.upper))
        if rounds.limit_reached():
            return rounds.stopped({"prices": prices, "targets": targets})
        rounds.next_step("gradient")
