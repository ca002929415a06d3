"""A problem's vector of parameters as time passes: signals come in, and applied inputs become history."""

from __future__ import annotations

import contextlib
import logging
import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dmpc_pyomo._errors import DmpcError, listing, suggestion
from dmpc_pyomo._names import respelled
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.compiler.grid.signal_trajectories import declared_courses, start_in_samples
from dmpc_pyomo.compiler.slots import Slots
from dmpc_pyomo.language.forecasts import Forecast, forecast_of
from dmpc_pyomo.language.grid import clock

_log = logging.getLogger("dmpc_pyomo")
_FLOATS = frozenset((float, np.float64))


class Forecasts(NamedTuple):
    """The signals of a step, by their positions."""

    steady: np.ndarray  # those that are one number throughout
    values: np.ndarray  # of those
    varying: dict[int, Forecast]


_NO_FORECASTS = Forecasts(np.empty(0, dtype=np.intp), np.empty(0), {})


class Feed:
    """A controller's `parameters`, which it changes in place."""

    def __init__(self, formulation: Formulation) -> None:
        self._problem = problem = formulation.problem
        self._model_index = formulation.model_index
        self._slots = problem.slots
        self.parameters = problem.parameters.copy()
        self._signals = Gauges("signal", problem.signal_names)
        self._samples = np.arange(problem.horizon)
        self._sample = 0
        self._first = 0.0  # the first sample, counted from the clock's zero
        courses = declared_courses(formulation.model_index)
        self._courses = {at: courses[name] for at, name in enumerate(problem.signal_names) if name in courses}
        self._going_on = set(self._courses)  # the signals that still follow their declared rule or sequence

    @property
    def clock(self) -> float:
        """At the start of the next sample, in the flowsheet's units of time."""
        return clock(self._first + self._sample, self._model_index.sample_time)

    def set_clock(self, time: float) -> None:
        """The signals that follow their declared course go with it. On an error, nothing is changed."""
        now = start_in_samples(time, self._model_index.sample_time)
        if now == self._first + self._sample:
            return
        first = now - self._sample
        courses = {position: self._courses[position].over_horizon(now) for position in self._going_on}
        for position, values in courses.items():
            self.parameters[self._slots.signals[position]] = values
        self.parameters[self._slots.clock] = now
        self._first = first
        if not self._sample:
            self._declare_past(courses)

    def _declare_past(self, signals: Collection[int]) -> None:
        """Before the first sample, a delayed signal has its value at the start."""
        before = self.parameters.copy()
        present = self._slots.signals[list(signals), 0]
        for position, slot in zip(signals, present, strict=True):
            if math.isfinite(value := self._courses[position](self._first - 1)):
                before[slot] = value
        fill_history(before, self._slots, present)
        self.parameters[self._slots.older] = before[self._slots.older]

    def read(self, signals: Mapping[str, Any] | None) -> Forecasts:
        """Check the signals of a step, and change nothing. The result goes to `take`."""
        if signals is None:
            return _NO_FORECASTS
        if isinstance(signals, pd.DataFrame) and "time" in signals and "time" not in self._problem.signal_names:
            signals = signals.set_index("time")
        positions = self._signals.positions(signals)
        values = _plain_floats(signals)
        if values is not None:
            return Forecasts(positions, values, {})
        given = {at: self._forecast(*named) for at, named in zip(positions.tolist(), signals.items(), strict=True)}
        varying = {position: one for position, one in given.items() if isinstance(one, Forecast)}
        steady = [position for position in given if position not in varying]
        return Forecasts(np.array(steady, dtype=np.intp), np.array([given[at] for at in steady]), varying)

    def _forecast(self, name: str, given: Any) -> float | Forecast:
        if isinstance(given, float | int) or given is None:
            return as_number(given)
        model_index = self._model_index
        forecast = forecast_of(
            given, f"The signal '{name}'", model_index.sample_time, model_index.flowsheet.time_unit_seconds
        )
        if forecast.starts[0] >= model_index.horizon:
            _log.warning("The forecast of '%s' starts after the horizon. Count its times from now.", name)
        return forecast

    def take(self, forecasts: Forecasts) -> list[str]:
        """Enter the forecasts, and return what was wrong with them."""
        steady, values, varying = forecasts
        bad = []
        if not (is_finite := np.isfinite(values)).all():
            bad = steady[~is_finite].tolist()
            steady = steady[is_finite]
            values = values[is_finite]
        self.parameters[self._slots.signals.take(steady, 0)] = values[:, None]
        for position, given in varying.items():
            slots = self._slots.signals[position]
            if np.isfinite(course := given.at(self._samples, self.parameters[slots])).all():
                self.parameters[slots] = course
                self._going_on.discard(position)
            else:
                bad.append(position)
        if self._going_on:
            self._going_on.difference_update(steady.tolist())
        if not bad:
            return []
        names = (self._problem.signal_names[position] for position in bad)
        return [f"the signal {listing(names)} is not a finite number, so it goes on as last given"]

    def advance(self, inputs: np.ndarray) -> None:
        """A sample has passed under these inputs."""
        advance_parameters(self.parameters, self._slots, inputs)
        last = self._sample + self._problem.horizon - 1
        for position in list(self._going_on):
            slot = self._slots.signals[position, -1]
            course = self._courses[position]
            # If it has another value, it was assigned on the flowsheet or is estimated.
            if not math.isclose(self.parameters[slot], course(self._first + last)):
                self._going_on.remove(position)
            elif math.isfinite(value := course(self._first + (last + 1))):
                self.parameters[slot] = value
            else:
                course.warn_of_end(last)
                self._going_on.remove(position)
        self._sample += 1

    def as_in(self, passed: np.ndarray) -> np.ndarray:
        """The parameters of the sample that has just passed, with the changes to the flowsheet since then."""
        expected = passed.copy()
        advance_parameters(expected, self._slots, self.parameters[self._slots.last_inputs])
        return np.where(self.parameters == expected, passed, self.parameters)

    def _moving_slots(self) -> np.ndarray:
        slots = self._slots
        return np.concatenate([slots.states, slots.last_inputs, slots.older, slots.signals.ravel(), slots.clock])

    def snapshot(self) -> dict[str, Any]:
        """Its entries of the controller's snapshot."""
        moving = self.parameters[self._moving_slots()]
        return {"parameters": moving, "going_on": sorted(self._going_on), "first_sample": self._first}

    def restore(self, snapshot: dict[str, Any], kept_signals: Collection[str] | None = None) -> None:
        """With `kept_signals`, the other signals are as the flowsheet declares them now."""
        self.parameters[self._moving_slots()] = snapshot["parameters"]
        self._sample = snapshot["sample"]
        self._first = snapshot.get("first_sample", 0.0)
        self._going_on = self._courses.keys() & snapshot.get("going_on", ())
        for position, name in enumerate(self._problem.signal_names):
            if kept_signals is not None and name not in kept_signals:
                self._declare(position)

    def _declare(self, position: int) -> None:
        slots = self._slots.signals[position]
        if position in self._courses:
            with contextlib.suppress(DmpcError):  # a rule that has ended holds its last value
                self.parameters[slots] = self._courses[position].over_horizon(self._first + self._sample)
                self._going_on.add(position)
        else:
            ahead = np.minimum(self._sample + self._samples, len(slots) - 1)
            self.parameters[slots] = self._problem.parameters[slots[ahead]]


def started_at(formulation: Formulation, parameters: np.ndarray, start: float) -> np.ndarray:
    """A flowsheet's declared `parameters`, with the clock and the signals of a run that starts at that time."""
    feed = Feed(formulation)
    feed.parameters = parameters.copy()
    feed.set_clock(start)
    return feed.parameters


def fill_history(parameters: np.ndarray, slots: Slots, newest: np.ndarray) -> None:
    """Let what is remembered of some quantities be their newest values, which are in the slots `newest`."""
    origin = np.arange(len(parameters))
    origin[slots.older] = slots.newer
    while (origin[origin] != origin).any():
        origin = origin[origin]
    filled = slots.older[np.isin(origin[slots.older], newest)]
    parameters[filled] = parameters[origin[filled]]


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


def _plain_floats(given: Any) -> np.ndarray | None:
    """The values of a dict that has nothing else, which need no look one by one."""
    is_plain = isinstance(given, dict) and _FLOATS.issuperset(map(type, given.values()))
    return np.fromiter(given.values(), float, len(given)) if is_plain else None


class Gauges:
    """Reads the dicts that a controller is given."""

    def __init__(self, kind: str, names: list[str]) -> None:
        self._kind = kind
        self._known = {name: position for position, name in enumerate(names)}
        self._last: tuple[list[str], np.ndarray] = [], np.empty(0, dtype=np.intp)  # the names seldom change

    def positions(self, given: Any) -> np.ndarray:
        kind = self._kind
        known = self._known
        if not hasattr(given, "keys"):
            raise DmpcError(f"The {kind}s must be a dict by name, not {type(given).__name__}.")
        names = list(given.keys())
        if names != self._last[0]:
            try:
                meant = respelled(dict.fromkeys(names), known)
                self._last = names, np.array([known[name] for name in meant], dtype=np.intp)
            except KeyError as error:
                name = error.args[0]
                raise DmpcError(f"There is no {kind} {name!r}. {suggestion(name, known)}") from None
        return self._last[1]

    def read(self, given: Mapping[str, float]) -> tuple[np.ndarray, np.ndarray]:
        """The values, NaN where there is none, and which were given."""
        positions = self.positions(given)
        numbers = _plain_floats(given)
        values = np.empty(len(self._known))
        is_given = np.zeros(len(self._known), dtype=bool)
        values.fill(np.nan)
        values[positions] = [as_number(value) for _, value in given.items()] if numbers is None else numbers
        is_given[positions] = True
        return values, is_given
