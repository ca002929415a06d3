"""What a controller gives back at each sample: the move, and the plan that it is the first step of."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Literal

import pandas as pd

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.owner.prediction import PlanTable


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
