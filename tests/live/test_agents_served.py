"""Services that are independent agents, each with a part of one plant."""

import json
import shutil
import time
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import pandas as pd
import pytest
from canal import whole
from command import call
from plc import TAGS
from stores import SUPPLY

import dmpc_pyomo as dmpc
from dmpc_pyomo.flowsheets import four_tank
from dmpc_pyomo.live.gateway import Gateway

STEPS = 4


def joined_inputs(names, columns):
    return pd.concat([dmpc.load(name).trajectories for name in names], axis=1)[columns].to_numpy()[:STEPS]


def test_two_agents_each_serve_a_side_of_the_four_tanks(start, mosquitto):
    broker = f"{mosquitto.url}/tanks"
    start(f"plant four_tank --url {mosquitto.url} --config plant.toml").ready()
    start(f"coordinate --broker {broker} --agents left,right --deadline 60")
    services = []
    for side, name in enumerate(["left", "right"]):
        part = f'[coordination]\nbroker = "{broker}"\nname = "{name}"\nsubsystems = ["side[{side}]"]\n'
        Path(f"{name}.toml").write_text(Path("plant.toml").read_text() + part)
        services.append(start(f"serve four_tank --config {name}.toml --write --steps {STEPS} --out {name}"))
    assert [service.ended() for service in services] == [0, 0]
    wanted, pumps = dmpc.simulate(four_tank.build(), STEPS, "centralized"), ["side[0].pump", "side[1].pump"]
    assert joined_inputs(["left", "right"], pumps) == pytest.approx(wanted.trajectories[pumps][:STEPS], abs=1e-4)
    assert dmpc.load("left").cost + dmpc.load("right").cost == pytest.approx(wanted.cost, rel=1e-4)
    assert "--strategy does not apply" in call("serve four_tank --config left.toml --strategy admm", 2)


@pytest.mark.slow
def test_a_simulated_plant_waits_for_an_agent_that_is_slow_to_write(start, mosquitto, monkeypatch):
    start(f"plant four_tank --url {mosquitto.url} --config plant.toml").ready()
    start(f"coordinate --broker {mosquitto.url}/tanks --agents left,right --deadline 60")
    services, manual_now = [], Gateway.manual_now
    for side, name in enumerate(["left", "right"]):
        part = f'[coordination]\nbroker = "{mosquitto.url}/tanks"\nname = "{name}"\nsubsystems = ["side[{side}]"]\n'
        Path(f"{name}.toml").write_text(Path("plant.toml").read_text() + part)
        services.append(start(f"serve four_tank --config {name}.toml --write --steps 1 --out {name}"))
        monkeypatch.setattr(Gateway, "manual_now", lambda self: time.sleep(2) or manual_now(self))
    assert [service.ended() for service in services] == [0, 0]
    assert list(dmpc.load("right").steps["status"]) == ["converged"]


@pytest.mark.slow
def test_owners_serve_their_own_flowsheets(start, mosquitto):
    shutil.copytree(Path(whole.__file__).parent, ".", dirs_exist_ok=True)
    start(f"plant whole.py --url {mosquitto.url} --config plant.toml").ready()
    start(f"coordinate --broker {mosquitto.url}/canal --agents {','.join(whole.OWNERS)} --capacity supply=1.1")
    head, tags = Path("plant.toml").read_text().split("[tags]")
    services = {}
    for name in whole.OWNERS:
        own = "\n".join(line for line in tags.splitlines() if line.startswith(f'"{name}.'))
        part = f'[coordination]\nbroker = "{mosquitto.url}/canal"\nname = "{name}"\n'
        Path(f"{name}.toml").write_text(f"{head}[tags]\n{own}\n{part}")
        assert "No faults found" in call(f"check {name}.py --config {name}.toml")
        services[name] = start(f"serve {name}.py --config {name}.toml --write --page 0 --out {name}").ready()
    services["middle"].until(lambda: all(len(dmpc.load(name).steps) > STEPS for name in services))
    state = json.load(build_opener(ProxyHandler({})).open(services["middle"].output.split()[-1] + "state.json"))
    assert [one["name"] for one in state["resources"]] == ["supply"] and "e+30" not in str(state)
    inputs = ["upper.pump", "middle.pump", "middle.release", "lower.pump"]
    wanted = dmpc.simulate(whole.build(), STEPS, "centralized").trajectories[inputs][:STEPS]
    assert joined_inputs(services, inputs) == pytest.approx(wanted, abs=1e-4)
    assert "Wrote" in call("report middle")


@pytest.mark.slow
def test_agents_that_start_apart_take_their_samples_together(plc, start, mosquitto):
    start(f"coordinate --broker {mosquitto.url} --agents a,b")
    plc.put({"b.CAS": False, "b.PV": 2.25})
    for name in "ab":
        part = f'[coordination]\nbroker = "{mosquitto.url}"\nname = "{name}"\nsubsystems = ["store[{name}]"]\n'
        plc.config("period = 1", TAGS + part, f"{name}.toml")
        service = start(f"serve stores.py --config {name}.toml --write --out {name}").ready()
    service.until(lambda: all("converged" in set(dmpc.load(name).steps["status"]) for name in "ab"))
    for name in "ab":
        seconds = [pd.Timestamp(one).timestamp() for one in dmpc.load(name).steps["started"]]
        assert seconds == pytest.approx([round(one) for one in seconds], abs=0.05)
    service.until(lambda: plc.get("a.SP") == pytest.approx(SUPPLY - 2.25, abs=1e-4))  # around the operator's
