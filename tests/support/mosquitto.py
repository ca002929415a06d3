"""A real Mosquitto on the loopback interface, with passwords, an access list or TLS if asked."""

import getpass
import os
import shutil
import socket
import subprocess
import time
from pathlib import Path

import pytest

MISSING = "Mosquitto is not installed. Get it by `apt install mosquitto`, or `conda install -c conda-forge mosquitto`."


def program(name):
    """Debian puts the broker in /usr/sbin, which is not on every user's path."""
    found = shutil.which(name) or shutil.which(name, path="/usr/sbin:/usr/local/sbin")
    if found is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(MISSING)
    return found


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def certificate(folder, name="broker"):
    """A self-signed certificate for 127.0.0.1, and its key."""
    paths = Path(folder) / f"{name}.crt", Path(folder) / f"{name}.key"
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2 -subj /CN=test"
    options = ["-addext", "subjectAltName=IP:127.0.0.1", "-out", paths[0], "-keyout", paths[1]]
    subprocess.run([*request.split(), *options], check=True, capture_output=True)
    return paths


class Mosquitto:
    """Use it in a `with`. `kill` and `start` keep the port. `users` maps names to passwords."""

    def __init__(self, folder, users=None, acl=None, tls=False, settings=()):
        self._folder, self.port, self._process = Path(folder), free_port(), None
        self.url = f"mqtt{'s' * tls}://127.0.0.1:{self.port}"
        lines = [f"listener {self.port} 127.0.0.1", "set_tcp_nodelay true", f"user {getpass.getuser()}"]
        lines.append(f"allow_anonymous {'false' if users else 'true'}")
        lines += settings
        if users:
            passwords = self._write("passwords", "".join(f"{name}:{word}\n" for name, word in users.items()))
            subprocess.run([program("mosquitto_passwd"), "-U", passwords], check=True, capture_output=True)
            lines.append(f"password_file {passwords}")
        if acl:
            lines.append(f"acl_file {self._write('acl', acl)}")
        if tls:
            self.ca_file, key = certificate(folder)
            lines += [f"certfile {self.ca_file}", f"keyfile {key}"]
        self._command = [program("mosquitto"), "-c", self._write("conf", "\n".join(lines) + "\n")]

    def _write(self, suffix, text):
        path = self._folder / f"mosquitto-{self.port}.{suffix}"
        path.touch(mode=0o600)
        path.write_text(text)
        return path

    def start(self):
        log = self._write("log", "")
        with log.open("w") as output:
            self._process = subprocess.Popen(self._command, stdout=output, stderr=output)
        while self._process.poll() is None:
            try:
                socket.create_connection(("127.0.0.1", self.port), timeout=1).close()
                return self
            except OSError:
                time.sleep(0.01)
        raise RuntimeError(f"Mosquitto did not start: {log.read_text()}")

    @property
    def pid(self):
        return self._process.pid

    def kill(self):
        if self._process is not None:
            self._process.kill()
            self._process.wait()

    __enter__ = start

    def __exit__(self, *exception):
        self.kill()


@pytest.fixture
def mosquitto(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker
