"""A parameter that the records do not determine may run off to fit the noise. It is then held at its guess."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dmpc_pyomo.fitting.marquardt import Search
from dmpc_pyomo.fitting.progress import Progress
from dmpc_pyomo.fitting.search import Found, badness, best_fit, is_convincing
from dmpc_pyomo.fitting.task import Task
from dmpc_pyomo.fitting.uncertainty import Uncertainty, uncertainty_of

_FAR = 100.0  # times its guess, or that many times less
_AS_LIKELY = 3.0  # in the logarithm of the likelihood: noise alone gains less in 98 records of 100


def fit_without_runaways(task: Task, search: Search, progress: Progress) -> tuple[Found, Uncertainty]:
    """A runaway that cannot be held is left where it is. The fit has then failed, unless it follows the records."""
    found, uncertainty = _fitted(task, search, progress)
    least = badness(found.task, found.outcome)
    while (runaway := _furthest(found, uncertainty, search.guess)) is not None:
        search = search.holding(runaway)
        held, of_held = _fitted(task, search, progress)
        if held.outcome.failure or badness(held.task, held.outcome) > least + _AS_LIKELY:
            if is_convincing(found.task, found.outcome):
                break
            outcome = replace(found.outcome, failure="it follows the records badly")
            return replace(found, outcome=outcome), Uncertainty.unknown(len(search.guess))
        found = held
        uncertainty = of_held
    return found, uncertainty


def runaway_distances(values: np.ndarray, uncertainty: Uncertainty, guess: np.ndarray) -> np.ndarray:
    """How far each parameter is from its guess, in the logarithm, or 0 if it is no runaway."""
    distances = np.abs(np.log(np.abs(values / guess)))
    is_runaway = ~np.isfinite(uncertainty.standard_errors) & (guess != 0) & (distances > np.log(_FAR))
    return np.where(is_runaway, distances, 0.0)


def _fitted(task: Task, search: Search, progress: Progress) -> tuple[Found, Uncertainty]:
    found = best_fit(task, search, progress)
    if found.outcome.failure:
        return found, Uncertainty.unknown(len(search.guess))
    return found, uncertainty_of(found.task, found.outcome.estimate, search)


def _furthest(found: Found, uncertainty: Uncertainty, guess: np.ndarray) -> int | None:
    distances = runaway_distances(found.outcome.estimate.parameters, uncertainty, guess)
    return int(distances.argmax()) if distances.any() and not found.outcome.failure else None
