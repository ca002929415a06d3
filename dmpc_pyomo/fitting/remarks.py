"""What a user must know of a fit before trusting it, in sentences."""

from __future__ import annotations

import numpy as np

from dmpc_pyomo._errors import listing
from dmpc_pyomo._text import counted
from dmpc_pyomo.fitting.objective import EXACT, deviation_of, errors_in
from dmpc_pyomo.fitting.parameters import Parameters
from dmpc_pyomo.fitting.runaways import runaway_distances
from dmpc_pyomo.fitting.search import Found
from dmpc_pyomo.fitting.uncertainty import Uncertainty

_VAGUE = 0.5  # of its value: with a larger standard error, a parameter's 95 % interval holds zero
_ALIKE = 0.95  # the correlation of two vague parameters that do nearly the same
_WILD = 8.0  # robust deviations. Normal noise never strays so far.
_RELATED = 0.5  # the correlation of successive errors from which the standard errors are clearly too small
_CHANCE = 3.5  # deviations of that correlation in noise, which passes this once in thousands of records
_ENOUGH = 20  # readings, to say anything of their distribution
_UNEXPLAINED = 0.7  # of the readings' own deviation: such errors leave half their variance
_INEXACT = 10 * EXACT  # of the spread: errors that are clearly not the integration's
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
    remarks += _of_runaways(found, parameters, uncertainty)
    remarks += _of_identifiability(parameters.names, values, uncertainty)
    if found.coarseness > _COARSE:
        remarks.append(
            "The equations could not be integrated as finely as the readings deserve, as when they jump. The values "
            "may be off by more than their standard errors."
        )
    return remarks + _of_misfit(found) + _of_outliers(found)


def notes_of(found: Found) -> list[str]:
    """What is usual with real plants, and makes the standard errors too small."""
    related = [name for name, errors, _ in _telling_errors(found) if _are_related(errors)]
    if not related:
        return []
    return [
        f"The errors of {listing(related)} are not just noise: each is like the one before. The model lacks something "
        "or the plant was disturbed, and the standard errors are too small. Replay another record."
    ]


def _are_related(errors: np.ndarray) -> bool:
    least = max(_RELATED, _CHANCE / np.sqrt(len(errors)))
    return bool(np.mean(errors[1:] * errors[:-1]) > least * np.mean(errors**2))


def _of_misfit(found: Found) -> list[str]:
    """At rest the errors are as large as the readings' changes too, but they are noise."""
    missed = []
    for name, errors, readings in _telling_errors(found):
        is_robust = found.task.is_robust
        own = deviation_of(readings - (np.median(readings) if is_robust else np.mean(readings)), is_robust)
        if _are_related(errors) and deviation_of(errors, is_robust) > _UNEXPLAINED * own:
            missed.append(name)
    if not missed:
        return []
    return [
        f"The fitted model does not follow {listing(missed)}: it explains less than half of the readings' variance. "
        "Look at the plot, the record's units, the guesses' signs and what the model lacks."
    ]


def _of_runaways(found: Found, parameters: Parameters, uncertainty: Uncertainty) -> list[str]:
    values = found.outcome.estimate.parameters
    runaways = _chosen(parameters.names, runaway_distances(values, uncertainty, parameters.guess) > 0)
    if not runaways:
        return []
    return [
        f"{listing(runaways)} ran off from the guess, towards zero or infinity. Look at the record's units and the "
        "guesses' signs, or give tighter bounds."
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
    for name, errors, _ in _telling_errors(found):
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


def _telling_errors(found: Found) -> list[tuple[str, np.ndarray, np.ndarray]]:
    """The name, errors and readings of each sensor that has many, and is not fitted all but exactly."""
    task = found.task
    errors = errors_in(task.grids, found.outcome.estimate)
    readings = np.vstack([grid.record.readings for grid in task.grids])
    telling = []
    for at, sensor in enumerate(task.model.sensors):
        is_read = np.isfinite(errors[:, at])
        own = errors[is_read, at]
        if len(own) >= _ENOUGH and deviation_of(own, True) > _INEXACT * task.spreads[at]:
            telling.append((sensor.name, own, readings[is_read, at]))
    return telling


def _chosen(names: list[str], is_chosen: np.ndarray) -> list[str]:
    return [names[position] for position in np.flatnonzero(is_chosen)]
