"""The controller: from measurements to a move that is always safe, and says how it came about."""

from __future__ import annotations

import copy
import logging
import os
import pickle
import time
import weakref
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dmpc_pyomo._arguments import known_options, one_of, positive
from dmpc_pyomo._collector import collector_paused
from dmpc_pyomo._errors import DmpcError, listing, suggestion
from dmpc_pyomo.agent.estimation.estimator import Estimator, estimator_for
from dmpc_pyomo.agent.estimation.output_feedback import OutputFeedback
from dmpc_pyomo.agent.feed import Feed, Gauges
from dmpc_pyomo.agent.safety.filter import Safety
from dmpc_pyomo.agent.safety.integer import IntegerSafety
from dmpc_pyomo.compiler.changes.detector import ChangeDetector
from dmpc_pyomo.compiler.dae.input_constraints import InputLimits, input_limits
from dmpc_pyomo.compiler.dae.receding import check_closed_loop
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.control.manual import ManualInputs
from dmpc_pyomo.control.move import Move, PlanTable
from dmpc_pyomo.control.own_model import History
from dmpc_pyomo.control.pickling import pickled
from dmpc_pyomo.control.state_feedback import StateFeedback
from dmpc_pyomo.coordination.strategy import Strategy
from dmpc_pyomo.files.checkpoint import fingerprint, read_checkpoint, write_checkpoint
from dmpc_pyomo.owner.view import SolveResult
from dmpc_pyomo.planning.kinks.planner import KinkPlanner
from dmpc_pyomo.planning.multirate import solve_instant
from dmpc_pyomo.planning.overshoot import OvershootWatch
from dmpc_pyomo.protocol.messages import Mode
from dmpc_pyomo.solvers.reductions import all_of, any_of

_log = logging.getLogger("dmpc_pyomo")
_REASONS_SHOWN = 5
_NONE = np.empty(0, dtype=np.intp)
_UNMOVED = 1e-6, 1e-12  # the relative and the absolute change of a held input that is only roundoff
# Of a long gap, only this many samples are simulated: an estimator has then forgotten what it knew.
_MOST_SKIPS_FOLLOWED = 200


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

    Raises:
        DmpcError: The flowsheet has a mistake or no time, or an argument is wrong.

    Example:
        ```python
        controller = dmpc.Controller(flowsheet)
        move = controller.step({"unit[0].c": 0.5, "unit[0].T": 340, "unit[1].c": 0.5, "unit[1].T": 340})
        ```
    """

    @known_options
    @collector_paused()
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
    ) -> None:
        is_separate = one_of("choice of rates", rates, ("joint", "separate")) == "separate"
        self._formulation = formulation = self._formulate(flowsheet)
        self._problem = problem = formulation.problem
        if not formulation.model_index.dynamic:
            raise DmpcError(f"'{problem.outline.name}' has no time, so there is nothing to control. Use dmpc.solve.")
        check_closed_loop(formulation, "k")
        limits = input_limits(formulation)
        estimates = estimator is not None or any(unit.measurements for unit in formulation.model_index.units)
        self._feedback: StateFeedback | OutputFeedback = (
            OutputFeedback(formulation, estimator_for(estimator)) if estimates else StateFeedback(formulation)
        )
        self._feed, self._history = Feed(formulation), History(formulation)
        self._parameters, self._watch = self._feed.parameters, ChangeDetector(formulation)
        self._safety = self._safety_for(limits)
        self._periods = np.array([local.period for local in problem.subsystems])
        self._is_separate = is_separate and len(set(self._periods)) > 1
        self._input_owner = np.repeat(np.arange(len(self._periods)), [len(one.inputs) for one in problem.subsystems])
        self._is_out = np.zeros(len(self._periods), dtype=bool)
        self._sample = 0
        self._outcome: SolveResult | None = None
        self._reasons: dict[int, str] = {}  # why some subsystems had no optimal plan in the last step
        self._inputs, self._manual = Gauges("input", problem.input_names), ManualInputs(problem)
        self._passed: np.ndarray | None = None  # the parameters of the sample that has just passed
        self._has_planned = np.zeros(len(self._periods), dtype=bool)
        self._is_starting = True  # whether some subsystem has yet to make its first plan
        self._prediction: Callable[[], PlanTable | None] = lambda: None  # the last move's, while anyone has that
        self._options = {"estimator": estimator, "rates": rates, "solver": solver, "solver_options": solver_options}
        self._flowsheet = flowsheet
        self._planner = KinkPlanner(problem, strategy, solver, solver_options, workers, client)
        self._planner.recovers = True
        self._overshoots = OvershootWatch(problem)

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
        started = time.perf_counter()
        parameters, planner = self._parameters, self._planner
        measured, is_given = self._feedback.read(states)
        forecasts = self._feed.read(signals)
        real = None if applied is None else self._inputs.read(applied)
        is_manual = self._inputs.read(_as_keys(manual))[1] if len(manual) else None
        deadline = deadline if deadline is None else positive("deadline", deadline, or_zero=True)
        self._follow_flowsheet()
        self._keep_last_plan()
        troubles = self._feed.take(forecasts)
        if breach := self._formulation.conditions.breach(parameters):
            troubles.append(breach)
        if real is not None:
            troubles += self._take_applied(*real)
        if is_manual is not None or self._manual.values:
            self._hold(is_manual)
        waits = -self._sample % self._periods
        is_due = waits == 0
        frozen = self._feedback.take(measured, is_given, is_due, parameters)
        self._history.record(self._passed, parameters)
        self._formulation.penalties.follow(parameters)
        if any_of(self._is_out):
            frozen |= dict.fromkeys(self._is_out.nonzero()[0].tolist(), "it is taken out of coordination")
        modes = np.where(is_due, Mode.FREE, Mode.HOLDING)
        for index in frozen:
            modes[index] = Mode.FROZEN
        planner.deadline = deadline
        self._outcome = outcome = self._solve(modes, waits, started)
        if planner.seconds_left(started) > time.perf_counter() - started:  # a look may take as long as a solve
            self._overshoots.warn(outcome, parameters)
        frozen |= {index: failure.reason for index, failure in outcome.failures.items()}
        self._reasons = {index: why for index, why in outcome.breaches.items() if index is not None} | frozen
        troubles += self._describe_troubles(frozen, outcome)
        with np.errstate(all="ignore"):
            inputs, unmet = self._safe_inputs(outcome, is_due)
        troubles += unmet
        move = self._move(inputs, outcome, troubles)
        if self._is_starting and not outcome.has_failed:
            self._has_planned |= outcome.modes != Mode.FROZEN
            self._is_starting = not self._has_planned.all()
        passed = self._pass_sample(inputs, outcome.plan.next_states if move.status == "converged" else None)
        solutions = None if outcome.has_failed else outcome.solutions
        prediction = PlanTable(self._formulation, passed, inputs, outcome.plan, solutions, list(frozen))
        self._prediction = weakref.ref(prediction)
        return move._with_plan(prediction)

    def take_out(self, subsystem: str) -> None:
        """Stop coordinating a subsystem. It follows its last plan and then holds, within its bounds.

        Args:
            subsystem: Its name.

        Raises:
            DmpcError: There is no such subsystem.
        """
        self._is_out[self._index_of(subsystem)] = True

    def put_back(self, subsystem: str) -> None:
        """Coordinate a subsystem again, from the next step.

        Args:
            subsystem: Its name.

        Raises:
            DmpcError: There is no such subsystem.
        """
        self._is_out[self._index_of(subsystem)] = False

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint, from which `restore` gives the same moves.

        Args:
            path: The JSON file, which is written all or nothing.

        Raises:
            DmpcError: The file cannot be written.
        """
        write_checkpoint(path, {"controller": self._snapshot()})

    def restore(self, path: str | os.PathLike[str]) -> None:
        """Go on from a checkpoint of a controller with the same flowsheet and strategy.

        Args:
            path: A file that `save` wrote.

        Raises:
            DmpcError: The file is damaged, or is of another flowsheet or strategy.
        """
        self._restore(read_checkpoint(path)["controller"], str(path))

    def close(self) -> None:
        """Release the workers, if there are any."""
        self._keep_last_plan()
        self._planner.close()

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

    def _formulate(self, flowsheet: Any) -> Formulation:
        return Formulation(flowsheet)

    def _safety_for(self, limits: InputLimits) -> Safety:
        return (IntegerSafety if limits.is_integer.any() else Safety)(self._problem, limits)

    def _solve(self, modes: np.ndarray, waits: np.ndarray, started: float) -> SolveResult:
        return solve_instant(self._planner, self._parameters, modes, waits, started, self._is_separate)

    def _safe_inputs(self, outcome: SolveResult, is_due: np.ndarray) -> tuple[np.ndarray, list[str]]:
        """The plan's first inputs made safe, and what is wrong with them all the same."""
        problem, wanted = self._problem, outcome.plan.inputs[:, 0]
        held = _NONE if all_of(is_due) else (~is_due)[self._input_owner].nonzero()[0]
        if len(held):
            wanted = wanted.copy()
            wanted[held] = self._parameters[problem.slots.last_inputs[held]]
        inputs, unmet = self._secure(wanted, outcome.modes[self._input_owner] != Mode.FREE)
        troubles = [unmet] if unmet else []
        if len(held) and len(forced := held[~np.isclose(inputs[held], wanted[held], *_UNMOVED)]):
            troubles.append(f"a limit forces {listing(problem.input_names[i] for i in forced)} to move between samples")
        return inputs, troubles

    def _secure(self, wanted: np.ndarray, is_reluctant: np.ndarray) -> tuple[np.ndarray, str]:
        return self._safety.secure(wanted, self._parameters, is_reluctant)

    def _recipe(self) -> tuple[Any, ...]:
        """The arguments of `_rebuilt` that give an equal controller."""
        self._follow_flowsheet()
        added = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        return self._flowsheet, self._planner.strategy, self._options, copy.deepcopy(self._snapshot()), added

    def _follow_flowsheet(self) -> None:
        if self._watch.has_changed(has_spare_core=self._planner.has_workers):  # they are idle between samples
            held = self._manual.values
            self._manual.hold({})
            try:
                self._watch.apply(self._parameters)
            finally:
                self._manual.hold(held)
            self._bounds_changed()

    def _bounds_changed(self) -> None:
        self._safety.read_bounds(list(self._manual.values))
        self._planner.bounds_changed()

    def _keep_last_plan(self) -> None:
        if (prediction := self._prediction()) is not None:
            prediction.detach()

    def _take_applied(self, values: np.ndarray, is_given: np.ndarray) -> list[str]:
        """Correct the record of the last sample, and return what was wrong with the values."""
        problem, slots = self._problem, self._problem.slots.last_inputs
        is_usable, asked = np.isfinite(values), self._parameters[slots]
        inputs = np.where(is_usable, values, asked)
        if (is_other := inputs != asked).any():
            self._parameters[slots] = inputs
            if self._passed is not None:
                self._feedback.pass_sample(inputs, None, self._passed)
            # A subsystem that cannot make its first plan stays where the plant is, and not at its declared inputs.
            self._plan_to_stay(is_other & ~self._has_planned[self._input_owner])
        if not (bad := [problem.input_names[at] for at in np.flatnonzero(is_given & ~is_usable)]):
            return []
        return [f"the applied value of {listing(bad)} is not a finite number, so the last move is assumed"]

    def _hold(self, is_manual: np.ndarray | None) -> None:
        positions = [] if is_manual is None else np.flatnonzero(is_manual).tolist()
        last = self._parameters[self._problem.slots.last_inputs]
        if (values := {position: float(last[position]) for position in positions}) != self._manual.values:
            # One that is handed back stays too, if its subsystem cannot be solved in this sample.
            self._plan_to_stay(np.isin(np.arange(len(last)), [*values, *self._manual.values]))
            self._manual.hold(values)
            self._bounds_changed()

    def _plan_to_stay(self, is_staying: np.ndarray) -> None:
        """Make the plan that a subsystem falls back on keep these inputs at their last values."""
        if is_staying.any():
            plan, last = self._planner.plan, self._parameters[self._problem.slots.last_inputs]
            self._planner.plan = replace(plan, inputs=np.where(is_staying[:, None], last[:, None], plan.inputs))

    def _pass_sample(self, inputs: np.ndarray, next_states: np.ndarray | None) -> np.ndarray:
        """Move on by one sample, and return the parameters that it had."""
        self._passed = passed = self._parameters.copy()
        self._feedback.pass_sample(inputs, next_states, self._parameters)
        self._feed.advance(inputs)
        self._planner.advance()
        self._sample += 1
        return passed

    def _skip(self, applied: Mapping[str, float], samples: int = 1) -> None:
        """Let samples pass in which nothing was read or moved, so that plans, delays and estimates keep time."""
        self._keep_last_plan()
        self._take_applied(*self._inputs.read(applied))
        parameters, nobody = self._parameters, np.zeros(len(self._periods), dtype=bool)
        inputs = parameters[self._problem.slots.last_inputs]
        for _ in range(samples - _MOST_SKIPS_FOLLOWED):
            self._feed.advance(inputs)
            self._sample += 1
        for _ in range(min(samples, _MOST_SKIPS_FOLLOWED)):
            self._feedback.take(*self._feedback.read({}), nobody, parameters)
            self._history.record(self._passed, parameters)
            self._pass_sample(inputs, None)

    def _index_of(self, subsystem: Any) -> int:
        names, name = self._problem.outline.subsystems, getattr(subsystem, "name", subsystem)
        if name not in names:
            raise DmpcError(f"There is no subsystem {name!r}. {suggestion(name, names)}")
        return names.index(name)

    def _describe(self, reasons: dict[int, str], conduct: str) -> list[str]:
        names = self._problem.outline.subsystems
        first, rest = sorted(reasons)[:_REASONS_SHOWN], sorted(reasons)[_REASONS_SHOWN:]
        told = [f"'{names[index]}' {conduct}: {reasons[index]}" for index in first]
        return told + ([f"so do {listing((names[index] for index in rest), most=20)}"] if rest else [])

    def _describe_troubles(self, frozen: dict[int, str], outcome: SolveResult) -> list[str]:
        told = self._describe(frozen, "follows its last plan") if frozen else []
        if breaches := outcome.breaches:
            conduct = "takes the plan that violates its limits least"
            told += self._describe({index: why for index, why in breaches.items() if index is not None}, conduct)
            told += [f"the plant {conduct}: {breaches[None]}"] if None in breaches else []
        return told + ([outcome.reason] if outcome.has_failed else [])

    def _move(self, inputs: np.ndarray, outcome: SolveResult, troubles: list[str]) -> Move:
        problem = self._problem
        status: Any = "fallback" if troubles else "converged" if outcome.converged else "early"
        reason = "; ".join(troubles + ([] if outcome.converged or outcome.has_failed else [outcome.reason]))
        if reason:
            _log.warning("Sample %d, %s: %s.", self._sample, status, reason, extra={"sample": self._sample})
        couplings = problem.unbranched.couplings
        prices = problem.over_branches(outcome.prices)[couplings.first_rows].tolist()
        named = dict(zip(problem.input_names, inputs.tolist(), strict=True))
        return Move(
            named,
            status,
            len(outcome.history),
            reason,
            dict(zip(couplings.names, prices, strict=True)),
            self._feedback.estimates(),
            outcome.bound,
        )

    def _snapshot(self) -> dict[str, Any]:
        return {
            "flowsheet": fingerprint(self._problem),
            "strategy": self._planner.strategy._label(),
            "sample": self._sample,
            **self._feed.snapshot(),
            "feedback": self._feedback.snapshot(),
            "is_out": self._is_out.copy(),
            "has_planned": self._has_planned.copy(),
            "passed": self._passed,
            "coordinator": self._planner.snapshot(),
        }

    def _restore(self, snapshot: dict[str, Any], source: str) -> None:
        if snapshot["flowsheet"] != fingerprint(self._problem):
            raise DmpcError(
                f"The checkpoint '{source}' is of another flowsheet: its names, horizon or equations differ. "
                "Build the flowsheet as it was when the checkpoint was saved."
            )
        if snapshot["strategy"] != self._planner.strategy._label():
            raise DmpcError(f"The checkpoint '{source}' is of the strategy '{snapshot['strategy']}'. Use that one.")
        self._keep_last_plan()
        self._feedback.restore(snapshot["feedback"], source)
        self._feed.restore(snapshot)
        self._sample, self._is_out = snapshot["sample"], snapshot["is_out"].copy()
        # The first checkpoints have neither entry. An estimator's part of them has the parameters.
        self._has_planned = snapshot.get("has_planned", np.full(len(self._periods), self._sample > 0)).copy()
        self._is_starting = not self._has_planned.all()
        passed = snapshot.get("passed", snapshot["feedback"].get("last", {}).get("parameters"))
        self._passed = passed if passed is not None and len(passed) == len(self._parameters) else None
        self._planner.restore(snapshot["coordinator"])


def _as_keys(names: Collection[str]) -> dict[str, float]:
    return dict.fromkeys([names] if isinstance(names, str) else names, 0.0)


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
    controller._restore(snapshot, "of the copied controller")
    vars(controller).update(added)
    return controller


def _unpickled(kind: type[Controller], recipe: bytes) -> Controller:
    return _rebuilt(kind, *pickle.loads(recipe))
