"""A `VirtualPlant` behind the real `OpcUaConnection`. Only the session is made up, so no socket is used.

The server has a twin device in another namespace, with the same node names.
"""

import asyncio
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime
from unittest import mock

from asyncua import ua

from dmpc_pyomo.live.connections import opcua, opcua_nodes
from dmpc_pyomo.live.connections.connection import Outcome, Quality

OURS, TWIN = "urn:plant", "urn:twin"
STANDARD = ["http://opcfoundation.org/UA/", "urn:server"]

_CODES = {
    Quality.GOOD: "Good",
    Quality.FORCED: "GoodLocalOverride",
    Quality.BAD: "BadSensorFailure",
    Outcome.TAKEN: "Good",
    Outcome.CLAMPED: "GoodClamped",
    Outcome.REFUSED: "BadNotWritable",
    Outcome.UNHEARD: "BadNoCommunication",
    Outcome.UNKNOWN: "BadTimeout",
}
_STATUS = {key: ua.StatusCode(getattr(ua.StatusCodes, name)) for key, name in _CODES.items()}
_NO_NODE = ua.StatusCode(ua.StatusCodes.BadNodeIdUnknown)
_NOTHING = ua.DataValue(ua.Variant())


class _Session:
    def __init__(self, plant, types):
        self._plant = plant
        self._types = types

    async def open(self):
        self._answer()

    async def close(self):
        pass

    async def watch(self, node, handler):
        pass

    async def properties(self, nodes, name):
        return [None] * len(nodes)

    def node(self, node_id):
        raise ValueError("its types are abstract, so a node's value tells")

    def chunks(self, items):
        return [items] if items else []

    def _answer(self):
        if self._plant.is_away:
            raise ConnectionRefusedError("it is away")

    def _uri(self, node_id):
        return dict(enumerate(self._plant.namespaces)).get(node_id.NamespaceIndex)

    async def read(self, nodes, attribute="Value", index=None):
        self._answer()
        return [self._of_device(one, attribute) if one.NamespaceIndex else self._of_server(one) for one in nodes]

    def _of_server(self, node_id):
        if node_id.Identifier == ua.ObjectIds.Server_NamespaceArray:
            return ua.DataValue(ua.Variant(list(self._plant.namespaces), ua.VariantType.String))
        if node_id.Identifier == ua.ObjectIds.Server_ServerStatus_CurrentTime:
            return ua.DataValue(ua.Variant(datetime.fromtimestamp(self._plant.time(), UTC)))
        return _NOTHING

    def _of_device(self, node_id, attribute):
        node = self._plant.nodes[node_id.Identifier]
        if node.fault or self._uri(node_id) not in (OURS, TWIN):
            return ua.DataValue(ua.Variant(), _NO_NODE)
        if attribute != "Value":
            return ua.DataValue(ua.Variant(ua.NodeClass.Variable)) if attribute == "NodeClass" else _NOTHING
        kind = self._types[node_id.Identifier]
        value = opcua.NUMBER_TYPES[kind](round(node.value) if "Int" in kind else node.value).item()
        stamp = datetime.fromtimestamp(node.stamp, UTC)
        return ua.DataValue(ua.Variant(value, ua.VariantType[kind]), _STATUS[node.quality], SourceTimestamp=stamp)

    async def write(self, wishes):
        self._answer()
        return [self._write(wish.NodeId, wish.Value.Value.Value) for wish in wishes]

    def _write(self, node_id, value):
        """A node that is not the plant's goes by its namespace and its name."""
        uri = self._uri(node_id)
        name = node_id.Identifier if uri == OURS else f"{uri};{node_id.Identifier}"
        return _STATUS[self._plant.store(name, value).outcome]


class _LoopInThisThread:
    def __init__(self, name):
        self._loop = asyncio.new_event_loop()
        self.run = self._loop.run_until_complete
        self.close = self._loop.close


@contextmanager
def over_opc_ua(plant, types):
    """Meanwhile an `OpcUaConnection` reaches the plant, which has `namespaces`. `types` are its nodes' by name."""
    with ExitStack() as stack:
        stack.enter_context(mock.patch.object(opcua, "OpcUaSession", lambda _: _Session(plant, types)))
        stack.enter_context(mock.patch.object(opcua, "EventLoop", _LoopInThisThread))
        stack.enter_context(mock.patch.object(opcua.OpcUaConnection, "wait", plant.wait))
        stack.enter_context(mock.patch.object(opcua_nodes, "time", plant))
        yield
