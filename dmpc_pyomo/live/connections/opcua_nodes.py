"""Which node of an OPC UA server each point stands for, and what that node is like."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from asyncua import ua
from asyncua.common.ua_utils import data_type_to_variant_type

from dmpc_pyomo._arguments import is_number
from dmpc_pyomo.live.config import Config, Point
from dmpc_pyomo.live.connections.connection import Span, TagFault
from dmpc_pyomo.live.connections.opcua_session import OpcUaSession
from dmpc_pyomo.live.connections.opcua_values import NUMBER_TYPES, content, span_of_type
from dmpc_pyomo.live.tags import Use

MISSING = "is missing on the server"
_SEARCH_SECONDS = 0.5  # between two searches for the nodes that are missing, since a trigger is read more often
_MOST_DIGITS = 300  # a precision beyond this is none that a double could have


@dataclass(frozen=True)
class Node:
    identifier: Any
    kind: str  # the name of its built-in type
    span: Span
    faults: tuple[TagFault, ...]


class NodeTable:
    """Each point is in `nodes`, or else in `absent` with the reason. It outlasts a session, and so does `uris`."""

    def __init__(self, config: Config, uses: Mapping[Point, Use]) -> None:
        self._uses = uses
        self._addresses = {point: _parsed(config, point) for point in uses}
        self.uris: dict[int, str] = {}  # what each index in an address meant when it was first seen
        self.nodes: dict[Point, Node] = {}
        self.absent: dict[Point, str] = {}
        self._namespaces: list[str] | None = None  # by which the points were resolved
        self._search_at = -math.inf

    def findings(self) -> list[TagFault]:
        found: list[TagFault] = []
        for point in self._uses:
            if point in self.absent:
                found.append(TagFault(point, self.absent[point], is_lasting=True))
            elif point in self.nodes:
                found += self.nodes[point].faults
        return found + self._copies()

    def _copies(self) -> list[TagFault]:
        """Written points whose node is another's too, though their addresses differ, as with ns= and nsu=."""
        sharing: dict[tuple[Any, int | None], list[Point]] = {}
        for point, node in self.nodes.items():
            sharing.setdefault((node.identifier, point.index), []).append(point)
        found = []
        for points in sharing.values():
            for written in (point for point in points if self._uses[point] is Use.WRITE):
                read_back = written.key.removesuffix("write") + "applied"
                others = [point.key for point in points if point.place != written.place and point.key != read_back]
                if others:
                    found.append(TagFault(written, f"is written, and is the same node as {others[0]}", is_lasting=True))
        return found

    def forget(self) -> None:
        """Have every point resolved again before it is used."""
        self.nodes = {}
        self.absent = dict.fromkeys(self._uses, "has not been found yet")
        self._namespaces = None

    def lose(self, point: Point) -> None:
        """Its node has gone. One that comes in its place may be of another type."""
        self.nodes.pop(point, None)
        self.absent[point] = MISSING

    async def follow(self, session: OpcUaSession, namespaces: list[str]) -> bool:
        """Take in the server's present namespaces, and look for what is missing. Returns whether a node changed."""
        is_new = namespaces != self._namespaces
        if is_new:
            self.forget()
        elif not self.absent or time.monotonic() < self._search_at:
            return False
        identifiers = {}
        for point in self.absent:
            resolved = self._resolved(point, namespaces)
            if isinstance(resolved, str):
                self.absent[point] = resolved
            else:
                identifiers[point] = resolved
        count = len(self.nodes)
        await self._examine(session, identifiers)
        self._namespaces = namespaces
        self._remember(namespaces)
        self._search_at = time.monotonic() + _SEARCH_SECONDS
        return is_new or len(self.nodes) > count

    def _resolved(self, point: Point, namespaces: list[str]) -> Any:
        """A point's node id, or else why it has none."""
        uri, identifier = self._addresses[point]
        if uri is not None:
            if uri not in namespaces:
                return f"{MISSING}, which has no namespace {uri!r}"
            return ua.NodeId(identifier.Identifier, ua.Int16(namespaces.index(uri)))
        index = identifier.NamespaceIndex
        present = namespaces[index] if index < len(namespaces) else None
        meant = self.uris.get(index, present)
        if present == meant:
            return identifier
        if present is None:
            return f"{MISSING}, which has no namespace {index} now"
        return (
            f"is refused: the server's namespace {index} was {meant!r} and is now {present!r}, which may be another "
            f"device. Write nsu= and the URI that you mean in place of ns={index}"
        )

    async def _examine(self, session: OpcUaSession, identifiers: dict[Point, Any]) -> None:
        classes = map(content, await session.read(list(identifiers.values()), "NodeClass"))
        variables = {}
        for (point, identifier), kind in zip(identifiers.items(), classes, strict=True):
            if kind == ua.NodeClass.Variable:
                variables[point] = identifier
            else:
                self.absent[point] = MISSING if kind is None else "is not a variable"
        nodes = list(variables.values())
        values = await session.read(nodes)
        kinds = await _built_in_types(session, nodes, values)
        spans = await _spans(session, nodes, kinds)
        own_levels = await session.read(nodes, "UserAccessLevel")
        levels = await session.read(nodes, "AccessLevel")
        for at, (point, identifier) in enumerate(variables.items()):
            use = self._uses[point]
            value = content(values[at])
            if use is Use.WRITE and not await _takes_one_element(session, identifier, point.index, value):
                self.absent[point] = "is an array of which the server cannot write one element alone"
                continue
            faults = [_type_fault(point, use, kinds[at], value), _access_fault(point, use, own_levels[at], levels[at])]
            self.nodes[point] = Node(identifier, kinds[at], spans[at], tuple(filter(None, faults)))
            del self.absent[point]

    def _remember(self, namespaces: list[str]) -> None:
        """Note the URI of each index at which a node has been found."""
        for point, node in self.nodes.items():
            index = node.identifier.NamespaceIndex
            if self._addresses[point][0] is None and index < len(namespaces):
                self.uris[index] = namespaces[index]


def _parsed(config: Config, point: Point) -> tuple[str | None, Any]:
    """The URI of a point's namespace if it gives one, and the rest of its node id."""
    uri = None
    address = point.address
    if address.startswith("nsu="):
        uri, _, address = address.removeprefix("nsu=").partition(";")
    try:
        identifier = ua.NodeId.from_string(address)
        ua.ua_binary.nodeid_to_binary(identifier)
    except Exception:
        raise config.mistake(point.key, f"is not a valid node id: {point.address!r}") from None
    return uri, identifier


async def _built_in_types(session: OpcUaSession, nodes: Sequence[Any], values: Sequence[Any]) -> list[str]:
    declared = [content(one) for one in await session.read(nodes, "DataType")]
    names = {type_id: await _built_in_type(session, type_id) for type_id in set(declared)}
    # Of an abstract type, such as Number, the value tells.
    held = ["Double" if content(value) is None else value.Value.VariantType.name for value in values]
    return [names[type_id] or name for type_id, name in zip(declared, held, strict=True)]


async def _built_in_type(session: OpcUaSession, type_id: Any) -> str | None:
    try:
        name = (await data_type_to_variant_type(session.node(type_id))).name
    except (ua.UaError, ValueError, TypeError):
        return None
    return None if name in ("Null", "Variant") else name


async def _spans(session: OpcUaSession, nodes: Sequence[Any], kinds: Sequence[str]) -> list[Span]:
    spans = [span_of_type(kind) for kind in kinds]
    for name in ("EURange", "InstrumentRange"):
        for at, declared in enumerate(await session.properties(nodes, name)):
            if isinstance(declared, ua.Range) and declared.Low < declared.High:  # one that nobody filled in is 0 to 0
                span = spans[at]
                spans[at] = replace(span, lower=max(span.lower, declared.Low), upper=min(span.upper, declared.High))
    for at, digits in enumerate(await session.properties(nodes, "ValuePrecision")):
        if is_number(digits) and abs(digits) < _MOST_DIGITS:
            spans[at] = replace(spans[at], resolution=max(spans[at].resolution, 10.0**-digits))
    return spans


async def _takes_one_element(session: OpcUaSession, identifier: Any, index: int | None, whole: Any) -> bool:
    """A server that passes over an index range would put the one element in place of the whole array."""
    if index is None or not isinstance(whole, list) or index >= len(whole) or len(whole) == 1:
        return True
    (part,) = map(content, await session.read([identifier], index=index))
    return isinstance(part, list) and len(part) == 1


def _type_fault(point: Point, use: Use, kind: str, value: Any) -> TagFault | None:
    is_array = isinstance(value, list)
    if point.index is not None and value is not None and not (is_array and point.index < len(value)):
        return TagFault(point, f"has no element {point.index}", is_lasting=True)
    is_list = is_array and point.index is None
    if (kind not in NUMBER_TYPES and use is not Use.TRIGGER) or (is_list and use is not Use.FORECAST):
        what = f"is of the wrong type: it is {'an array of ' * is_list}{kind}, and must be {use.value}"
        return TagFault(point, what, is_lasting=True)
    return None


def _access_fault(point: Point, use: Use, *levels: Any) -> TagFault | None:
    needed = ua.AccessLevel.CurrentWrite if use is Use.WRITE else ua.AccessLevel.CurrentRead
    if all(level is None or level & needed.mask for level in map(content, levels)):
        return None
    what = "is unwritable for this user" if use is Use.WRITE else "is unreadable for this user"
    return TagFault(point, what, is_lasting=use is not Use.WRITE)
