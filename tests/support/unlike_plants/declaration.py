"""The flowsheet of a described plant."""

from __future__ import annotations

from typing import Any, NamedTuple

import pyomo.environ as pyo

import dmpc_pyomo as dmpc
from unlike_plants.description import Plant, Unit, Values


class Names(NamedTuple):
    """What a flowsheet calls a plant's quantities, in the plant's order."""

    states: list[str]
    inputs: list[str]
    signals: list[str]


def names_of(plant: Plant) -> Names:
    return Names(
        [f"{unit.name}.x[{i}]" for unit in plant.units for i in range(len(unit.states))],
        [f"{unit.name}.u{i}" for unit in plant.units for i in range(len(unit.inputs))],
        [f"s{i}" for i in range(len(plant.noise))],
    )


def declare(plant: Plant) -> dmpc.Flowsheet:
    fs = dmpc.Flowsheet(plant.sample_time, plant.horizon, plant.points)
    t, names = fs.time, names_of(plant).signals
    for name, course in zip(names, plant.forecast(0).T.tolist(), strict=True):
        fs.add_component(name, dmpc.Signal(t, initial=course if plant.has_forecast else course[0]))
    signals = {k: [fs.component(name)[k] for name in names] for k in t}
    nominal = {
        unit.name: unit.outlets([x.initial for x in unit.states], [u.initial for u in unit.inputs])
        for unit in plant.units
    }
    for unit in plant.units:
        fs.add_component(unit.name, block := dmpc.Subsystem())
        _fill(block, t, unit, signals, nominal)
    for unit in plant.units:
        for n, (sender, i) in enumerate(unit.inlets):
            ends = fs.component(sender).component(f"out{i}"), fs.component(unit.name).component(f"in{n}")
            fs.add_component(f"{unit.name}_in{n}", dmpc.Link(*ends))
    for resource, capacity in plant.capacities.items():
        uses = [fs.component(unit.name).component(resource) for unit in plant.units if resource in unit.uses]
        fs.add_component(resource, dmpc.SharedResource(t, uses=uses, capacity=capacity))
    return fs


def _fill(b: Any, t: Any, unit: Unit, signals: dict[float, Values], nominal: dict[str, Values]) -> None:
    places = range(len(unit.states))
    bounds = {i: (state.lower, state.upper) for i, state in enumerate(unit.states)}
    b.x = dmpc.State(t, places, initial=[state.initial for state in unit.states], bounds=bounds)
    inputs = [
        dmpc.Input(t, initial=u.initial, bounds=(u.lower, u.upper), move_weight=u.move_weight) for u in unit.inputs
    ]
    inlets = [dmpc.Interaction(t, initial=nominal[sender][i]) for sender, i in unit.inlets]
    for prefix, components in ("u", inputs), ("in", inlets):
        for i, component in enumerate(components):
            b.add_component(f"{prefix}{i}", component)
    x, u = {k: [b.x[k, i] for i in places] for k in t}, {k: [one[k] for one in inputs] for k in t}
    rates = {k: unit.rates(x[k], u[k], [one[k] for one in inlets], signals[k]) for k in t}
    sent = {k: unit.outlets(x[k], u[k]) for k in t}
    b.balance = pyo.Constraint(t, places, rule=lambda b, k, i: b.x.dot[k, i] == rates[k][i])
    b.cost = dmpc.Cost(t, rule=lambda b, k: unit.cost(x[k], u[k], signals[k]))
    for i in range(len(nominal[unit.name])):
        b.add_component(f"out{i}", pyo.Expression(t, initialize={k: sent[k][i] for k in t}))
    for resource, use in unit.uses.items():
        b.add_component(resource, pyo.Expression(t, initialize={k: use(u[k]) for k in t}))
