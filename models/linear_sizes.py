"""Typical sizes of a linear model's variables.

Deviation variables start at zero, which tells the solvers nothing. The gains and the weights do, in any units.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dmpc_pyomo.models.linear_arguments import Bounds
from dmpc_pyomo.models.sampled import Sampled

_RESPONSE_SAMPLES = 30  # after the longest dead time


@dataclass(eq=False)
class Sizes:
    inputs: np.ndarray
    states: np.ndarray
    outputs: np.ndarray


def typical_changes(model: Sampled, output_weight: np.ndarray, input_weight: np.ndarray, error: np.ndarray) -> Sizes:
    """The step of each input that costs as much as the outputs' `error`, and what it does. Zero where none shows."""
    to_states, to_outputs = _peak_gains(model)
    curvature = input_weight + output_weight @ to_outputs**2
    cost = max(float(output_weight @ error**2), 1.0)  # a scenario may bring larger errors than the first
    steps = np.sqrt(cost / np.where(curvature > 0, curvature, np.inf))
    return Sizes(steps, *((gains * steps).max(axis=1, initial=0.0) for gains in (to_states, to_outputs)))


def within(changes: np.ndarray, values: np.ndarray, bounds: list[Bounds]) -> np.ndarray:
    """Sizes from typical changes, which the bounds limit, around these values."""
    widths = np.array([np.inf if lower is None or upper is None else upper - lower for lower, upper in bounds])
    reach = np.minimum(np.where(changes > 0, changes, np.inf), widths)
    sizes = np.maximum(np.abs(values), np.where(reach < np.inf, reach, 0.0))
    return np.where(sizes > 0, sizes, 1.0)


def _peak_gains(model: Sampled) -> tuple[np.ndarray, np.ndarray]:
    """The largest step responses of the states and the outputs, with unstable growth taken out."""
    a = model.a / max(np.abs(np.linalg.eigvals(model.a)).max(initial=0.0), 1.0)
    b = model.b.cumsum(axis=0)
    d = model.d.cumsum(axis=0)
    d = d.cumsum(axis=0) if model.incremental else d
    state = np.zeros_like(b[0])
    to_states = np.zeros_like(b[0])
    to_outputs = np.zeros_like(d[0])
    for sample in range(max(len(b) + _RESPONSE_SAMPLES, len(d))):
        state = a @ state + b[min(sample, len(b) - 1)]
        to_states = np.maximum(to_states, np.abs(state))
        to_outputs = np.maximum(to_outputs, np.abs(model.c @ state + d[min(sample, len(d) - 1)]))
    # What is left where terms cancel is no size.
    to_outputs[to_outputs < 1e-12 * (np.abs(model.c) @ to_states)] = 0.0
    return to_states, to_outputs
