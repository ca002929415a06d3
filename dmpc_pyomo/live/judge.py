"""The one place that decides whether to trust a measurement, a signal, a read-back, a flag or a trigger."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from dmpc_pyomo.live.config import Point
from dmpc_pyomo.live.connections.connection import Quality, Reading
from dmpc_pyomo.live.tags import Use

Range = tuple[float, float]
ANY_VALUE: Range = -math.inf, math.inf

_CLOCK_SLACK = 5.0  # seconds by which two clocks that are both kept may differ
_TO_CONFIRM_A_JUMP = 3  # readings in a row at a new level, which are then no spike
_WORDS = {"true": 1.0, "on": 1.0, "false": 0.0, "off": 0.0}
_REMARKS = {Quality.FORCED: "is forced", Quality.AT_LIMIT: "is at a limit of its instrument"}


@dataclass(frozen=True)
class Verdict:
    """A value in the flowsheet's units, or else the `fault` for which it is missing. Both texts are clauses."""

    value: Any = math.nan
    fault: str = ""
    remark: str = ""  # on a value that is used all the same


@dataclass
class _Stamps:
    """What a point's time stamps have shown. Times are by time.monotonic."""

    latest: float
    since: float  # when that was first seen
    looked: float
    is_ahead: bool
    is_behind: bool
    went_back: bool  # an older value has taken the place of a newer one


@dataclass
class _Course:
    """What a point's values have been."""

    latest: Any
    since: float  # when that was first seen, by time.monotonic
    trusted: Any
    agreeing: int = 0  # so many readings in a row are at another level than `trusted`


class Judge:
    """It remembers each point's past, so give it every reading that counts, and each only once."""

    def __init__(self, uses: Mapping[Point, Use], plausible: Mapping[Point, Range], is_mqtt: bool) -> None:
        """No jump out of a point's `plausible` range is ever believed, nor taken as the level to count from."""
        self._plausible = plausible
        self._uses = uses
        self._is_mqtt = is_mqtt
        self._stamps: dict[Point, _Stamps] = {}
        self._courses: dict[Point, _Course] = {}

    def verdict(self, point: Point, reading: Reading, max_age: float = math.inf, usual: Range = ANY_VALUE) -> Verdict:
        """`max_age` and the `usual` range hold unless the point has its own."""
        if reading.fault:
            return Verdict(fault=reading.fault)
        if reading.quality in (Quality.BAD, Quality.UNCERTAIN):
            return Verdict(fault=f"has the quality {reading.code or reading.quality.value}")
        use = self._uses[point]
        # A set-point is as old as its last write, and jumps and rests as it is told to.
        is_watched = use is not Use.WRITE
        limit = point.max_age or max_age
        if is_watched and limit < math.inf and self._age(point, reading) > limit:
            return Verdict(fault=f"is stale: it is more than {limit:.3g} s old")
        typed = _typed(point, use, reading.value)
        fault = typed.fault or _out_of_range(point, typed.value, usual)
        if not fault and is_watched and (point.max_step or point.frozen_after):
            fault = self._out_of_course(point, typed.value)
        if fault:
            return Verdict(fault=fault)
        return Verdict(typed.value, remark=self._remark(point, reading))

    def _age(self, point: Point, reading: Reading) -> float:
        """A source's clock may be wrong. Its stamp is then as old as the time since it was seen to change."""
        server_age = reading.server_age
        if reading.source_stamp is None or reading.source_age is None:
            return server_age or 0.0
        stamps = self._follow_stamps(point, reading.source_stamp, reading.source_age)
        unchanged_for = stamps.looked - stamps.since
        age = unchanged_for if stamps.is_behind else max(reading.source_age, unchanged_for)
        if server_age is None:
            return age
        if self._is_mqtt:  # a message may be new and hold an old value
            return max(age, server_age)
        # A source stamps only changes, and the server vouches for a steady value.
        is_vouched_for = not (stamps.is_ahead or stamps.went_back) and server_age >= -_CLOCK_SLACK
        return min(age, server_age) if is_vouched_for else age

    def _follow_stamps(self, point: Point, stamp: float, age: float) -> _Stamps:
        now = time.monotonic()
        last = self._stamps.get(point)
        if last is not None and stamp == last.latest:
            last.looked = now
            return last
        # A stamp that has advanced was made after the last look, whatever it says.
        is_behind = last is not None and stamp > last.latest and age > now - last.looked + _CLOCK_SLACK
        is_ahead = age < -_CLOCK_SLACK
        went_back = last is not None and stamp < last.latest and not last.is_ahead
        self._stamps[point] = _Stamps(stamp, now, now, is_ahead, is_behind, went_back)
        return self._stamps[point]

    def _out_of_course(self, point: Point, value: Any) -> str:
        now = time.monotonic()
        present = value[0] if isinstance(value, list) else value
        low, high = self._plausible.get(point, ANY_VALUE)
        is_plausible = isinstance(present, str) or low <= present <= high
        if point not in self._courses and not is_plausible:
            return f"is {present:.6g}, which is far outside its limits"
        course = self._courses.setdefault(point, _Course(present, now, trusted=present))
        previous = course.latest
        if present != previous:
            course.latest = present
            course.since = now
        if point.frozen_after and now - course.since > point.frozen_after:
            return f"is frozen: it has not changed for more than {point.frozen_after:g} s"
        if point.max_step and not isinstance(present, str):
            course.agreeing = course.agreeing + 1 if abs(present - previous) <= point.max_step else 1
            is_confirmed = course.agreeing >= _TO_CONFIRM_A_JUMP and is_plausible
            if abs(present - course.trusted) > point.max_step and not is_confirmed:
                return f"has jumped from {course.trusted:.6g} to {present:.6g}, which is more than its max_step"
        course.trusted = present
        course.agreeing = 0
        return ""

    def _remark(self, point: Point, reading: Reading) -> str:
        if reading.quality in _REMARKS:
            return f"{_REMARKS[reading.quality]} ({reading.code})"
        stamps = self._stamps.get(point)
        if stamps is not None and stamps.is_ahead:
            return "has a time stamp in the future"
        if stamps is not None and stamps.is_behind:
            return "has a time stamp that lags, so either its clock is slow or the value comes late"
        return ""

    def snapshot(self) -> dict[str, Any]:
        """So that a restart does not make a frozen value fresh."""
        to_unix = time.time() - time.monotonic()
        return {point.key: asdict(one) | {"since": one.since + to_unix} for point, one in self._courses.items()}

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        to_unix = time.time() - time.monotonic()
        for point in self._uses:
            if saved := snapshot.get(point.key):
                self._courses[point] = _Course(**saved | {"since": saved["since"] - to_unix})


def _typed(point: Point, use: Use, raw: Any) -> Verdict:
    if use is Use.TRIGGER:
        if isinstance(raw, float) and not math.isfinite(raw):
            return Verdict(fault="is not a finite number")
        return Verdict(raw if isinstance(raw, int | float) else str(raw))
    is_list = use is Use.FORECAST and isinstance(raw, list) and bool(raw)
    values = [point.from_plant(number_in(one)) for one in (raw if is_list else [raw])]
    if not all(map(math.isfinite, values)):
        if isinstance(raw, float):
            return Verdict(fault="is not a finite number")
        mend = "; name the field that has the value" if isinstance(raw, dict) else ""
        return Verdict(fault=f"is of the wrong type: it must be {use.value}, not {str(raw)[:40]!r}{mend}")
    if use is Use.FLAG and values[0] not in (0, 1):
        return Verdict(fault=f"is of the wrong type: it must be {use.value}, or 1 or 0, not {values[0]:g}")
    return Verdict(values if is_list else values[0])


def _out_of_range(point: Point, value: Any, usual: Range) -> str:
    if isinstance(value, str):
        return ""
    low, high = point.valid or usual
    for one in value if isinstance(value, list) else [value]:
        if not low <= one <= high:
            where = f"outside its valid range of {low:g} to {high:g}" if point.valid else "far outside its limits"
            return f"is {one:.6g}, which is {where}"
    return ""


def number_in(raw: Any) -> float:
    """NaN for what is neither a number nor a word for true or false."""
    try:
        return _WORDS[raw.lower()] if isinstance(raw, str) and raw.lower() in _WORDS else float(raw)
    except (TypeError, ValueError, OverflowError):
        return math.nan
