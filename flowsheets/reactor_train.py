"""Two reactors and a separator with a recycle (Stewart et al.).

Two things differ from the paper. The activation temperatures are 1000 and 500 K, since its printed 100 and
150 give 3 % conversion against 46 % in its own table. And the balances conserve mass and energy while the
level moves.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import dmpc_pyomo as dmpc
from dmpc_pyomo.models import reactor, separator

__all__ = ["build"]

_SAMPLE_TIME = 0.5
_STATES = ("H", "xA", "xB", "T")


def build(move_weight: float = 0.01, horizon: int = 15) -> dmpc.Flowsheet:
    """It starts at the steady state of the nominal inputs; from sample 1 the product is to be 0.05 richer in B."""
    steady = _steady_state()
    purity = float(steady[2, 2])
    fs = _plant(dmpc.Flowsheet(_SAMPLE_TIME, horizon, 2, name="reactor_train", steps=40), steady, move_weight)
    fs.scenario = pd.DataFrame({"time": [0, _SAMPLE_TIME], "separator.target": [purity, purity + 0.05]})
    fs.separator.target = dmpc.Signal(fs.time, initial=purity)
    for vessel, (level, _, _, temperature) in zip(_vessels(fs), steady.tolist(), strict=True):

        def cost(b: Any, k: float, level: float = level, temperature: float = temperature) -> Any:
            other = 1000 * (b.xB[k] - b.target[k]) ** 2 if b is fs.separator else 0.1 * (b.T[k] - temperature) ** 2
            return (b.H[k] - level) ** 2 + other

        vessel.cost = dmpc.Cost(fs.time, rule=cost)
    return fs


def _vessels(fs: dmpc.Flowsheet) -> list[Any]:
    return [*fs.reactor.values(), fs.separator]


def _plant(fs: dmpc.Flowsheet, states: np.ndarray, move_weight: float) -> dmpc.Flowsheet:
    fs.reactor = dmpc.Subsystem([1, 2])
    fs.separator = dmpc.Subsystem()
    first, second, third = states.tolist()
    reactor(fs.reactor[1], fs.time, state=first, feed=8.33, heat=10, move_weight=move_weight)
    reactor(fs.reactor[2], fs.time, state=second, feed=0.5, heat=10, move_weight=move_weight)
    separator(fs.separator, fs.time, state=third, recycle=66.2, heat=10, move_weight=move_weight)
    fs.transfer = dmpc.Link(source=fs.reactor[1].outlet, target=fs.reactor[2].inlet)
    fs.effluent = dmpc.Link(source=fs.reactor[2].outlet, target=fs.separator.inlet)
    fs.recycle = dmpc.Link(source=fs.separator.outlet, target=fs.reactor[1].inlet)
    return fs


def _steady_state() -> np.ndarray:
    """Each vessel's (H, xA, xB, T) at the nominal inputs, by one implicit Euler step that is all but endless."""
    rough = np.array([[30, 0.5, 0.4, 314], [30, 0.5, 0.4, 314], [3, 0.2, 0.6, 314]])
    fs = _plant(dmpc.Flowsheet(sample_time=1e12, horizon=1, collocation_points=1), rough, move_weight=0.0)
    for variable in fs.component_objects(pyo.Var):
        if isinstance(variable, dmpc.Input):
            variable.fix()
    dmpc.solve(fs, strategy="centralized")
    return np.array([[vessel.component(name)[fs.time.last()].value for name in _STATES] for vessel in _vessels(fs)])
