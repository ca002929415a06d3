"""Endothermic reactors that compete for one steam header."""

from __future__ import annotations

import math
from typing import Any

import pandas as pd

import dmpc_pyomo as dmpc
from dmpc_pyomo.models import heated_reactor

__all__ = ["build"]

_SAMPLE_TIME = 0.25


def build(units: int = 10, horizon: int = 20) -> dmpc.Flowsheet:
    """The demand for every unit's product rises at sample 10, past what the header can supply."""
    fs = dmpc.Flowsheet(_SAMPLE_TIME, horizon, 2, name="steam_park", steps=30)
    t = fs.time

    def unit(b: Any, i: int) -> None:
        heated_reactor(b, t, rate_constant=1 + 0.3 * math.sin(1 + i))
        b.demand = dmpc.Signal(t, initial=0.5)
        b.cost = dmpc.Cost(t, rule=lambda b, k: 100 * (b.c[k] - 0.3) ** 2 + 10 * (b.feed[k] - b.demand[k]) ** 2)

    fs.unit = dmpc.Subsystem(range(units), rule=unit)
    fs.supply = dmpc.Signal(t, initial=28 * units)
    fs.steam = dmpc.SharedResource(t, uses=[b.steam for b in fs.unit.values()], capacity=fs.supply)
    demands = {f"unit[{i}].demand": [0.5, 0.8 + 0.2 * math.cos(i)] for i in range(units)}
    fs.scenario = pd.DataFrame({"time": [0, 10 * _SAMPLE_TIME], **demands})
    return fs
