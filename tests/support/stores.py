"""Stores that lose a fifth of their stock each sample, and share a supply. A test can follow them by hand."""

import pyomo.environ as pyo

import dmpc_pyomo as dmpc

SUPPLY, RATE = 3.0, 0.5


def build(names=("a", "b"), noise=None):
    fs = dmpc.Flowsheet(1, 4, 1, name="stores")
    fs.store = dmpc.Subsystem(list(names))
    for b in fs.store.values():
        b.stock = dmpc.State(fs.time, initial=5, bounds=(0, 20), discrete=True)
        b.order = dmpc.Input(fs.time, initial=1, bounds=(0, 4), rate_limit=RATE, move_weight=0.5)
        b.target = dmpc.Signal(fs.time, initial=10)
        b.balance = pyo.Constraint(fs.time, rule=lambda b, k: b.stock[k] == 0.8 * b.stock.previous[k] + b.order[k])
        b.cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.stock[k] - b.target[k]) ** 2)
        if noise:
            b.gauge = dmpc.Measurement(fs.time, rule=lambda b, k: b.stock[k], noise=noise)
    fs.supply = dmpc.SharedResource(fs.time, uses=[b.order for b in fs.store.values()], capacity=SUPPLY)
    return fs
