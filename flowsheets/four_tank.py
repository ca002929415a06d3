"""Four tanks and two pumps, each pump feeding both sides (Martí et al.)."""

from __future__ import annotations

from typing import Any

import pandas as pd
import pyomo.environ as pyo

import dmpc_pyomo as dmpc
from dmpc_pyomo.models import tank

__all__ = ["build"]

_SAMPLE_TIME = 90
_SECONDS_PER_HOUR = 3600


def build(
    move_weight: float = 0.01, horizon: int = 10, noise: float | None = None, outlet_factor: float = 1.0
) -> dmpc.Flowsheet:
    """Side 0 has the tanks 1 (lower) and 3 (upper) and the pump qa; side 1 has 2, 4 and qb.

    With `noise`, in m, only the lower levels are measured. `outlet_factor` multiplies every outlet area.
    """
    scenario = pd.DataFrame(
        {"side[0].target": [0.65, 0.3, 0.5, 0.9], "side[1].target": [0.65, 0.3, 0.75, 0.75]},
        index=pd.Index([_SAMPLE_TIME * sample for sample in (0, 2, 35, 68)], name="time"),
    )
    fs = dmpc.Flowsheet(_SAMPLE_TIME, horizon, 3, name="four_tank", scenario=scenario, steps=100, time_unit="s")
    fs.side = dmpc.Subsystem(range(2))
    left, right = fs.side.values()
    _side(left, fs.time, move_weight, pump=(1.63, 3.26), shares=(0.3, 0.6), outlets=(1.31e-4, 9.27e-5))
    _side(right, fs.time, move_weight, pump=(2.0, 4.0), shares=(0.4, 0.7), outlets=(1.51e-4, 8.82e-5))
    for b in fs.side.values():
        for vessel in (b.upper, b.lower):
            vessel.outlet_area.value *= outlet_factor
        if noise is not None:
            b.sensor = dmpc.Measurement(fs.time, rule=lambda b, k: b.lower.level[k], noise=noise)
    fs.qa = dmpc.Link(source=left.pump, target=right.other_pump)
    fs.qb = dmpc.Link(source=right.pump, target=left.other_pump)
    return fs


def _side(
    b: Any,
    t: Any,
    move_weight: float,
    pump: tuple[float, float],
    shares: tuple[float, float],
    outlets: tuple[float, float],
) -> None:
    nominal_flow, most_flow = pump
    own_share, other_share = (share / _SECONDS_PER_HOUR for share in shares)
    b.pump = dmpc.Input(t, initial=nominal_flow, bounds=(0, most_flow), move_weight=move_weight)
    b.other_pump = dmpc.Interaction(t)
    b.target = dmpc.Signal(t, initial=0.65)
    b.upper = pyo.Block()
    b.lower = pyo.Block()

    def into_upper(k: float) -> Any:
        return other_share * b.other_pump[k]

    def into_lower(k: float) -> Any:
        return own_share * b.pump[k] + b.upper.outflow[k]

    tank(b.upper, t, inflow=into_upper, area=0.06, outlet_area=outlets[1], level=0.65, bounds=(0.2, 1.30))
    tank(b.lower, t, inflow=into_lower, area=0.06, outlet_area=outlets[0], level=0.65, bounds=(0.2, 1.36))
    b.cost = dmpc.Cost(t, rule=lambda b, k: (b.lower.level[k] - b.target[k]) ** 2)
