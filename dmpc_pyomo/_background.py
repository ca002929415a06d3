"""Runs a job that may never end, without holding up the caller or the end of the program."""

from __future__ import annotations

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

_Result = TypeVar("_Result")


class _Background(threading.Thread):
    pass


def is_in_background() -> bool:
    """Such a job may be abandoned, so it must hold no setting of the whole process. Its caller does, while it waits."""
    return isinstance(threading.current_thread(), _Background)


def in_background(job: Callable[[], _Result], name: str) -> Future[_Result]:
    """An executor would not do, since Python waits for its threads at exit."""
    future: Future[_Result] = Future()

    def work() -> None:
        try:
            future.set_result(job())
        except BaseException as error:  # it is raised again in the caller's thread
            future.set_exception(error)

    _Background(target=work, name=name, daemon=True).start()
    return future
