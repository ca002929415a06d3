"""What a solve gives its owner: the coordinator's result, with the plan that the subsystems made."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dmpc_pyomo.compiler.problem import LocalSolution
from dmpc_pyomo.coordination.rounds import CoordinationResult


@dataclass(eq=False)
class Plan:
    """What the subsystems intend."""

    inputs: np.ndarray  # a row an input, a column a sample
    next_states: np.ndarray
    contributions: np.ndarray
    cost: float


@dataclass(eq=False, kw_only=True)
class SolveResult(CoordinationResult):
    plan: Plan
    solutions: Callable[[], list[LocalSolution]]  # reads the subsystems' variables, until the next solve
    relaxed: SolveResult | None = None  # if the optimum may lie on a kink, the result with every kink open

    @property
    def is_solved(self) -> bool:
        """Whether it is an optimum of the problem as it was posed."""
        return self.converged and not (self.failures or self.breaches)
