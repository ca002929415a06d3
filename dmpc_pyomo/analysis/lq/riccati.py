"""The Riccati equation -S' = A'S + SA - S B R^-1 B'S + Q, stepped exactly, back from S = 0."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import expm, matrix_balance

from dmpc_pyomo.analysis.arguments import Array


class RiccatiStep(NamedTuple):
    """The flow over an interval: S at its start is cost + transition' S (I + reach S)^-1 transition."""

    transition: Array
    reach: Array
    cost: Array

    def before(self, later: Array) -> Array:
        pulled = np.linalg.solve(np.eye(len(later)) + self.reach @ later, self.transition)
        return self.cost + self.transition.T @ later @ pulled


def hamiltonian(a: Array, b: Array, q: Array, r: Array) -> Array:
    return np.block([[a, -b @ np.linalg.solve(r, b.T)], [-q, -a.T]])


def flow(a: Array, b: Array, q: Array, r: Array, duration: float) -> RiccatiStep | None:
    """The step over `duration`, or None if S escapes to infinity within it, as an indefinite Q allows.

    A short step is doubled until it is long enough, since the exponential of a long one would overflow.
    """
    size = len(a)
    generator = hamiltonian(a, b, q, r)
    rate = np.linalg.norm(matrix_balance(generator, permute=False)[0], 1)
    doublings = int(np.ceil(np.log2(max(4 * rate * duration, 1))))
    exponential = expm(-generator * duration / 2**doublings)
    transition = np.linalg.inv(exponential[:size, :size])
    step = RiccatiStep(transition, transition @ exponential[:size, size:], exponential[size:, :size] @ transition)
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(doublings):
            transition, reach, cost = step
            joint = np.eye(size) + reach @ cost
            # Two intervals without an escape join into one without, exactly when these are positive.
            if not np.isfinite(joint).all() or np.linalg.eigvals(joint).real.min() <= 0:
                return None
            try:
                carried = transition @ np.linalg.inv(joint)
                step = RiccatiStep(carried @ transition, reach + carried @ reach @ transition.T, step.before(cost))
            except np.linalg.LinAlgError:
                return None
    return step
