"""The connection to a real broker: addresses, credentials, TLS and coming back."""

import queue
import ssl
import subprocess
import threading
from contextlib import closing

import pytest
import stores
from mosquitto import Mosquitto, certificate

from dmpc_pyomo import Agent, DmpcError
from dmpc_pyomo.network import wire
from dmpc_pyomo.network.mqtt_access import BrokerAddress, Credentials
from dmpc_pyomo.network.mqtt_client import BrokerConnection


class Echo:
    """A client that listens to itself."""

    def __init__(self, url, **credentials):
        self.inbox, self.online = queue.Queue(), threading.Event()
        self.connection = BrokerConnection(
            BrokerAddress.parse(url),
            Credentials(**credentials),
            ["echo"],
            lambda topic, payload: self.inbox.put(payload),
            most_bytes=10_000,
            on_online=self.online.set,
        )
        self.connection.open()
        self.close = self.connection.close

    def answer(self, *payloads):
        assert self.online.wait(20)
        self.online.clear()
        for payload in payloads:
            self.connection.publish("echo", payload)
        return self.inbox.get(timeout=20)


@pytest.mark.slow
def test_a_broker_may_start_late_and_start_again(tmp_path):
    broker = Mosquitto(tmp_path)
    with closing(Echo(broker.url)) as echo:
        assert "cannot be reached" in echo.connection.trouble
        for payload in b"first", b"second":
            with broker:
                assert echo.answer(payload) == payload


def test_the_broker_keeps_an_oversized_message_back(tmp_path):
    with Mosquitto(tmp_path) as broker, closing(Echo(broker.url)) as echo:
        assert echo.answer(bytes(20_000), b"small") == b"small"


def test_a_wrong_password_is_an_error_that_does_not_show_it(tmp_path, caplog):
    caplog.set_level("DEBUG")
    with Mosquitto(tmp_path, users={"miller": "right-horse"}) as broker:
        with closing(Echo(broker.url, username="miller", password="right-horse")) as echo:
            assert echo.answer(b"in") == b"in"
        with pytest.raises(DmpcError, match="Check the user name and the password") as caught:
            Echo(broker.url, username="miller", password="wrong-horse")
    shown = str(caught.value) + caplog.text + repr(Credentials("miller", "wrong-horse"))
    assert "horse" not in shown and "miller" not in shown


def test_tls_verifies_the_certificate_and_the_host_name(tmp_path):
    with Mosquitto(tmp_path, tls=True) as broker:
        with closing(Echo(broker.url, ca_file=broker.ca_file)) as echo:
            assert echo.answer(b"sealed") == b"sealed"
        for url, authority in (
            (broker.url, None),
            (broker.url, certificate(tmp_path, "another")[0]),
            (broker.url.replace("127.0.0.1", "localhost"), broker.ca_file),
        ):
            with pytest.raises(DmpcError, match="certificate that cannot be verified"):
                Echo(url, ca_file=authority)


def test_an_address_is_taken_apart():
    assert BrokerAddress.parse("mqtts://[::1]/site/canal/") == BrokerAddress("::1", 8883, True, "site/canal")
    assert str(BrokerAddress.parse("mqtt://127.0.0.1")) == "mqtt://127.0.0.1:1883"


@pytest.mark.parametrize(
    "url",
    [None, "", "127.0.0.1:1883", "http://h", "mqtt://h:horse", "mqtt://u:horse@h", "mqtt://h/a+", "mqtt://h?p=horse"],
)
def test_a_bad_address_is_refused_without_its_password(url):
    with pytest.raises(DmpcError, match="address|prefix") as caught:
        BrokerAddress.parse(url)
    assert "horse" not in str(caught.value)


def test_a_file_of_credentials_comes_before_the_environment(tmp_path, monkeypatch):
    monkeypatch.setenv("DMPC_MQTT_USERNAME", "miller")
    monkeypatch.setenv("DMPC_MQTT_PASSWORD", "old")
    path = tmp_path / "broker.toml"
    path.write_text('\ufeffpassword = "new"\r\nca_file = "ca.crt"\r\n', encoding="utf-8")
    assert Credentials.read() == Credentials("miller", "old")
    assert Credentials.read(path) == Credentials("miller", "new", str(tmp_path / "ca.crt"))


@pytest.mark.parametrize("text", ["password = horse", "horse = 'x'", "password = 7", "\udcff"])
def test_a_bad_file_of_credentials_is_refused_without_its_text(tmp_path, text):
    path = tmp_path / "broker.toml"
    path.write_text(text, errors="surrogateescape")
    with pytest.raises(DmpcError, match="broker.toml") as caught:
        Credentials.read(path)
    assert "horse" not in str(caught.value).replace(str(tmp_path), "")


def test_an_authority_that_only_the_strict_check_refuses_is_named_as_such(tmp_path, monkeypatch):
    """That check is the default from Python 3.13."""
    plain = ssl.create_default_context

    def strict(**options):
        context = plain(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    def made(name, *options):
        request = f"openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN={name}"
        files = ["-out", tmp_path / f"{name}.crt", "-keyout", tmp_path / f"{name}.key"]
        subprocess.run([*request.split(), *files, *options], check=True, capture_output=True)
        return files[1], files[3]

    def connect(*extensions):
        authority, its_key = made("authority", *extensions)
        own = "-addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
        signed, key = made("broker", "-CA", authority, "-CAkey", its_key, *own.split())
        with Mosquitto(tmp_path, settings=[f"certfile {signed}", f"keyfile {key}"]) as broker:
            Echo(broker.url.replace("mqtt", "mqtts"), ca_file=authority).close()

    monkeypatch.setattr(ssl, "create_default_context", strict)
    with pytest.raises(DmpcError, match="-addext keyUsage=critical,keyCertSign"):
        connect()
    connect("-addext", "keyUsage=critical,keyCertSign")


def test_a_client_may_have_the_identifier_that_an_access_list_knows(tmp_path):
    acl = "pattern readwrite %c\n"
    with Mosquitto(tmp_path, acl=acl) as broker, closing(Echo(broker.url, client_id="echo")) as echo:
        assert echo.answer(b"known") == b"known"


@pytest.mark.slow
def test_an_agent_stays_with_a_broker_that_takes_only_small_packets_and_says_so(tmp_path, caplog):
    with (
        Mosquitto(tmp_path, settings=["max_packet_size 512"]) as broker,
        Agent(stores.build(), "a", broker.url, subsystems=["store[a]"]) as agent,
    ):
        session = agent._loop.decider.client.session
        session.receive(wire.Invite(session.identity, 0, "coordinator"), 0.0)
        move = agent.step({"store[a].stock": 5}, deadline=2.0)
    assert "takes at most 512 bytes in a packet" in move.reason
    assert caplog.text.count("Raise its limit") == 1 and "closed the connection" not in caplog.text
