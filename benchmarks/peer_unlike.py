"""Centralized NMPC of a plant of unlike units in plain CasADi: the same collocation, and warm-started Ipopt to 1e-6."""

from __future__ import annotations

import casadi as ca
import numpy as np
from peer_casadi import IPOPT, OPTIONS, TOLERANCE, WARM_START, ShiftingSolver
from unlike_plants.description import Plant

MOST_ITERATIONS = 200
FORECAST_PUSH = 1e-4  # a forecast changes which limits are active, so Ipopt does better further inside them


class Peer(ShiftingSolver):
    def __init__(self, plant: Plant, tolerance: float = TOLERANCE) -> None:
        stage, states, inputs, horizon = _stage(plant), len(plant.states), len(plant.inputs), plant.horizon
        plan, now = ca.SX.sym("plan", stage.size1_in(0), horizon), ca.SX.sym("now", states + inputs)
        signals = ca.SX.sym("signals", len(plant.noise), horizon)
        before = ca.horzcat(now, ca.vertcat(plan[-states:, :-1], plan[:inputs, :-1]))
        costs, rows = stage.map(horizon)(plan, before, signals)
        nlp = {"x": ca.vec(plan), "p": ca.vertcat(now, ca.vec(signals)), "f": ca.sum2(costs), "g": ca.vec(rows)}
        pushes = dict.fromkeys(WARM_START, FORECAST_PUSH if plant.has_forecast else TOLERANCE)
        limits = {"max_iter": MOST_ITERATIONS, "tol": tolerance, "compl_inf_tol": tolerance}
        solver = ca.nlpsol("peer", "ipopt", nlp, OPTIONS | {"ipopt": IPOPT | pushes | limits})
        lowest_rows = np.tile([0.0] * (states * plant.points) + [-np.inf] * len(plant.capacities), horizon)
        super().__init__(solver, plant, lowest_rows)


def _stage(plant: Plant) -> ca.Function:
    """A sample's cost and rows, from its variables, the states and inputs that the last one left, and its signals."""
    x, u, s = plant.symbols()
    equations = ca.Function("equations", [x, u, s], list(plant.equations(x, u, s)), {"cse": True})
    course, last = ca.SX.sym("course", x.numel(), plant.points), ca.SX.sym("last", u.numel())
    derivative = ca.collocation_coeff(ca.collocation_points(plant.points, "radau"))[0]
    rates, costs, excesses = zip(*(equations(course[:, i], u, s) for i in range(plant.points)), strict=True)
    defects = plant.sample_time * ca.horzcat(*rates) - ca.horzcat(x, course) @ derivative
    cost = costs[-1] + ca.dot(plant.inputs[:, 3], (u - last) ** 2)
    arguments = [ca.vertcat(u, ca.vec(course)), ca.vertcat(x, last), s]
    return ca.Function("stage", arguments, [cost, ca.vertcat(ca.vec(defects), excesses[-1])])
