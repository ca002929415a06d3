"""Prices without the traces that a solver leaves where there is none."""

from __future__ import annotations

import math

import numpy as np

from dmpc_pyomo.live.status import Picture, StatusBoard
from dmpc_pyomo.report.labels import figure

# Of the plan's cost, or outright for a plant at rest that has next to none: what a whole coupling may be worth at a
# price that is only the solver's tolerance.
_NO_WORTH = 1e-5


class Prices:
    def __init__(self, board: StatusBoard, picture: Picture) -> None:
        self._board = board
        self._picture = picture
        plan = picture.sample.result.plan
        self._binding = {limit.name for limit in plan.limits if limit.kind == "resource" and limit.price > 0}
        self._sizes = plan.coupling_sizes()
        self._no_worth = _NO_WORTH * np.fmax(abs(plan.result.plan.cost), 1.0)

    def cleaned(self, name: str, prices: np.ndarray) -> np.ndarray:
        """A resource that binds has a real price, however small its numbers are."""
        if name in self._binding:
            return np.where(np.abs(prices) < _NO_WORTH * np.fmax.reduce(np.abs(prices)), 0.0, prices)
        return np.where(np.abs(prices) * (self._sizes[name] or 1.0) < self._no_worth, 0.0, prices)

    def text(self, name: str) -> str:
        """The present one."""
        (price,) = self.cleaned(name, np.array([self._board.latest(self._picture, "prices", name)]))
        return figure(price, 4) if math.isfinite(price) else "unknown"
