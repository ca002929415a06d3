"""A loop over a real protocol is the loop of `simulate`."""

import json
import queue
from pathlib import Path

import paho.mqtt.client as mqtt
import pandas as pd
import pytest
import stores
from command import call
from mosquitto import Mosquitto, free_port
from plc import PASSWORD, TAGS, TRIGGER, USER, certificate

import dmpc_pyomo as dmpc
from dmpc_pyomo.flowsheets import four_tank


@pytest.mark.slow
@pytest.mark.parametrize("protocol", ["opc.tcp", "mqtt"])
def test_a_served_simulation_gives_the_run_of_simulate(protocol, start, mosquitto):
    url = f"{mosquitto.url}/site" if protocol == "mqtt" else f"opc.tcp://127.0.0.1:{free_port()}"
    plant = start(f"plant four_tank --url {url} --config plant.toml").ready()
    assert "Checked 14 tags" in call("check four_tank --config plant.toml")
    service = start("serve four_tank --config plant.toml --write --steps 8 --out out")
    assert service.ended() == 0 and len(service.output.splitlines()) == 1
    run, simulated = dmpc.load("out"), dmpc.simulate(four_tank.build(), 8)
    assert run.cost == pytest.approx(simulated.cost, rel=1e-6)
    columns = simulated.trajectories.columns
    assert run.trajectories[columns].to_numpy() == pytest.approx(simulated.trajectories.to_numpy(), abs=1e-6)
    assert plant.stop() == 0


@pytest.mark.slow
def test_an_estimator_gets_the_noisy_readings_of_simulate(start, mosquitto):
    start(f"plant stores.py --set noise=0.1 --seed 3 --url {mosquitto.url} --config plant.toml").ready()
    assert start("serve stores.py --set noise=0.1 --config plant.toml --write --steps 5 --out out").ended() == 0
    columns = ["store[a].order", "store[b].gauge", "store[a].stock.estimate"]
    simulated = dmpc.simulate(stores.build(noise=0.1), 5, seed=3).trajectories[columns].to_numpy()
    assert dmpc.load("out").trajectories[columns].to_numpy()[:5] == pytest.approx(simulated[:5], abs=1e-6)


@pytest.mark.slow
def test_another_server_with_float_nodes_gives_the_cost_of_simulate(plc, serve):
    service, cost, last = serve("--write --steps 8"), 0.0, {"a": 1.0, "b": 1.0}
    plc.put({"b.GOAL": 7})
    for _ in range(8):
        plc.sample(service)
        plc.advance()
        for unit in "ab":
            order = plc.get(f"{unit}.PV")
            cost += (plc.get(f"{unit}.LT") - plc.get(f"{unit}.GOAL")) ** 2 + 0.5 * (order - last[unit]) ** 2
            last[unit] = order
    assert service.ended() == 0
    wanted = dmpc.simulate(stores.build(), 8, scenario=pd.DataFrame({"time": [0], "store[b].target": [7]})).cost
    assert [cost, dmpc.load("out").cost] == pytest.approx([wanted, wanted], rel=1e-5)


def test_scales_and_offsets_hold_both_ways_and_a_value_takes_its_nodes_type(plc, serve):
    tags = TAGS.replace('"ns=2;s=a.LT"', '{ read = "ns=2;s=a.LT", scale = 0.1, offset = -2 }')
    plc.config(tags=tags.replace('"ns=2;s=a.SP"', '{ address = "nsu=urn:test:stores;s=STEPS", scale = 0.01 }'))
    plc.put({"a.LT": 115})
    written = plc.sample(serve())
    wanted = dmpc.Controller(stores.build()).step({"store[a].stock": 9.5, "store[b].stock": 5}).inputs
    assert written["STEPS"] == round(100 * wanted["store[a].order"]) and isinstance(written["STEPS"], int)


@pytest.mark.slow
def test_opc_ua_is_signed_and_encrypted_and_the_password_stays_secret(plc, serve, start, tmp_path, monkeypatch):
    own, key = certificate(tmp_path, "client")
    files = f'certificate = "{own.name}"\nprivate_key = "{key.name}"\nserver_certificate = "{plc.keys[0]}"'
    plc.config(f'{TRIGGER}\nusername = "{USER}"\n{files}')
    monkeypatch.setenv("DMPC_OPCUA_PASSWORD", "wrong-horse")
    refusal = call("serve stores.py --config plant.toml --out out", 2)
    assert "refused the connection" in refusal and "horse" not in refusal
    monkeypatch.setenv("DMPC_OPCUA_PASSWORD", PASSWORD)
    service = serve()
    assert plc.sample(service).keys() == {"a.SP", "b.SP"} and plc.modes() == ["SignAndEncrypt"]
    assert service.stop() == 0
    kept = [service.output, service.log, *(path.read_text(errors="replace") for path in Path("out").iterdir())]
    assert not any(PASSWORD in text or USER in text for text in kept)


def test_json_payloads_over_tls_with_a_topic_that_may_not_be_written(serve, tmp_path):
    users = {"mpc": PASSWORD, "device": "other"}
    acl = "user mpc\ntopic read #\ntopic write a/set\ntopic write beat\nuser device\ntopic readwrite #\n"
    Path("secret").write_text(f"{PASSWORD}\n")
    with Mosquitto(tmp_path, users, acl, tls=True) as broker:
        tags = "".join(
            f'"store[{unit}].stock" = {{ read = "{unit}", field = "stock.v", quality_field = "stock.q", '
            f'time_field = "at" }}\n"store[{unit}].order" = {{ write = {{ address = "{unit}/set", field = "sp" }}, '
            f'applied = {{ address = "{unit}", field = "valve" }} }}\n'
            for unit in "ab"
        ).replace(', time_field = "at"', "", 1)
        access = f'username = "mpc"\npassword_file = "secret"\nserver_certificate = "{broker.ca_file}"'
        Path("plant.toml").write_text(
            f'[plant]\nurl = "{broker.url}"\ntrigger = "tick"\nheartbeat = "beat"\n{access}\n[tags]\n{tags}'
        )
        heard, device = queue.Queue(), mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
        service = serve()
        device.tls_set(str(broker.ca_file))
        device.username_pw_set("device", "other")
        device.on_message = lambda client, user, message: heard.put((message.topic, json.loads(message.payload)))
        device.connect("127.0.0.1", broker.port)
        device.subscribe([("+/set", 0), ("beat", 0)])
        device.loop_start()
        for tick, quality in enumerate(["Good", "Bad"]):
            for unit in "ab":
                device.publish(unit, json.dumps({"stock": {"v": 5, "q": quality}, "valve": 0.2, "at": 10**9}))
            device.publish("tick", tick)
            (topic, move), (last, _) = heard.get(timeout=60), heard.get(timeout=60)
            assert (topic, last) == ("a/set", "beat") and move == {"sp": pytest.approx(0.2 + stores.RATE)}
        device.disconnect()
        device.loop_stop()
    first, second = dmpc.load("out").steps["reason"]
    assert "'store[b].stock' is stale" in first and "'store[b].order' was rejected (Not authorized)" in first
    assert "'store[a].stock' has the quality 'Bad'" in second
    assert PASSWORD not in service.log
