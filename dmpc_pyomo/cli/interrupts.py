"""Ctrl-C and polite kills."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

# No SIGTERM comes on Windows. Ctrl-Break, and a supervisor that stops a group of processes, send SIGBREAK there.
_STOPS = ("SIGINT", "SIGTERM", "SIGBREAK")


@contextmanager
def interruptible() -> Iterator[Callable[[], None]]:
    """Yields a function that raises KeyboardInterrupt if a signal has come.

    A solver may swallow the interrupt and report a failed solve, which must not be recorded as one.
    """
    caught: list[int] = []

    def stop(number: int, frame: Any) -> None:
        caught.append(number)
        raise KeyboardInterrupt

    def check() -> None:
        if caught:
            raise KeyboardInterrupt

    with _handled_by(stop):
        try:
            yield check
        except Exception:
            check()
            raise


@contextmanager
def stop_requests() -> Iterator[threading.Event]:
    """Yields an event that a signal sets, so that a service can finish its sample. A second Ctrl-C interrupts it."""
    asked = threading.Event()

    def stop(number: int, frame: Any) -> None:
        if asked.is_set() and number == signal.SIGINT:  # supervisors such as `timeout` send SIGTERM twice
            raise KeyboardInterrupt
        asked.set()

    with _handled_by(stop):
        yield asked


@contextmanager
def _handled_by(stop: Callable[[int, Any], None]) -> Iterator[None]:
    is_main = threading.current_thread() is threading.main_thread()
    numbers = [getattr(signal, name) for name in _STOPS if hasattr(signal, name)]
    before = {number: signal.signal(number, stop) for number in numbers if is_main}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
