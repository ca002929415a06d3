"""The unconstrained MPC law of each strategy, and its loop around a plant."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.analysis.arguments import Array, Partition
from dmpc_pyomo.analysis.realization import Realization, without_interactions


class SingularLawError(DmpcError):
    """The moves are not determined at these weights."""


class Law(NamedTuple):
    """A controller from the error e to the input: z+ = a z + b e and u = c z + d e."""

    a: Array
    b: Array
    c: Array
    d: Array


class Predictor:
    """What does not depend on the move weights, so that a search over them forms it once."""

    def __init__(self, model: Realization, partition: Partition, strategy: str, horizon: int, moves: int) -> None:
        self.model = without_interactions(model, partition) if strategy == "decentralized" else model
        a, b, c = self.model
        outputs = len(c)
        inputs = b.shape[1]
        with np.errstate(over="ignore", invalid="ignore"):
            powers = [c]
            for _ in range(horizon):
                powers.append(powers[-1] @ a)
            steps = np.cumsum([power @ b for power in powers[:-1]], axis=0)
            dynamic = np.zeros((horizon, outputs, moves, inputs))
            for move in range(moves):
                dynamic[move:, :, move] = steps[: horizon - move]

            # What each input's owner counts in its cost: every output, or its own.
            counted = np.full((outputs, 1, inputs), float(strategy == "centralized"))
            for own_inputs, own_outputs in partition:
                counted[np.ix_(own_outputs, [0], own_inputs)] = 1
            self.seen = (dynamic * counted).reshape(horizon * outputs, -1)

            # The predicted error with no move, from (model state, last input, measured error).
            repeated = np.tile(np.eye(outputs), (horizon, 1))
            self.free_error = np.hstack([repeated @ c - np.vstack(powers[1:]), -steps.reshape(-1, inputs), repeated])
            self.curvature = self.seen.T @ dynamic.reshape(self.seen.shape)
        if not (np.isfinite(self.curvature).all() and np.isfinite(self.free_error).all()):
            raise DmpcError("The model's predictions overflow. Give a stable model, or a shorter horizon.")
        self.moves = moves

    def law(self, move_weight: Array) -> Law:
        a, b, _ = self.model
        states, inputs = b.shape
        hessian = self.curvature + np.diag(np.tile(move_weight, self.moves))
        first_rows = _solve(hessian.T, np.eye(len(hessian), inputs)).T
        # In this order the solve's rounding leaves the integrators' poles at exactly 1.
        gain = (first_rows @ self.seen.T) @ self.free_error
        on_state = gain[:, : states + inputs]
        on_error = gain[:, states + inputs :]
        to_input = on_state + np.eye(inputs, states + inputs, states)
        from_input = np.vstack([b, np.eye(inputs)])
        dynamics = from_input @ to_input
        dynamics[:states, :states] += a
        law = Law(dynamics, from_input @ on_error, to_input, on_error)
        return _without_idle_integrators(law, self.model, gain)


def close_loop(law: Law, plant: Realization, setpoint_filter: float, error_weight: Array) -> Realization:
    """From the raw set-point to the weighted error, in the states (plant, controller, filter)."""
    outputs = len(plant.c)
    inner = len(plant.a) + len(law.a)
    error = np.hstack([-plant.c, np.zeros((outputs, len(law.a))), np.eye(outputs)])
    open_loop = np.block([[plant.a, plant.b @ law.c], [np.zeros((len(law.a), len(plant.a))), law.a]])
    a = setpoint_filter * np.eye(inner + outputs)
    a[:inner, :inner] = open_loop
    a[:inner] += np.vstack([plant.b @ law.d, law.b]) @ error
    return Realization(a, (1 - setpoint_filter) * np.eye(inner + outputs, outputs, -inner), error_weight @ error)


def _solve(matrix: Array, right: Array) -> Array:
    diagonal = np.diag(matrix)
    if diagonal.all():
        scale = 1 / np.sqrt(diagonal)[:, None]
        scaled = scale * matrix * scale.T
        if np.linalg.cond(scaled, 1) < 1e15:
            return scale * np.linalg.solve(scaled, scale * right)
    raise SingularLawError(
        "The controller's moves are not determined: some combination of them costs nothing. "
        "Raise move_weight, or shorten control_horizon."
    )


def _without_idle_integrators(law: Law, model: Realization, gain: Array) -> Law:
    """Drop the poles at 1 that no error excites.

    Every input has an integrator. With more inputs than outputs, some combinations of them stay for ever
    where they start. They are no part of the response, yet would make the loop look unstable.
    """
    a, b, c = model
    # [law.a - I, law.b], less b times the input rows in the state rows, which spares a cancellation.
    rates = np.vstack([np.hstack([a - np.eye(len(a)), b, np.zeros(c.T.shape)]), gain])
    rows = np.ones(len(rates))
    for _ in range(8):  # equilibrate, so that the rank does not depend on units
        row_size, column_size = (np.sqrt(np.abs(rates).max(axis=axis)) for axis in (1, 0))
        row_size[row_size == 0] = 1
        column_size[column_size == 0] = 1
        rates = rates / row_size[:, None] / column_size
        rows = rows * row_size
    idle = null_space(rates.T, rcond=1e-11).T
    if not len(idle):
        return law
    forward = np.eye(len(rows))
    backward = np.eye(len(rows))
    forward[: len(a), len(a) :] = -b
    backward[: len(a), len(a) :] = b
    live = null_space(idle)
    forward = (live.T / rows) @ forward
    backward = backward @ (rows[:, None] * live)
    return Law(forward @ law.a @ backward, forward @ law.b, law.c @ backward, law.d)
