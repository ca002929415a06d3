"""Where an MQTT broker is, and the credentials that open it."""

from __future__ import annotations

import os
import secrets
import socket
import ssl
import tomllib
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

from dmpc_pyomo._errors import DmpcError, require, suggestion
from dmpc_pyomo._text import decoded

_PORTS = {"mqtt": 1883, "mqtts": 8883}  # as registered with IANA
_VARIABLE = "DMPC_MQTT_"

_CHECK_LOGIN = "Check the user name and the password"
_LASTING_REFUSALS = {
    "Bad user name or password": _CHECK_LOGIN,
    "Bad authentication method": _CHECK_LOGIN,
    "Not authorized": _CHECK_LOGIN,
    "Banned": _CHECK_LOGIN,
    "Unsupported protocol version": "It must speak MQTT 5",
    "Client identifier not valid": "Give one that it takes as client_id",
}
# OpenSSL's codes for what only its strict check refuses, which is Python's default from 3.13.
_STRICT_CODES = range(78, 95)
_HEADER_BYTES = 16  # of a packet: its kind, its lengths, its number and an expiry
_MOST_IN_FLIGHT = 20  # paho's own limit


@dataclass(frozen=True)
class BrokerAddress:
    """A broker's URL, taken apart. `prefix` is its path, without the slashes at the ends."""

    host: str
    port: int
    is_encrypted: bool
    prefix: str

    @classmethod
    def parse(cls, url: object) -> BrokerAddress:
        form = "A broker's address is mqtt://HOST[:PORT][/PREFIX], or mqtts:// for TLS."
        if not isinstance(url, str):
            raise DmpcError(f"{form} It cannot be {type(url).__name__}.")
        # No message repeats an address that may have a password in it.
        if "@" in url:
            raise DmpcError(
                "A broker's address may not hold a user name or a password, which others could read in the list of "
                f"processes. Set {_VARIABLE}USERNAME and {_VARIABLE}PASSWORD, or use a file of credentials."
            )
        if "?" in url or "#" in url:
            raise DmpcError(f"{form} It takes no '?' and no '#'.")
        try:
            parts = urlsplit(url)
            host = parts.hostname or ""
            port = parts.port
            host.encode("idna")
        except ValueError:
            raise DmpcError(f"{form} Its host or its port is not valid.") from None
        if parts.scheme not in _PORTS or not host or port == 0:
            raise DmpcError(f"{form} {url!r} is not of that form.")
        prefix = unquote(parts.path).strip("/")
        if prefix.startswith("$") or not prefix.isprintable() or set(prefix) & set("+#"):
            raise DmpcError(f"The topic prefix {prefix!r} may not start with '$', or hold '+' or '#'.")
        return cls(host, port or _PORTS[parts.scheme], parts.scheme == "mqtts", prefix)

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"mqtt{'s' * self.is_encrypted}://{host}:{self.port}/{self.prefix}".rstrip("/")


@dataclass(frozen=True)
class Credentials:
    """What a client shows to the broker, and the authority by which it checks the broker's certificate."""

    username: str | None = field(default=None, repr=False)
    password: str | None = field(default=None, repr=False)
    ca_file: str | None = None  # None stands for the system's authorities
    cert_file: str | None = None
    key_file: str | None = None
    client_id: str | None = None  # None stands for a new one in each process

    @classmethod
    def read(cls, path: str | os.PathLike[str] | None = None) -> Credentials:
        """From a TOML file with this class's keys, and else from DMPC_MQTT_USERNAME and its like.

        With no `path`, the file is the one that DMPC_MQTT_CREDENTIALS names, if any.
        """
        keys = [one.name for one in fields(cls)]
        values = {key: os.environ.get(_VARIABLE + key.upper()) or None for key in keys}
        path = path or os.environ.get(_VARIABLE + "CREDENTIALS")
        if path:
            values |= _read_file(Path(path), keys)
        if values["password"] is not None and values["username"] is None:
            raise DmpcError(f"There is a password for the broker, but no user name. Set {_VARIABLE}USERNAME.")
        return cls(**values)

    def tls_context(self) -> ssl.SSLContext:
        """A context that verifies the broker's certificate and its host name."""
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
        except OSError as error:
            raise DmpcError(f"The authority's certificate '{self.ca_file}' cannot be read: {error}") from error
        try:
            if self.cert_file:
                # An empty password, so that an encrypted key fails and does not wait at a prompt.
                context.load_cert_chain(self.cert_file, self.key_file, password="")
        except OSError as error:
            raise DmpcError(f"The certificate '{self.cert_file}' or its key cannot be read: {error}") from error
        return context


@dataclass(frozen=True)
class BrokerLimits:
    """What a broker declares when it takes a client. It may throw off one that goes beyond, and paho does not look."""

    in_flight: int = _MOST_IN_FLIGHT  # messages that it has not confirmed yet
    qos: int = 1
    packet_bytes: int = 1 << 28  # the standard's own limit
    retains: bool = True

    @classmethod
    def declared_in(cls, properties: Any) -> BrokerLimits:
        return cls(
            in_flight=min(getattr(properties, "ReceiveMaximum", cls.in_flight), cls.in_flight),
            qos=getattr(properties, "MaximumQoS", cls.qos),
            packet_bytes=getattr(properties, "MaximumPacketSize", cls.packet_bytes),
            retains=bool(getattr(properties, "RetainAvailable", cls.retains)),
        )

    @property
    def content_bytes(self) -> int:
        """The room in a packet for its topics and its payload."""
        return self.packet_bytes - _HEADER_BYTES

    def takes(self, topic: str, payload: bytes) -> bool:
        return len(topic.encode()) + len(payload) <= self.content_bytes


def _read_file(path: Path, keys: list[str]) -> dict[str, str]:
    subject = f"The file of credentials '{path}'"
    try:
        entries = tomllib.loads(decoded(path.read_bytes()))
    except OSError as error:
        raise DmpcError(f"{subject} cannot be read: {error.strerror}.") from None
    except ValueError:
        # The parser's own message may quote the password.
        raise DmpcError(f'{subject} is not TOML. Its lines are like: username = "upper"') from None
    for key, value in entries.items():
        if key not in keys:
            raise DmpcError(f"{subject} has a key that is not known. {suggestion(key, keys)}")
        if not isinstance(value, str):
            raise DmpcError(f"{subject} gives '{key}' without quotes. Put it in quotes.")
    return {key: str(path.parent / value) if key.endswith("_file") else value for key, value in entries.items()}


def new_client(address: BrokerAddress, credentials: Credentials, **options: Any) -> Any:
    """A paho client of MQTT 5, set up for the broker but not connected."""
    mqtt = require("paho.mqtt.client", "mqtt", "MQTT")
    # Some brokers refuse an empty identifier. All take one of up to 23 letters and digits.
    identifier = credentials.client_id or f"dmpc{secrets.token_hex(8)}"
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, identifier, protocol=mqtt.MQTTv5, **options)
    if address.is_encrypted:
        client.tls_set_context(credentials.tls_context())
    if credentials.username is not None:
        client.username_pw_set(credentials.username, credentials.password)
    client.on_socket_open = _send_at_once
    return client


def is_lasting(refusal: Any) -> bool:
    """Whether trying again cannot mend a broker's refusal of a connection. One that is not known may pass."""
    return str(refusal) in _LASTING_REFUSALS


def mend_for_refusal(refusal: Any) -> str:
    """What to do about a refusal that `is_lasting`."""
    return _LASTING_REFUSALS[str(refusal)]


def mend_for_certificate(error: ssl.SSLCertVerificationError, where: str) -> str:
    """What to do about a broker's certificate that fails its check. `where` the authority's is given."""
    if error.verify_code in _STRICT_CODES:
        return (
            "It or its authority's does not keep to RFC 5280, as Python demands from 3.13. Make the authority's "
            "again with openssl req -x509 -addext keyUsage=critical,keyCertSign, and sign the broker's with that"
        )
    return f"Give the certificate of the authority that signed it {where}, and use the host name that it was made for"


def _send_at_once(client: Any, userdata: Any, opened: socket.socket) -> None:
    """Without this, Nagle's algorithm holds a small message back for some 40 ms."""
    opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
