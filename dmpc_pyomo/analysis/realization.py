"""Discrete state-space matrices, taken from python-control systems."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from dmpc_pyomo._errors import DmpcError, require
from dmpc_pyomo.analysis.arguments import Array, Partition, finite


class Realization(NamedTuple):
    """x+ = a x + b u and y = c x."""

    a: Array
    b: Array
    c: Array

    def rescaled(self, scale: Array) -> Realization:
        """The same system in the states x / scale."""
        return Realization(self.a * scale / scale[:, None], self.b / scale[:, None], self.c * scale)

    def transformed(self, forward: Array, backward: Array) -> Realization:
        """The same system in the states `forward @ x`; `backward` is the inverse."""
        return Realization(forward @ self.a @ backward, forward @ self.b, self.c @ backward)


def realize(model: Any, plants: Any) -> tuple[Realization, list[Realization]]:
    """The matrices of the model and of the vertex plants, checked to belong together."""
    control = require("control", "robust", "Robustness analysis")
    plants = list(plants) if isinstance(plants, Sequence) else [plants]
    if not plants:
        raise DmpcError("plants is empty. Give the vertex plants, or [model] for the nominal gain.")
    named = {"model": model} | {f"plants[{index}]": plant for index, plant in enumerate(plants)}
    nominal, *vertices = [_matrices(name, system, control) for name, system in named.items()]

    # dt=True is python-control's "discrete, at any sample time".
    timed = [(name, system.dt) for name, system in named.items() if system.dt is not True]
    for name, sample_time in timed[1:]:
        if not np.isclose(sample_time, timed[0][1], rtol=1e-9, atol=0):
            raise DmpcError(
                f"{name} has sample time {sample_time}, but {timed[0][0]} has {timed[0][1]}. "
                "Discretise them all with one sample time."
            )
    for index, (plant, vertex) in enumerate(zip(plants, vertices, strict=True)):
        if (plant.ninputs, plant.noutputs) != (model.ninputs, model.noutputs):
            raise DmpcError(
                f"plants[{index}] has {plant.ninputs} inputs and {plant.noutputs} outputs, but the model has "
                f"{model.ninputs} and {model.noutputs}. Give them the same signals, in the same order."
            )
        for ours, theirs in [
            (plant.input_labels, model.input_labels),
            (plant.output_labels, model.output_labels),
        ]:
            if ours != theirs and set(ours) == set(theirs):
                raise DmpcError(f"plants[{index}] orders its signals {ours}, but the model {theirs}. Use one order.")
        if len(vertex.a) != len(vertices[0].a):
            raise DmpcError(
                f"plants[{index}] has {len(vertex.a)} states, but plants[0] has {len(vertices[0].a)}. The "
                "bound covers blends of the vertices, so write them all in the same states, or analyse "
                "each on its own."
            )
    return nominal, vertices


def without_interactions(model: Realization, partition: Partition) -> Realization:
    """The model in which each subsystem's inputs reach its own outputs only."""
    blocks = []
    for inputs, outputs in partition:
        b = np.zeros_like(model.b)
        c = np.zeros_like(model.c)
        b[:, inputs] = model.b[:, inputs]
        c[outputs] = model.c[outputs]
        keep = _reached(model.a, b) & _reached(model.a.T, c.T)
        blocks.append(Realization(model.a[np.ix_(keep, keep)], b[keep], c[:, keep]))
    return _parallel(blocks)


def _reached(a: Array, b: Array) -> Any:
    """The states that the inputs reach. Only zeros are looked at, so units cannot mislead it."""
    reached = b.any(axis=1)
    while (more := a[:, reached].any(axis=1) & ~reached).any():
        reached = reached | more
    return reached


def _parallel(parts: list[Realization]) -> Realization:
    a, b, c = zip(*parts, strict=True)
    return Realization(block_diag(*a), np.vstack(b), np.hstack(c))


def _matrices(name: str, system: Any, control: Any) -> Realization:
    if not isinstance(system, control.StateSpace | control.TransferFunction):
        raise DmpcError(
            f"{name} is a {type(system).__name__}. Give a discrete python-control system, such as "
            "control.ss(A, B, C, 0, dt=sample_time)."
        )
    if not system.isdtime(strict=True):
        raise DmpcError(
            f"{name} is continuous, or has no sample time. Discretise it with control.c2d(system, "
            "sample_time), or give dt if it is discrete already."
        )
    if not system.ninputs or not system.noutputs:
        raise DmpcError(f"{name} has no inputs or no outputs. Give it at least one of each.")
    if isinstance(system, control.TransferFunction):
        return _entry_by_entry(name, system)
    if finite(f"The matrix D of {name}", system.D).any():
        raise _feed_through(name)
    return Realization(*(finite(f"The matrix {key} of {name}", getattr(system, key)) for key in "ABC"))


def _entry_by_entry(name: str, system: Any) -> Realization:
    """Companion forms, so that vertices get like states. python-control would need Slycot for a matrix."""
    parts = []
    for row, column in np.ndindex(system.noutputs, system.ninputs):
        numerator = finite(f"A numerator of {name}", system.num[row][column])
        denominator = finite(f"A denominator of {name}", system.den[row][column])
        order = len(denominator) - 1
        if numerator.any() and len(numerator) > order:
            raise _feed_through(name)
        a = np.eye(order, k=-1)
        b = np.zeros((order, system.ninputs))
        c = np.zeros((system.noutputs, order))
        if numerator.any():
            a[0] = -denominator[1:] / denominator[0]
            b[0, column] = 1
            c[row, -len(numerator) :] = numerator / denominator[0]
        parts.append(Realization(a, b, c))
    return _parallel(parts)


def _feed_through(name: str) -> DmpcError:
    return DmpcError(
        f"{name} has direct feed-through, but the controller measures before it moves. Delay that path by "
        "one sample, so that D is zero. (Tustin's method adds feed-through; a zero-order hold does not.)"
    )
