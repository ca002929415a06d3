"""The plant in the flowsheet's names and units. A value that cannot be trusted is left out, with the reason."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from dmpc_pyomo._errors import require
from dmpc_pyomo.live.config import Config, Point
from dmpc_pyomo.live.connections.connection import Connection, Receipt, Span, TagFault
from dmpc_pyomo.live.health import Fault, Kind
from dmpc_pyomo.live.judge import ANY_VALUE, Judge, Range, Verdict
from dmpc_pyomo.live.tags import Tags, Use

# A measurement is stale after so many periods, but no sooner than after so many seconds. Over MQTT the age is that of
# the last message. Over OPC UA it may be that of the last change, which a steady measurement may put off for long.
_STALE_OVER_MQTT, _STALE_OVER_OPC_UA = (3, 1.0), (10, 300.0)
_LISTEN_PERIODS = 1.5  # a device that publishes once a period has been heard by then
_LISTEN_SECONDS, _LISTEN_GLANCE = 3.0, 0.05  # a check's shortest wait for that, and the pause between two looks


@dataclass
class Observation:
    """All that was read at the start of a sample, and can be trusted."""

    sensors: dict[str, float] = field(default_factory=dict)
    signals: dict[str, Any] = field(default_factory=dict)  # NaN for one that is missing
    settings: dict[str, float] = field(default_factory=dict)  # of mutable Params
    applied: dict[str, float] = field(default_factory=dict)  # what the plant does
    stored: dict[str, float] = field(default_factory=dict)  # what stands in the written points
    manual: set[str] = field(default_factory=set)
    faults: list[Fault] = field(default_factory=list)


def connection_to(config: Config, uses: Mapping[Point, Use]) -> Connection:
    if config.is_mqtt:
        require("paho.mqtt.client", "mqtt", "MQTT")
        from dmpc_pyomo.live.connections.mqtt import MqttConnection

        return MqttConnection(config, uses)
    require("asyncua", "opcua", "OPC UA")
    from dmpc_pyomo.live.connections.opcua import OpcUaConnection

    return OpcUaConnection(config, uses)


class Gateway:
    """Its methods that read raise ConnectionLost, as the connection's do."""

    def __init__(self, config: Config, tags: Tags, plausible: Mapping[str, Range]) -> None:
        """`plausible` has the range of each quantity that has limits, outside which it is far from them all."""
        self.config = config
        self.tags = tags
        self._plausible = plausible
        self._uses = tags.uses()
        self.connection = connection_to(config, self._uses)
        of_sensors = {point: plausible[name] for name, point in tags.sensors.items() if name in plausible}
        self.judge = Judge(self._uses, of_sensors, config.is_mqtt)
        self._sensor_faults: list[Fault] = []
        self._remotes = {name: tag.remote for name, tag in tags.inputs.items() if tag.remote}
        self._read_backs = {name: tag.applied for name, tag in tags.inputs.items() if tag.applied}
        self.set_points = {name: tag.write for name, tag in tags.inputs.items() if tag.write}

    def observe(self, period: float | None, due: Mapping[str, int], expected: Mapping[str, Range]) -> Observation:
        """Read everything at once.

        Args:
            period: The time between samples, if that is known.
            due: The sensors that count in this sample, each with the samples between two of its readings.
            expected: Where the read-backs of some inputs must lie, unless an operator has them.
        """
        tags = self.tags
        seen = Observation()
        sensors = {name: point for name, point in tags.sensors.items() if name in due}
        # One that has jumped is read between its samples too, so that a new level is soon confirmed.
        faulty = {fault.quantity for fault in self._sensor_faults} - sensors.keys()
        doubted = {name: point for name, point in tags.sensors.items() if name in faulty and point.max_step}
        groups = sensors, doubted, tags.signals, tags.settings, self._remotes, self._read_backs, self.set_points
        points = [point for group in groups for point in group.values()]
        readings = dict(zip(points, self.connection.read(points), strict=True))

        def trusted(group: Mapping[str, Point], usual: Mapping[str, Range]) -> dict[str, Any]:
            values = {}
            for name, point in group.items():
                max_age = self._max_age(period and period * due[name]) if name in sensors else math.inf
                verdict = self.judge.verdict(point, readings[point], max_age, usual.get(name, ANY_VALUE))
                seen.faults += self._faults(name, point, verdict)
                if not verdict.fault:
                    values[name] = verdict.value
            return values

        seen.sensors = trusted(sensors, {})  # the control loop leaves out what is far outside all limits
        for point in doubted.values():
            self.judge.verdict(point, readings[point])
        # A slow subsystem's sensor is as it was at its last sample.
        seen.faults += [fault for fault in self._sensor_faults if fault.quantity not in sensors]
        self._sensor_faults = list(seen.faults)
        seen.signals = dict.fromkeys(tags.signals, math.nan) | trusted(tags.signals, self._plausible)
        seen.settings = trusted(tags.settings, {})
        flags = trusted(self._remotes, {})
        # A flag that cannot be read leaves the input with the operator.
        seen.manual = {name for name in self._remotes if flags.get(name) != 1}
        in_control = {name: usual for name, usual in expected.items() if name not in seen.manual}
        seen.applied = trusted(self._read_backs, {**self._plausible, **in_control})
        seen.stored = trusted(self.set_points, self._plausible)
        return seen

    def withdraw(self, seen: Observation, fault: Fault) -> None:
        """Take out a measurement that the control loop has not believed."""
        seen.sensors.pop(fault.quantity or "", None)
        seen.faults.append(fault)
        self._sensor_faults.append(fault)

    def _faults(self, name: str, point: Point, verdict: Verdict) -> list[Fault]:
        subject = f"the tag {point.address} of '{name}'"
        if self._uses[point] is Use.WRITE:  # which many plants do not let us read
            return []
        if verdict.fault:
            return [Fault(Kind.MISSING, f"{subject} {verdict.fault}", name)]
        return [Fault(Kind.SUSPECT, f"{subject} {verdict.remark}", name)] if verdict.remark else []

    def manual_now(self) -> set[str]:
        """The inputs that the operator has at this moment."""
        verdicts = self._verdicts(self._remotes)
        return {name for name, verdict in verdicts.items() if verdict.value != 1}

    def stored_now(self, names: Sequence[str]) -> dict[str, float]:
        """What stands in the written points of these inputs, as far as they can be read."""
        verdicts = self._verdicts({name: self.set_points[name] for name in names})
        return {name: verdict.value for name, verdict in verdicts.items() if not verdict.fault}

    def trigger(self) -> Verdict:
        assert self.config.trigger is not None
        return self._verdicts({"trigger": self.config.trigger})["trigger"]

    def _verdicts(self, points: Mapping[str, Point]) -> dict[str, Verdict]:
        readings = self.connection.read(list(points.values()))
        pairs = zip(points.items(), readings, strict=True)
        return {name: self.judge.verdict(point, reading) for (name, point), reading in pairs}

    def span(self, name: str) -> Span:
        """What the written point of an input can hold."""
        return self.span_of(self.set_points[name])

    def span_of(self, point: Point) -> Span:
        own = self.connection.span(point)
        lower, upper = sorted(map(point.from_plant, (own.lower, own.upper)))
        return Span(lower, upper, max(abs(point.scale) * own.resolution, point.resolution or 0.0))

    def send(self, inputs: Mapping[str, float], bounds: Mapping[str, Range]) -> dict[str, Receipt]:
        """Write the inputs. Rounding to a point's type does not pass their `bounds`."""
        values = {}
        for name, value in inputs.items():
            point = self.set_points[name]
            lower, upper = sorted(map(point.to_plant, bounds[name]))
            values[point] = self.connection.nearest(point, point.to_plant(value), lower, upper)
        receipts = self.connection.send(values)
        return {name: receipts[self.set_points[name]] for name in inputs}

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
        tags = self.tags
        names = {point: name for name, point in (tags.sensors | tags.signals | self._read_backs).items()}
        points = [point for point, use in self._uses.items() if use is not Use.WRITE and point not in known]
        for point, reading in zip(points, self.connection.read(points), strict=True):
            name = names.get(point, "")
            max_age = self._max_age(self.config.period) if name in tags.sensors else math.inf
            verdict = self.judge.verdict(point, reading, max_age, self._plausible.get(name, ANY_VALUE))
            if verdict.fault or verdict.remark:
                findings.append(TagFault(point, verdict.fault or verdict.remark, is_lasting=False))
        return findings

    def _max_age(self, period: float | None) -> float:
        if self.config.max_age is not None:
            return self.config.max_age
        if self.config.lockstep:  # the plant stands still until it is answered
            return math.inf
        periods, seconds = _STALE_OVER_MQTT if self.config.is_mqtt and period else _STALE_OVER_OPC_UA
        return max(periods * (period or 0.0), seconds)
