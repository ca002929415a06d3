"""Non-convex steady-state networks in plain Pyomo, each from a flat start. A builder returns (model, blocks)."""

from __future__ import annotations

import math

import numpy as np
import pyomo.environ as pyo


def gas_network(regions=3, nodes=6, seed=0):
    """Meshed regions with Weymouth pipes, a well and a compressor each, and a shared power supply.

    Pressures are in bar, flows in kg/s and power in MW. Every pressure starts at 55 and every flow at 1.
    """
    random = np.random.default_rng(seed)
    m = pyo.ConcreteModel(name="gas")
    m.region = pyo.Block(range(regions))
    pipes = [((r, n), (r, n + 1)) for r in range(regions) for n in range(1, nodes - 1)]
    pipes += [((r, 1), (r, int(random.integers(3, nodes)))) for r in range(regions)]
    pipes += [((r, nodes - 2), ((r + 1) % regions, 2)) for r in range(regions)]
    for r, b in m.region.items():
        b.pressure = pyo.Var(range(nodes), bounds=(40, 70), initialize=55)
        b.flow = pyo.Var([i for i, (start, _) in enumerate(pipes) if start[0] == r], initialize=1)
        b.supply = pyo.Var(bounds=(0, 14 * nodes), initialize=1)
        b.power = pyo.Var(bounds=(0, None), initialize=1)
        b.pressure[0].setub(float(random.uniform(42, 50)))
        b.pressure[0].set_value(41)

    def flow(i):
        return m.region[pipes[i][0][0]].flow[i]

    for r, b in m.region.items():
        b.weymouth, b.balance = pyo.Constraint(b.flow.index_set()), pyo.Constraint(range(1, nodes))
        for i in b.flow:
            start, end = (m.region[region].pressure[node] for region, node in pipes[i])
            b.weymouth[i] = start**2 - end**2 == random.uniform(0.6, 2.0) * flow(i) * pyo.sqrt(flow(i) ** 2 + 0.01)
        for n in range(1, nodes):
            entering = sum(flow(i) for i, (_, end) in enumerate(pipes) if end == (r, n)) + (b.supply if n == 1 else 0)
            leaving = sum(flow(i) for i, (start, _) in enumerate(pipes) if start == (r, n))
            b.balance[n] = entering - leaving == random.uniform(20, 60) / nodes
        b.compression = pyo.Constraint(expr=b.power == 0.6 * b.supply * ((b.pressure[1] / b.pressure[0]) ** 0.23 - 1))
        b.boost = pyo.Constraint(expr=b.pressure[1] >= b.pressure[0])
        b.cost = pyo.Expression(expr=random.uniform(2, 4) * b.supply + 0.01 * b.supply**2 + 12 * b.power)
    m.power = pyo.Constraint(expr=sum(b.power for b in m.region.values()) <= 1.2 * regions)
    m.cost = pyo.Objective(expr=sum(b.cost for b in m.region.values()))
    return m, list(m.region.values())


def power_network(areas=3, buses=5, seed=0):
    """AC optimal power flow in polar form and per unit, with line ratings. Voltages start at 1 and all else at 0."""
    random = np.random.default_rng(seed)
    m = pyo.ConcreteModel(name="power")
    m.area = pyo.Block(range(areas))
    ends = [((a, n), (a, (n + 1) % buses)) for a in range(areas) for n in range(buses)]
    ends += [((a, 1), ((a + 1) % areas, buses - 1)) for a in range(areas)]
    ends += [((a, 2), ((a + 2) % areas, 3)) for a in range(0, areas, 2)]
    lines = [(*pair, 1 / complex(random.uniform(0.01, 0.04), random.uniform(0.06, 0.2))) for pair in ends]
    generators = (0, buses // 2)
    for b in m.area.values():
        b.voltage = pyo.Var(range(buses), bounds=(0.94, 1.06), initialize=1)
        b.angle = pyo.Var(range(buses), initialize=0)
        b.active_power = pyo.Var(generators, bounds=(0, 0.45 * buses), initialize=0)
        b.reactive_power = pyo.Var(generators, bounds=(-0.2 * buses, 0.2 * buses), initialize=0)
    m.area[0].angle[0].fix(0)

    def sent(here, there, admittance):
        (v, angle), (w, other) = ((m.area[a].voltage[n], m.area[a].angle[n]) for a, n in (here, there))
        g, s, cos, sin = admittance.real, admittance.imag, pyo.cos(angle - other), pyo.sin(angle - other)
        return g * v**2 - v * w * (g * cos + s * sin), -(s + 0.01) * v**2 - v * w * (g * sin - s * cos)

    for a, b in m.area.items():
        b.real, b.reactive = pyo.Constraint(range(buses)), pyo.Constraint(range(buses))
        b.rating = pyo.ConstraintList()
        for n in range(buses):
            flows = [sent(i, j, y) for *pair, y in lines for i, j in (pair, pair[::-1]) if i == (a, n)]
            load = random.uniform(0.2, 0.6)
            p, q = (b.active_power[n], b.reactive_power[n]) if n in generators else (0, 0)
            b.real[n] = p - sum(flow[0] for flow in flows) == load
            b.reactive[n] = q - sum(flow[1] for flow in flows) == load * random.uniform(0.2, 0.4)
        for here, there, admittance in lines:
            if here[0] == a != there[0]:
                p, q = sent(here, there, admittance)
                b.rating.add(p**2 + q**2 <= 0.5**2)
        prices = [(random.uniform(100, 1100), random.uniform(1000, 4000)) for _ in generators]
        b.cost = pyo.Expression(
            expr=sum(c2 * p**2 + c1 * p for (c2, c1), p in zip(prices, b.active_power.values(), strict=True))
        )
    m.cost = pyo.Objective(expr=sum(b.cost for b in m.area.values()))
    return m, list(m.area.values())


def recycle_flowsheet(reactors=2, seed=0):
    """A mixer, reactors for A -> B -> C, a flash and a purge, joined by Arcs, for the most profit.

    Flows are in mol/s and all start at 1; fractions start at a third, and temperatures at 350 K.
    """
    from pyomo.network import Arc, Port

    random = np.random.default_rng(seed)
    species = ["A", "B", "C"]
    m = pyo.ConcreteModel(name="recycle")

    def stream(block, name):
        flow = pyo.Var(species, bounds=(0, 100), initialize=1)
        block.add_component(name, flow)
        block.add_component(f"{name}_port", Port(initialize={"flow": flow}))
        return flow

    def fractions(block, name, flow):
        x = pyo.Var(species, bounds=(0, 1), initialize=1 / 3)
        block.add_component(name, x)
        rule = lambda b, s: x[s] * sum(flow.values()) == flow[s]  # noqa: E731
        block.add_component(f"{name}_definition", pyo.Constraint(species, rule=rule))
        return x

    m.mixer, m.reactor, m.flash, m.purge = pyo.Block(), pyo.Block(range(reactors)), pyo.Block(), pyo.Block()
    b = m.mixer
    b.feed = pyo.Var(bounds=(1, 10), initialize=1)
    back, out = stream(b, "recycle"), stream(b, "outlet")
    b.balance = pyo.Constraint(
        species, rule=lambda b, s: out[s] == back[s] + {"A": 0.98, "B": 0, "C": 0.02}[s] * b.feed
    )
    for b in m.reactor.values():
        inlet, outlet = stream(b, "inlet"), stream(b, "outlet")
        x = fractions(b, "fraction", outlet)
        b.temperature = pyo.Var(bounds=(320, 400), initialize=350)
        b.rate = pyo.Var([1, 2], bounds=(0, None), initialize=1)
        b.duty = pyo.Var(initialize=1)
        holdup, warmth = random.uniform(16, 28) / reactors, 1 / 350 - 1 / b.temperature
        b.first = pyo.Constraint(expr=b.rate[1] == holdup * 0.4 * pyo.exp(5000 * warmth) * x["A"])
        b.second = pyo.Constraint(expr=b.rate[2] == holdup * 0.06 * pyo.exp(7500 * warmth) * x["B"])
        made = {"A": -b.rate[1], "B": b.rate[1] - b.rate[2], "C": b.rate[2]}
        b.balance = pyo.Constraint(species, rule={s: outlet[s] == inlet[s] + made[s] for s in species})
        b.heating = pyo.Constraint(expr=b.duty == 0.15 * sum(inlet.values()) * (b.temperature - 310) / reactors)
    b = m.flash
    inlet, vapour, liquid = (stream(b, name) for name in ("inlet", "vapour", "liquid"))
    y, x = fractions(b, "y", vapour), fractions(b, "x", liquid)
    b.temperature = pyo.Var(bounds=(320, 420), initialize=350)
    b.duty = pyo.Var(initialize=1)
    boiling = {"A": random.uniform(315, 330), "B": 385, "C": 420}
    b.balance = pyo.Constraint(species, rule=lambda b, s: inlet[s] == vapour[s] + liquid[s])
    b.equilibrium = pyo.Constraint(
        species, rule=lambda b, s: y[s] == x[s] * pyo.exp(math.log(4e4) * (1 - boiling[s] / b.temperature))
    )
    b.boiling = pyo.Constraint(expr=b.duty == 30 * sum(vapour.values()))
    b.purity = pyo.Constraint(expr=x["A"] <= 0.15)
    b = m.purge
    entering, kept = stream(b, "inlet"), stream(b, "outlet")
    b.share = pyo.Var(bounds=(0.02, 1), initialize=0.5)
    b.split = pyo.Constraint(species, rule=lambda b, s: kept[s] == (1 - b.share) * entering[s])

    outlets = [m.mixer.outlet_port, *(b.outlet_port for b in m.reactor.values()), m.flash.vapour_port]
    inlets = [*(b.inlet_port for b in m.reactor.values()), m.flash.inlet_port, m.purge.inlet_port]
    joined = [*zip(outlets, inlets, strict=True), (m.purge.outlet_port, m.mixer.recycle_port)]
    m.stream = Arc(range(len(joined)), rule=lambda m, i: {"source": joined[i][0], "destination": joined[i][1]})
    duty = m.flash.duty + sum(b.duty for b in m.reactor.values())
    m.steam = pyo.Constraint(expr=duty <= random.uniform(250, 400))
    m.profit = pyo.Objective(expr=10 * liquid["B"] - 3 * m.mixer.feed - 0.02 * duty, sense=pyo.maximize)
    return m, [m.mixer, *m.reactor.values(), m.flash, m.purge]
