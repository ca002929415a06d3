"""A plant's topics on an MQTT 5 broker, through paho-mqtt."""

from __future__ import annotations

import json
import math
import ssl
import threading
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from typing import Any

import paho.mqtt.client as mqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.subscribeoptions import SubscribeOptions

from dmpc_pyomo._arguments import is_number
from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.live.config import Config, Point
from dmpc_pyomo.live.connections.connection import ConnectionLost, Reading, TagFault
from dmpc_pyomo.live.tags import Use
from dmpc_pyomo.network.mqtt_access import BrokerAddress, Credentials, is_lasting, new_client

_KEEPALIVE = 30  # seconds
_MOST_BYTES = 1 << 20  # the broker drops a larger message in place of sending it
_UNUSED_TOPIC = "dmpc/unused"
_MILLISECONDS_FROM = 1e11  # as seconds since 1970 this is the year 5138, and as milliseconds it is 1973


class MqttConnection:
    """See `Connection`. Each `open` makes a new client, since paho would send an old one's unconfirmed writes again."""

    def __init__(self, config: Config, uses: Mapping[Point, Use], *, retains: bool = False) -> None:
        """A service's writes are not retained, or a device that starts later would be given an old move."""
        self._config = config
        self._uses = uses
        self._retains = retains
        self._address = BrokerAddress.parse(config.url)
        access = config.access
        files = {"ca_file": access.server_certificate, "cert_file": access.certificate, "key_file": access.private_key}
        given = {"username": access.username, "password": access.password, **files}
        self._credentials = replace(Credentials.read(), **{key: str(one) for key, one in given.items() if one})
        self._client: Any = None
        self._news = threading.Condition()  # guards the three below
        self._messages: dict[str, tuple[bytes, float]] = {}  # each topic's last payload, and when it came
        self._answers: dict[int, list[Any]] = {}  # the broker's reason codes, by packet; 0 is the connection's
        self._trouble = ""
        self._changed = threading.Event()
        self._findings: list[TagFault] = []

    def open(self) -> None:
        self._messages = {}
        self._answers = {}
        self._trouble = ""
        self._client = client = new_client(self._address, self._credentials, reconnect_on_failure=False)
        client.connect_timeout = self._config.timeout
        client.on_connect = lambda client, user, flags, reason, more: self._answered(0, [reason])
        client.on_publish = lambda client, user, packet, reason, more: self._answered(packet, [reason])
        client.on_subscribe = client.on_unsubscribe = lambda client, user, packet, reasons, more: self._answered(
            packet, reasons
        )
        client.on_disconnect = self._disconnected
        client.on_message = self._received
        try:
            self._connect()
            self._subscribe()
        except BaseException:
            self.close()
            raise

    def _connect(self) -> None:
        limits = Properties(PacketTypes.CONNECT)
        limits.MaximumPacketSize = _MOST_BYTES
        try:
            self._client.connect(self._address.host, self._address.port, _KEEPALIVE, properties=limits)
        except ssl.SSLCertVerificationError as error:
            raise DmpcError(
                f"The certificate of the broker at {self._address} cannot be verified ({error.verify_message}). Give "
                "that of its authority as server_certificate, and use the host name that it was made for."
            ) from None
        except OSError as error:
            raise self._lost(str(error)) from None
        self._client.loop_start()
        (reason,) = self._answer(0)
        if is_lasting(reason):
            raise DmpcError(
                f"The broker at {self._address} refused the connection ({reason}). Check the user name and the "
                "password, and that it speaks MQTT 5."
            )
        if reason.is_failure:
            raise self._lost(str(reason))

    def _subscribe(self) -> None:
        topics = list(dict.fromkeys(map(self._topic, self._uses)))
        options = SubscribeOptions(qos=0, noLocal=True)
        reasons = self._answer(self._sent(*self._client.subscribe([(topic, options) for topic in topics])))
        refused = {topic: reason for topic, reason in zip(topics, reasons, strict=False) if reason.is_failure}
        self._findings = [
            TagFault(point, f"is unreadable ({refused[self._topic(point)]})", is_lasting=True)
            for point, use in self._uses.items()
            if self._topic(point) in refused and use is not Use.WRITE
        ]

    def close(self) -> None:
        client = self._client
        self._client = None
        if client is not None:
            client.disconnect()
            client.loop_stop()
            opened = client.socket()
            if opened is not None:
                opened.close()

    def inspect(self) -> list[TagFault]:
        """Whether a topic may be written cannot be told without writing to it."""
        return list(self._findings)

    def read(self, points: Sequence[Point]) -> list[Reading]:
        # Any request will do: its answer comes after the messages that the broker has sent so far.
        self._answer(self._sent(*self._client.unsubscribe(_UNUSED_TOPIC)))
        with self._news:
            messages = [self._messages.get(self._topic(point)) for point in points]
        now = time.monotonic()
        return [
            Reading(fault="is missing: no message has come") if one is None else decoded(point, one[0], now - one[1])
            for point, one in zip(points, messages, strict=True)
        ]

    def write(self, values: Mapping[Point, Any]) -> dict[Point, str]:
        contents: dict[str, Any] = {}
        for point, value in values.items():
            *levels, last = [self._topic(point)] + (point.field.split(".") if point.field else [])
            holder = contents
            for level in levels:
                if not isinstance(holder.get(level), dict):
                    holder[level] = {}
                holder = holder[level]
            holder[last] = value
        expiry = Properties(PacketTypes.PUBLISH)
        if not self._retains:
            # The broker would otherwise keep a move for a device that is away, and hand it over when it is old.
            expiry.MessageExpiryInterval = math.ceil(self._config.period or self._config.timeout)
        payloads = {topic: json.dumps(content).encode() for topic, content in contents.items()}
        sent = {topic: self._client.publish(topic, one, 1, self._retains, expiry) for topic, one in payloads.items()}
        reasons = {topic: self._answer(self._sent(info.rc, info.mid))[0] for topic, info in sent.items()}
        rejected = {topic: str(reason) for topic, reason in reasons.items() if reason.is_failure}
        with self._news:
            self._messages |= {
                topic: (one, time.monotonic()) for topic, one in payloads.items() if topic not in rejected
            }
        return {point: rejected[self._topic(point)] for point in values if self._topic(point) in rejected}

    def nearest(self, point: Point, value: float, lower: float, upper: float) -> float:
        return value

    def wait(self, seconds: float) -> None:
        self._changed.wait(seconds)
        self._changed.clear()

    def _topic(self, point: Point) -> str:
        return f"{self._address.prefix}/{point.address}" if self._address.prefix else point.address

    def _lost(self, why: str) -> ConnectionLost:
        return ConnectionLost(f"the broker at {self._address} does not answer ({why})")

    def _sent(self, error: Any, packet: int) -> int:
        if error != mqtt.MQTT_ERR_SUCCESS:
            raise self._lost(self._trouble or mqtt.error_string(error))
        return packet

    def _answer(self, packet: int) -> list[Any]:
        with self._news:
            self._news.wait_for(lambda: packet in self._answers or self._trouble, self._config.timeout)
            if packet not in self._answers:
                raise self._lost(self._trouble or f"nothing came within {self._config.timeout:g} s")
            return self._answers.pop(packet)

    def _answered(self, packet: int, reasons: list[Any]) -> None:
        with self._news:
            self._answers[packet] = reasons
            self._news.notify_all()

    def _disconnected(self, client: Any, user: Any, flags: Any, reason: Any, more: Any) -> None:
        with self._news:
            self._trouble = f"the connection was closed: {reason}"
            self._news.notify_all()
        self._changed.set()

    def _received(self, client: Any, user: Any, message: Any) -> None:
        with self._news:
            self._messages[message.topic] = message.payload, time.monotonic()
        if self._config.trigger and message.topic == self._topic(self._config.trigger):
            self._changed.set()


def decoded(point: Point, payload: bytes, age: float) -> Reading:
    """The value in a payload, which is plain text or JSON. `age` counts unless the payload has its own time."""
    text = payload.decode("utf-8-sig", errors="replace").strip()
    try:
        content = json.loads(text)
    except (ValueError, RecursionError):
        content = text
    try:
        value = _at(content, point.field)
        if point.quality_field:
            quality = _at(content, point.quality_field)
            if quality is not True and not str(quality).lower().startswith("good"):
                return Reading(fault=f"has the quality {str(quality)[:40]!r}")
        if point.time_field:
            age = time.time() - _seconds_since_1970(_at(content, point.time_field))
    except KeyError as error:
        return Reading(fault=f"is of the wrong type: its payload has no field {error.args[0]!r}")
    except (ValueError, TypeError, OverflowError):
        return Reading(fault=f"has a time in {point.time_field!r} that is not Unix time, or ISO 8601 with a zone")
    return Reading(fault="has no value") if value is None or value == "" else Reading(value, source_age=age)


def _at(content: Any, path: str | None) -> Any:
    if path is None:
        return content
    if isinstance(content, dict) and path in content:
        return content[path]
    for level in path.split("."):
        if isinstance(content, list) and level.isdecimal() and int(level) < len(content):
            content = content[int(level)]
        elif isinstance(content, dict) and level in content:
            content = content[level]
        else:
            raise KeyError(path)
    return content


def _seconds_since_1970(stamp: Any) -> float:
    if is_number(stamp) and math.isfinite(stamp):
        return stamp / 1000 if stamp >= _MILLISECONDS_FROM else float(stamp)
    moment = datetime.fromisoformat(stamp)
    if moment.tzinfo is None:
        raise ValueError(stamp)
    return moment.timestamp()
