"""Exothermic reactors in series, started up to their unstable steady state on one chiller.

Each reactor has the figures of Seborg, Edgar and Mellichamp's stirred tank (Process Dynamics and Control). Half of a
later reactor's feed comes from the one before. Time is in minutes.
"""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo

import dmpc_pyomo as dmpc

__all__ = ["build"]

_HEAT, _COOLING = 5e4 / 239, 5e4 / 23900  # kelvin for each mol/L that reacts, and for each kelvin over the jacket


def _reactor(b: Any, t: Any, is_first: bool) -> None:
    b.c = dmpc.State(t, initial=0.877, bounds=(0, 2))
    b.T = dmpc.State(t, initial=324.5, bounds=(280, 400))
    b.jacket = dmpc.Input(t, initial=300, bounds=(250, 350), move_weight=0.01)
    if is_first:
        b.c_feed = pyo.Param(t, initialize=1)
        b.T_feed = pyo.Param(t, initialize=350)
    else:
        b.c_in = dmpc.Interaction(t)
        b.T_in = dmpc.Interaction(t)
        b.c_feed = pyo.Expression(t, rule=lambda b, k: 0.5 * b.c_in[k] + 0.75)
        b.T_feed = pyo.Expression(t, rule=lambda b, k: 0.5 * b.T_in[k] + 175)
    b.rate = pyo.Expression(t, rule=lambda b, k: 7.2e10 * pyo.exp(-8750 / b.T[k]) * b.c[k])
    b.mass = pyo.Constraint(t, rule=lambda b, k: b.c.dot[k] == b.c_feed[k] - b.c[k] - b.rate[k])
    b.heat = pyo.Constraint(
        t, rule=lambda b, k: b.T.dot[k] == b.T_feed[k] - b.T[k] + _HEAT * b.rate[k] + _COOLING * (b.jacket[k] - b.T[k])
    )
    b.chill = pyo.Expression(t, rule=lambda b, k: 350 - b.jacket[k])
    b.cost = dmpc.Cost(t, rule=lambda b, k: 1000 * (b.c[k] - 0.5) ** 2 + 0.1 * (b.T[k] - 350) ** 2)


def build(reactors: int = 3, chiller: float = 65.0) -> dmpc.Flowsheet:
    """`chiller` is the capacity for each reactor. At 58 it is too little to keep them from running away."""
    fs = dmpc.Flowsheet(0.05, 20, 3, name="cstr_cascade", steps=30, time_unit="min")
    fs.reactor = dmpc.Subsystem(range(reactors))
    for i, b in fs.reactor.items():
        _reactor(b, fs.time, is_first=i == 0)
    fs.product = dmpc.Link(range(1, reactors), rule=lambda fs, i: (fs.reactor[i - 1].c, fs.reactor[i].c_in))
    fs.warmth = dmpc.Link(range(1, reactors), rule=lambda fs, i: (fs.reactor[i - 1].T, fs.reactor[i].T_in))
    fs.chiller = dmpc.SharedResource(fs.time, uses=[b.chill for b in fs.reactor.values()], capacity=chiller * reactors)
    return fs
