"""The read-backs of the written inputs, each followed against its set-point from sample to sample."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Collection, Mapping
from typing import Any

from dmpc_pyomo.live.config import Tag
from dmpc_pyomo.live.gateway import Observation
from dmpc_pyomo.live.health import Fault, Kind
from dmpc_pyomo.live.judge import Range
from dmpc_pyomo.live.read_back import NOISE, ReadBack
from dmpc_pyomo.live.set_point import SetPoint

_OVERTRAVEL = 0.25  # of the span of its bounds: how far past them a valve that nobody sent there can read
_LARGE_MOVE = 0.25  # of that span, unless the rate limit is less
_SWITCHING = 3  # samples that a motor or a stage may take to show that it has been switched


class Meters:
    """The `whole` inputs are on/off or staged."""

    def __init__(self, set_points: Mapping[str, SetPoint], tags: Mapping[str, Tag], whole: Collection[str]) -> None:
        self._set_points = set_points
        # A stage that drops out has tripped, and max_step is the user's own rule for a jump.
        self._may_jump = {name for name, tag in tags.items() if name in whole or (tag.applied and tag.applied.max_step)}
        self._followers: dict[str, ReadBack] = {}
        self._trusted: dict[str, float] = {}  # the last read-backs that were
        self._peaks = dict.fromkeys(set_points, 0.0)  # the largest magnitude that each set-point has had
        self._stages = {name: deque[int](maxlen=_SWITCHING + 1) for name in set_points if name in whole}  # the last
        self._last_gaps: dict[str, float] = {}  # from the set-point to the read-back, when the input was last ours
        self.gaps: dict[str, float] = {}  # the same in this sample, where the plant should follow and is believed

    def expected(self, bounds: Mapping[str, Range]) -> dict[str, Range]:
        """Where the read-back of an input that follows its set-point can lie: between its bounds, or where it was."""
        ranges = {}
        for name, set_point in self._set_points.items():
            lower, upper = bounds[name]
            if not lower < upper or math.isinf(upper - lower):
                continue
            anchors = [one for one in (lower, upper, set_point.stored, self._trusted.get(name)) if one is not None]
            margin = _OVERTRAVEL * (upper - lower)
            ranges[name] = min(anchors) - margin, max(anchors) + margin
        return ranges

    def take(
        self, seen: Observation, released: Collection[str], bounds: Mapping[str, Range], rates: Mapping[str, float]
    ) -> tuple[list[Fault], set[str]]:
        """Enter a sample's read-backs. Those that have strayed are taken out of what was `seen`.

        It returns their faults, and those of the `released` inputs that have come back as they were left.
        """
        faults = []
        untouched = set()
        self.gaps = {}
        for name, set_point in self._set_points.items():
            self._remember(name, set_point.stored, name in released)
            large_move = self._large_move(name, bounds[name], rates[name])
            read_back = seen.applied.get(name)
            follower = self._followers.get(name)
            if follower and name in released and not follower.is_still_astray(read_back, large_move):
                del self._followers[name]
            if read_back is None:
                continue
            stored = read_back if set_point.stored is None else set_point.stored
            gap = read_back - stored
            if name not in seen.manual:
                if abs(gap - self._last_gaps.get(name, math.inf)) <= NOISE * large_move < math.inf:
                    untouched.add(name)
                self._last_gaps[name] = gap
            fault = self._compare(name, read_back, stored, rates[name], large_move)
            faults += [fault] if fault else []
            if fault and fault.kind is Kind.MISSING:
                del seen.applied[name]
            elif name in untouched or name not in released:
                self.gaps[name] = gap
        self._trusted |= seen.applied
        return faults, untouched

    def _remember(self, name: str, stored: float | None, is_released: bool) -> None:
        self._peaks[name] = max(self._peaks[name], abs(stored or 0.0))
        if name not in self._stages:
            return
        if stored is None or is_released:
            self._stages[name].clear()
        else:
            self._stages[name].append(round(stored))

    def _large_move(self, name: str, bounds: Range, rate_limit: float) -> float:
        """An input with no limits has only its set-points to tell. It is infinite until they do."""
        span = bounds[1] - bounds[0]
        if math.isinf(min(span, rate_limit)):
            span = self._peaks[name]
        return min(rate_limit, _LARGE_MOVE * span) or math.inf

    def _compare(self, name: str, read_back: float, stored: float, rate: float, large_move: float) -> Fault | None:
        """The first read-back after a start or an operator is believed wherever it is."""
        if name not in self._followers:
            self._followers[name] = ReadBack(name, read_back, stored)
            return None
        follower = self._followers[name]
        if name not in self._may_jump and (fault := follower.straying(read_back, stored, rate)):
            return fault
        follower.follow(read_back, stored, large_move)
        return follower.stalling(read_back, stored, large_move)

    def switching(self) -> dict[str, float]:
        """The set-points of the on/off and staged inputs whose read-backs still show an earlier one."""
        shown = {name: round(self._trusted[name]) for name in self._stages if name in self.gaps}
        return {name: float(self._stages[name][-1]) for name, stage in shown.items() if stage in self._stages[name]}

    def stuck(self) -> set[str]:
        """The continuous inputs whose read-backs have not followed their set-points."""
        off = [name for name, gap in self.gaps.items() if gap and name not in self._stages]
        return {name for name in off if self._followers[name].is_stuck}

    def connected(self) -> None:
        """The plant may have gone anywhere meanwhile, but a meter that had failed is not believed for that."""
        self._followers = {name: one for name, one in self._followers.items() if one.is_astray}
        for stages in self._stages.values():
            stages.clear()

    def snapshot(self) -> dict[str, Any]:
        astray = [name for name, one in self._followers.items() if one.is_astray]
        return {"astray": astray, "gaps": dict(self._last_gaps)}

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        self._followers = {name: ReadBack(name) for name in snapshot.get("astray", ())}
        self._last_gaps = dict(snapshot.get("gaps", {}))
