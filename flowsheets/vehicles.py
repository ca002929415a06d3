"""Vehicles that cross a circle and must keep apart, which is a coupling that is not convex.

Each order of passing is a local optimum, so correct solvers may differ a little in cost.
"""

from __future__ import annotations

import math
from typing import Any

import pyomo.environ as pyo

import dmpc_pyomo as dmpc

__all__ = ["build"]

_GAP = 0.8


def _vehicle(b: Any, t: Any, bearing: float, radius: float) -> None:
    """It starts on the circle, facing the point opposite, which is its goal."""
    x, y = radius * math.cos(bearing), radius * math.sin(bearing)
    b.x, b.y, b.heading = (dmpc.State(t, initial=start) for start in (x, y, bearing + math.pi))
    b.speed = dmpc.Input(t, initial=0, bounds=(0, 1.2))
    b.turn = dmpc.Input(t, initial=0, bounds=(-1.5, 1.5))
    b.eastward = pyo.Constraint(t, rule=lambda b, k: b.x.dot[k] == b.speed[k] * pyo.cos(b.heading[k]))
    b.northward = pyo.Constraint(t, rule=lambda b, k: b.y.dot[k] == b.speed[k] * pyo.sin(b.heading[k]))
    b.steering = pyo.Constraint(t, rule=lambda b, k: b.heading.dot[k] == b.turn[k])
    b.distance = dmpc.Cost(t, rule=lambda b, k: (b.x[k] + x) ** 2 + (b.y[k] + y) ** 2)
    b.effort = dmpc.Cost(t, rule=lambda b, k: 0.5 * b.speed[k] ** 2 + 0.5 * b.turn[k] ** 2)


def build(vehicles: int = 4) -> dmpc.Flowsheet:
    """Each vehicle keeps its distance from those with lower numbers. The starts are uneven, to break the symmetry."""
    fs = dmpc.Flowsheet(0.3, 15, 2, name="vehicles", steps=25)
    t = fs.time
    fs.car = car = dmpc.Subsystem(range(vehicles))
    for i, b in car.items():
        _vehicle(b, t, 2 * math.pi * i / vehicles + 0.15 * math.sin(3 * i + 1), 2.5 + 0.2 * math.cos(2 * i))
        if i:
            b.other_x = dmpc.Interaction(t, range(i))
            b.other_y = dmpc.Interaction(t, range(i))
            b.apart = pyo.Constraint(
                t,
                range(i),
                rule=lambda b, k, j: (b.x[k] - b.other_x[k, j]) ** 2 + (b.y[k] - b.other_y[k, j]) ** 2 >= _GAP**2,
            )
    pairs = [(i, j) for i in range(vehicles) for j in range(i)]
    fs.sees_x = dmpc.Link(pairs, rule=lambda fs, i, j: (car[j].x, car[i].other_x[:, j]))
    fs.sees_y = dmpc.Link(pairs, rule=lambda fs, i, j: (car[j].y, car[i].other_y[:, j]))
    return fs
