"""Agents and `dmpc coordinate` on a real Mosquitto."""

import multiprocessing
import re
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import canal
import numpy as np
import pandas as pd
import pytest
import run as example
from command import call
from mosquitto import Mosquitto, program
from processes import needs_fork

import dmpc_pyomo as dmpc
from dmpc_pyomo.cli import main
from dmpc_pyomo.network.mqtt_access import BrokerAddress, Credentials
from dmpc_pyomo.network.mqtt_client import BrokerConnection

MANUAL = (canal.FOLDER.parents[1] / "docs" / "security.md").read_text(encoding="utf-8")
LEVELS = canal.whole.LEVELS


@pytest.fixture
def stack():
    with ExitStack() as opened:
        yield opened


def spawn(stack, target, *arguments):
    needs_fork()
    processes = multiprocessing.get_context("forkserver")  # which imports the package only once
    processes.set_forkserver_preload(["dmpc_pyomo.cli"])
    process = processes.Process(target=target, args=arguments)
    process.start()
    stack.callback(process.join)
    stack.callback(process.kill)
    return process


def coordinator(stack, url, *more):
    options = ["--broker", url, "--agents", "upper,middle,lower", "--capacity", "supply=1.1", *map(str, more)]
    return spawn(stack, main, ["coordinate", *options])


def agent(stack, name, url, **options):
    return stack.enter_context(dmpc.Agent(canal.BUILDERS[name](), name=name, broker=url, **options))


def step(agents, levels=LEVELS):
    with ThreadPoolExecutor() as pool:
        return list(pool.map(lambda one: one.step({f"{one.name}.level": levels[f"{one.name}.level"]}), agents))


def inputs_of(moves):
    return {name: value for move in moves for name, value in move.inputs.items()}


def client(stack, url, topics, credentials=None):
    heard = []
    connection = BrokerConnection(
        BrokerAddress.parse(url),
        credentials or Credentials(),
        topics,
        lambda *one: heard.append(one),
        most_bytes=1 << 24,
    )
    connection.open()
    stack.callback(connection.close)
    return connection, heard


def eventually(holds):
    until = time.monotonic() + 60
    while not holds():
        assert time.monotonic() < until
        time.sleep(0.02)


@pytest.mark.slow
def test_the_example_gives_the_centralized_moves_in_four_processes():
    program("mosquitto")
    done = subprocess.run([sys.executable, canal.FOLDER / "run.py"], capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr
    _, statuses, rounds, powers, gaps = zip(*(line.split() for line in done.stdout.splitlines()[1:]), strict=True)
    assert statuses == ("converged",) * 12
    assert np.median(np.array(rounds, dtype=int)) <= 4
    assert max(map(float, gaps)) < 1e-4
    assert set(powers) == {"1.100"}


@pytest.mark.slow
def test_a_listener_finds_nothing_private_and_strangers_do_no_harm(stack, tmp_path):
    url = stack.enter_context(Mosquitto(tmp_path)).url + "/canal"
    listener, heard = client(stack, url, ["#"])
    agents = [agent(stack, name, url) for name in canal.BUILDERS]
    process = coordinator(stack, url, "--out", tmp_path)
    moves = step(agents) + step(agents)
    eventually(lambda: sum(b"Moved" in payload for _, payload in heard) >= 6)
    sent = b"".join(payload for _, payload in heard)
    assert {move.status for move in moves} == {"converged"}
    for word in b"level", b"pump", b"release", b"inflow", b"spill", b"offtake", b"balance", b"SensitivityQp", b"Plans":
        assert word not in sent
    # The weir and the supply give the upper pump's plan away, but no number of a level's plan is among the bytes.
    assert np.float64(moves[0].plan["upper.pump"].iloc[4]).tobytes() in sent
    for move, name in zip(moves, 2 * list(LEVELS), strict=True):
        assert not any(level.tobytes() in sent for level in move.plan[name].to_numpy()[1:])

    with pytest.raises(dmpc.DmpcError, match="Two agents have the name 'upper'"):
        step([agent(stack, "upper", url)])
    assert "Another coordinator" in call(f"coordinate --broker {url} --agents upper", status=2)
    for topic in "up/upper", "down/upper", "capacity/supply":
        listener.publish(f"canal/{topic}", b"\x80\x04cos\nsystem\n")
    listener.publish("canal/capacity/supply", b"0.8")
    eventually(lambda: agents[0].dropped == 1 and any(payload == b"0.8" for _, payload in heard))
    moves = step(agents)
    assert {move.status for move in moves} == {"converged"}
    assert canal.whole.power(inputs_of(moves)) == pytest.approx(0.8)
    eventually(lambda: len(pd.read_csv(tmp_path / "couplings.csv")) == 9)
    process.terminate()
    process.join()
    assert process.exitcode == 0
    assert pd.read_csv(tmp_path / "samples.csv").malformed.tolist() == [0, 0, 2]
    assert pd.read_csv(tmp_path / "couplings.csv").capacity.dropna().tolist() == [1.1, 1.1, 0.8]


@pytest.mark.slow
def test_tls_passwords_and_the_access_list_of_the_manual(stack, tmp_path, caplog):
    users = {name: f"horse-{name}" for name in (*canal.BUILDERS, "coordinator")}
    acl = re.search(r"# file: acl\n(.*?)```", MANUAL, re.DOTALL)[1]
    broker = stack.enter_context(Mosquitto(tmp_path, users, acl, tls=True))
    url = broker.url + "/canal"

    def login(name, password=None, authority=f'ca_file = "{broker.ca_file}"'):
        path = tmp_path / f"{name}-{password}-{len(authority)}.toml"
        path.write_text(f'username = "{name}"\npassword = "{password or users[name]}"\n{authority}')
        return path

    caplog.set_level("DEBUG")
    with pytest.raises(dmpc.DmpcError, match="user name and the password") as refusal:
        agent(stack, "upper", url, credentials=login("upper", "horse-wrong"))
    with pytest.raises(dmpc.DmpcError, match="certificate that cannot be verified"):
        agent(stack, "upper", url, credentials=login("upper", authority=""))
    coordinator(stack, url, "--credentials", login("coordinator"), "--out", tmp_path)
    lower, heard = client(stack, url, ["#"], Credentials.read(login("lower")))
    agents = [agent(stack, name, url, credentials=login(name)) for name in canal.BUILDERS]
    assert {move.status for move in step(agents)} == {"converged"}
    # Of these, only the last is the lower owner's to send.
    for topic in "up/upper", "down/upper", "down/lower", "coordinator", "capacity/supply", "up/lower":
        lower.publish(f"canal/{topic}", b"0.2")
    eventually(lambda: step(agents) and pd.read_csv(tmp_path / "samples.csv").malformed.iloc[-1])
    assert canal.whole.power(inputs_of(step(agents))) == pytest.approx(1.1)
    assert pd.read_csv(tmp_path / "samples.csv").malformed.max() == 1 and not any(one.dropped for one in agents)
    assert {topic for topic, _ in heard} == {"canal/down/lower"}
    assert "horse" not in caplog.text + str(refusal.value)


@pytest.mark.slow
def test_all_recover_when_an_agent_the_coordinator_and_the_broker_are_killed(stack, tmp_path):
    broker = stack.enter_context(Mosquitto(tmp_path))
    url, inputs = broker.url + "/canal", dict(canal.START)
    process = coordinator(stack, url, "--deadline", 1)
    here, there = multiprocessing.Pipe()
    lower = spawn(stack, example.owner, "lower", url, there)
    agents = [agent(stack, name, url) for name in ("upper", "middle")]

    def sample(levels=LEVELS):
        if lower.is_alive():
            here.send(levels["lower.level"])
        moves = step(agents, levels)
        inputs.update(inputs_of(moves) | (here.recv()[0] if lower.is_alive() else {}))
        assert canal.whole.power(inputs) <= 1.1 + 1e-9
        assert all(0 <= value <= canal.HIGHEST[name] for name, value in inputs.items())
        return "; ".join({move.reason for move in moves})

    def recover():
        eventually(lambda: sample({"upper.level": 1.3, "middle.level": 1.1, "lower.level": 0.3}) == "")

    thirsty = LEVELS | {"upper.level": 0.2}
    recover()
    assert inputs["lower.pump"] > 0.1
    lower.kill()
    lower.join()
    assert "'lower' did not step" in sample(thirsty)
    agents.append(agent(stack, "lower", url))
    recover()
    process.kill()
    assert "plans alone" in sample(thirsty)
    coordinator(stack, url, "--deadline", 1)
    recover()
    broker.kill()
    assert "the broker at" in sample(thirsty)
    broker.start()
    recover()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--agents a,a", "'a' twice"),
        ("--agents a/b", "'a/b' is not such a name"),
        ("--agents a --capacity supply=lots", "finite number"),
        ("--agents a --capacity s=1 --minimum s=2", "above its capacity"),
        ("--agents a --deadline 0", "--deadline"),
        ("--agents a --strategy centralized", "strategy between agents"),
        (f"--agents a --strategy {canal.FOLDER / 'upper.py'}:build", "dmpc.Strategy called 'build'"),
    ],
)
def test_a_bad_flag_is_named(flags, words, broker_url):
    assert words in call(f"coordinate --broker {broker_url} {flags}", status=2)


@pytest.fixture(scope="module")
def broker_url(tmp_path_factory):
    with Mosquitto(tmp_path_factory.mktemp("broker")) as broker:
        yield broker.url


def test_a_mismatch_stops_the_coordinator_with_its_cause(stack, broker_url):
    url = broker_url + "/mismatch"
    agents = [agent(stack, name, url) for name in ("upper", "middle")]
    printed = call(f"coordinate --broker {url} --agents upper,middle --capacity supply=1", status=2)
    assert "'gate' has only its source, in 'middle'" in printed
    for one in agents:
        with pytest.raises(dmpc.DmpcError, match="'gate' has only its source"):
            one.step({})


@pytest.mark.slow
def test_a_step_returns_by_its_own_deadline_with_no_coordinator_and_while_its_solve_hangs(stack, broker_url):
    upper, is_released = agent(stack, "upper", broker_url + "/alone"), threading.Event()
    stack.callback(is_released.set)
    move = upper.step({"upper.level": 0.2}, deadline=0.3)
    assert "plans alone" in move.reason and move.inputs["upper.pump"] <= 0.3 + 1e-9
    upper._loop.decider.planner.transport.ask = lambda *given: is_released.wait() and {}
    for _ in range(2):
        move = upper.step({"upper.level": 0.2}, deadline=0.1)
        assert move.status == "fallback" and move.inputs["upper.pump"] <= 0.3 + 1e-9
