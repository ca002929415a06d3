"""Keeps a deadline whatever a solve does, by running it in a thread of its own."""

from __future__ import annotations

import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Generic, TypeVar

from dmpc_pyomo._background import in_background
from dmpc_pyomo.solvers.quiet import quiet_numerics

_Result = TypeVar("_Result")

# The promise is the deadline plus 10 % and 50 ms. The rest of that is for making the move safe.
_GRACE_SHARE, _GRACE_SECONDS = 0.05, 0.03


class Watchdog(Generic[_Result]):
    """Runs one job at a time. A job that overruns goes on in the background, and holds back the next."""

    def __init__(self) -> None:
        self._running: Future[_Result] | None = None

    def is_free(self, until: float | None = 0.0) -> bool:
        """Whether no job is running. It waits for that until this time by `time.perf_counter`, or for ever."""
        if self._running is not None and wait([self._running], until and max(until - time.perf_counter(), 0.0)).done:
            self._running = None
        return self._running is None

    def run(self, job: Callable[[], _Result], started: float, deadline: float) -> _Result | None:
        """The job's result, or None if it is not there in time."""
        if not self.is_free(started + deadline):
            return None
        with quiet_numerics():  # here, so that the process has its settings back even if the job never ends
            self._running = future = in_background(job, "dmpc-solve")
            has_ended = self.is_free(started + deadline * (1 + _GRACE_SHARE) + _GRACE_SECONDS)
        return future.result() if has_ended else None
