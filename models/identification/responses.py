"""The step responses of one output to all the inputs."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.models.identification.faults import is_spike
from dmpc_pyomo.models.identification.noise import Noise
from dmpc_pyomo.models.identification.regression import Regression, Term, regress
from dmpc_pyomo.models.identification.stretches import Stretch
from dmpc_pyomo.scenarios.faults import is_frozen

# Settling times over which a response is fitted. One that is cut off too soon leaves a kink, which bends all of it.
_REACH = 2
_MOST_KNOTS = 80  # values that make up a response; those of a longer one are joined by straight lines
_FEWEST_KNOTS = 6  # of the free response at the start of a stretch, when there are many stretches
_MOST_UNKNOWNS = 3000
_MOST_ENTRIES = 50_000_000  # of the regression's matrix, of which several copies are needed
_FEWEST_READINGS = 10
_SURE = 2.0  # standard errors
_MOST_PASSES = 3  # a large spike hides smaller ones


@dataclass(frozen=True)
class OutputModel:
    steps: np.ndarray  # by sample after the step, and by input
    errors: np.ndarray  # their standard errors
    late: np.ndarray  # by input, by how much the response, or its slope, clearly still changes after the settling time
    # By sample of the stretches, end to end, with NaN where no reading was used:
    readings: np.ndarray
    unexplained: np.ndarray  # the readings less the response to the inputs and to the past before each stretch
    left_out: dict[str, np.ndarray]  # the samples of faulty readings, by what they were taken for


def output_model(stretches: list[Stretch], output: int, name: str, samples: int, integrating: bool) -> OutputModel:
    """The inputs of the `stretches` are deviations from their mean. The responses have so many `samples`."""
    readings = np.concatenate([stretch.outputs[:, output] for stretch in stretches])
    frozen = np.flatnonzero(is_frozen(readings))
    readings[frozen] = np.nan
    age = np.concatenate([np.arange(len(stretch.times)) for stretch in stretches])
    numbers = np.cumsum(age == 0)
    inputs = stretches[0].inputs.shape[1]
    reach = _REACH * samples
    knots = _knots(reach, _MOST_KNOTS)
    free_knots = _knots(reach, max(2 * _MOST_KNOTS // (len(stretches) + 1), _FEWEST_KNOTS))
    _check_size(name, readings, inputs * len(knots) + len(stretches) * len(free_knots))

    lines = _lines(knots)
    terms = [Term(_lagged(stretches, at, lines, integrating), knots, is_wanted=True) for at in range(inputs)]
    # What the plant did before a stretch is unknown, and dies away like a response.
    free = np.vstack([_lines(free_knots), np.zeros(len(free_knots))])[np.minimum(age, reach)]
    terms += [Term(free * (numbers == number)[:, None], free_knots) for number in np.unique(numbers)]
    trend = Term(age[:, None].astype(float), np.zeros(1))

    fit, is_used = _without_spikes([*terms, trend], readings, numbers, Noise(~np.isnan(readings), age, integrating))
    to_steps = np.cumsum(np.cumsum(lines, axis=0) if integrating else lines, axis=0)[:samples]
    steps, errors = _combined(to_steps, fit, inputs)
    late, late_errors = _combined(np.cumsum(lines[samples:], axis=0), fit, inputs)
    used = np.where(is_used, readings, np.nan)
    return OutputModel(
        steps=steps,
        errors=errors,
        late=np.max(np.abs(late) * (np.abs(late) > _SURE * late_errors), axis=0),
        readings=used,
        unexplained=used - _sum(terms, fit),
        left_out={"frozen": frozen, "spikes": np.flatnonzero(~np.isnan(readings) & ~is_used)},
    )


def _without_spikes(
    terms: list[Term], readings: np.ndarray, stretches: np.ndarray, noise: Noise
) -> tuple[Regression, np.ndarray]:
    """The fit, and by sample whether it used a reading."""
    is_used = noise.is_read.copy()
    for passes in range(1, _MOST_PASSES + 1):
        rows = np.flatnonzero(is_used)
        own = [replace(term, columns=term.columns[rows]) for term in terms]
        fit = regress(own, readings[rows], stretches[rows], Noise(is_used, noise.age, noise.integrating))
        spikes = rows[is_spike(readings[rows], readings[rows] - _sum(own, fit), fit.white)]
        if passes == _MOST_PASSES or not len(spikes):
            break
        is_used[spikes] = False
    return fit, is_used


def _combined(weights: np.ndarray, fit: Regression, inputs: int) -> tuple[np.ndarray, np.ndarray]:
    """For each row of weights and each input, that sum of the response's values, and its standard error."""
    variances = [np.sum((weights @ covariance) * weights, axis=1) for covariance in fit.covariances[:inputs]]
    return weights @ np.transpose(fit.values[:inputs]), np.sqrt(np.abs(variances)).T


def _sum(terms: list[Term], fit: Regression) -> np.ndarray:
    """Of the fit's first terms."""
    return np.sum([term.columns @ values for term, values in zip(terms, fit.values, strict=False)], axis=0)


def _knots(samples: int, most: int) -> np.ndarray:
    """The lags at which a response has values of its own. They are closest at first, where it changes fastest."""
    count = min(samples, most)
    return np.arange(count) + np.round((samples - count) * np.linspace(0, 1, count) ** 2)


def _lines(knots: np.ndarray) -> np.ndarray:
    """The matrix that gives a response at every lag from its values at the knots."""
    lags = np.arange(knots[-1] + 1)
    return np.transpose([np.interp(lags, knots, one) for one in np.eye(len(knots))])


def _lagged(stretches: list[Stretch], at: int, lines: np.ndarray, integrating: bool) -> np.ndarray:
    """An input's columns. A reading follows the inputs of the samples before its own.

    Before a stretch, the input is taken to have had its first value. An integrating output follows the input's sum.
    """
    blocks = []
    for stretch in stretches:
        course = np.pad(stretch.inputs[:, at], (len(lines), 0), mode="edge")
        course = np.cumsum(course) if integrating else course
        blocks.append(np.transpose([np.convolve(course[:-1], line, mode="valid") for line in lines.T]))
    return np.vstack(blocks)


def _check_size(name: str, readings: np.ndarray, unknowns: int) -> None:
    count = np.count_nonzero(~np.isnan(readings))
    if count < _FEWEST_READINGS:
        raise DmpcError(
            f"'{name}' has only {count} readings at which all the inputs are known. Give a record that is several "
            "settling times long."
        )
    if unknowns > _MOST_UNKNOWNS:
        raise DmpcError(
            f"'{name}' has {unknowns:,} unknowns, past the limit of {_MOST_UNKNOWNS:,}. Give a longer sample_time, "
            "fewer inputs, or a record with fewer gaps."
        )
    if unknowns * len(readings) > _MOST_ENTRIES:
        raise DmpcError(
            f"The record has {len(readings):,} samples, past the limit of {_MOST_ENTRIES // unknowns:,} for a model "
            "of this size. Give a longer sample_time, or a part of the record."
        )
