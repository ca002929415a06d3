"""Tells infeasible couplings from slow convergence, for strategies that see only the contributions."""

from __future__ import annotations

import numpy as np

from dmpc_pyomo.coordination.plant_view import Measure, PlantView, RoundReplies
from dmpc_pyomo.coordination.rounds import CoordinationResult, Rounds
from dmpc_pyomo.protocol.messages import Solve

_STILL_ROUNDS = 5
_STILL = 1e-2  # of the violation: less change in a round counts as none
_PROBE = 1e4  # times the price that should have removed the violation


class InfeasibilityTest:
    """When a violation stays put while prices climb, one extra round asks at enormous prices in its
    direction. If the violation survives that, no price will remove it."""

    def __init__(self, plant: PlantView, rounds: Rounds, tol: float) -> None:
        self._plant = plant
        self._rounds = rounds
        self._tol = tol
        self._last: np.ndarray | None = None
        self._still = 0
        self._patience = _STILL_ROUNDS

    def verdict(self, answer: RoundReplies, measure: Measure) -> CoordinationResult | None:
        plant = self._plant
        violation = measure.violation / measure.sizes
        size = np.abs(violation).max(initial=0.0)
        is_still = self._last is not None and np.abs(violation - self._last).max(initial=0.0) < _STILL * size
        self._still = self._still + 1 if is_still and size > 10 * self._tol else 0
        self._last = violation
        if self._still < self._patience:
            return None
        self._still = 0
        self._patience = 4 * self._patience
        direction = measure.violation / np.where(measure.compliance > 0, measure.compliance, np.inf) / size
        request = Solve(
            _PROBE * direction[plant.rows.row],
            answer.contributions,
            weights=np.where(plant.is_frozen, 1.0, answer.weights),
            tolerance=self._tol,
            effort="solver",
        )
        probe = plant.ask(request)
        self._rounds.next_step("probe")
        self._rounds.record(probe.cost, probe.contributions, direction, np.inf, np.inf)
        moved = plant.rows.total(probe.contributions - answer.contributions)
        if probe.failed or direction @ moved < -0.5 * (direction @ measure.violation):
            return None
        left = plant.violation(probe.contributions)
        return self._rounds.infeasible(np.where(left * violation > 0, left, 0.0), measure.sizes)
