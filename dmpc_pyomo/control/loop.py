"""One sample after another: from measurements to a move that is always safe, and says how it came about."""

from __future__ import annotations

import contextlib
import logging
import time
import weakref
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dmpc_pyomo._arguments import positive
from dmpc_pyomo._errors import DmpcError, listing, suggestion
from dmpc_pyomo._names import spelled
from dmpc_pyomo.agent.estimation.output_feedback import OutputFeedback
from dmpc_pyomo.agent.feed import Feed
from dmpc_pyomo.analysis.steady import present_target
from dmpc_pyomo.compiler.changes.detector import ChangeDetector
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.compiler.rewrites.chain import declared_prices
from dmpc_pyomo.control.decider import Decider, Decision, SampleData
from dmpc_pyomo.control.manual import ManualInputs
from dmpc_pyomo.control.move import Move
from dmpc_pyomo.control.own_model import History
from dmpc_pyomo.control.plant_inputs import InputReport, PlantInputs
from dmpc_pyomo.control.readings import Readings
from dmpc_pyomo.control.result import SampleResult
from dmpc_pyomo.control.state_feedback import StateFeedback
from dmpc_pyomo.control.switch_on import assume_rest, held_contributions
from dmpc_pyomo.files.checkpoint import fingerprint
from dmpc_pyomo.owner.plan import SolveResult
from dmpc_pyomo.owner.prediction import PlanTable
from dmpc_pyomo.planning.overshoot import OvershootWatch
from dmpc_pyomo.planning.request import PlanRequest
from dmpc_pyomo.protocol.messages import Mode
from dmpc_pyomo.protocol.status import Cause, Trouble, reason_of, status_of

_log = logging.getLogger("dmpc_pyomo")
_UNMOVED = 1e-6, 1e-12  # the relative and the absolute change of a held input that is only roundoff
# Of a long gap, only this many samples are simulated: an estimator has then forgotten what it knew.
_MOST_SKIPS_FOLLOWED = 200

Feedback = StateFeedback | OutputFeedback


class ControlLoop:
    """What a `Controller`, an `Agent`, a simulation and the live service all run. `run_sample` is the place to start.

    Args:
        formulation: The compiled flowsheet.
        feedback: Turns readings into the states that a plan starts from.
        decider: Makes the plan, and its first move safe.
        follows_changes: Whether to look for changes to the flowsheet before each sample.
        start: The clock at the first sample.
    """

    def __init__(
        self, formulation: Formulation, feedback: Feedback, decider: Decider, follows_changes: bool, start: float = 0.0
    ) -> None:
        self.formulation = formulation
        self.problem = problem = formulation.problem
        self.decider = decider
        self.estimator = feedback if isinstance(feedback, OutputFeedback) else None
        self.sample = 0  # the number of the next one
        self._feedback = feedback
        self._feed = Feed(formulation)
        self._feed.set_clock(start)
        self._parameters = self._feed.parameters
        self._is_on = False  # whether it has taken a sample
        self._passed: np.ndarray | None = None  # the parameters of the sample that has just passed
        self._history = History(formulation)
        self._changes = ChangeDetector(formulation) if follows_changes else None
        self._overshoots = OvershootWatch(problem)
        self._readings = Readings(formulation, feedback)
        self._inputs = PlantInputs(formulation, decider.safety)
        self._manual = ManualInputs(problem)
        self._periods = np.array([local.period for local in problem.subsystems])
        self._input_owner = np.repeat(np.arange(len(self._periods)), [len(one.inputs) for one in problem.subsystems])
        self._is_out = np.zeros(len(self._periods), dtype=bool)
        self._has_planned = np.zeros(len(self._periods), dtype=bool)
        self._plan_ages = np.zeros(len(self._periods), dtype=int)  # the samples since each subsystem's last own plan
        self._last_plan: Callable[[], PlanTable | None] = lambda: None  # the last move's, while anyone has that

    def __enter__(self) -> ControlLoop:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @property
    def clock(self) -> float:
        """The flowsheet's clock at the next sample."""
        return self._feed.clock

    def set_clock(self, time: float) -> None:
        self._feed.set_clock(time)

    def run_sample(self, data: SampleData) -> SampleResult:
        """Raises DmpcError if the data have a mistake, and is then left as it was."""
        started = time.perf_counter()
        parameters = self._parameters
        if data.deadline is not None:
            positive("deadline", data.deadline, or_zero=True)
        data = self.decider.admit(data, parameters, self.sample)
        if data.deadline is None:
            started = time.perf_counter()  # an agent may have waited to join
        waits = -self.sample % self._periods
        troubles, frozen = self._take_in(data, is_due=waits == 0)

        modes = np.where(waits == 0, Mode.FREE, Mode.HOLDING)
        modes[list(frozen)] = Mode.FROZEN
        planner = self.decider.planner
        request = PlanRequest(parameters, modes, planner.plan, started, data.deadline, may_relax=True, must_return=True)
        with self._at_set_points(modes != Mode.FREE):
            decision = self.decider.decide(request, waits, self.sample, self._passed)
            decision = replace(decision, parameters=decision.parameters.copy())
        result = decision.result
        if not result.has_failed:
            planner.adopt(result.plan)
            self._has_planned |= result.modes != Mode.FROZEN
            self._plan_ages[result.modes == Mode.FREE] = 0
        if planner.seconds_left(request) > time.perf_counter() - started:  # a look may take as long as a solve
            self._overshoots.warn(result, decision.parameters)

        frozen |= {index: failure.reason for index, failure in result.failures.items()}
        inputs, unsafe = self._safe_inputs(result, is_due=waits == 0)
        troubles = [*decision.troubles, *troubles, *self._of_subsystems(frozen, result), *unsafe, *result.troubles]
        return self._finish(decision, inputs, troubles, list(frozen))

    def _take_in(self, data: SampleData, is_due: np.ndarray) -> tuple[list[Trouble], dict[int, str]]:
        """Enter the data. It returns what was wrong with them, and why some subsystems cannot be solved."""
        parameters = self._parameters
        readings, is_given = self._feedback.read(data.states)
        forecasts = self._feed.read(data.signals)
        report = self._inputs.read(data)
        self.follow_flowsheet()

        # Nothing above has changed the loop, and nothing below raises.
        self._keep_last_plan()
        self.decider.planner.adopt_late_plan()
        faults = [*self._feed.take(forecasts), self.formulation.conditions.breach(parameters)]
        troubles = [Trouble(Cause.BAD_DATA, fault) for fault in faults if fault]
        is_applied, of_inputs = self._take_inputs(report)
        self._hold(report)
        is_wild, of_readings = self._readings.leave_out_wild(readings, parameters)
        believed = np.where(is_wild, np.nan, readings)
        knows_inputs = is_applied.any() if len(is_applied) else data.applied is not None
        starts_at_rest = knows_inputs and not self._is_on
        if starts_at_rest:
            assume_rest(self.formulation, self._feedback, believed, is_applied, parameters)
        self._is_on = True
        frozen = self._feedback.take(believed, is_given & ~is_wild, is_due, parameters)
        troubles += [*of_inputs, *of_readings, *self._readings.unused(readings, is_due, frozen)]
        self._history.record(self._passed, parameters)
        self.formulation.penalties.follow(parameters)
        frozen |= dict.fromkeys(self._is_out.nonzero()[0].tolist(), "it is taken out of coordination")
        if starts_at_rest and frozen:  # they have no plan yet for their neighbours to count on
            planner = self.decider.planner
            held = held_contributions(self.formulation, parameters, planner.plan.contributions)
            planner.adopt(replace(planner.plan, contributions=held))
        return troubles, frozen

    @contextlib.contextmanager
    def _at_set_points(self, is_holding: np.ndarray) -> Iterator[None]:
        """Meanwhile, the inputs of these subsystems and those in manual count from their set-points."""
        slots = self.problem.slots.last_inputs
        applied = self._parameters[slots]
        stays = is_holding[self._input_owner]
        stays[list(self._manual.values)] = True
        self._parameters[slots] = np.where(stays, self._inputs.set_points, applied)
        try:
            yield
        finally:
            self._parameters[slots] = applied

    def _of_subsystems(self, frozen: dict[int, str], result: SolveResult) -> list[Trouble]:
        names = self.problem.outline.subsystems
        troubles = [Trouble(Cause.FROZEN, frozen[index], names[index]) for index in sorted(frozen)]
        for index in sorted(index for index in result.breaches if index is not None):
            troubles.append(Trouble(Cause.LIMITS_GAVE_WAY, result.breaches[index], names[index]))
        return troubles

    def _safe_inputs(self, result: SolveResult, is_due: np.ndarray) -> tuple[np.ndarray, list[Trouble]]:
        """The plan's first inputs made safe, and what is wrong with them all the same."""
        is_held = ~is_due[self._input_owner]
        set_points = self._inputs.set_points
        wanted = np.where(is_held, set_points, result.plan.inputs[:, 0])
        is_unplanned = (result.modes != Mode.FREE) | result.has_failed
        if is_unplanned.any():
            # It may stay at its set-point, but an old plan must not wind that up while the valve is stuck.
            applied = self._last_inputs()
            rates = self.decider.safety.rate_limits(self._parameters)
            reach = np.minimum(set_points, applied - rates), np.maximum(set_points, applied + rates)
            wanted = np.where(is_unplanned[self._input_owner], np.clip(wanted, *reach), wanted)
        is_reluctant = result.modes[self._input_owner] != Mode.FREE
        with self._at_set_points(is_unplanned), np.errstate(all="ignore"):
            inputs, unmet = self.decider.secure(result, wanted, self._parameters, is_reluctant)
        faults = [unmet] if unmet else []
        forced = np.flatnonzero(is_held & ~np.isclose(inputs, wanted, *_UNMOVED)) if is_held.any() else ()
        if len(forced):
            names = listing(self.problem.input_names[at] for at in forced)
            faults.append(f"a limit forces {names} to move between samples")
        return inputs, [Trouble(Cause.UNSAFE_MOVE, fault) for fault in faults]

    def _finish(
        self, decision: Decision, inputs: np.ndarray, troubles: list[Trouble], unsolved: list[int]
    ) -> SampleResult:
        """Put the result together, and let the sample pass."""
        problem = self.problem
        result = decision.result
        sample = self.sample
        status = status_of(troubles)
        reason = reason_of(troubles)
        if reason:
            _log.warning("Sample %d, %s: %s.", sample, status, reason, extra={"sample": sample})
        couplings = problem.nominal.couplings
        row_prices = declared_prices(problem, result.prices)
        move = Move(
            inputs=dict(zip(problem.input_names, inputs.tolist(), strict=True)),
            status=status,
            rounds=decision.rounds,
            reason=reason,
            prices=dict(zip(couplings.names, row_prices[couplings.first_rows].tolist(), strict=True)),
            estimates=self._feedback.estimates(),
            bound=result.bound,
        )
        parameters = decision.parameters
        self._inputs.moved(inputs, self._has_planned[self._input_owner])
        self._pass_sample(inputs, result.plan.next_states if status == "converged" else None)
        plan = PlanTable(self.formulation, parameters, inputs, result, unsolved)
        self._last_plan = weakref.ref(plan)
        return SampleResult(
            sample, move._with_plan(plan), inputs, tuple(troubles), parameters, row_prices, result, plan
        )

    def _pass_sample(self, inputs: np.ndarray, next_states: np.ndarray | None) -> None:
        self._passed = self._parameters.copy()
        self._feedback.pass_sample(inputs, next_states, self._parameters)
        self._feed.advance(inputs)
        self.decider.advance(self._parameters)
        self._plan_ages += 1
        self.sample += 1

    def skip(self, applied: Mapping[str, float], samples: int = 1) -> None:
        """Let samples pass in which nothing was read or moved, so that plans, delays and estimates keep time."""
        self._keep_last_plan()
        report = self._inputs.read(SampleData({}, applied=applied))
        if self._is_on:
            self._take_inputs(report)
        inputs = self._last_inputs()
        nobody = np.zeros(len(self._periods), dtype=bool)
        followed = min(samples, _MOST_SKIPS_FOLLOWED) if self._is_on else 0
        for _ in range(samples - followed):
            self._feed.advance(inputs)
            self.sample += 1
        for _ in range(followed):
            self._feedback.take(*self._feedback.read({}), nobody, self._parameters)
            self._history.record(self._passed, self._parameters)
            self._pass_sample(inputs, None)

    def estimates_for(self, readings: Mapping[str, float]) -> dict[str, float]:
        """Those that the next sample would have with these readings. Nothing is changed."""
        return self.estimator.preview(readings, self._parameters) if self.estimator else {}

    def steady_target(self) -> dict[str, float]:
        """From the data of the last sample, and what has been changed on the flowsheet since."""
        self.follow_flowsheet()
        is_out = self._is_out[self._input_owner].nonzero()[0].tolist()
        held = {position: self._inputs.set_points[position] for position in is_out} | self._manual.values
        present = self._parameters if self._passed is None else self._feed.as_in(self._passed)
        return present_target(self.formulation, present, held)

    def set_taken_out(self, subsystem: Any, is_out: bool) -> None:
        names = self.problem.outline.subsystems
        name = spelled(getattr(subsystem, "name", subsystem), names)
        if name not in names:
            raise DmpcError(f"There is no subsystem {name!r}. {suggestion(name, names)}")
        self._is_out[names.index(name)] = is_out

    def follow_flowsheet(self) -> None:
        """Take over the numbers that the user has changed. Raises DmpcError if the structure has changed."""
        if self._changes is None or not self._changes.has_changed():
            return
        narrowed = self._manual.values, self._manual.ranges
        self._manual.hold({}, {})
        try:
            self._changes.apply(self._parameters)
            self.decider.safety.read_declared_bounds()
        finally:
            self._manual.hold(*narrowed)
        self._readings.screen.read_limits()
        self._bounds_changed()

    def _bounds_changed(self) -> None:
        self.decider.safety.read_bounds(list(self._manual.values))
        self.decider.planner.bounds_changed()

    def _last_inputs(self) -> np.ndarray:
        return self._parameters[self.problem.slots.last_inputs]

    def _keep_last_plan(self) -> None:
        """The next solve overwrites the subsystems' solutions, which the last move may still be asked for."""
        plan = self._last_plan()
        if plan is not None:
            _ = plan.solutions

    def _take_inputs(self, report: InputReport) -> tuple[np.ndarray, list[Trouble]]:
        """Correct the record of the last sample. It returns which inputs the data told of, and what was wrong."""
        set_points = self._inputs.set_points
        applied, troubles = self._inputs.take(report, self._parameters)
        is_told = np.isfinite(applied)
        inputs = np.where(is_told, applied, self._last_inputs())
        if (inputs != self._last_inputs()).any():
            self._parameters[self.problem.slots.last_inputs] = inputs
            if self._passed is not None:
                self._feedback.pass_sample(inputs, None, self._passed)
        # A subsystem that cannot make its first plan stays where the plant is, and not at its declared inputs.
        self._plan_to_stay((self._inputs.set_points != set_points) & ~self._has_planned[self._input_owner])
        # One whose plan has run out stays at its set-points, also if a device or a limit has put them elsewhere.
        has_run_out = (self._has_planned & (self._plan_ages >= self.problem.horizon))[self._input_owner]
        if has_run_out.any():
            self._plan_to_stay(has_run_out & (self.decider.planner.plan.inputs[:, 0] != self._inputs.set_points))
        return is_told, troubles

    def _hold(self, report: InputReport) -> None:
        """Narrow the bounds of the inputs in manual, and of those that a device limits."""
        set_points = self._inputs.set_points
        values = {position: float(set_points[position]) for position in report.is_manual.nonzero()[0].tolist()}
        ranges = {}
        if report.ranges:
            lower, upper = self.decider.safety.bounds(self._parameters)
            ranges = {at: tuple(np.clip(own, lower[at], upper[at])) for at, own in report.ranges.items()}
        if values != self._manual.values:
            # One that is handed back stays too, if its subsystem cannot be solved in this sample.
            self._plan_to_stay(np.isin(np.arange(len(set_points)), [*values, *self._manual.values]))
        if (values, ranges) != (self._manual.values, self._manual.ranges):
            self._manual.hold(values, ranges)
            self._bounds_changed()

    def _plan_to_stay(self, is_staying: np.ndarray) -> None:
        """Make the plan that a subsystem falls back on keep these inputs at their set-points."""
        if is_staying.any():
            planner = self.decider.planner
            inputs = np.where(is_staying[:, None], self._inputs.set_points[:, None], planner.plan.inputs)
            planner.adopt(replace(planner.plan, inputs=inputs))

    def close(self) -> None:
        self._keep_last_plan()
        self.decider.close()

    def snapshot(self) -> dict[str, Any]:
        return {
            "flowsheet": fingerprint(self.problem),
            "strategy": self.decider.planner.strategy._label(),
            "sample": self.sample,
            **self._feed.snapshot(),
            "feedback": self._feedback.snapshot(),
            "is_out": self._is_out.copy(),
            "has_planned": self._has_planned.copy(),
            "plan_ages": self._plan_ages.copy(),
            "passed": self._passed,
            "is_on": self._is_on,
            "screen": self._readings.screen.snapshot(),
            **self._inputs.snapshot(),
            **self.decider.snapshot(self._parameters),
        }

    def restore(self, snapshot: dict[str, Any], source: str, kept_signals: Collection[str] | None = None) -> None:
        """With `kept_signals`, the other signals are as the flowsheet declares them now, and not as they were."""
        if snapshot["flowsheet"] != fingerprint(self.problem):
            raise DmpcError(
                f"The checkpoint '{source}' is of another flowsheet: its names, horizon or equations differ. "
                "Build the flowsheet as it was when the checkpoint was saved."
            )
        if snapshot["strategy"] != self.decider.planner.strategy._label():
            raise DmpcError(f"The checkpoint '{source}' is of the strategy '{snapshot['strategy']}'. Use that one.")
        self._keep_last_plan()
        self._feedback.restore(snapshot["feedback"], source)
        self._feed.restore(snapshot, kept_signals)
        self.sample = snapshot["sample"]
        self._is_out = snapshot["is_out"].copy()
        # The first checkpoints lack these entries. An estimator's part of them has the parameters.
        self._has_planned = snapshot.get("has_planned", np.full(len(self._periods), self.sample > 0)).copy()
        self._plan_ages = snapshot.get("plan_ages", np.zeros_like(self._plan_ages)).copy()
        passed = snapshot.get("passed", snapshot["feedback"].get("last", {}).get("parameters"))
        if passed is not None and self.estimator:
            passed = self.estimator.widened(passed)
        self._passed = passed if passed is not None and len(passed) == len(self._parameters) else None
        self._is_on = snapshot.get("is_on", self.sample > 0)
        self._readings.screen.restore(snapshot.get("screen"))
        self._inputs.restore(snapshot, self._last_inputs(), self._has_planned[self._input_owner])
        self.decider.restore(snapshot, self._parameters)
