"""Three stores behind devices that fail in every way that is known, drawn from a seed. `episode` runs the service."""

import math
import random
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field

import pyomo.environ as pyo
from referee import HORIZON, RATE, SLOW_PERIOD, UNITS, UPPER, Referee
from virtual_opcua import OURS, STANDARD, TWIN, over_opc_ua
from virtual_plant import PERIOD, VirtualPlant

import dmpc_pyomo as dmpc
from dmpc_pyomo.live.connections.connection import Outcome, Quality, Receipt, Span

# The devices' units differ so much that a value for one is outside the bounds of the others.
SCALES = {"a": 0.05, "b": 1.0, "c": -0.01}
OFFSETS = {"a": -10.0, "b": 0.0, "c": -1.0}
NOISE = 0.01
# What stands before "s=" in each address. With nothing, the plant is its own connection, as simple as one over MQTT.
NAMESPACES = ("", f"nsu={OURS};", "ns=2;")

OF_SENSORS = ("bad", "not a number", "wild", "stale", "future", "frozen", "spike", "forced", "gone")
OF_WRITES = ("refused", "unheard", "lost write", "late answer", "floor", "ceiling", "silent floor", "silent ceiling")
LATE_CLAMPS = ("late floor", "late ceiling")  # which half of the silent ones are
OF_UNITS = (*OF_SENSORS, *OF_WRITES, "bad meter", "wild meter", "bad flag", "bad goal", "rival", "manual", "manual")
OF_THE_PLANT = ("away", "bad trigger", "stuck trigger", "refused heartbeat", "rival heartbeat")
CHANGES = ("restart", "kill", "goal", "limit")


class Killed(BaseException):
    pass


@dataclass
class Setup:
    """What stays for a whole episode."""

    has_estimator: bool
    has_slow_unit: bool
    has_trigger: bool
    has_counts: bool  # the set-point of "a" is a whole number
    lag: float  # the share of a gap between a flow and its set-point that is left after a sample
    bias: float  # of the flow meters
    namespace: str


@dataclass
class Event:
    kind: str
    unit: str | None
    start: int
    end: int
    value: float = 0.0  # of a clamp


@dataclass
class Outcomes:
    samples: int = 0
    writes: int = 0
    events: Counter = field(default_factory=Counter)
    breaches: list = field(default_factory=list)
    slowest_return: int = 0


def build(setup, capacity):
    fs = dmpc.Flowsheet(1, HORIZON, 1, name="stores")
    fs.supply = dmpc.Signal(fs.time, initial=capacity)
    fs.store = dmpc.Subsystem(list(UNITS), sample_time={"c": SLOW_PERIOD if setup.has_slow_unit else 1})
    for b in fs.store.values():
        b.most = pyo.Param(initialize=UPPER, mutable=True)
        b.stock = dmpc.State(fs.time, initial=4, bounds=(-5, 25), discrete=True)
        b.order = dmpc.Input(fs.time, initial=0.8, bounds=(0, b.most), rate_limit=RATE, move_weight=0.5)
        b.goal = dmpc.Signal(fs.time, initial=5)
        b.balance = pyo.Constraint(fs.time, rule=lambda b, k: b.stock[k] == 0.8 * b.stock.previous[k] + b.order[k])
        b.cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.stock[k] - b.goal[k]) ** 2)
        if setup.has_estimator:
            b.gauge = dmpc.Measurement(fs.time, rule=lambda b, k: b.stock[k], noise=5 * NOISE)
    fs.water = dmpc.SharedResource(fs.time, uses=[b.order for b in fs.store.values()], capacity=fs.supply)
    return fs


def tags(setup):
    lines = ['"store[b].most" = "s=MOST"']
    for unit in UNITS:
        watched = f"max_age = {2.5 * PERIOD}, frozen_after = {3.5 * PERIOD}, max_step = 5"
        lines += [
            f'"store[{unit}].{"gauge" if setup.has_estimator else "stock"}" = {{ read = "s=LT{unit}", {watched} }}',
            f'"store[{unit}].goal" = "s=GOAL{unit}"',
            f'"store[{unit}].order" = {{ write = "s=SP{unit}", applied = "s=PV{unit}", remote = "s=CAS{unit}", '
            f"scale = {SCALES[unit]}, offset = {OFFSETS[unit]} }}",
        ]
    return "\n".join(lines)


def raw(unit, value):
    return (value - OFFSETS[unit]) / SCALES[unit]


def _clamped(value, event):
    if "floor" in event.kind:
        return max(value, event.value)
    return min(value, event.value) if "ceiling" in event.kind else value


class FaultyPlant(VirtualPlant):
    """Its attributes are the truth, in the flowsheet's units. The nodes are what the service sees of that."""

    def __init__(self, seed, samples):
        values = {f"{node}{unit}": 0.0 for node in ("LT", "GOAL", "SP", "PV", "CAS") for unit in UNITS}
        super().__init__(TICK=0, BEAT=0, MOST=UPPER, **values)
        self.random = draw = random.Random(seed)
        switches = [draw.random() < 0.5 for _ in range(4)]
        self.setup = Setup(
            *switches, lag=draw.choice([0, 0.3]), bias=draw.choice([0, -0.02]), namespace=NAMESPACES[seed % 3]
        )
        self._of_server = random.Random(-seed)
        self._usual_namespaces = [*STANDARD, OURS, TWIN]
        self.samples = samples
        self.capacity = 2.6
        self.writes = True
        self.stocks = dict.fromkeys(UNITS, 4.0)
        self.flows = dict.fromkeys(UNITS, 0.8)
        self.set_points = dict.fromkeys(UNITS, 0.8)
        self.goals = dict.fromkeys(UNITS, 5.0)
        self.events = []
        self.outcomes = Outcomes()
        self.referee = Referee(self)
        self._quiet_until = 3
        self._dies_at_a_write = False
        if self.setup.has_counts:
            self.nodes["SPa"].span = Span(resolution=1.0)
        self._show()

    def reachable(self):
        if not self.setup.namespace:
            return super().reachable()
        types = {name: "Boolean" if name.startswith("CAS") else "Double" for name in self.nodes}
        types |= {"TICK": "UInt32", "BEAT": "Int16", "SPa": "Int16" if self.setup.has_counts else "Double"}
        return over_opc_ua(self, types | dict.fromkeys(["SPb", "PVb", "LTb"], "Float"))

    def event(self, kinds, unit=None):
        return next((one for one in self.events if one.kind in kinds and one.unit == unit), None)

    def upper(self, unit):
        return self["MOST"] if unit == "b" else UPPER

    def is_manual(self, unit):
        return self.event(["manual"], unit) is not None

    def advance(self):
        self.referee.end_period()
        for unit in UNITS:
            self._clamp_late(unit)
            if not self.is_manual(unit):
                self.flows[unit] += (1 - self.setup.lag) * (self.set_points[unit] - self.flows[unit])
            self.stocks[unit] = 0.8 * self.stocks[unit] + self.flows[unit]
        self.events = [one for one in self.events if one.end > self.period]
        if self.period >= self._quiet_until and self.random.random() < 0.4:
            self._draw_event()
        self._show()
        if self.period >= self.samples:
            self.stop.set()

    def _clamp_late(self, unit):
        """As a PLC's program does, in a scan after the write."""
        event = self.event(LATE_CLAMPS, unit)
        if event and (clamped := _clamped(self.set_points[unit], event)) != self.set_points[unit]:
            self.referee.clamped_late(unit, clamped)
            self.set_points[unit] = clamped

    def _draw_event(self):
        draw = self.random
        kind = draw.choice([*OF_UNITS, *OF_THE_PLANT, *CHANGES])
        unit = draw.choice(UNITS) if kind in OF_UNITS else None
        family = next((kinds for kinds in (OF_SENSORS, OF_WRITES + LATE_CLAMPS) if kind in kinds), [kind])
        if self.event(family, unit) or ("trigger" in kind and not self.setup.has_trigger):
            return
        if kind == "away" and self.setup.namespace:
            kind = self._restart_server()
        if "silent" in kind:
            kind = kind.replace("silent", self._of_server.choice(["silent", "late"]))
        self.outcomes.events[kind] += 1
        if kind in CHANGES:
            self._change(kind)
            return
        length = 1 if kind == "spike" else draw.choice([1, 2, 4, 8, 14])
        event = Event(kind, unit, self.period, self.period + length)
        if "floor" in kind or "ceiling" in kind:
            steps = draw.randint(-4, 3) if "floor" in kind else draw.randint(-3, 4)
            event.value = min(max(round(self.set_points[unit] / 0.05 + steps) * 0.05, 0.0), 1.4)
        if kind == "manual":
            self.flows[unit] = draw.uniform(0.1, 1.3)
            if draw.random() < 0.5:  # a set-point that tracks
                self.set_points[unit] = round(self.flows[unit] / 0.05) * 0.05
        self.events.append(event)
        if draw.random() < 0.25:  # so that control has the time to return
            self._quiet_until = max(one.end for one in self.events) + 7

    def _restart_server(self):
        """It is away for a while, or else its twin device is up first and has the plant's index."""
        if "nsu=" in self.setup.namespace:
            self._usual_namespaces = [*STANDARD, *self._of_server.sample([OURS, TWIN], 2)]
        return self._of_server.choice(["away", "displaced"])

    def _change(self, kind):
        if kind == "goal":
            self.goals[self.random.choice(UNITS)] = self.random.uniform(1, 8)
        elif kind == "limit":
            self.put(MOST=self.random.choice([UPPER, 1.0, 0.6]))
        elif kind == "kill":
            self._dies_at_a_write = True
        else:
            self.stop.set()

    def _show(self):
        self.is_away = self.event(["away"]) is not None
        self.namespaces = [*STANDARD, TWIN] if self.event(["displaced"]) else self._usual_namespaces
        for unit in UNITS:
            self._show_sensor(unit)
            if self.event(["rival"], unit) and not self.is_manual(unit):
                self.set_points[unit] = 0.2 if self.set_points[unit] > 0.5 else 0.8
            meter = 9999.0 if self.event(["wild meter"], unit) else self.flows[unit] + self.setup.bias
            goal = math.nan if self.event(["bad goal"], unit) else self.goals[unit]
            shown = {"SP": raw(unit, self.set_points[unit]), "PV": raw(unit, meter), "GOAL": goal}
            self.put(**{node + unit: value for node, value in shown.items()})
            self.put(**{f"CAS{unit}": not self.is_manual(unit)})
            for node, kind in (("PV", "bad meter"), ("CAS", "bad flag")):
                self.nodes[node + unit].quality = Quality.BAD if self.event([kind], unit) else Quality.GOOD
        if self.event(["rival heartbeat"]):
            self.put(BEAT=self["BEAT"] % 100 + 1)
        self.nodes["TICK"].quality = Quality.BAD if self.event(["bad trigger"]) else Quality.GOOD
        if not self.event(["stuck trigger"]):
            self.put(TICK=self.period)
        self.referee.start_period()

    def _show_sensor(self, unit):
        node = self.nodes[f"LT{unit}"]
        event = self.event(OF_SENSORS, unit)
        kind = event.kind if event else ""
        node.quality = {"bad": Quality.BAD, "forced": Quality.FORCED}.get(kind, Quality.GOOD)
        node.fault = "is missing on the server" if kind == "gone" else ""
        if kind == "stale" or (kind == "future" and self.period > event.start):
            return
        sound = self.stocks[unit] + self.random.gauss(0, NOISE)
        node.value = {"not a number": math.nan, "wild": -9999.0, "frozen": node.value, "spike": sound + 12}.get(
            kind, sound
        )
        node.stamp = self.time() + (3600 if kind == "future" else 0)

    def store(self, name, value):
        if self._dies_at_a_write and self.random.random() < 0.5:
            self._dies_at_a_write = False
            raise Killed
        if name == "BEAT":
            self.referee.beat()
            return (
                Receipt(Outcome.REFUSED, "BadNotWritable")
                if self.event(["refused heartbeat"])
                else super().store(name, value)
            )
        unit = name.removeprefix("SP")
        asked = SCALES[unit] * value + OFFSETS[unit] if unit in UNITS else math.nan
        self.outcomes.writes += 1
        self.referee.write(unit, asked)
        if unit not in UNITS:
            return Receipt()
        event = self.event(OF_WRITES + LATE_CLAMPS, unit)
        kind = event.kind if event else ""
        failures = {"refused": Outcome.REFUSED, "unheard": Outcome.UNHEARD, "lost write": Outcome.UNKNOWN}
        if kind in failures:
            return Receipt(failures[kind], kind)
        stored = _clamped(asked, event) if event and kind not in LATE_CLAMPS else asked
        self.set_points[unit] = stored
        self.put(**{name: raw(unit, stored)})
        if kind == "late answer":
            return Receipt(Outcome.UNKNOWN, kind)
        is_told = stored != asked and "silent" not in kind
        return Receipt(Outcome.CLAMPED, "GoodClamped") if is_told else Receipt()


def episode(seed, samples, folder):
    """Run the service for so many periods, with restarts, and return the `Outcomes`."""
    plant = FaultyPlant(seed, samples)
    draw = plant.random
    pace = f'period = {PERIOD}\nheartbeat = "s=BEAT"\nresume_within = {4 * PERIOD}\nrecord_limit = 0.2\n'
    pace += 'trigger = "s=TICK"' * plant.setup.has_trigger
    pace, named = (text.replace('"s=', f'"{plant.setup.namespace}s=') for text in (pace, tags(plant.setup)))
    plant.sleep(PERIOD / 4)
    while plant.period < samples:
        flowsheet = build(plant.setup, plant.capacity)
        options = {"plant": pace, "writes": plant.writes, "follow_changes": True}
        with suppress(Killed), plant.serving(flowsheet, named, folder, **options) as service:
            plant.referee.started()
            try:
                plant.run()
            except dmpc.DmpcError:
                plant.referee.refused()
            finally:
                plant.outcomes.samples += service.samples
        plant.sleep((plant.period + draw.choice([1, 1, 2, 6]) + 0.25) * PERIOD - plant.now)
        plant.capacity = draw.choice([2.2, 2.6, 3.4])
        plant.writes = draw.random() < 0.85
    return plant.outcomes
