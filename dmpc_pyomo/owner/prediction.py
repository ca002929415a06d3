"""A sample's plan under the user's names, and what explains it. Each is worked out only when somebody reads it."""

from __future__ import annotations

import functools

import numpy as np
import pandas as pd

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo._names import either_spelling
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.compiler.names import values_by_name
from dmpc_pyomo.compiler.problem import LocalProblem, LocalSolution
from dmpc_pyomo.compiler.rewrites.chain import PlantSolution, declared_solution
from dmpc_pyomo.compiler.rewrites.kinks import tightened
from dmpc_pyomo.compiler.row_limits import RowLimits
from dmpc_pyomo.owner.free_response import held_plant
from dmpc_pyomo.owner.plan import SolveResult
from dmpc_pyomo.owner.plan_costs import cost_by_term
from dmpc_pyomo.owner.plan_limits import Limit, limit_table, own_limits, resource_limits, uses_slack
from dmpc_pyomo.owner.solved import Solved
from dmpc_pyomo.protocol.grid import Runs
from dmpc_pyomo.protocol.messages import Mode

# A subsystem's solution belongs to the plan if their inputs differ by no more than this share of their size.
_SAME_INPUTS = 1e-4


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
        # A change of a bound replaces these arrays, so they stay as this sample had them.
        self._bounds = [(local.lower, local.upper) for local in formulation.problem.subsystems]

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
        variables = [self.variables(local) for local in problem.subsystems]
        return self._by_time(variables, problem.couplings.total(self.result.plan.contributions))

    @functools.cached_property
    def free_response(self) -> pd.DataFrame:
        """The same, if no input moved."""
        subsystems = self._formulation.problem.subsystems
        starts = [self._solved.solutions[one.index].variables if self._has(one) else one.guess for one in subsystems]
        counts = [len(local.declared.guess) for local in subsystems]
        is_live = ~np.isin(np.arange(len(subsystems)), self._unsolved)
        declared, totals = held_plant(self._formulation).respond(
            self._parameters,
            [start[:count] for start, count in zip(starts, counts, strict=True)],
            self.result.plan.contributions,
            is_live,
        )
        pairs = zip(subsystems, declared, starts, strict=True)
        variables = [
            tightened(local, np.append(own, start[len(own) :]), self._parameters) for local, own, start in pairs
        ]
        return self._by_time(variables, totals)

    @functools.cached_property
    def limits(self) -> list[Limit]:
        """Those that the plan touches or passes, at each time."""
        return [*own_limits(self._solved), *self._resource_limits]

    @functools.cached_property
    def limit_table(self) -> pd.DataFrame:
        return limit_table(self.limits)

    def given_up(self) -> list[Limit]:
        """Those that it passes. That takes next to no time in a sample that has converged within all its limits."""
        result = self.result
        is_soft = any(builder.softenings for builder in self._formulation.builders)
        is_exact = result.converged and not result.breaches and (result.modes != Mode.HOLDING).all()
        if is_exact and not (is_soft and uses_slack(self._solved)):
            return []
        limits = own_limits(self._solved) if is_exact else self.limits
        return [limit for limit in limits if limit.violation > 0]

    @functools.cached_property
    def costs(self) -> pd.Series:
        return either_spelling(cost_by_term(self._solved))

    def coupling_sizes(self) -> dict[str, float]:
        """The most that each declared coupling's terms add up to, without their signs."""
        problem = self._formulation.problem
        totals = problem.couplings.total(np.abs(self.result.plan.contributions))
        largest = Runs(problem.couplings.labels).largest(totals)
        return dict(zip(problem.nominal.couplings.names, largest.tolist(), strict=False))

    def variables(self, local: LocalProblem) -> np.ndarray:
        """A subsystem's variables. Only its inputs are known if it has no solution that goes with them."""
        planned = self.result.plan.inputs[local.inputs]
        places = _input_places(local, planned)
        variables = (
            self.solutions[local.index].variables.copy() if self._has(local) else np.full_like(local.guess, np.nan)
        )
        variables[places] = planned
        variables[places[:, 0]] = self._inputs[local.inputs]
        return variables

    def _has(self, local: LocalProblem) -> bool:
        """Whether it has a solution that goes with its planned inputs."""
        if local.index not in self.solutions:
            return False
        planned = self.result.plan.inputs[local.inputs]
        places = _input_places(local, planned)
        quantities = [local.layout.variables[place][0] for place in places[:, 0]]
        sizes = np.abs(planned).max(axis=1, keepdims=True, initial=0.0) + local.scale[quantities, None]
        return bool((np.abs(self.solutions[local.index].variables[places] - planned) <= _SAME_INPUTS * sizes).all())

    @functools.cached_property
    def _solved(self) -> Solved:
        subsystems = self._formulation.problem.subsystems
        solutions = {index: one for index, one in self.solutions.items() if self._has(subsystems[index])}
        return Solved(self._formulation, self._parameters, self._bounds, self.result, solutions)

    @functools.cached_property
    def _row_limits(self) -> tuple[np.ndarray, np.ndarray]:
        return RowLimits(self._formulation.problem)(self._parameters)

    @property
    def _resource_limits(self) -> list[Limit]:
        totals = self._formulation.problem.couplings.total(self.result.plan.contributions)
        return resource_limits(self._solved, totals, self._row_limits)

    def _by_time(self, variables: list[np.ndarray], totals: np.ndarray) -> pd.DataFrame:
        problem = self._formulation.problem
        solution = PlantSolution(problem, self._parameters, variables, totals, self._row_limits, self.result.prices)
        values = values_by_name(self._formulation, declared_solution(solution))
        return either_spelling(pd.DataFrame(values, index=pd.Index(problem.times, name="time", dtype=float)))


def _input_places(local: LocalProblem, planned: np.ndarray) -> np.ndarray:
    """The variable of each input in each sample."""
    return np.array(local.layout.plan[: planned.size], dtype=np.intp).reshape(planned.shape)
