"""Mistakes in a config file, and `dmpc check --config`."""

import codecs
from pathlib import Path

import pytest
from command import call
from mosquitto import free_port
from plc import TAGS, TRIGGER

from dmpc_pyomo.live.config import read_config

pytestmark = pytest.mark.usefixtures("start")
SOUND = f'[plant]\nurl = "opc.tcp://127.0.0.1:{free_port()}"\nperiod = 10\n[tags]\n{TAGS}'


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("period", "peroid", "plant.peroid is not a known key. Did you mean 'period'"),
        ("= 10", '= "10"', "plant.period must be a finite number"),
        ("= 10", "= -1", "plant.period must be a positive"),
        ("= 10", "=\u00a010", "no-break space"),
        ("period = 10", "", "plant.period is missing"),
        ("opc.tcp://", "http://", "plant.url is not valid"),
        ("opc.tcp://", "opc.tcp://me:hunter2@", "plant.url is not valid"),
        ("period = 10", "password = hunter2", "at the key password"),
        ("period = 10", 'certificate = "stores.py"', "plant.private_key is missing"),
        ("[a].stock", "[a].stok", 'tags."store[a].stok" is not a measurement, a signal or an input'),
        ('"store[a].stock" = "ns=2;s=a.LT"', "", "[tags] lacks 'store[a].stock'"),
        ("ns=2;s=a.LT", "LT101", 'tags."store[a].stock" must be a node id'),
        ('write = "ns=2;s=a.SP"', 'wirte = "ns=2;s=a.SP"', 'tags."store[a].order".wirte is not a known key'),
        ("b.SP", "a.SP", 'tags."store[b].order".write is written, and has the same address as tags."store[a].order"'),
        ('"ns=2;s=a.LT"', '{ read = "ns=2;s=a.LT", scale = 0 }', 'tags."store[a].stock".scale cannot be 0'),
        ("ns=2;s=b.SP", "ns=02;s=a.SP", 'tags."store[b].order".write is written, and has the same address'),
        ('"ns=2;s=a.LT"', '{ read = "ns=2;s=a.LT", valid = [3, 1] }', ".valid must be [low, high]"),
        ('"ns=2;s=a.LT"', '{ read = "ns=2;s=a.LT", valid = [nan, 1] }', ".valid must be [low, high]"),
        ('"ns=2;s=a.LT"', '{ read = "ns=2;s=a.LT", max_step = 0 }', ".max_step must be a positive number"),
        ('"ns=2;s=a.LT"', '{ read = "ns=2;s=a.LT", frozen_after = "1 h" }', ".frozen_after must be a finite number"),
        ("[tags]", "clock_zero = 2025-03-01T00:00:00\n[tags]", "clock_zero must be a date and a time with a zone"),
        ("[tags]", "record_limit = -1\n[tags]", "plant.record_limit must be a positive number"),
        ("[tags]", '[tags]\n"store[" = "ns=2;s=X"', "is not a measurement, a signal or an input"),
        ("[tags]", '[coordination]\nname = "a"\n[tags]', "coordination.broker is missing"),
    ],
)
def test_a_mistake_names_its_key(old, new, words):
    Path("plant.toml").write_text(SOUND.replace(old, new), encoding="utf-8")
    said = call("serve stores.py --config plant.toml", 2)
    assert words in said and "hunter2" not in said


def test_a_file_from_windows_is_read_alike():
    Path("plant.toml").write_text(SOUND)
    wanted = read_config("plant.toml")
    for content in (codecs.BOM_UTF8 + SOUND.replace("\n", "\r\n").encode(), SOUND.encode("utf-16")):
        Path("plant.toml").write_bytes(content)
        assert read_config("plant.toml") == wanted


def test_a_check_lists_every_tag_that_is_at_fault_and_writes_nothing(plc):
    assert "No faults found" in call("check stores.py --config plant.toml")
    plc.config(TRIGGER, TAGS.replace("a.LT", "GONE").replace("b.LT", "TEXT"))
    plc.allow("a.SP", False)
    plc.allow("a.GOAL", False, "CurrentRead")
    plc.put({"b.PV": 1}, "BadSensorFailure")
    said = call("check stores.py --config plant.toml", 2)
    plc.allow("a.GOAL", True, "CurrentRead")
    faults = ["GONE is missing", "TEXT is of the wrong type", "a.SP is unwritable", "a.GOAL is unreadable", "b.PV has"]
    assert "5 faults" in said and [fault for fault in faults if fault not in said] == []
    assert "GONE is missing" in call("serve stores.py --config plant.toml --write", 2)
    assert plc.writes() == []


def test_a_check_over_mqtt_names_a_silent_topic(start, mosquitto, monkeypatch):
    monkeypatch.setattr("dmpc_pyomo.live.gateway._LISTEN_SECONDS", 0.1)
    start(f"plant stores.py --url {mosquitto.url} --config plant.toml").ready()
    Path("own.toml").write_text(Path("plant.toml").read_text().replace("plant/store[b].stock", "gone"))
    assert 'tags."store[b].stock" = gone is missing' in call("check stores.py --config own.toml", 2)


def test_a_check_does_not_wait_for_a_server_that_is_away():
    Path("plant.toml").write_text(SOUND)
    assert "does not answer" in call("check stores.py --config plant.toml", 2)


def test_a_simulated_plant_does_not_replace_the_file_of_a_real_one():
    Path("plant.toml").write_text(SOUND)
    assert "is kept" in call(f"plant stores.py --url opc.tcp://127.0.0.1:{free_port()} --config plant.toml", 2)
    assert Path("plant.toml").read_text() == SOUND


def test_a_check_finds_copied_addresses(plc):
    plc.config(TRIGGER, TAGS.replace("b.CAS", "a.CAS"))
    assert "right only if one switch hands over both" in call("check stores.py --config plant.toml")
    plc.config(TRIGGER, TAGS.replace("ns=2;s=b.LT", "ns=02;s=a.LT").replace("b.PV", "a.PV"))
    said = call("check stores.py --config plant.toml", 2)
    assert "2 faults" in said and 'has the same address as tags."store[a].order".applied' in said


@pytest.mark.parametrize(
    ("scale", "status", "words"),
    [
        (0.01, 0, "No faults found"),
        (0.25, 0, "moves in steps of 0.25, which is coarse"),
        (1, 2, "more than the rate limit of 'store[a].order', 0.5. It can never move"),
        (1e-4, 2, "has the range -3.2768 to 3.2767, and the bounds of 'store[a].order' are 0 to 4"),
    ],
)
def test_a_check_compares_a_nodes_range_and_steps_with_the_bounds(scale, status, words, plc):
    plc.config(TRIGGER, TAGS.replace('"ns=2;s=a.SP"', f'{{ address = "ns=2;s=STEPS", scale = {scale} }}'))
    assert words in call("check stores.py --config plant.toml", status)


def test_a_check_names_a_value_that_is_wild_or_outside_its_valid_range(plc):
    plc.config(TRIGGER, TAGS.replace('"ns=2;s=a.LT"', '{ read = "ns=2;s=a.LT", valid = [6, 9] }'))
    plc.put({"b.LT": -9999})
    said = call("check stores.py --config plant.toml", 2)
    assert "a.LT is 5, which is outside its valid range of 6 to 9" in said and "b.LT is -9999, which is far" in said
