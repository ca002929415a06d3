"""Plants unlike the built-in ones, for which the default settings must hold too."""

import math

import pandas as pd
import pyomo.environ as pyo
from pyomo.network import Port

import dmpc_pyomo as dmpc


def tanks(cost=1.0, flow=1.0, move_weight=0.5, **options):
    """The two tanks of the manual. `flow` is the unit in which the coupled flows are written."""
    fs = dmpc.Flowsheet(sample_time=1, horizon=8, collocation_points=3, steps=8, **options)
    t = fs.time
    fs.tank = dmpc.Subsystem(range(2))
    for b in fs.tank.values():
        b.level = dmpc.State(t, initial=1, bounds=(0.1, 4))
        b.pump = dmpc.Input(t, initial=0.5 * flow, bounds=(0, 2 * flow), move_weight=cost * move_weight / flow**2)
        b.target = dmpc.Signal(t, initial=2.5)
        b.outflow = pyo.Expression(t, rule=lambda b, k: 0.5 * flow * pyo.sqrt(b.level[k]))
        b.cost = dmpc.Cost(t, rule=lambda b, k: cost * (b.level[k] - b.target[k]) ** 2)
    upper, lower = fs.tank.values()
    lower.inflow = dmpc.Interaction(t)
    upper.balance = pyo.Constraint(t, rule=lambda b, k: flow * b.level.dot[k] == b.pump[k] - b.outflow[k])
    lower.balance = pyo.Constraint(
        t, rule=lambda b, k: b.level.dot[k] == (b.pump[k] + b.inflow[k] - b.outflow[k]) / flow
    )
    fs.pipe = dmpc.Link(source=upper.outflow, target=lower.inflow)
    fs.water = dmpc.SharedResource(t, uses=[upper.pump, lower.pump], capacity=1.2 * flow)
    return fs


def passive_middle():
    """A heater, a pipe and a mixer with no input and no cost, and a consumer."""
    fs = dmpc.Flowsheet(0.5, 10, 2, steps=10)
    t = fs.time
    fs.heater, fs.pipe, fs.mixer, fs.room = (dmpc.Subsystem() for _ in range(4))
    heater, pipe, mixer, room = fs.heater, fs.pipe, fs.mixer, fs.room
    heater.T = dmpc.State(t, initial=320, bounds=(280, 370))
    heater.duty = dmpc.Input(t, initial=2e4, bounds=(0, 1e5), move_weight=1e-9)
    heater.balance = pyo.Constraint(t, rule=lambda b, k: b.T.dot[k] == b.duty[k] / 1e3 - (b.T[k] - 300))
    pipe.T, pipe.inlet = dmpc.State(t, initial=318), dmpc.Interaction(t)
    pipe.balance = pyo.Constraint(t, rule=lambda b, k: b.T.dot[k] == 2 * (b.inlet[k] - b.T[k]) - 4e-10 * b.T[k] ** 4)
    mixer.inlet, mixer.outlet = dmpc.Interaction(t), pyo.Var(t)
    mixer.blend = pyo.Constraint(t, rule=lambda b, k: b.outlet[k] ** 2 == 0.8 * b.inlet[k] ** 2 + 0.2 * 290**2)
    mixer.outlet.setlb(200)
    room.T, room.supply = dmpc.State(t, initial=295), dmpc.Interaction(t)
    room.fan = dmpc.Input(t, initial=0.3, bounds=(0.05, 1), move_weight=5)
    room.balance = pyo.Constraint(t, rule=lambda b, k: b.T.dot[k] == b.fan[k] * (b.supply[k] - b.T[k]) - (b.T[k] - 285))
    room.cost = dmpc.Cost(t, rule=lambda b, k: (b.T[k] - 299) ** 2 + 20 * b.fan[k] ** 2)
    fs.first, fs.second = dmpc.Link(heater.T, pipe.inlet), dmpc.Link(pipe.T, mixer.inlet)
    fs.third = dmpc.Link(mixer.outlet, room.supply)
    return fs


def pendulums(horizon=20):
    """Upright pendulums joined by a spring. Left alone, a deviation grows e^12 times over the horizon."""
    fs = dmpc.Flowsheet(0.15, horizon, 3, steps=12)
    t = fs.time
    fs.arm = dmpc.Subsystem(range(2))
    for i, b in fs.arm.items():
        b.angle, b.speed = dmpc.State(t, initial=(0.3, -0.15)[i]), dmpc.State(t, initial=0)
        b.torque = dmpc.Input(t, initial=0, bounds=(-8, 8), move_weight=1e-3)
        b.other = dmpc.Interaction(t)
        b.turn = pyo.Constraint(t, rule=lambda b, k: b.angle.dot[k] == b.speed[k])

        @b.Constraint(t)
        def swing(b, k):
            return b.speed.dot[k] == 18 * pyo.sin(b.angle[k]) + 2 * (b.other[k] - b.angle[k]) + b.torque[k]

        b.cost = dmpc.Cost(t, rule=lambda b, k: 10 * b.angle[k] ** 2 + 0.1 * b.speed[k] ** 2, integral=True)
    for i, b in fs.arm.items():
        b.spring = dmpc.Link(fs.arm[1 - i].angle, b.other)
    return fs


def exothermic_pair(water=210):
    """Two reactors held at their unstable middle steady state, on one cooling water main."""
    fs = dmpc.Flowsheet(0.1, 15, 2, steps=10)
    t = fs.time
    fs.reactor = dmpc.Subsystem(range(2))
    for i, b in fs.reactor.items():
        b.c = dmpc.State(t, initial=0.5, bounds=(0, 1))
        b.T = dmpc.State(t, initial=(351, 346)[i], bounds=(300, 400))
        b.jacket = dmpc.Input(t, initial=300, bounds=(270, 330), move_weight=0.01, rate_limit=15)
        b.rate = pyo.Expression(t, rule=lambda b, k: 7.2e10 * pyo.exp(-8750 / b.T[k]) * b.c[k])
        b.cooling = pyo.Expression(t, rule=lambda b, k: 2.092 * (b.T[k] - b.jacket[k]))
        b.mass = pyo.Constraint(t, rule=lambda b, k: b.c.dot[k] == 1 - b.c[k] - b.rate[k])
        b.heat = pyo.Constraint(t, rule=lambda b, k: b.T.dot[k] == 350 - b.T[k] + 209.2 * b.rate[k] - b.cooling[k])
        b.cost = dmpc.Cost(t, rule=lambda b, k: (b.T[k] - 350) ** 2)
    fs.water = dmpc.SharedResource(t, uses=[b.cooling for b in fs.reactor.values()], capacity=water)
    return fs


def fans(units=6):
    """Power grows with the cube of a fan's speed, through an algebraic variable, on a feeder that sags."""
    fs = dmpc.Flowsheet(1, 8, 2, steps=10, control_horizon=4)
    t = fs.time
    fs.cell = dmpc.Subsystem(range(units))
    for i, b in fs.cell.items():
        b.T = dmpc.State(t, initial=35 + i)
        b.speed = dmpc.Input(t, initial=0.5, bounds=(0, 1), move_weight=2, rate_limit=0.3)
        b.power = pyo.Var(t)
        b.drive = pyo.Constraint(t, rule=lambda b, k: b.power[k] == 4e4 * b.speed[k] ** 3)
        b.balance = pyo.Constraint(t, rule=lambda b, k, i=i: b.T.dot[k] == 3 + i / 4 - 0.5 * b.speed[k] * (b.T[k] - 20))
        b.cost = dmpc.Cost(t, rule=lambda b, k: (b.T[k] - 29) ** 2)
    fs.supply = dmpc.Signal(t, initial=1.5e4 * units)
    fs.feeder = dmpc.SharedResource(t, uses=[b.power for b in fs.cell.values()], capacity=fs.supply)
    fs.scenario = pd.DataFrame({"time": [0, 5], "supply": [1.5e4 * units, 0.8e4 * units]})
    return fs


def ring(units=5):
    """Each cell exchanges heat, non-linearly, with both of its neighbours. Every other cell has a heater."""
    fs = dmpc.Flowsheet(0.5, 8, 2, steps=10)
    t = fs.time
    fs.cell = dmpc.Subsystem(range(units))
    for i, b in fs.cell.items():
        b.x = dmpc.State(t, initial=1 + 0.3 * math.sin(3 * i), bounds=(0, 1.7))
        b.near = dmpc.Interaction(t, ["left", "right"])
        b.u = dmpc.Input(t, initial=0, bounds=(0, 3 if i % 2 == 0 else 0), move_weight=0.1)

        @b.Constraint(t)
        def balance(b, k):
            exchange = sum(b.near[k, side] ** 2 - b.x[k] ** 2 for side in ("left", "right"))
            return b.x.dot[k] == 0.4 * exchange - 0.3 * b.x[k] + b.u[k]

        b.cost = dmpc.Cost(t, rule=lambda b, k, i=i: (b.x[k] - 1.6 - 0.2 * math.cos(i)) ** 2)
    for i, b in fs.cell.items():
        b.from_left = dmpc.Link(fs.cell[(i - 1) % units].x, b.near[:, "left"])
        b.from_right = dmpc.Link(fs.cell[(i + 1) % units].x, b.near[:, "right"])
    return fs


def blending():
    """Index sets, Ports, an economic cost, equalities among the inputs, and a terminal constraint."""
    fs = dmpc.Flowsheet(1, 6, 2, steps=6)
    t, species = fs.time, ["a", "b"]
    fs.mixer, fs.store = dmpc.Subsystem(), dmpc.Subsystem()
    mixer, store = fs.mixer, fs.store
    mixer.share = dmpc.Input(t, species, initial=0.5, bounds=(0, 1), move_weight={"a": 0.1, "b": 0.2})
    mixer.whole = pyo.Constraint(t, rule=lambda b, k: sum(b.share[k, s] for s in species) == 1)
    mixer.held = dmpc.State(t, species, initial={"a": 0.2, "b": 0.8})
    mixer.balance = pyo.Constraint(t, species, rule=lambda b, k, s: b.held.dot[k, s] == b.share[k, s] - b.held[k, s])
    mixer.cost = dmpc.Cost(t, rule=lambda b, k: 0.05 * b.share[k, "a"])
    mixer.outlet = Port(initialize={"x": mixer.held})
    store.feed = dmpc.Interaction(t, species)
    store.inlet = Port(initialize={"x": store.feed})
    store.quality = dmpc.State(t, initial=0.3)
    store.balance = pyo.Constraint(
        t, rule=lambda b, k: b.quality.dot[k] == b.feed[k, "a"] / (1 + b.feed[k, "b"]) - b.quality[k]
    )
    store.cost = dmpc.Cost(t, rule=lambda b, k: (b.quality[k] - 0.5) ** 2)
    store.last = dmpc.Cost(t, rule=lambda b, k: 3 * b.feed[k, "b"] ** 2, terminal=True)
    store.arrive = pyo.Constraint(expr=store.quality[t.last()] == 0.55)
    fs.stream = dmpc.Link(mixer.outlet, store.inlet)
    return fs


def batteries(units=6):
    """Linear costs and a tariff: the plan is at its bounds nearly everywhere."""
    fs = dmpc.Flowsheet(1, 10, 1, steps=8)
    t = fs.time
    fs.tariff = dmpc.Signal(t, initial=lambda b, k: 1 + 0.5 * math.sin(k))
    fs.battery = dmpc.Subsystem(range(units))
    for i, b in fs.battery.items():
        b.charge = dmpc.State(t, initial=0.3 + 0.1 * i, bounds=(0, 2))
        b.power = dmpc.Input(t, initial=0, bounds=(-1, 1), move_weight=1e-3)
        b.balance = pyo.Constraint(t, rule=lambda b, k, i=i: b.charge.dot[k] == b.power[k] - 0.01 * i * b.charge[k])
        b.cost = dmpc.Cost(t, rule=lambda b, k: fs.tariff[k] * b.power[k])
    fs.grid = dmpc.SharedResource(t, uses=[b.power for b in fs.battery.values()], capacity=2, minimum=-2.5)
    return fs


def passive_end():
    """A basin with no input and no cost at the end of the line, where the true price is zero."""
    fs = tanks()
    t = fs.time
    fs.basin = b = dmpc.Subsystem()
    b.level, b.inflow = dmpc.State(t, initial=1), dmpc.Interaction(t)
    b.balance = pyo.Constraint(t, rule=lambda b, k: b.level.dot[k] == b.inflow[k] - 0.4 * b.level[k] ** 2)
    fs.drain = dmpc.Link(fs.tank[1].outflow, b.inflow)
    return fs


def pipeline():
    """Compressors in a row, in Pa and W. Each section needs the pressure before it and the flow after it."""
    fs = dmpc.Flowsheet(600, 10, 2, steps=8, scenario=pd.DataFrame({"time": [0, 2400], "demand": [50, 61]}))
    t = fs.time
    fs.section, fs.demand = dmpc.Subsystem(range(4)), dmpc.Signal(t, initial=50)
    for b in fs.section.values():
        b.pressure = dmpc.State(t, initial=5e6, bounds=(4.5e6, 7e6))
        b.ratio = dmpc.Input(t, initial=1.1, bounds=(1, 1.5), move_weight=1e6)
        b.flow = pyo.Var(t, initialize=50, bounds=(1, None))
        b.power = pyo.Expression(t, rule=lambda b, k: 5e5 * b.flow[k] * (b.ratio[k] ** 0.23 - 1))
        b.cost = dmpc.Cost(t, rule=lambda b, k: b.power[k] + 1e-6 * (b.pressure[k] - 5e6) ** 2)
    for i, b in fs.section.items():
        if i > 0:
            b.suction = dmpc.Interaction(t)
            b.inlet = dmpc.Link(fs.section[i - 1].pressure, b.suction)
        if i < 3:
            b.offtake = dmpc.Interaction(t)
            b.outlet = dmpc.Link(fs.section[i + 1].flow, b.offtake)
        suction, offtake = b.suction if i > 0 else dict.fromkeys(t, 5e6), b.offtake if i < 3 else fs.demand

        @b.Constraint(t)
        def friction(b, k, suction=suction):
            return (b.ratio[k] * suction[k]) ** 2 - b.pressure[k] ** 2 == 2.1e9 * b.flow[k] ** 2

        @b.Constraint(t)
        def line_pack(b, k, offtake=offtake):
            return b.pressure.dot[k] == 12 * (b.flow[k] - offtake[k])

    fs.grid = dmpc.SharedResource(t, uses=[b.power for b in fs.section.values()], capacity=4e6)
    return fs


def economic_cascade():
    """Van de Vusse reactors that maximise their product, a cost that curves downward."""
    fs = dmpc.Flowsheet(0.005, 15, 2, steps=2)
    t = fs.time
    fs.reactor = dmpc.Subsystem(range(3))
    for i, b in fs.reactor.items():
        initial, bounds = {"A": 1, "B": 0.5, "T": 380}, {"A": (0, 6), "B": (0, 3), "T": (330, 400)}
        b.x = dmpc.State(t, list(initial), initial=initial, bounds=bounds)
        b.heat = dmpc.Input(t, initial=0, bounds=(-9000, 3000), move_weight=1e-9)
        if i == 0:
            b.flow = dmpc.Input(t, initial=15, bounds=(5, 60), move_weight=1e-2)
        else:
            b.flow, b.feed = dmpc.Interaction(t), dmpc.Interaction(t, list(initial))
            b.pump, b.pipe = dmpc.Link(fs.reactor[i - 1].flow, b.flow), dmpc.Link(fs.reactor[i - 1].x, b.feed)

        @b.Constraint(t, list(initial))
        def balance(b, k, name):
            a, product, temperature = (b.x[k, one] for one in "ABT")
            series, side = 1.287e12 * pyo.exp(-9758.3 / temperature), 9.043e9 * pyo.exp(-8560 / temperature) * a**2
            heating = b.heat[k] / 28.1 - (series * (4.2 * a - 11 * product) - 41.85 * side) / 2.81
            made = {"A": -series * a - side, "B": series * (a - product), "T": heating}[name]
            feed = b.feed[k, name] if b.index() else {"A": 5.1, "B": 0, "T": 378}[name]
            return b.x.dot[k, name] == b.flow[k] * (feed - b.x[k, name]) + made

    fs.reactor[2].cost = dmpc.Cost(t, rule=lambda b, k: -b.flow[k] * b.x[k, "B"])
    fs.cooling = dmpc.SharedResource(t, uses=[b.heat for b in fs.reactor.values()], minimum=-12000)
    return fs


def zero_move_weight():
    return tanks(move_weight=0.0)


UNUSUAL = [
    tanks,
    passive_middle,
    passive_end,
    pendulums,
    exothermic_pair,
    fans,
    ring,
    blending,
    batteries,
    zero_move_weight,
    pipeline,
    economic_cascade,
]
