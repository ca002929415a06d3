"""What the connection reports of a broker's messages, and that it keeps to the broker's limits."""

import json
import os
import signal
import socket
import threading
import time
from contextlib import closing, contextmanager

import pytest
from connections import connected, connection_to, outcomes, values
from mosquitto import Mosquitto
from paho.mqtt import publish
from processes import eventually

from dmpc_pyomo.live.config import Point
from dmpc_pyomo.live.connections.connection import ConnectionLost
from dmpc_pyomo.live.connections.mqtt_payloads import reading_of


def say(broker, topic, payload, retain=False):
    publish.single(topic, payload, 1, retain, "127.0.0.1", broker.port, client_id="device")


def read(payload, **fields):
    return reading_of(Point("tag", "topic", field="v", **fields), json.dumps({"v": 5} | payload).encode(), 2.0, False)


@pytest.mark.parametrize("units_a_second", [1, 10**3, 10**6, 10**9])
@pytest.mark.parametrize("age", [86400, -7200])
def test_a_stamp_in_any_unit_is_reported_beside_the_age_since_arrival(units_a_second, age):
    reading = read({"t": round((time.time() - age) * units_a_second)}, time_field="t")
    assert (reading.source_age, reading.server_age) == (pytest.approx(age, abs=60), 2.0)


def test_a_quality_may_be_a_word_or_a_number_of_opc_da():
    expected = {
        "good": [True, "Good", "GOOD_NON_SPECIFIC", 192, "192", 192.0, 195, 0x12C0],
        "forced": ["Good_LocalOverride", 216],
        "at a limit": [193, 194],
        "uncertain": ["Uncertain", 64, 84],
        "bad": [False, None, "Bad", "", 0, 1, 24, 128, -1, 192.5, 0x800000C0, 10**400, [192], "²"],
    }
    for quality, cases in expected.items():
        assert {read({"q": given}, quality_field="q").quality.value for given in cases} == {quality}
    own = [read({"q": given}, quality_field="q", good_quality=0).quality.value for given in (0, "0", 192, False)]
    assert own == ["good", "good", "bad", "bad"]


def test_a_move_that_no_one_hears_is_told_and_is_not_read_back(mosquitto):
    with connected(mosquitto.url, writes=["pump", "valve"]) as (connection, pump, valve):
        with connected(mosquitto.url, reads=["pump"]) as (device, heard):
            assert outcomes(connection, {pump: 4, valve: 4}) == ["taken", "unheard"]
            assert values(connection, pump, valve) == [4, None] and eventually(lambda: values(device, heard) == [4])
        eventually(lambda: outcomes(connection, {pump: 4}) == ["unheard"])
        say(mosquitto, "pump", "7")  # by a second writer
        assert eventually(lambda: values(connection, pump) == [7])


def test_a_heartbeat_that_has_been_heard_is_listened_to_without_a_break(mosquitto, monkeypatch):
    with connected(mosquitto.url, 'heartbeat = "beat"', ["level"]) as (connection, _, beat):
        assert outcomes(connection, {beat: 1}) == ["unheard"]
        with connected(mosquitto.url, reads=["beat"]):
            assert outcomes(connection, {beat: 2}) == ["taken"]
            left = []
            monkeypatch.setattr(connection._session, "unsubscribe", left.extend)
            assert outcomes(connection, {beat: 3}) == ["taken"] and left == []


@pytest.mark.parametrize("is_retained", [False, True])
def test_a_retained_message_that_a_plain_one_has_overtaken_is_not_taken_after_a_restart(mosquitto, is_retained):
    say(mosquitto, "remote", "true", retain=True)
    with connected(mosquitto.url, reads=["remote"]) as (connection, flag):
        assert [(one.value, one.is_retained) for one in connection.read([flag])] == [(True, True)]
        say(mosquitto, "remote", "false", is_retained)
        eventually(lambda: values(connection, flag) == [False])
        assert not connection.read([flag])[0].is_retained
        snapshot = json.loads(json.dumps(connection.snapshot()))
    if is_retained:  # then the broker's is the last word
        say(mosquitto, "remote", "true", retain=True)
    connection, flag = connection_to(mosquitto.url, reads=["remote"])
    connection.restore(snapshot)
    with closing(connection):
        connection.open()
        assert values(connection, flag) == [True if is_retained else None]
        say(mosquitto, "remote", "true")
        assert eventually(lambda: values(connection, flag) == [True])


def test_the_client_has_an_identifier_and_it_can_be_set(tmp_path):
    settings = {"acl": "pattern readwrite %c/#\n", "settings": ["allow_zero_length_clientid false"]}
    with Mosquitto(tmp_path, **settings) as broker:
        for plant, outcome in {"": "refused", 'client_id = "line1"': "unheard"}.items():
            with connected(broker.url, plant, writes=["line1/pump"]) as (connection, pump):
                assert outcomes(connection, {pump: 4}) == [outcome]


def test_a_broker_of_small_packets_and_no_confirmations_keeps_its_client(tmp_path, caplog):
    long = f'{{ address = "long", field = "{"x" * 200}" }}'
    topics = [f"tank/{number}/level" for number in range(30)]
    with (
        Mosquitto(tmp_path, settings=["max_qos 0", "max_packet_size 128"]) as broker,
        connected(broker.url, reads=["pump"]) as (device, heard),
        connected(broker.url, reads=topics, writes=["pump", long]) as (connection, *_, pump, large),
    ):
        receipts = connection.send({large: 1, pump: 4})
        assert "at most 128 bytes" in receipts[large].why and receipts[pump].outcome.value == "taken"
        assert eventually(lambda: values(device, heard) == [4]) and values(connection, pump, large) == [4, None]
    assert "only QoS 0" in caplog.text


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(signal, "SIGSTOP"), reason="a process cannot be paused")
def test_a_write_that_is_not_confirmed_is_unknown_and_nothing_is_sent_after_it(mosquitto):
    with connected(mosquitto.url, "timeout = 0.5", ["pump"]) as (connection, pump):
        os.kill(mosquitto.pid, signal.SIGSTOP)
        assert outcomes(connection, {pump: 4}) + outcomes(connection, {pump: 5}) == ["unknown", "refused"]
        os.kill(mosquitto.pid, signal.SIGCONT)
        with pytest.raises(ConnectionLost, match="nothing came within"):
            connection.read([pump])


@contextmanager
def broker_that_takes_ten():
    """Mosquitto overlooks a client that sends too many. This one confirms late, and yields how many it held."""
    held = []

    def serve(line):
        stream = line.makefile("rb")
        waiting = []

        def confirm():
            held.append(len(waiting))
            packets = waiting.copy()
            waiting.clear()
            line.sendall(b"".join(b"\x40\x02" + packet for packet in packets))

        while head := stream.read(1):
            body = stream.read(stream.read(1)[0])  # each packet is short enough for one byte of length
            kind = head[0] >> 4
            if kind == 1:  # CONNECT, answered with a Receive Maximum of 10
                line.sendall(b"\x20\x06\x00\x00\x03\x21\x00\x0a")
            elif kind in (8, 10):  # SUBSCRIBE and UNSUBSCRIBE
                line.sendall(bytes([kind + 1 << 4, 4]) + body[:2] + b"\x00\x00")
            elif kind == 3:  # PUBLISH
                waiting.append(body[2 + body[1] : 4 + body[1]])
                if len(waiting) == 1:
                    threading.Timer(0.1, confirm).start()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=lambda: serve(listener.accept()[0]), daemon=True).start()
        yield f"mqtt://127.0.0.1:{listener.getsockname()[1]}", held


def test_no_more_moves_are_in_flight_than_the_broker_allows():
    with (
        broker_that_takes_ten() as (url, held),
        connected(url, writes=list("abcdefghijklmnop")) as (connection, *pumps),
    ):
        assert outcomes(connection, dict.fromkeys(pumps, 1)) == ["taken"] * 16
    assert max(held) <= 10
