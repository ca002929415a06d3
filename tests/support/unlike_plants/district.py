"""Buildings with heat pumps and stores on one feeder, under a tariff and a weather forecast. Time is in hours."""

from __future__ import annotations

import math
from typing import Any

from unlike_plants.description import Input, Plant, State, Unit, Values

SAMPLE_TIME, FIRST_HOUR = 0.25, 4
COMFORT = 21.5


def describe(buildings: int = 6, horizon: int = 96) -> Plant:
    return Plant(
        units=[_building(j) for j in range(buildings)],
        capacities={"feeder": 1.1 * sum(map(_zones, range(buildings)))},
        signals=_signals,
        noise=[0, 0.5, 0.05],
        sample_time=SAMPLE_TIME,
        horizon=horizon,
        points=1,
        has_forecast=True,
    )


def _signals(sample: int) -> list[float]:
    """The tariff, the temperature outside, and the heat that a zone gains from the sun and its occupants."""
    hour = (FIRST_HOUR + SAMPLE_TIME * sample) % 24
    is_peak = 7 <= hour < 10 or 17 <= hour < 21
    return [
        0.2 + 0.15 * is_peak + 0.03 * math.sin(hour),
        2 - 4 * math.cos((hour - 3) * math.pi / 12),
        0.2 + 0.6 * max(0, math.sin((hour - 7) * math.pi / 10)),
    ]


def _zones(j: int) -> int:
    return 1 + j % 5


def _building(j: int) -> Unit:
    """The states are the store, each zone's air, the walls layer by layer, and in every other building a battery.

    The inputs are the heat pump's power, each zone's valve, and the power that charges the battery.
    """
    zones, batteries, layers, loss = _zones(j), j % 2, 1 + j // 10, 0.12 + 0.02 * math.sin(j)
    air, walls = range(1, 1 + zones), range(1 + zones, 1 + zones + layers * zones)

    def rates(x: Values, u: Values, inlets: Values, signals: Values) -> list[Any]:
        store, (_, outside, gain) = x[0], signals
        performance = 0.45 * (store + 273) / (store - outside + 10)
        heating = {i: 0.25 * u[i] * (store - x[i]) for i in air}
        changes = [(performance * u[0] - sum(heating.values()) - 0.005 * zones * (store - 15)) / (0.6 * zones)]
        for i in air:
            beside = sum(0.05 * (x[n] - x[i]) for n in (i - 1, i + 1) if n in air)
            changes.append((heating[i] + beside + 0.8 * (x[i + zones] - x[i]) + 0.04 * (outside - x[i]) + gain) / 0.8)
        for i in walls:
            outer = 0.8 * (x[i + zones] - x[i]) if i + zones in walls else loss * (outside - x[i])
            changes.append((0.8 * (x[i - zones] - x[i]) + outer) / 8)
        return [*changes, u[-1] - 0.02 * u[-1] ** 2] if batteries else changes

    def power(u: Values) -> Any:
        return u[0] + u[-1] if batteries else u[0]

    def cost(x: Values, u: Values, signals: Values) -> Any:
        return SAMPLE_TIME * signals[0] * power(u) + 1e-3 * sum((x[i] - COMFORT) ** 2 for i in air)

    return Unit(
        name=f"building{j}",
        states=[
            State(42, 30, 55),
            *[State(COMFORT, 20, 25)] * zones,
            *[State(19, -20, 60)] * len(walls),
            *[State(4, 0, 10)] * batteries,
        ],
        inputs=[
            Input(0.8 * zones, 0, 2.5 * zones, move_weight=1e-3),
            *[Input(0.4, 0, 1, move_weight=1e-2)] * zones,
            *[Input(0, -3, 3, move_weight=1e-3)] * batteries,
        ],
        rates=rates,
        cost=cost,
        uses={"feeder": power},
    )
