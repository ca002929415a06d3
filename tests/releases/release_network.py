"""Packets read with no code of the package, and the parties of a plant on a broker."""

import json
import math
import queue
import struct
import zlib
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import basin_owner
import basins
import paho.mqtt.client as mqtt
from processes import PATIENCE

PREFIX = "site/basins"
MINIMUM = 0.1
# The operator's topics replace both of these limits.
COORDINATE = f"coordinate --agents upper,lower --capacity supply=2 --minimum supply=0 --deadline {PATIENCE / 2}"
_HEAD = struct.Struct("<4sHI")
_CHECKSUM = struct.Struct("<I")


def split_packet(packet):
    """The JSON and the arrays' bytes of a packet of version 1."""
    magic, version, length = _HEAD.unpack_from(packet)
    assert (magic, version) == (b"DMPC", 1)
    body = packet[: -_CHECKSUM.size]
    assert packet[len(body) :] == _CHECKSUM.pack(zlib.crc32(body))
    end = _HEAD.size + length
    return json.loads(body[_HEAD.size : end]), body[end:]


def messages_in(tree):
    """A packet's message, and all that are nested in it."""
    if isinstance(tree, dict):
        yield tree
        yield from messages_in(list(tree.values()))
    elif isinstance(tree, list):
        for entry in tree:
            yield from messages_in(entry)


def text_of(number):
    """JSON has no NaN or infinity, and NaN is unequal to itself."""
    return repr(number) if isinstance(number, float) and not math.isfinite(number) else number


@contextmanager
def listening(broker, topics, login=None):
    """A client that has subscribed, and a queue of the topics and payloads that it hears."""
    heard = queue.Queue()
    subscribed = queue.Queue()
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    if login:
        client.tls_set(str(broker.ca_file))
        client.username_pw_set(*login)
    client.on_message = lambda client, user, message: heard.put((message.topic, message.payload))
    client.on_subscribe = lambda *arguments: subscribed.put(True)
    client.connect("127.0.0.1", broker.port)
    client.subscribe([(topic, 0) for topic in topics])
    client.loop_start()
    try:
        subscribed.get(timeout=PATIENCE)
        yield client, heard
    finally:
        client.disconnect()
        client.loop_stop()


def retain(client, topic, payload):
    client.publish(topic, payload, qos=1, retain=True).wait_for_publish(PATIENCE)


def set_limits(broker):
    """As an operator does."""
    with listening(broker, ["nothing"]) as (client, _):
        retain(client, f"{PREFIX}/capacity/supply", basins.SUPPLY)
        retain(client, f"{PREFIX}/minimum/supply", MINIMUM)


def packets_in(heard):
    """What has been heard so far, but for the operator's numbers."""
    return [(topic, payload) for topic, payload in list(heard.queue) if not topic.endswith("/supply")]


def run_owners(broker, **options):
    """Both owners, in threads of this process."""
    with ThreadPoolExecutor() as pool:
        url = f"{broker.url}/{PREFIX}"
        running = {name: pool.submit(basin_owner.run, name, url, **options) for name in basins.NAMES}
        return {name: owner.result() for name, owner in running.items()}
