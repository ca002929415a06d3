"""A site whose units all differ: trains of a reactor, a heater, a tube and a stripper, on shared steam and water.

The reactions are A -> B -> C, and B is the product. Each stripper sends A back to its own reactor, and some B is
carried over to the next train's. The trains differ in their rate laws and their sizes. The data are made up.

A unit's rates are a function of plain values, so that one set of equations gives both its constraints and its rest.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.network import Port
from scipy.optimize import root

import dmpc_pyomo as dmpc

__all__ = ["build"]

_SAMPLE_TIME = 0.25
_UNITS_OF_A_TRAIN = 4
_STEAM_OF_A_TRAIN, _WATER_OF_A_TRAIN = 1.7, 1.4  # the capacities
_FEED, _WATER, _STEAM = 0.6, 0.6, 0.8  # the nominal flows
_A_FEED, _T_FEED = 1.0, 320.0
_T_REFERENCE, _T_WATER, _T_STEAM = 340.0, 300.0, 420.0
_RECYCLE, _CARRY_OVER = 0.3, 0.2  # flows, in reactor volumes for each unit of time
_HEAT_OF_REACTION = 60  # kelvin for each unit of A that reacts
_CONCENTRATIONS, _TEMPERATURES = (0, 1.2), (280, 420)
_RATE_LAWS = (lambda A: A, lambda A: 2 * A**2, lambda A: 2 * A / (1 + 2 * A), lambda A: 1.4 * A**1.5)

_Values = dict[str, Any]  # by state: a number or an expression, or a list of them along the unit


class _Stream(NamedTuple):
    A: Any
    B: Any
    T: Any


def _reactions(train: int, A: Any, B: Any, T: Any) -> tuple[Any, Any]:
    """The rates of A -> B and of B -> C."""
    activity, law = 1 + 0.2 * math.sin(train), _RATE_LAWS[train % len(_RATE_LAWS)]
    warmth = 1 / _T_REFERENCE - 1 / T
    return activity * pyo.exp(4000 * warmth) * law(A), 0.1 * pyo.exp(5000 * warmth) * B


def _vapour(A: Any) -> Any:
    """In equilibrium with a liquid, at a relative volatility of 2.5."""
    return 2.5 * A / (1 + 1.5 * A)


def _reactor_rates(
    train: int, x: _Values, feed: Any, water: Any, A_feed: Any, T_feed: Any, A_recycle: Any, T_recycle: Any, B_in: Any
) -> _Values:
    """A stirred tank whose cooling water passes the zones of its jacket in turn. The first train has no `B_in`."""
    A, B, T, jacket = x["A"], x["B"], x["T"], x["T_jacket"]
    forming, decaying = _reactions(train, A, B, T)
    carried = 0 if B_in is None else _CARRY_OVER * (B_in - B)
    cooling, flushing = 1.5 * (T - sum(jacket) / len(jacket)), len(jacket) * water
    return {
        "A": feed * (A_feed - A) + _RECYCLE * (A_recycle - A) - forming,
        "B": carried - (feed + _RECYCLE) * B + forming - decaying,
        "T": feed * (T_feed - T) + _RECYCLE * (T_recycle - T) + _HEAT_OF_REACTION * forming - cooling,
        "T_jacket": [flushing * (before - zone) + 3 * (T - zone) for before, zone in _along(_T_WATER, jacket)],
    }


def _heater_rates(x: _Values, steam: Any, inlet: _Stream) -> _Values:
    """Cells in series. Nothing reacts, so the concentrations only lag."""
    flushing, heating = 2 * len(x["T"]), 0.3 * steam
    return {
        "A": 3 * (inlet.A - x["A"]),
        "B": 3 * (inlet.B - x["B"]),
        "T": [flushing * (before - T) + heating * (_T_STEAM - T) for before, T in _along(inlet.T, x["T"])],
    }


def _tube_rates(train: int, x: _Values, water: Any, inlet: _Stream) -> _Values:
    """A cooled tubular reactor, in stirred slices."""
    slices = list(map(_Stream, x["A"], x["B"], x["T"]))
    flushing, cooling = 2 * len(slices), 0.5 * water
    rates: _Values = {"A": [], "B": [], "T": []}
    for before, (A, B, T) in _along(inlet, slices):
        forming, decaying = _reactions(train, A, B, T)
        rates["A"].append(flushing * (before.A - A) - forming)
        rates["B"].append(flushing * (before.B - B) + forming - decaying)
        rates["T"].append(flushing * (before.T - T) + _HEAT_OF_REACTION * forming + cooling * (_T_WATER - T))
    return rates


def _stripper_rates(x: _Values, steam: Any, inlet: _Stream) -> _Values:
    """The liquid runs down from stage 0, and clean steam rises from below the last."""
    vapour, rising = [*map(_vapour, x["A"]), 0], 2 * steam
    liquid = enumerate(_along(inlet.A, x["A"]))
    return {
        "A": [4 * (above - A) + rising * (vapour[i + 1] - vapour[i]) for i, (above, A) in liquid],
        "B": 2 * (inlet.B - x["B"]),
        "T": 2 * (inlet.T - x["T"]) + 10 * steam - 0.2 * (x["T"] - _T_WATER),
    }


def _along(inlet: Any, parts: list[Any]) -> list[tuple[Any, Any]]:
    """Each part of a series, after what flows into it."""
    return list(zip([inlet, *parts[:-1]], parts, strict=True))


def _outflow(x: _Values) -> _Stream:
    return _Stream(*(x[name][-1] if isinstance(x[name], list) else x[name] for name in _Stream._fields))


def _rest(train: int, B_in: float | None) -> list[_Values]:
    """The states of the train's four units at which nothing changes, under the nominal flows."""
    zones, cells, slices, stages = 1 + train % 3, 2 + train, 2 + train % 5, 3 + train
    rough: list[_Values] = [
        {"A": 0.4, "B": 0.3, "T": 330, "T_jacket": [320] * zones},
        {"A": 0.4, "B": 0.3, "T": [340] * cells},
        {"A": [0.3] * slices, "B": [0.4] * slices, "T": [345] * slices},
        {"A": [0.1] * stages, "B": 0.4, "T": 345},
    ]

    def flat(units: list[_Values]) -> np.ndarray:
        return np.hstack([value for unit in units for value in unit.values()])

    def shaped(logarithms: np.ndarray) -> list[_Values]:
        take = iter(np.exp(logarithms).tolist()).__next__
        return [{name: [take() for _ in v] if isinstance(v, list) else take() for name, v in x.items()} for x in rough]

    def rates(logarithms: np.ndarray) -> np.ndarray:
        reactor, heater, tube, stripper = shaped(logarithms)
        recycle = _vapour(stripper["A"][0]), stripper["T"]
        changes = [
            _reactor_rates(train, reactor, _FEED, _WATER, _A_FEED, _T_FEED, *recycle, B_in),
            _heater_rates(heater, _STEAM, _outflow(reactor)),
            _tube_rates(train, tube, _WATER, _outflow(heater)),
            _stripper_rates(stripper, _STEAM, _outflow(tube)),
        ]
        return flat(changes) / np.exp(logarithms)

    # The search is in logarithms, since the rate laws need positive concentrations.
    found = root(rates, np.log(flat(rough)))
    if not found.success:
        raise dmpc.ConvergenceError(f"Train {train} of the site does not come to rest. {found.message}")
    return shaped(found.x)


def _state(t: Any, initial: float | list[float], bounds: tuple[float, float]) -> dmpc.State:
    places = [range(len(initial))] if isinstance(initial, list) else []
    return dmpc.State(t, *places, initial=initial, bounds=bounds)


def _balances(b: Any, t: Any, rest: _Values, rates: Callable[[_Values, float], _Values]) -> None:
    """An equation of motion for each state. The equations of one time point share their terms."""
    states = {name: b.component(name) for name in rest}

    def at(name: str, k: float) -> Any:
        is_series = isinstance(rest[name], list)
        return [states[name][k, i] for i in range(len(rest[name]))] if is_series else states[name][k]

    changes = {k: rates({name: at(name, k) for name in rest}, k) for k in t}
    for name, state in states.items():

        def balance(b: Any, k: float, *place: int, name: str = name) -> Any:
            dot, change = b.component(name).dot, changes[k][name]
            return dot[k, place[0]] == change[place[0]] if place else dot[k] == change

        b.add_component(f"{name}_balance", pyo.Constraint(state.index_set(), rule=balance))


def _inlet(b: Any, t: Any, nominal: _Stream) -> Callable[[float], _Stream]:
    """Declares the Port `inlet`, and gives its stream by time."""
    b.A_in = dmpc.Interaction(t, initial=nominal.A)
    b.B_in = dmpc.Interaction(t, initial=nominal.B)
    b.T_in = dmpc.Interaction(t, initial=nominal.T)
    b.inlet = Port(initialize={"A": b.A_in, "B": b.B_in, "T": b.T_in})
    return lambda k: _Stream(b.A_in[k], b.B_in[k], b.T_in[k])


def _reactor(b: Any, fs: Any, train: int, rest: _Values, stripper: _Values, B_in: float | None) -> None:
    t = fs.time
    b.A = _state(t, rest["A"], _CONCENTRATIONS)
    b.B = _state(t, rest["B"], _CONCENTRATIONS)
    b.T = _state(t, rest["T"], (280, 352))
    b.T_jacket = _state(t, rest["T_jacket"], _TEMPERATURES)
    b.feed = dmpc.Input(t, initial=_FEED, bounds=(0.2, 1.5), move_weight=1)
    b.water = dmpc.Input(t, initial=_WATER, bounds=(0.05, 3), move_weight=0.2)
    b.A_recycle = dmpc.Interaction(t, initial=_vapour(stripper["A"][0]))
    b.T_recycle = dmpc.Interaction(t, initial=stripper["T"])
    if B_in is not None:
        b.B_in = dmpc.Interaction(t, initial=B_in)

    def rates(x: _Values, k: float) -> _Values:
        inflows = fs.A_feed[k], fs.T_feed[k], b.A_recycle[k], b.T_recycle[k], None if B_in is None else b.B_in[k]
        return _reactor_rates(train, x, b.feed[k], b.water[k], *inflows)

    _balances(b, t, rest, rates)
    b.inlet = Port(initialize={"A": b.A_recycle, "T": b.T_recycle})
    b.outlet = Port(initialize={"A": b.A, "B": b.B, "T": b.T})
    b.cost = dmpc.Cost(t, rule=lambda b, k: 20 * (b.feed[k] - fs.demand[k]) ** 2 + 0.01 * (b.T[k] - 340) ** 2)


def _heater(b: Any, t: Any, rest: _Values, upstream: _Values) -> None:
    b.A = _state(t, rest["A"], _CONCENTRATIONS)
    b.B = _state(t, rest["B"], _CONCENTRATIONS)
    b.T = _state(t, rest["T"], _TEMPERATURES)
    b.steam = dmpc.Input(t, initial=_STEAM, bounds=(0, 3), move_weight=0.2)
    inlet, last = _inlet(b, t, _outflow(upstream)), len(rest["T"]) - 1
    _balances(b, t, rest, lambda x, k: _heater_rates(x, b.steam[k], inlet(k)))
    b.T_out = pyo.Expression(t, rule=lambda b, k: b.T[k, last])
    b.outlet = Port(initialize={"A": b.A, "B": b.B, "T": b.T_out})
    b.cost = dmpc.Cost(t, rule=lambda b, k: 0.01 * (b.T_out[k] - 350) ** 2)


def _tube(b: Any, t: Any, train: int, rest: _Values, upstream: _Values) -> None:
    b.A = _state(t, rest["A"], _CONCENTRATIONS)
    b.B = _state(t, rest["B"], _CONCENTRATIONS)
    b.T = _state(t, rest["T"], _TEMPERATURES)
    b.water = dmpc.Input(t, initial=_WATER, bounds=(0, 3), move_weight=0.2)
    inlet, last = _inlet(b, t, _outflow(upstream)), len(rest["T"]) - 1
    _balances(b, t, rest, lambda x, k: _tube_rates(train, x, b.water[k], inlet(k)))
    b.A_out = pyo.Expression(t, rule=lambda b, k: b.A[k, last])
    b.B_out = pyo.Expression(t, rule=lambda b, k: b.B[k, last])
    b.T_out = pyo.Expression(t, rule=lambda b, k: b.T[k, last])
    b.outlet = Port(initialize={"A": b.A_out, "B": b.B_out, "T": b.T_out})
    b.cost = dmpc.Cost(t, rule=lambda b, k: 50 * (b.A_out[k] - 0.12) ** 2 + 0.01 * (b.T_out[k] - 348) ** 2)


def _stripper(b: Any, t: Any, rest: _Values, upstream: _Values) -> None:
    b.A = _state(t, rest["A"], _CONCENTRATIONS)
    b.B = _state(t, rest["B"], _CONCENTRATIONS)
    b.T = _state(t, rest["T"], _TEMPERATURES)
    b.steam = dmpc.Input(t, initial=_STEAM, bounds=(0.1, 2), move_weight=0.2)
    inlet, last = _inlet(b, t, _outflow(upstream)), len(rest["A"]) - 1
    _balances(b, t, rest, lambda x, k: _stripper_rates(x, b.steam[k], inlet(k)))
    b.A_overhead = pyo.Expression(t, rule=lambda b, k: _vapour(b.A[k, 0]))
    b.outlet = Port(initialize={"A": b.A_overhead, "T": b.T})
    b.cost = dmpc.Cost(t, rule=lambda b, k: 500 * (b.A[k, last] - 0.04) ** 2 + 0.1 * b.steam[k])


def build(units: int = 12, horizon: int = 15) -> dmpc.Flowsheet:
    """Four units make a train. It starts at rest; the demand rises at sample 6, and the feed is warmer from 13."""
    if units < _UNITS_OF_A_TRAIN or units % _UNITS_OF_A_TRAIN:
        raise dmpc.DmpcError(f"The site is made of trains of four units, so units must be 4, 8, 12, ..., not {units}.")
    fs = dmpc.Flowsheet(_SAMPLE_TIME, horizon, 2, name="chemical_site", steps=20)
    t, trains = fs.time, range(units // _UNITS_OF_A_TRAIN)
    fs.demand = dmpc.Signal(t, initial=_FEED)
    fs.A_feed = dmpc.Signal(t, initial=_A_FEED)
    fs.T_feed = dmpc.Signal(t, initial=_T_FEED)
    fs.reactor = dmpc.Subsystem(trains)
    fs.heater = dmpc.Subsystem(trains)
    fs.tube = dmpc.Subsystem(trains)
    fs.stripper = dmpc.Subsystem(trains)
    carried = None
    for j in trains:
        reactor, heater, tube, stripper = _rest(j, carried)
        _reactor(fs.reactor[j], fs, j, reactor, stripper, carried)
        _heater(fs.heater[j], t, heater, upstream=reactor)
        _tube(fs.tube[j], t, j, tube, upstream=heater)
        _stripper(fs.stripper[j], t, stripper, upstream=tube)
        carried = stripper["B"]

    fs.effluent = dmpc.Link(trains, rule=lambda fs, j: (fs.reactor[j].outlet, fs.heater[j].inlet))
    fs.heated = dmpc.Link(trains, rule=lambda fs, j: (fs.heater[j].outlet, fs.tube[j].inlet))
    fs.crude = dmpc.Link(trains, rule=lambda fs, j: (fs.tube[j].outlet, fs.stripper[j].inlet))
    fs.recycle = dmpc.Link(trains, rule=lambda fs, j: (fs.stripper[j].outlet, fs.reactor[j].inlet))
    fs.carry_over = dmpc.Link(trains[1:], rule=lambda fs, j: (fs.stripper[j - 1].B, fs.reactor[j].B_in))
    heated, cooled = [*fs.heater.values(), *fs.stripper.values()], [*fs.reactor.values(), *fs.tube.values()]
    fs.steam = dmpc.SharedResource(t, uses=[b.steam for b in heated], capacity=_STEAM_OF_A_TRAIN * len(trains))
    fs.water = dmpc.SharedResource(t, uses=[b.water for b in cooled], capacity=_WATER_OF_A_TRAIN * len(trains))
    changes = {"demand": [_FEED, 0.8, 0.8], "T_feed": [_T_FEED, _T_FEED, 326]}
    fs.scenario = pd.DataFrame({"time": [0, 6 * _SAMPLE_TIME, 13 * _SAMPLE_TIME], **changes})
    return fs
