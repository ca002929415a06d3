"""Stewart's distributed model: a plant-wide model rewritten so that only inputs link its subsystems."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.linalg import block_diag, matrix_balance

from dmpc_pyomo._arguments import known_options, positive
from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.models.linear import _as_model
from dmpc_pyomo.models.linear_parts import parts_of
from dmpc_pyomo.models.sampled import Sampled
from dmpc_pyomo.models.state_space import StateSpace

_NEGLIGIBLE = 1e-10


@known_options
def distributed_model(model: Any, subsystems: Any, *, sample_time: float | None = None) -> tuple[StateSpace, Any]:
    """Rewrite a model so that only inputs link its subsystems. Its response stays the same.

    Subsystem i gets the states `x_i_j_0`, `x_i_j_1`, ... for each subsystem j. They are the modes that j's inputs
    excite and i's outputs show.

    Args:
        model: A `StateSpace`, or a python-control system.
        subsystems: The (inputs, outputs) of each subsystem, by name or position, as a list or a dict.
        sample_time: Required for a continuous model.

    Returns:
        The discrete model, and its subsystems with their states. Both go to `partition` or `regulator`.

    Raises:
        DmpcError: The subsystems do not fit the model.

    Example:
        ```python
        model = models.StateSpace([[0.9, 0.1], [0, 0.8]], np.eye(2), sample_time=1)
        model, subsystems = models.distributed_model(model, [([0], [0]), ([1], [1])])
        ```
    """
    plant, period = sampled_state_space("distributed_model", model, sample_time)
    parts = parts_of(plant, subsystems, [])
    blocks = []
    owned = {}
    names: list[str] = []
    for i, shown in parts.items():
        first = len(names)
        for j, moved in parts.items():
            a, b, c = _minimal(plant.a, plant.b[0][:, moved.inputs], plant.c[shown.outputs])
            wide_b = np.zeros((len(a), len(plant.inputs)))
            wide_c = np.zeros((len(plant.outputs), len(a)))
            wide_b[:, moved.inputs] = b
            wide_c[shown.outputs] = c
            blocks.append((a, wide_b, wide_c))
            names += [f"x_{i}_{j}_{mode}" for mode in range(len(a))]
        inputs = [plant.inputs.keys[j] for j in shown.inputs]
        outputs = [plant.outputs.keys[j] for j in shown.outputs]
        owned[i] = inputs, outputs, names[first:]
    if not names:
        raise DmpcError("No input of the model reaches an output by way of a state. Check its matrices b and c.")
    a, b, c = zip(*(block for block in blocks if len(block[0])), strict=True)
    labels = {"inputs": plant.inputs.labels, "outputs": plant.outputs.labels, "states": names}
    rewritten = StateSpace(block_diag(*a), np.vstack(b), np.hstack(c), plant.d[0], sample_time=period, **labels)
    return rewritten, owned if isinstance(subsystems, Mapping) else list(owned.values())


def sampled_state_space(caller: str, model: Any, sample_time: float | None) -> tuple[Sampled, float]:
    given = None if sample_time is None else positive("sample_time", sample_time)
    own = _as_model(model, given)
    if not isinstance(own, StateSpace):
        raise DmpcError(
            f"{caller} needs the model's states. Give a StateSpace, or a python-control state-space system."
        )
    period = own.sample_time or given
    if period is None:
        raise DmpcError(f"The model is in continuous time. Give {caller} a sample_time.")
    if given is not None and not np.isclose(given, period, atol=0):
        raise DmpcError(f"The model has the sample time {period:g}, not {given:g}. Leave sample_time out.")
    return own._sampled(period), period


def reachable(a: np.ndarray, b: np.ndarray, steps: int) -> np.ndarray:
    """An orthonormal basis of the states that inputs reach in so many steps."""
    norms = np.linalg.norm(b, axis=0)
    basis = np.zeros((len(a), 0))
    newest = b / np.where(norms > 0, norms, 1.0)
    size = np.linalg.norm(a) or 1.0
    for _ in range(min(steps, len(a))):
        for _ in range(2):  # one pass leaves roundoff of the size of what it removed
            newest = newest - basis @ (basis.T @ newest)
        axes, strengths, _ = np.linalg.svd(newest, full_matrices=False)
        basis = np.hstack([basis, axes[:, strengths > _NEGLIGIBLE]])
        newest = a @ axes[:, strengths > _NEGLIGIBLE] / size
    return basis


def _minimal(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The part that is both controllable and observable."""
    a, (sizes, _) = matrix_balance(a, permute=False, separate=True)
    b = b / sizes[:, None]
    c = c * sizes
    basis = reachable(a, b, len(a))
    # Roundoff of the projection must not pass for an output that sees the states.
    is_seen = np.linalg.norm(c @ basis, axis=1) > _NEGLIGIBLE * np.linalg.norm(c, axis=1)
    basis = basis @ reachable((basis.T @ a @ basis).T, (c[is_seen] @ basis).T, len(a))
    return basis.T @ a @ basis, basis.T @ b, c @ basis
