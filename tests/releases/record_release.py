"""Writes tests/data/1caf033 with the code of that release. The files are never written again for a failing test.

    git archive 1caf033 | tar -x -C FOLDER
    PYTHONPATH=FOLDER:tests/support python tests/releases/record_release.py [PART ...]

It uses private names of the release. Only the configs in UTF-8 and credentials.toml are typed, not recorded.
"""

import base64
import contextlib
import dataclasses
import itertools
import json
import shutil
import signal
import sys
import tempfile
import types
import typing
from pathlib import Path
from unittest import mock

import basins
import numpy as np
import plc
import release_network as network
import release_plant
from command import call
from mosquitto import Mosquitto
from processes import Command, eventually
from release_files import AFTER, AGENT_FEATURES, BEFORE, CASES, STORED, tables_of

import dmpc_pyomo as dmpc
from dmpc_pyomo.control import journal
from dmpc_pyomo.control.process import SimulatedProcess
from dmpc_pyomo.protocol import codec, wire


def write(path, content):
    """JSON with a line for each entry."""
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items()]
    (STORED / path).parent.mkdir(parents=True, exist_ok=True)
    (STORED / path).write_text("{\n" + ",\n".join(lines) + "\n}\n")


def keep(folder, path, *left_out):
    shutil.rmtree(STORED / path, ignore_errors=True)
    shutil.copytree(folder, STORED / path, ignore=shutil.ignore_patterns(*left_out))


@mock.patch("dmpc_pyomo.report.plot.plot_run", lambda run: types.SimpleNamespace(savefig=Path.touch))
@mock.patch("plotly.offline.get_plotlyjs", str)
def controllers():
    """The pictures are not kept, so they are not drawn."""
    shutil.copy(basins.__file__, ".")
    for name, case in CASES.items():
        controller = case.controller()
        case.moves(controller, BEFORE)
        interrupt(f"{case.command()} --out {name}")
        Path("kept", name).mkdir(parents=True)
        for file in ("journal.jsonl", "checkpoint.json"):
            shutil.copy(Path(name, file), Path("kept", name))
        controller.save(Path("kept", name, "controller.json"))
        keep(Path("kept", name), f"controllers/{name}")

        moves = case.moves(controller, AFTER)
        call(f"{case.command()} --out whole")
        run = dmpc.load("whole")
        expected = {
            "inputs": [move.inputs for move in moves],
            "estimates": [move.estimates for move in moves],
            "statuses": [move.status for move in moves],
            "trajectories": tables_of(run)["trajectories"],
            "costs": run.steps["cost"].tolist(),
            "run_statuses": run.steps["status"].tolist(),
        }
        write(f"controllers/{name}/expected.json", expected)


def interrupt(line):
    """Stop a run in the first sample after `BEFORE`, with a checkpoint of the sample before."""
    advance = SimulatedProcess.advance

    def interrupted(self, present, *arguments):
        if present == len(BEFORE):
            signal.raise_signal(signal.SIGTERM)
        return advance(self, present, *arguments)

    with (
        mock.patch.object(SimulatedProcess, "advance", interrupted),
        mock.patch.object(journal, "_WORK_PER_CHECKPOINT", 0),
    ):
        call(line, 130)


def agents():
    with Mosquitto(Path.cwd()) as broker:
        network.set_limits(broker)
        line = f"{network.COORDINATE} --broker {broker.url}/{network.PREFIX} --out log"
        with Command(line).ready() as coordinator:
            network.run_owners(broker, features=AGENT_FEATURES, samples=BEFORE, save_to=Path("saved"))
            eventually(lambda: len(Path("log/samples.csv").read_text().splitlines()) > len(BEFORE))
            coordinator.stop()
        keep("log", "coordinator_log")
        keep("saved", "agents")
        with network.listening(broker, ["#"]) as (_, heard), Command(line).ready():
            whole = network.run_owners(broker, features=AGENT_FEATURES, samples=[*BEFORE, *AFTER])
    assert all(set(owner["statuses"]) == {"converged"} for owner in whole.values())
    write("agents/expected.json", {name: owner["inputs"][len(BEFORE) :] for name, owner in whole.items()})

    topics = {}
    overheard = {}
    for topic, packet in network.packets_in(heard):
        tree, _ = network.split_packet(packet)
        topics.setdefault(topic, set()).add(tree["type"])
        name = "-".join(dict.fromkeys(message["type"] for message in network.messages_in(tree)))
        direction = "down" if topic.split("/")[2] != "up" else "up"
        overheard.setdefault(name, entry(packet, direction))
    write("wire/topics.json", {topic: sorted(topics[topic]) for topic in sorted(topics)})
    write("wire/overheard.json", overheard)


def entry(packet, direction):
    message = codec.decode(packet, wire.FromAgent if direction == "up" else wire.FromCoordinator)
    return {"direction": direction, "packet": base64.b64encode(packet).decode(), "values": described(message)}


def described(value):
    if dataclasses.is_dataclass(value):
        fields = {one.name: described(getattr(value, one.name)) for one in dataclasses.fields(value)}
        return {"type": type(value).__name__, "fields": fields}
    if isinstance(value, np.ndarray):
        return {"kind": value.dtype.kind, "shape": value.shape, "array": described(value.ravel().tolist())}
    if isinstance(value, dict):
        return {"pairs": described(list(value.items()))}
    if isinstance(value, tuple | list):
        return [described(one) for one in value]
    return network.text_of(value)


def packets():
    """Every type of message, with no two numbers alike so that a swap of fields shows."""
    entries = {}
    for direction, union in (("up", wire.FromAgent), ("down", wire.FromCoordinator)):
        for kind in typing.get_args(union):
            entries[f"{kind.__name__}-{direction}"] = entry(codec.encode(filled(kind, itertools.count(1))), direction)
    write("wire/every_type.json", entries)


def filled(hint, numbers):
    """A value of a type. A dict has an entry for each type that its values may have."""
    origin = typing.get_origin(hint)
    arguments = typing.get_args(hint)
    number = next(numbers)
    scalars = {bool: number % 2 == 0, int: number, float: number + 0.25, str: f"süd{number}"}
    if hint in scalars:
        return scalars[hint]
    if hint is np.ndarray:
        return np.array([[number, number + 0.5]])
    if origin is typing.Literal:
        return arguments[number % len(arguments)]
    if origin is tuple:
        return tuple(filled(arguments[0] if one is ... else one, numbers) for one in arguments)
    if origin is dict:
        is_union = isinstance(arguments[1], types.UnionType)
        kinds = typing.get_args(arguments[1]) if is_union else arguments[1:]
        return {filled(arguments[0], numbers): filled(kind, numbers) for kind in kinds}
    if arguments:  # it may be None
        return filled(arguments[0], numbers)
    return hint(**{name: filled(one, numbers) for name, one in typing.get_type_hints(hint).items()})


def configs():
    for protocol in ("opcua", "mqtt"):
        text = (STORED / "configs" / f"{protocol}.utf-8.toml").read_text(encoding="utf-8")
        for name, (mark, encoding, newline) in release_plant.ENCODINGS.items():
            content = mark + text.replace("\n", newline).encode(encoding)
            (STORED / "configs" / f"{protocol}.{name}.toml").write_bytes(content)
    server = plc.Plc(Path.cwd())
    keys = plc.certificate(Path.cwd(), "service")
    with contextlib.chdir(tempfile.mkdtemp(dir=".")):
        over_opc_ua = release_plant.opc_ua_writes(server, keys, "utf-8")
    server.process.kill()
    write("configs/expected.json", {"opcua": over_opc_ua, "mqtt": release_plant.mqtt_writes("utf-8")})


def live():
    for ending, stop in (("killed", signal.SIGKILL), ("stopped", signal.SIGTERM)):
        with Mosquitto(Path.cwd()) as broker:
            release_plant.serve_samples(broker, BEFORE, stop)
        # The pictures are large, and nothing reads them.
        keep("out", f"live/{ending}", *(("plot.png", "report.html") if ending == "stopped" else ()))
        run = dmpc.load("out")
        write(f"live/{ending}.json", {"strategy": run.strategy, "cost": run.cost, **tables_of(run)})
        shutil.rmtree("out")
    with Mosquitto(Path.cwd()) as broker:
        writes = release_plant.serve_samples(broker, [*BEFORE, *AFTER])
    write("live/expected.json", {"writes": writes[len(BEFORE) :]})


PARTS = {part.__name__: part for part in (controllers, agents, packets, configs, live)}

if __name__ == "__main__":
    if Path(dmpc.__file__).is_relative_to(STORED.parents[2]):
        sys.exit("This is today's code. Put the release's folder first in PYTHONPATH.")
    for part in sys.argv[1:] or PARTS:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            PARTS[part]()
