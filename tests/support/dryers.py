"""A user's flowsheet file: dryers in a row that share a burner. It is linear, and quick to build."""

import pandas as pd
import pyomo.environ as pyo

import dmpc_pyomo as dmpc


def build(
    names=("wet", "dry"), horizon: int = 3, fuel: float = 3.0, least: float = 0.0, noise=None, slow=False, inlet=4.0
):
    scenario = pd.DataFrame({"time": [0, 4], "supply": [fuel, 0.8 * fuel]})
    fs = dmpc.Flowsheet(2, horizon, 1, scenario=scenario, steps=6)
    t = fs.time
    fs.unit = dmpc.Subsystem(names, sample_time={names[0]: 4, names[1]: 2} if slow else None)
    for at, b in enumerate(fs.unit.values()):
        b.moisture = dmpc.State(t, initial=5 - at, bounds=(0, 10))
        b.heat = dmpc.Input(t, initial=max(1, least), bounds=(least, 4), move_weight=0.1)
        b.goal = dmpc.Signal(t, initial=2 - at / 2)
        b.carried = dmpc.Interaction(t) if at else pyo.Param(t, initialize=inlet)
        b.balance = pyo.Constraint(
            t, rule=lambda b, k: b.moisture.dot[k] == 0.2 * (b.carried[k] - b.moisture[k]) - 0.3 * b.heat[k]
        )
        b.cost = dmpc.Cost(t, rule=lambda b, k: (b.moisture[k] - b.goal[k]) ** 2)
        if noise:
            b.probe = dmpc.Measurement(t, rule=lambda b, k: b.moisture[k], noise=noise)
    first, second = fs.unit.values()
    fs.belt = dmpc.Link(source=first.moisture, target=second.carried)
    fs.supply = dmpc.Signal(t, initial=fuel)
    fs.burner = dmpc.SharedResource(t, uses=[first.heat, second.heat], capacity=fs.supply)
    return fs
