"""Tanks that drain by gravity."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import pyomo.environ as pyo

import dmpc_pyomo as dmpc

__all__ = ["tank"]

_GRAVITY = 9.81


def tank(
    block: Any,
    time: Any,
    *,
    inflow: Callable[[float], Any],
    area: float,
    outlet_area: float,
    level: float,
    bounds: tuple[float, float],
) -> None:
    """Give `block` a `level` in m and an `outflow` in m³/s. `inflow(k)` is what enters at time k."""
    block.outlet_area = pyo.Param(initialize=outlet_area, mutable=True)
    block.level = dmpc.State(time, initial=level, bounds=bounds)
    block.outflow = pyo.Expression(time, rule=lambda b, k: b.outlet_area * pyo.sqrt(2 * _GRAVITY * b.level[k]))
    block.balance = pyo.Constraint(time, rule=lambda b, k: area * b.level.dot[k] == inflow(k) - b.outflow[k])
