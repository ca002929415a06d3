"""The one discrete-time form of every linear model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.models.linear_arguments import Names


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """Where a model rests, and the `gains` by which its outputs rest elsewhere under other inputs."""

    inputs: np.ndarray
    outputs: np.ndarray
    gains: np.ndarray

    def outputs_at(self, inputs: np.ndarray) -> np.ndarray:
        return self.outputs + self.gains @ (inputs - self.inputs)


@dataclass(eq=False)
class Sampled:
    """With u[k] the input of the sample that ends at k: x[k] = a x[k-1] + sum of b[lag] u[k-lag].

    The outputs are y[k] = c x[k] + sum of d[lag] u[k-lag]. An `incremental` model has measured outputs and
    hidden states: y[k] = y[k-1] + c (x[k] - x[k-1]) + sum of d[lag] u[k-lag], which carries the present error
    of the model along the horizon.
    """

    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    d: np.ndarray
    inputs: Names
    outputs: Names
    states: Names
    incremental: bool
    operating_point: OperatingPoint | None = None

    def memory(self, inputs: list[int]) -> int:
        """How far the model looks back at these inputs."""
        return max(int(np.flatnonzero(part[:, :, inputs].any(axis=(1, 2))).max(initial=0)) for part in (self.b, self.d))

    def state_of_output(self) -> dict[int, int]:
        """The outputs that are just states, under the same name."""
        if self.incremental:
            return {}
        if not self.outputs.are_named:
            is_identity = np.array_equal(self.c, np.eye(len(self.a))) and not self.d.any()
            return {row: row for row in range(len(self.c))} if is_identity else {}
        place = {key: position for position, key in enumerate(self.states.keys)}
        return {
            row: place[key]
            for row, key in enumerate(self.outputs.keys)
            if key in place
            and self.c[row, place[key]] == 1
            and np.count_nonzero(self.c[row]) == 1
            and not self.d[:, row].any()
        }


def zero_order_hold(a: np.ndarray, b: np.ndarray, duration: float) -> tuple[np.ndarray, np.ndarray]:
    count = len(a)
    joined = np.zeros((count + b.shape[1],) * 2)
    joined[:count] = np.hstack([a, b])
    with np.errstate(all="ignore"):
        held = expm(joined * duration)
    if not np.isfinite(held).all():
        raise DmpcError("The model grows beyond all bounds within one sample. Shorten the sample_time.")
    # Rounding must not link subsystems that no path joins.
    reach = (joined != 0) | np.eye(len(joined), dtype=bool)
    for _ in range(len(joined).bit_length()):
        reach = reach.astype(float) @ reach > 0
    held *= reach
    return held[:count, :count], held[:count, count:]


def differenced(by_lag: np.ndarray) -> np.ndarray:
    """The weights on the inputs that give the change, over one sample, of their sum weighted `by_lag`."""
    return np.diff(by_lag, axis=0, prepend=0.0, append=0.0)
