"""The plant configs and the live records of the release."""

from pathlib import Path

import numpy as np
import pytest
import release_plant
from command import desk  # noqa: F401
from mosquitto import mosquitto  # noqa: F401
from plc import certificate, running_plc  # noqa: F401
from release_files import AFTER, BEFORE, STORED, TOLERANCE, stored, tables_of

import dmpc_pyomo as dmpc

# The only private name here, for the keys that show only after minutes.
from dmpc_pyomo.live.config import read_config

ENDINGS = ("killed", "stopped")
PERCENT = 100


@pytest.fixture(scope="session")
def client_keys(tmp_path_factory):
    return certificate(tmp_path_factory.mktemp("keys"), "service")


@pytest.mark.slow
def test_a_config_for_opc_ua_gives_the_writes_of_the_release(running_plc, client_keys):  # noqa: F811
    written = release_plant.opc_ua_writes(running_plc, client_keys, "utf-16-le-crlf")
    assert written == pytest.approx(stored("configs/expected.json")["opcua"], rel=2 * TOLERANCE)


def test_a_config_for_mqtt_gives_the_writes_of_the_release():
    written = release_plant.mqtt_writes("utf-8-bom-crlf")
    expected = stored("configs/expected.json")["mqtt"]
    assert written.pop("site/upper/set") == pytest.approx(expected.pop("site/upper/set"), abs=PERCENT * TOLERANCE)
    assert written == pytest.approx(expected, abs=TOLERANCE)


@pytest.mark.parametrize("protocol", ["opcua", "mqtt"])
def test_a_config_is_the_same_in_each_encoding(protocol):
    for name in ("client.pem", "client-key.pem", "server.pem", "client.crt", "client.key", "broker.crt"):
        Path(name).touch()
    Path("credentials.toml").touch()
    Path("password.txt").write_text("word")
    configs = []
    for encoding in release_plant.ENCODINGS:
        Path("plant.toml").write_bytes((STORED / "configs" / f"{protocol}.{encoding}.toml").read_bytes())
        configs.append(read_config("plant.toml"))
    first = configs[0]
    assert configs == [first] * len(configs)
    assert (first.period, first.max_age, first.timeout, first.resume_within) == (90, 600, 20, 900)


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_live_record_opens_whole(ending):
    expected = stored(f"live/{ending}.json")
    run = dmpc.load(STORED / "live" / ending)
    assert (run.strategy, len(run.steps)) == (expected["strategy"], len(BEFORE))
    assert run.cost == pytest.approx(expected["cost"], rel=1e-12)
    for name, table in tables_of(run).items():
        for column, values in expected[name].items():
            np.testing.assert_array_equal(table[column], values, err_msg=column)


@pytest.mark.slow
@pytest.mark.parametrize("ending", ENDINGS)
def test_a_service_goes_on_from_a_live_record_with_the_moves_of_the_release(ending, mosquitto):  # noqa: F811
    release_plant.copy_record(ending, mosquitto)
    writes = release_plant.serve_samples(mosquitto, AFTER)
    assert writes == [pytest.approx(one, abs=TOLERANCE) for one in stored("live/expected.json")["writes"]]
    run = dmpc.load("out")
    assert run.steps["status"].tolist() == ["converged"] * (len(BEFORE) + len(AFTER))
    expected = stored(f"live/{ending}.json")
    assert run.steps["started"].tolist()[: len(BEFORE)] == expected["steps"]["started"]
    for column in ("upper.pump.move", "lower.pump.move", "upper.gauge", "lower.level.estimate"):
        assert run.trajectories[column].tolist()[: len(BEFORE)] == expected["trajectories"][column][: len(BEFORE)]
