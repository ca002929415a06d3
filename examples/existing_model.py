"""A pyomo.dae model with no component of ours, taken to a coordinated run.

Run it with Python, or as `dmpc check existing_model.py` and `dmpc run existing_model.py`.
"""

import pandas as pd
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

import dmpc_pyomo as dmpc


def greenhouses():
    """Three greenhouses in a row on one boiler. Time is in hours, temperatures in °C and heat in kW."""
    m = pyo.ConcreteModel(name="greenhouses")
    m.t = ContinuousSet(bounds=(0, 3))
    m.outside = pyo.Param(m.t, default=8, mutable=True)
    m.house = pyo.Block(range(3))
    for house in m.house.values():
        house.temperature = pyo.Var(m.t, initialize=16, bounds=(5, 30))
        house.warming = DerivativeVar(house.temperature, wrt=m.t)
        house.heat = pyo.Var(m.t, initialize=20, bounds=(0, 60))
        house.temperature[0].fix(16)

    def balance(house, t):
        own = house.temperature[t]
        neighbours = [other for i, other in m.house.items() if abs(i - house.index()) == 1]
        through_walls = sum(0.8 * (other.temperature[t] - own) for other in neighbours)
        through_glass = (1.5 + 0.002 * own**2) * (own - m.outside[t])
        return 4 * house.warming[t] == house.heat[t] + through_walls - through_glass

    def discomfort(m, t):
        wishes = zip(m.house.values(), (18, 22, 20), strict=True)
        return sum((house.temperature[t] - wish) ** 2 + 0.01 * house.heat[t] for house, wish in wishes)

    for house in m.house.values():
        house.balance = pyo.Constraint(m.t, rule=balance)
    m.boiler = pyo.Constraint(m.t, rule=lambda m, t: sum(house.heat[t] for house in m.house.values()) <= 100)
    m.discomfort = Integral(m.t, rule=discomfort)
    m.cost = pyo.Objective(expr=m.discomfort)
    return m


def build():
    m = greenhouses()
    frost = pd.DataFrame({"outside": [8, 0]}, index=pd.Index([0, 2], name="time"))
    return dmpc.decompose(
        m, [m.house], time=m.t, inputs=[m.house[:].heat], sample_time=0.5, move_weight=1e-3, scenario=frost, steps=8
    )


if __name__ == "__main__":
    run = dmpc.simulate(build())
    heat = run.trajectories.filter(like="heat")
    print(heat.join(run.prices["boiler"]).join(run.steps[["status", "rounds"]]).dropna().round(2))
