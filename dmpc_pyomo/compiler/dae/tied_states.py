"""Equations that tie states together, rewritten so that one instant determines its derivatives.

In a liquid-full vessel the volume ties the mass to the energy, and no equation gives the outflow: it is whatever keeps
the vessel full. The index of such a model is above 1. A plan takes it as written, since collocation looks at a whole
sample. A simulated plant and a linear model look at one instant.

So a tie g = 0 becomes g + tau * dg/dt = 0 (Pantelides's differentiation, with Baumgarte's stabilisation). States that
meet the tie go on meeting it exactly, and others return to it. The variables, and the number of equations, stay.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo._matching import match, overdetermined

_RETURN_TIME = 0.05  # tau, in samples. One sample leaves 2e-9 of a departure from the tie.
_MOST_DIFFERENTIATIONS = 4  # a position that is tied takes two
_NUDGE = 1e-3  # of the sizes: off the guess, where a flow of zero may hide a slope


@dataclass(frozen=True, eq=False)
class Motion:
    """Which of an instant's entries move with time, and typical numbers by which to choose among equations."""

    states: np.ndarray  # the entries of the continuous states
    dots: np.ndarray  # and of their derivatives
    unknowns: np.ndarray  # those that the equations are to give, the derivatives among them
    phase: list[int]  # the parameter that says where in its sample the instant lies, if there is one
    sample_time: float
    guess: np.ndarray
    scale: np.ndarray
    parameters: np.ndarray


def lowered_index(equations: ca.SX, entries: ca.SX, parameters: ca.SX, motion: Motion) -> ca.SX:
    """The equations in their order, with each tie replaced."""
    equations = ca.SX(equations)
    for _ in range(_MOST_DIFFERENTIATIONS + 1):
        slopes = ca.jacobian(equations, entries)
        groups = _rival_groups(ca.DM(slopes.sparsity(), 1).sparse().tocsr()[:, motion.unknowns])
        if not groups:
            return equations
        typical = _typical_slopes(slopes, entries, parameters, motion)
        drift = _drift(equations, entries, parameters, motion)
        for rows, columns in groups:
            unknowns = motion.unknowns[columns]
            for row, rate in _rates_of_ties(slopes, drift, typical, rows, unknowns, motion.scale).items():
                equations[row] += _RETURN_TIME * rate
    raise DmpcError(
        f"The equations tie states together, and {_MOST_DIFFERENTIATIONS} differentiations do not undo that. "
        "Eliminate one of the tied states."
    )


def _rival_groups(graph: Any) -> list[tuple[np.ndarray, np.ndarray]]:
    """The sets of equations that outnumber their unknowns, each with those unknowns."""
    rows = overdetermined(graph, match(graph))
    if not len(rows):
        return []
    rivals = graph[rows]
    count, labels = connected_components(rivals @ rivals.T, directed=False)
    groups = [rows[labels == label] for label in range(count)]
    return [(group, np.unique(graph[group].indices)) for group in groups]


def _typical_slopes(slopes: ca.SX, entries: ca.SX, parameters: ca.SX, motion: Motion) -> Any:
    """Their values near the guess."""
    near = motion.guess + _NUDGE * motion.scale * np.random.default_rng(0).uniform(0.5, 1, len(motion.guess))
    numbers = np.zeros(parameters.numel())
    known = min(len(numbers), len(motion.parameters))
    numbers[:known] = motion.parameters[:known]
    typical = sparse.csr_array(ca.Function("slopes", [entries, parameters], [slopes])(near, numbers).sparse())
    typical.data[~np.isfinite(typical.data)] = 1.0
    return typical


def _drift(equations: ca.SX, entries: ca.SX, parameters: ca.SX, motion: Motion) -> ca.SX:
    """How fast the residuals change, per sample, if the states and the clock move and the unknowns do not."""
    states = entries[motion.states.tolist()]
    drift = motion.sample_time * ca.jtimes(equations, states, entries[motion.dots.tolist()])
    for slot in motion.phase:
        drift += ca.jacobian(equations, parameters[slot])
    return ca.densify(drift)


def _rates_of_ties(
    slopes: ca.SX, drift: ca.SX, typical: Any, rows: np.ndarray, unknowns: np.ndarray, scale: np.ndarray
) -> dict[int, ca.SX]:
    """The rows that best determine the unknowns are kept. This is the rate of each other row, while those hold."""
    if not len(unknowns):
        return {row: drift[row] for row in rows.tolist()}
    sized = typical[rows] @ sparse.diags_array(scale)
    row_sizes = abs(sized).max(axis=1).toarray().ravel()
    row_sizes[row_sizes == 0] = 1.0
    order = linalg.qr((sized[:, unknowns].toarray() / row_sizes[:, None]).T, mode="r", pivoting=True)[1]
    kept = order[: len(unknowns)].tolist()
    ties = order[len(unknowns) :].tolist()
    # CasADi solves by orthogonalisation, which needs numbers of one size.
    by_row = ca.diag(ca.DM(1 / row_sizes))
    matrix = by_row @ slopes[rows.tolist(), unknowns.tolist()] @ ca.diag(ca.DM(scale[unknowns]))
    pull = by_row @ drift[rows.tolist()]
    rates = pull[ties] - matrix[ties, :] @ ca.solve(matrix[kept, :], pull[kept])
    return {int(rows[tie]): row_sizes[tie] * rate for tie, rate in zip(ties, rates.elements(), strict=True)}
