"""How well the records determine the fitted parameters."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dmpc_pyomo.fitting.marquardt import LEAST_DAMPING, Linear, Search, triangle_of
from dmpc_pyomo.fitting.objective import EXACT, Estimate, errors_in
from dmpc_pyomo.fitting.task import Task

_FLAT = 1e-6  # of what each parameter does alone: a combination that does less to the readings does nothing
_TAKES_PART = 1e-3  # in such a combination of length 1
_HOPELESS = 100.0  # times its size: a standard error beyond this is no number to go by


@dataclass(frozen=True)
class Uncertainty:
    """A parameter that the records do not determine has an infinite standard error."""

    standard_errors: np.ndarray
    correlation: np.ndarray

    @classmethod
    def unknown(cls, count: int) -> Uncertainty:
        return cls(np.full(count, np.nan), np.full((count, count), np.nan))


def uncertainty_of(task: Task, estimate: Estimate, search: Search) -> Uncertainty:
    """From the readings' slopes by the parameters, with the fitted starts following them.

    One that the search holds has no effect.
    """
    guess = search.guess
    objective = task.objective(estimate)
    linear = Linear(objective, estimate)
    slopes = []
    for record, reduced, grid in zip(linear.records, linear.reduced(LEAST_DAMPING), task.grids, strict=True):
        slopes.append(reduced.residuals[: record.readings + grid.start_size * task.is_declared, :-1])
    triangle = triangle_of([*slopes, np.zeros((len(guess), len(guess)))])
    triangle[:, ~search.is_free] = 0.0
    norms = np.linalg.norm(triangle, axis=0)
    norms[norms == 0] = 1.0
    _, strengths, directions = np.linalg.svd(triangle / norms)
    is_flat = strengths < _FLAT
    is_undetermined = (np.abs(directions[is_flat]) > _TAKES_PART).any(axis=0)
    roots = directions / np.maximum(strengths, np.finfo(float).eps)[:, None] / norms
    errors = np.linalg.norm(roots[~is_flat], axis=0)
    is_undetermined |= (guess != 0) & (errors > _HOPELESS * np.maximum(np.abs(estimate.parameters), np.abs(guess)))
    roots[np.ix_(is_flat, ~is_undetermined)] = 0.0
    roots /= np.linalg.norm(roots, axis=0)

    residuals = np.hypot(errors_in(task.grids, estimate), EXACT * task.spreads)  # no smaller than the integration's
    readings = np.isfinite(residuals).sum()
    fitted = (~is_flat).sum() + (0 if task.is_declared else len(task.grids) * len(task.model.states))
    # With as many unknowns as readings the errors vanish, and say nothing.
    factor = (
        np.sqrt(objective.loss.variance(residuals) * readings / (readings - fitted)) if readings > fitted else np.inf
    )
    return Uncertainty(np.where(is_undetermined, np.inf, factor * errors), np.clip(roots.T @ roots, -1, 1))
