"""Chemostats with substrate inhibition that share their substrate, run for profit (hours, g/l).

The growth rate is steep at low concentrations, and the best plans are periodic, with many local optima.
"""

import pyomo.environ as pyo

import dmpc_pyomo as dmpc


def growth(substrate):
    return 0.53 * substrate / (0.12 + substrate + 0.45 * substrate**2)


def build(vessels=3):
    fs = dmpc.Flowsheet(1, 24, 3, name="fermenters", steps=10)
    t = fs.time
    fs.vessel = dmpc.Subsystem(range(vessels))
    for i, b in fs.vessel.items():
        b.X = dmpc.State(t, initial=0.2 + 0.3 * i, bounds=(0, 20))
        b.S = dmpc.State(t, initial=8.0 - i, bounds=(0, 50))
        b.D = dmpc.Input(t, initial=0.05, bounds=(0, 0.6), move_weight=0.1)
        b.strength = dmpc.Input(t, initial=10, bounds=(1, 30), move_weight=1e-4)
        b.fed = pyo.Expression(t, rule=lambda b, k: b.D[k] * b.strength[k])
        b.grown = pyo.Expression(t, rule=lambda b, k: growth(b.S[k]) * b.X[k])
        b.biomass = pyo.Constraint(t, rule=lambda b, k: b.X.dot[k] == b.grown[k] - b.D[k] * b.X[k])
        b.substrate = pyo.Constraint(t, rule=lambda b, k: b.S.dot[k] == b.fed[k] - b.D[k] * b.S[k] - 2.5 * b.grown[k])
        b.cost = dmpc.Cost(t, rule=lambda b, k: 0.05 * b.fed[k] - b.D[k] * b.X[k])
    fs.supply = dmpc.SharedResource(t, uses=[b.fed for b in fs.vessel.values()], capacity=2.5 * vessels)
    return fs
