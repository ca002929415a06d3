"""The alternating direction method of multipliers, with Anderson acceleration."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dmpc_pyomo.numerics.messages import Request
from dmpc_pyomo.strategies.anderson import Anderson
from dmpc_pyomo.strategies.base import Memory, Outcome, Rounds, Strategy, warm_start
from dmpc_pyomo.strategies.market import Market
from dmpc_pyomo.strategies.runaway import Runaway


@dataclass(frozen=True, kw_only=True)
class ADMM(Strategy):
    """Subsystems share only their coupled quantities and the weights of their proximal terms."""

    name = "admm"
    tol: float = 1e-6
    max_rounds: int = 500
    deadline: float | None = None

    def _coordinate(self, market: Market, memory: Memory, started: float) -> Outcome:
        rounds = Rounds(market, self.max_rounds, self.deadline, started)
        row = market.couplings.row
        prices, targets = warm_start(market, memory)
        runaway, mixer = Runaway(market, rounds, self.tol), Anderson()
        given: np.ndarray | None = None
        weights = np.empty(0)
        while True:
            answer = market.ask(Request(prices[row], targets, weights=given, tolerance=self.tol))
            measure, contributions = market.measure(answer, prices), answer.plan.contributions
            rounds.record(answer.plan, prices, measure.residual, measure.gap)
            if measure.error <= self.tol:
                return rounds.converged(answer.plan, prices, {"prices": prices, "targets": contributions})
            if not rounds.limit_reached() and (verdict := runaway.verdict(answer, measure)):
                return verdict
            # The weights stay as they were first sized, since the acceleration needs one fixed map.
            given = np.where(market.is_frozen, 1.0, answer.weights)
            before, weights = weights, answer.weights * np.maximum(answer.firmness, 1.0)
            points = contributions + prices[row] / weights
            if np.array_equal(before, weights):
                root = np.sqrt(given * np.maximum(answer.firmness, 1.0))
                points = mixer.next(root * (answer.targets + prices[row] / weights), root * points) / root
                points[market.is_frozen] = contributions[market.is_frozen]
            else:
                mixer = Anderson()
            targets, prices = market.project(points, weights)
            if rounds.limit_reached():
                return rounds.stopped({"prices": prices, "targets": targets})
            rounds.next_step("admm")
