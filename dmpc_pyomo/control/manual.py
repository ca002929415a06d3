"""Inputs that an operator has taken over. They are planned as fixed, and the others are planned around them."""

from __future__ import annotations

import numpy as np

from dmpc_pyomo.compiler.problem import Problem
from dmpc_pyomo.compiler.rewrites.chain import copies_of


class ManualInputs:
    """Narrows the problem's bounds on the inputs in manual, and gives the declared ones back afterwards."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._places = [(local, place) for local in problem.subsystems for place in range(len(local.inputs))]
        self._declared: dict[int, tuple[np.ndarray, np.ndarray]] = {}  # by subsystem
        self.values: dict[int, float] = {}  # by position among the inputs

    def hold(self, values: dict[int, float]) -> None:
        """Fix these inputs over the whole horizon, and free all the others."""
        problem = self._problem
        horizon = self._problem.horizon
        for index, bounds in self._declared.items():
            problem.subsystems[index].lower, problem.subsystems[index].upper = bounds
        self._declared = {}
        self.values = values
        for position, value in values.items():
            local, place = self._places[position]
            if local.index not in self._declared:
                self._declared[local.index] = local.lower, local.upper
                local.lower, local.upper = local.lower.copy(), local.upper.copy()
            variables = list(local.layout.plan[place * horizon : (place + 1) * horizon])
            variables = copies_of(problem, local.index, variables)
            local.lower[variables] = local.upper[variables] = value
