"""Whether an input's read-back can be that of a plant which follows its set-point.

Moves count from the read-back, so a meter that fails to zero would take the set-point with it, and one that reads low
by more than the rate limit would pull it down at each sample. A valve that lags or sticks is told from those by its
direction: it goes toward its set-point, or stays.
"""

from __future__ import annotations

import math

from dmpc_pyomo.live.health import Fault, Kind

NOISE = 0.1  # of a large move: a read-back that has changed no more than this has not been moved
_PRESSED = 0.9  # of a large move. A set-point that is this far ahead waits for its read-back.
_PATIENCE = 10  # samples, which is longer than an actuator's dead time
_UNFOLLOWED = 0.3  # of a large move. A set-point that has gone so far alone has not done so by a meter's noise.
_FOLLOWING = 0.25  # of the way that its set-point has gone, which even a slow valve covers in a few samples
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
        # The read-back and the set-point, when the read-back last moved.
        self._left_behind = math.nan if reached is None else reached, set_point
        self.is_stuck = False  # whether the set-point has gone on alone

    @property
    def is_astray(self) -> bool:
        return self._reached is None

    def is_still_astray(self, value: float | None, large_move: float) -> bool:
        """Whether it has strayed, and shows no sign of life since."""
        if value is None or self._strayed_to is None:
            return self.is_astray
        return self.is_astray and abs(value - self._strayed_to) <= NOISE * large_move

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

    def follow(self, value: float, set_point: float, large_move: float) -> None:
        """Take a sample's reading. A meter that is only off is not stuck, since it moves with its set-point."""
        gone = abs(set_point - self._left_behind[1])
        if not abs(value - self._left_behind[0]) <= max(NOISE * large_move, _FOLLOWING * gone):
            self._left_behind = value, set_point
        self.is_stuck = abs(set_point - self._left_behind[1]) > _UNFOLLOWED * large_move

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
