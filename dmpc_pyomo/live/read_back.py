"""Whether an input's read-back can be that of a plant which follows its set-point.

Moves count from the read-back, so a meter that fails to zero would take the set-point with it, and one that reads low
by more than the rate limit would pull it down at each sample. A valve that lags or sticks is told from those by its
direction: it goes toward its set-point, or stays.
"""

from __future__ import annotations

import math

from dmpc_pyomo.live.health import Fault, Kind

_PRESSED = 0.9  # of a large move. A set-point that is this far ahead waits for its read-back.
_PATIENCE = 10  # samples, which is longer than an actuator's dead time
_STILL = (1 - _PRESSED) * _PATIENCE  # large moves: as far as it can creep in that time, if its meter is off by so much


class ReadBack:
    """Of one input, while the controller has it."""

    def __init__(self, name: str, reached: float | None = None, set_point: float = math.nan) -> None:
        """With no value that it has `reached`, it starts astray."""
        self._name = name
        self._reached = reached  # how far it has followed
        self._earlier_set_point = set_point  # which an actuator with a dead time may still be following
        self._strayed_to: float | None = None
        self._still_at = math.inf
        self._still_for = 0

    @property
    def is_astray(self) -> bool:
        return self._reached is None

    def is_stuck_astray(self, value: float | None, noise: float) -> bool:
        """Whether it has strayed, and shows no sign of life since."""
        has_moved = value is not None and self._strayed_to is not None and abs(value - self._strayed_to) > noise
        return self.is_astray and not has_moved

    def straying(self, value: float, set_point: float, rate_limit: float) -> Fault | None:
        """Take a sample's reading. It returns a fault if that has gone where no set-point has sent it."""
        way = [set_point] if self._reached is None else [set_point, self._earlier_set_point, self._reached]
        nearest = min(max(value, min(way)), max(way))
        self._earlier_set_point = set_point
        if abs(value - nearest) <= rate_limit:
            self._reached = nearest
            return None
        self._reached = None
        self._strayed_to = value
        text = (
            f"'{self._name}' reads {value:.6g}, which has left its set-point of {set_point:.6g} by more than its rate "
            "limit, so its moves count from the set-point"
        )
        return Fault(Kind.MISSING, text, self._name)

    def stalling(self, value: float, set_point: float, large_move: float) -> Fault | None:
        """Take a sample's reading. It returns a fault if that has long stood still, far from its set-point."""
        is_pressed = abs(set_point - value) > _PRESSED * large_move
        if not is_pressed or abs(value - self._still_at) > _STILL * large_move:
            self._still_at = value
            self._still_for = 0
            return None
        self._still_for += 1
        if self._still_for < _PATIENCE:
            return None
        text = f"'{self._name}' stays at {value:.6g} and does not follow its set-point of {set_point:.6g}"
        return Fault(Kind.SUSPECT, text, self._name)
