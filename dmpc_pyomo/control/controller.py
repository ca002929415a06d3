"""The public face of a control loop."""

from __future__ import annotations

import copy
import os
import pickle
from collections.abc import Collection, Mapping
from typing import Any

from dmpc_pyomo._arguments import known_options
from dmpc_pyomo.agent.estimation.estimator import Estimator
from dmpc_pyomo.control.assembly import controller_loop
from dmpc_pyomo.control.decider import SampleData
from dmpc_pyomo.control.move import Move
from dmpc_pyomo.control.pickling import pickled
from dmpc_pyomo.coordination.strategy import Strategy
from dmpc_pyomo.files.checkpoint import read_checkpoint, write_checkpoint


class Controller:
    """Receding-horizon control of a flowsheet.

    Bounds, weights, capacities and mutable Params that are changed on the flowsheet count from the next step.
    With `rates="separate"`, each sample rate is coordinated alone, with the inputs of the others held.
    A flowsheet that declares a Measurement has a Kalman filter, unless `estimator` says otherwise.

    A controller can be copied with `copy.deepcopy` and pickled between any two steps. The copy has its own
    `flowsheet`, is compiled anew, and solves in its own process. To keep a controller for long, use `save`.

    Args:
        flowsheet: The plant and its control problem.
        strategy: A name such as "price", "admm" or "centralized", or a strategy with options.
        estimator: "kalman", "mhe" or an `Estimator`. A flowsheet with a `Measurement` has a Kalman filter by default.
        rates: With "separate", subsystems of different sample times are not coordinated with each other.
        solver: The nonlinear solver, such as "cyipopt". By default it is the Ipopt that comes with CasADi.
        solver_options: Options for that solver, by its own names.
        workers: How many local processes solve the subsystems. By default this process does.
        client: A Dask client or a scheduler's address, in place of `workers`.
        follow_changes: With False, no step looks at the flowsheet again, which saves time on a large plant.
        start: The clock at the first sample. `fs.clock` and the signals' declared rules and sequences go by it.

    Raises:
        DmpcError: The flowsheet has a mistake or no time, or an argument is wrong.

    Example:
        ```python
        controller = dmpc.Controller(flowsheet)
        move = controller.step({"unit[0].c": 0.5, "unit[0].T": 340, "unit[1].c": 0.5, "unit[1].T": 340})
        ```
    """

    @known_options
    def __init__(
        self,
        flowsheet: Any,
        strategy: str | Strategy = "price",
        *,
        estimator: str | Estimator | None = None,
        rates: str = "joint",
        solver: str | None = None,
        solver_options: Mapping[str, Any] | None = None,
        workers: int | None = None,
        client: Any = None,
        follow_changes: bool = True,
        start: float = 0.0,
    ) -> None:
        self._flowsheet = flowsheet
        self._options: dict[str, Any] = {
            "estimator": estimator,
            "rates": rates,
            "solver": solver,
            "solver_options": solver_options,
            "follow_changes": follow_changes,
            "start": start,
        }
        self._loop = controller_loop(flowsheet, strategy, workers=workers, client=client, **self._options)

    @property
    def flowsheet(self) -> Any:
        """The flowsheet that this controller follows."""
        return self._flowsheet

    def step(
        self,
        states: Mapping[str, float],
        signals: Mapping[str, Any] | None = None,
        applied: Mapping[str, float] | None = None,
        *,
        manual: Collection[str] = (),
        deadline: float | None = None,
    ) -> Move:
        """The inputs for the sample that starts now.

        Args:
            states: The measured states by name. With an estimator they are the sensors' readings, and one that is
                left out or NaN skips its update.
            signals: By name, a number, a forecast with a value a sample, or a Series whose index is the time from now.
                A DataFrame has a column for each. One that is left out goes on as last given.
            applied: The inputs that the plant really had over the last sample. Rate limits, move weights, delays and
                estimators then count from these. One that is left out is taken to be what the last move asked for.
                At the first step, the plant is taken to have been at rest at these inputs, signals and measurements.
            manual: The names of the inputs that an operator has in this sample. They are planned to stay at their
                applied values, even outside their bounds, and the others are planned around them.
            deadline: The seconds that this step may take, if that is less than the strategy's own deadline.

        Returns:
            A move that is inside its bounds and rate limits whatever happened in the solve. Check its status.

        Raises:
            DmpcError: A name is unknown, or the flowsheet's structure has changed. The controller is left as it was.

        Example:
            `controller.step({"tank.level": 1.1}, applied={"tank.pump": 0.4}).inputs["tank.pump"]`
        """
        return self._loop.run_sample(SampleData(states, signals, applied, manual, deadline)).move

    def steady_target(self) -> dict[str, float]:
        """Where the plant is heading: `dmpc.steady_target` with the last step's signals, estimates and biases.

        Inputs in manual, and those of a subsystem that is taken out, stay where they are. Nothing is changed.

        Returns:
            Every variable and signal by name.

        Raises:
            InfeasibleError: The hard limits allow no steady state.
            ConvergenceError: The search failed.

        Example:
            `controller.steady_target()["tank.pump"]`
        """
        return self._loop.steady_target()

    def take_out(self, subsystem: str) -> None:
        """Stop coordinating a subsystem. It follows its last plan and then holds, within its bounds.

        Args:
            subsystem: Its name.

        Raises:
            DmpcError: There is no such subsystem.
        """
        self._loop.set_taken_out(subsystem, True)

    def put_back(self, subsystem: str) -> None:
        """Coordinate a subsystem again, from the next step.

        Args:
            subsystem: Its name.

        Raises:
            DmpcError: There is no such subsystem.
        """
        self._loop.set_taken_out(subsystem, False)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint, from which `restore` gives the same moves.

        Args:
            path: The JSON file, which is written all or nothing.

        Raises:
            DmpcError: The file cannot be written.
        """
        write_checkpoint(path, {"controller": self._loop.snapshot()})

    def restore(self, path: str | os.PathLike[str]) -> None:
        """Go on from a checkpoint of a controller with the same flowsheet and strategy.

        Args:
            path: A file that `save` wrote.

        Raises:
            DmpcError: The file is damaged, or is of another flowsheet or strategy.
        """
        self._loop.restore(read_checkpoint(path)["controller"], str(path))

    def close(self) -> None:
        """Release the workers, if there are any."""
        self._loop.close()

    def __enter__(self) -> Controller:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __copy__(self) -> Controller:
        return _rebuilt(type(self), *self._recipe())

    def __deepcopy__(self, memo: dict[int, Any]) -> Controller:
        return _rebuilt(type(self), *copy.deepcopy(self._recipe(), memo))

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (type(self), pickled(self._recipe()))

    def _recipe(self) -> tuple[Any, ...]:
        """The arguments of `_rebuilt` that give an equal controller."""
        self._loop.follow_flowsheet()
        added = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        snapshot = copy.deepcopy(self._loop.snapshot())
        return self._flowsheet, self._loop.decider.planner.strategy, self._options, snapshot, added


def _rebuilt(
    kind: type[Controller],
    flowsheet: Any,
    strategy: Strategy,
    options: dict[str, Any],
    snapshot: dict[str, Any],
    added: dict[str, Any],
) -> Controller:
    controller = object.__new__(kind)
    Controller.__init__(controller, flowsheet, strategy, **options)
    controller._loop.restore(snapshot, "of the copied controller")
    vars(controller).update(added)
    return controller


def _unpickled(kind: type[Controller], recipe: bytes) -> Controller:
    return _rebuilt(kind, *pickle.loads(recipe))
