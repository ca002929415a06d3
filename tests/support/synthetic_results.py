"""Made-up runs and solutions of any size, for testing what is done with results."""

from dataclasses import replace

import numpy as np
import pandas as pd

from dmpc_pyomo.compiler.outline import CouplingOutline, Outline, QuantityOutline
from dmpc_pyomo.files.run import Run
from dmpc_pyomo.files.solution import Solution

HOSTILE = "unit['<b>/../=1+1']"
SAMPLE_TIME = 0.5


def make_run(units=2, steps=12, *, states=("level", "T"), links=0, strategy="price", speed=0.7, trouble=True):
    """`units` is a number or a list of names. Each unit's first state follows a step in its set-point."""
    names = [f"unit[{i}]" for i in range(units)] if isinstance(units, int) else list(units)
    random = np.random.default_rng(0)
    k = np.arange(steps + 1)
    time = pd.Index(k * SAMPLE_TIME, name="time")
    stepped = k >= steps // 4
    response = 1 - speed ** (np.maximum(k - steps // 4, 0) * 20 / max(steps, 1))
    columns, quantities = {}, []
    for name in names:
        size = random.uniform(0.4, 1)
        columns[f"{name}.target"] = 1 + size * stepped
        columns[f"{name}.pump"] = np.minimum(0.5 + size * stepped * (2.5 - 2 * response), 2)
        quantities += [
            QuantityOutline(f"{name}.target", name, "signal"),
            QuantityOutline(f"{name}.pump", name, "input", 0.0, 2.0),
            QuantityOutline(f"{name}.{states[0]}", name, "state", 0.1, 2.1, f"{name}.target"),
        ]
        columns[f"{name}.{states[0]}"] = 1 + size * response
        for state in states[1:]:
            columns[f"{name}.{state}"] = 340 + random.normal(0, 9) * response * (1 - response)
            quantities.append(QuantityOutline(f"{name}.{state}", name, "state", 300.0, np.inf, 340.0))
    columns[f"{names[0]}.{states[0]}.estimate"] = columns[f"{names[0]}.{states[0]}"] + random.normal(0, 0.03, len(k))
    columns["steam.use"] = sum(columns[f"{name}.pump"] for name in names)
    columns["steam.capacity"] = np.full(len(k), columns["steam.use"].max())
    couplings = [CouplingOutline("steam", "resource", tuple(names))]
    for at in range(links):
        stream, member = divmod(at, len(states))
        ends = (names[stream % len(names)], names[(stream + 1) % len(names)])
        couplings.append(CouplingOutline(f"stream[{stream}].{states[member]}", "link", ends))
    prices = {c.name: (random.uniform(0.1, 2) * stepped * (1 - response))[:-1] for c in couplings}
    status, reason = ["converged"] * steps, [""] * steps
    if trouble and steps > 4:
        status[2:4], reason[2:4] = ["early", "fallback"], ["Stopped at the deadline.", f"{names[0]}: NaN"]
    cost = (stepped * (1 - response) ** 2)[:-1]
    table = {
        "status": status,
        "rounds": random.integers(2, 6, steps),
        "seconds": random.uniform(0.01, 0.02, steps),
        "residual": 10 ** random.uniform(-10, -6, steps),
        "cost": cost,
        "reason": reason,
    }
    outline = Outline("plant", SAMPLE_TIME, steps, tuple(names), tuple(quantities), tuple(couplings))
    tables = pd.DataFrame(columns, time), pd.DataFrame(table, time[:-1]), pd.DataFrame(prices, time[:-1])
    return Run(strategy, float(cost.sum()), *tables, 0.25, outline)


def make_live_run():
    """The record of 20 samples of a service: a sensor is dead in 3 to 5, and 8 to 13 are missed. T is not measured."""
    run = make_run(2, 20, trouble=False)
    numbers = np.arange(20)
    is_dead = (numbers >= 3) & (numbers <= 5)
    steps = run.steps.assign(
        started=[f"2025-03-01T00:00:{number:02}.000+00:00" for number in numbers],
        sample=numbers,
        health=np.where(is_dead, "degraded", "controlling"),
        missing=np.where(is_dead, "unit[0].level", ""),
    )
    missed = steps.index[8:14]
    tables = {"steps": steps, "trajectories": run.trajectories, "prices": run.prices}
    return replace(run, **{name: one.drop(missed) for name, one in tables.items()}, modelled=("unit[0].T", "unit[1].T"))


def make_solution(units=2, steps=4):
    run = make_run(units, steps, links=1)
    first = run._outline.subsystems[0]
    history = pd.DataFrame(
        {
            "objective": [9, 5.6, 5.5],
            "residual": [1, 1e-3, 0],
            "gap": [np.inf, 1e-2, np.nan],
            "step": ["qp", "qp", ""],
        },
        pd.RangeIndex(1, 4, name="round"),
    )
    return Solution(
        "price",
        True,
        3,
        5.5,
        values=dict(run.trajectories.items()) | {f"{first}.size": 0.1 + 0.2},
        multipliers={f"{first}.balance": run.prices["steam"] * -2, "float": -np.inf},
        prices=dict(run.prices.items()),
        residuals=dict((run.prices * 1e-9).items()),
        history=history,
        _outline=run._outline,
    )
