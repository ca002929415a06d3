"""Two quadratic subsystems that share two resources, with no time (Martí et al., section 5.1)."""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo

import dmpc_pyomo as dmpc

__all__ = ["build"]


def build() -> dmpc.Flowsheet:
    fs = dmpc.Flowsheet(name="resource_qp")
    fs.unit = dmpc.Subsystem([1, 2])
    one, two = fs.unit.values()
    _unit(one, curvature=(2, 4), profit=(2, 5), limits=[((1, 3), 6), ((2, 1), 5)])
    _unit(two, curvature=(3, 8), profit=(6, 8), limits=[((1.5, 4), 12), ((2, 1), 6)])
    fs.first = dmpc.SharedResource(uses=[_weighted(one, (2, 5)), _weighted(two, (7, 3))], capacity=14)
    fs.second = dmpc.SharedResource(uses=[_weighted(one, (3, 5)), _weighted(two, (3, 4))], capacity=10)
    return fs


def _weighted(b: Any, weights: tuple[float, float]) -> Any:
    return weights[0] * b.x[0] + weights[1] * b.x[1]


def _unit(b: Any, curvature: tuple[float, float], profit: tuple[float, float], limits: list[tuple[Any, float]]) -> None:
    b.x = pyo.Var(range(2), bounds=(0, None), initialize=0)
    b.cost = dmpc.Cost(expr=sum(curvature[j] * b.x[j] ** 2 / 2 for j in range(2)) - _weighted(b, profit))
    b.limit = pyo.Constraint(range(2), rule=lambda b, i: _weighted(b, limits[i][0]) <= limits[i][1])
