"""The Fisher-Seborg double-effect evaporator, a continuous linear model in two subsystems (Marcos).

The zero second row of B is a guess on physical grounds, and the sign of `dilution` is in doubt.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.environ as pyo

import dmpc_pyomo as dmpc

__all__ = ["build"]

_STATES = ("W1", "C1", "h1", "W2", "C2")
_INPUTS = ("B1", "Sf", "B2")
_A = [
    [0, -0.00156, -0.1711, 0, 0],
    [0, -0.1419, 0.1711, 0, 0],
    [0, -0.00875, -1.102, 0, 0],
    [0, -0.00128, -0.1489, 0, -0.00013],
    [0, 0.0605, 0.1489, 0, -0.0591],
]
_WEIGHTS = {"W1": 2, "W2": 2, "C2": 2, "B1": 2, "Sf": 5, "B2": 5}
_OWNER = {"W1": 0, "C1": 0, "B1": 0, "h1": 1, "W2": 1, "C2": 1, "Sf": 1, "B2": 1}
_MINUTES = 100


def build(sample_time: float = 1, horizon: int = 60, dilution: float = 0.0486) -> dmpc.Flowsheet:
    """The holdup W2 is to rise by 1, at the least integral cost over 100 minutes. Variables are deviations.

    `dilution` is the effect of B1 on C2: positive in the thesis, though the solute balance makes it negative.
    """
    b = [[-0.143, 0, 0], [0, 0, 0], [0, 0.392, 0], [0.108, 0, -0.0592], [dilution, 0, 0]]
    rates = {
        state: {name: weight for name, weight in zip(_STATES + _INPUTS, row, strict=True) if weight}
        for state, row in zip(_STATES, np.hstack([np.array(_A), np.array(b)]).tolist(), strict=True)
    }
    fs = dmpc.Flowsheet(sample_time, horizon, 2, name="fisher_seborg", time_unit="min")
    fs.steps = max(round(_MINUTES / sample_time), 1)
    fs.unit = dmpc.Subsystem(range(2))
    for name, owner in _OWNER.items():
        fs.unit[owner].add_component(name, (dmpc.State if name in _STATES else dmpc.Input)(fs.time, initial=0))
    fs.unit[1].target = dmpc.Signal(fs.time, initial=1)
    for owner in fs.unit:
        _unit(fs, owner, {state: terms for state, terms in rates.items() if _OWNER[state] == owner})
    return fs


def _unit(fs: dmpc.Flowsheet, owner: int, rates: dict[str, dict[str, float]]) -> None:
    block = fs.unit[owner]
    for name in _OWNER:
        if _OWNER[name] != owner and any(name in terms for terms in rates.values()):
            block.add_component(name, dmpc.Interaction(fs.time))
            fs.add_component(name, dmpc.Link(source=fs.unit[1 - owner].component(name), target=block.component(name)))

    def balance(b: Any, k: float, state: str) -> Any:
        return b.component(state).dot[k] == sum(weight * b.component(name)[k] for name, weight in rates[state].items())

    def cost(b: Any, k: float) -> Any:
        errors = {name: b.component(name)[k] for name in _WEIGHTS if _OWNER[name] == owner}
        if "W2" in errors:
            errors["W2"] = b.W2[k] - b.target[k]
        return sum(_WEIGHTS[name] / 2 * error**2 for name, error in errors.items())

    block.balance = pyo.Constraint(fs.time, list(rates), rule=balance)
    block.cost = dmpc.Cost(fs.time, rule=cost, integral=True)
