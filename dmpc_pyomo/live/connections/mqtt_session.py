"""One connection to an MQTT 5 broker, whose requests wait for their answers and keep to the broker's limits."""

from __future__ import annotations

import logging
import ssl
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import paho.mqtt.client as mqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.subscribeoptions import SubscribeOptions

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.live.config import Config
from dmpc_pyomo.live.connections.connection import ConnectionLost, Outcome, Receipt
from dmpc_pyomo.network.mqtt_access import (
    BrokerAddress,
    BrokerLimits,
    Credentials,
    is_lasting,
    mend_for_certificate,
    mend_for_refusal,
    new_client,
)

_log = logging.getLogger("dmpc_pyomo.live")

_KEEPALIVE = 30  # seconds
_MOST_BYTES = 1 << 20  # the broker drops a larger message in place of sending it
_UNUSED_TOPIC = "dmpc/unused"
_NO_SUBSCRIBERS = "No matching subscribers"
_BYTES_A_TOPIC = 3  # in a request to subscribe, beside the topic's own


class MqttSession:
    """It is opened once, since paho would send an old connection's unconfirmed writes again.

    `on_message(message)` and `on_end()` are called in paho's thread. All methods but `publish` raise ConnectionLost.
    """

    def __init__(self, config: Config, on_message: Callable[[Any], None], on_end: Callable[[], None]) -> None:
        self._timeout = config.timeout
        self._address = BrokerAddress.parse(config.url)
        self._on_end = on_end
        self._limits = BrokerLimits()
        self._news = threading.Condition()  # guards the two below
        self._answers: dict[int, list[Any]] = {}  # the broker's reason codes, by packet; 0 is the connection's
        self._trouble = ""
        self._client = client = new_client(self._address, _credentials(config), reconnect_on_failure=False)
        client.connect_timeout = config.timeout
        client.on_connect = self._connected
        client.on_publish = lambda client, user, packet, reason, more: self._answered(packet, [reason])
        client.on_subscribe = lambda client, user, packet, reasons, more: self._answered(packet, reasons)
        client.on_unsubscribe = client.on_subscribe
        client.on_disconnect = self._disconnected
        client.on_message = lambda client, user, message: on_message(message)

    def open(self) -> None:
        """Raises DmpcError if the broker refuses."""
        limits = Properties(PacketTypes.CONNECT)
        limits.MaximumPacketSize = _MOST_BYTES
        try:
            self._client.connect(self._address.host, self._address.port, _KEEPALIVE, properties=limits)
        except ssl.SSLCertVerificationError as error:
            raise DmpcError(
                f"The certificate of the broker at {self._address} cannot be verified ({error.verify_message}). "
                f"{mend_for_certificate(error, 'as server_certificate')}."
            ) from None
        except OSError as error:
            raise self._lost(str(error)) from None
        self._client.loop_start()
        (reason,) = self._answer(0)
        if is_lasting(reason):
            mend = mend_for_refusal(reason)
            raise DmpcError(f"The broker at {self._address} refused the connection ({reason}). {mend}.")
        if reason.is_failure:
            raise self._lost(str(reason))
        if not self._limits.qos:
            _log.warning("The broker takes only QoS 0, so it cannot say that it refused a move, or no one heard it.")

    def close(self) -> None:
        self._client.disconnect()
        self._client.loop_stop()
        opened = self._client.socket()
        if opened is not None:
            opened.close()

    def subscribe(self, topics: Sequence[str], *, wants_retained: bool) -> dict[str, str]:
        """Returns why the broker refused some."""
        handling = SubscribeOptions.RETAIN_SEND_ON_SUBSCRIBE if wants_retained else SubscribeOptions.RETAIN_DO_NOT_SEND
        options = SubscribeOptions(qos=0, noLocal=True, retainAsPublished=True, retainHandling=handling)
        refused: dict[str, str] = {}
        for group in self._groups(topics):
            reasons = self._answer(self._sent(*self._client.subscribe([(topic, options) for topic in group])))
            refused |= {topic: str(reason) for topic, reason in zip(group, reasons, strict=False) if reason.is_failure}
        return refused

    def unsubscribe(self, topics: Sequence[str]) -> None:
        if self._trouble:
            raise self._lost(self._trouble)
        for group in self._groups(topics):
            self._answer(self._sent(*self._client.unsubscribe(group)))

    def catch_up(self) -> None:
        """Any request will do: its answer comes after the messages that the broker has sent so far."""
        self.unsubscribe([_UNUSED_TOPIC])

    def publish(self, payloads: Mapping[str, bytes], expiry: int | None) -> dict[str, Receipt]:
        """Each topic's receipt. With no `expiry` in seconds, the messages are retained."""
        limits = self._limits
        too_large = Receipt(Outcome.REFUSED, f"the broker takes at most {limits.packet_bytes:,} bytes in a packet")
        receipts = dict.fromkeys(payloads, too_large)
        topics = [topic for topic, payload in payloads.items() if limits.takes(topic, payload)]
        properties = Properties(PacketTypes.PUBLISH)
        if expiry is not None:
            properties.MessageExpiryInterval = expiry
        retains = expiry is None and limits.retains
        for start in range(0, len(topics), limits.in_flight):
            window = topics[start : start + limits.in_flight]
            if self._trouble:
                receipts |= dict.fromkeys(window, Receipt(Outcome.REFUSED, f"it was not sent: {self._trouble}"))
                continue
            sent = [self._client.publish(topic, payloads[topic], limits.qos, retains, properties) for topic in window]
            for topic, message in zip(window, sent, strict=True):
                receipts[topic] = self._receipt(message)
        return receipts

    def _receipt(self, message: Any) -> Receipt:
        try:
            (reason,) = self._answer(self._sent(message.rc, message.mid))
            if not self._limits.qos:  # that answer was only paho's own
                self.catch_up()
        except ConnectionLost:
            return Receipt(Outcome.UNKNOWN, self._trouble)
        if reason.is_failure:
            return Receipt(Outcome.REFUSED, str(reason))
        return Receipt(Outcome.UNHEARD, str(reason)) if str(reason) == _NO_SUBSCRIBERS else Receipt()

    def _groups(self, topics: Sequence[str]) -> Iterator[list[str]]:
        """As many topics at a time as one packet may hold."""
        group: list[str] = []
        size = 0
        for topic in topics:
            own = len(topic.encode()) + _BYTES_A_TOPIC
            if group and size + own > self._limits.content_bytes:
                yield group
                group = []
                size = 0
            group.append(topic)
            size += own
        if group:
            yield group

    def _lost(self, why: str) -> ConnectionLost:
        """The first trouble stays, and ends the session."""
        with self._news:
            self._trouble = self._trouble or why
        return ConnectionLost(f"the broker at {self._address} does not answer ({self._trouble})")

    def _sent(self, error: Any, packet: int) -> int:
        if error != mqtt.MQTT_ERR_SUCCESS:
            raise self._lost(mqtt.error_string(error))
        return packet

    def _answer(self, packet: int) -> list[Any]:
        with self._news:
            self._news.wait_for(lambda: packet in self._answers or self._trouble, self._timeout)
            if packet not in self._answers:
                raise self._lost(f"nothing came within {self._timeout:g} s")
            return self._answers.pop(packet)

    def _answered(self, packet: int, reasons: list[Any]) -> None:
        with self._news:
            self._answers[packet] = reasons
            self._news.notify_all()

    def _connected(self, client: Any, user: Any, flags: Any, reason: Any, properties: Any) -> None:
        self._limits = BrokerLimits.declared_in(properties)
        self._answered(0, [reason])

    def _disconnected(self, client: Any, user: Any, flags: Any, reason: Any, more: Any) -> None:
        with self._news:
            self._trouble = self._trouble or f"the connection was closed: {reason}"
            self._news.notify_all()
        self._on_end()


def _credentials(config: Config) -> Credentials:
    """The environment's client identifier is an agent's, and two connections with the same throw each other off."""
    access = config.access
    files = {"ca_file": access.server_certificate, "cert_file": access.certificate, "key_file": access.private_key}
    given = {"username": access.username, "password": access.password, **files}
    own = {key: str(one) for key, one in given.items() if one}
    return replace(Credentials.read(), client_id=access.client_id, **own)
