"""On/off and staged inputs reach the solvers as real variables. The way back makes them exactly whole."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dmpc_pyomo._errors import listing
from dmpc_pyomo.compiler.problem import LocalProblem, Problem
from dmpc_pyomo.compiler.rewrites.chain import PlantSolution, Rewrite

_SOLVERS_ERROR = 1e-5  # an interior-point solver leaves a fixed variable up to this far off its value


class IntegerInputs(Rewrite):
    """The layout already marks the integer variables, and a strategy's search narrows their bounds."""

    feature = "integers"

    def accepts(self, problem: Problem) -> bool:
        return any(local.layout.integers for local in problem.subsystems)

    def apply(self, problem: Problem) -> Problem:
        self._inputs = integer_inputs(problem)
        return problem

    def invert(self, solution: PlantSolution) -> PlantSolution:
        pairs = zip(solution.problem.subsystems, solution.variables, strict=True)
        return replace(solution, variables=[_rounded(local, variables) for local, variables in pairs])

    def refusal(self, strategy: str) -> str:
        return (
            f"'{strategy}' cannot choose whole values, which {listing(self._inputs)} must have. Use the strategy "
            "'price' or 'centralized'."
        )


def integer_inputs(problem: Problem) -> list[str]:
    """The names of the on/off and staged inputs."""
    names = []
    for local in problem.subsystems:
        quantities = dict.fromkeys(local.layout.variables[at][0] for at in local.layout.integers)
        names += [local.variable_names[quantity] for quantity in quantities]
    return [name for name in names if name in problem.input_names]


def _rounded(local: LocalProblem, variables: np.ndarray) -> np.ndarray:
    integers = list(local.layout.integers)
    found = variables[integers]
    nearest = np.round(found) + 0.0  # which turns -0 into 0
    exact = variables.copy()
    exact[integers] = np.where(np.abs(found - nearest) < _SOLVERS_ERROR, nearest, found)
    return exact
