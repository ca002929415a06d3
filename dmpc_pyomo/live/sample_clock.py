"""When a sample starts: by the clock, or when the plant's trigger changes."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from dmpc_pyomo._arguments import is_number
from dmpc_pyomo.live.connections.connection import Connection
from dmpc_pyomo.live.gateway import Gateway

_POLL_SECONDS = 0.25  # between two looks at the trigger, or at the connection, when nothing announces a change
_LATEST_START = 0.5  # of the period; a sample that cannot start by then is skipped
_MOST_RISE = 100_000  # a counter that rises by more has been set, and has not counted samples
_OVERDUE_PERIODS = 2.5  # by then a trigger has been missed, whatever its jitter
_OVERDUE_SECONDS = 2.0  # but no sooner than this
_OVERDUE_WITH_NO_PERIOD = 60.0  # nor than this, if the period is only what has been seen
_WATCHING_PERIOD = 1.0  # seconds, for advice on a plant in lockstep, which never moves on without writes


@dataclass(frozen=True)
class Tick:
    """The start of a sample, in time.monotonic's seconds."""

    due: float
    missed: int  # the samples that passed unanswered since the last tick
    period: float | None  # by which the sample must be done, if there is such a time
    trigger: Any = None
    is_repeated: bool = False  # in lockstep: the last sample again, whose heartbeat never reached the plant


class SampleClock:
    """Samples at whole periods from the first, so that no delay adds up.

    If it `is_shared`, they fall on whole periods of Unix time, where other agents' fall too.
    """

    def __init__(self, period: float, connection: Connection, is_shared: bool) -> None:
        self.period: float | None = period
        self._period = period
        self._connection = connection
        self._is_shared = is_shared
        self._first: float | None = None
        self._last = -1

    def connected(self) -> None:
        """The clock runs on through a lost connection."""

    def snapshot(self) -> dict[str, Any]:
        return {}

    def has_started_again(self, snapshot: dict[str, Any]) -> bool:
        return False

    def restore(self, snapshot: dict[str, Any], age: float) -> None:
        """Keep to the times of the run whose last sample was due `age` seconds ago."""
        self._first = time.monotonic() - age
        self._last = 0
        if self._is_shared:  # the period may have been another then
            self._first -= math.remainder(time.time() - age, self._period)

    def next(self, stop: threading.Event) -> Tick | None:
        """Wait for the next sample. None means that `stop` was set."""
        while not stop.is_set():
            now = time.monotonic()
            if self._first is None:
                self._first = now + (-time.time() % self._period if self._is_shared else 0.0)
            number = max(self._last + 1, math.ceil((now - self._first) / self._period - _LATEST_START))
            due = self._first + number * self._period
            if now >= due:
                missed = number - self._last - 1
                self._last = number
                return Tick(due, missed, self._period)
            if due - now > 2 * _POLL_SECONDS:
                self._connection.read([])  # so that a lost connection is mended before it is needed
            time.sleep(max(0.0, min(due - time.monotonic(), _POLL_SECONDS)))
        return None

    def has_moved_on(self, tick: Tick) -> bool:
        return time.monotonic() > tick.due + self._period


class Trigger:
    """A sample starts when the trigger differs from its value at the last one. Changes between are not queued."""

    def __init__(self, gateway: Gateway, report: Callable[[str], None]) -> None:
        """`report` is told what is wrong with the trigger at each look, or that nothing is."""
        config = gateway.config
        assert config.trigger is not None
        self._config = config
        self._point = config.trigger
        self._gateway = gateway
        self._connection = gateway.connection
        self._report = report
        self.period = config.period  # as declared, or else as last seen
        self._value: Any = None  # at the last sample
        self._resting: Any = None  # the value that starts no sample
        self._has_connected = False
        self._due: float | None = None
        self._waits_since = 0.0
        self._counts = config.lockstep  # whether it has been seen to go up by one

    def connected(self) -> None:
        if self._config.lockstep and self._config.heartbeat:
            # The heartbeat repeats the last trigger that was answered, so the plant may be waiting already.
            self._resting = self._connection.read([self._config.heartbeat])[0].value
        elif not self._has_connected:
            self._resting = self._read()
        if not self._has_connected:
            self._waits_since = time.monotonic()
        self._has_connected = True

    def snapshot(self) -> dict[str, Any]:
        return {"trigger": self._value, "counts": self._counts}

    def has_started_again(self, snapshot: dict[str, Any]) -> bool:
        """Whether a trigger that counts has gone back since the snapshot, as when the plant has restarted."""
        then = snapshot.get("trigger")
        now = self._read()
        return bool(snapshot.get("counts") and is_number(then) and is_number(now) and now < then)

    def restore(self, snapshot: dict[str, Any], age: float) -> None:
        if "trigger" in snapshot:
            self._value = snapshot["trigger"]
            self._counts = snapshot["counts"]
            self._due = time.monotonic() - age

    def next(self, stop: threading.Event) -> Tick | None:
        """Wait for the next sample. None means that `stop` was set."""
        while not stop.is_set():
            verdict = self._gateway.trigger()
            if not verdict.fault and verdict.value != self._resting:
                self._report("")
                return self._tick(verdict.value)
            self._report(self._trouble(verdict.fault))
            self._connection.wait(_POLL_SECONDS)
        return None

    def _trouble(self, fault: str) -> str:
        patience = self._patience()
        waited = time.monotonic() - self._waits_since
        # Over MQTT, a trigger that is not retained is missing until it first comes.
        may_yet_come = self._config.is_mqtt and fault.startswith("is missing") and waited <= patience
        if fault and not may_yet_come:
            return f"the trigger {self._point.address} {fault}"
        if waited > patience:
            return f"the trigger {self._point.address} has not changed for more than {patience:.3g} s"
        return ""

    def _patience(self) -> float:
        if self._config.lockstep or self.period is None:  # a simulator takes the time that it needs
            return math.inf
        return max(_OVERDUE_PERIODS * self.period, _OVERDUE_SECONDS if self._config.period else _OVERDUE_WITH_NO_PERIOD)

    def has_moved_on(self, tick: Tick) -> bool:
        has_changed = self._read() not in (tick.trigger, None)
        return has_changed or (tick.period is not None and time.monotonic() > tick.due + tick.period)

    def _read(self) -> Any:
        verdict = self._gateway.trigger()
        return None if verdict.fault else verdict.value

    def _tick(self, value: Any) -> Tick:
        now = time.monotonic()
        declared = self._config.period
        rise = value - self._value if is_number(value) and is_number(self._value) else None
        self._counts = self._counts or rise == 1
        passed = []  # the samples since the last, by each way of telling
        if self._due is not None:
            if self._counts and rise is not None and rise <= _MOST_RISE:
                passed.append(rise)
            if declared and not self._config.lockstep:
                passed.append((now - self._due) / declared)
        missed = max(round(min(passed, default=1)) - 1, 0)
        if self._due is not None and declared is None:
            self.period = (now - self._due) / (missed + 1)
        is_repeated = self._config.lockstep and rise == 0
        self._value = value
        self._resting = value
        self._due = now
        self._waits_since = now
        return Tick(now, missed, None if self._config.lockstep else declared, value, is_repeated)


def sample_clock_for(gateway: Gateway, writes: bool, report: Callable[[str], None]) -> SampleClock | Trigger:
    config = gateway.config
    if config.trigger and (writes or not config.lockstep):
        return Trigger(gateway, report)
    period = config.period or _WATCHING_PERIOD
    return SampleClock(period, gateway.connection, is_shared=config.coordination is not None)
