"""What stands in a device, as against what it was asked for, and what the difference says of the device."""

from __future__ import annotations

import math
from dataclasses import dataclass

from dmpc_pyomo.live.config import Point
from dmpc_pyomo.live.connections.connection import Outcome, Receipt
from dmpc_pyomo.live.echo import Echo
from dmpc_pyomo.live.health import Fault, Kind

SINGLE_PRECISION = 2.0**-22  # two steps of a Float node, relative to its value
_RIVAL_MEMORY = 2  # samples; a second writer does not show when it writes what stands there, or in an unconfirmed write
_CLAMP_MEMORY = 3  # samples; a clamp that no write has met for longer may have been lifted unseen
# These three are shares of an input's size.
_ROUNDING = 0.005  # a device that says nothing, and stores no further off than this, has rounded
_PROBE_IF_TOLD = 0.001  # a write goes this far past a clamp, to learn when it is lifted
_PROBE_IF_SILENT = 0.02  # enough to show a difference from rounding, and to pass what was only coarse rounding

_FAILURES = {
    Outcome.REFUSED: "was rejected ({why})",
    Outcome.UNHEARD: "was heard by no one ({why})",
    Outcome.UNKNOWN: "was not confirmed ({why}), so the plant may or may not have it",
}


@dataclass(frozen=True)
class Clamp:
    """A value that the device does not go past."""

    value: float
    probe: float  # how far past it to ask
    is_late: bool = False  # the device first stores any value, and its program clamps that in a later scan


class SetPoint:
    """The written point of one input. Values are in the flowsheet's units, and None where nothing is known."""

    def __init__(self, name: str, point: Point) -> None:
        self.name = name
        self.point = point
        self.stored: float | None = None
        self.asked: float | None = None  # by the last write
        self.failure: Receipt | None = None  # of the last write, if it is not known to have landed
        self.floor: Clamp | None = None
        self.ceiling: Clamp | None = None
        self._echo = Echo(self.is_same)
        self._seen: float | None = None  # what stood there at the last look
        self._earlier: float | None = None  # and at the start of the last sample
        self._showed_asked = False  # whether the value of the last write stood there just after it
        self._unclamped = 0  # samples since a write was last clamped
        self._size = 0.0
        self._clamping = ""  # what the device did to a write of this sample
        self._rival: Fault | None = None
        self._unrivalled = 0  # samples since someone else last changed it

    @property
    def has_timed_out(self) -> bool:
        return self.failure is not None and self.failure.outcome is Outcome.UNKNOWN

    def is_same(self, one: float | None, other: float | None) -> bool:
        """Whether they differ by no more than a Float node makes them."""
        if one is None or other is None:
            return False
        return abs(one - other) <= SINGLE_PRECISION * abs(one - self.point.offset)

    def forget(self) -> None:
        """After an operator or a restart of the server, what stands there says nothing of our last write."""
        self.asked = None
        self.failure = None
        self._echo.forget()
        self._clamping = ""
        self._rival = None
        self.floor = self.ceiling = None

    def pass_sample(self) -> None:
        self._echo.pass_sample()
        self._unclamped = 0 if self._clamping else self._unclamped + 1
        self._clamping = ""
        if self._unclamped > _CLAMP_MEMORY:
            self.floor = self.ceiling = None
        self._unrivalled += 1
        if self._unrivalled > _RIVAL_MEMORY:
            self._rival = None

    def read(self, shown: float) -> bool:
        """Take what stands there at the start of a sample. It returns whether that corrects what a write stored."""
        expected = self.stored
        asked = self.asked
        is_late_clamp = self._is_late_clamp(shown)
        has_come = self._echo.take(shown, is_new=not self.is_same(self._seen, shown))
        self.stored = self._seen = self._earlier = self._exact(shown, asked, expected)
        self._drop_clamps_passed_by(shown)
        if asked is None:
            return False
        overdue = self._echo.overdue()
        under_way = self._echo.under_way()
        has_stayed = self._showed_asked and self.is_same(asked, shown)
        if self.has_timed_out and self.is_same(asked, shown):
            self.failure = None
        elif is_late_clamp:
            self._clamp(asked, Clamp(shown, _PROBE_IF_SILENT * self._size, is_late=True))
        elif overdue is not None:
            self._compare(overdue, shown, is_told=False)
        elif under_way is None and not (has_come or has_stayed) and self._differs(shown, expected):
            text = f"someone else has changed the set-point of '{self.name}' from {expected:.6g} to {shown:.6g}"
            self._rival = Fault(Kind.RIVAL, text, self.name)
            self._unrivalled = 0
            return False
        if under_way is not None:
            self.stored = self.within_clamps(under_way)
        return self.stored != expected

    def _is_late_clamp(self, shown: float) -> bool:
        """Whether the last write was stored, and has since been put part or all of the way back."""
        if self.asked is None or not self._showed_asked:
            return False
        return self._differs(shown, self.asked) and self._is_on_the_way(shown, self._earlier, self.asked)

    def _differs(self, shown: float, meant: float | None) -> bool:
        """By more than a device rounds."""
        return meant is not None and abs(shown - meant) > _ROUNDING * self._size

    def _is_on_the_way(self, shown: float, start: float | None, end: float) -> bool:
        """Whether it is at the start, or has gone a part of the way."""
        if start is None or self.is_same(end, shown):
            return False
        return min(start, end) <= shown <= max(start, end) or self.is_same(start, shown)

    def _exact(self, shown: float, *meant: float | None) -> float:
        """The nearest value that was `meant`, if only a Float node's round-off parts it from what is shown."""
        alike = [one for one in meant if one is not None and self.is_same(one, shown)]
        return min(alike, key=lambda one: abs(one - shown), default=shown)

    def wrote(self, asked: float, receipt: Receipt, shown: float | None, size: float) -> None:
        """Take the outcome of a write, and what stood there just after it. `size` is that of a large move."""
        self.asked = asked
        self._size = size
        self._showed_asked = False
        self.failure = receipt if receipt.outcome in _FAILURES else None
        if self.failure:
            return
        is_told = receipt.outcome is Outcome.CLAMPED
        if shown is None:
            self._echo.expect(asked, is_awaited=True)
            self.stored = self.within_clamps(asked)
            self._clamping = f"was clamped ({receipt.why})" if is_told else self._clamping
        elif not is_told and self._may_show_later(asked, shown):
            self._await(asked)
        else:
            self._take_at_once(asked, shown, is_told)
        self._seen = self._seen if shown is None else shown

    def _may_show_later(self, asked: float, shown: float) -> bool:
        is_old = self.is_same(self._seen, shown)
        if self.is_same(asked, shown):
            return is_old and self._echo.is_awaiting  # an earlier write may yet replace it for a while
        return is_old if self._echo.delay is None else self._echo.delay > 0

    def _await(self, asked: float) -> None:
        self._echo.expect(asked, is_awaited=True)
        expected = self.within_clamps(asked)
        # Until a device is known to be slow, no other input may count on its having moved.
        if self._echo.delay:
            self.stored = expected
        if expected != asked:
            self._clamping = f"asks for {asked:.6g}, and the device has clamped at {expected:.6g}"

    def _take_at_once(self, asked: float, shown: float, is_told: bool) -> None:
        self._showed_asked = self.is_same(asked, shown)
        if not self.is_same(self._seen, shown):
            self._echo.changed_at_once()
        if self._showed_asked:
            self._echo.forget()
        elif not is_told and self._is_on_the_way(shown, self._seen, asked):
            self._echo.expect(asked, is_awaited=False)
        pressed = self._pressed_by(asked)
        if self._showed_asked and pressed and pressed.is_late:
            self._clamp(asked, pressed)
        else:
            self._compare(asked, shown, is_told)

    def _compare(self, asked: float, shown: float, is_told: bool) -> None:
        self.stored = self._exact(shown, asked)
        self._drop_clamps_passed_by(shown)
        if self._differs(self.stored, asked) or (is_told and self.stored != asked):
            self._clamp(asked, Clamp(shown, self._size * (_PROBE_IF_TOLD if is_told else _PROBE_IF_SILENT)))

    def _clamp(self, asked: float, clamp: Clamp) -> None:
        self.stored = clamp.value
        self._clamping = f"was clamped: the device stored {clamp.value:.6g} for {asked:.6g}"
        if clamp.is_late:
            self._clamping = f"was clamped later, or put back by someone else: {asked:.6g} became {clamp.value:.6g}"
        if asked > clamp.value:
            self.ceiling = clamp
        else:
            self.floor = clamp

    def _drop_clamps_passed_by(self, shown: float) -> None:
        if self.floor and shown < self.floor.value and not self.is_same(shown, self.floor.value):
            self.floor = None
        if self.ceiling and shown > self.ceiling.value and not self.is_same(shown, self.ceiling.value):
            self.ceiling = None

    def _pressed_by(self, value: float) -> Clamp | None:
        if self.ceiling and value > self.ceiling.value:
            return self.ceiling
        return self.floor if self.floor and value < self.floor.value else None

    def within_clamps(self, value: float) -> float:
        """What the device is expected to store for a value."""
        pressed = self._pressed_by(value)
        return pressed.value if pressed else value

    def open_range(self, step: float) -> tuple[float, float]:
        """The values that are worth asking for: those between its clamps, and a probe of at least a `step` beyond."""
        low = self.floor.value - max(self.floor.probe, step) if self.floor else -math.inf
        high = self.ceiling.value + max(self.ceiling.probe, step) if self.ceiling else math.inf
        return low, high

    def faults(self) -> list[Fault]:
        return [fault for fault in (self._rival, self._write_fault()) if fault]

    def _write_fault(self) -> Fault | None:
        what = self._clamping
        if self.failure:
            what = _FAILURES[self.failure.outcome].format(why=self.failure.why)
        if what:
            return Fault(Kind.WRITE, f"the write of '{self.name}' {what}", self.name)
        if self._echo.delay is None and self._seen is not None and self._echo.under_way() is not None:
            return Fault(Kind.SUSPECT, f"the write of '{self.name}' does not show in its set-point yet", self.name)
        return None
