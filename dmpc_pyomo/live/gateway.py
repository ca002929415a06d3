"""The plant in the flowsheet's names and units. A value that cannot be trusted is left out, with the reason."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from dmpc_pyomo._errors import require
from dmpc_pyomo.live.config import Config, Point
from dmpc_pyomo.live.connections.connection import Connection, Reading, TagFault
from dmpc_pyomo.live.tags import Tags, Use

# A measurement is stale after so many periods, but no sooner than after so many seconds. Over MQTT the age is that of
# the last message. Over OPC UA it is that of the last change, which a steady measurement may put off for long.
_STALE_OVER_MQTT, _STALE_OVER_OPC_UA = (3, 1.0), (10, 300.0)
_BEATS = 100  # the heartbeat counts up to this and starts again, so that it fits every type of integer
_LISTEN_PERIODS = 1.5  # a device that publishes once a period has been heard by then
_LISTEN_SECONDS, _LISTEN_GLANCE = 3.0, 0.05  # a check's shortest wait for that, and the pause between two looks
_WORDS = {"true": 1.0, "on": 1.0, "false": 0.0, "off": 0.0}


@dataclass
class Observation:
    """All that was read at the start of a sample."""

    sensors: dict[str, float] = field(default_factory=dict)
    signals: dict[str, Any] = field(default_factory=dict)  # NaN for one that is missing
    applied: dict[str, float] = field(default_factory=dict)
    manual: set[str] = field(default_factory=set)
    faults: list[tuple[str, str]] = field(default_factory=list)  # a quantity's name, and a clause that says what


def connection_to(config: Config, uses: Mapping[Point, Use]) -> Connection:
    if config.is_mqtt:
        require("paho.mqtt.client", "mqtt", "MQTT")
        from dmpc_pyomo.live.connections.mqtt import MqttConnection

        return MqttConnection(config, uses)
    require("asyncua", "opcua", "OPC UA")
    from dmpc_pyomo.live.connections.opcua import OpcUaConnection

    return OpcUaConnection(config, uses)


class Gateway:
    """Its methods raise ConnectionLost, as the connection's do."""

    def __init__(self, config: Config, tags: Tags, bounds: Mapping[str, tuple[float, float]]) -> None:
        """`bounds` are the inputs', which rounding to a node's type must not pass."""
        self.config = config
        self.tags = tags
        self._bounds = bounds
        self._uses = tags.uses()
        self.connection = connection_to(config, self._uses)
        self._remotes = {name: tag.remote for name, tag in tags.inputs.items() if tag.remote}
        self._beat = int(time.time()) % _BEATS  # so that a restart is unlikely to repeat the last beat

    def observe(self, period: float | None, due: Mapping[str, int]) -> Observation:
        """Read everything at once. `period` is the time between samples, if that is known.

        `due` has the sensors that count in this sample, each with the samples between two of its readings.
        """
        tags = self.tags
        seen = Observation()
        sensors = {name: point for name, point in tags.sensors.items() if name in due}
        # Without a read-back, what stands in the written point is the best that is known of the input.
        inputs = {name: point for name, tag in tags.inputs.items() if (point := tag.applied or tag.write)}
        points = [*sensors.values(), *tags.signals.values(), *inputs.values(), *self._remotes.values()]
        readings = dict(zip(points, self.connection.read(points), strict=True))

        def value_of(name: str, point: Point, max_age: float = math.inf) -> Any:
            value, fault = _interpreted(point, self._uses[point], readings[point], max_age)
            if fault and self._uses[point] is not Use.WRITE:
                seen.faults.append((name, f"the tag {point.address} of '{name}' {fault}"))
            return value

        ages = {name: self._max_age(period and period * due[name]) for name in sensors}
        seen.sensors = _finite({name: value_of(name, point, ages[name]) for name, point in sensors.items()})
        seen.signals = {name: value_of(name, point) for name, point in tags.signals.items()}
        seen.applied = _finite({name: value_of(name, point) for name, point in inputs.items()})
        # A flag that cannot be read leaves the input with the operator.
        seen.manual = {name for name, point in self._remotes.items() if value_of(name, point) != 1}
        return seen

    def manual_now(self) -> set[str]:
        """The inputs that the operator has at this moment."""
        readings = zip(self._remotes.items(), self.connection.read(list(self._remotes.values())), strict=True)
        return {name for (name, point), one in readings if _interpreted(point, Use.FLAG, one, math.inf)[0] != 1}

    def write(self, inputs: Mapping[str, float]) -> tuple[dict[str, float], dict[str, str]]:
        """Returns the values that the plant took, as its types hold them, and why it rejected the others."""
        points = {}
        raw = {}
        for name, value in inputs.items():
            points[name] = point = self.tags.inputs[name].write
            assert point is not None
            wanted, *limits = ((one - point.offset) / point.scale for one in (value, *self._bounds[name]))
            raw[point] = self.connection.nearest(point, wanted, *sorted(limits))
        rejected = self.connection.write(raw) if raw else {}
        taken = {name: raw[p] * p.scale + p.offset for name, p in points.items() if p and p not in rejected}
        return taken, {name: rejected[point] for name, point in points.items() if point in rejected}

    def beat(self, answered: Any) -> str:
        """Change the heartbeat, and return why that was rejected, if it was. In lockstep it repeats the trigger."""
        point = self.config.heartbeat
        if point is None:
            return ""
        if self.config.lockstep:
            return self.connection.write({point: _number(answered)}).get(point, "")
        (last,) = self.connection.read([point])
        number = _number(last.value)
        self._beat = (int(number) if math.isfinite(number) else self._beat) % _BEATS + 1
        value = (not last.value) if isinstance(last.value, bool) else self._beat
        return self.connection.write({point: value}).get(point, "")

    def listen(self, stop: threading.Event, least: float = 0.0) -> None:
        """Over MQTT, wait a period or the `least` seconds for the first message of each topic that is read."""
        points = [point for point, use in self._uses.items() if use is not Use.WRITE]
        until = time.monotonic() + max(least, _LISTEN_PERIODS * (self.config.period or 0))
        while self.config.is_mqtt and not stop.is_set() and time.monotonic() < until:
            if not any(one.fault for one in self.connection.read(points)):
                return
            time.sleep(_LISTEN_GLANCE)

    def survey(self) -> list[TagFault]:
        """Everything that is wrong with the points now, for a check. It writes nothing."""
        self.listen(threading.Event(), _LISTEN_SECONDS)
        findings = self.connection.inspect()
        known = {one.point for one in findings}
        sensors = set(self.tags.sensors.values())
        points = [point for point, use in self._uses.items() if use is not Use.WRITE and point not in known]
        for point, reading in zip(points, self.connection.read(points), strict=True):
            max_age = self._max_age(self.config.period) if point in sensors else math.inf
            fault = _interpreted(point, self._uses[point], reading, max_age)[1]
            if fault:
                findings.append(TagFault(point, fault, is_lasting=False))
        return findings

    def _max_age(self, period: float | None) -> float:
        if self.config.max_age is not None:
            return self.config.max_age
        if self.config.lockstep:  # the plant stands still until it is answered
            return math.inf
        periods, seconds = _STALE_OVER_MQTT if self.config.is_mqtt and period else _STALE_OVER_OPC_UA
        return max(periods * (period or 0.0), seconds)


def _interpreted(point: Point, use: Use, reading: Reading, max_age: float) -> tuple[Any, str]:
    """The value in the flowsheet's units, or NaN and the fault."""
    if reading.fault or use is Use.TRIGGER:
        return math.nan, reading.fault
    if reading.age > (limit := point.max_age or max_age):
        return math.nan, f"is stale: it is more than {limit:.3g} s old"
    is_list = use is Use.FORECAST and isinstance(reading.value, list) and bool(reading.value)
    values = [point.scale * _number(one) + point.offset for one in (reading.value if is_list else [reading.value])]
    if not all(map(math.isfinite, values)):
        if isinstance(reading.value, float):
            return math.nan, "is not a finite number"
        mend = "; name the field that has the value" if isinstance(reading.value, dict) else ""
        return math.nan, f"is of the wrong type: it must be {use.value}, not {str(reading.value)[:40]!r}{mend}"
    if use is Use.FLAG and values[0] not in (0, 1):
        return math.nan, f"is of the wrong type: it must be {use.value}, or 1 or 0, not {values[0]:g}"
    return (values if is_list else values[0]), ""


def _number(value: Any) -> float:
    try:
        return _WORDS[value.lower()] if isinstance(value, str) and value.lower() in _WORDS else float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan


def _finite(values: dict[str, float]) -> dict[str, float]:
    return {name: value for name, value in values.items() if math.isfinite(value)}
