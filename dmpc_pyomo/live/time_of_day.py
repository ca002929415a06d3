"""Sets the flowsheet's clock by `clock_zero`, so that tariffs and shifts fall at their real times."""

from __future__ import annotations

import math
from typing import Any

from dmpc_pyomo.control.loop import ControlLoop
from dmpc_pyomo.live.config import Config

SAME_PERIOD = 0.01  # the share by which a period may differ from the flowsheet's sample time, and still be that
_MOST_DRIFT = 0.5  # of a sample, before the clock is set again


class TimeOfDay:
    """Once set, the clock counts samples, as in any controller. With no `clock_zero` it starts at 0."""

    def __init__(self, loop: ControlLoop, config: Config) -> None:
        flowsheet: Any = loop.formulation.model_index.flowsheet
        self._loop = loop
        self._sample_time = flowsheet.sample_time
        self._zero = config.clock_zero.timestamp() if config.clock_zero else None
        self._unit = seconds_in_a_unit(flowsheet, config)
        # Agents' samples fall on whole periods, which gives them all one clock to the last digit.
        self._grid = config.period if config.coordination and not config.trigger else None
        sample_seconds = self._sample_time * self._unit
        is_paced = config.period is None or math.isclose(config.period, sample_seconds, rel_tol=SAME_PERIOD)
        self._is_real_time = is_paced and not config.lockstep
        self._is_set = False

    def set(self, due: float) -> None:
        """Call it before each sample, with that sample's Unix time."""
        if self._zero is None:
            return
        if self._grid:
            due = self._grid * round(due / self._grid)
        time = (due - self._zero) / self._unit
        has_drifted = self._is_real_time and abs(time - self._loop.clock) > _MOST_DRIFT * self._sample_time
        if has_drifted or not self._is_set:
            self._loop.set_clock(time)
        self._is_set = True

    def snapshot(self) -> float | None:
        return self._zero

    def restore(self, zero: float | None) -> None:
        """The checkpoint's clock goes on, unless the file now has another `clock_zero`."""
        self._is_set = zero == self._zero
        if self._zero is None and zero is not None:
            self._loop.set_clock(self._loop.sample * self._sample_time)


def seconds_in_a_unit(flowsheet: Any, config: Config) -> float:
    """Of the flowsheet's time. Raises DmpcError if `clock_zero` needs them, and nothing tells them."""
    if flowsheet.time_unit_seconds is not None:
        return flowsheet.time_unit_seconds
    if config.period is not None:
        return config.period / flowsheet.sample_time
    if config.clock_zero is not None:
        raise config.mistake("plant.clock_zero", "needs a period, or a flowsheet that has a time_unit")
    return math.nan
