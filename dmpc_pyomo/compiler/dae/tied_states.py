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
from scipy import sparse
from scipy.sparse.linalg import splu

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.compiler.dae.dependent_rows import DependentRows, dependent_rows

_RETURN_TIME = 0.05  # tau, in samples. One sample leaves 2e-9 of a departure from the tie.
_MOST_DIFFERENTIATIONS = 4  # a position that is tied takes two
_NUDGE = 1e-3  # relative: off the guess and the data, where a flow of zero may hide a slope
_MOST_STEPS = 12  # of Newton's method, from that near to a solution
_NEARLY_SOLVED = 1e-9  # of a row's terms: a residual of which one more step leaves only round-off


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
    unknowns = entries[motion.unknowns.tolist()]
    sizes = np.where(motion.guess == 0, motion.scale, np.abs(motion.guess))
    for _ in range(_MOST_DIFFERENTIATIONS + 1):
        typical, is_solution = _typical_slopes(equations, entries, parameters, motion, sizes)
        groups = dependent_rows(typical[:, motion.unknowns], trusts_values=is_solution)
        if not groups:
            return equations
        slopes = ca.jacobian(equations, unknowns) @ ca.diag(ca.DM(sizes[motion.unknowns]))
        drift = _drift(equations, entries, parameters, motion)
        for group in groups:
            equations[group.dependent] += _RETURN_TIME * _rates_of_ties(slopes, drift, group)
    raise DmpcError(
        f"The equations tie states together, and {_MOST_DIFFERENTIATIONS} differentiations do not undo that. "
        "Eliminate one of the tied states."
    )


def _typical_slopes(
    equations: ca.SX, entries: ca.SX, parameters: ca.SX, motion: Motion, sizes: np.ndarray
) -> tuple[Any, bool]:
    """The Jacobian, in these sizes, at an ordinary point near the guess, and whether that point meets the equations.

    Some ties show only where it does, as when fractions are ratios of flows, and so add up to 1.
    """
    evaluate = ca.Function("slopes", [entries, parameters], [ca.densify(equations), ca.jacobian(equations, entries)])
    random = np.random.default_rng(0)
    data = np.zeros(parameters.numel())
    data[: len(motion.parameters)] = motion.parameters[: len(data)]
    data += _NUDGE * np.where(data == 0, 1.0, data) * random.uniform(0.5, 1, len(data))
    near = motion.guess + _NUDGE * sizes * random.uniform(0.5, 1, len(sizes))
    solution = _nearest_solution(evaluate, near, data, sizes)
    typical = sparse.csr_array(evaluate(near if solution is None else solution, data)[1].sparse())
    typical.data[~np.isfinite(typical.data)] = 1.0
    typical.data *= sizes[typical.indices]
    return typical, solution is not None


def _nearest_solution(evaluate: ca.Function, point: np.ndarray, data: np.ndarray, sizes: np.ndarray) -> Any:
    """By the shortest Newton steps in all the entries, the states too. None if they do not get there."""
    for _ in range(_MOST_STEPS):
        residuals, slopes = evaluate(point, data)
        sizes = np.maximum(sizes, np.abs(point))
        sized = sparse.csr_array(slopes.sparse()) @ sparse.diags_array(sizes)
        terms = abs(sized).sum(axis=1)
        if not (np.isfinite(terms).all() and terms.all()):
            return None
        errors = residuals.full().ravel() / terms
        sized = sparse.diags_array(1 / terms) @ sized
        system = sparse.block_array([[sparse.eye_array(len(point)), sized.T], [sized, None]], format="csc")
        try:
            step = splu(system).solve(np.append(np.zeros(len(point)), errors))
        except RuntimeError:  # singular
            return None
        point = point - sizes * step[: len(point)]
        if (np.abs(errors) <= _NEARLY_SOLVED).all():
            return point
    return None


def _drift(equations: ca.SX, entries: ca.SX, parameters: ca.SX, motion: Motion) -> ca.SX:
    """How fast the residuals change, per sample, if the states and the clock move and the unknowns do not."""
    states = entries[motion.states.tolist()]
    drift = motion.sample_time * ca.jtimes(equations, states, entries[motion.dots.tolist()])
    for slot in motion.phase:
        drift += ca.jacobian(equations, parameters[slot])
    return ca.densify(drift)


def _rates_of_ties(slopes: ca.SX, drift: ca.SX, group: DependentRows) -> ca.SX:
    """How fast the dependent rows' residuals change, while the unknowns move so that the other rows hold."""
    if not group.basis:
        return drift[group.dependent]
    # CasADi solves by orthogonalisation, which needs numbers of one size.
    by_row = ca.diag(ca.DM(group.row_factors))
    by_column = ca.diag(ca.DM(group.column_factors))
    matrix = by_row @ slopes[group.basis, group.columns] @ by_column
    changes = -by_column @ ca.solve(matrix, by_row @ drift[group.basis])
    return drift[group.dependent] + slopes[group.dependent, group.columns] @ changes
