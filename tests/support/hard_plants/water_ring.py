"""Districts on a ring main: algebraic heads and flows round a loop that crosses every subsystem (hours, m, m3/h).

Each district has a pump, a junction with a demand, and an elevated tank. Pipe losses are Darcy-Weisbach, smoothed at
zero flow as by Burgschweiger, Gnaedig and Steinbach, Optimization and Engineering 10 (2009). The numbers are ours.
Flows reverse when the demand moves.
"""

import pandas as pd
import pyomo.environ as pyo

import dmpc_pyomo as dmpc

AREA, MAIN, RISER = 150.0, 1e-3, 4e-4


def loss(flow, resistance):
    return resistance * flow * (flow**2 + 4) ** 0.5


def ground(i):
    return 40 + 1.5 * (i % 3)


def demand(i, hour):
    return 60 + 10 * (i % 2) + (50 if i % 2 == 0 and 5 <= hour < 11 else 0) + (45 if i % 2 and 11 <= hour < 16 else 0)


def stage(i, level, pump, head):
    return (0.1, 0.25, 0.15, 0.3)[i % 4] * 9.81 / 3600 / 0.75 * pump * head + 0.5 * (level - 3) ** 2


def build(districts=4):
    fs = dmpc.Flowsheet(1, 12, 2, name="water_ring", steps=20)
    t = fs.time
    fs.district = d = dmpc.Subsystem(range(districts))
    for i, b in d.items():
        b.level = dmpc.State(t, initial=2 + 0.5 * (i % 4), bounds=(0.5, 6))
        b.pump = dmpc.Input(t, initial=60, bounds=(0, 150), move_weight=1e-4)
        b.demand = dmpc.Signal(t, initial=demand(i, 0))
        b.head = pyo.Var(t, initialize=43, bounds=(35, 60))
        b.fill, b.out = pyo.Var(t, initialize=0), pyo.Var(t, initialize=0)
        b.next_head, b.inflow = dmpc.Interaction(t), dmpc.Interaction(t)
        b.tank = pyo.Constraint(t, rule=lambda b, k: AREA * b.level.dot[k] == b.fill[k])
        b.riser = pyo.Constraint(t, rule=lambda b, k, i=i: b.head[k] - ground(i) - b.level[k] == loss(b.fill[k], RISER))
        b.main = pyo.Constraint(t, rule=lambda b, k: b.head[k] - b.next_head[k] == loss(b.out[k], MAIN))
        b.node = pyo.Constraint(t, rule=lambda b, k: b.pump[k] + b.inflow[k] == b.demand[k] + b.fill[k] + b.out[k])
        b.cost = dmpc.Cost(t, rule=lambda b, k, i=i: stage(i, b.level[k], b.pump[k], b.head[k]))
    for i in d:
        after = d[(i + 1) % districts]
        fs.add_component(f"head_{i}", dmpc.Link(source=after.head, target=d[i].next_head))
        fs.add_component(f"flow_{i}", dmpc.Link(source=d[i].out, target=after.inflow))
    hours = range(20)
    fs.scenario = pd.DataFrame({"time": hours, **{f"district[{i}].demand": [demand(i, h) for h in hours] for i in d}})
    return fs
