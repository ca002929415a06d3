"""The fastest centralized NMPC that we found in plain CasADi: the same collocation, to 1e-6, with no compiler."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np
from equations import Plant

TOLERANCE = 1e-6
FEW_VARIABLES = 200  # below this, Gauss-Newton SQP with an active-set solver beats Ipopt
PUSHES = "bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push"
WARM_START = "mu_init", *(f"warm_start_{push}" for push in PUSHES)
OPTIONS = dict.fromkeys(("print_time", "calc_lam_p", "inputs_check"), False)
IPOPT = {
    **dict.fromkeys(("tol", "constr_viol_tol", "compl_inf_tol", *WARM_START), TOLERANCE),
    **dict.fromkeys(("print_level", "min_refinement_steps", "mumps_permuting_scaling", "mumps_scaling"), 0),
    **dict.fromkeys(("sb", "warm_start_init_point", "fast_step_computation"), "yes"),
    "mumps_pivot_order": 0,
}
SQP = {
    "qpsol": "qrqp",
    "qpsol_options": dict.fromkeys(("error_on_fail", "print_iter", "print_header", "print_info"), False),
    **dict.fromkeys(("tol_pr", "tol_du"), TOLERANCE),
    **dict.fromkeys(("print_header", "print_iteration", "print_status"), False),
    "max_iter": 100,
    "max_iter_ls": 0,
}


class ShiftingSolver:
    """Starts each solve from the last one's plan and multipliers, shifted by a sample.

    A sample's variables are its inputs, and then the states at each collocation point. The parameters are the states,
    the last inputs and the signals.
    """

    def __init__(self, solver: ca.Function, plant: Any, lowest_rows: np.ndarray) -> None:
        stage = np.vstack([plant.inputs[:, :3], *[plant.states] * plant.points])
        guess, lower, upper = np.tile(stage.T, plant.horizon)
        self._solver = solver
        self._found = {"x": guess.copy(), "lam_x": 0 * guess, "lam_g": np.zeros(len(lowest_rows))}
        self._given = {f"{name}0": values.copy() for name, values in self._found.items()}
        self._given |= {"lbx": lower.copy(), "ubx": upper.copy(), "lbg": lowest_rows, "ubg": np.zeros(len(lowest_rows))}
        self._given["p"] = np.zeros(solver.numel_in("p"))
        # Buffers skip CasADi's conversion of arguments, which would be most of a small plant's time.
        self._buffer, self._run = self._solver.buffer()
        for name, values in self._given.items():
            self._buffer.set_arg(self._solver.index_in(name), values.data)
        for name, values in self._found.items():
            self._buffer.set_res(self._solver.index_out(name), values.data)
        self._horizon, self._input_count = plant.horizon, len(plant.inputs)

    def move(self, states: np.ndarray, last: np.ndarray, signals: np.ndarray) -> np.ndarray:
        for name, values in self._found.items():
            width, start = len(values) // self._horizon, self._given[f"{name}0"]
            start[:-width], start[-width:] = values[width:], values[-width:]
        np.concatenate([states, last, signals.ravel()], out=self._given["p"])
        self._run()
        return self._found["x"][: self._input_count].copy()

    def outcome(self) -> tuple[bool, int]:
        """Whether the last solve succeeded, and its iterations."""
        stats = self._buffer.stats()
        return stats["success"], stats["iter_count"]


class Peer(ShiftingSolver):
    def __init__(self, plant: Plant) -> None:
        nlp, lowest_rows = _transcribed(plant)
        options: dict[str, Any] = OPTIONS | {"oracle_options": {"cse": True}}
        if nlp["x"].numel() < FEW_VARIABLES:
            weight, duals = ca.SX.sym("weight"), ca.SX.sym("duals", len(lowest_rows))
            arguments, curvature = [nlp["x"], nlp["p"], weight, duals], ca.hessian(nlp["f"], nlp["x"])[0]
            options |= SQP | {"hess_lag": ca.Function("nlp_hess_l", arguments, [curvature])}
            solver = ca.nlpsol("peer", "sqpmethod", nlp, options)
        else:
            solver = ca.nlpsol("peer", "ipopt", nlp, options | {"ipopt": IPOPT})
        super().__init__(solver, plant, lowest_rows)


def _transcribed(plant: Plant) -> tuple[dict[str, Any], np.ndarray]:
    """The problem, and its rows' lower limits. Their upper limits are zero."""
    state, last, signals = (ca.SX.sym("p", len(one)) for one in (plant.states, plant.inputs, plant.signals(0)))
    parameters, rates = (
        ca.vertcat(state, last, signals),
        ca.Function("f", [state, last], [ca.vertcat(*plant.rates(state, last))]),
    )
    derivative = ca.collocation_coeff(ca.collocation_points(plant.points, "radau"))[0]
    variables, rows, lowest, cost = [], [], [], 0
    for _ in range(plant.horizon):
        inputs, course = ca.SX.sym("u", len(plant.inputs)), ca.SX.sym("x", len(plant.states), plant.points)
        variables += [inputs, ca.vec(course)]
        rows.append(ca.vec(plant.sample_time * rates(course, inputs) - ca.horzcat(state, course) @ derivative))
        lowest += [0.0] * course.numel()
        if plant.shared is not None:
            use, capacity = plant.shared(inputs)
            rows.append(use - capacity)
            lowest.append(-np.inf)
        cost += plant.cost(course[:, -1], inputs, signals) + ca.dot(plant.inputs[:, 3], (inputs - last) ** 2)
        state, last = course[:, -1], inputs
    return {"x": ca.vertcat(*variables), "p": parameters, "f": cost, "g": ca.vertcat(*rows)}, np.array(lowest)
