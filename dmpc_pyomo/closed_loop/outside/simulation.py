"""A closed loop with an outside plant. The run has what the plant shows, and the rest from the model."""

from __future__ import annotations

import logging
from typing import Any

import numpy as np

from dmpc_pyomo._errors import listing
from dmpc_pyomo.closed_loop.outside.plant import Plant
from dmpc_pyomo.closed_loop.outside.process import OutsideProcess, own_signals
from dmpc_pyomo.closed_loop.outside.shadow import Shadow
from dmpc_pyomo.closed_loop.simulation import RunSample, Simulation
from dmpc_pyomo.control.loop import ControlLoop
from dmpc_pyomo.files.run import Run
from dmpc_pyomo.simulator.simulator import SimulationStep

_log = logging.getLogger("dmpc_pyomo")


class OutsideSimulation(Simulation):
    def __init__(
        self, loop: ControlLoop, build_seconds: float, plant: Plant, scenario: Any, preview: bool | None, start: float
    ) -> None:
        estimator = loop.estimator
        undeclared = own_signals(plant, loop.formulation)
        shadow = Shadow(loop.formulation, scenario, start, undeclared, estimator.names if estimator else [])
        self._shadow = shadow
        observers = estimator.observers if estimator else None
        self._plant = OutsideProcess(loop.formulation, observers, plant, shadow.schedule)
        super().__init__(loop, build_seconds, shadow, preview, self._plant.sensor_names)
        self._column = {name: position for position, name in enumerate(shadow.rows.columns)}
        self._shown: list[dict[str, float]] = []  # at the start of each sample, and after the last

    def step(self) -> RunSample:
        """The sample is finished once the plant has advanced, even if that cannot then be read."""
        sample = len(self.records)
        if not sample:
            self._look(0)
        record = super().step()
        self._overlay(record.values, sample)
        arrived = self._look(sample + 1)
        if arrived is not None:
            record.values = self._shadow.rows.with_start(record.values, arrived)
            self._overlay(record.values, sample)
            record.cost = arrived.cost(sample, self._shadow.cost_periods)
            record.resources = self._resource_log.with_uses(record.resources, arrived.terms_at_start)
        return record

    def _readings(self, sample: int) -> dict[str, float]:
        return self._plant.readings(sample)

    def _apply(self, sample: int, inputs: np.ndarray) -> None:
        self._plant.advance(sample, inputs)

    def _look(self, sample: int) -> SimulationStep | None:
        """Read the plant, and put the model where it is. It returns the sample before, as that then went."""
        readings = self._plant.readings(sample)
        shown = self._plant.shown
        self._shown.append(shown)
        # A sensor's word for a state has been weighed by the estimator. For any other variable it is all there is.
        sensed = {source: shown[name] for name, source in self._plant.needs.sources.items() if name in shown}
        return self._shadow.correct(sensed | self.loop.estimates_for(readings) | shown)

    def _overlay(self, row: np.ndarray, sample: int) -> None:
        for name, value in self._shown[sample].items():
            if name in self._column:
                row[self._column[name]] = value

    def _last_row(self) -> np.ndarray:
        row = super()._last_row()
        if len(self._shown) > len(self.records):
            self._overlay(row, len(self.records))
        else:  # the plant could not be read, and the model must not pass for it
            row[[self._column[name] for name in self._always_shown() if name in self._column]] = np.nan
        return row

    def _always_shown(self) -> set[str]:
        return set(self._shown[0]).intersection(*self._shown)

    def _modelled(self) -> tuple[str, ...]:
        needs = self._plant.needs
        given = {*self._always_shown(), *needs.inputs, *needs.signals, *self._shadow.rows.capacities}
        return tuple(name for name in self._column if name not in given)

    def result(self) -> Run:
        never_shown = set(self._plant.sensor_names).difference(*self._shown)
        if never_shown:
            _log.warning("The plant gave no reading of %s in the whole run.", listing(sorted(never_shown)))
        return super().result()
