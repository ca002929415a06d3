"""An OPC UA server for a simulated plant. It has no security, so it belongs on the loopback interface."""

from __future__ import annotations

import threading
import time
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

from asyncua import Server, ua
from asyncua.common.callback import CallbackType

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.live.config import Point
from dmpc_pyomo.live.connections.connection import Reading
from dmpc_pyomo.live.connections.event_loop import EventLoop
from dmpc_pyomo.live.connections.opcua import silence_asyncua

_NAMESPACE = "urn:dmpc-pyomo:plant"  # the first that is registered, so its index is 2
_TYPES = {bool: ua.VariantType.Boolean, int: ua.VariantType.Int64}


class PlantServer:
    """The plant's side of a `Connection`. A node has the type of its value in `nodes`."""

    def __init__(self, url: str, name: str, nodes: Mapping[Point, Any], writable: set[Point]) -> None:
        silence_asyncua()
        self._url = url
        self._name = name
        self._first = nodes
        self._writable = writable
        self._ids = {point: ua.NodeId.from_string(point.address) for point in nodes}
        self._written: dict[Any, tuple[Any, float]] = {}  # by clients: each node's value, and when it came
        self._changed = threading.Event()
        self._server: Any = None

    def open(self) -> None:
        self._loop = EventLoop("opcua")
        try:
            self._loop.run(self._start())
        except OSError as error:
            self._loop.close()
            raise DmpcError(f"Cannot serve at {self._url}: {error.strerror or error}.") from None

    def close(self) -> None:
        server = self._server
        self._server = None
        if server is not None:
            self._loop.run(server.stop())
            self._loop.close()

    def read(self, points: Sequence[Point]) -> list[Reading]:
        found = [self._written.get(self._ids[point]) for point in points]
        now = time.monotonic()
        return [
            Reading(fault="has not been written") if one is None else Reading(one[0], server_age=now - one[1])
            for one in found
        ]

    def send(self, values: Mapping[Point, Any]) -> None:
        self._loop.run(self._write(values))

    def wait(self, seconds: float) -> None:
        self._changed.wait(seconds)
        self._changed.clear()

    async def _start(self) -> None:
        server = Server()
        await server.init()
        server.set_endpoint(self._url)
        server.set_server_name(f"dmpc plant {self._name}")
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        server.set_identity_tokens([ua.AnonymousIdentityToken])
        index = await server.register_namespace(_NAMESPACE)
        folder = await server.nodes.objects.add_folder(index, "Plant")
        for point, value in self._first.items():
            name = ua.QualifiedName(str(self._ids[point].Identifier), index)
            node = await folder.add_variable(self._ids[point], name, _variant(value))
            await node.set_writable(point in self._writable)
        server.subscribe_server_callback(CallbackType.PostWrite, self._note)
        await server.start()
        self._server = server

    async def _write(self, values: Mapping[Point, Any]) -> None:
        now: Any = datetime.now(UTC)
        for point, value in values.items():
            await self._server.write_attribute_value(
                self._ids[point], ua.DataValue(_variant(value), SourceTimestamp=now)
            )

    async def _note(self, event: Any, dispatcher: Any) -> None:
        for wish, result in zip(event.request_params.NodesToWrite, event.response_params, strict=True):
            if result.is_good() and wish.AttributeId == ua.AttributeIds.Value and wish.Value.Value is not None:
                self._written[wish.NodeId] = wish.Value.Value.Value, time.monotonic()
        self._changed.set()


def _variant(value: Any) -> Any:
    return ua.Variant(value, _TYPES.get(type(value), ua.VariantType.Double))
