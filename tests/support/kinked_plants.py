"""Plants with a kink or a root in a balance, and their answers by other means."""

import numpy as np
import pyomo.environ as pyo
from scipy import optimize

import dmpc_pyomo as dmpc

EFFICIENCY = 0.9
STORED = {
    "minimum": lambda p: dmpc.minimum(EFFICIENCY * p, p / EFFICIENCY),
    "maximum": lambda p: EFFICIENCY * dmpc.maximum(p, 0) - dmpc.maximum(-p, 0) / EFFICIENCY,
    "abs": lambda p: (EFFICIENCY + 1 / EFFICIENCY) / 2 * p - (1 / EFFICIENCY - EFFICIENCY) / 2 * abs(p),
    "Expr_if": lambda p: pyo.Expr_if(p >= 0, EFFICIENCY * p, p / EFFICIENCY),
}


def batteries(tariff, energies=(1, 2), form="minimum", grid=1.5):
    fs = dmpc.Flowsheet(sample_time=1, horizon=len(tariff))
    fs.tariff = dmpc.Signal(fs.time, initial=list(tariff))
    fs.battery = dmpc.Subsystem(range(len(energies)))
    for b, energy in zip(fs.battery.values(), energies, strict=True):
        b.energy = dmpc.State(fs.time, initial=energy, bounds=(0, 3))
        b.power = dmpc.Input(fs.time, initial=0, bounds=(-1, 1))
        b.balance = pyo.Constraint(fs.time, rule=lambda b, k: b.energy.dot[k] == STORED[form](b.power[k]))
        b.cost = dmpc.Cost(fs.time, rule=lambda b, k: fs.tariff[k] * b.power[k])
    fs.grid = dmpc.SharedResource(fs.time, uses=[b.power for b in fs.battery.values()], capacity=grid, minimum=-grid)
    return fs


def least_bill(tariff, energies=(1, 2), grid=1.5):
    """The mixed-integer program in charge, discharge, and which of the two is allowed."""
    count = len(tariff) * len(energies)
    eye = np.eye(count)
    sums = np.kron(np.eye(len(energies)), np.tril(np.ones((len(tariff),) * 2)))
    start = np.repeat(energies, len(tariff))
    rows = [
        (np.kron([EFFICIENCY, -1 / EFFICIENCY, 0], sums), -start, 3 - start),
        (np.kron([1, -1, 0], np.tile(np.eye(len(tariff)), len(energies))), -grid, grid),
        (np.kron([1, 0, -1], eye), -np.inf, 0),
        (np.kron([0, 1, 1], eye), -np.inf, 1),
    ]
    cost = np.kron([1, -1, 0], np.tile(tariff, len(energies)))
    whole = np.repeat([0, 0, 1], count)
    return optimize.milp(cost, constraints=rows, integrality=whole, bounds=(0, 1), options={"mip_rel_gap": 0}).fun


def draining(level, outlet, horizon, root=pyo.sqrt, pump=(0, 3)):
    """A tank that is to be emptied."""
    fs = dmpc.Flowsheet(sample_time=1, horizon=horizon)
    fs.tank = b = dmpc.Subsystem()
    b.level = dmpc.State(fs.time, initial=level, bounds=(0, 9))
    b.pump = dmpc.Input(fs.time, initial=0, bounds=pump, move_weight=0.01)
    b.balance = pyo.Constraint(fs.time, rule=lambda b, k: b.level.dot[k] == b.pump[k] - outlet * root(b.level[k]))
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: b.level[k] ** 2 + 0.1 * b.pump[k])
    return fs


def drained(level, outlet, horizon, exponent=0.5):
    """The closed form of its levels after each sample, with the pump off."""
    left = level ** (1 - exponent) - (1 - exponent) * outlet * np.arange(1, horizon + 1)
    return np.maximum(left, 0) ** (1 / (1 - exponent))


def cascade(levels, outlet, horizon, least_flow=None):
    """Tanks in series, each a subsystem, with a pump into the first."""
    fs = dmpc.Flowsheet(sample_time=1, horizon=horizon)
    fs.tank = dmpc.Subsystem(range(len(levels)))
    for at, b in fs.tank.items():
        b.level = dmpc.State(fs.time, initial=levels[at], bounds=(0, 9))
        b.inflow = dmpc.Interaction(fs.time) if at else dmpc.Input(fs.time, initial=0, bounds=(0, 2))
        b.outflow = pyo.Var(fs.time, bounds=(least_flow, None))
        b.outlet = pyo.Constraint(fs.time, rule=lambda b, k: b.outflow[k] == outlet * pyo.sqrt(b.level[k]))
        b.balance = pyo.Constraint(fs.time, rule=lambda b, k: b.level.dot[k] == b.inflow[k] - b.outflow[k])
        b.cost = dmpc.Cost(fs.time, rule=lambda b, k: b.level[k] ** 2)
        if at:
            fs.add_component(f"pipe{at}", dmpc.Link(fs.tank[at - 1].outflow, b.inflow))
    fs.tank[0].bill = dmpc.Cost(fs.time, rule=lambda b, k: 0.1 * b.inflow[k])
    return fs
