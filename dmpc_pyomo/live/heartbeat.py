"""The value that tells the plant's watchdog that the service is alive."""

from __future__ import annotations

import math
import time
from typing import Any

from dmpc_pyomo.live.config import Config
from dmpc_pyomo.live.connections.connection import Connection, Outcome
from dmpc_pyomo.live.judge import number_in

_BEATS = 100  # it counts up to this and starts again, so that it fits every type of integer


class Heartbeat:
    def __init__(self, config: Config, connection: Connection) -> None:
        self._point = config.heartbeat
        self._is_lockstep = config.lockstep
        self._connection = connection
        self._count = int(time.time()) % _BEATS  # so that a restart is unlikely to repeat the last beat
        self._ours: set[float] = set()  # what may stand there if nobody else writes
        self.has_rival = False  # whether someone else had counted on since the beat before the last

    def connected(self) -> None:
        """A server that has restarted may hold anything."""
        self._ours = set()

    def beat(self, answered: Any) -> str:
        """Change it, and return why that failed, if it did. In lockstep it repeats the trigger that was `answered`."""
        point = self._point
        if point is None:
            return ""
        value = number_in(answered) if self._is_lockstep else self._next(self._connection.read([point])[0].value)
        receipt = self._connection.send({point: value})[point]
        if receipt.outcome in (Outcome.REFUSED, Outcome.UNHEARD):
            self._ours.discard(value)
        return "" if receipt.outcome is Outcome.TAKEN else receipt.why or receipt.outcome.value

    def _next(self, last: Any) -> int:
        if isinstance(last, bool):  # a watchdog may reset it, so it cannot show a second writer
            return not last
        number = number_in(last)
        # Some watchdogs put it back to 0, which no service writes.
        self.has_rival = bool(self._ours) and 1 <= number <= _BEATS and number not in self._ours
        self._count = (int(number) if math.isfinite(number) else self._count) % _BEATS + 1
        self._ours = {self._count, number}  # a write may fail, or show late
        return self._count
