"""Processes of the release and of today's code control one plant together, over a real broker."""

import base64
import csv
import io
import json
import os
import shlex
import shutil
import subprocess
import sys
import tarfile
from contextlib import contextmanager
from pathlib import Path

import basin_owner
import basins
import pytest
import release_network as network
from mosquitto import mosquitto  # noqa: F401
from processes import PATIENCE, Command, eventually
from release_files import AFTER, AGENT_FEATURES, BEFORE, RELEASE, STORED, TOLERANCE, stored

import dmpc_pyomo as dmpc

CHECKOUT = Path(__file__).parents[2]
MISSING = f"The commit {RELEASE} is not in this checkout. Clone with the whole history, or `git fetch --unshallow`."


@pytest.fixture(scope="session")
def release(tmp_path_factory):
    """A folder with the release's code."""
    command = ["git", "-C", CHECKOUT, "archive", RELEASE, "dmpc_pyomo", "models", "flowsheets"]
    archive = subprocess.run(command, capture_output=True) if shutil.which("git") else None
    if archive is None or archive.returncode:
        pytest.skip(MISSING)
    folder = tmp_path_factory.mktemp("release")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extraction_filter = lambda member, path: member  # it is our own archive
        files.extractall(folder)
    with python_of(folder, "-c", "import importlib.util as u; print(u.find_spec('dmpc_pyomo').origin)") as process:
        assert Path(process.stdout.read().strip()).is_relative_to(folder)
    return folder


@contextmanager
def python_of(release, *arguments):
    # Numba has no cache for a new folder, and compiling would take most of the test's time.
    environment = os.environ | {"PYTHONPATH": str(release), "NUMBA_DISABLE_JIT": "1"}
    command = [sys.executable, *arguments]
    with subprocess.Popen(command, cwd=release, env=environment, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.fixture
def broker(mosquitto):  # noqa: F811
    network.set_limits(mosquitto)
    return mosquitto


def coordinate(broker, flags=""):
    return f"{network.COORDINATE} --broker {broker.url}/{network.PREFIX} {flags}"


def assert_centralized(owners):
    plant = basins.build(basin_owner.FEATURES, minimum=network.MINIMUM)
    central = dmpc.Controller(plant, "centralized")
    for owner in owners.values():
        assert owner["statuses"] == ["converged"] * len(basin_owner.SAMPLES)
        assert owner["dropped"] == 0
    for sample in basin_owner.SAMPLES:
        inputs = owners["upper"]["inputs"][sample] | owners["lower"]["inputs"][sample]
        best = central.step(basins.readings(sample, basin_owner.FEATURES))
        assert inputs == pytest.approx(best.inputs, abs=TOLERANCE)
        assert best.prices["supply"] > 0.01  # so the moves depend on the operator's capacity


def assert_of_version_1(packets):
    """Each packet has only types and fields that the release knows."""
    fields = {}
    for entry in stored("wire/every_type.json").values():
        tree, _ = network.split_packet(base64.b64decode(entry["packet"]))
        fields |= {message["type"]: message.keys() for message in network.messages_in(tree)}
    for _, packet in packets:
        for message in network.messages_in(network.split_packet(packet)[0]):
            assert message.keys() == fields[message["type"]]


def rows_of(path, count):
    """The coordinator writes a sample down after the agents have moved."""
    eventually(lambda: path.read_text().count("\n") > count, path.read_text)
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.mark.parametrize(("old", "new", "strategy"), [("upper", "lower", "price"), ("lower", "upper", "qp")])
def test_an_agent_of_the_release_works_with_todays_agent_and_coordinator(release, broker, old, new, strategy, tmp_path):
    url = f"{broker.url}/{network.PREFIX}"
    with (
        Command(coordinate(broker, f"--strategy {strategy} --out {tmp_path / 'log'}")).ready(),
        network.listening(broker, ["#"]) as (_, heard),
        python_of(release, basin_owner.__file__, old, url) as process,
    ):
        eventually(lambda: any(topic.endswith(f"/up/{old}") for topic, _ in network.packets_in(heard)))
        owners = {new: basin_owner.run(new, url)}
        owners[old] = json.loads(process.communicate(timeout=PATIENCE)[0])
        samples = rows_of(tmp_path / "log" / "samples.csv", len(basin_owner.SAMPLES))
    assert_centralized(owners)
    assert {row["malformed"] for row in samples} == {"0"}
    assert_of_version_1([one for one in network.packets_in(heard) if one[0].endswith(f"/{old}")])


@pytest.mark.parametrize("strategy", ["price", "qp"])
def test_todays_agents_work_with_the_coordinator_of_the_release(release, broker, strategy, tmp_path):
    line = coordinate(broker, f"--strategy {strategy} --out {tmp_path / 'log'}")
    with (
        network.listening(broker, ["#"]) as (_, heard),
        python_of(release, "-m", "dmpc_pyomo", *shlex.split(line)),
    ):
        eventually(lambda: network.packets_in(heard))
        owners = network.run_owners(broker)
        samples = rows_of(tmp_path / "log" / "samples.csv", len(basin_owner.SAMPLES))
    assert_centralized(owners)
    assert {row["malformed"] for row in samples} == {"0"}
    assert_of_version_1(network.packets_in(heard))


def test_agents_go_on_from_their_checkpoints_and_the_coordinator_with_its_log(broker, tmp_path):
    log = shutil.copytree(STORED / "coordinator_log", tmp_path / "log")
    with Command(coordinate(broker, f"--out {log}")).ready(), network.listening(broker, ["#"]) as (_, heard):
        owners = network.run_owners(broker, features=AGENT_FEATURES, samples=AFTER, restore_from=STORED / "agents")
        samples = rows_of(log / "samples.csv", len(BEFORE) + len(AFTER))
        couplings = rows_of(log / "couplings.csv", 2 * len(samples))

    for name, moves in stored("agents/expected.json").items():
        assert owners[name]["statuses"] == ["converged"] * len(AFTER)
        assert owners[name]["inputs"] == [pytest.approx(inputs, abs=TOLERANCE) for inputs in moves]

    for name in ("samples.csv", "couplings.csv"):
        assert (log / name).read_bytes().startswith((STORED / "coordinator_log" / name).read_bytes())
    assert [row["status"] for row in samples] == ["converged"] * (len(BEFORE) + len(AFTER))
    limits = [(float(row["minimum"]), float(row["capacity"])) for row in couplings if row["coupling"] == "supply"]
    assert limits == [(network.MINIMUM, basins.SUPPLY)] * len(samples)

    # The operator's access list names these topics.
    topics = {topic for topic, _ in network.packets_in(heard)}
    assert topics | {f"{network.PREFIX}/coordinator"} == stored("wire/topics.json").keys()
