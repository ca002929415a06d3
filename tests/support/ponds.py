"""Small nonlinear plants for the tests of several rates and of estimation."""

import pyomo.environ as pyo

import dmpc_pyomo as dmpc

PUMPS = [f"pond[{i}].pump" for i in range(3)]
LEVELS = [f"pond[{i}].level" for i in range(3)]
AREAS, LEAKS, TARGETS = (1, 2, 3), (0.5, 0.65, 0.8), (1.5, 2.0, 2.5)


def cascade(rates=(1, 2, 4), base=1, horizon=8, points=2, supply=1.25, noise=None, leaking=1.0):
    """Three ponds that drain into one another, and share their pumps' supply."""
    fs = dmpc.Flowsheet(base, horizon, points)
    t = fs.time
    fs.pond = dmpc.Subsystem(range(3), sample_time=rates and dict(enumerate(rates)))
    fs.supply = dmpc.Signal(t, initial=supply)
    for i, b in fs.pond.items():
        b.level = dmpc.State(t, initial=1, bounds=(0.1, 4))
        b.pump = dmpc.Input(t, initial=0.3, bounds=(0, 2), move_weight=0.5)
        b.outflow = pyo.Expression(t, rule=lambda b, k: leaking * LEAKS[b.index()] * pyo.sqrt(b.level[k]))
        b.cost = dmpc.Cost(t, rule=lambda b, k: (b.level[k] - TARGETS[b.index()]) ** 2)
        if i:
            b.inflow = dmpc.Interaction(t)
            b.pipe = dmpc.Link(source=fs.pond[i - 1].outflow, target=b.inflow)
        if noise is not None:
            b.gauge = dmpc.Measurement(t, rule=lambda b, k: b.level[k], noise=noise)

        @b.Constraint(t)
        def balance(b, k, i=i):
            return AREAS[i] * b.level.dot[k] == b.pump[k] + (b.inflow[k] if i else 0) - b.outflow[k]

    fs.water = dmpc.SharedResource(t, uses=[b.pump for b in fs.pond.values()], capacity=fs.supply)
    return fs


def spillway(limit="bound", fed=True):
    """A fast feeder wants to send more than a slow basin can take under its level of 1.5."""
    fs = dmpc.Flowsheet(1, 8, 2)
    t = fs.time
    fs.feeder, fs.basin = dmpc.Subsystem(), dmpc.Subsystem(sample_time=4)
    feeder, basin = fs.feeder, fs.basin
    feeder.flow = dmpc.Input(t, initial=0.5, bounds=(0, 3), move_weight=0.1)
    feeder.cost = dmpc.Cost(t, rule=lambda b, k: (b.flow[k] - 2) ** 2)
    basin.level = dmpc.State(t, initial=1, bounds=(0, None if limit == "constraint" else 1.5), soft=limit == "soft")
    basin.gate = dmpc.Input(t, initial=0.5, bounds=(0, 0.8), move_weight=1)
    basin.cost = dmpc.Cost(t, rule=lambda b, k: 0.01 * (b.level[k] - 1) ** 2)
    if limit == "constraint":
        basin.top = pyo.Constraint(t, rule=lambda b, k: b.level[k] ** 2 <= 1.5**2)
    basin.inflow = dmpc.Interaction(t) if fed else dmpc.Signal(t, initial=0.5)
    if fed:
        fs.channel = dmpc.Link(source=feeder.flow, target=basin.inflow)
    basin.balance = pyo.Constraint(t, rule=lambda b, k: b.level.dot[k] == b.inflow[k] - b.gate[k] * b.level[k] ** 0.5)
    return fs


def pond(leak=0.5, level=1.0, unit=1.0, seen="level"):
    """One pond, whose level counts in `unit` metres."""
    fs = dmpc.Flowsheet(1, 5, 2)
    t = fs.time
    fs.pond = b = dmpc.Subsystem()
    b.leak = pyo.Param(initialize=leak, mutable=True)
    b.rain = dmpc.Signal(t, initial=0.0)
    b.level = dmpc.State(t, initial=level / unit, bounds=(0, 4 / unit))
    b.pump = dmpc.Input(t, initial=0.5, bounds=(0, 2), move_weight=0.5)
    b.outflow = pyo.Var(t, initialize=0.5)
    b.weir = pyo.Constraint(t, rule=lambda b, k: b.outflow[k] == b.leak * pyo.sqrt(unit * b.level[k]))
    b.balance = pyo.Constraint(t, rule=lambda b, k: unit * b.level.dot[k] == b.pump[k] + b.rain[k] - b.outflow[k])
    b.cost = dmpc.Cost(t, rule=lambda b, k: (unit * b.level[k] - 1.5) ** 2)
    b.gauge = dmpc.Measurement(t, rule=lambda b, k: b.component(seen)[k], noise=0.002 / unit)
    return fs
