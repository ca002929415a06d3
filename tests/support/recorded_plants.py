"""Small plants, each as a flowsheet and as a record that SciPy's integrator has made of the same equations."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from scipy.integrate import solve_ivp

import dmpc_pyomo as dmpc


def with_params(sample_time=1.0, horizon=3, **values):
    """A flowsheet with these mutable Params, and an empty subsystem `unit`."""
    fs = dmpc.Flowsheet(sample_time, horizon)
    for name, value in values.items():
        fs.add_component(name, pyo.Param(initialize=value, mutable=True))
    fs.unit = dmpc.Subsystem()
    return fs, fs.unit, fs.time


def steps(rows, seed=0, hold=8, low=0.0, high=1.0):
    """An input that moves to a random value every few rows."""
    return np.repeat(np.random.default_rng(seed).uniform(low, high, rows // hold + 1), hold)[:rows]


def integrated(rates, start, times, inputs, method="DOP853"):
    """The states at each time. `rates(x, u)` has the input that holds from the row before."""
    states = [np.array(start, dtype=float)]
    for span, held in zip(zip(times, times[1:], strict=False), inputs, strict=False):
        found = solve_ivp(lambda _, x, u=held: rates(x, u), span, states[-1], method, rtol=1e-10, atol=1e-12)
        states.append(found.y[:, -1])
    return np.array(states)


def table(times, **columns):
    return pd.DataFrame({f"unit.{name}": values for name, values in columns.items()}, pd.Index(times, name="time"))


def noise(rows, deviation, seed=1):
    return np.random.default_rng(seed).normal(0, deviation, rows)


def lag(gain=1.0, tau=2.0, sensor_noise=None):
    """tau x' = gain u - x. With a noise, x is known by the Measurement `y`."""
    fs, b, t = with_params(gain=gain, tau=tau)
    b.x = dmpc.State(t, initial=0)
    b.u = dmpc.Input(t, initial=0, bounds=(0, 1), move_weight=0.1)
    b.motion = pyo.Constraint(t, rule=lambda b, k: fs.tau * b.x.dot[k] == fs.gain * b.u[k] - b.x[k])
    b.cost = dmpc.Cost(t, rule=lambda b, k: (b.x[k] - 1) ** 2)
    if sensor_noise:
        b.y = dmpc.Measurement(t, rule=lambda b, k: b.x[k], noise=sensor_noise)
    return fs


def lag_course(times, inputs, gain=2.0, tau=4.0, start=0.0):
    """Exactly."""
    states = [start]
    for length, held in zip(np.diff(times), inputs, strict=False):
        states.append(gain * held + (states[-1] - gain * held) * np.exp(-length / tau))
    return np.array(states)


def lag_record(rows=80, seed=0, start=0.0, deviation=0.0):
    """Of a gain of 2 and a tau of 4."""
    times = np.arange(float(rows))
    inputs = steps(rows, seed)
    return table(times, u=inputs, x=lag_course(times, inputs, start=start) + noise(rows, deviation, seed + 1))
