"""Tanks that want more water than their pumps share, on a `VirtualPlant` that moves only when a test says so."""

import pyomo.environ as pyo
from virtual_plant import VirtualPlant

import dmpc_pyomo as dmpc

RATE = 0.1


def build(count=2, capacity=1.0, goals=(1.5, 1.5, 1.5), **rates):
    fs = dmpc.Flowsheet(1, 4, 1, name="tanks")
    fs.supply = dmpc.Signal(fs.time, initial=capacity)
    fs.tank = dmpc.Subsystem(range(count), **rates)
    for at, b in fs.tank.items():
        b.most = pyo.Param(initialize=1.0, mutable=True)
        b.level = dmpc.State(fs.time, initial=1, bounds=(0, 3), discrete=True)
        b.pump = dmpc.Input(fs.time, initial=0.4, bounds=(0, b.most), move_weight=0.01, rate_limit=RATE)
        b.goal = dmpc.Signal(fs.time, initial=goals[at])
        b.law = pyo.Constraint(fs.time, rule=lambda b, k: b.level[k] == 0.9 * b.level.previous[k] + b.pump[k] / 5)
        b.cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.level[k] - b.goal[k]) ** 2)
    fs.water = dmpc.SharedResource(fs.time, uses=[b.pump for b in fs.tank.values()], capacity=fs.supply)
    return fs


def tags(count=2, level="", pump=""):
    """`level` and `pump` are more keys for each such tag, with "#" for the tank's number."""
    lines = []
    for at in map(str, range(count)):
        lines.append(f'"tank[{at}].level" = {{ read = "s=LT{at}"{level.replace("#", at)} }}\n')
        lines.append(f'"tank[{at}].pump" = {{ write = "s=SP{at}"{pump.replace("#", at)} }}\n')
    return "".join(lines)


METERED = ', applied = "s=PV#", remote = "s=CAS#"'


class Tanks(VirtualPlant):
    """`device(name, value)` gives what a set-point stores, or None, and the receipt."""

    def __init__(self, pumps=(0.4, 0.4), device=None, **more):
        values = {"TICK": 0, "BEAT": 0}
        for at, pump in enumerate(pumps):
            values |= {f"LT{at}": 1.0, f"SP{at}": pump, f"PV{at}": pump, f"CAS{at}": True}
        super().__init__(**values | more)
        self.count = len(pumps)
        self.device = device
        self.written = []
        self.totals = []  # of the set-points, after each write

    def store(self, name, value):
        self.written.append((name, value))
        answer = self.device and self.device(name, value)
        stored, receipt = answer or (value, super().store(name, value))
        if stored is not None:
            self.put(**{name: stored})
        self.totals.append(sum(self.pumps))
        return receipt

    @property
    def pumps(self):
        return [self[f"SP{at}"] for at in range(self.count)]
