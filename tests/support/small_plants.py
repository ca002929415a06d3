"""One-subsystem flowsheets with no cost yet, whose answers are known in closed form."""

import numpy as np
import pyomo.environ as pyo

import dmpc_pyomo as dmpc


def tank(horizon, *, points=3, sample_time=1, level=0, target=0, options=None, **feed):
    """d level/dt = feed."""
    fs = dmpc.Flowsheet(sample_time, horizon, points, **options or {})
    fs.tank = b = dmpc.Subsystem()
    b.level = dmpc.State(fs.time, initial=level)
    b.feed = dmpc.Input(fs.time, **{"initial": 0, "bounds": (-10, 10), **feed})
    b.target = dmpc.Signal(fs.time, initial=target)
    b.balance = pyo.Constraint(fs.time, rule=lambda b, k: b.level.dot[k] == b.feed[k])
    return fs, b


def tracking_tank(horizon, **options):
    """With free moves, the level meets the target at the end of every sample."""
    fs, b = tank(horizon, **options)
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.level[k] - b.target[k]) ** 2)
    return fs, b


def store(horizon, points=1, **order):
    """A stock that loses a fifth each sample. The stocks are the matrix times the orders."""
    fs = dmpc.Flowsheet(1, horizon, points)
    fs.store = b = dmpc.Subsystem()
    b.stock = dmpc.State(fs.time, initial=0, discrete=True)
    b.order = dmpc.Input(fs.time, initial=0, **order)
    b.balance = pyo.Constraint(fs.time, rule=lambda b, k: b.stock[k] == 0.8 * b.stock.previous[k] + b.order[k])
    return fs, b, np.tril(0.8 ** np.subtract.outer(np.arange(horizon), np.arange(horizon)))


def at(series, times):
    return [float(series.loc[time]) for time in times]
