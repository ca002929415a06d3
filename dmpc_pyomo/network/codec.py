"""Messages as bytes, and back. The types of a message's fields say what may be read, so bytes never choose code.

A packet is the four letters DMPC, the protocol's version (2 bytes), the length of the text (4 bytes), the text,
the arrays' data, and a CRC-32 of all that (4 bytes). Numbers are little-endian. The text is JSON: a message is an
object of its fields and its "type", and an array is `[kind, shape]`, with its data in order of appearance.
"""

from __future__ import annotations

import dataclasses
import functools
import json
import math
import struct
import types
import typing
import zlib
from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from dmpc_pyomo._stored import field_names
from dmpc_pyomo.network.wire_names import WIRE_NAMES

VERSION = 1
MOST_BYTES = 16 << 20  # the slopes of 1,400 coupled quantities
_MOST_TEXT_BYTES = 1 << 20  # parsed text takes some 30 times its size in memory
_MOST_AXES = 4
_MOST_INTEGER = 2**53  # what every JSON reader holds exactly
_HEAD, _CHECKSUM = struct.Struct("<4sHI"), struct.Struct("<I")
_MAGIC = b"DMPC"
_DTYPES: dict[str, np.dtype] = {"f": np.dtype("<f8"), "i": np.dtype("<i8"), "b": np.dtype("u1")}


class Malformed(ValueError):
    """Bytes that are no message of the expected kinds, or a message that cannot be sent."""


class OtherVersion(Malformed):
    """An intact packet of another version of the protocol."""

    def __init__(self, version: int) -> None:
        super().__init__(f"it speaks version {version} of the protocol, not version {VERSION}")
        self.version = version


def encode(message: Any) -> bytes:
    """A dataclass of numbers, strings, arrays, and tuples, dicts and dataclasses of those, as one packet."""
    arrays: list[bytes] = []
    text = json.dumps(_plain(message, arrays), separators=(",", ":")).encode()
    body = b"".join([_HEAD.pack(_MAGIC, VERSION, len(text)), text, *arrays])
    if len(body) + _CHECKSUM.size > MOST_BYTES or len(text) > _MOST_TEXT_BYTES:
        raise Malformed(
            f"a message of {len(body):,} bytes, {len(text):,} of them text, is past the limit of {MOST_BYTES:,} "
            f"and {_MOST_TEXT_BYTES:,}"
        )
    return body + _CHECKSUM.pack(zlib.crc32(body))


def decode(packet: bytes, expected: Any) -> Any:
    """The message in a packet. `expected` is a dataclass or a union of them; anything else raises Malformed."""
    if not _HEAD.size + _CHECKSUM.size <= len(packet) <= MOST_BYTES:
        raise Malformed(f"its size is {len(packet):,} bytes")
    magic, version, length = _HEAD.unpack_from(packet)
    body = memoryview(packet)[: -_CHECKSUM.size]
    if magic != _MAGIC or _CHECKSUM.unpack_from(packet, len(body)) != (zlib.crc32(body),):
        raise Malformed("it is damaged, or of another protocol")
    if version != VERSION:
        raise OtherVersion(version)
    if length > min(_MOST_TEXT_BYTES, len(body) - _HEAD.size):
        raise Malformed("its text is too long")
    try:
        tree = json.loads(str(body[_HEAD.size : _HEAD.size + length], "utf-8"))
    except (ValueError, RecursionError):
        raise Malformed("its text is not JSON") from None
    data = _Data(body[_HEAD.size + length :])
    message = _reader(expected)(tree, data)
    _require(not data.rest, "it has data left over")
    return message


@functools.cache
def _names_of(kind: type) -> tuple[str, dict[str, str]]:
    """A message's name on the wire, and the Python name of each of its keys."""
    type_name, keys = WIRE_NAMES[kind]
    return type_name, field_names(kind, keys)


def _plain(value: Any, arrays: list[bytes]) -> Any:
    if isinstance(value, np.ndarray):
        kind = "i" if value.dtype.kind == "u" else value.dtype.kind
        arrays.append(value.astype(_DTYPES[kind], copy=False).tobytes())
        return [kind, value.shape]
    if dataclasses.is_dataclass(value):
        type_name, names = _names_of(value.__class__)
        entries = {key: _plain(getattr(value, name), arrays) for key, name in names.items()}
        return {"type": type_name, **entries}
    if isinstance(value, dict):
        return [[_plain(key, arrays), _plain(entry, arrays)] for key, entry in value.items()]
    if isinstance(value, tuple | list):
        return [_plain(entry, arrays) for entry in value]
    return value.item() if isinstance(value, np.generic) else value


@dataclasses.dataclass
class _Data:
    """The arrays' bytes that have not been read yet."""

    rest: memoryview


_Reader = Callable[[Any, _Data], Any]


def _require(holds: bool, fault: str = "a field is of the wrong type") -> None:
    if not holds:
        raise Malformed(fault)


@functools.cache
def _reader(hint: Any) -> _Reader:
    """The function that checks and builds a value of one type."""
    origin = typing.get_origin(hint)
    arguments = typing.get_args(hint)
    if hint in (bool, int, float, str):
        return lambda tree, data: _scalar(hint, tree)
    if np.ndarray in (hint, origin):
        return _array
    if origin is Literal:
        return _choice_reader(arguments)
    if origin is dict:
        pairs = _sequence_reader(tuple, (tuple[arguments], ...))  # type: ignore[valid-type]
        return lambda tree, data: dict(pairs(tree, data))
    if origin in (tuple, list):
        return _sequence_reader(origin, arguments if origin is tuple else (*arguments, ...))
    choices = arguments if origin in (types.UnionType, typing.Union) else (hint,)
    if types.NoneType in choices:
        rest = _reader(functools.reduce(lambda a, b: a | b, (one for one in choices if one is not types.NoneType)))
        return lambda tree, data: None if tree is None else rest(tree, data)
    return _message_reader(choices)


def _scalar(kind: type, tree: Any) -> Any:
    if type(tree) is int:
        _require(kind in (int, float) and abs(tree) <= _MOST_INTEGER)
        return kind(tree)
    _require(type(tree) is kind)
    # Text from another party reaches terminals and logs, where a control character could forge a line.
    _require(kind is not str or tree.isprintable(), "a text has a control character")
    return tree


def _array(tree: Any, data: _Data) -> np.ndarray:
    _require(type(tree) is list and len(tree) == 2 and type(tree[0]) is str and type(tree[1]) is list)
    kind, shape = tree
    _require(kind in _DTYPES and len(shape) <= _MOST_AXES and all(type(size) is int and size >= 0 for size in shape))
    _require(math.prod(max(size, 1) for size in shape) <= MOST_BYTES, "an array is too large")
    size = math.prod(shape) * _DTYPES[kind].itemsize
    _require(size <= len(data.rest), "an array is cut short")
    own = data.rest[:size]
    data.rest = data.rest[size:]
    return np.frombuffer(own, _DTYPES[kind]).reshape(shape).astype({"f": float, "i": np.intp, "b": bool}[kind])


def _choice_reader(choices: tuple[Any, ...]) -> _Reader:
    def read(tree: Any, data: _Data) -> Any:
        _require(any(type(tree) is type(choice) and tree == choice for choice in choices))
        return tree

    return read


def _sequence_reader(build: Any, hints: tuple[Any, ...]) -> _Reader:
    readers = [_reader(hint) for hint in hints if hint is not ...]
    has_any_length = hints[-1] is ...

    def read(tree: Any, data: _Data) -> Any:
        _require(type(tree) is list and (has_any_length or len(tree) == len(readers)))
        return build(readers[0 if has_any_length else place](entry, data) for place, entry in enumerate(tree))

    return read


def _message_reader(classes: tuple[Any, ...]) -> _Reader:
    known = {}
    for kind in classes:
        hints = typing.get_type_hints(kind)
        type_name, names = _names_of(kind)
        known[type_name] = kind, {key: (name, _reader(hints[name])) for key, name in names.items()}

    def read(tree: Any, data: _Data) -> Any:
        _require(
            type(tree) is dict and type(tree.get("type")) is str and tree["type"] in known, "it is of no known type"
        )
        kind, readers = known[tree["type"]]
        _require(tree.keys() == {"type", *readers}, f"its fields are not those of a {tree['type']}")
        return kind(**{name: reader(tree[key], data) for key, (name, reader) in readers.items()})

    return read
