"""A sample's solve as it stood. Later samples change none of it, so it can be explained at any time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.compiler.problem import LocalProblem, LocalSolution, alike
from dmpc_pyomo.compiler.rewrites.chain import Bounds
from dmpc_pyomo.owner.plan import SolveResult


@dataclass(frozen=True, eq=False)
class Solved:
    formulation: Formulation
    parameters: np.ndarray
    bounds: Bounds
    result: SolveResult
    solutions: dict[int, LocalSolution]  # by index, of the subsystems whose solutions are the plan

    def groups(self) -> list[list[LocalProblem]]:
        """The subsystems that have a solution, by structure."""
        subsystems = self.formulation.problem.subsystems
        return alike(subsystems[index] for index in self.solutions)
