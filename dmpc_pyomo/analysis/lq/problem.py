"""A partitioned continuous-time LQ problem, and the condition for its coordination to converge."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from dmpc_pyomo._errors import ConvergenceError, DmpcError
from dmpc_pyomo.analysis import arguments
from dmpc_pyomo.analysis.arguments import Array, Partition, Subsystems
from dmpc_pyomo.analysis.lq.riccati import flow

_LARGEST_GAMMA = 1e12
# The cost grows with the square, and beyond e^(2 x 16) rounding is all that is left of it.
_MOST_E_FOLDINGS = 16


@dataclass(frozen=True)
class LQProblem:
    a: Array
    b: Array
    q: Array
    r: Array
    final_time: float
    partition: Partition
    input_names: list[str]
    state_names: list[str]

    def local(self, inputs: list[int], states: list[int], gamma: float) -> tuple[Array, Array, Array, Array]:
        """A, B, Q and R of one subsystem's problem, with its proximal term."""
        square = np.ix_(states, states)
        q = self.q[square] + gamma * np.eye(len(states))
        r = (1 + gamma) * self.r[np.ix_(inputs, inputs)]
        return self.a[square], self.b[np.ix_(states, inputs)], q, r

    def threshold(self) -> float:
        """The least gamma for C1: twice the local Hessians exceed the plant-wide one."""
        return _least(lambda gamma: self._dominates(gamma, 2))

    def automatic_gamma(self) -> float:
        """A gamma far enough above the threshold to damp the error that changes sign every round.

        The slowest error shrinks by about 1 / (1 + gamma) a round at best, so more damping gains nothing.
        """
        return _least(lambda gamma: self._dominates(gamma, 2 - 0.5 / (1 + gamma)))

    def _dominates(self, gamma: float, factor: float) -> bool:
        """Whether `factor` times the local Hessians, less the plant-wide one, is positive.

        That difference is the cost of an LQ problem with the local models and the plant side by side. It
        is positive exactly when its input weight is, and its Riccati equation lasts the whole horizon.
        """
        dynamics = [self.a]
        drives = [self.b]
        weights = [-self.q]
        r = -self.r
        for inputs, states in self.partition:
            own_a, own_b, own_q, own_r = self.local(inputs, states, gamma)
            select = np.eye(len(r))[inputs]
            dynamics.append(own_a)
            drives.append(own_b @ select)
            weights.append(factor * own_q)
            r = r + factor * select.T @ own_r @ select
        if not _positive(r):
            return False
        return flow(block_diag(*dynamics), np.vstack(drives), block_diag(*weights), r, self.final_time) is not None


def checked_problem(
    system: Any, subsystems: Subsystems, state_weight: ArrayLike, input_weight: ArrayLike, final_time: float
) -> LQProblem:
    a, b = _matrices(system)
    inputs = list(getattr(system, "input_labels", [f"u[{index}]" for index in range(b.shape[1])]))
    states = list(getattr(system, "state_labels", [f"x[{index}]" for index in range(len(a))]))
    q = _symmetric("state_weight", state_weight, len(states), "state")
    r = _symmetric("input_weight", input_weight, len(inputs), "input")
    if np.linalg.eigvalsh(q)[0] < -1e-12 * np.abs(q).max():
        raise DmpcError("state_weight has a negative eigenvalue. Give a positive semidefinite weight.")
    if not _positive(r):
        raise DmpcError("input_weight is not positive definite. Give every input a weight above 0.")
    partition = arguments.partition(subsystems, inputs, states, "state")
    final_time = arguments.number("final_time", final_time)
    growth = np.linalg.eigvals(a).real.max()
    if growth * final_time > _MOST_E_FOLDINGS:
        raise DmpcError(
            f"The plant has an unstable mode, of rate {growth:.3g}, too fast to predict over this "
            f"horizon. Shorten final_time to under {_MOST_E_FOLDINGS / growth:.3g}, or stabilise the plant."
        )
    return LQProblem(a, b, q, r, final_time, partition, inputs, states)


def _least(holds: Callable[[float], bool]) -> float:
    if holds(0.0):
        return 0.0
    low, high = 0.0, 1.0
    while not holds(high):
        low, high = high, 4 * high
        if low > _LARGEST_GAMMA:
            raise ConvergenceError(
                f"Condition C1 fails for every gamma up to {_LARGEST_GAMMA:g}. If the plant is unstable, "
                "shorten final_time or stabilise it first; otherwise scale the states to similar sizes."
            )
    while high - low > 1e-8 * high + 1e-12:
        middle = (low + high) / 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high


def _positive(matrix: Array) -> bool:
    diagonal = np.diag(matrix)
    if (diagonal <= 0).any():
        return False
    return bool(np.linalg.eigvalsh(matrix / np.sqrt(np.outer(diagonal, diagonal)))[0] > 1e-12)


def _matrices(system: Any) -> tuple[Array, Array]:
    if hasattr(system, "A") and hasattr(system, "B"):
        if getattr(system, "dt", None):
            raise DmpcError(f"system is discrete (dt={system.dt}). Give a continuous-time system.")
        system = (system.A, system.B)
    if not isinstance(system, tuple | list) or len(system) != 2:
        raise DmpcError(
            f"system is a {type(system).__name__}. Give the pair of matrices (A, B), or a continuous "
            "python-control system in state-space form."
        )
    a = arguments.finite("The matrix A", system[0])
    b = arguments.finite("The matrix B", system[1])
    if b.ndim != 2 or not b.size or a.shape != (len(b), len(b)):
        raise DmpcError(
            f"A has shape {a.shape} and B {b.shape}. Give A as states by states, and B as states by inputs."
        )
    return a, b


def _symmetric(name: str, value: ArrayLike, size: int, each: str) -> Array:
    matrix = arguments.weight_matrix(name, value, size, each)
    if len(matrix) != size or np.abs(matrix - matrix.T).max() > 1e-10 * np.abs(matrix).max():
        raise DmpcError(f"{name} is not symmetric. Give a symmetric matrix, its diagonal or one number.")
    return (matrix + matrix.T) / 2
