"""How long a device takes to show a write in its set-point, as a gateway does that polls it over a slow link."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

_LONGEST_DELAY = 6  # samples; a value that comes later is not known for ours
_TO_BE_PROMPT = 5  # changes in a row that show at once, which a gateway that polls does not manage by chance


@dataclass
class _Write:
    value: float
    is_awaited: bool  # or else it has been taken for clamped
    age: int = 0  # in samples


class Echo:
    """The writes that one device has taken and not shown yet."""

    def __init__(self, is_same: Callable[[float, float], bool]) -> None:
        self.delay: int | None = None  # in samples, once a write has shown
        self._is_same = is_same
        self._unshown: list[_Write] = []  # the oldest first
        self._prompt_changes = 0

    @property
    def is_awaiting(self) -> bool:
        return any(one.is_awaited for one in self._unshown)

    def forget(self) -> None:
        self._unshown = []

    def pass_sample(self) -> None:
        self._unshown = [one for one in self._unshown if one.age < _LONGEST_DELAY]
        for write in self._unshown:
            write.age += 1

    def changed_at_once(self) -> None:
        self._prompt_changes += 1
        if self.delay is None or self._prompt_changes >= _TO_BE_PROMPT:
            self.delay = 0

    def expect(self, value: float, is_awaited: bool) -> None:
        self._unshown.append(_Write(value, is_awaited))

    def take(self, shown: float, is_new: bool) -> bool:
        """Take what stands there at the start of a sample. It returns whether that is one of the writes."""
        # An old value that still stands there says nothing of a write that has the same and is not due.
        alike = [one for one in self._unshown if self._is_same(one.value, shown) and (is_new or self._is_due(one))]
        if not alike:
            return False
        age = alike[-1].age
        if is_new:
            self.delay = max(self.delay or 0, age)
            self._prompt_changes = 0
        self._unshown = [one for one in self._unshown if one.age < age]
        return True

    def _is_due(self, write: _Write) -> bool:
        return write.age >= max(self.delay or 0, 1)

    def overdue(self) -> float | None:
        """The last write that should have shown by now."""
        due = [one for one in self._unshown if self._is_due(one)]
        return due[-1].value if due and due[-1].is_awaited else None

    def under_way(self) -> float | None:
        """The last write, if it is awaited and need not show yet."""
        last = self._unshown[-1] if self._unshown else None
        return last.value if last and last.is_awaited and not self._is_due(last) else None
