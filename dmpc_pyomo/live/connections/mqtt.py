"""A plant's topics on an MQTT 5 broker, through paho-mqtt."""

from __future__ import annotations

import math
import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from dmpc_pyomo.live.config import Config, Point
from dmpc_pyomo.live.connections.connection import ConnectionLost, Outcome, Reading, Receipt, Span, TagFault
from dmpc_pyomo.live.connections.mqtt_payloads import payload_of
from dmpc_pyomo.live.connections.mqtt_session import MqttSession
from dmpc_pyomo.live.connections.mqtt_topics import LastMessages
from dmpc_pyomo.live.tags import Use
from dmpc_pyomo.network.mqtt_access import BrokerAddress


class MqttConnection:
    """See `Connection`. It also listens to the topics that it writes, to learn what others put there."""

    def __init__(self, config: Config, uses: Mapping[Point, Use], *, retains: bool = False) -> None:
        """A service's writes are not retained, or a device that starts later would be given an old move."""
        self._config = config
        self._uses = uses
        # The broker would otherwise keep a move for a device that is away, and hand it over when it is old.
        self._expiry = None if retains else math.ceil(config.period or config.timeout)
        self._prefix = BrokerAddress.parse(config.url).prefix
        self._session: Any = None
        self._last = LastMessages()
        self._lock = threading.Lock()  # guards `_last`
        self._is_subscribing = False
        self._refused: dict[str, str] = {}  # why some topics cannot be listened to
        self._stepping_aside: set[str] = set()  # the topics that are left during a write
        self._changed = threading.Event()

    def open(self) -> None:
        self._last.clear()
        self._session = session = MqttSession(self._config, self._received, self._changed.set)
        topics = list(dict.fromkeys(map(self._topic, self._uses)))
        try:
            session.open()
            self._is_subscribing = True
            self._refused = session.subscribe(topics, wants_retained=True)
            session.catch_up()
            self._is_subscribing = False
        except BaseException:
            self.close()
            raise
        read = {self._topic(point) for point, use in self._uses.items() if use is not Use.WRITE}
        self._stepping_aside = set(topics) - read - self._refused.keys()

    def close(self) -> None:
        session = self._session
        self._session = None
        if session is not None:
            session.close()

    def inspect(self) -> list[TagFault]:
        """Whether a topic may be written cannot be told without writing to it."""
        return [
            TagFault(point, f"is unreadable ({self._refused[self._topic(point)]})", is_lasting=True)
            for point, use in self._uses.items()
            if self._topic(point) in self._refused and use is not Use.WRITE
        ]

    def read(self, points: Sequence[Point]) -> list[Reading]:
        self._session.catch_up()
        with self._lock:
            return [self._last.reading(point, self._topic(point)) for point in points]

    def send(self, values: Mapping[Point, Any]) -> dict[Point, Receipt]:
        if self._session is None:
            return dict.fromkeys(values, Receipt(Outcome.REFUSED, "there is no connection"))
        by_topic: dict[str, dict[Point, Any]] = {}
        for point, value in values.items():
            by_topic.setdefault(self._topic(point), {})[point] = value
        payloads = {topic: payload_of(own) for topic, own in by_topic.items()}
        # A broker says when no one hears a message, but it counts our own subscription.
        left = [topic for topic in payloads if topic in self._stepping_aside]
        with suppress(ConnectionLost):
            self._session.unsubscribe(left)
        receipts = self._session.publish(payloads, self._expiry)
        taken = [topic for topic in payloads if receipts[topic].outcome is Outcome.TAKEN]
        with self._lock:
            for topic in taken:
                self._last.note(topic, payloads[topic], is_retained=self._expiry is None)
        with suppress(ConnectionLost):
            self._session.subscribe(left, wants_retained=False)
        heartbeat = self._config.heartbeat
        if heartbeat and self._topic(heartbeat) in taken:
            # A second writer beats when we do, and must not be missed.
            self._stepping_aside.discard(self._topic(heartbeat))
        return {point: receipts[self._topic(point)] for point in values}

    def span(self, point: Point) -> Span:
        return Span()

    def nearest(self, point: Point, value: float, lower: float, upper: float) -> float:
        return value

    def wait(self, seconds: float) -> None:
        self._changed.wait(seconds)
        self._changed.clear()

    def snapshot(self) -> dict[str, Any]:
        with self._lock:
            return {"overtaken": dict(self._last.overtaken)}

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        with self._lock:
            self._last.overtaken |= snapshot.get("overtaken", {})

    def _topic(self, point: Point) -> str:
        return f"{self._prefix}/{point.address}" if self._prefix else point.address

    def _received(self, message: Any) -> None:
        is_from_store = bool(message.retain) and self._is_subscribing
        with self._lock:
            self._last.note(message.topic, message.payload, is_retained=message.retain, is_from_store=is_from_store)
        if self._config.trigger and message.topic == self._topic(self._config.trigger):
            self._changed.set()
