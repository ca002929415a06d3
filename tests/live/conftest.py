import shutil
from contextlib import ExitStack

import pytest
import stores
from chromium import browser  # noqa: F401
from command import desk  # noqa: F401
from mosquitto import mosquitto  # noqa: F401
from plc import plc, running_plc  # noqa: F401
from processes import Command

import dmpc_pyomo as dmpc


@pytest.fixture(scope="session", autouse=True)
def warmed_up():
    """What is loaded here need not be loaded again in each forked process."""
    import paho.mqtt.client  # noqa: F401

    import dmpc_pyomo.live.page.server  # noqa: F401
    from dmpc_pyomo.report.page import run_report

    run_report(dmpc.simulate(stores.build(), 2))


@pytest.fixture
def start(desk):  # noqa: F811
    """Starts a command, and kills it when the test ends."""
    shutil.copy(stores.__file__, ".")
    with ExitStack() as stack:
        yield lambda line: stack.enter_context(Command(line))


@pytest.fixture
def serve(start):
    return lambda flags="--write": start(f"serve stores.py --config plant.toml --out out {flags}").ready()


@pytest.fixture
def out(tmp_path, monkeypatch):
    """An empty folder for the record of a service in this process, which need not wait for the disk."""
    monkeypatch.setattr("os.fsync", lambda descriptor: None)
    (tmp_path / "out").mkdir()
    return tmp_path / "out"
