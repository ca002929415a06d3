"""A bound on the tracking error of a linear MPC under model error (Al-Gherwi, Budman and Elkamel)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dmpc_pyomo._errors import DmpcError, suggestion
from dmpc_pyomo.analysis import arguments
from dmpc_pyomo.analysis.arguments import Array, Partition, Subsystems
from dmpc_pyomo.analysis.gain.lmi import common_gain
from dmpc_pyomo.analysis.gain.loop import Predictor, close_loop
from dmpc_pyomo.analysis.gain.peak_gain import peak_gain
from dmpc_pyomo.analysis.realization import Realization, realize

_STRATEGIES = ("centralized", "decentralized", "nash")


@dataclass(frozen=True)
class RobustGain:
    """The result of `robust_gain`. `float()` gives its `gamma`.

    Attributes:
        gamma: The bound on the gain from set-point to tracking error.
        vertex_norms: The H-infinity norm of the loop around each plant, which is infinite if it is unstable.
        move_weight: The weight of each input's moves.

    Example:
        ```python
        model = control.c2d(control.ss(-np.eye(2), [[1, 0.5], [0.3, 1]], np.eye(2), 0), 0.5)
        dmpc.robust_gain(model, [model]).gamma
        ```
    """

    gamma: float
    vertex_norms: tuple[float, ...]
    move_weight: tuple[float, ...]

    def __float__(self) -> float:
        return self.gamma


def robust_gain(
    model: Any,
    plants: Any,
    subsystems: Subsystems | None = None,
    strategy: str = "nash",
    horizon: int = 20,
    control_horizon: int = 5,
    move_weight: ArrayLike = 0.1,
    setpoint_filter: float = 0.99,
    error_weight: ArrayLike = 1.0,
) -> RobustGain:
    """Bound the gain from set-point to tracking error, over the loops around some plants and every blend of them.

    Args:
        model: The controller's model, a discrete python-control system.
        plants: The vertex plants, all in the same states.
        subsystems: Pairs (inputs, outputs), by index or name. By default input i goes with output i.
        strategy: "centralized", "decentralized" or "nash".
        horizon: The samples predicted.
        control_horizon: The moves planned.
        move_weight: The weight of a squared move: one number, or one for each input.
        setpoint_filter: The pole of the first-order filter on the set-point, from 0 to below 1.
        error_weight: W in the error W (filtered set-point - output): a number, a diagonal or a matrix. It weights the
            bound, and does not change the controller.

    Returns:
        The bound. It is infinite if a loop is unstable, or the loops share no Lyapunov function.

    Raises:
        DmpcError: An argument is wrong.
        ConvergenceError: The semidefinite program gave no bound that passes the check.

    Example:
        ```python
        model = control.c2d(control.ss(-np.eye(2), [[1, 0.5], [0.3, 1]], np.eye(2), 0), 0.5)
        float(dmpc.robust_gain(model, [model]))
        ```
    """
    study = Study(model, plants, subsystems, strategy, horizon, control_horizon, setpoint_filter, error_weight)
    weights = arguments.vector("move_weight", move_weight, study.inputs, "input")
    if (weights < 0).any():
        raise DmpcError(f"move_weight is {move_weight!r}. Give weights of at least 0.")
    return study.gain(weights)


class Study:
    """A checked analysis, with only the move weights left to choose."""

    def __init__(
        self,
        model: Any,
        plants: Any,
        subsystems: Subsystems | None,
        strategy: str,
        horizon: int,
        control_horizon: int,
        setpoint_filter: float,
        error_weight: ArrayLike,
    ) -> None:
        if strategy not in _STRATEGIES:
            raise DmpcError(f"Robustness analysis has no strategy {strategy!r}. {suggestion(strategy, _STRATEGIES)}")
        if arguments.count("control_horizon", control_horizon) > arguments.count("horizon", horizon):
            raise DmpcError(f"control_horizon is {control_horizon}. Give at most the horizon, {horizon}.")
        self.setpoint_filter = arguments.number("setpoint_filter", setpoint_filter, zero_allowed=True)
        if self.setpoint_filter >= 1:
            raise DmpcError(f"setpoint_filter is {setpoint_filter}, which never settles. Give less than 1.")
        nominal, self.plants = realize(model, plants)
        self.inputs: int = model.ninputs
        self.error_weight = arguments.weight_matrix("error_weight", error_weight, model.noutputs, "output")
        if not self.error_weight.any():
            raise DmpcError("error_weight is zero, so no error counts. Weight at least one output.")
        partition = _partition(model, subsystems, strategy)
        self.predictor = Predictor(nominal, partition, strategy, horizon, control_horizon)

    def loops(self, move_weight: Array) -> list[Realization]:
        law = self.predictor.law(move_weight)
        return [close_loop(law, plant, self.setpoint_filter, self.error_weight) for plant in self.plants]

    def gain(self, move_weight: Array) -> RobustGain:
        loops = self.loops(move_weight)
        norms = tuple(peak_gain(loop) for loop in loops)
        gamma = max(norms)
        if len(loops) > 1 and gamma < np.inf:
            gamma = common_gain(loops, gamma)
        return RobustGain(float(gamma), norms, tuple(move_weight.tolist()))


def _partition(model: Any, subsystems: Subsystems | None, strategy: str) -> Partition:
    if subsystems is not None:
        return arguments.partition(subsystems, model.input_labels, model.output_labels, "output")
    if strategy == "centralized":
        return [(list(range(model.ninputs)), list(range(model.noutputs)))]
    if model.ninputs != model.noutputs:
        raise DmpcError(
            f"The model has {model.ninputs} inputs and {model.noutputs} outputs, so they cannot be paired "
            "one to one. Give subsystems, a list of pairs (inputs, outputs)."
        )
    return [([index], [index]) for index in range(model.ninputs)]
