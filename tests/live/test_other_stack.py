"""The service against node-opcua, which shares no code with the client's asyncua."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import stores
from command import call
from connections import connected, connection_to, outcomes, values
from mosquitto import free_port
from plc import PASSWORD, TAGS, USER
from processes import Command, eventually

import dmpc_pyomo as dmpc
from dmpc_pyomo.live.connections.connection import Span

pytestmark = pytest.mark.slow
FOLDER = Path(stores.__file__).with_name("other_stack")
SPACE = "nsu=urn:test:stores"


def certificate(folder, name):
    """As the manual makes one."""
    extensions = [
        f"subjectAltName=URI:urn:test:{name},DNS:localhost",
        "basicConstraints=critical,CA:FALSE",
        "extendedKeyUsage=clientAuth,serverAuth",
        "keyUsage=digitalSignature,nonRepudiation,keyEncipherment,dataEncipherment,keyCertSign",
    ]
    request = f"openssl req -x509 -newkey rsa:2048 -nodes -days 730 -subj /O=Site/CN={name} -out {name}.pem"
    options = f" -keyout {name}-key.pem -addext " + " -addext ".join(extensions)
    subprocess.run((request + options).split(), cwd=folder, check=True, capture_output=True)


class OtherPlc:
    def __init__(self, folder, port):
        self.folder = folder
        self.url = f"opc.tcp://127.0.0.1:{port}"

    def events(self, key):
        path = self.folder / "events.jsonl"
        lines = path.read_text().split("\n")[:-1] if path.exists() else []
        return [event[key] for event in map(json.loads, lines) if key in event]

    def security(self, client):
        files = {"certificate": f"{client}.pem", "private_key": f"{client}-key.pem", "server_certificate": "plc.pem"}
        lines = [f"{key} = '{self.folder / name}'" for key, name in files.items()]
        return "\n".join([*lines, f'username = "{USER}"', f'password = "{PASSWORD}"'])

    def configure(self, client):
        plant = f'url = "{self.url}"\nlockstep = true\ntrigger = "ns=2;s=TICK"\nheartbeat = "ns=2;s=BEAT"\ntimeout = 20'
        text = f"[plant]\n{plant}\n{self.security(client)}\n[tags]\n{TAGS}"
        Path("plant.toml").write_text(text.replace("ns=2", SPACE))
        shutil.copy(stores.__file__, ".")


@pytest.fixture(scope="module")
def other(tmp_path_factory):
    if not (shutil.which("node") and (FOLDER / "node_modules").is_dir()):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"node-opcua is missing. Run `npm ci` in {FOLDER}.")
    folder = tmp_path_factory.mktemp("other_stack")
    for name in ("plc", "trusted", "stranger"):
        certificate(folder, name)
    port = free_port()
    plc = OtherPlc(folder, port)
    command = ["node", FOLDER / "plc.js", str(port), folder]
    with subprocess.Popen(command, stdin=subprocess.PIPE) as process:
        eventually(lambda: plc.events("ready") or process.poll() is not None)
        assert plc.events("ready")
        yield plc
        process.kill()


def test_the_closed_loop_over_an_encrypted_session_is_the_simulated_one(other):
    other.configure("trusted")
    assert "No faults found" in call("check stores.py --config plant.toml")
    call("serve stores.py --config plant.toml --write --steps 12 --out out")
    targets = pd.DataFrame({"time": [0], "store[b].target": [7]})
    run = dmpc.simulate(stores.build(), 12, "centralized", scenario=targets, solver="embedded")
    for key, name in {"stocks": "stock", "orders": "order"}.items():
        expected = run.trajectories[[f"store[a].{name}", f"store[b].{name}"]].iloc[:12].to_numpy()
        assert np.array(other.events(key)) == pytest.approx(expected, abs=1e-4)
    assert set(dmpc.load("out").steps["status"]) == {"converged"}
    assert sum(other.events("sessions")) == 0


def test_a_certificate_that_it_does_not_trust_ends_the_service(other):
    other.configure("stranger")
    with Command("serve stores.py --config plant.toml --out out") as service:
        assert service.ended() == 2 and "hangs up when it is shown the certificate" in " ".join(service.log.split())


def test_a_certificate_that_is_not_the_servers_is_named(other):
    with pytest.raises(dmpc.DmpcError, match="not the one in server_certificate"):
        connection_to(other.url, other.security("trusted").replace("plc.pem", "stranger.pem"), ["i=2258"])[0].open()


def test_a_slow_device_costs_no_session_and_holds_up_no_other_write(other):
    before = len(other.events("sessions"))
    addresses = [f"{SPACE};s=SLOW", f"{SPACE};s=QUICK"]
    with connected(other.url, "period = 0.5\ntimeout = 1", writes=addresses) as (connection, slow, quick):
        assert outcomes(connection, {slow: 1.0, quick: 1.0}) == ["unknown", "unknown"]
        # The quick one is among the others again once a write of its own has been answered.
        eventually(lambda: outcomes(connection, {quick: 2.0}) == ["taken"])
        assert outcomes(connection, {slow: 3.0, quick: 3.0}) == ["unknown", "taken"]
        assert eventually(lambda: values(connection, slow, quick) == [3, 3])
    assert other.events("sessions")[before:] == [1, -1]


def test_ranges_and_elements_of_arrays_over_a_session_that_is_only_signed(other):
    elements = [f'{{ address = "{SPACE};s=ARRAY", index = {index} }}' for index in (0, 2, 1)]
    plant = f'{other.security("trusted")}\nmode = "Sign"\ntimeout = 20'
    with connected(other.url, plant, elements[:2], [elements[2], f"{SPACE};s=a.SP"]) as found:
        connection, first, last, middle, order = found
        assert connection.inspect() == [] and connection.span(order) == Span(0, 5)
        assert outcomes(connection, {middle: 7.5, order: 9}) == ["taken", "refused"]
        assert values(connection, first, middle, last) == [1, 7.5, 3]
