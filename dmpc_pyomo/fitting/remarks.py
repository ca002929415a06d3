"""What a user must know of a fit before trusting it, in sentences."""

from __future__ import annotations

import numpy as np

from dmpc_pyomo._errors import listing
from dmpc_pyomo._text import counted
from dmpc_pyomo.fitting.objective import EXACT, deviation_of, errors_in
from dmpc_pyomo.fitting.parameters import Parameters
from dmpc_pyomo.fitting.search import Found
from dmpc_pyomo.fitting.uncertainty import Uncertainty

_VAGUE = 0.5  # of its value: with a larger standard error, a parameter's 95 % interval holds zero
_ALIKE = 0.95  # the correlation of two vague parameters that do nearly the same
_WILD = 8.0  # robust deviations. Normal noise never strays so far.
_RELATED = 0.5  # the correlation of successive errors from which the standard errors are clearly too small
_ENOUGH = 50  # readings, to say anything of their distribution
_COARSE = 1.0  # standard errors, by which the mesh may have moved the parameters


def on_bound(parameters: Parameters, values: np.ndarray) -> list[str]:
    is_bound = (values <= parameters.lower) | (values >= parameters.upper)
    return _chosen(parameters.names, is_bound)


def warnings_of(found: Found, parameters: Parameters, uncertainty: Uncertainty) -> list[str]:
    """What makes the values themselves doubtful. A failure comes first."""
    values = found.outcome.estimate.parameters
    remarks = []
    if found.outcome.failure:
        remarks.append(
            f"The fit failed: {found.outcome.failure}. Start from Params that are nearer the truth, give them bounds, "
            "or fit fewer."
        )
    bound = on_bound(parameters, values)
    if bound:
        remarks.append(
            f"The fit ends with {listing(bound)} on a bound, so the records ask for a value beyond it. Widen the "
            "bound, or look for what the model lacks."
        )
    remarks += _of_identifiability(parameters.names, values, uncertainty)
    if found.coarseness > _COARSE:
        remarks.append(
            "The equations could not be integrated as finely as the readings deserve, as when they jump. The values "
            "may be off by more than their standard errors."
        )
    return remarks + _of_outliers(found)


def notes_of(found: Found) -> list[str]:
    """What is usual with real plants, and makes the standard errors too small."""
    related = []
    for name, errors in _telling_errors(found):
        if deviation_of(errors, False) and np.mean(errors[1:] * errors[:-1]) > _RELATED * np.mean(errors**2):
            related.append(name)
    if not related:
        return []
    return [
        f"The errors of {listing(related)} are not just noise: each is like the one before. The model lacks something "
        "or the plant was disturbed, and the standard errors are too small. Replay another record."
    ]


def _of_identifiability(names: list[str], values: np.ndarray, uncertainty: Uncertainty) -> list[str]:
    errors = uncertainty.standard_errors
    advice = "Fit fewer, measure more, or add a record in which the inputs move further."
    remarks = []
    if np.isinf(errors).any():
        remarks.append(
            f"The records do not determine {listing(_chosen(names, np.isinf(errors)), 20)}: other values fit as well, "
            f"so they cannot be told apart. {advice}"
        )
    is_vague = np.isfinite(errors) & (errors > _VAGUE * np.abs(values))
    is_alike = np.abs(uncertainty.correlation - np.eye(len(names))) > _ALIKE
    is_confused = is_vague & is_alike.any(axis=1)
    is_confused |= is_alike[is_confused].any(axis=0)
    if is_confused.any():
        remarks.append(f"The records can hardly tell {listing(_chosen(names, is_confused), 20)} apart. {advice}")
    if (is_vague & ~is_confused).any():
        remarks.append(f"The records cannot tell {listing(_chosen(names, is_vague & ~is_confused), 20)} from zero.")
    return remarks


def _of_outliers(found: Found) -> list[str]:
    counts = {}
    for name, errors in _telling_errors(found):
        distances = errors - np.median(errors)
        count = int(np.sum(np.abs(distances) > _WILD * deviation_of(distances, True)))
        if count:
            counts[name] = count
    if not counts:
        return []
    effect = "The robust loss gives them next to no weight."
    if not found.task.is_robust:
        effect = "If they are faults, fit with loss='robust', or name their value in dmpc.Data(..., missing=...)."
    wild = counted(sum(counts.values()), "reading")
    return [f"The model misses {wild} of {listing(counts)} by far more than the rest. {effect}"]


def _telling_errors(found: Found) -> list[tuple[str, np.ndarray]]:
    """Those of each sensor that has many, and is not fitted all but exactly."""
    task = found.task
    every = errors_in(task.grids, found.outcome.estimate)
    telling = []
    for sensor, errors, spread in zip(task.model.sensors, every.T, task.spreads, strict=True):
        errors = errors[np.isfinite(errors)]
        if len(errors) >= _ENOUGH and deviation_of(errors, True) > 10 * EXACT * spread:
            telling.append((sensor.name, errors))
    return telling


def _chosen(names: list[str], is_chosen: np.ndarray) -> list[str]:
    return [names[position] for position in np.flatnonzero(is_chosen)]
