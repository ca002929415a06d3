"""Predictions from every sample of a record, some samples ahead.

They are made in layers. In layer j, each sample goes on from where layer j - 1 ended the sample before, so it holds the
predictions that were made j samples earlier. The samples of a layer are independent, and are solved at once.
"""

from __future__ import annotations

from collections import deque

import numpy as np
from scipy import sparse

from dmpc_pyomo.fitting.collocation import Affine, Collocation, System
from dmpc_pyomo.fitting.filtering import Estimates
from dmpc_pyomo.fitting.marching import march
from dmpc_pyomo.fitting.progress import Progress
from dmpc_pyomo.fitting.records import SAME_TIME


def predictions_ahead(
    grid: Collocation, start: np.ndarray, ahead: int, estimates: Estimates | None, progress: Progress
) -> np.ndarray:
    """A row for each of the record's, with NaN for those that come too early.

    Without `estimates`, a state that is read takes each reading, and the others follow the model.
    """
    times = grid.record.times
    wanted = np.full(len(times), ahead)
    if estimates is not None:  # a reading just after a sample's start went into that sample's estimate
        wanted += times - np.round(times) > SAME_TIME
    guess = grid.course_of(start[: grid.levels], start[grid.levels :], grid.model.guessed_unknowns())
    known = _read_states(grid) if estimates is None else _at_sample_starts(grid, estimates.states[grid.samples])
    known_course = march(grid, grid.system(_parameters(grid, estimates, 1), start, known), guess, progress)
    beginnings = _at_sample_starts(grid, np.where(np.isnan(known), grid.states(known_course), known))
    free = grid.system(np.empty(0), start)
    arguments = _ByAge(grid, free.arguments, np.repeat(grid.samples, grid.points * len(grid.model.arguments)))
    join_samples = np.append(np.full(grid.levels, -1), np.repeat(grid.samples, len(grid.model.states)))
    joins = _ByAge(grid, free.joins, join_samples)
    layers = deque([known_course], max(arguments.oldest, 1))
    predictions = np.full(grid.record.readings.shape, np.nan)
    for layer in range(1, wanted.max() + 1):
        progress.show(f"predicting {layer} of {ahead} samples ahead")
        own_joins = joins.given(layers) if layer > 1 else grid.system(np.empty(0), start, beginnings).joins
        system = System(grid.model, arguments.given(layers), own_joins, _parameters(grid, estimates, layer))
        course = march(grid, system, layers[-1])
        is_due = (wanted == layer) & (grid.samples[grid.row_elements] >= layer - 1)
        if is_due.any():
            predictions[is_due] = system.values(course)[1][grid.row_points[is_due]]
        layers.append(course)
    return predictions


class _ByAge:
    """Values that are linear in a course, split by how many samples before its own each row reads that course."""

    def __init__(self, grid: Collocation, whole: Affine, row_samples: np.ndarray) -> None:
        entries = whole.matrix.tocoo()
        column_samples = np.append(np.full(grid.levels, -1), np.repeat(grid.samples, grid.width))
        ages = row_samples[entries.row] - column_samples[entries.col]
        ages[(column_samples[entries.col] < 0) & (row_samples[entries.row] >= 0)] = 1  # the past is alike in all layers
        self._constants = whole.constants
        self._parts = {}
        for age in {0, *np.unique(ages).tolist()}:
            own = ages == age
            self._parts[age] = sparse.csr_array(
                (entries.data[own], (entries.row[own], entries.col[own])), entries.shape
            )
        self.oldest = max(self._parts)

    def given(self, layers: deque[np.ndarray]) -> Affine:
        """For the layer after these. What lies before the first of them is read from that one."""
        constants = self._constants.copy()
        for age, part in self._parts.items():
            if age:
                constants += part @ layers[-min(age, len(layers))]
        return Affine(self._parts[0], constants)


def _read_states(grid: Collocation) -> np.ndarray:
    """For each element, the readings of the states at its beginning, or NaN."""
    model = grid.model
    states = np.full((grid.count + 1, len(model.states)), np.nan)
    for sensor, readings in zip(model.sensors, grid.record.readings.T, strict=True):
        if sensor.state is not None:
            states[grid.row_elements + 1, model.states.index(sensor.state)] = readings
    return states[:-1]


def _at_sample_starts(grid: Collocation, states: np.ndarray) -> np.ndarray:
    """The states of the elements that begin a sample, and NaN for the others."""
    return np.where(np.diff(grid.samples, prepend=-1)[:, None] > 0, states, np.nan)


def _parameters(grid: Collocation, estimates: Estimates | None, layer: int) -> np.ndarray:
    """At each point, the disturbances as they were estimated when the layer's prediction was made."""
    if estimates is None:
        return np.empty(0)
    origins = np.maximum(grid.samples - layer + 1, 0)
    return np.repeat(estimates.disturbances[origins], grid.points, axis=0)
