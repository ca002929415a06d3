"""A controller in a loop of your own, with a plant that it does not simulate and a sensor that drops out."""

import numpy as np
from scipy.integrate import solve_ivp

import dmpc_pyomo as dmpc
from dmpc_pyomo.flowsheets import steam_park

UNITS = 3


def plant(state, feed, steam):
    """Stands in for the real reactor: one sample of its concentration and temperature."""

    def rates(_, x):
        rate = 1.1 * np.exp(6000 * (1 / 350 - 1 / x[1])) * x[0]
        return [feed * (1 - x[0]) - rate, feed * (320 - x[1]) - 20 * rate + steam]

    return solve_ivp(rates, (0, 0.25), state).y[:, -1]


controller = dmpc.Controller(steam_park.build(units=UNITS), dmpc.Price(deadline=2))
states = {f"unit[{i}]": [0.5, 340] for i in range(UNITS)}
for sample in range(6):
    measured = {f"{unit}.{name}": x for unit, state in states.items() for name, x in zip("cT", state, strict=True)}
    if sample == 3:
        measured["unit[1].T"] = float("nan")

    move = controller.step(measured, signals={"supply": 60})
    print(f"{sample}: {move.status}, steam at {move.prices['steam']:.4f}. {move.reason}")

    # The move is safe whatever its status, so it is always applied.
    states = {unit: plant(x, move.inputs[f"{unit}.feed"], move.inputs[f"{unit}.steam"]) for unit, x in states.items()}
