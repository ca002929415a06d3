"""A problem's vector of parameters as time passes: signals come in, and applied inputs become history."""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dmpc_pyomo._errors import DmpcError, listing, suggestion
from dmpc_pyomo.compiler.courses import continuations
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.compiler.slots import Slots
from dmpc_pyomo.language.forecasts import Forecast, forecast_of

_log = logging.getLogger("dmpc_pyomo")

Forecasts = dict[int, float | Forecast]  # by the signal's position


class Feed:
    """A controller's `parameters`, which it changes in place."""

    def __init__(self, formulation: Formulation) -> None:
        self._problem = problem = formulation.problem
        self._survey, self._slots = formulation.survey, problem.slots
        self.parameters = problem.parameters.copy()
        self._signals = Gauges("signal", problem.signal_names)
        self._samples, self._sample = np.arange(problem.horizon), 0
        courses = continuations(formulation.survey)
        self._courses = {at: courses[name] for at, name in enumerate(problem.signal_names) if name in courses}
        self._going_on = set(self._courses)  # the signals that still follow their declared rule or sequence

    def read(self, signals: Mapping[str, Any] | None) -> Forecasts:
        """Check the signals of a step, and change nothing. The result goes to `take`."""
        if signals is None:
            return {}
        if isinstance(signals, pd.DataFrame) and "time" in signals and "time" not in self._problem.signal_names:
            signals = signals.set_index("time")
        positions = self._signals.positions(signals)
        return {
            position: value if value.__class__ is float else self._forecast(name, value)
            for position, (name, value) in zip(positions, signals.items(), strict=True)
        }

    def _forecast(self, name: str, given: Any) -> float | Forecast:
        if isinstance(given, float | int) or given is None:
            return as_number(given)
        survey = self._survey
        forecast = forecast_of(given, f"The signal '{name}'", survey.sample_time, survey.flowsheet.time_unit_seconds)
        if forecast.starts[0] >= survey.horizon:
            _log.warning("The forecast of '%s' starts after the horizon. Count its times from now.", name)
        return forecast

    def take(self, forecasts: Forecasts) -> list[str]:
        """Enter the forecasts, and return what was wrong with them."""
        bad, steady = [], {}
        for position, given in forecasts.items():
            if isinstance(given, Forecast):
                slots = self._slots.signals[position]
                course = given.at(self._samples, self.parameters[slots])
                if is_finite := np.isfinite(course).all():
                    self.parameters[slots] = course
            elif is_finite := math.isfinite(given):
                steady[position] = given
            if is_finite:
                self._going_on.discard(position)
            else:
                bad.append(self._problem.signal_names[position])
        if steady:
            self.parameters[self._slots.signals.take(list(steady), axis=0).T] = list(steady.values())
        if not bad:
            return []
        return [f"the signal {listing(bad)} is not a finite number, so it goes on as last given"]

    def advance(self, inputs: np.ndarray) -> None:
        """A sample has passed under these inputs."""
        advance_parameters(self.parameters, self._slots, inputs)
        last = self._sample + self._problem.horizon - 1
        for position in list(self._going_on):
            slot, course = self._slots.signals[position, -1], self._courses[position]
            if self.parameters[slot] == course(last):
                self.parameters[slot] = course(last + 1)
            else:  # it was assigned on the flowsheet, or is estimated
                self._going_on.remove(position)
        self._sample += 1

    def _moving_slots(self) -> np.ndarray:
        slots = self._slots
        return np.concatenate([slots.states, slots.last_inputs, slots.older, slots.signals.ravel(), slots.clock])

    def snapshot(self) -> dict[str, Any]:
        """Its entries of the controller's snapshot."""
        return {"parameters": self.parameters[self._moving_slots()], "going_on": sorted(self._going_on)}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.parameters[self._moving_slots()], self._sample = snapshot["parameters"], snapshot["sample"]
        self._going_on = self._courses.keys() & snapshot.get("going_on", ())


def advance_parameters(parameters: np.ndarray, slots: Slots, applied: np.ndarray) -> None:
    if len(slots.older):
        parameters[slots.older] = parameters[slots.newer]
    if len(slots.clock):
        parameters[slots.clock] += 1
    parameters[slots.last_inputs] = applied
    parameters[slots.signals[:, :-1]] = parameters[slots.signals[:, 1:]]


def as_number(value: Any) -> float:
    """NaN for anything that is not one number."""
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return np.nan


class Gauges:
    """Reads the dicts that a controller is given."""

    def __init__(self, kind: str, names: list[str]) -> None:
        self._kind, self._known = kind, {name: position for position, name in enumerate(names)}

    def positions(self, given: Any) -> list[int]:
        kind, known = self._kind, self._known
        if not hasattr(given, "keys"):
            raise DmpcError(f"The {kind}s must be a dict by name, not {type(given).__name__}.")
        try:
            return [known[name] for name in given.keys()]  # noqa: SIM118 - a Series iterates over its values
        except KeyError as error:
            raise DmpcError(f"There is no {kind} {error.args[0]!r}. {suggestion(error.args[0], known)}") from None

    def read(self, given: Mapping[str, float]) -> tuple[np.ndarray, np.ndarray]:
        """The values, NaN where there is none, and which were given."""
        values, is_given = [np.nan] * len(self._known), [False] * len(self._known)
        for position, (_, value) in zip(self.positions(given), given.items(), strict=True):
            values[position], is_given[position] = value if value.__class__ is float else as_number(value), True
        return np.array(values, dtype=float), np.array(is_given, dtype=bool)
