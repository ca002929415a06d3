"""A simulated plant behind tags, to try a service on.

With no period it goes in lockstep: it takes a sample when the heartbeat repeats its trigger, and so runs as fast as
the service can, to the same numbers as `simulate`. With a period it runs on by the clock, as a real plant does.
"""

from __future__ import annotations

import hashlib
import json
import logging
import math
import threading
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from dmpc_pyomo._errors import DmpcError, require
from dmpc_pyomo.agent.feed import as_number
from dmpc_pyomo.closed_loop.outside.process import OutsideProcess
from dmpc_pyomo.closed_loop.process import SimulatedProcess
from dmpc_pyomo.live.config import FORMAT_VERSION, Point, config_from
from dmpc_pyomo.live.connections.connection import ConnectionLost, Retries
from dmpc_pyomo.live.tags import Use

_log = logging.getLogger("dmpc_pyomo.live")

_MARK = "# Written by dmpc plant"
_GLANCE = 0.1  # seconds between two looks at whether to stop
# The seconds that a plant in lockstep waits, after a heartbeat, for the writes of other agents. An input that was not
# written in the last sample probably has no agent, and must not hold up every sample for long.
_FOR_SLOW_WRITE, _FOR_UNLIKELY_WRITE = 10.0, 1.0


class SimulatedPlant:
    def __init__(
        self, process: SimulatedProcess | OutsideProcess, url: str, path: Path, period: float | None, preview: bool
    ) -> None:
        self._process = process
        self._path = path
        self._period = period
        problem = process.model
        self._preview = preview
        self._text = _config_text(url, period, [*process.sensor_names, *problem.signal_names], problem.input_names)
        self._config = config = config_from(self._text, path)
        self._keeps_file = _is_edited(path, url)
        assert config.trigger and config.heartbeat
        self._tick = config.trigger
        self._beat = config.heartbeat
        self._points: dict[str, Any] = {name: tag.plain for name, tag in config.tags.items()}
        tags: list[Any] = [config.tags[name] for name in problem.input_names]
        self._set_points, self._read_backs, self._flags = (
            [getattr(tag, role) for tag in tags] for role in ("write", "applied", "remote")
        )
        self._inputs = problem.parameters[problem.slots.last_inputs].copy()
        self._was_unwritten = np.zeros(len(tags), dtype=bool)  # in the last sample
        self.sample = 0
        self._shown = {**dict.fromkeys(self._flags, True), **self._present()}
        self._shown_at = time.monotonic()
        self._server = self._new_server()

    def _new_server(self) -> Any:
        incoming = {self._beat: -1, **dict(zip(self._set_points, self._inputs.tolist(), strict=True))}
        if self._config.is_mqtt:
            require("paho.mqtt.client", "mqtt", "MQTT")
            from dmpc_pyomo.live.connections.mqtt import MqttConnection

            listened = dict.fromkeys([*incoming, *self._flags], Use.NUMBER)
            return MqttConnection(replace(self._config, trigger=self._beat), listened, retains=True)
        require("asyncua", "opcua", "OPC UA")
        from dmpc_pyomo.live.connections.opcua_server import PlantServer

        name = self._process.model.outline.name
        return PlantServer(self._config.url, name, incoming | self._shown, {*incoming, *self._flags})

    def run(self, stop: threading.Event, steps: int | None, on_ready: Callable[[], None]) -> None:
        retries = Retries()
        started = None
        trouble = ""
        while not stop.is_set() and self.sample != steps:
            try:
                self._server.open()
                self._server.send(self._shown)
                if started is None:
                    self._write_config()
                    on_ready()
                    started = time.monotonic()
                retries.succeeded()
                trouble = ""
                while self.sample != steps and self._wait(stop, started):
                    self._advance()
            except ConnectionLost as lost:
                if not trouble:
                    _log.warning("No connection: %s. Trying again.", trouble := str(lost))
            finally:
                self._server.close()
            if trouble:
                retries.pause(stop)

    def _write_config(self) -> None:
        if self._keeps_file:
            _log.warning("'%s' has been edited, so it is left as it is.", self._path)
            return
        draft = self._path.with_name(f".{self._path.name}.draft")
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            draft.write_text(f"{_heading(self._text)}\n{self._text}", encoding="utf-8")
            draft.replace(self._path)
        except OSError as error:
            raise DmpcError(f"Cannot write the config file '{self._path}': {error.strerror}.") from None

    def _wait(self, stop: threading.Event, started: float) -> bool:
        """Until the sample is over. False means that `stop` was set."""
        while not stop.is_set():
            if self._period is not None:
                left = started + (self.sample + 1) * self._period - time.monotonic()
                if left <= 0:
                    return True
                time.sleep(min(left, _GLANCE))
                continue
            (beat,) = self._server.read([self._beat])
            if beat.value == self.sample and self._has_waited_for_writes(beat.server_age):
                return True
            self._server.wait(_GLANCE if beat.value != self.sample else _GLANCE / 10)
        return False

    def _has_waited_for_writes(self, seconds: float) -> bool:
        written = self._server.read(self._set_points)
        flags = self._server.read(self._flags)
        since = time.monotonic() - self._shown_at
        pairs = zip(written, flags, strict=True)
        is_due = np.array(
            [flag.value not in (False, "false") and (one.fault or one.server_age > since) for one, flag in pairs],
            dtype=bool,
        )
        if (is_due & (seconds <= np.where(self._was_unwritten, _FOR_UNLIKELY_WRITE, _FOR_SLOW_WRITE))).any():
            return False
        self._was_unwritten = is_due
        return True

    def _advance(self) -> None:
        written = np.array([as_number(one.value) for one in self._server.read(self._set_points)], dtype=float)
        self._inputs = np.where(np.isfinite(written), written, self._inputs)
        flags = zip(self._flags, self._server.read(self._flags), strict=True)
        self._shown |= {flag: one.value for flag, one in flags if not one.fault}  # for a broker that has restarted
        self._process.advance(self.sample, self._inputs)
        self.sample += 1
        present = self._present()
        self._shown = {point: value for point, value in self._shown.items() if point is not self._tick} | present
        self._shown_at = time.monotonic()
        self._server.send(present)

    def _present(self) -> dict[Point, Any]:
        """The trigger comes last, so that whoever sees it change finds the rest."""
        values = self._process.readings(self.sample) | self._process.signals(self.sample, self._preview)
        if isinstance(self._process, OutsideProcess):  # a tag must not keep its old value for a missing reading
            values = dict.fromkeys(self._process.due(self.sample), math.nan) | values
        shown = {self._points[name]: np.asarray(value, dtype=float).tolist() for name, value in values.items()}
        return shown | dict(zip(self._read_backs, self._inputs.tolist(), strict=True)) | {self._tick: self.sample}


def _config_text(url: str, period: float | None, read: list[str], inputs: list[str]) -> str:
    def address(name: str) -> str:
        plain = quote(name, safe="[](),'")
        return _quoted(f"plant/{plain}" if url.startswith("mqtt") else f"ns=2;s={plain}")

    def own(name: str, part: str) -> str:
        # No quantity has this name: Pyomo puts quotes round one with a colon in it.
        return address(f"{name}:{part}").replace("%3A", ":")

    pace = "lockstep = true" if period is None or not math.isfinite(period) else f"period = {period!r}"
    lines = [f"format_version = {FORMAT_VERSION}", "", "[plant]", f"url = {_quoted(url)}", pace]
    lines += [f"trigger = {own('plant', 'TICK')}", f"heartbeat = {own('plant', 'BEAT')}", "", "[tags]"]
    lines += [f"{_quoted(name)} = {address(name)}" for name in read]
    for name in inputs:
        roles = f"write = {own(name, 'SP')}, applied = {own(name, 'PV')}, remote = {own(name, 'CAS')}"
        lines.append(f"{_quoted(name)} = {{ {roles} }}")
    return "\n".join(lines) + "\n"


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def _heading(text: str) -> str:
    return f"{_MARK}, which replaces it unless it is edited ({hashlib.sha256(text.encode()).hexdigest()[:8]})."


def _is_edited(path: Path, url: str) -> bool:
    """Raises DmpcError if the file is somebody's own, which may be that of a real plant."""
    try:
        content = path.read_text(encoding="utf-8-sig", errors="replace") if path.exists() else ""
    except OSError as error:
        raise DmpcError(f"Cannot write the config file '{path}': {error.strerror}.") from None
    heading, _, text = content.partition("\n")
    if not content.strip() or heading == _heading(text):
        return False
    if heading.startswith(_MARK) and _quoted(url) in text:
        return True
    raise DmpcError(f"'{path}' is not as dmpc plant wrote it for this address, so it is kept. Choose another --config.")
