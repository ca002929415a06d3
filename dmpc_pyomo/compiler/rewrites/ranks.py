"""Ranked limits reach the solvers as soft ones, each moved out by an *allowance* that is a parameter.

`coordination/ranks.py` finds the allowances, by a sequence of solves. The way back adds them to the slacks, so that
those tell by how much the declared limits are broken.
"""

from __future__ import annotations

from dataclasses import replace

from dmpc_pyomo._errors import DmpcError, listing
from dmpc_pyomo._text import counted
from dmpc_pyomo.compiler.penalties import SoftLimit
from dmpc_pyomo.compiler.problem import Problem
from dmpc_pyomo.compiler.rewrites.chain import PlantSolution, Rewrite


class RankedLimits(Rewrite):
    """The tapes already have the allowances. It keeps plain data only, since a problem travels to the workers."""

    feature = "ranks"

    def __init__(self, limits: list[SoftLimit], has_branches: bool) -> None:
        self._limits = [limit for limit in limits if limit.softening.rank]
        self._names = [limit.softening.name.removesuffix(".slack") for limit in self._limits]
        if self._limits and has_branches:
            raise DmpcError(
                f"A plant with an Uncertain cannot have ranked limits, such as '{self._names[0]}', since each branch "
                "would give up others. Use soft= with penalties, or make the Uncertain a Param."
            )

    def accepts(self, problem: Problem) -> bool:
        return bool(self._limits)

    def invert(self, solution: PlantSolution) -> PlantSolution:
        variables = [own.copy() for own in solution.variables]
        for subsystem, softening, _ in self._limits:
            allowances = solution.parameters[list(softening.allowances.values())]
            variables[subsystem][list(softening.slacks.values())] += allowances
        return replace(solution, variables=variables)

    def refusal(self, strategy: str) -> str:
        return (
            f"'{strategy}' cannot keep to the ranks of limits, which {listing(self._names)} have. Use the strategy "
            "'price' or 'centralized'."
        )

    def summary(self) -> str:
        ranks = {limit.softening.rank for limit in self._limits}
        return f"It has {counted(len(self._limits), 'ranked limit')}, in {counted(len(ranks), 'rank')}."
