"""`dmpc serve` on the stored configs and records. Each function works in the present folder."""

import codecs
import hashlib
import json
import shutil
import signal
import time
from contextlib import contextmanager
from pathlib import Path

import basins
import mosquitto
import plc
from processes import PATIENCE, Command
from release_files import STORED
from release_network import listening, retain

# The byte order mark, the codec and the end of a line.
ENCODINGS = {
    "utf-8": (b"", "utf-8", "\n"),
    "utf-8-cr": (b"", "utf-8", "\r"),
    "utf-8-bom-crlf": (codecs.BOM_UTF8, "utf-8", "\r\n"),
    "utf-16-le-crlf": (codecs.BOM_UTF16_LE, "utf-16-le", "\r\n"),
    "utf-16-be": (codecs.BOM_UTF16_BE, "utf-16-be", "\n"),
}
SERVE = "serve basins.py --config plant.toml --write --out out"
RECORDED_FEATURES = "sensors+delay"


def copy_config(protocol, encoding, stored_address, address):
    """The stored bytes, but for the server's port."""
    codec = ENCODINGS[encoding][1]
    content = (STORED / "configs" / f"{protocol}.{encoding}.toml").read_bytes()
    assert stored_address.encode(codec) in content
    Path("plant.toml").write_bytes(content.replace(stored_address.encode(codec), address.encode(codec)))
    shutil.copy(basins.__file__, ".")
    Path("password.txt").write_text(f"{plc.PASSWORD}\n")


def opc_ua_writes(server, client_keys, encoding):
    """What one sample writes to a `plc.Plc`."""
    copy_config("opcua", encoding, "opc.tcp://127.0.0.1:4840", server.url)
    shutil.copy(client_keys[0], "client.pem")
    shutil.copy(client_keys[1], "client-key.pem")
    shutil.copy(server.keys[0], "server.pem")
    server.reset()
    with Command(SERVE) as service:
        written = server.sample(service.ready())
        assert server.modes()[-1] == "SignAndEncrypt"
    return written


def mqtt_writes(encoding):
    """What one sample publishes, with the service as the only agent of a coordinator."""
    login = (plc.USER, plc.PASSWORD)
    mosquitto.certificate(Path.cwd(), "client")
    shutil.copy(STORED / "configs" / "credentials.toml", ".")
    with mosquitto.Mosquitto(Path.cwd(), dict([login]), tls=True) as broker:
        copy_config("mqtt", encoding, "mqtts://127.0.0.1:8883", broker.url)
        coordinate = f"coordinate --broker {broker.url}/agents --agents both --credentials credentials.toml"
        with (
            Command(coordinate).ready(),
            Command(SERVE).ready() as service,
            listening(broker, ["site/+/set", "site/beat"], login) as (device, heard),
        ):
            upper = {"level": {"cm": 90, "quality": "Good"}, "at": time.time(), "pump": 40, "auto": True}
            values = {"upper": json.dumps(upper), "lower/level": 0.9, "lower/pump": 0.2, "lower/goal": "[1.2, 1.3]"}
            written = _sample(service, device, heard, {f"site/{topic}": one for topic, one in values.items()}, 1)
    return written


def _sample(service, device, heard, values, tick):
    for topic, value in (values | {"site/tick": tick}).items():
        retain(device, topic, value)
    written = {}
    while "site/beat" not in written:
        service.until(heard.qsize)
        topic, payload = heard.get(timeout=PATIENCE)
        written[topic] = json.loads(payload)
    return written


def serve_samples(broker, samples, stop=signal.SIGTERM):
    """Serve into the folder `out`, and return the writes of each sample."""
    shutil.copy(basins.__file__, ".")
    config = (STORED / "live" / "plant.toml").read_text(encoding="utf-8")
    Path("plant.toml").write_text(config.replace("mqtt://127.0.0.1:1883", broker.url))
    writes = []
    with (
        Command(f"{SERVE} --set features={RECORDED_FEATURES}").ready() as service,
        listening(broker, ["site/+/set", "site/beat"]) as (device, heard),
    ):
        for sample in samples:
            readings = basins.readings(sample, RECORDED_FEATURES)
            values = {f"site/{name}": value for name, value in readings.items()}
            written = _sample(service, device, heard, values, sample + 1)
            del written["site/beat"]  # its count may start anywhere
            writes.append(written)
        service.stop(stop)
    return writes


@contextmanager
def _edited(path):
    """The content of a checkpoint, which is written back with its new digest."""
    fields = json.loads(path.read_text(encoding="utf-8"))
    yield fields["content"]
    fields["sha256"] = hashlib.sha256(json.dumps(fields["content"]).encode()).hexdigest()
    path.write_text(json.dumps(fields), encoding="utf-8")


def copy_record(ending, broker):
    """Copy a stored record to `out`, as if the service had just left the plant at this broker."""
    shutil.copytree(STORED / "live" / ending, "out")
    with _edited(Path("out/live-checkpoint.json")) as content:
        content["plant"] = f"{broker.url}/site"
        content["due"] = time.time()
