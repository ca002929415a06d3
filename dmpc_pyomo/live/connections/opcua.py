"""A plant's OPC UA server, through asyncua."""

from __future__ import annotations

import logging
import threading
from collections.abc import Coroutine, Mapping, Sequence
from datetime import UTC, datetime
from typing import Any, TypeVar

from asyncua import ua

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.live.config import Config, Point
from dmpc_pyomo.live.connections.connection import ConnectionLost, Outcome, Reading, Receipt, Span, TagFault
from dmpc_pyomo.live.connections.event_loop import EventLoop
from dmpc_pyomo.live.connections.opcua_nodes import Node, NodeTable
from dmpc_pyomo.live.connections.opcua_session import OpcUaSession, standard_node
from dmpc_pyomo.live.connections.opcua_values import (
    NUMBER_TYPES,
    content,
    described,
    fits,
    name_of,
    nearest_of_type,
    reading_of,
)
from dmpc_pyomo.live.connections.opcua_writer import OpcUaWriter
from dmpc_pyomo.live.tags import Use

_Result = TypeVar("_Result")
_log = logging.getLogger("dmpc_pyomo.live")

_REFUSALS = ("Identity", "AccessDenied", "Certificate", "Security", "Signature")  # parts of status codes' names
# These go with every read, after the points, so that they hold for the values that came.
_ABOUT_SERVER = [
    standard_node(f"Server_{name}")
    for name in (
        "ServerStatus_CurrentTime",
        "ServerStatus_State",
        "ServerRedundancy_RedundancySupport",
        "ServiceLevel",
        "NamespaceArray",
    )
]
_NO_DATA = 1  # a redundant server's service level, at or below which a client is to use another


def silence_asyncua() -> None:
    """It logs tracebacks of the faults that it also raises, and at its finer levels whole requests."""
    logging.getLogger("asyncua").setLevel(logging.CRITICAL + 1)


class OpcUaConnection:
    """See `Connection`."""

    def __init__(self, config: Config, uses: Mapping[Point, Use]) -> None:
        silence_asyncua()
        self._config = config
        self._table = NodeTable(config, uses)
        self._writer = OpcUaWriter(config)
        self._loop: EventLoop | None = None
        self._session: Any = None
        self._changed = threading.Event()
        if config.access.password and not config.access.certificate:
            _log.warning("The connection is not encrypted, so the server may ask for the password in plain text.")

    def open(self) -> None:
        self._loop = EventLoop("opcua")
        try:
            self._run(self._open())
        except ConnectionLost as lost:
            self.close()
            cause = lost.__cause__
            if any(part in type(cause).__name__ for part in _REFUSALS) or "No matching endpoints" in str(cause):
                raise self._refusal(described(cause)) from None
            raise
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        loop = self._loop
        session = self._session
        self._loop = self._session = None
        if loop is not None:
            if session is not None:
                loop.run(session.close())
            loop.close()

    def inspect(self) -> list[TagFault]:
        return self._table.findings()

    def read(self, points: Sequence[Point]) -> list[Reading]:
        return self._run(self._read(points))

    def send(self, values: Mapping[Point, Any]) -> dict[Point, Receipt]:
        if self._loop is None:
            return dict.fromkeys(values, Receipt(Outcome.REFUSED, "there is no connection"))
        receipts = {}
        wishes = {}
        for point, value in values.items():
            node = self._table.nodes.get(point)
            if node is None:
                receipts[point] = Receipt(Outcome.REFUSED, f"its node {self._table.absent[point]}")
            elif not fits(value, node.kind):
                receipts[point] = Receipt(Outcome.REFUSED, f"a node of the type {node.kind} cannot hold {value:g}")
            else:
                wishes[point] = _wish(node, point.index, value)
        receipts |= self._loop.run(self._writer.send(self._session, wishes))
        return {point: receipts[point] for point in values}

    def span(self, point: Point) -> Span:
        node = self._table.nodes.get(point)
        return Span() if node is None else node.span

    def nearest(self, point: Point, value: float, lower: float, upper: float) -> float:
        node = self._table.nodes.get(point)
        return value if node is None else nearest_of_type(node.kind, value, lower, upper)

    def wait(self, seconds: float) -> None:
        self._changed.wait(seconds)
        self._changed.clear()

    def snapshot(self) -> dict[str, Any]:
        return {"namespaces": {str(index): uri for index, uri in self._table.uris.items()}}

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        self._table.uris |= {int(index): uri for index, uri in snapshot.get("namespaces", {}).items()}
        self._table.forget()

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
            raise ConnectionLost(f"the server at {self._config.url} does not answer ({described(error)})") from error

    def _refusal(self, why: str) -> DmpcError:
        return DmpcError(
            f"The server at {self._config.url} refused the connection: {why}. Check the user name, the password and "
            "the policy, and that the server trusts this client's certificate."
        )

    async def _new_session(self) -> None:
        if self._session is not None:
            await self._session.close()
        self._session = OpcUaSession(self._config)
        await self._session.open()

    async def _secure_session(self) -> None:
        """Many servers give no reason when they refuse a secure channel. They hang up, or say nothing."""
        try:
            await self._new_session()
        except (DmpcError, ConnectionRefusedError):
            raise
        except Exception as error:
            mismatch = await self._session.security_mismatch()
            if mismatch:
                raise self._refusal(mismatch) from None
            if mismatch is None or isinstance(error, TimeoutError | ua.UaStatusCodeError):
                raise
            try:
                await self._new_session()  # it may only just have started
            except (ConnectionError, AssertionError):  # the second is asyncua's, on a malformed refusal
                raise self._refusal("it answers, but hangs up when it is shown the certificate") from None

    async def _open(self) -> None:
        await (self._secure_session() if self._config.access.certificate else self._new_session())
        self._table.forget()
        await self._read([])
        trigger = self._config.trigger
        if trigger in self._table.nodes:  # it is polled as well, only more slowly
            await self._session.watch(self._table.nodes[trigger].identifier, self)

    async def _read(self, points: Sequence[Point]) -> list[Reading]:
        table = self._table
        while True:
            found = [point for point in points if point in table.nodes]
            answers = await self._session.read([*(table.nodes[point].identifier for point in found), *_ABOUT_SERVER])
            clock, state, redundancy, level, namespaces = map(content, answers[len(found) :])
            self._check_health(state, redundancy, level)
            if not await table.follow(self._session, namespaces or []):
                break
        values = dict(zip(found, answers, strict=False))
        for point, value in values.items():
            if name_of(value.StatusCode) == "BadNodeIdUnknown":
                table.lose(point)
        now = clock if isinstance(clock, datetime) else datetime.now(UTC)
        return [
            Reading(fault=table.absent[point]) if point in table.absent else reading_of(values[point], point.index, now)
            for point in points
        ]

    def _check_health(self, state: int | None, redundancy: int | None, level: int | None) -> None:
        """A server that is not redundant often leaves its service level at 0."""
        server = f"the server at {self._config.url}"
        if state:
            names = {one.value: one.name for one in ua.ServerState}
            raise ConnectionLost(f"{server} is in the state {names.get(state, state)}, and not Running")
        if redundancy and level is not None and level <= _NO_DATA:
            raise ConnectionLost(f"{server} is a redundant one that is out of service (its ServiceLevel is {level})")


def _wish(node: Node, index: int | None, value: Any) -> Any:
    number = NUMBER_TYPES[node.kind](value).item()
    variant = ua.Variant(number if index is None else [number], ua.VariantType[node.kind])
    # The value goes alone: many servers reject one that comes with a status or a time stamp.
    stored = ua.DataValue(variant, StatusCode=None)
    return ua.WriteValue(node.identifier, ua.AttributeIds.Value, None if index is None else str(index), stored)
