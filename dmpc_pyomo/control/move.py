"""What a controller gives back at each sample: the move, and the plan that it is the first step of."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Literal

import pandas as pd

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo._names import either_spelling
from dmpc_pyomo.owner.prediction import PlanTable

# What a move works out when it is read: each one's key in a pickle, and its name in a `PlanTable`.
_ON_DEMAND = {"plan": "table", "limits": "limit_table", "free_response": "free_response", "costs": "costs"}


class _Planned:
    """Keeps the plan out of a move's fields, so that `asdict`, `vars` and `==` see plain data."""

    __slots__ = ("_prediction",)
    _prediction: PlanTable | dict[str, Any]  # a pickle has the finished tables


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

    def __post_init__(self) -> None:
        for name in ("inputs", "prices", "estimates"):
            object.__setattr__(self, name, either_spelling(getattr(self, name)))

    @property
    def plan(self) -> pd.DataFrame:
        """What the controller predicts, by time from now, with a column for each name. It is built when first read.

        The rows are time 0 and the collocation points. An input or a signal stands at the start of the sample over
        which it holds, and is NaN between. A subsystem that could not be solved has only its inputs.

        Example:
            `controller.step(states).plan["tank.level"].plot()`
        """
        return self._read("plan")

    @property
    def limits(self) -> pd.DataFrame:
        """The limits that the plan touches or passes, with a row for each side and time. It is built when first read.

        `name` is that of a bounded variable, a constraint or a shared resource, or an input's with ".rate_limit".
        `side` is "lower" or "upper", and `time` is as in `plan`. `price` is what one unit of room at that time would
        take off the plan's cost. `violation` is how far the plan passes the limit, in the limit's own unit.

        Example:
            `move.limits.groupby(["name", "side"])["price"].sum()` is the worth of moving each limit for good.
        """
        return self._read("limits")

    @property
    def free_response(self) -> pd.DataFrame:
        """As `plan`, if every input stayed at its last value, whatever the limits. It is built when first read.

        It is NaN from where the model has no solution, as when a tank runs dry.

        Example:
            `(move.plan - move.free_response)["tank.level"]` is what the planned moves do to the level.
        """
        return self._read("free_response")

    @property
    def costs(self) -> pd.Series:
        """The plan's cost over the horizon, by term. It is built when first read.

        A term is a `Cost`, an input's moves as "pump.move_weight", or a soft limit's "level.penalty".

        Example:
            `move.costs.sort_values()`
        """
        return self._read("costs")

    def _read(self, name: str) -> Any:
        prediction = getattr(self, "_prediction", None)
        if prediction is None:
            raise DmpcError(f"This move did not come from a controller's step, so it has no {name}.")
        if isinstance(prediction, PlanTable):
            return getattr(prediction, _ON_DEMAND[name])
        if name not in prediction:
            raise DmpcError(f"This move was pickled by a release that kept no {name}.")
        return prediction[name]

    def _with_plan(self, prediction: PlanTable | dict[str, Any]) -> Move:
        object.__setattr__(self, "_prediction", prediction)
        return self

    def __getstate__(self) -> dict[str, Any]:
        """A pickle leaves the controller behind, so all that could be read later is built now."""
        prediction = getattr(self, "_prediction", {})
        if isinstance(prediction, PlanTable):
            prediction = {name: self._read(name) for name in _ON_DEMAND}
        return vars(self) | prediction

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: value for name, value in state.items() if name not in _ON_DEMAND})
        if "plan" in state:
            self._with_plan({name: value for name, value in state.items() if name in _ON_DEMAND})
