"""A plant's OPC UA server, through asyncua."""

from __future__ import annotations

import asyncio
import logging
import math
import os
import threading
from collections.abc import Coroutine, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any, TypeVar

import numpy as np
from asyncua import Client, ua
from asyncua.common.ua_utils import data_type_to_variant_type
from asyncua.crypto import security_policies, uacrypto
from cryptography import x509

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.live.config import Config, Point
from dmpc_pyomo.live.connections.connection import ConnectionLost, Reading, TagFault
from dmpc_pyomo.live.connections.event_loop import EventLoop
from dmpc_pyomo.live.tags import Use

_Result = TypeVar("_Result")
_log = logging.getLogger("dmpc_pyomo.live")

_SESSION_SECONDS = 120  # a small PLC has few sessions, and keeps that of a killed client for this long
_PROBE_SECONDS = 30.0  # asyncua's own test of the connection; a short one would fail during a long solve
_NOTIFY_SECONDS = 0.02  # the wish for the trigger's subscription, which the server may lengthen
_NODES_A_REQUEST = 500  # unless the server declares fewer
_NUMBER_TYPES = {
    **{"Boolean": np.bool_, "SByte": np.int8, "Byte": np.uint8, "Float": np.float32, "Double": np.float64},
    **{f"{sign}Int{bits}": getattr(np, f"{sign.lower()}int{bits}") for sign in ("", "U") for bits in (16, 32, 64)},
}
_REFUSALS = ("Identity", "AccessDenied", "Certificate", "Security", "Signature")  # parts of status codes' names
_SERVER_TIME = ua.NodeId(ua.Int32(ua.ObjectIds.Server_ServerStatus_CurrentTime))


def silence_asyncua() -> None:
    """It logs tracebacks of the faults that it also raises, and at its finer levels whole requests."""
    logging.getLogger("asyncua").setLevel(logging.CRITICAL)


class OpcUaConnection:
    """See `Connection`."""

    def __init__(self, config: Config, uses: Mapping[Point, Use]) -> None:
        silence_asyncua()
        self._config = config
        self._uses = uses
        self._loop: EventLoop | None = None
        self._client: Any = None
        self._nodes: dict[Point, Any] = {}
        self._types: dict[Point, str] = {}
        self._findings: list[TagFault] = []
        self._chunk = _NODES_A_REQUEST
        self._changed = threading.Event()
        self._is_lost = False
        if config.access.password and not config.access.certificate:
            _log.warning("The connection is not encrypted, so the server may ask for the password in plain text.")

    def open(self) -> None:
        self._loop = EventLoop("opcua")
        self._is_lost = False
        try:
            self._run(self._open())
        except ConnectionLost as lost:
            self.close()
            cause = lost.__cause__
            if any(part in type(cause).__name__ for part in _REFUSALS) or "No matching endpoints" in str(cause):
                raise DmpcError(
                    f"The server at {self._config.url} refused the connection: {_described(cause)}. Check the user "
                    "name, the password and the policy, and that the server trusts this client's certificate."
                ) from None
            if self._config.access.certificate and not isinstance(cause, ConnectionRefusedError):
                raise ConnectionLost(f"{lost}; is server_certificate its own, and does it trust ours?") from None
            raise
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        loop = self._loop
        self._loop = None
        if loop is not None:
            loop.run(self._disconnect())
            loop.close()

    def inspect(self) -> list[TagFault]:
        return list(self._findings)

    def read(self, points: Sequence[Point]) -> list[Reading]:
        clock, *values = self._run(self._attributes([_SERVER_TIME, *(self._nodes[point] for point in points)]))
        # Ages go by the server's own clock, which need not agree with this computer's.
        now = _content(clock) if isinstance(_content(clock), datetime) else datetime.now(UTC)
        return [_reading(value, now) for value in values]

    def write(self, values: Mapping[Point, Any]) -> dict[Point, str]:
        rejected = {}
        sent = {}
        for point, value in values.items():
            kind = self._types.get(point, "Double")
            if kind not in _NUMBER_TYPES or not _fits(value, kind):
                rejected[point] = f"a node of the type {kind} cannot hold {value:g}"
            else:
                # The value goes alone: many servers reject one that comes with a status or a time stamp.
                variant = ua.Variant(_NUMBER_TYPES[kind](value).item(), ua.VariantType[kind])
                sent[point] = ua.DataValue(variant, StatusCode=None)
        results = self._run(self._write([self._nodes[point] for point in sent], list(sent.values())))
        return rejected | {point: code.name for point, code in zip(sent, results, strict=True) if not code.is_good()}

    def nearest(self, point: Point, value: float, lower: float, upper: float) -> float:
        kind = self._types.get(point, "Double")
        if kind == "Double" or not _fits(value, "Float"):
            return value
        if kind == "Float":
            near = np.float32(value)
            sides = [float(np.nextafter(near, np.float32(end))) for end in (-math.inf, math.inf)]
            choices = [float(near), *sides]
        else:
            choices = [float(one) for one in (round(value), math.floor(value), math.ceil(value))]
        return next((one for one in choices if lower <= one <= upper), choices[0])

    def wait(self, seconds: float) -> None:
        self._changed.wait(seconds)
        self._changed.clear()

    def datachange_notification(self, node: Any, value: Any, data: Any) -> None:
        """Called by asyncua when the trigger changes."""
        self._changed.set()

    def status_change_notification(self, status: Any) -> None:
        """Called by asyncua when the subscription ends."""
        self._changed.set()

    def _run(self, work: Coroutine[Any, Any, _Result]) -> _Result:
        assert self._loop is not None
        try:
            return self._loop.run(work)
        except DmpcError:
            raise
        except Exception as error:  # asyncua raises many kinds, plain Exception among them
            self._is_lost = True
            raise ConnectionLost(f"the server at {self._config.url} does not answer ({_described(error)})") from error

    async def _open(self) -> None:
        config = self._config
        self._client = client = Client(config.url, timeout=config.timeout, watchdog_intervall=_PROBE_SECONDS)
        client.name = client.description = "dmpc-pyomo"
        client.session_timeout = 1000 * _SESSION_SECONDS
        if config.access.username:
            client.set_user(config.access.username)
        if config.access.password:
            client.set_password(config.access.password)
        if config.access.certificate:
            await self._secure()
        await client.connect()
        limits = [
            getattr(ua.ObjectIds, f"Server_ServerCapabilities_OperationLimits_MaxNodesPer{one}")
            for one in ("Read", "Write")
        ]
        declared = [_content(value) for value in await self._attributes([ua.NodeId(limit) for limit in limits])]
        self._chunk = min([_NODES_A_REQUEST, *(most for most in declared if most)])
        namespaces = await client.get_namespace_array()
        self._nodes = {point: self._node_id(point, namespaces) for point in self._uses}
        await self._examine()
        if config.trigger:
            with suppress(ua.UaStatusCodeError):  # the trigger is polled as well, only more slowly
                subscription = await client.create_subscription(1000 * _NOTIFY_SECONDS, self)
                node = client.get_node(self._nodes[config.trigger])
                await subscription.subscribe_data_change(node, sampling_interval=ua.Double(1000 * _NOTIFY_SECONDS))

    async def _secure(self) -> None:
        access = self._config.access
        password = os.environ.get("DMPC_OPCUA_KEY_PASSWORD") or None
        files = {}
        for key in ("certificate", "private_key", "server_certificate"):
            content = getattr(access, key).read_bytes()
            form = "pem" if b"-----BEGIN" in content else "der"
            files[key] = uacrypto.CertProperties(content, form, password if key == "private_key" else None)
            try:
                if key == "private_key":
                    await uacrypto.load_private_key(content, password, form)
                    continue
                certificate = await uacrypto.load_certificate(content, form)
            except (ValueError, TypeError):
                mend = " Give its password, if it has one, in DMPC_OPCUA_KEY_PASSWORD" * (key == "private_key")
                raise self._config.mistake(f"plant.{key}", f"cannot be read as PEM or DER.{mend}") from None
            if key == "certificate":
                # A server refuses a client whose application URI is not the one in its certificate.
                with suppress(x509.ExtensionNotFound, IndexError):
                    names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
                    self._client.application_uri = names.get_values_for_type(x509.UniformResourceIdentifier)[0]
        policy = getattr(security_policies, f"SecurityPolicy{access.policy}")
        await self._client.set_security(policy, mode=ua.MessageSecurityMode.SignAndEncrypt, **files)

    async def _disconnect(self) -> None:
        client = self._client
        self._client = None
        if client is not None:
            if not self._is_lost:
                with suppress(Exception):
                    await asyncio.wait_for(client.disconnect(), self._config.timeout)
            client.disconnect_socket()

    def _node_id(self, point: Point, namespaces: list[str]) -> Any:
        address = point.address
        if address.startswith("nsu="):
            uri, _, rest = address.removeprefix("nsu=").partition(";")
            address = f"ns={namespaces.index(uri) if uri in namespaces else len(namespaces)};{rest}"
        try:
            node = ua.NodeId.from_string(address)
            ua.ua_binary.nodeid_to_binary(node)
        except Exception:
            raise self._config.mistake(point.key, f"is not a valid node id: {point.address!r}") from None
        return node

    async def _attributes(self, nodes: list[Any], attribute: Any = ua.AttributeIds.Value) -> list[Any]:
        values = []
        for start in range(0, len(nodes), self._chunk):
            wanted = [ua.ReadValueId(NodeId=node, AttributeId=attribute) for node in nodes[start : start + self._chunk]]
            request = ua.ReadParameters(TimestampsToReturn=ua.TimestampsToReturn.Both, NodesToRead=wanted)
            values += await self._client.uaclient.read(request)
        return values

    async def _write(self, nodes: list[Any], values: list[Any]) -> list[Any]:
        results = []
        for part in (slice(start, start + self._chunk) for start in range(0, len(nodes), self._chunk)):
            try:
                results += await self._client.uaclient.write_attributes(nodes[part], values[part])
            except (ua.uaerrors.BadUserAccessDenied, ua.uaerrors.BadServiceUnsupported) as refusal:
                results += [ua.StatusCode(ua.UInt32(refusal.code))] * len(nodes[part])
        return results

    async def _examine(self) -> None:
        """Learn each node's type, and note those that do not suit their use."""
        names = ("NodeClass", "DataType", "UserAccessLevel", "AccessLevel", "Value")
        columns = [await self._attributes(list(self._nodes.values()), ua.AttributeIds[name]) for name in names]
        self._findings = []
        built_in: dict[Any, str] = {}
        for (point, use), (kind, declared, *levels, value) in zip(
            self._uses.items(), zip(*columns, strict=True), strict=True
        ):
            if _content(kind) != ua.NodeClass.Variable:
                what = "is missing on the server" if _content(kind) is None else "is not a variable"
                self._findings.append(TagFault(point, what, is_lasting=True))
                continue
            type_id = _content(declared)
            if type_id not in built_in:
                built_in[type_id] = await self._built_in_type(type_id)
            name = built_in[type_id]
            if name == "Variant":  # an abstract type, such as Number, so the value tells
                name = "Double" if _content(value) is None else value.Value.VariantType.name
            self._types[point] = name
            is_list = isinstance(_content(value), list)
            if (name not in _NUMBER_TYPES and use is not Use.TRIGGER) or (is_list and use is not Use.FORECAST):
                what = f"is of the wrong type: it is {'an array of ' * is_list}{name}, and must be {use.value}"
                self._findings.append(TagFault(point, what, is_lasting=True))
            needed = ua.AccessLevel.CurrentWrite if use is Use.WRITE else ua.AccessLevel.CurrentRead
            if any(level is not None and not level & needed.mask for level in map(_content, levels)):
                what = "is unwritable for this user" if use is Use.WRITE else "is unreadable for this user"
                self._findings.append(TagFault(point, what, is_lasting=use is not Use.WRITE))

    async def _built_in_type(self, type_id: Any) -> str:
        try:
            name = (await data_type_to_variant_type(self._client.get_node(type_id))).name
        except (ua.UaError, ValueError, TypeError):
            return "Variant"
        return "Variant" if name == "Null" else name


def _content(value: Any) -> Any:
    return None if value.Value is None else value.Value.Value


def _reading(value: Any, now: datetime) -> Reading:
    if value.StatusCode is not None and not value.StatusCode.is_good():
        return Reading(fault=f"has the quality {value.StatusCode.name}")
    if _content(value) is None:
        return Reading(fault="has no value")
    # OPC UA's calendar starts in 1601, which is what a server with no time stamp sends.
    stamps = [one for one in (value.SourceTimestamp, value.ServerTimestamp) if one and one.year > 1601]
    return Reading(_content(value), source_age=(now - stamps[0]).total_seconds() if stamps else 0.0)


def _fits(value: float, kind: str) -> bool:
    if kind == "Boolean":
        return value in (0, 1)
    number = _NUMBER_TYPES[kind]
    if kind in ("Float", "Double"):
        return abs(value) <= float(np.finfo(number).max)
    return np.iinfo(number).min <= value <= np.iinfo(number).max


def _described(error: BaseException | None) -> str:
    return type(error).__name__ if isinstance(error, ua.UaStatusCodeError) or not str(error) else str(error)
