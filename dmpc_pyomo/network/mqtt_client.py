"""A connection to an MQTT 5 broker that comes back by itself."""

from __future__ import annotations

import contextlib
import logging
import socket
import ssl
import sys
import threading
from collections.abc import Callable, Sequence
from typing import Any

from dmpc_pyomo._errors import DmpcError, require
from dmpc_pyomo.network.mqtt_access import (
    BrokerAddress,
    BrokerLimits,
    Credentials,
    is_lasting,
    mend_for_certificate,
    mend_for_refusal,
    new_client,
)

_log = logging.getLogger("dmpc_pyomo")

_KEEPALIVE = 10  # seconds; the broker gives a silent client up after one and a half of these
_RETRY_SECONDS = (0.1, 1.0)  # the first and the longest pause between attempts to connect
_FIRST_ATTEMPT_SECONDS = 6.0  # a little more than paho's own limit on opening a socket
_HEADER_BYTES = 1 << 10  # room in a packet for its topic


class BrokerConnection:
    """Publishes, and hands what arrives on `topics` to `on_message(topic, payload)` in a thread of its own.

    Messages go at most once and are not queued while the broker is away, since a late one is of no use in
    control. The broker sends the `will`, a topic and a payload, if this process dies.
    """

    def __init__(
        self,
        address: BrokerAddress,
        credentials: Credentials,
        topics: Sequence[str],
        on_message: Callable[[str, bytes], None],
        *,
        most_bytes: int,
        on_online: Callable[[], None] = lambda: None,
        will: tuple[str, bytes] | None = None,
    ) -> None:
        self._mqtt = require("paho.mqtt.client", "mqtt", "MQTT")
        self._address = address
        self._topics = topics
        self._most_bytes = most_bytes
        self._on_message = on_message
        self._on_online = on_online
        self.trouble = f"the broker at {address} has not answered yet"  # empty while it is online
        self.refusal = ""  # a trouble that trying again does not mend
        self._has_tried = threading.Event()
        self._is_closing = False
        self._limits = BrokerLimits()
        self._has_told_of_excess = False
        self._client = client = new_client(address, credentials)
        if will is not None:
            client.will_set(*will)
        client.reconnect_delay_set(*_RETRY_SECONDS)
        client.on_connect = self._connected
        client.on_connect_fail = self._failed
        client.on_subscribe = self._subscribed
        client.on_disconnect = self._disconnected
        client.on_message = self._received

    def open(self) -> None:
        """Connect. A broker that is away is tried again in the background; one that refuses raises DmpcError."""
        limits = self._mqtt.Properties(self._mqtt.PacketTypes.CONNECT)
        limits.MaximumPacketSize = self._most_bytes + _HEADER_BYTES
        self._client.connect_async(self._address.host, self._address.port, _KEEPALIVE, properties=limits)
        self._client.loop_start()
        self._has_tried.wait(_FIRST_ATTEMPT_SECONDS)
        refusal = self.refusal
        if refusal:
            self.close()
            raise DmpcError(f"Cannot connect: {refusal}.")

    def publish(self, topic: str, payload: bytes) -> str:
        """Returns why it is too large to be sent, if it is. The broker would throw this client off for it."""
        if self._limits.takes(topic, payload):
            if not self.trouble:
                self._client.publish(topic, payload)
            return ""
        excess = f"takes at most {self._limits.packet_bytes:,} bytes in a packet, and a message has {len(payload):,}"
        if not self._has_told_of_excess:
            self._has_told_of_excess = True
            mend = "Raise its limit, shorten the horizon, or give each agent fewer subsystems"
            _log.error("The broker at %s %s. %s.", self._address, excess, mend)
        return f"the broker at {self._address} {excess}"

    def close(self) -> None:
        """Send what is waiting, and disconnect."""
        self._is_closing = True
        self._client.disconnect()
        self._client.loop_stop()

    def _connected(self, client: Any, userdata: Any, flags: Any, reason: Any, properties: Any) -> None:
        if not reason.is_failure:
            self._limits = BrokerLimits.declared_in(properties)
            client.subscribe([(topic, self._mqtt.SubscribeOptions(qos=0)) for topic in self._topics])
        elif not is_lasting(reason):
            self._note(f"cannot take a client now ({reason})")
        else:
            self._note(f"refused the connection ({reason}). {mend_for_refusal(reason)}", is_refusal=True)

    def _subscribed(self, client: Any, userdata: Any, packet: int, reasons: list[Any], properties: Any) -> None:
        for topic, reason in zip(self._topics, reasons, strict=False):
            if reason.is_failure:
                self._note(f"refused the topic '{topic}' ({reason}). Check its access list", is_refusal=True)
                return
        if self._has_tried.is_set():
            _log.warning("Connected to the broker at %s.", self._address)
        self.trouble = self.refusal = ""
        self._has_tried.set()
        self._on_online()

    def _failed(self, client: Any, userdata: Any) -> None:
        error = sys.exception()  # paho calls this while it handles the error, and passes nothing on
        if isinstance(error, ssl.SSLCertVerificationError):
            mend = mend_for_certificate(error, "in DMPC_MQTT_CA_FILE")
            self._note(f"has a certificate that cannot be verified ({error.verify_message}). {mend}", is_refusal=True)
        else:
            hint = "; does that port speak TLS?" if isinstance(error, ssl.SSLError | ConnectionResetError) else ""
            self._note(f"cannot be reached ({error}{hint})")

    def _disconnected(self, client: Any, userdata: Any, flags: Any, reason: Any, properties: Any) -> None:
        if not self.refusal:
            hint = "" if self._has_tried.is_set() else "; does that port need mqtts://, or a client's certificate?"
            self._note(f"closed the connection ({reason}{hint})")

    def _note(self, trouble: str, is_refusal: bool = False) -> None:
        is_news = not self.trouble or (is_refusal != bool(self.refusal) if self._has_tried.is_set() else not is_refusal)
        self.trouble = f"the broker at {self._address} {trouble}"
        self.refusal = self.trouble if is_refusal else ""
        if is_news and not self._is_closing:
            _log.warning("The broker at %s %s. Trying again.", self._address, trouble)
        self._has_tried.set()

    def _received(self, client: Any, userdata: Any, message: Any) -> None:
        _acknowledge_at_once(client.socket())
        try:
            self._on_message(message.topic, message.payload)
        except Exception:  # it would end paho's thread, and with it the connection for good
            _log.exception("A message from the broker could not be handled, and is dropped.")


def _acknowledge_at_once(opened: socket.socket | None) -> None:
    """A broker that uses Nagle's algorithm, as Mosquitto does by default, holds its next message until then."""
    if opened is not None and hasattr(socket, "TCP_QUICKACK"):  # only Linux has it, and forgets it again
        with contextlib.suppress(OSError):
            opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
