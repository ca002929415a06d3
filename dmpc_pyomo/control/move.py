"""What a controller gives back at each sample: the move, and the plan that it is the first step of."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.compiler import names as naming
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.compiler.problem import LocalSolution
from dmpc_pyomo.compiler.rewrites.kinks import exact_contributions
from dmpc_pyomo.compiler.row_limits import RowLimits

# A subsystem's solution belongs to the plan if their inputs differ by no more than this share of their size.
_SAME_INPUTS = 1e-4


class PlanTable:
    """One sample's plan in the solvers' terms, which becomes a table when somebody reads it."""

    def __init__(
        self,
        formulation: Formulation,
        parameters: np.ndarray,
        inputs: np.ndarray,
        plan: Any,
        solutions: Callable[[], list[LocalSolution]] | None,
        unsolved: list[int],
    ) -> None:
        """`inputs` are the move and `plan` is the planner's. `solutions` is None if the whole solve failed."""
        self._formulation, self._parameters, self._inputs, self._plan = formulation, parameters, inputs, plan
        self._fetch, self._unsolved = solutions, unsolved
        self._solutions: list[LocalSolution] | None = None

    def detach(self) -> None:
        """Take the solutions from the planner, whose next solve overwrites them."""
        fetch, self._fetch = self._fetch, None
        try:
            self._solutions = self._solutions if fetch is None else fetch()
        except DmpcError:  # nobody was due, or a worker was lost
            self._solutions = None

    @functools.cached_property
    def table(self) -> pd.DataFrame:
        """The plan by time within the horizon, with a column for each name."""
        formulation, problem = self._formulation, self._formulation.problem
        none = np.empty(0)
        solutions = [LocalSolution(self.variables(local), none, none, none) for local in problem.subsystems]
        values = naming.values_by_name(formulation, solutions, self._parameters)
        contributions = exact_contributions(problem, self._plan.contributions, solutions, self._parameters)
        values |= naming.resources_by_name(problem, contributions, RowLimits(problem)(self._parameters)[1])
        return pd.DataFrame(values, index=pd.Index(problem.times, name="time", dtype=float))

    def solutions(self) -> dict[int, LocalSolution]:
        """Those of the subsystems that were solved, by index."""
        self.detach()
        return {index: one for index, one in enumerate(self._solutions or ()) if index not in self._unsolved}

    def variables(self, local: Any) -> np.ndarray:
        """A subsystem's variables. Only its inputs are known if it has no solution that goes with them."""
        self.detach()
        planned = self._plan.inputs[local.inputs]
        places = np.array(local.layout.plan[: planned.size], dtype=np.intp).reshape(planned.shape)
        variables = np.full(len(local.guess), np.nan)
        if self._solutions is not None and local.index not in self._unsolved:
            solved = self._solutions[local.index].variables
            sizes = np.abs(planned).max(axis=1, keepdims=True, initial=0.0)
            sizes = sizes + local.scale[[local.layout.variables[place][0] for place in places[:, 0]], None]
            if (np.abs(solved[places] - planned) <= _SAME_INPUTS * sizes).all():
                variables = solved.copy()
        variables[places] = planned
        variables[places[:, 0]] = self._inputs[local.inputs]
        return variables


class _Planned:
    """Keeps the plan out of a move's fields, so that `asdict`, `vars` and `==` see plain data."""

    __slots__ = ("_prediction",)
    _prediction: PlanTable | pd.DataFrame


@dataclass(frozen=True)
class Move(_Planned):
    """The result of one step of a controller.

    Attributes:
        inputs: The value to apply over the sample that starts now, by input.
        status: "converged", "early" (out of rounds or time) or "fallback".
        rounds: How many rounds of coordination the sample took.
        reason: Why the status is not "converged".
        prices: Each coupling's price at the start of the horizon.
        estimates: An estimator's states and disturbances.
        bound: With on/off or staged inputs, the cost of the relaxed problem over the horizon, which no plan can beat.
            It is None without them, or if that problem was not solved.

    Example:
        ```python
        move = dmpc.Controller(flowsheet).step({"unit[0].c": 0.5, "unit[0].T": 340, "unit[1].c": 0.5, "unit[1].T": 340})
        print(move.status, move.inputs)
        ```
    """

    inputs: dict[str, float]
    status: Literal["converged", "early", "fallback"]
    rounds: int
    reason: str
    prices: dict[str, float] = field(default_factory=dict)
    estimates: dict[str, float] = field(default_factory=dict)
    bound: float | None = None

    @property
    def plan(self) -> pd.DataFrame:
        """What the controller predicts, by time from now, with a column for each name. It is built when first read.

        The rows are time 0 and the collocation points. An input or a signal stands at the start of the sample over
        which it holds, and is NaN between. A subsystem that could not be solved has only its inputs.

        Example:
            `controller.step(states).plan["tank.level"].plot()`
        """
        prediction = getattr(self, "_prediction", None)
        if prediction is None:
            raise DmpcError("This move did not come from a controller's step, so it has no plan.")
        return prediction.table if isinstance(prediction, PlanTable) else prediction

    def _with_plan(self, prediction: PlanTable | pd.DataFrame) -> Move:
        object.__setattr__(self, "_prediction", prediction)
        return self

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | ({"plan": self.plan} if hasattr(self, "_prediction") else {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: value for name, value in state.items() if name != "plan"})
        if "plan" in state:
            self._with_plan(state["plan"])
