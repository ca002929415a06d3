"""What stands in a device, as against what it was asked for, and what the difference says of the device."""

from __future__ import annotations

import math
from dataclasses import dataclass

from dmpc_pyomo.live.config import Point
from dmpc_pyomo.live.connections.connection import Outcome, Receipt
from dmpc_pyomo.live.health import Fault, Kind

_SINGLE_PRECISION = 2.0**-22  # two steps of a Float node, relative to its value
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
        self.is_pending = False  # whether the device has yet to show what it made of the last write
        self._is_unproven = False  # whether it still shows its old value, and is not known to be slow
        self._unclamped = 0  # samples since a write was last clamped
        self._was_told = False  # whether the server said that it clamped the last write
        self._size = 0.0
        self._clamping = ""  # what the device did to the last write
        self._shows_at_once: bool | None = None  # a gateway may show the old value until it has polled the device

    @property
    def has_timed_out(self) -> bool:
        return self.failure is not None and self.failure.outcome is Outcome.UNKNOWN

    def is_same(self, one: float | None, other: float | None) -> bool:
        """Whether they differ by no more than a Float node makes them."""
        if one is None or other is None:
            return False
        return abs(one - other) <= _SINGLE_PRECISION * abs(one - self.point.offset)

    def forget(self) -> None:
        """After an operator or a restart of the server, what stands there says nothing of our last write."""
        self.asked = None
        self.failure = None
        self.is_pending = False
        self._clamping = ""
        self.floor = self.ceiling = None

    def read(self, shown: float) -> Fault | None:
        """Take what stands there at the start of a sample. It returns a fault if someone else has put it there."""
        expected = self.stored
        asked = self.asked
        was_pending = self.is_pending
        self.is_pending = False
        self.stored = shown
        self._unclamped = 0 if self._clamping else self._unclamped + 1
        if self._unclamped > _CLAMP_MEMORY:
            self.floor = self.ceiling = None
        self._drop_clamps_passed_by(shown)
        if asked is None:
            return None
        if self.is_same(asked, shown) and not self._was_told:
            if self.has_timed_out:
                self.failure = None
            elif was_pending or not self.is_same(expected, shown):
                self._shows_at_once = False
            self._compare(asked, shown, is_told=False)
        elif was_pending and not self.failure:
            self._compare(asked, shown, is_told=False)
        elif expected is not None and abs(shown - expected) > _ROUNDING * self._size:
            text = f"someone else has changed the set-point of '{self.name}' from {expected:.6g} to {shown:.6g}"
            return Fault(Kind.RIVAL, text, self.name)
        return None

    def wrote(self, asked: float, receipt: Receipt, shown: float | None, size: float) -> None:
        """Take the outcome of a write, and what stood there just after it. `size` is that of a large move."""
        before = self.stored
        self.asked = asked
        self._size = size
        self._was_told = receipt.outcome is Outcome.CLAMPED
        self.failure = receipt if receipt.outcome in _FAILURES else None
        self.is_pending = receipt.outcome is Outcome.UNKNOWN
        if self.failure:
            return
        is_told = self._was_told
        is_change = not self.is_same(asked, before)
        may_be_old = is_change and self.is_same(before, shown) and not (self._shows_at_once or is_told)
        self._is_unproven = may_be_old and self._shows_at_once is None
        if shown is None or may_be_old:
            self.is_pending = True
            # Until a device is known to be slow, no other input may count on its having moved.
            if shown is None or self._shows_at_once is False:
                self.stored = self.within_clamps(asked)
            if shown is None:
                self._clamping = f"was clamped ({receipt.why})" if is_told else ""
            return
        if is_change and self._shows_at_once is None:
            self._shows_at_once = True
        self._compare(asked, shown, is_told)

    def _compare(self, asked: float, shown: float, is_told: bool) -> None:
        self.stored = asked if self.is_same(asked, shown) else shown
        self._drop_clamps_passed_by(shown)
        miss = asked - self.stored
        self._clamping = ""
        if abs(miss) <= (0.0 if is_told else _ROUNDING * self._size):
            return
        self._clamping = f"was clamped: the device stored {shown:.6g} for {asked:.6g}"
        self._unclamped = 0
        clamp = Clamp(shown, self._size * (_PROBE_IF_TOLD if is_told else _PROBE_IF_SILENT))
        if miss > 0:
            self.ceiling = clamp
        else:
            self.floor = clamp

    def _drop_clamps_passed_by(self, shown: float) -> None:
        if self.floor and shown < self.floor.value and not self.is_same(shown, self.floor.value):
            self.floor = None
        if self.ceiling and shown > self.ceiling.value and not self.is_same(shown, self.ceiling.value):
            self.ceiling = None

    def within_clamps(self, value: float) -> float:
        """What the device is expected to store for a value."""
        value = max(value, self.floor.value) if self.floor else value
        return min(value, self.ceiling.value) if self.ceiling else value

    def open_range(self, step: float) -> tuple[float, float]:
        """The values that are worth asking for: those between its clamps, and a probe of at least a `step` beyond."""
        low = self.floor.value - max(self.floor.probe, step) if self.floor else -math.inf
        high = self.ceiling.value + max(self.ceiling.probe, step) if self.ceiling else math.inf
        return low, high

    def fault(self) -> Fault | None:
        """What is wrong with the last write."""
        if self.is_pending and self._is_unproven and not (self.failure or self._clamping):
            return Fault(Kind.SUSPECT, f"the write of '{self.name}' does not show in its set-point yet", self.name)
        what = self._clamping
        if self.failure:
            what = _FAILURES[self.failure.outcome].format(why=self.failure.why)
        return Fault(Kind.WRITE, f"the write of '{self.name}' {what}", self.name) if what else None
