"""The built-in `chemical_site` for a peer in CasADi, written from its equations and not from the flowsheet."""

from __future__ import annotations

import math
from typing import Any

import casadi as ca

from unlike_plants.description import Input, Plant, State, Unit, Values

RATE_LAWS = lambda a: a, lambda a: 2 * a**2, lambda a: 2 * a / (1 + 2 * a), lambda a: 1.4 * a**1.5
CONCENTRATION, TEMPERATURE = State(0.3, 0, 1.2), State(340, 280, 420)
SETTLING_TIME = 60


def describe(units: int = 12, horizon: int = 15) -> Plant:
    """The signals are the demand, and the feed's concentration and temperature."""
    trains = units // 4
    return Plant(
        units=[unit(j) for j in range(trains) for unit in (_reactor, _heater, _tube, _stripper)],
        capacities={"steam": 1.7 * trains, "water": 1.4 * trains},
        signals=lambda sample: [0.6 if sample < 6 else 0.8, 1.0, 320 if sample < 13 else 326],
        noise=[0, 0.01, 0.5],
        sample_time=0.25,
        horizon=horizon,
        points=2,
    ).settled(SETTLING_TIME)


def built_in_names(plant: Plant) -> tuple[list[str], list[str], list[str]]:
    """What the flowsheet calls the states, the inputs and the signals, in the plant's order."""
    states, inputs = [], []
    for unit in plant.units:
        count = len(unit.states)
        own_states, own_inputs = {
            "reactor": (["A", "B", "T", *(f"T_jacket[{i}]" for i in range(count - 3))], ["feed", "water"]),
            "heater": (["A", "B", *(f"T[{i}]" for i in range(count - 2))], ["steam"]),
            "tube": ([f"{name}[{i}]" for i in range(count // 3) for name in "ABT"], ["water"]),
            "stripper": (["B", "T", *(f"A[{i}]" for i in range(count - 2))], ["steam"]),
        }[unit.name.partition("[")[0]]
        states += [f"{unit.name}.{name}" for name in own_states]
        inputs += [f"{unit.name}.{name}" for name in own_inputs]
    return states, inputs, ["demand", "A_feed", "T_feed"]


def _reactions(j: int, a: Any, b: Any, T: Any) -> tuple[Any, Any]:
    first = (1 + 0.2 * math.sin(j)) * ca.exp(4000 * (1 / 340 - 1 / T)) * RATE_LAWS[j % 4](a)
    return first, 0.1 * ca.exp(5000 * (1 / 340 - 1 / T)) * b


def _vapour(a: Any) -> Any:
    return 2.5 * a / (1 + 1.5 * a)


def _stream(sender: str) -> list[tuple[str, int]]:
    return [(sender, i) for i in range(3)]


def _reactor(j: int) -> Unit:
    zones = 1 + j % 3

    def rates(x: Values, u: Values, inlets: Values, signals: Values) -> list[Any]:
        (a, b, T, *jacket), (feed, water), (_, a_feed, T_feed) = x, u, signals
        (first, second), wall = _reactions(j, a, b, T), [300, *jacket]
        carried = 0.2 * (inlets[2] - b) if j else 0
        return [
            feed * (a_feed - a) + 0.3 * (inlets[0] - a) - first,
            carried - (feed + 0.3) * b + first - second,
            feed * (T_feed - T) + 0.3 * (inlets[1] - T) + 60 * first - 1.5 * (T - sum(jacket) / zones),
            *(zones * water * (wall[i] - wall[i + 1]) + 3 * (T - wall[i + 1]) for i in range(zones)),
        ]

    return Unit(
        name=f"reactor[{j}]",
        states=[CONCENTRATION, CONCENTRATION, State(340, 280, 352), *[TEMPERATURE] * zones],
        inputs=[Input(0.6, 0.2, 1.5, move_weight=1), Input(0.6, 0.05, 3, move_weight=0.2)],
        rates=rates,
        cost=lambda x, u, signals: 20 * (u[0] - signals[0]) ** 2 + 0.01 * (x[2] - 340) ** 2,
        inlets=[(f"stripper[{j}]", 0), (f"stripper[{j}]", 1), *([(f"stripper[{j - 1}]", 2)] if j else [])],
        outlets=lambda x, u: x[:3],
        uses={"water": lambda u: u[1]},
    )


def _heater(j: int) -> Unit:
    cells = 2 + j

    def rates(x: Values, u: Values, inlets: Values, signals: Values) -> list[Any]:
        T = [inlets[2], *x[2:]]
        warming = [2 * cells * (T[i] - T[i + 1]) + 0.3 * u[0] * (420 - T[i + 1]) for i in range(cells)]
        return [3 * (inlets[0] - x[0]), 3 * (inlets[1] - x[1]), *warming]

    return Unit(
        name=f"heater[{j}]",
        states=[CONCENTRATION, CONCENTRATION, *[TEMPERATURE] * cells],
        inputs=[Input(0.8, 0, 3, move_weight=0.2)],
        rates=rates,
        cost=lambda x, u, signals: 0.01 * (x[-1] - 350) ** 2,
        inlets=_stream(f"reactor[{j}]"),
        outlets=lambda x, u: [x[0], x[1], x[-1]],
        uses={"steam": lambda u: u[0]},
    )


def _tube(j: int) -> Unit:
    slices = 2 + j % 5

    def rates(x: Values, u: Values, inlets: Values, signals: Values) -> list[Any]:
        changes, along = [], [*inlets, *x]
        for i in range(slices):
            a_in, b_in, T_in, a, b, T = along[3 * i : 3 * i + 6]
            first, second = _reactions(j, a, b, T)
            changes += [
                2 * slices * (a_in - a) - first,
                2 * slices * (b_in - b) + first - second,
                2 * slices * (T_in - T) + 60 * first + 0.5 * u[0] * (300 - T),
            ]
        return changes

    return Unit(
        name=f"tube[{j}]",
        states=[CONCENTRATION, CONCENTRATION, TEMPERATURE] * slices,
        inputs=[Input(0.6, 0, 3, move_weight=0.2)],
        rates=rates,
        cost=lambda x, u, signals: 50 * (x[-3] - 0.12) ** 2 + 0.01 * (x[-1] - 348) ** 2,
        inlets=_stream(f"heater[{j}]"),
        outlets=lambda x, u: x[-3:],
        uses={"water": lambda u: u[0]},
    )


def _stripper(j: int) -> Unit:
    stages = 3 + j

    def rates(x: Values, u: Values, inlets: Values, signals: Values) -> list[Any]:
        (b, T, *liquid), (a_in, b_in, T_in) = x, inlets
        a, y = [a_in, *liquid], [*map(_vapour, liquid), 0]
        stripping = [4 * (a[i] - a[i + 1]) + 2 * u[0] * (y[i + 1] - y[i]) for i in range(stages)]
        return [2 * (b_in - b), 2 * (T_in - T) + 10 * u[0] - 0.2 * (T - 300), *stripping]

    return Unit(
        name=f"stripper[{j}]",
        states=[CONCENTRATION, TEMPERATURE, *[CONCENTRATION] * stages],
        inputs=[Input(0.8, 0.1, 2, move_weight=0.2)],
        rates=rates,
        cost=lambda x, u, signals: 500 * (x[-1] - 0.04) ** 2 + 0.1 * u[0],
        inlets=_stream(f"tube[{j}]"),
        outlets=lambda x, u: [_vapour(x[2]), x[1], x[0]],
        uses={"steam": lambda u: u[0]},
    )
