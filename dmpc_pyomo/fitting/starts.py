"""Where a plant stood at the first row of its record."""

from __future__ import annotations

import numpy as np
import pandas as pd

from dmpc_pyomo._errors import ConvergenceError
from dmpc_pyomo.fitting.collocation import Affine, Collocation
from dmpc_pyomo.fitting.instant import Argument
from dmpc_pyomo.fitting.marching import march
from dmpc_pyomo.fitting.marquardt import Search, minimise
from dmpc_pyomo.fitting.model import Model
from dmpc_pyomo.fitting.objective import (
    Estimate,
    Loss,
    Objective,
    Terms,
    deviation_of,
    predictions_in,
    spreads_of,
    stacked,
    start_sizes,
    start_terms,
    weighted,
)
from dmpc_pyomo.fitting.progress import Progress
from dmpc_pyomo.fitting.records import Record

_SOON = 0.5  # samples: a historian stamps each tag on its own, so a reading this late stands for the first row's
_AGREES = 4.0  # deviations of its noise: a first reading this near to the declared start's confirms that start
_NOISE = 0.005  # of the spread, for a sensor that declares none
_NEAR = 0.25  # of the spread: from further off, the declared past could only follow a record by hiding a wrong gain
_CLEARLY = 0.5  # of the errors from another start, which the declared past must leave at the most
_READ, _HELD, _AT_REST = 1e-7, 1e-7, 1e-4  # of their sizes: how well a start meets the readings, the inputs and rest


def first_row_start(model: Model, record: Record, parameters: np.ndarray) -> np.ndarray:
    """The declared start if the first readings agree with it, and else rest at the first inputs and readings.

    Either way, a state that is measured as it is takes its reading.
    """
    grid = _first_sample(model, record)
    first = grid.record
    declared = model.declared_start()
    spreads = spreads_of([record])
    noise = np.array([sensor.noise for sensor in model.sensors])
    errors = _errors_from(grid, declared, parameters)
    limits = _AGREES * np.where(noise > 0, noise, _NOISE * spreads)
    if ((np.abs(errors) <= limits) | np.isnan(first.readings)).all():
        return with_readings(model, declared, first.readings[0], exact_only=True)
    start = with_readings(model, with_first_inputs(model, declared, record), first.readings[0])
    course = march(grid, grid.system(parameters, start))
    if np.isnan(course).any():
        return start
    objective = Objective(Loss(_READ * spreads, False), [_at_rest(grid, course, start)], 1 / _AT_REST)
    fixed = Search(parameters, parameters, parameters, tolerance=1e-2)
    outcome = minimise(lambda _: objective, Estimate(parameters, [course]), fixed, Progress("The start"))
    return outcome.estimate.courses[0][: grid.start_size]


def sampled_free_start(grid: Collocation, start: np.ndarray) -> np.ndarray:
    """`start`, or the declared past if a first reading is near it and the record follows better from there.

    A step-response model never forgets a wrong past, so noise in the first reading must not decide between the two.
    """
    model = grid.model
    none = np.empty(0)
    first = _first_sample(model, grid.record)
    spreads = spreads_of([grid.record])
    is_near = np.abs(_errors_from(first, model.declared_start(), none)) <= _NEAR * spreads
    if not is_near.any():  # not all, since a level may stand anywhere
        return start
    declared = with_readings(model, model.declared_start(), first.record.readings[0])
    misses = [deviation_of(_errors_from(grid, one, none) / spreads, False) for one in (start, declared)]
    return declared if misses[1] < _CLEARLY * misses[0] else start


def _first_sample(model: Model, record: Record) -> Collocation:
    readings = pd.DataFrame(record.readings[record.times < _SOON]).bfill().to_numpy()[:1]
    first = Record(record.title, record.index[:1], np.zeros(1), record.held[:1], readings)
    return Collocation(model, first, np.array([0.0, 0.0, 1.0]))


def _errors_from(grid: Collocation, start: np.ndarray, parameters: np.ndarray) -> np.ndarray:
    course = march(grid, grid.system(parameters, start))
    return predictions_in(grid, parameters, course) - grid.record.readings


def with_first_inputs(model: Model, start: np.ndarray, record: Record) -> np.ndarray:
    """The inputs and signals have been at their first values."""
    start = start.copy()
    for position, quantity in enumerate(model.pasts):
        if quantity in model.held:
            start[position] = record.held[0, model.held.index(quantity)]
    return start


def with_readings(model: Model, start: np.ndarray, readings: np.ndarray, exact_only: bool = False) -> np.ndarray:
    """The states that a sensor reads as they are have its reading. With `exact_only`, it must declare no noise."""
    start = start.copy()
    for sensor, reading in zip(model.sensors, readings.tolist(), strict=True):
        if sensor.state is not None and np.isfinite(reading) and not (exact_only and sensor.noise > 0):
            start[len(model.pasts) + model.states.index(sensor.state)] = reading
    return start


def _at_rest(grid: Collocation, course: np.ndarray, start: np.ndarray) -> Terms:
    """Over the one sample of the `grid`, the inputs stay and all else moves as little as the readings allow."""
    model = grid.model
    terms = start_terms(grid, course, start, None)
    sizes = np.maximum(start_sizes(grid, terms.sizes), model.guessed_sizes()[0])
    squares = [terms.squares]
    for position, quantity in enumerate(model.pasts + model.states):
        before = grid.joins.matrix[[position]]
        if quantity in model.held:
            squares.append(weighted(Affine(before, -start[[position]]), 1 / (_HELD * sizes[[position]])))
        else:
            after = grid.value(Argument("value", quantity), np.ones(1)).matrix
            squares.append(weighted(Affine(after - before, np.zeros(1)), 1 / (_AT_REST * sizes[[position]])))
    return Terms(grid, terms.joins, stacked(*squares), terms.sizes)


def stuck(grid: Collocation, course: np.ndarray) -> ConvergenceError:
    """For a course that `march` could not finish."""
    element = int(np.isnan(grid.by_element(course)).any(axis=1).argmax())
    time = grid.record.start + grid.edges[element] * grid.model.sample_time
    return ConvergenceError(
        f"{grid.record.title} cannot be followed from the time {time:.6g}: the model's equations have no solution "
        "there, as when a state leaves their domain or runs away."
    )
