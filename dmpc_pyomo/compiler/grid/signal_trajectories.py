"""The declared values of signals by the clock: after the first horizon, and for a run that starts at another time."""

from __future__ import annotations

import logging
import math
from typing import Any

import numpy as np
import pyomo.environ as pyo

from dmpc_pyomo._arguments import is_number
from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.language.grid import ROUND_OFF, clock
from dmpc_pyomo.language.index.model_index import Family, ModelIndex

_log = logging.getLogger("dmpc_pyomo")
_LATEST_START = 1e11  # samples. Times are rounded to 13 digits, which must still tell two samples apart.


def start_in_samples(start: Any, sample_time: float) -> float:
    """The clock at the first sample, as the samples since the clock's zero. They need not be whole."""
    if not is_number(start) or not abs(start / sample_time) <= _LATEST_START:
        raise DmpcError(
            f"start is {start!r}. Give the clock at the first sample as a number in the flowsheet's units of time, "
            f"within {_LATEST_START:g} samples of zero."
        )
    samples = float(start / sample_time)
    return float(round(samples)) if abs(samples - round(samples)) < ROUND_OFF else samples


class DeclaredCourse:
    """What `initial=` says of a signal in any sample. Samples count from the clock's zero, and need not be whole."""

    def __init__(self, model_index: ModelIndex, signal: Family) -> None:
        self._signal = signal
        self._sample_time = model_index.sample_time
        ends = model_index.points[model_index.per_sample - 1 :: model_index.per_sample]
        self._first_horizon = [signal.at[end].value for end in ends]
        self.goes_on = signal.component._course.goes_on(signal.index)  # past the first horizon
        self._latest = (math.nan, math.nan)  # a controller asks for each sample twice in a row

    def __call__(self, sample: float) -> float:
        """NaN where its rule has no answer."""
        if not self.goes_on:
            return float(self._first_horizon[int(min(max(sample, 0), len(self._first_horizon) - 1))])
        if sample != self._latest[0]:
            self._latest = sample, self._as_declared(sample)
        return self._latest[1]

    def _as_declared(self, sample: float) -> float:
        component = self._signal.component
        try:
            return float(pyo.value(component._course.in_sample(component.parent_block(), sample, self._signal.index)))
        except Exception:  # the user's rule, at a time that it may never have expected
            return math.nan

    def is_followed(self) -> bool:
        """Whether it varies as declared. One that was assigned other values has those, counted from the start."""
        values = self._first_horizon
        if self.goes_on:
            return bool(self._as_declared(len(values) - 1) == values[-1])
        return len(set(values)) > 1 and all(self._as_declared(sample) == one for sample, one in enumerate(values))

    def over_horizon(self, first: float) -> np.ndarray:
        """Its values from this sample on. Where its rule has no answer, it holds its last value."""
        if first == 0:
            return np.array(self._first_horizon, dtype=float)
        values = [self(first)]
        if not math.isfinite(values[0]):
            raise DmpcError(
                f"The rule of the signal '{self._signal.name}' gives no number when the clock is at "
                f"{clock(first, self._sample_time):g}. Write it for every time, as with k % 24."
            )
        for ahead in range(1, len(self._first_horizon)):
            value = self(first + ahead)
            values.append(value if math.isfinite(value) else values[-1])
        return np.array(values)

    def warn_of_end(self, sample: int) -> None:
        name = self._signal.name
        _log.warning(
            "The rule of the signal '%s' gives no number after sample %d, so it holds its last value.", name, sample
        )


def declared_courses(model_index: ModelIndex) -> dict[str, DeclaredCourse]:
    """By name, of the signals that vary as their `initial=` says."""
    varying = [signal for signal in model_index.signals if signal.component._course is not None]
    courses = {signal.name: DeclaredCourse(model_index, signal) for signal in varying}
    return {name: course for name, course in courses.items() if course.is_followed()}


class Continuation:
    """A signal whose rule or sequence goes on. Where its rule has no answer, it holds its last value."""

    def __init__(self, course: DeclaredCourse, horizon: int, first: float) -> None:
        """`first` is the run's first sample, counted from the clock's zero."""
        self._course = course
        self._first = first
        self._last_sample = horizon - 1
        self._values = [float(course.over_horizon(first)[-1])]
        self._has_ended = False

    def __call__(self, sample: int) -> float:
        """The value in a sample of the run, from the first horizon's last on."""
        while not self._has_ended and len(self._values) <= sample - self._last_sample:
            following = self._last_sample + len(self._values)
            value = self._course(self._first + following)
            self._has_ended = not math.isfinite(value)
            if self._has_ended:
                self._course.warn_of_end(following - 1)
            else:
                self._values.append(value)
        return self._values[min(sample - self._last_sample, len(self._values) - 1)]

    def changes_in(self, sample: int) -> bool:
        """Whether the value in a sample after the first horizon is another than in that horizon's last."""
        value = self._course(self._first + sample)
        return math.isfinite(value) and value != self._values[0]


def continuations(model_index: ModelIndex, start: float = 0.0) -> dict[str, Continuation]:
    """By name, for a run whose clock starts at `start`."""
    first = start_in_samples(start, model_index.sample_time)
    return {
        name: Continuation(course, model_index.horizon, first)
        for name, course in declared_courses(model_index).items()
        if course.goes_on or first < 0
    }
