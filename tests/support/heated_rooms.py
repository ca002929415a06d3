"""A flowsheet with declared units: rooms that share a boiler through a cold spell."""

import pandas as pd
import pyomo.environ as pyo

import dmpc_pyomo as dmpc

ROOMS = {"hall": (3.0, 298), "office": (1.0, 296), "store": (0.5, 297)}  # loss in kW/K, and the most temperature


def build(boiler=70.0, fans=False, name="Hot water (line 2.1)"):
    """With `fans`, a room's use depends on its temperature too, and so varies within a sample."""
    weather = pd.DataFrame({"time": [0, 4, 10], "outside [°C]": [8, 1, 9]})
    fs = dmpc.Flowsheet(1, 4, 2, name=name, scenario=weather, steps=16, time_unit="h")
    t, units = fs.time, pyo.units
    fs.outside = dmpc.Signal(t, initial=281.15, units=units.K)
    fs.room = dmpc.Subsystem(list(ROOMS))
    for label, b in fs.room.items():
        loss, most = ROOMS[label]
        b.T = dmpc.State(t, initial=294, bounds=(285, most), units=units.K)
        b.heat = dmpc.Input(t, initial=12.85 * loss, bounds=(0, 20 * loss), move_weight=1e-4, units=units.kW)
        b.balance = pyo.Constraint(
            t, rule=lambda b, k, loss=loss: loss * b.T.dot[k] == b.heat[k] - loss * (b.T[k] - fs.outside[k])
        )
        b.cost = dmpc.Cost(t, rule=lambda b, k: (b.T[k] - 294) ** 2)
        b.draw = pyo.Expression(t, rule=lambda b, k: b.heat[k] + 0.3 * units.kW * (b.T[k] / units.K - 294))
    uses = [b.draw if fans else b.heat for b in fs.room.values()]
    fs.boiler = dmpc.SharedResource(t, uses=uses, capacity=boiler)
    return fs
