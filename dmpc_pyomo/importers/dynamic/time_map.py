"""How the user's times and the flowsheet's collocation points stand for each other."""

from __future__ import annotations

import bisect
import math
from typing import Any

import numpy as np

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.importers.read.timeline import Timeline
from dmpc_pyomo.language.collocation import radau


class TimeMap:
    """A point is a member of the flowsheet's time set, which starts at 0, and a time is one of the user's."""

    def __init__(self, flowsheet: Any, timeline: Timeline) -> None:
        self.timeline = timeline
        self.sample_time: float = flowsheet.sample_time
        self.per_sample: int = flowsheet.collocation_points
        self._all: list[float] = list(flowsheet.time)
        self.points = self._all[1:]
        self.sample_ends = self.points[self.per_sample - 1 :: self.per_sample]
        self.end = self._all[-1]
        # pyomo.dae rounds its points to six decimals.
        self._tolerance = min(max(2e-6, 1e-9 * self.end), 0.01 * self.points[0])
        self.spans_model = abs(timeline.last - timeline.first - self.end) <= self._tolerance
        self._time_of = {point: self._next_time(point) for point in self.points}

    def _next_time(self, point: float) -> float:
        times = self.timeline.times
        return times[min(max(bisect.bisect_left(times, times[0] + point - self._tolerance), 1), len(times) - 1)]

    def time_of(self, point: float) -> float:
        """The user's time whose declarations hold at a point: the next one, or else the last."""
        return self._time_of[point]

    def nearest(self, members: dict[Any, Any], point: float) -> Any:
        """The member for a point, or the nearest one in time if there is none."""
        if None in members:
            return members[None]
        time = self.time_of(point)
        return members[time if time in members else min(members, key=lambda t: (t < time, abs(t - time)))]

    def covers(self, time: float) -> bool:
        return time - self.timeline.first <= self.end + self._tolerance

    def elapsed(self, time: float, subject: str) -> float:
        """Where a time that `subject` names lies in the horizon. The model's end is the horizon's."""
        if time == self.timeline.last:
            return self.end
        if not self.covers(time):
            raise DmpcError(f"'{subject}' names the time {time:g}, which is past the horizon. Lengthen the horizon.")
        return time - self.timeline.first

    def sample(self, elapsed: float) -> int:
        """A sample owns its end, and the first owns its start too."""
        return max(math.ceil((elapsed - self._tolerance) / self.sample_time) - 1, 0)

    def sample_end(self, elapsed: float) -> float:
        return self.sample_ends[self.sample(elapsed)]

    def is_sample_end(self, elapsed: float) -> bool:
        return abs(self.sample_end(elapsed) - elapsed) <= self._tolerance

    def weights(self, elapsed: float, is_state: bool) -> dict[float, float]:
        """The collocation polynomial at any moment, as weights on the points of its sample."""
        start = self.sample(elapsed) * self.per_sample
        support = self._all[start + (not is_state) : start + self.per_sample + 1]
        for point in support:
            if abs(point - elapsed) <= self._tolerance:
                return {point: 1.0}
        return {
            point: math.prod((elapsed - other) / (point - other) for other in support if other != point)
            for point in support
        }

    def quadrature(self) -> dict[float, float]:
        weights = np.tile(radau(self.per_sample).weights * self.sample_time, len(self.sample_ends))
        return dict(zip(self.points, weights.tolist(), strict=True))
