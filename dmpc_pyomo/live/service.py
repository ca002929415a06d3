"""The service's loop: connect, wait for a sample, read, solve, write, record, and tell the plant's watchdog."""

from __future__ import annotations

import logging
import re
import threading
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dmpc_pyomo._errors import DmpcError, listing
from dmpc_pyomo._text import counted
from dmpc_pyomo.compiler.rewrites.integers import integer_inputs
from dmpc_pyomo.control.decider import SampleData
from dmpc_pyomo.control.loop import ControlLoop
from dmpc_pyomo.control.network_decider import NetworkDecider
from dmpc_pyomo.control.result import SampleResult
from dmpc_pyomo.live.config import Config
from dmpc_pyomo.live.connections.connection import ConnectionLost, Retries, described
from dmpc_pyomo.live.fitter import MoveFitter
from dmpc_pyomo.live.gateway import Gateway, Observation
from dmpc_pyomo.live.health import Fault, Health, Kind
from dmpc_pyomo.live.heartbeat import Heartbeat
from dmpc_pyomo.live.inputs import Inputs
from dmpc_pyomo.live.recorder import LiveRecorder
from dmpc_pyomo.live.run_rows import PlantValues
from dmpc_pyomo.live.sample_clock import SampleClock, Tick, sample_clock_for
from dmpc_pyomo.live.settings import Settings
from dmpc_pyomo.live.status import LiveSample, StatusBoard, live_sample
from dmpc_pyomo.live.survey import copies, misfits
from dmpc_pyomo.live.tags import TagNames, Tags, Use
from dmpc_pyomo.live.time_of_day import TimeOfDay
from dmpc_pyomo.live.writer import Delivery, Writer
from dmpc_pyomo.protocol.status import Cause, by_subsystem

_log = logging.getLogger("dmpc_pyomo.live")

_SOLVING_SHARE = 0.75  # of the period; the rest is for the round that is under way at the deadline, and the writes
_CLAUSES_SHOWN = 5
_MEASURED_NUMBER = re.compile(r"(?<= )-?\d[\d.e+-]*")  # such as a deadline, which differs in each sample


class Service:
    """Use it in a `with`. It writes to the plant only if `writes` is true. `_take` is one sample."""

    def __init__(self, loop: ControlLoop, config: Config, folder: Path, writes: bool, build_seconds: float) -> None:
        self._loop = loop
        self._config = config
        self._writes = writes
        self._names = TagNames.of(loop.formulation, loop.estimator.observers if loop.estimator else None)
        self._tags = tags = Tags(config, self._names)
        self._gateway = gateway = Gateway(config, tags, self._names.plausible)
        self._inputs = Inputs(loop.problem, tags.inputs, writes)
        self._fitter = MoveFitter(loop, gateway, self._inputs)
        self._writer = Writer(self._fitter, gateway, self._inputs)
        self._settings = Settings(loop, tags.settings)
        self._heartbeat = Heartbeat(config, gateway.connection)
        self._time_of_day = TimeOfDay(loop, config)
        self._sample_clock = sample_clock_for(gateway, writes, self._note_trigger)
        self._recorder = LiveRecorder(folder, loop, config, tags, build_seconds)
        columns = self._recorder.run_rows.columns
        self.board = StatusBoard(loop.problem, self._names.owners, columns, writes, measured=tags.sensors)
        self._missed = 0  # samples that have passed since the controller's last
        self._has_connected = False
        self._said = ""
        self.samples = 0

    def __enter__(self) -> Service:
        return self

    def __exit__(self, *exception: object) -> None:
        self._gateway.connection.close()
        self._recorder.close()

    def run(self, stop: threading.Event, steps: int | None, on_ready: Callable[[], None]) -> None:
        """Control until `stop` is set, or for so many samples. `on_ready` is called at the first connection."""
        retries = Retries()
        self._gateway.connection.restore(self._recorder.known_of_server())
        while not stop.is_set() and self.samples != steps:
            try:
                self._connect(on_ready)
                # A trigger comes after its data, and the clock need not.
                if isinstance(self._sample_clock, SampleClock):
                    self._gateway.listen(stop)
                while self.samples != steps and (tick := self._sample_clock.next(stop)):
                    self._take(tick)
                    retries.succeeded()
            except ConnectionLost as lost:
                self._gateway.connection.close()
                if self.board.connection_lost(str(lost)):
                    _log.warning("No connection: %s. Nothing is written until there is one. Trying again.", lost)
                retries.pause(stop)

    def _connect(self, on_ready: Callable[[], None]) -> None:
        try:
            self._gateway.connection.open()
        except DmpcError as refusal:
            # Once it has worked, the fault is the server's, and may pass.
            raise ConnectionLost(str(refusal).rstrip(".")) if self._has_connected else refusal from None
        self._inspect()
        if self._has_connected:
            _log.warning("Connected again.")
        else:
            self._begin()
        self._sample_clock.connected()
        self._inputs.connected()
        self._heartbeat.connected()
        self.board.connected()
        if not self._has_connected:
            self._has_connected = True
            on_ready()

    def _inspect(self) -> None:
        uses = self._tags.uses()
        findings = self._gateway.connection.inspect()
        findings = [one for one in findings if self._writes or uses[one.point] is not Use.WRITE]
        lasting = [one for one in findings if one.is_lasting]
        if lasting and not self._has_connected:
            raise DmpcError(f"In '{self._config.path}':\n" + "\n".join(map(described, lasting)))
        if lasting and len(lasting) >= sum(use is not Use.WRITE for use in uses.values()):
            first = described(lasting[0]).rstrip(".")
            raise ConnectionLost(f"the server has none of the tags, as when it is still starting ({first})")
        for finding in findings:
            _log.warning("%s", described(finding))

    def _begin(self) -> None:
        resumed = self._recorder.begin(self._sample_clock, self._gateway.connection.snapshot())
        if resumed:
            self._restore(*resumed)
        unfit = misfits(self._gateway, self._fitter.bounds, self._fitter.rates, integer_inputs(self._loop.problem))
        for finding in copies(self._tags) + unfit:
            _log.warning("%s", described(finding))
        if self._tags.untagged_signals:
            _log.warning("With no tag, the signal %s stays as declared.", listing(self._tags.untagged_signals))

    def _snapshot(self) -> dict[str, Any]:
        return self._inputs.snapshot() | {
            "pacing": self._sample_clock.snapshot(),
            "connection": self._gateway.connection.snapshot(),
            "judge": self._gateway.judge.snapshot(),
            "settings": self._settings.values(),
            "clock_zero": self._time_of_day.snapshot(),
        }

    def _restore(self, snapshot: dict[str, Any], age: float) -> None:
        """The first checkpoints have only the inputs and the pacing."""
        self._inputs.restore(snapshot)
        self._sample_clock.restore(snapshot["pacing"], age)
        self._gateway.judge.restore(snapshot.get("judge", {}))
        self._settings.take(snapshot.get("settings", {}))
        self._time_of_day.restore(snapshot.get("clock_zero"))

    def _take(self, tick: Tick) -> None:
        if tick.is_repeated:
            self._beat(tick)
            return
        missed = self._missed + tick.missed
        self._missed = missed + (not self._config.lockstep)  # in case the connection is lost now
        seen = self._observe(missed)
        applied = dict(self._inputs.applied)
        held = self._held()
        self._missed = 0
        due = time.time() - (time.monotonic() - tick.due)
        if missed:
            _log.warning("%s passed with no move.", counted(missed, "sample").capitalize())
            self._loop.skip(applied, missed)
        self._time_of_day.set(due)
        started = time.monotonic()
        result = self._solve(seen, applied, held, tick)
        seconds = time.monotonic() - started
        delivery = self._deliver(result, held, tick) if self._writes else Delivery()
        if self._writes and isinstance(self._loop.decider, NetworkDecider):
            self._loop.decider.confirm(*self._inputs.possible())  # only now may others have what this one frees
        health = self._health(seen, held, delivery, missed)
        sample = live_sample(result, health, self._inputs.manual, due, seconds, len(delivery.taken))
        # The record comes first, so that a sample whose heartbeat the plant has seen survives a kill.
        line = self._recorder.keep(sample, self._plant_values(seen, applied), self._snapshot())
        self.samples += 1
        try:
            if self._writes and delivery.is_answered:
                self._beat(tick)
        finally:
            self._tell(sample, line["sample"])
            self.board.post(sample, line, self._sample_clock.period, self._recorder.trouble)
        if delivery.lost:
            raise delivery.lost

    def _observe(self, missed: int) -> Observation:
        # After a gap the slow subsystems' sensors are read too, as at the start, since what is known of them is old.
        due = self._names.due(0 if missed else self._loop.sample)
        expected = self._inputs.meters.expected(self._fitter.bounds) if self._writes else {}
        seen = self._gateway.observe(self._sample_clock.period, due, expected)
        seen.faults += self._inputs.take(seen, self._fitter.bounds, self._fitter.rates)
        before = self._settings.values()
        seen.faults += self._settings.take(seen.settings)
        if seen.settings and (not self.samples or self._settings.values() != before):
            self.board.follow(self._settings.quantities())
            self._fitter.follow(self._fitter.parameters)
        return seen

    def _held(self) -> set[str]:
        """The inputs that cannot be moved in this sample, around which the others are planned."""
        held = self._inputs.out_of_reach()
        if not self.samples and (blind := sorted(self._inputs.unknown - held)):
            _log.warning("Nothing says what %s is now, so the first move may be a bump. Add applied =.", listing(blind))
        return held | self._writer.failing(held) if self._writes else held

    def _solve(self, seen: Observation, applied: dict[str, float], held: set[str], tick: Tick) -> SampleResult:
        deadline = None
        if tick.period is not None:
            deadline = max(tick.due + _SOLVING_SHARE * tick.period - time.monotonic(), 0.0)
        data = SampleData(seen.sensors, seen.signals, manual=held, deadline=deadline, limits=self._fitter.limits())
        if not self._starts_as_declared(seen):
            # A stage that is still starting counts as on, or its least time on would not hold.
            data = replace(data, applied=applied | self._inputs.meters.switching(), stored=self._resting())
        result = self._loop.run_sample(data)
        self._fitter.follow(result.parameters)
        for trouble in result.troubles:
            if trouble.cause is Cause.WILD_READING and trouble.quantity:
                self._gateway.withdraw(seen, Fault(Kind.MISSING, trouble.text, trouble.quantity))
        return result

    def _resting(self) -> dict[str, float]:
        """Advice has only the read-backs for set-points, and that of a shut valve may lie a little past its bound."""
        resting = self._inputs.resting()
        if self._writes:
            return resting
        return {name: float(np.clip(value, *self._fitter.bounds[name])) for name, value in resting.items()}

    def _starts_as_declared(self, seen: Observation) -> bool:
        """Whether the flowsheet's initial values tell the plant's past better than a state of rest would.

        A simulator starts from them. So does an estimator, if all that drives the plant is as they say.
        """
        problem = self._loop.problem
        if self._loop.sample or not self._inputs.are_as_declared():
            return False
        declared = dict(zip(problem.signal_names, problem.parameters[problem.slots.signals[:, 0]], strict=True))
        are_signals_so = all(np.allclose(value, declared[name], atol=0) for name, value in seen.signals.items())
        return self._config.lockstep or (self._loop.estimator is not None and are_signals_so)

    def _deliver(self, result: SampleResult, held: set[str], tick: Tick) -> Delivery:
        unknown = self._inputs.unknown
        if unknown and result.move.status == "fallback":
            # With no plan, a subsystem holds its inputs as declared, and the plant may have them anywhere.
            statuses = by_subsystem(result.troubles, self._loop.problem.outline.subsystems)
            held = held | {name for name in unknown if statuses[str(self._names.owners[name])][0] == "fallback"}
        try:
            taken_over = sorted(self._gateway.manual_now() - held)
            if self._sample_clock.has_moved_on(tick):
                return Delivery.withheld("the next sample was due before the move was ready", is_answered=False)
        except ConnectionLost as lost:
            return Delivery.withheld("the connection was lost", is_answered=False, lost=lost)
        if taken_over:  # the other moves count on its own
            return Delivery.withheld(f"the operator took {listing(taken_over)} during the solve")
        return self._writer.deliver(result, held, lambda: self._sample_clock.has_moved_on(tick))

    def _health(self, seen: Observation, held: set[str], delivery: Delivery, missed: int) -> Health:
        """With the faults of the plant's side. Those of the solve are added to it with the sample."""
        faults = [*delivery.faults, *seen.faults, *self._inputs.faults()]
        faults += self.board.heartbeat_faults()
        estimated = frozenset(self._loop.problem.state_names).difference(seen.sensors)
        return Health(self._writes, self._inputs.charges(held), tuple(faults), estimated, missed)

    def _plant_values(self, seen: Observation, applied: dict[str, float]) -> PlantValues:
        stored = {name: one.stored for name, one in self._inputs.set_points.items() if one.stored is not None}
        readings = seen.sensors | self._settings.values()
        return PlantValues(readings, applied, dict(self._inputs.applied), stored, self._inputs.settled)

    def _beat(self, tick: Tick) -> None:
        trouble = self._heartbeat.beat(tick.trigger)
        if trouble and trouble != self.board.no_heartbeat:
            _log.warning("The heartbeat was rejected (%s).", trouble)
        self.board.no_heartbeat = trouble
        # Agents that share a heartbeat by mistake do not fight over an input.
        self.board.has_rival_heartbeat = self._heartbeat.has_rival and not self._config.coordination

    def _note_trigger(self, trouble: str) -> None:
        if trouble and _MEASURED_NUMBER.sub("", trouble) != _MEASURED_NUMBER.sub("", self.board.no_trigger):
            _log.warning("No sample can start, since %s.", trouble)
        elif self.board.no_trigger and not trouble:
            _log.warning("The trigger is sound again.")
        self.board.no_trigger = trouble

    def _tell(self, sample: LiveSample, number: int) -> None:
        """Log what has changed, and not every sample, since a service runs for months. Advice is always shown."""
        manual = f" The operator has {listing(sorted(sample.manual))}." if sample.manual else ""
        words = f"{sample.status}{': ' * bool(sample.reason)}{sample.reason}.{manual}"
        gist = _MEASURED_NUMBER.sub("", words)
        if gist != self._said:
            _log.log(logging.WARNING if sample.reason else logging.INFO, "Sample %d is %s", number, words)
        self._said = gist
        if not self._writes:
            moves = [f"{name} = {value:.6g}" for name, value in sample.result.move.inputs.items()]
            more = f", and {len(moves) - _CLAUSES_SHOWN:,} more" if len(moves) > _CLAUSES_SHOWN else ""
            _log.info("Sample %d advises %s%s.", number, ", ".join(moves[:_CLAUSES_SHOWN]), more)
