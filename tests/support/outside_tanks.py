"""Two tanks in series, as a flowsheet and once more as a simulator of SciPy's."""

import numpy as np
import pyomo.environ as pyo
from scipy.integrate import solve_ivp

import dmpc_pyomo as dmpc


def build(
    k=0.5, sensors=False, hidden=False, every=1, lag=0, pump_lag=0, integral=False, sample_time=1, units=None, **options
):
    """With `sensors` only the lower level is read, and with `hidden` the upper one is not measured."""
    units = units or {}
    fs = dmpc.Flowsheet(sample_time=sample_time, horizon=4, **options)
    t = fs.time
    fs.a = a = dmpc.Subsystem()
    fs.b = b = dmpc.Subsystem(sample_time=every * sample_time)
    a.h = dmpc.State(t, initial=1, bounds=(0.05, 9), measured=not hidden, units=units.get("h"))
    a.pump = dmpc.Input(t, initial=0.5, bounds=(0, 2), move_weight=0.1)
    a.leak = dmpc.Signal(t, initial=0)
    a.out = pyo.Var(t, initialize=0.5)
    a.valve = pyo.Constraint(t, rule=lambda a, i: a.out[i] == k * pyo.sqrt(a.h[i]))
    pump = (lambda i: dmpc.delayed(a.pump, i, pump_lag)) if pump_lag else (lambda i: a.pump[i])
    a.rate = pyo.Constraint(t, rule=lambda a, i: sample_time * a.h.dot[i] == pump(i) - a.leak[i] - a.out[i])
    b.h = dmpc.State(t, initial=1, bounds=(0.05, 9))
    b.feed = dmpc.Interaction(t, initial=0.5)
    b.target = dmpc.Signal(t, initial=1.5)
    feed = (lambda i: dmpc.delayed(b.feed, i, lag)) if lag else (lambda i: b.feed[i])
    b.rate = pyo.Constraint(t, rule=lambda b, i: sample_time * b.h.dot[i] == feed(i) - k * pyo.sqrt(b.h[i]))
    a.cost = dmpc.Cost(t, rule=lambda a, i: 0.1 * a.out[i] ** 2, integral=integral)
    b.cost = dmpc.Cost(t, rule=lambda b, i: (b.h[i] - b.target[i]) ** 2, integral=integral)
    fs.pipe = dmpc.Link(a.out, b.feed)
    if sensors:
        a.flow = dmpc.Measurement(t, rule=lambda a, i: a.out[i], noise=0)
        b.pressure = dmpc.Measurement(t, rule=lambda b, i: 9.81 * b.h[i], noise=0)
    return fs


class Tanks:
    """It fails when it is to advance from the time `fails_at`."""

    def __init__(self, k=0.5, lag=0, shows=("a.h", "b.h"), fails_at=None):
        self.k = k
        self.lag = lag
        self.shows = shows
        self.fails_at = fails_at
        self.time = 0.0
        self.levels = np.ones(2)
        self.courses = []

    def read(self):
        upper, lower = self.levels
        out = self.k * np.sqrt(upper)
        values = {"a.h": upper, "b.h": lower, "a.out": out, "a.flow": out, "b.pressure": 9.81 * lower}
        return {name: values[name] for name in self.shows}

    def advance(self, inputs, signals, duration):
        if self.time == self.fails_at:
            raise ValueError("the licence has run out")
        span = self.time, self.time + duration
        supply = inputs["a.pump"] - signals["a.leak"]
        upper = _integrated(lambda _, h: supply - self.k * np.sqrt(h), span, self.levels[0])
        self.courses.append(upper)
        lower = _integrated(lambda t, h: self._feed(t - self.lag) - self.k * np.sqrt(h), span, self.levels[1])
        self.time += duration
        self.levels = np.concatenate([upper(self.time), lower(self.time)])

    def _feed(self, time):
        course = next((one for one in self.courses if time <= one.t_max), self.courses[-1])
        return self.k * np.sqrt(course(time)) if time > 0 else 0.5


def _integrated(rate, span, start):
    return solve_ivp(rate, span, [start], "DOP853", dense_output=True, rtol=1e-9, atol=1e-11).sol
