"""The alternating direction method of multipliers, with balanced weights and Anderson acceleration."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from dmpc_pyomo.coordination.infeasibility import InfeasibilityTest
from dmpc_pyomo.coordination.plant_view import PlantView, RoundReplies
from dmpc_pyomo.coordination.rounds import CoordinationResult, Memory, Rounds, warm_start
from dmpc_pyomo.coordination.strategy import BuiltIn
from dmpc_pyomo.coordination.verification import verified
from dmpc_pyomo.protocol.messages import Solve
from dmpc_pyomo.solvers.anderson import Anderson

# New weights restart the acceleration, so they come seldom, and only for a clear imbalance.
_BALANCING_ROUNDS = 8
_IMBALANCE_ALLOWED = 5.0
_MOST_REBALANCING = 10.0


@dataclass(frozen=True, kw_only=True)
class ADMM(BuiltIn):
    """The alternating direction method of multipliers.

    Subsystems share only their coupled quantities and the weights of their proximal terms. It takes many more rounds
    than `Price`.

    Args:
        tol: The scaled error at which a sample has converged.
        max_rounds: The most rounds in a sample. It is 500 by default.
        deadline: The most seconds for a sample.

    Raises:
        DmpcError: An option is unknown or out of range.

    Example:
        ```python
        dmpc.solve(flowsheet, dmpc.ADMM(tol=1e-4))
        ```
    """

    name = "admm"
    _takes = ("branches",)
    tol: float = 1e-5
    max_rounds: int = 500
    deadline: float | None = None

    def _coordinate(self, plant: PlantView, memory: Memory) -> CoordinationResult:
        rounds = Rounds(plant, self.max_rounds)
        return verified(rounds, functools.partial(self._attempt, rounds), memory, self.tol)

    def _attempt(self, rounds: Rounds, memory: Memory, tol: float) -> CoordinationResult:
        plant = rounds.plant
        row = plant.rows.row
        prices, targets = warm_start(plant, memory)
        infeasibility = InfeasibilityTest(plant, rounds, tol)
        mixer = Anderson()
        given = memory.get("weights")
        weights = np.empty(0)
        squared_residuals = np.zeros((2, len(prices)))  # primal and dual
        while True:
            answer = plant.ask(Solve(prices[row], targets, weights=given, tolerance=tol))
            measure = rounds.judge(answer, prices)
            contributions = answer.contributions
            given = _first_weights(plant, answer) if given is None else given
            if measure.error <= tol:
                return rounds.converged(weights=given)
            if not rounds.limit_reached() and (verdict := infeasibility.verdict(answer, measure)):
                return verdict
            before = weights
            weights = answer.weights * np.maximum(answer.proximal_multiplier, 1.0)
            points = contributions + prices[row] / weights
            root = np.sqrt(np.where(plant.is_frozen, 1.0, weights))
            plain = plant.project(points, weights)[0]
            squared_residuals += [
                plant.rows.total((root * (plain - other)) ** 2) for other in (contributions, answer.targets)
            ]
            if np.array_equal(before, weights):
                points = mixer.next(root * (answer.targets + prices[row] / weights), root * points) / root
                points[plant.is_frozen] = contributions[plant.is_frozen]
            else:
                mixer.forget()
            targets, prices = plant.project(points, weights)
            if len(rounds.history) % _BALANCING_ROUNDS == 0:
                given = given * _balancing_factors(plant, squared_residuals)[row]
                squared_residuals[:] = 0
            if rounds.limit_reached():
                return rounds.stopped({"prices": prices, "targets": targets, "weights": given})
            rounds.next_step("admm")


def _first_weights(plant: PlantView, answer: RoundReplies) -> np.ndarray:
    """Each subsystem's own, except that the ends of a link take their geometric mean."""
    rows = plant.rows
    live = ~plant.is_frozen
    weights = np.where(live, answer.weights, 1.0)
    mean = np.exp(rows.total(np.log(weights)) / np.maximum(rows.total(live), 1))
    return np.where(rows.is_link[rows.row], mean[rows.row], weights)


def _balancing_factors(plant: PlantView, squared_residuals: np.ndarray) -> np.ndarray:
    """For the weights of each row: up where the coupling lags behind its prices, down where they do."""
    primal, dual = (plant.rows.runs.level(one) + 1e-300 for one in squared_residuals)
    ratio = np.sqrt(primal / dual)
    if np.abs(np.log(ratio)).max(initial=0.0) <= np.log(_IMBALANCE_ALLOWED):
        return np.ones_like(ratio)
    return np.clip(np.sqrt(ratio), 1 / _MOST_REBALANCING, _MOST_REBALANCING)
