"""An OPC UA server with Float nodes for `stores`, in a process of its own. It shares no code with dmpc plant."""

import asyncio
import logging
import subprocess
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from asyncua import Server, ua
from asyncua.common.callback import CallbackType
from asyncua.crypto.permission_rules import User, UserRole
from mosquitto import free_port
from processes import FORK, PATIENCE, needs_fork

USER, PASSWORD = "engineer", "correct-horse"
NODES = {"TICK": ("Int32", 0), "BEAT": ("Int16", 0), "TEXT": ("String", "high"), "STEPS": ("Int16", 100)}
for unit in "ab":
    NODES |= {f"{unit}.{part}": ("Float", value) for part, value in {"LT": 5, "SP": 1, "PV": 1, "GOAL": 10}.items()}
    NODES[f"{unit}.CAS"] = ("Boolean", True)
TAGS = "".join(
    f'"store[{unit}].stock" = "ns=2;s={unit}.LT"\n"store[{unit}].target" = "ns=2;s={unit}.GOAL"\n"store[{unit}].order" '
    f'= {{ write = "ns=2;s={unit}.SP", applied = "ns=2;s={unit}.PV", remote = "ns=2;s={unit}.CAS" }}\n'
    for unit in "ab"
)
TRIGGER = 'trigger = "ns=2;s=TICK"'


def certificate(folder, name):
    paths = folder / f"{name}.pem", folder / f"{name}-key.pem"
    request = f"openssl req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN={name}"
    options = ["-addext", f"subjectAltName=URI:urn:test:{name}", "-out", paths[0], "-keyout", paths[1]]
    subprocess.run([*request.split(), *options], check=True, capture_output=True)
    return paths


class _Inside:
    """The server's process. Its public methods are what a `Plc` can be asked."""

    async def run(self, url, keys, pipe):
        logging.disable()
        self._server = server = Server(user_manager=self)
        await server.init()
        await server.set_application_uri("urn:test:plc")
        server.set_endpoint(url)
        await server.load_certificate(keys[0])
        await server.load_private_key(keys[1])
        server.set_security_policy(
            [ua.SecurityPolicyType.NoSecurity, ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt]
        )
        await server.register_namespace("urn:test:stores")
        self._nodes, self._writes = {}, []
        for name, (kind, value) in NODES.items():
            variant = ua.Variant(value, ua.VariantType[kind])
            self._nodes[name] = await server.nodes.objects.add_variable(f"ns=2;s={name}", f"2:{name}", variant)
        server.subscribe_server_callback(CallbackType.PostWrite, self._note)
        await server.start()
        while True:
            method, arguments, options = await asyncio.to_thread(pipe.recv)
            pipe.send(await getattr(self, method)(*arguments, **options))

    def get_user(self, iserver, username=None, password=None, certificate=None):
        return User(role=UserRole.User) if username is None or (username, password) == (USER, PASSWORD) else None

    async def _note(self, event, dispatcher):
        for wish, result in zip(event.request_params.NodesToWrite, event.response_params, strict=True):
            if wish.AttributeId == ua.AttributeIds.Value and wish.NodeId.NamespaceIndex == 2 and result.is_good():
                self._writes.append((wish.NodeId.Identifier, wish.Value.Value.Value, time.monotonic()))

    async def reset(self):
        await self.put({name: value for name, (_, value) in NODES.items()})
        for name, node in self._nodes.items():
            await node.set_writable(name.endswith(("SP", "BEAT", "STEPS")))
        self._writes = []

    async def put(self, values, quality="Good", age=0):
        for name, value in values.items():
            stamp, status = datetime.now(UTC) - timedelta(seconds=age), ua.StatusCode(getattr(ua.StatusCodes, quality))
            content = ua.DataValue(ua.Variant(value, ua.VariantType[NODES[name][0]]), status, SourceTimestamp=stamp)
            await self._server.write_attribute_value(self._nodes[name].nodeid, content)

    async def get(self, name):
        return self._server.read_attribute_value(self._nodes[name].nodeid).Value.Value

    async def allow(self, name, is_allowed, access="CurrentWrite"):
        node = self._nodes[name]
        await (node.set_attr_bit if is_allowed else node.unset_attr_bit)(
            ua.AttributeIds.UserAccessLevel, ua.AccessLevel[access]
        )

    async def writes(self):
        """Each write that a client has made: the node, the value and the time."""
        return self._writes

    async def modes(self):
        """The security mode of each connection."""
        return [one.processor._connection.security_policy.Mode.name for one in self._server.bserver.clients]

    async def go_away(self):
        await self._server.bserver.stop()

    async def come_back(self):
        await self._server.bserver.start()


class Plc:
    def __init__(self, folder):
        needs_fork()
        self.url, self.keys = f"opc.tcp://127.0.0.1:{free_port()}", certificate(folder, "plc")
        self._pipe, other = FORK.Pipe()
        self.process = FORK.Process(target=self._run, args=(other,), daemon=True)
        self.process.start()

    def _run(self, pipe):
        asyncio.new_event_loop().run_until_complete(_Inside().run(self.url, self.keys, pipe))

    def __getattr__(self, method):
        def ask(*arguments, **options):
            self._pipe.send((method, arguments, options))
            assert self._pipe.poll(PATIENCE)
            return self._pipe.recv()

        return ask

    def config(self, plant=TRIGGER, tags=TAGS, name="plant.toml"):
        Path(name).write_text(f'[plant]\nurl = "{self.url}"\nheartbeat = "ns=2;s=BEAT"\n{plant}\n[tags]\n{tags}')

    def tick(self):
        self.put({"TICK": self.get("TICK") + 1})

    def sample(self, service):
        """Start a sample, and return what was written before its heartbeat."""
        first = len(self.writes())
        self.tick()
        service.until(lambda: "BEAT" in [name for name, *_ in self.writes()[first:]])
        *moves, beat = self.writes()[first:]
        assert beat[0] == "BEAT"
        return {name: value for name, value, _ in moves}

    def advance(self):
        """The valves follow their set-points, and the stocks follow the valves."""
        for unit in "ab":
            order = self.get(f"{unit}.SP" if self.get(f"{unit}.CAS") else f"{unit}.PV")
            self.put({f"{unit}.PV": order, f"{unit}.LT": 0.8 * self.get(f"{unit}.LT") + order})


@pytest.fixture(scope="session")
def running_plc(tmp_path_factory):
    plc = Plc(tmp_path_factory.mktemp("plc"))
    yield plc
    plc.process.kill()


@pytest.fixture
def plc(running_plc):
    running_plc.reset()
    running_plc.config()
    return running_plc
