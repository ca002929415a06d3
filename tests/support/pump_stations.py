"""Seeded pump stations with tanks, a tariff and one feeder: as a flowsheet, and as matrices for SciPy's HiGHS."""

from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
from scipy import optimize, sparse

import dmpc_pyomo as dmpc


def draw(seed, pumps=None, horizon=24):
    """The feeder has 8 % to 45 % more than the pumps need on average, so some plants have no feasible plan."""
    rng = np.random.default_rng(seed)
    count = pumps or int(rng.integers(5, 21))
    plant = SimpleNamespace(count=count, horizon=horizon, power=rng.uniform(2, 9, count).round(1))
    plant.flow, plant.top = rng.uniform(0.8, 1.6, count), rng.uniform(4, 8, count)
    day = np.sin(2 * np.pi * (np.arange(horizon) / horizon + rng.uniform(0, 0.3, (count, 1))))
    plant.demand = (plant.flow * rng.uniform(0.3, 0.55, count))[:, None] * (1 + 0.4 * day)
    plant.start = plant.top * rng.uniform(0.35, 0.65, count)
    plant.tariff = (
        1 + 0.6 * np.sin(2 * np.pi * np.arange(horizon) / horizon + rng.uniform(0, 6)) + rng.uniform(0, 0.2, horizon)
    )
    plant.capacity = round(float(plant.power @ (plant.demand.mean(axis=1) / plant.flow)) * rng.uniform(1.08, 1.45), 1)
    plant.min_on, plant.min_off = rng.integers(1, 4, (2, count)).tolist()
    return plant


def as_flowsheet(plant):
    fs = dmpc.Flowsheet(sample_time=1, horizon=plant.horizon, collocation_points=1)
    fs.tariff = dmpc.Signal(fs.time, initial=plant.tariff)
    fs.station = dmpc.Subsystem(range(plant.count))
    for n, b in fs.station.items():
        b.level = dmpc.State(fs.time, initial=plant.start[n], bounds=(0.5, plant.top[n]))
        b.level[plant.horizon].setlb(0.8 * plant.start[n])
        b.on = dmpc.Input(fs.time, initial=0, domain=pyo.Binary, min_on=plant.min_on[n], min_off=plant.min_off[n])
        b.demand = dmpc.Signal(fs.time, initial=plant.demand[n])
        b.balance = pyo.Constraint(
            fs.time, rule=lambda b, k, n=n: b.level.dot[k] == plant.flow[n] * b.on[k] - b.demand[k]
        )
        b.power = pyo.Expression(fs.time, rule=lambda b, k, n=n: plant.power[n] * b.on[k])
        b.bill = dmpc.Cost(fs.time, rule=lambda b, k: fs.tariff[k] * b.power[k])
    fs.feeder = dmpc.SharedResource(fs.time, uses=[b.power for b in fs.station.values()], capacity=plant.capacity)
    return fs


def as_matrices(plant):
    """The costs, and rows with their lower and upper limits. The variables are each pump's state in each sample."""
    size, blocks, lower, upper = plant.horizon, [], [], []
    eye, past = np.eye(size), np.tril(np.ones((size, size)))
    rise = eye - np.eye(size, k=-1)
    for n in range(plant.count):
        idle, least = plant.start[n] - past @ plant.demand[n], np.append([0.5] * (size - 1), 0.8 * plant.start[n])
        stays = [(rise[:-lag] - eye[lag:], 0) for lag in range(1, plant.min_on[n])]
        stays += [(eye[lag:] - rise[:-lag], 1) for lag in range(1, plant.min_off[n])]
        blocks.append(np.vstack([plant.flow[n] * past, *(rows for rows, _ in stays)]))
        lower += [least - idle, *(np.full(len(rows), -np.inf) for rows, _ in stays)]
        upper += [plant.top[n] - idle, *(np.full(len(rows), most) for rows, most in stays)]
    rows = sparse.vstack([sparse.block_diag(blocks), sparse.csr_matrix(np.kron(plant.power, eye))])
    limits = np.concatenate([*lower, np.zeros(size)]), np.concatenate([*upper, np.full(size, plant.capacity)])
    return np.kron(plant.power, plant.tariff), rows, *limits


def by_highs(plant, is_integer=True, **options):
    costs, *rows = as_matrices(plant)
    return optimize.milp(costs, constraints=rows, bounds=(0, 1), integrality=int(is_integer), options=options)


def checked_cost(plant, solution):
    """The cost of a solution's plan, which must be whole and meet every row."""
    on = np.concatenate([solution.values[f"station[{n}].on"] for n in range(plant.count)])
    costs, rows, lower, upper = as_matrices(plant)
    assert set(on) <= {0, 1} and (lower - 1e-6 <= rows @ on).all() and (rows @ on <= upper + 1e-6).all()
    return float(costs @ on)
