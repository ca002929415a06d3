"""The limits that come into play while a subsystem holds its inputs."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dmpc_pyomo.compiler.problem import LocalProblem, LocalSolution, Problem
from dmpc_pyomo.compiler.tapes.tape import evaluate

_TOLERANCE = 1e-5  # of a variable's size
_WIDEST = 10.0  # times its largest value in the plan: a larger size is a far bound's


def overdrawn(problem: Problem, capacities: np.ndarray, planned: np.ndarray, is_holding: np.ndarray) -> str:
    """Says which resource the present use of the holding subsystems would overdraw later on, if any."""
    couplings = problem.couplings
    first = np.arange(len(planned)) - couplings.row + couplings.first_rows[couplings.name_of_row[couplings.row]]
    least = couplings.total(np.where(is_holding[couplings.owner], planned[first], np.minimum(planned, 0.0)))
    is_over = ~couplings.is_link & (least > capacities + _TOLERANCE * couplings.total(np.abs(planned)))
    is_over &= couplings.total(is_holding[couplings.owner]) > 0
    return f"they would overdraw {problem.describe_row(int(is_over.argmax()))}" if is_over.any() else ""


def limits_at_risk(
    problem: Problem, parameters: np.ndarray, waits: np.ndarray, solutions: Callable[[], list[LocalSolution]]
) -> dict[int, np.ndarray]:
    """By subsystem, the limits that come within its wait, which is in samples. Empty if the plan breaks none.

    A limit is a position among a subsystem's variables and then its inequalities.
    """
    found = {
        local.index: rows
        for local, wait in zip(problem.subsystems, waits.tolist(), strict=True)
        if wait and len(rows := _hard_limits(local, wait * problem.points_per_sample))
    }
    plans = solutions() if found else []
    is_broken = any(
        _breaks(problem.subsystems[index], plans[index].variables, parameters, rows) for index, rows in found.items()
    )
    return found if is_broken else {}


def _hard_limits(local: LocalProblem, last_point: int) -> np.ndarray:
    layout = local.layout
    names = local.variable_names
    soft = {name.removesuffix(".slack") for name, kind in zip(names, layout.kinds, strict=True) if kind == "slack"}
    is_hard = [
        name.removesuffix(".bounds") not in soft and not name.endswith(".rate_limit") for name in local.constraint_names
    ]
    is_bounded = (np.isfinite(local.lower) | np.isfinite(local.upper)) & ~layout.of_kind("input", "slack")
    is_limit = [*is_bounded.tolist(), *(is_hard[name] for name, _ in layout.inequalities)]
    is_soon = [point is not None and point <= last_point for _, point in layout.variables + layout.inequalities]
    return np.flatnonzero(np.logical_and(is_limit, is_soon))


def _breaks(local: LocalProblem, variables: np.ndarray, parameters: np.ndarray, rows: np.ndarray) -> bool:
    names = np.array([name for name, _ in local.layout.variables])
    largest = np.zeros(len(local.scale))
    np.fmax.at(largest, names, np.abs(variables))
    margins = _TOLERANCE * np.minimum(local.scale, _WIDEST * largest)[names]
    is_broken = np.maximum(local.lower - variables, variables - local.upper) > margins
    if rows[-1] >= len(variables):
        # An inequality has no size of its own. Its margin is what the variables' margins change it by.
        nudged = np.vstack([variables, variables + margins * (names == np.arange(len(local.scale))[:, None])])
        here, *near = evaluate([local.bound_tape] * len(nudged), nudged, parameters)["inequalities"]
        is_broken = np.concatenate([is_broken, here > np.nansum(np.abs(near - here), axis=0)])
    return bool(is_broken[rows].any())
