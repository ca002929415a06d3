"""The controller's flowsheet, run beside an outside plant to fill in what that does not show."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dmpc_pyomo._errors import ConvergenceError
from dmpc_pyomo.closed_loop.outside.course import Course
from dmpc_pyomo.closed_loop.process import SimulatedProcess
from dmpc_pyomo.closed_loop.signals import UndeclaredSignals
from dmpc_pyomo.compiler.dae.disturbances import data_slots
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.language.grid import clock
from dmpc_pyomo.owner.prediction import PlanTable
from dmpc_pyomo.simulator.simulator import SimulationStep

_log = logging.getLogger("dmpc_pyomo")


class Shadow(SimulatedProcess):
    """It starts each sample from what is known of the plant. `estimated` are the names of an estimator's estimates."""

    def __init__(
        self, model: Formulation, scenario: Any, start: float, undeclared: UndeclaredSignals, estimated: list[str]
    ) -> None:
        super().__init__(model, None, None, scenario, 0, start, undeclared)
        self._entry = {name: entry for entry, name in enumerate(self.dynamics.names)}
        data = [name for name in estimated if name not in self._entry and not name.endswith(".disturbance")]
        self._data_slots = data_slots(model, data, [])
        self._data: dict[str, float] = {}  # the estimates of Signals and Params
        self._course = Course(self._simulator, self.rows.lags)
        self._last: SimulationStep | None = None  # the sample that has just passed, if it could be simulated

    def advance(
        self, sample: int, inputs: np.ndarray, plan: PlanTable | None = None
    ) -> tuple[np.ndarray, SimulationStep]:
        """The plant goes on where its model cannot, and all that the model would have given is then NaN."""
        try:
            row, self._last = super().advance(sample, inputs, plan)
        except ConvergenceError as error:
            _log.warning(
                "The flowsheet cannot follow the plant from time %g: %s. That sample has only what the plant shows, "
                "and run.cost leaves it out.",
                *(clock(sample, self._sample_time), error.__cause__),
            )
            self._last = None
            self._course.interrupt()
            return self._pass_unknown(sample, inputs)
        return row, self._last

    def _pass_unknown(self, sample: int, inputs: np.ndarray) -> tuple[np.ndarray, SimulationStep]:
        signals, parameters = self._enter(sample)
        unknown = self._simulator.unknown_step(inputs, parameters)
        row, self.last_row = self.rows.of(unknown, unknown.start, signals, parameters)
        self._copies[0].leave(inputs, self._simulator.recalled(self._state, self.dynamics.recent))
        return row, unknown

    def correct(self, known: Mapping[str, float]) -> SimulationStep | None:
        """Take these values as the plant's present ones. It returns the last sample as it then ended, if it can."""
        self._data = {name: known[name] for name in self._data_slots if name in known}
        shown = {self._entry[name]: value for name, value in known.items() if name in self._entry}
        entries = self._state.entries.copy()
        entries[list(shown)] = list(shown.values())
        self._state = replace(self._state, entries=entries)
        if self._last is None:
            return None
        last = replace(self._last, parameters_at_end=self._with_estimates(self._last.parameters_at_end))
        try:
            arrived = self._course.corrected(last, self._states, shown)
        except ConvergenceError as error:
            _log.warning("The flowsheet cannot follow the plant: %s. The sample's cost is the predicted one.", error)
            self._course.interrupt()
            return None
        self._state = arrived.state
        self.last_row = self.rows.with_end(self.last_row, arrived)
        return arrived

    def _enter(self, sample: int) -> tuple[np.ndarray, np.ndarray]:
        signals, parameters = super()._enter(sample)
        return signals, self._with_estimates(parameters)

    def _with_estimates(self, parameters: np.ndarray) -> np.ndarray:
        parameters = parameters.copy()
        for name, value in self._data.items():
            parameters[self._data_slots[name]] = value
        return parameters
