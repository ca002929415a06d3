"""Seeded plants whose ranked limits conflict, and their plan by a sequence of problems written out for other solvers.

Each unit has two inputs and two states. The first inputs share steam, and each unit's first state feeds the next unit.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from scipy.optimize import linprog

import dmpc_pyomo as dmpc

HORIZON = 5
MOVE_WEIGHT = 0.1
EXACT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


@dataclass
class Limit:
    unit: int
    state: int
    is_upper: bool
    value: float
    rank: int


@dataclass
class Data:
    decay: np.ndarray
    gains: np.ndarray
    feed: np.ndarray
    start: np.ndarray
    target: np.ndarray
    steam: float
    limits: list


def draw(seed):
    rng = np.random.default_rng(seed)
    count = int(rng.integers(2, 5))
    places = [(unit, state) for unit in range(count) for state in range(2)]
    chosen = rng.permutation(len(places))[: rng.integers(2, 5)]
    limits = []
    for rank, at in enumerate(chosen, 1):
        is_upper = bool(rng.random() < 0.3)
        limits.append(Limit(*places[at], is_upper, rng.uniform(0.3, 0.8) if is_upper else rng.uniform(1.2, 2.5), rank))
    return Data(
        decay=rng.uniform(0.3, 0.8, (count, 2)),
        gains=rng.uniform([[0.5, -0.4], [0.3, 0.1]], [[1.0, 0.4], [0.8, 0.4]], (count, 2, 2)),
        feed=rng.uniform(-0.2, 0.2, count),
        start=rng.uniform(0.8, 1.2, (count, 2)),
        target=rng.uniform(0, 2, (count, 2)),
        steam=rng.uniform(0.3, 0.7) * count,
        limits=limits,
    )


def flowsheet(data, factor=1.0, **softness):
    """Every other limit is in a unit `factor` times smaller. `softness` takes the place of the ranks."""
    count = len(data.start)
    fs = dmpc.Flowsheet(1, HORIZON, 1)
    fs.unit = dmpc.Subsystem(range(count))
    t = fs.time
    scales = np.ones((count, 2))
    for limit in data.limits[::2]:
        scales[limit.unit, limit.state] = factor
    for i, b in fs.unit.items():
        own = {limit.state: limit for limit in data.limits if limit.unit == i}
        sides = {j: one.value * scales[i, j] for j, one in own.items()}
        bounds = dict.fromkeys(range(2), (None, None))
        bounds |= {j: (None, sides[j]) if one.is_upper else (sides[j], None) for j, one in own.items()}
        options = softness or {"rank": {j: one.rank for j, one in own.items()}}
        initial = list(data.start[i] * scales[i])
        b.x = dmpc.State(t, range(2), initial=initial, bounds=bounds, discrete=True, **options)
        b.u = dmpc.Input(t, range(2), initial=0.2, bounds=(0, 2), move_weight=MOVE_WEIGHT)
        b.inflow = dmpc.Interaction(t) if i else dmpc.Signal(t, initial=0.0)

        def balance(b, k, j, i=i):
            driven = sum(data.gains[i, j, n] * b.u[k, n] for n in range(2)) + (j == 0) * data.feed[i] * b.inflow[k]
            return b.x[k, j] == data.decay[i, j] * b.x.previous[k, j] + scales[i, j] * driven

        def cost(b, k, i=i):
            return sum((b.x[k, j] / scales[i, j] - data.target[i, j]) ** 2 for j in range(2))

        b.balance = pyo.Constraint(t, range(2), rule=balance)
        b.cost = dmpc.Cost(t, rule=cost)
        b.outflow = pyo.Expression(t, rule=lambda b, k, i=i: b.x[k, 0] / scales[i, 0])
        b.steam = pyo.Expression(t, rule=lambda b, k: b.u[k, 0])
    for i in range(1, count):
        fs.add_component(f"pipe{i}", dmpc.Link(source=fs.unit[i - 1].outflow, target=fs.unit[i].inflow))
    fs.steam = dmpc.SharedResource(uses=[b.steam for b in fs.unit.values()], capacity=data.steam)
    return fs


def planned_inputs(fs):
    return np.array([[[b.u[k, n].value for n in range(2)] for b in fs.unit.values()] for k in fs.samples])


def sequence_of_problems(data, tolerance=1e-8):
    """The inputs by sample and unit, and each rank's violation. HiGHS takes the ranks, and Ipopt the cost."""
    count = len(data.start)
    inputs = ca.SX.sym("u", HORIZON * count * 2)
    slacks = ca.SX.sym("s", len(data.limits) * HORIZON)
    u = np.array(ca.vertsplit(inputs), dtype=object).reshape(HORIZON, count, 2)
    x = data.start.astype(object)
    cost = 0
    rows = []
    for k in range(HORIZON):
        x = x * data.decay
        for i in range(count):
            for j in range(2):
                x[i, j] += data.gains[i, j, 0] * u[k, i, 0] + data.gains[i, j, 1] * u[k, i, 1]
                cost += MOVE_WEIGHT * (u[k, i, j] - (u[k - 1, i, j] if k else 0.2)) ** 2
            x[i, 0] += data.feed[i] * x[i - 1, 0] if i else 0
            cost += sum((x[i, j] - data.target[i, j]) ** 2 for j in range(2))
        rows.append(sum(u[k, :, 0]) - data.steam)
        for at, limit in enumerate(data.limits):
            excess = x[limit.unit, limit.state] - limit.value
            rows.append((excess if limit.is_upper else -excess) - slacks[at * HORIZON + k])
    z = ca.vertcat(inputs, slacks)
    rows = ca.vertcat(*rows)
    matrix, constants = ca.Function("rows", [z], [ca.jacobian(rows, z), rows])(0)
    matrix, room = matrix.full(), -constants.full().ravel()
    upper = np.r_[np.full(inputs.numel(), 2.0), np.full(slacks.numel(), np.inf)]
    violations = []
    for at in range(len(data.limits)):
        total = np.zeros(z.numel())
        total[inputs.numel() + at * HORIZON :][:HORIZON] = 1
        violations.append(linprog(total, matrix, room, bounds=[(0, top) for top in upper], options=EXACT).fun)
        matrix, room = np.vstack([matrix, total]), np.r_[room, violations[-1] + tolerance]
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-10, "bound_relax_factor": 0}}
    solver = ca.nlpsol("cost", "ipopt", {"x": z, "f": cost, "g": ca.DM(matrix) @ z}, options)
    found = solver(lbx=0, ubx=upper, ubg=room)
    assert solver.stats()["success"]
    return found["x"].full()[: inputs.numel()].reshape(HORIZON, count, 2), violations
