"""A plant's connection by itself, with no service over it."""

from contextlib import closing, contextmanager
from pathlib import Path

from dmpc_pyomo.live.config import config_from
from dmpc_pyomo.live.connections.mqtt import MqttConnection
from dmpc_pyomo.live.connections.opcua import OpcUaConnection
from dmpc_pyomo.live.tags import Use


def connection_to(url, plant="", reads=(), writes=()):
    """A connection that is not open yet, and its points. Each is an address, or else a table in TOML."""
    entries = [entry if entry.startswith("{") else f'"{entry}"' for entry in (*reads, *writes)]
    tags = "".join(f"tag{at} = {{ read = {entry} }}\n" for at, entry in enumerate(entries))
    config = config_from(f'[plant]\nurl = "{url}"\n{plant}\n[tags]\n{tags}', Path("plant.toml"))
    points = [tag.read for tag in config.tags.values()]
    uses = {point: Use.NUMBER if at < len(reads) else Use.WRITE for at, point in enumerate(points)}
    if config.heartbeat:
        points.append(config.heartbeat)
        uses[config.heartbeat] = Use.WRITE
    return (MqttConnection if config.is_mqtt else OpcUaConnection)(config, uses), *points


@contextmanager
def connected(*arguments, **options):
    connection, *points = connection_to(*arguments, **options)
    with closing(connection):
        connection.open()
        yield connection, *points


def outcomes(connection, values):
    return [receipt.outcome.value for receipt in connection.send(values).values()]


def values(connection, *points):
    return [reading.value for reading in connection.read(points)]
