"""The last message of each topic, and what is known of the ones that a broker retains."""

from __future__ import annotations

import hashlib
import time
from dataclasses import dataclass

from dmpc_pyomo.live.config import Point
from dmpc_pyomo.live.connections.connection import Reading
from dmpc_pyomo.live.connections.mqtt_payloads import reading_of


@dataclass(frozen=True)
class _Message:
    payload: bytes
    arrival: float
    is_from_store: bool


class LastMessages:
    """A message that is not retained leaves the broker's retained one in place, which then comes back at the next
    connection. `overtaken` has the digest of each such payload by its topic, and outlasts the connection.
    """

    def __init__(self) -> None:
        self.overtaken: dict[str, str] = {}
        self._retained: dict[str, str] = {}
        self._messages: dict[str, _Message] = {}

    def clear(self) -> None:
        self._messages = {}

    def note(self, topic: str, payload: bytes, *, is_retained: bool, is_from_store: bool = False) -> None:
        """`is_retained` is its sender's wish. One that `is_from_store` was sent before we subscribed."""
        self._messages[topic] = _Message(payload, time.monotonic(), is_from_store)
        if is_retained:
            self._retained[topic] = _digest(payload)
        retained = self._retained.get(topic)
        if retained is None or is_from_store:
            return
        if _digest(payload) == retained:
            self.overtaken.pop(topic, None)
        else:
            self.overtaken[topic] = retained

    def reading(self, point: Point, topic: str) -> Reading:
        message = self._messages.get(topic)
        if message is None:
            return Reading(fault="is missing: no message has come")
        if message.is_from_store and self.overtaken.get(topic) == self._retained[topic]:
            return Reading(fault="is missing: its retained message is older than one that was not retained")
        return reading_of(point, message.payload, time.monotonic() - message.arrival, message.is_from_store)


def _digest(payload: bytes) -> str:
    return hashlib.sha256(payload).hexdigest()[:16]
