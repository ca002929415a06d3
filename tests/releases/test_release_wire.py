"""Packets that the release encoded mean the same today, and today's encoding of them is the release's."""

import base64

import numpy as np
import pytest
from release_files import stored
from release_network import messages_in, split_packet, text_of

# The only private names here. `test_release_peers.py` tests the wire without any.
from dmpc_pyomo.network.codec import decode, encode
from dmpc_pyomo.network.wire import FromAgent, FromCoordinator

# Today's Python names, where they are not those on the wire.
RENAMED = {
    "Opening": "WarmStartHeader",
    "Opening.drift": "extrapolation",
    "Solve.leeway": "inexact_tolerance",
    "Response.boost": "proximal_multiplier",
} | {f"{request}.opening": "header" for request in ("Solve", "Differentiate", "Aim", "StartBarrier", "Step")}
PACKETS = stored("wire/every_type.json") | stored("wire/overheard.json")


def decoded(name):
    expected = FromAgent if PACKETS[name]["direction"] == "up" else FromCoordinator
    return decode(base64.b64decode(PACKETS[name]["packet"]), expected)


def assert_same(value, recorded):
    if isinstance(recorded, list):
        for one, other in zip(value, recorded, strict=True):
            assert_same(one, other)
    elif not isinstance(recorded, dict):
        assert text_of(value) == recorded
        assert isinstance(value, bool) == isinstance(recorded, bool)
    elif "pairs" in recorded:
        assert_same(list(value.items()), recorded["pairs"])
    elif "array" in recorded:
        assert isinstance(value, np.ndarray)
        assert (value.dtype.kind, list(value.shape)) == (recorded["kind"], recorded["shape"])
        assert_same(value.ravel().tolist(), recorded["array"])
    else:
        kind = recorded["type"]
        assert type(value).__name__ == RENAMED.get(kind, kind)
        for field, content in recorded["fields"].items():
            assert_same(getattr(value, RENAMED.get(f"{kind}.{field}", field)), content)


@pytest.mark.parametrize("name", PACKETS)
def test_a_recorded_packet_decodes_to_its_values(name):
    assert_same(decoded(name), PACKETS[name]["values"])


@pytest.mark.parametrize("name", PACKETS)
def test_a_message_is_encoded_with_the_types_and_fields_of_the_release(name):
    """The release refuses a field more or less, and takes the arrays' bytes in its own order of the fields."""
    tree, arrays = split_packet(encode(decoded(name)))
    recorded_tree, recorded_arrays = split_packet(base64.b64decode(PACKETS[name]["packet"]))
    assert tree == recorded_tree
    assert arrays == recorded_arrays


def test_every_type_of_version_1_is_recorded():
    trees = [split_packet(base64.b64decode(entry["packet"]))[0] for entry in PACKETS.values()]
    from_agents = "Hello Join Probe Leave Ready Answer Released Moved Response Slopes SensitivityQp Reach Progress"
    to_agents = "Beacon Invite Waiting Refusal Welcome Ask Settle Grant Solve Differentiate Aim StartBarrier Step"
    nested = "Grid End Description Term Share Failure Opening Verdict"
    assert {one["type"] for one in messages_in(trees)} == set(f"{from_agents} {to_agents} {nested}".split())
