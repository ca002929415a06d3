"""The service's loop: connect, wait for a sample, read, solve, write, record, and tell the plant's watchdog."""

from __future__ import annotations

import logging
import math
import re
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from dmpc_pyomo._errors import DmpcError, listing
from dmpc_pyomo._text import counted
from dmpc_pyomo.compiler.outline import Outline
from dmpc_pyomo.control.decider import SampleData
from dmpc_pyomo.control.loop import ControlLoop
from dmpc_pyomo.control.result import SampleResult
from dmpc_pyomo.live.config import Config
from dmpc_pyomo.live.connections.connection import ConnectionLost, Retries, described
from dmpc_pyomo.live.gateway import Gateway, Observation
from dmpc_pyomo.live.health import Health
from dmpc_pyomo.live.recorder import LiveRecorder
from dmpc_pyomo.live.sample_clock import SampleClock, Tick, sample_clock_for
from dmpc_pyomo.live.status import LiveSample, StatusBoard
from dmpc_pyomo.live.tags import TagNames, Tags, Use
from dmpc_pyomo.protocol.status import Cause, Trouble, by_subsystem, reason_of, status_of

_log = logging.getLogger("dmpc_pyomo.live")

_SOLVING_SHARE = 0.75  # of the period; the rest is for the round that is under way at the deadline, and the writes
_CLAUSES_SHOWN = 5
_MEASURED_NUMBER = re.compile(r"(?<= )-?\d[\d.e+-]*")  # such as a deadline, which differs in each sample


@dataclass
class _Delivery:
    """What became of a move."""

    taken: dict[str, float] = field(default_factory=dict)
    rejected: dict[str, str] = field(default_factory=dict)
    withheld: str = ""  # why none of it was written
    is_answered: bool = True  # whether the heartbeat may change
    lost: ConnectionLost | None = None


class Service:
    """Use it in a `with`. It writes to the plant only if `writes` is true."""

    def __init__(self, loop: ControlLoop, config: Config, folder: Path, writes: bool, build_seconds: float) -> None:
        self._loop = loop
        self._config = config
        self._writes = writes
        problem = loop.problem
        self._names = TagNames.of(loop.formulation, loop.estimator.observers if loop.estimator else None)
        self._tags = tags = Tags(config, self._names)
        self._gateway = Gateway(config, tags, _input_bounds(problem.outline))
        self._sample_clock = sample_clock_for(config, self._gateway.connection, writes)
        self._recorder = LiveRecorder(folder, loop, config, list(tags.sensors), build_seconds)
        self.board = StatusBoard(problem, self._names.owners, self._recorder.run_rows.columns, writes)
        declared = problem.parameters[problem.slots.last_inputs].tolist()
        self._inputs = dict(zip(problem.input_names, declared, strict=True))  # the best that is known of the plant's
        # A move from a value that nobody has read would be a bump, so these are left alone until they are read.
        self._unread = {name for name, tag in tags.inputs.items() if tag.applied}
        self._unknown = set(tags.inputs)  # those that have been neither read nor written
        self._rejected: dict[str, str] = {}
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
        while not stop.is_set() and self.samples != steps:
            try:
                self._connect(on_ready)
                if isinstance(
                    self._sample_clock, SampleClock
                ):  # a trigger comes after its data, and the clock need not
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
        connection = self._gateway.connection
        uses = self._tags.uses()
        try:
            connection.open()
        except DmpcError as refusal:
            # Once it has worked, the fault is the server's, and may pass.
            raise ConnectionLost(str(refusal).rstrip(".")) if self._has_connected else refusal from None
        findings = [one for one in connection.inspect() if self._writes or uses[one.point] is not Use.WRITE]
        lasting = [one for one in findings if one.is_lasting]
        if lasting and not self._has_connected:
            raise DmpcError(f"In '{self._config.path}':\n" + "\n".join(map(described, lasting)))
        if lasting and len(lasting) >= sum(use is not Use.WRITE for use in uses.values()):
            raise ConnectionLost("the server has none of the tags, as when it is still starting")
        for finding in findings:
            _log.warning("%s", described(finding))
        if self._has_connected:
            _log.warning("Connected again.")
        else:
            self._begin()
        self._sample_clock.connected()
        self.board.connected()
        if not self._has_connected:
            self._has_connected = True
            on_ready()

    def _begin(self) -> None:
        resumed = self._recorder.begin(self._sample_clock)
        if resumed:
            state, age = resumed
            self._inputs = state["inputs"]
            self._unknown = set(state["unknown"])
            self._sample_clock.restore(state["pacing"], age)
        if self._tags.untagged_signals:
            _log.warning("With no tag, the signal %s stays as declared.", listing(self._tags.untagged_signals))

    def _take(self, tick: Tick) -> None:
        if tick.is_repeated:
            self._beat(tick)
            return
        loop = self._loop
        missed = self._missed + tick.missed
        self._missed = missed + (not self._config.lockstep)  # in case the connection is lost now
        seen = self._gateway.observe(self._sample_clock.period, self._names.due(loop.sample + missed))
        applied = self._inputs | seen.applied
        held = self._held(seen, applied)
        if missed:
            _log.warning("%s passed with no move.", counted(missed, "sample").capitalize())
            loop.skip(applied, missed)
        self._missed = 0
        started = time.monotonic()
        deadline = None if tick.period is None else max(tick.due + _SOLVING_SHARE * tick.period - started, 0.0)
        result = loop.run_sample(SampleData(seen.sensors, seen.signals, applied, held, deadline))
        seconds = time.monotonic() - started
        delivery = self._deliver(result, held, tick) if self._writes else _Delivery()
        self._inputs = applied | delivery.taken
        self._unknown -= delivery.taken.keys()
        sample = self._account(tick, seen, result, delivery, seconds, missed)
        # The record comes first, so that a sample whose heartbeat the plant has seen survives a kill.
        state = {"inputs": self._inputs, "unknown": sorted(self._unknown), "pacing": self._sample_clock.snapshot()}
        line = self._recorder.keep(sample, seen.sensors, applied, self._inputs, state)
        self.samples += 1
        try:
            if self._writes and delivery.is_answered:
                self._beat(tick)
        finally:
            self._tell(sample, line["sample"])
            self.board.post(sample, line, self._sample_clock.period, self._recorder.trouble)
        if delivery.lost:
            raise delivery.lost

    def _held(self, seen: Observation, applied: dict[str, float]) -> set[str]:
        """The inputs that cannot be moved in this sample, around which the others are planned."""
        inputs = self._tags.inputs
        self._unread = (self._unread | {name for name in seen.manual if inputs[name].applied}) - seen.applied.keys()
        held = seen.manual | self._unread
        self._unknown -= seen.applied.keys()
        if not self.samples and (blind := sorted(self._unknown - held)):
            _log.warning("Nothing says what %s is now, so the first move may be a bump. Add applied =.", listing(blind))
        if not self._writes:
            return held
        held |= {name for name, tag in inputs.items() if not tag.write}
        # An input that was rejected is offered the value that it has. If it still refuses, no plan may count on it.
        self._rejected = self._gateway.write({name: applied[name] for name in self._rejected if name not in held})[1]
        return held | self._rejected.keys()

    def _deliver(self, result: SampleResult, held: set[str], tick: Tick) -> _Delivery:
        move = result.move
        if self._unknown and move.status == "fallback":
            # With no plan, a subsystem holds its inputs as declared, and the plant may have them anywhere.
            statuses = by_subsystem(result.troubles, self._loop.problem.outline.subsystems)
            held = held | {name for name in self._unknown if statuses[str(self._names.owners[name])][0] == "fallback"}
        try:
            taken_over = sorted(self._gateway.manual_now() - held)
            if self._sample_clock.has_moved_on(tick):
                return _Delivery(withheld="the next sample was due before the move was ready", is_answered=False)
            if taken_over:  # the other moves count on its own
                return _Delivery(withheld=f"the operator took {listing(taken_over)} during the solve")
            taken, rejected = self._gateway.write({name: u for name, u in move.inputs.items() if name not in held})
        except ConnectionLost as lost:
            return _Delivery(withheld="the connection was lost", is_answered=False, lost=lost)
        self._rejected |= rejected
        return _Delivery(taken, dict(self._rejected))

    def _beat(self, tick: Tick) -> None:
        trouble = self._gateway.beat(tick.trigger)
        if trouble and trouble != self.board.no_heartbeat:
            _log.warning("The heartbeat was rejected (%s).", trouble)
        self.board.no_heartbeat = trouble

    def _account(
        self, tick: Tick, seen: Observation, result: SampleResult, delivery: _Delivery, seconds: float, missed: int
    ) -> LiveSample:
        """The sample's status is the move's, unless the plant's inputs may not be what the plan takes them for."""
        faults = list(seen.faults)
        faults += [(name, f"the write of '{name}' was rejected ({why})") for name, why in delivery.rejected.items()]
        faults += [(name, f"'{name}' is not moved until its value has been read") for name in sorted(self._unread)]
        of_tags = [
            Trouble(Cause.INPUT_TAG if name in self._tags.inputs else Cause.READING_TAG, text, quantity=name)
            for name, text in faults
        ]
        withheld = delivery.withheld and f"the move was not written, since {delivery.withheld}"
        troubles = [Trouble(Cause.NOT_WRITTEN, withheld)] if withheld else []
        troubles += [*of_tags, *result.troubles]
        due = time.time() - (time.monotonic() - tick.due)
        return LiveSample(
            result=result,
            status=status_of(troubles),
            reason=reason_of(troubles),
            withheld=withheld,
            tag_troubles=of_tags,
            manual=seen.manual,
            due=due,
            seconds=seconds,
            written=len(delivery.taken),
            rejected=len(delivery.rejected),
            missed=missed,
            health=Health(self._writes, gap=missed),
        )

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


def _input_bounds(outline: Outline) -> dict[str, tuple[float, float]]:
    return {
        one.name: (-math.inf if one.lower is None else one.lower, math.inf if one.upper is None else one.upper)
        for one in outline.quantities
        if one.kind == "input"
    }
