"""The topics of a plant, and the two ends that agents and their coordinator have on a broker.

    PREFIX/up/AGENT          from an agent to the coordinator
    PREFIX/down/AGENT        from the coordinator to an agent
    PREFIX/coordinator       from a coordinator to any other, so that only one runs
    PREFIX/capacity/NAME     from an operator, a plain number; also PREFIX/minimum/NAME

A sender is known by its topic alone, so the broker's access list decides who can speak for whom.
"""

from __future__ import annotations

import contextlib
import math
import os
import queue
import re
import threading
import time
from collections import Counter
from collections.abc import Callable

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo._text import shortened
from dmpc_pyomo.network import codec, wire
from dmpc_pyomo.network.mqtt_access import BrokerAddress, Credentials
from dmpc_pyomo.network.mqtt_client import BrokerConnection

_NAME = re.compile(r"[^\s/+#,$][^\s/+#,]{0,99}")
_MOST_WAITING = 10_000  # events in the coordinator's queue; the protocol repeats whatever is lost beyond that
_LONGEST_SLEEP = 0.25  # seconds; on Windows, Ctrl-C does not end a wait


def agent_name(name: object) -> str:
    """A name that is one level of a topic, and one item of a list with commas."""
    if not isinstance(name, str) or not name.isprintable() or not _NAME.fullmatch(name):
        raise DmpcError(
            f"An agent's name has 1 to 100 characters, with no space, comma, '/', '+' or '#', and no '$' at its "
            f"start. {name!r} is not such a name."
        )
    return name


def _topic(address: BrokerAddress, *levels: str) -> str:
    return "/".join([address.prefix, *levels] if address.prefix else levels)


def _packet(message: object) -> bytes:
    try:
        return codec.encode(message)
    except codec.Malformed as error:
        raise DmpcError(f"Cannot send: {error}. Shorten the horizon, or give each agent fewer subsystems.") from error


class AgentPort:
    """An agent's end. What is given to `open` is called in another thread."""

    now = staticmethod(time.perf_counter)

    def __init__(self, address: BrokerAddress, credentials: Credentials, name: str) -> None:
        self._address = address
        self._credentials = credentials
        self._up = _topic(address, "up", name)
        self._down = _topic(address, "down", name)
        self.arrival = threading.Condition()
        self._too_large: dict[type, str] = {}  # why the last message of each kind was not sent, or nothing

    @property
    def trouble(self) -> str:
        return self._connection.trouble or max(list(self._too_large.values()), default="")

    def open(
        self,
        will: wire.Leave,
        on_message: Callable[[wire.FromCoordinator | codec.Malformed], None],
        on_online: Callable[[], None],
    ) -> None:
        def received(topic: str, payload: bytes) -> None:
            try:
                message = codec.decode(payload, wire.FromCoordinator)
            except codec.Malformed as error:
                message = error
            on_message(message)

        self._connection = BrokerConnection(
            self._address,
            self._credentials,
            [self._down],
            received,
            most_bytes=codec.MOST_BYTES,
            on_online=on_online,
            will=(self._up, _packet(will)),
        )
        self._connection.open()

    def send(self, message: wire.FromAgent) -> None:
        self._too_large[type(message)] = self._connection.publish(self._up, _packet(message))

    def close(self) -> None:
        self._connection.close()


class CoordinatorPort:
    """The coordinator's end. `traffic` counts the bytes that it has "sent" and "received"."""

    now = staticmethod(time.perf_counter)

    def __init__(self, address: BrokerAddress, credentials: Credentials) -> None:
        self._address = address
        self._inbox: queue.Queue[tuple[str, bytes] | None] = queue.Queue(_MOST_WAITING)
        self.traffic: Counter[str] = Counter()
        topics = [
            _topic(address, *levels) for levels in (["up", "+"], ["coordinator"], ["capacity", "#"], ["minimum", "#"])
        ]
        self.connection = BrokerConnection(
            address,
            credentials,
            topics,
            lambda topic, payload: self._put((topic, payload)),
            most_bytes=codec.MOST_BYTES,
            on_online=lambda: self._put(None),
        )

    def _put(self, item: tuple[str, bytes] | None) -> None:
        with contextlib.suppress(queue.Full):
            self._inbox.put_nowait(item)

    def send(self, agent: str, message: wire.FromCoordinator) -> None:
        packet = _packet(message)
        self.traffic["sent"] += len(packet)
        self.connection.publish(_topic(self._address, *(["down", agent] if agent else ["coordinator"])), packet)

    def receive(self, until: float) -> tuple[str, wire.Event | codec.Malformed] | None:
        while True:
            try:
                item = self._inbox.get(timeout=min(max(until - self.now(), 0.0), _LONGEST_SLEEP))
            except queue.Empty:
                if self.now() >= until:
                    return None
            else:
                return ("", wire.Online()) if item is None else self._event(*item)

    def _event(self, topic: str, payload: bytes) -> tuple[str, wire.Event | codec.Malformed]:
        self.traffic["received"] += len(payload)
        kind, _, name = topic.removeprefix(_topic(self._address, "")).partition("/")
        try:
            if kind == "coordinator":
                return "", codec.decode(payload, wire.Beacon)
            if kind != "up":
                return "", wire.NewLimit(kind, shortened(name, 1000), _number(payload, kind))
            if not (name.isprintable() and _NAME.fullmatch(name)):
                return "", codec.Malformed("its topic has no agent's name")
            return name, codec.decode(payload, wire.FromAgent)
        except codec.Malformed as error:
            return name if kind == "up" else "", error


def _number(payload: bytes, side: str) -> float:
    with contextlib.suppress(ValueError):
        if math.isfinite(value := float(payload)):
            return value
    raise codec.Malformed(f"a {side} is one finite number, such as 1.5")


def agent_port(broker: str, credentials: str | os.PathLike[str] | None, name: str) -> AgentPort:
    """From the arguments of `Agent`."""
    return AgentPort(BrokerAddress.parse(broker), Credentials.read(credentials), name)
