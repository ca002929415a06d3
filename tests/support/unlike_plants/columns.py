"""Binary distillation columns that share steam. Each later one is fed in part by the bottoms of the one before."""

from __future__ import annotations

from typing import Any

import numpy as np

from unlike_plants.description import Input, Plant, State, Unit, Values

EXTRA_TRAYS = 0, -2, 2, -4, 4, -1, 1, -3, 3
TRAY_HOLDUP, END_HOLDUP = 0.5, 2  # the ends are the reboiler and the condenser
SETTLING_TIME = 2000


def describe(columns: int = 3, horizon: int = 20, trays: int = 40) -> Plant:
    """The signals are the feed's flow, which rises at sample 6, and its composition, which falls at 13."""
    return Plant(
        units=[_column(j, trays + 1 + EXTRA_TRAYS[j % len(EXTRA_TRAYS)]) for j in range(columns)],
        capacities={"steam": 3.1 * columns},
        signals=lambda sample: [1.0 if sample < 6 else 1.08, 0.5 if sample < 13 else 0.47],
        noise=[0.005, 0.003],
        sample_time=2.0,
        horizon=horizon,
        points=2,
    ).settled(SETTLING_TIME)


def _column(j: int, stages: int) -> Unit:
    """The states are the liquid's compositions from the reboiler up. The inputs are the reflux and the distillate."""
    volatility, feed_stage = 1.5 + 0.03 * j, stages // 2

    def rates(x: Values, inputs: Values, inlets: Values, signals: Values) -> list[Any]:
        (reflux, distillate), (feed, z) = inputs, signals
        if inlets:
            fresh, (bottoms, x_bottoms) = 0.5 * feed, inlets
            feed = fresh + bottoms
            z = (fresh * (2 * z - 0.02) + bottoms * x_bottoms) / feed
        y = [volatility * one / (1 + (volatility - 1) * one) for one in x]
        boilup, below_feed = reflux + distillate, reflux + feed
        changes = [(below_feed * x[1] - boilup * y[0] - (feed - distillate) * x[0]) / END_HOLDUP]
        for i in range(1, stages - 1):
            entering, leaving = (below_feed if tray <= feed_stage else reflux for tray in (i + 1, i))
            net = entering * x[i + 1] - leaving * x[i] + boilup * (y[i - 1] - y[i])
            changes.append((net + feed * z if i == feed_stage else net) / TRAY_HOLDUP)
        return [*changes, boilup * (y[-2] - x[-1]) / END_HOLDUP]

    return Unit(
        name=f"column{j}",
        states=[State(x, 0, 1) for x in np.linspace(0.01, 0.99, stages).tolist()],
        inputs=[Input(2.6, 1, 4, move_weight=2), Input(0.49, 0.2, 0.8, move_weight=20)],
        rates=rates,
        cost=lambda x, u, signals: 1e4 * ((x[-1] - 0.99) ** 2 + (x[0] - 0.01) ** 2) + 0.05 * (u[0] + u[1]),
        inlets=[(f"column{j - 1}", 0), (f"column{j - 1}", 1)] if j else [],
        outlets=lambda x, u: [1 - u[1], x[0]],
        uses={"steam": lambda u: u[0] + u[1]},
    )
