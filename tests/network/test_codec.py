"""The codec: what goes in comes out, and no bytes raise anything but Malformed."""

import contextlib
import dataclasses
import json
import struct
import types
import typing
import zlib
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from dmpc_pyomo.network import codec, wire
from dmpc_pyomo.network.wire_names import WIRE_NAMES
from dmpc_pyomo.protocol import messages

ANY = wire.FromAgent | wire.FromCoordinator


def values(hint):
    """Any value of a type that a message may have."""
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin in (types.UnionType, typing.Union):
        return st.one_of([values(one) for one in arguments])
    if origin is dict:
        return st.dictionaries(*map(values, arguments), max_size=2)
    if origin is tuple:
        is_open = arguments[-1] is ...
        return st.lists(values(arguments[0]), max_size=2).map(tuple) if is_open else st.tuples(*map(values, arguments))
    if dataclasses.is_dataclass(hint):
        hints = typing.get_type_hints(hint)
        return st.builds(hint, **{one.name: values(hints[one.name]) for one in dataclasses.fields(hint)})
    shapes = arrays.array_shapes(min_dims=0, min_side=0, max_side=2)
    special = {
        np.ndarray: arrays.arrays(st.sampled_from([float, np.intp, bool]), shapes),
        int: st.integers(-(2**53), 2**53),
        str: st.text("aé中 '\"\\", max_size=3),
    }
    return special.get(hint) if hint in special else st.from_type(hint)


def flattened(value):
    if dataclasses.is_dataclass(value):
        return type(value), flattened(vars(value))
    if isinstance(value, dict | tuple):
        return [flattened(entry) for entry in (value.items() if isinstance(value, dict) else value)]
    return (value.dtype, value.shape, value.tobytes()) if isinstance(value, np.ndarray) else repr(value)


def sealed(text, data=b"", version=codec.VERSION):
    """A packet with a true checksum, written from the format's description."""
    body = b"DMPC" + struct.pack("<HI", version, len(text)) + text + data
    return body + struct.pack("<I", zlib.crc32(body))


def opened(packet):
    end = 10 + struct.unpack_from("<I", packet, 6)[0]
    return packet[10:end], packet[end:-4]


MESSAGES = values(ANY)
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.sampled_from(["f", "i", "Share", "", "\n", "\ud800"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.just("type"), inner),
    max_leaves=5,
)


@pytest.mark.slow
@given(MESSAGES)
@settings(max_examples=150)
def test_a_message_comes_back_as_it_was_sent(message):
    assert flattened(codec.decode(codec.encode(message), ANY)) == flattened(message)


@given(MESSAGES, st.data())
def test_a_packet_with_any_byte_changed_or_cut_off_is_malformed(message, data):
    packet = bytearray(codec.encode(message))
    place = data.draw(st.integers(0, len(packet) - 1))
    packet[place] ^= data.draw(st.integers(1, 255))
    for damaged in packet, packet[:place]:
        with pytest.raises(codec.Malformed):
            codec.decode(bytes(damaged), ANY)


@pytest.mark.slow
@given(MESSAGES, JSON, st.randoms(use_true_random=False), st.binary(max_size=9))
@settings(max_examples=250)
def test_a_sealed_packet_with_any_field_replaced_is_read_or_malformed(message, other, random, extra):
    text, data = opened(codec.encode(message))
    node = tree = json.loads(text)
    while True:
        key = random.choice(list(node) if isinstance(node, dict) else range(len(node)))
        if not (isinstance(node[key], dict | list) and node[key] and random.random() < 0.8):
            break
        node = node[key]
    node[key] = other
    with contextlib.suppress(codec.Malformed):
        found = codec.decode(sealed(json.dumps(tree).encode(), random.choice([data, data + extra, extra])), ANY)
        assert flattened(codec.decode(codec.encode(found), ANY)) == flattened(found)


@pytest.mark.parametrize(
    "packet",
    [
        b"",
        b"\x80\x04K\x01.",  # a pickle
        sealed(b"[" * 100_000),
        sealed(b"9" * 5_000),
        sealed(b"\xff\xfe"),
        sealed(b'{"type":"Leave","session":"a\\u001b[2J"}'),
        sealed(b'{"type":"Leave","session":"a","more":1}'),
        sealed(b'{"type":"Leave","session":"a"}', bytes(codec.MOST_BYTES)),
    ],
    ids=lambda packet: str(len(packet)),
)
def test_awkward_bytes_are_malformed(packet):
    with pytest.raises(codec.Malformed):
        codec.decode(packet, ANY)


def test_an_array_cannot_claim_more_memory_than_the_packet_has():
    text, data = opened(codec.encode(wire.Ask("t", 1, 1, 1.0, {0: messages.Aim(np.zeros((1, 7)))})))
    for shape in b"[1000000,1000000]", b"[0,99999999999999999999]", b"[-1,7]", b"[2,7]":
        with pytest.raises(codec.Malformed):
            codec.decode(sealed(text.replace(b"[1,7]", shape), data), ANY)


def test_another_version_is_told_apart_from_damage():
    with pytest.raises(codec.OtherVersion, match=f"version 99 .* version {codec.VERSION}"):
        codec.decode(sealed(b"anything", version=99), ANY)


def test_a_request_for_plans_does_not_get_through():
    with mock.patch.dict(WIRE_NAMES, {messages.ReadPlans: ("ReadPlans", "opening round best")}):
        forged = codec.encode(wire.Ask("t", 1, 1, 1.0, {0: messages.ReadPlans()}))
    with pytest.raises(codec.Malformed, match="no known type"):
        codec.decode(forged, wire.FromCoordinator)


def test_an_oversized_message_is_not_sent():
    with pytest.raises(codec.Malformed, match="past the limit"):
        codec.encode(messages.Aim(np.zeros(codec.MOST_BYTES // 8)))


def names_in(hint):
    if dataclasses.is_dataclass(hint):
        hints = typing.get_type_hints(hint)
        name, keys = WIRE_NAMES[hint]
        return {name, *keys.split()}.union(*map(names_in, hints.values()))
    return set().union(*map(names_in, typing.get_args(hint)))


def test_the_manual_lists_every_field_on_the_wire():
    manual = (Path(__file__).parents[2] / "docs" / "protocol.md").read_text(encoding="utf-8")
    assert len(names_in(ANY)) > 100
    assert sorted(name for name in names_in(ANY) if f"`{name}`" not in manual) == []
