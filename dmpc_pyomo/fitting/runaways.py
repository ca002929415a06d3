"""A parameter that the records do not determine may run off to fit the noise. It is then held at its guess."""

from __future__ import annotations

import numpy as np

from dmpc_pyomo.fitting.marquardt import Search
from dmpc_pyomo.fitting.progress import Progress
from dmpc_pyomo.fitting.search import Found, badness, best_fit
from dmpc_pyomo.fitting.task import Task
from dmpc_pyomo.fitting.uncertainty import Uncertainty, uncertainty_of

_FAR = 100.0  # times its guess, or that many times less
_AS_LIKELY = 3.0  # in the logarithm of the likelihood: noise alone gains less in 98 records of 100


def fit_without_runaways(task: Task, search: Search, progress: Progress) -> tuple[Found, Uncertainty]:
    found, uncertainty = _fitted(task, search, progress)
    least = badness(found.task, found.outcome)
    while (runaway := _furthest(found, uncertainty, search.guess)) is not None:
        search = search.holding(runaway)
        held, of_held = _fitted(task, search, progress)
        if held.outcome.failure or badness(held.task, held.outcome) > least + _AS_LIKELY:
            break
        found = held
        uncertainty = of_held
    return found, uncertainty


def _fitted(task: Task, search: Search, progress: Progress) -> tuple[Found, Uncertainty]:
    found = best_fit(task, search, progress)
    if found.outcome.failure:
        return found, Uncertainty.unknown(len(search.guess))
    return found, uncertainty_of(found.task, found.outcome.estimate, search)


def _furthest(found: Found, uncertainty: Uncertainty, guess: np.ndarray) -> int | None:
    values = found.outcome.estimate.parameters
    is_suspect = np.isinf(uncertainty.standard_errors) & (guess != 0)
    distances = np.where(is_suspect, np.abs(np.log(np.abs(values / guess))), 0.0)
    return int(distances.argmax()) if distances.max() > np.log(_FAR) else None
