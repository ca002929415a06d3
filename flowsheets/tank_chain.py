"""A long chain of tanks, each draining into the next and with a valve of its own."""

from __future__ import annotations

import math

import pandas as pd
import pyomo.environ as pyo

import dmpc_pyomo as dmpc
from dmpc_pyomo.models import tank

__all__ = ["build"]

_SAMPLE_TIME = 60
_LEVEL = 0.6
_OUTLET_AREA = 1.2e-4
_SECONDS_PER_HOUR = 3600


def build(units: int = 20, horizon: int = 10) -> dmpc.Flowsheet:
    """Each valve adds or draws up to 0.25 m³/h. The level targets part at sample 2."""
    fs = dmpc.Flowsheet(_SAMPLE_TIME, horizon, 2, name="tank_chain", steps=20, time_unit="s")
    t = fs.time
    fs.tank = dmpc.Subsystem(range(units))
    fs.feed = dmpc.Signal(t, initial=_OUTLET_AREA * math.sqrt(2 * 9.81 * _LEVEL))
    for i, b in fs.tank.items():
        b.valve = dmpc.Input(t, initial=0, bounds=(-0.25, 0.25), move_weight=0.05)
        b.target = dmpc.Signal(t, initial=_LEVEL)
        if i > 0:
            b.inflow = dmpc.Interaction(t)
        upstream = b.inflow if i > 0 else fs.feed

        def inflow(k: float, b: pyo.Block = b, upstream: pyo.Var = upstream) -> object:
            return upstream[k] + b.valve[k] / _SECONDS_PER_HOUR

        tank(b, t, inflow=inflow, area=0.06, outlet_area=_OUTLET_AREA, level=_LEVEL, bounds=(0.1, 1.3))
        b.cost = dmpc.Cost(t, rule=lambda b, k: (b.level[k] - b.target[k]) ** 2)
        if i > 0:
            b.pipe = dmpc.Link(source=fs.tank[i - 1].outflow, target=b.inflow)
    targets = {f"tank[{i}].target": [_LEVEL, _LEVEL + 0.15 * math.sin(1 + i)] for i in range(units)}
    fs.scenario = pd.DataFrame({"time": [0, 2 * _SAMPLE_TIME], **targets})
    return fs
