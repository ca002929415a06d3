"""The benchmark plants written for do-mpc, from their equations and not from our flowsheets."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca
import numpy as np

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import do_mpc


@dataclass
class Plant:
    rates: Callable[[ca.SX, ca.SX], list[ca.SX]]
    cost: Callable[[ca.SX, ca.SX, ca.SX], ca.SX]  # of the states at a sample's end, its inputs and its signals
    signals: Callable[[int], np.ndarray]
    states: np.ndarray  # a row each: initial value, lower bound, upper bound
    inputs: np.ndarray  # the same, and the move weight
    sample_time: float
    horizon: int
    points: int
    shared: Callable[[ca.SX], tuple[ca.SX, float]] | None = None


def four_tank() -> Plant:
    def rates(h: ca.SX, q: ca.SX) -> list[ca.SX]:
        o = [area * ca.sqrt(2 * 9.81 * h[i]) for i, area in enumerate((1.31e-4, 1.51e-4, 9.27e-5, 8.82e-5))]
        qa, qb = q[0] / 3600, q[1] / 3600
        return [
            net / 0.06 for net in (o[2] - o[0] + 0.3 * qa, o[3] - o[1] + 0.4 * qb, 0.6 * qb - o[2], 0.7 * qa - o[3])
        ]

    targets = np.array([(0.65, 0.65), (0.3, 0.3), (0.5, 0.75), (0.9, 0.75)])
    return Plant(
        rates,
        lambda h, q, r: ca.sumsqr(h[:2] - r),
        lambda k: targets[np.searchsorted([2, 35, 68], k, side="right")],
        np.array([(0.65, 0.2, top) for top in (1.36, 1.36, 1.30, 1.30)]),
        np.array([(1.63, 0, 3.26, 0.01), (2, 0, 4, 0.01)]),
        *(90, 10, 3),
    )


def reactor_train() -> Plant:
    def reactor(x: ca.SX, feed: ca.SX, heat: ca.SX, inlet: list[ca.SX]) -> list[ca.SX]:
        (level, a, b, temperature), (flow, a_in, b_in, temperature_in) = x.elements(), inlet
        mass, first, second = 0.45 * level, 0.02 * ca.exp(1000 / temperature) * a, 0.018 * ca.exp(500 / temperature) * b
        heating = feed * (313 - temperature) + flow * (temperature_in - temperature) + heat / 25
        return [
            (feed + flow - 2.5 * level) / 0.45,
            (feed * (1 - a) + flow * (a_in - a)) / mass - first,
            (-feed * b + flow * (b_in - b)) / mass + first - second,
            heating / mass + (40 * first + 50 * second) / 25,
        ]

    def rates(x: ca.SX, u: ca.SX) -> list[ca.SX]:
        level, a, b, temperature = x[8:].elements()
        total = 3.5 * a + 1.1 * b + 0.5 * (1 - a - b)
        vapour_a, vapour_b, vapour, flow, mass = 3.5 * a / total, 1.1 * b / total, 1.01 * u[4], 2.5 * x[4], 0.15 * level
        return [
            *reactor(x[:4], u[0], u[1], [u[4], vapour_a, vapour_b, temperature]),
            *reactor(x[4:8], u[2], u[3], [2.5 * x[0], x[1], x[2], x[3]]),
            (flow - vapour - 2.5 * level) / 0.15,
            (flow * (x[5] - a) - vapour * (vapour_a - a)) / mass,
            (flow * (x[6] - b) - vapour * (vapour_b - b)) / mass,
            (flow * (x[7] - temperature) + u[5] / 25) / mass,
        ]

    nominal = np.array([8.33, 10, 0.5, 10, 66.2, 10])
    x = ca.SX.sym("x", 12)
    solve = ca.rootfinder("steady", "newton", ca.Function("f", [x], [ca.vertcat(*rates(x, ca.SX(nominal)))]))
    steady = solve([30, 0.5, 0.4, 314, 30, 0.5, 0.4, 314, 3, 0.2, 0.6, 314]).full().ravel()
    weights = np.array([1, 0, 0, 0.1, 1, 0, 0, 0.1, 1, 0, 0, 0])
    return Plant(
        rates,
        lambda x, u, r: ca.dot(ca.SX(weights), (x - ca.SX(steady)) ** 2) + 1000 * (x[10] - r[0]) ** 2,
        lambda k: np.array([steady[10] + 0.05 * (k >= 1)]),
        np.column_stack([steady, [0.5, 0, 0, 280] * 3, [50, 1, 1, 360] * 3]),
        np.column_stack([nominal, np.zeros(6), [10, 50, 10, 50, 75, 50], np.full(6, 0.01)]),
        *(0.5, 15, 2),
    )


def steam_park(units: int) -> Plant:
    def rates(x: ca.SX, u: ca.SX) -> list[ca.SX]:
        changes = []
        for i in range(units):
            c, temperature, feed, steam = x[2 * i], x[2 * i + 1], u[2 * i], u[2 * i + 1]
            rate = (1 + 0.3 * math.sin(1 + i)) * ca.exp(6000 * (1 / 350 - 1 / temperature)) * c
            changes += [feed * (1 - c) - rate, feed * (320 - temperature) - 20 * rate + steam]
        return changes

    return Plant(
        rates,
        lambda x, u, demand: 100 * ca.sumsqr(x[::2] - 0.3) + 10 * ca.sumsqr(u[::2] - demand),
        lambda k: 0.8 + 0.2 * np.cos(np.arange(units)) if k >= 10 else np.full(units, 0.5),
        np.array([(0.5, 0, 1), (340, 300, 365)] * units),
        np.array([(0.5, 0.1, 2, 1), (15, 0, 60, 0.001)] * units),
        *(0.25, 20, 2),
        shared=lambda u: (ca.sum1(u[1::2]), 28 * units),
    )


class Peer:
    """do-mpc with its default solver settings, in closed loop with its own integration of the plant."""

    def __init__(self, plant: Plant) -> None:
        started = time.perf_counter()
        self._plant, self._sample = plant, 0
        self._states, self._inputs = plant.states[:, 0], plant.inputs[:, 0]
        self._mpc = self._controller()
        self.build_seconds = time.perf_counter() - started
        x, u, signals = (ca.SX.sym("v", len(values)) for values in (self._states, self._inputs, plant.signals(0)))
        ode = {"x": x, "p": u, "ode": ca.vertcat(*plant.rates(x, u))}
        options = {"abstol": 1e-11, "reltol": 1e-11, "linear_solver": "csparse"}
        self._integrate = ca.integrator("plant", "cvodes", ode, 0, plant.sample_time, options)
        self._cost = ca.Function("cost", [x, u, signals], [plant.cost(x, u, signals)])

    def _controller(self) -> do_mpc.controller.MPC:
        plant, model = self._plant, do_mpc.model.Model("continuous")
        x = model.set_variable("_x", "x", (len(plant.states), 1))
        u = model.set_variable("_u", "u", (len(plant.inputs), 1))
        signals = model.set_variable("_tvp", "signals", (len(plant.signals(0)), 1))
        model.set_rhs("x", ca.vertcat(*plant.rates(x, u)))
        model.setup()
        mpc = do_mpc.controller.MPC(model)
        settings = mpc.settings
        settings.n_horizon, settings.t_step, settings.collocation_deg = plant.horizon, plant.sample_time, plant.points
        settings.use_terminal_bounds = True
        settings.supress_ipopt_output()
        # Its stage cost is taken at a sample's start, so the states' last cost goes into the terminal term.
        # The costs are sums of a part in the states and a part in the inputs, so the difference is a constant.
        mpc.set_objective(lterm=plant.cost(x, u, signals), mterm=plant.cost(x, ca.SX(self._inputs), signals))
        mpc.set_rterm(u=plant.inputs[:, 3])
        for kind, name, table in (("_x", "x", plant.states), ("_u", "u", plant.inputs)):
            mpc.bounds["lower", kind, name], mpc.bounds["upper", kind, name] = table[:, 1], table[:, 2]
        if plant.shared is not None:
            use, capacity = plant.shared(u)
            mpc.set_nl_cons("shared", use, ub=capacity)
        self._forecast = mpc.get_tvp_template()
        mpc.set_tvp_fun(lambda now: self._forecast)
        mpc.setup()
        mpc.x0, mpc.u0 = self._states, self._inputs
        mpc.set_initial_guess()
        return mpc

    def step(self) -> tuple[float, float, int]:
        """The controller's seconds, the sample's cost, and the rounds."""
        plant, signals = self._plant, self._plant.signals(self._sample)
        self._forecast.master = ca.DM(np.tile(signals, plant.horizon + 1))
        started = time.perf_counter()
        inputs = self._mpc.make_step(self._states).ravel()
        seconds = time.perf_counter() - started
        self._states = self._integrate(x0=self._states, p=inputs)["xf"].full().ravel()
        cost = float(self._cost(self._states, inputs, signals)) + plant.inputs[:, 3] @ (inputs - self._inputs) ** 2
        self._inputs, self._sample = inputs, self._sample + 1
        return seconds, cost, 1
