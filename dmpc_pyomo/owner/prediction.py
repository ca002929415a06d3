"""A sample's plan under the user's names. It is worked out only when somebody reads it."""

from __future__ import annotations

import functools

import numpy as np
import pandas as pd

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.compiler.names import values_by_name
from dmpc_pyomo.compiler.problem import LocalProblem, LocalSolution, alike
from dmpc_pyomo.compiler.rewrites.chain import PlantSolution, declared_solution
from dmpc_pyomo.compiler.row_limits import RowLimits
from dmpc_pyomo.compiler.tapes.tape import evaluate
from dmpc_pyomo.owner.plan import SolveResult

# A subsystem's solution belongs to the plan if their inputs differ by no more than this share of their size.
_SAME_INPUTS = 1e-4
_NO_MULTIPLIER = 1e-8  # below what any of the solvers resolves


class PlanTable:
    """`inputs` are the move that was made safe. `unsolved` are the subsystems that follow their last plans."""

    def __init__(
        self,
        formulation: Formulation,
        parameters: np.ndarray,
        inputs: np.ndarray,
        result: SolveResult,
        unsolved: list[int],
    ) -> None:
        self.result = result
        self._formulation = formulation
        self._parameters = parameters
        self._inputs = inputs
        self._unsolved = unsolved

    @functools.cached_property
    def solutions(self) -> dict[int, LocalSolution]:
        """Those of the subsystems that were solved, by index. Read it before the next solve overwrites them."""
        try:
            found = [] if self.result.has_failed else self.result.solutions()
        except DmpcError:  # nobody was due, or a worker was lost
            found = []
        return {index: solution for index, solution in enumerate(found) if index not in self._unsolved}

    @functools.cached_property
    def table(self) -> pd.DataFrame:
        """The plan by time within the horizon, with a column for each name."""
        problem = self._formulation.problem
        solution = PlantSolution(
            problem=problem,
            parameters=self._parameters,
            variables=[self.variables(local) for local in problem.subsystems],
            totals=problem.couplings.total(self.result.plan.contributions),
            limits=RowLimits(problem)(self._parameters),
            prices=self.result.prices,
        )
        values = values_by_name(self._formulation, declared_solution(solution))
        return pd.DataFrame(values, index=pd.Index(problem.times, name="time", dtype=float))

    def variables(self, local: LocalProblem) -> np.ndarray:
        """A subsystem's variables. Only its inputs are known if it has no solution that goes with them."""
        planned = self.result.plan.inputs[local.inputs]
        places = np.array(local.layout.plan[: planned.size], dtype=np.intp).reshape(planned.shape)
        variables = np.full(len(local.guess), np.nan)
        if local.index in self.solutions:
            solved = self.solutions[local.index].variables
            quantities = [local.layout.variables[place][0] for place in places[:, 0]]
            sizes = np.abs(planned).max(axis=1, keepdims=True, initial=0.0) + local.scale[quantities, None]
            if (np.abs(solved[places] - planned) <= _SAME_INPUTS * sizes).all():
                variables = solved.copy()
        variables[places] = planned
        variables[places[:, 0]] = self._inputs[local.inputs]
        return variables

    def active_constraints(self) -> dict[str, float]:
        """The inequalities that hold the plan back, each with the first time at which it does."""
        problem = self._formulation.problem
        limited = [problem.subsystems[index] for index in self.solutions]
        found: dict[str, float] = {}
        for group in alike(local for local in limited if local.layout.inequalities):
            solutions = [self.solutions[local.index] for local in group]
            variables = np.array([solution.variables for solution in solutions])
            rows = evaluate([local.bound_tape for local in group], variables, self._parameters)["inequalities"]
            for local, solution, room in zip(group, solutions, np.abs(rows), strict=True):
                # Of a row's multiplier and the room that it leaves, one is zero but for the solver's tolerance.
                is_active = solution.inequality_multipliers > room + _NO_MULTIPLIER
                for (name, point), binds in zip(local.declared.layout.inequalities, is_active, strict=False):
                    if binds:
                        found.setdefault(local.declared.constraint_names[name], problem.times[point or 0])
        return found
