"""Lines on standard error that say how far long work has come."""

from __future__ import annotations

import sys
import time

_EVERY = 5.0  # seconds. Work that takes less says nothing.


class Progress:
    def __init__(self, work: str) -> None:
        self._work = work
        self._started = time.monotonic()
        self._shown = self._started

    def show(self, state: str) -> None:
        now = time.monotonic()
        if now - self._shown >= _EVERY:
            self._shown = now
            print(f"{self._work}, after {now - self._started:.0f} s: {state}", file=sys.stderr, flush=True)
