"""What a fit is to do: its records on their meshes, their starts, and the objective that follows from those."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dmpc_pyomo.fitting.collocation import Collocation
from dmpc_pyomo.fitting.mesh import edges_for, most_in_fit
from dmpc_pyomo.fitting.model import Model
from dmpc_pyomo.fitting.objective import (
    Estimate,
    Loss,
    Objective,
    errors_in,
    loss_for,
    spreads_of,
    start_terms,
)
from dmpc_pyomo.fitting.records import Record
from dmpc_pyomo.fitting.starts import with_first_inputs, with_readings

_FIRST_READINGS = 3  # whose median is the robust guess of a state's start


@dataclass(frozen=True)
class Task:
    """Records on their meshes, and how they are fitted."""

    grids: list[Collocation]
    starts: list[np.ndarray]  # declared or guessed
    is_declared: bool
    is_robust: bool
    spreads: np.ndarray

    @property
    def model(self) -> Model:
        return self.grids[0].model

    def loss(self, estimate: Estimate) -> Loss:
        declared = np.array([sensor.noise for sensor in self.model.sensors])
        return loss_for(errors_in(self.grids, estimate), declared, self.spreads, self.is_robust)

    def objective(self, estimate: Estimate, loss: Loss | None = None) -> Objective:
        loss = loss or self.loss(estimate)
        contrast = float(np.median(self.spreads / loss.noise))
        tightness = contrast if self.is_declared else None
        parts = zip(self.grids, estimate.courses, self.starts, strict=True)
        return Objective(loss, [start_terms(*part, tightness) for part in parts], contrast)


def task_for(model: Model, records: list[Record], is_declared: bool, is_robust: bool) -> Task:
    most_a_row = most_in_fit(model) / sum(len(record.times) for record in records)
    grids = [Collocation(model, one, edges_for(model, one, most_a_row * len(one.times))) for one in records]
    starts = [model.declared_start() if is_declared else _guessed_start(model, one, is_robust) for one in records]
    return Task(grids, starts, is_declared, is_robust, spreads_of(records))


def _guessed_start(model: Model, record: Record, is_robust: bool) -> np.ndarray:
    readings = np.full(len(model.sensors), np.nan)
    for sensor, own in enumerate(record.readings.T):
        first = own[np.isfinite(own)][: _FIRST_READINGS if is_robust else 1]
        if len(first):
            readings[sensor] = np.median(first)
    return with_readings(model, with_first_inputs(model, model.declared_start(), record), readings)
