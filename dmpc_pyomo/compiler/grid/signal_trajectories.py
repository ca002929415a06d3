"""The declared values of signals after the first horizon."""

from __future__ import annotations

import logging
import math

import pyomo.environ as pyo

from dmpc_pyomo.language.index.model_index import Family, ModelIndex

_log = logging.getLogger("dmpc_pyomo")


class Continuation:
    """A signal whose rule or sequence goes on. Where its rule has no answer, it holds its last value."""

    def __init__(self, model_index: ModelIndex, signal: Family) -> None:
        self._signal = signal
        self._last_sample = model_index.horizon - 1
        self._values = [float(signal.at[model_index.points[-1]].value)]
        self._has_ended = False

    def __call__(self, sample: int) -> float:
        """The value in a sample of the run, from the first horizon's last on."""
        while not self._has_ended and len(self._values) <= sample - self._last_sample:
            value = _declared(self._signal, self._last_sample + len(self._values))
            self._has_ended = not math.isfinite(value)
            if self._has_ended:
                _log.warning(
                    "The rule of the signal '%s' gives no number after sample %d, so it holds its last value.",
                    self._signal.name,
                    self._last_sample + len(self._values) - 1,
                )
            else:
                self._values.append(value)
        return self._values[min(sample - self._last_sample, len(self._values) - 1)]

    def changes_in(self, sample: int) -> bool:
        """Whether the value in a sample after the first horizon is another than in that horizon's last."""
        value = _declared(self._signal, sample)
        return math.isfinite(value) and value != self._values[0]


def _declared(signal: Family, sample: int) -> float:
    component = signal.component
    try:
        return float(pyo.value(component._course.in_sample(component.parent_block(), sample, signal.index)))
    except Exception:  # the user's rule, at a time that it may never have expected
        return math.nan


def continuations(model_index: ModelIndex) -> dict[str, Continuation]:
    """By name. A signal whose last value was assigned over what `initial=` gave is not among them."""
    return {
        signal.name: Continuation(model_index, signal)
        for signal in model_index.signals
        if signal.component._course is not None
        and signal.component._course.goes_on(signal.index)
        and _declared(signal, model_index.horizon - 1) == signal.at[model_index.points[-1]].value
    }
