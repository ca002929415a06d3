"""Inputs that an operator has taken over, or that a device limits. The others are planned around them."""

from __future__ import annotations

import numpy as np

from dmpc_pyomo.compiler.problem import Problem
from dmpc_pyomo.compiler.rewrites.chain import copies_of


class ManualInputs:
    """Narrows the problem's bounds on such inputs, and gives the declared ones back afterwards."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._places = [(local, place) for local in problem.subsystems for place in range(len(local.inputs))]
        self._declared: dict[int, tuple[np.ndarray, np.ndarray]] = {}  # by subsystem
        self.values: dict[int, float] = {}  # by position among the inputs
        self.ranges: dict[int, tuple[float, float]] = {}

    def hold(self, values: dict[int, float], ranges: dict[int, tuple[float, float]]) -> None:
        """Over the whole horizon, fix some inputs at `values`, keep some within `ranges`, and free all the others."""
        problem = self._problem
        for index, bounds in self._declared.items():
            problem.subsystems[index].lower, problem.subsystems[index].upper = bounds
        self._declared = {}
        self.values = values
        self.ranges = ranges
        for position in values.keys() | ranges.keys():
            local, place = self._places[position]
            if local.index not in self._declared:
                self._declared[local.index] = local.lower, local.upper
                local.lower, local.upper = local.lower.copy(), local.upper.copy()
            variables = list(local.layout.plan[place * problem.horizon : (place + 1) * problem.horizon])
            variables = copies_of(problem, local.index, variables)
            if position in values:
                local.lower[variables] = local.upper[variables] = values[position]
            else:
                declared = local.lower[variables], local.upper[variables]
                local.lower[variables] = np.clip(ranges[position][0], *declared)
                local.upper[variables] = np.clip(ranges[position][1], *declared)
