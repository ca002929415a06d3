"""A start for a fit that stays near the readings, whatever the guess."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dmpc_pyomo.fitting.collocation import Collocation
from dmpc_pyomo.fitting.marching import march
from dmpc_pyomo.fitting.marquardt import Linear, Search, minimise
from dmpc_pyomo.fitting.objective import (
    Estimate,
    Loss,
    Objective,
    errors_in,
    with_gaps,
)
from dmpc_pyomo.fitting.progress import Progress
from dmpc_pyomo.fitting.task import Task

_MEMORIES = (2.0, 20.0, 200.0)  # in elements: for how long the model is trusted over the readings, stage by stage
_GUIDED_NOISE = 0.1  # of the spread, in those stages
_GUIDED_TOLERANCE, _GUIDED_ITERATIONS = 1e-3, 30  # a stage only has to come near


def guided_start(task: Task, search: Search, progress: Progress) -> Estimate | None:
    """By multiple shooting: the elements may part at a cost, which rises until they can be joined.

    While gaps are cheap the course stays near the readings, so neither instability nor a wrong period leads it astray.
    """
    courses = [_piecewise(grid, start, search.guess) for grid, start in zip(task.grids, task.starts, strict=True)]
    estimate = Estimate(search.guess, courses)
    if np.isinf(errors_in(task.grids, estimate)).any() or not all(np.isfinite(course).all() for course in courses):
        return None
    loss = Loss(_GUIDED_NOISE * task.spreads, task.is_robust)
    rough = replace(search, tolerance=_GUIDED_TOLERANCE, most_iterations=_GUIDED_ITERATIONS)
    for memory in _MEMORIES:
        objective = task.objective(estimate, loss)
        ranges = _ranges(objective, estimate)
        terms = [with_gaps(one, _GUIDED_NOISE * ranges / memory) for one in objective.terms]
        stage = _always(replace(objective, terms=terms))
        estimate = minimise(stage, estimate, rough, progress).estimate
    return joined_near(task.objective(estimate, loss), estimate)


def _always(objective: Objective) -> Callable[[Estimate], Objective]:
    return lambda _: objective


def _piecewise(grid: Collocation, start: np.ndarray, parameters: np.ndarray) -> np.ndarray:
    """Each element begins at the readings of the states that have some, and the others at the start."""
    model = grid.model
    record = grid.record
    states = np.tile(start[grid.levels :], (grid.count, 1))
    plain = states.copy()
    for sensor, readings in zip(model.sensors, record.readings.T, strict=True):
        is_read = np.isfinite(readings)
        if sensor.state is not None and is_read.any():
            states[1:, model.states.index(sensor.state)] = np.interp(
                grid.edges[1:-1], record.times[is_read], readings[is_read]
            )
    guess = grid.course_of(start[: grid.levels], states, model.guessed_unknowns())
    course = march(grid, grid.system(parameters, start, states), guess)
    is_lost = np.isnan(grid.by_element(course)).any(axis=1)
    if is_lost.any():  # noise may have put a reading outside the equations' domain
        course = march(grid, grid.system(parameters, start, np.where(is_lost[:, None], plain, states)), guess)
    return course


def _ranges(objective: Objective, estimate: Estimate) -> np.ndarray:
    """How far each state moves, or else its size."""
    grids = [terms.grid for terms in objective.terms]
    states = np.vstack([grid.states(course) for grid, course in zip(grids, estimate.courses, strict=True)])
    low, high = np.quantile(states, [0.02, 0.98], axis=0)
    return np.where(high > low, high - low, grids[0].states(objective.terms[0].sizes)[0])


def joined_near(objective: Objective, near: Estimate) -> Estimate | None:
    """The courses that meet all the equations with the same parameters, and change the readings least."""
    try:
        return Linear(objective, near).restored()
    except RuntimeError:  # singular
        return None
