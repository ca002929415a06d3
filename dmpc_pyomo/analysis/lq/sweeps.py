"""The two halves of a round of LQ coordination, as sweeps over a time grid. Arrays have a row a time."""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dtbtrs

from dmpc_pyomo._errors import ConvergenceError
from dmpc_pyomo.analysis.arguments import Array
from dmpc_pyomo.analysis.lq.problem import LQProblem
from dmpc_pyomo.analysis.lq.riccati import flow


class LqCoordinator:
    """Predicts the plant under the present inputs, and prices its states."""

    def __init__(self, problem: LQProblem, time: Array, initial_state: Array, setpoint: Array) -> None:
        self.problem = problem
        self.initial_state = initial_state
        self.setpoint = setpoint
        dynamics = np.broadcast_to(problem.a, (len(time), *problem.a.shape))
        self.forward = _Sweep(dynamics, time[1])
        self.backward = _Sweep(dynamics.mT, time[1])

    def predict(self, inputs: Array) -> tuple[Array, Array]:
        """The states, and the costates that price them."""
        states = self.forward(inputs @ self.problem.b.T, self.initial_state)
        return states, self.backward((states - self.setpoint)[::-1] @ self.problem.q)[::-1]


class LqResponder:
    """One subsystem's answer to the prices. Its Riccati equation is solved once, for all rounds.

    The local problem is written in the change from the predicted trajectory. The interactions then drop
    out of its model, and the prices and set-points leave one linear term: the cost's slope in its inputs.
    """

    def __init__(self, a: Array, b: Array, q: Array, r: Array, time: Array) -> None:
        riccati = np.zeros((len(time), *a.shape))
        if len(a):
            step = flow(a, b, q, r, time[1])
            if step is None:
                raise ConvergenceError("A Riccati equation overflows. Raise intervals, or shorten final_time.")
            for index in reversed(range(len(time) - 1)):
                riccati[index] = step.before(riccati[index + 1])
        self.b = b
        self.inverse_weight = np.linalg.inv(r)
        self.feedback = self.inverse_weight @ b.T @ riccati
        closed = a - b @ self.feedback
        self.forward = _Sweep(closed, time[1])
        self.backward = _Sweep(closed.mT[::-1], time[1])

    def change(self, slope: Array) -> Array:
        costate = self.backward(-np.einsum("tij,ti->tj", self.feedback, slope)[::-1])[::-1]
        feedforward = -(costate @ self.b + slope) @ self.inverse_weight
        return feedforward - np.einsum("tij,tj->ti", self.feedback, self.forward(feedforward @ self.b.T))


class _Sweep:
    """The trapezoidal rule for x' = A(t) x + f(t), as one banded triangular solve."""

    def __init__(self, dynamics: Array, interval: float) -> None:
        points, size, _ = dynamics.shape
        implicit = np.linalg.inv(np.eye(size) - interval / 2 * dynamics[1:])
        transition = implicit @ (np.eye(size) + interval / 2 * dynamics[:-1])
        self.forcing_gain = interval / 2 * implicit
        band = np.zeros((points, size, 2 * size))
        row, column = np.indices((size, size))
        band[:-1, column, size + row - column] = -transition
        self.band = band.reshape(points * size, 2 * size).T

    def __call__(self, forcing: Array, start: Array | float = 0.0) -> Array:
        if not forcing.size:
            return forcing
        right = np.empty(forcing.shape)
        right[0] = start
        right[1:] = np.einsum("tij,tj->ti", self.forcing_gain, forcing[1:] + forcing[:-1])
        return dtbtrs(self.band, right.reshape(-1, 1), uplo="L", diag="U")[0].reshape(forcing.shape)
