"""What the service needs of a plant's server, whatever its protocol."""

from __future__ import annotations

import threading
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.live.config import Point

_FIRST_PAUSE, _LONGEST_PAUSE = 0.2, 5.0  # seconds between two attempts to connect
_GLANCE = 0.1  # seconds between two looks at whether to stop


class ConnectionLost(DmpcError):
    """The server cannot be reached, or has stopped answering. Trying again may mend that."""


@dataclass(frozen=True)
class Reading:
    """A point's value in the plant's own units, or else the `fault` for which there is none."""

    value: Any = None
    age: float = 0.0  # seconds
    fault: str = ""


@dataclass(frozen=True)
class TagFault:
    """Something wrong with a point."""

    point: Point
    what: str
    is_lasting: bool  # whether it lies in the file or the server's setup, so that waiting does not help


def described(finding: TagFault) -> str:
    return f"{finding.point.key} = {finding.point.address} {finding.what}."


class Retries:
    """Pauses that double, so that a server that is coming up is not flooded."""

    def __init__(self) -> None:
        self._pause = _FIRST_PAUSE

    def succeeded(self) -> None:
        self._pause = _FIRST_PAUSE

    def pause(self, stop: threading.Event) -> None:
        until = time.monotonic() + self._pause
        self._pause = min(2 * self._pause, _LONGEST_PAUSE)
        # Not stop.wait, which holds a lock that the signal handler needs.
        while not stop.is_set() and (left := until - time.monotonic()) > 0:
            time.sleep(min(left, _GLANCE))


class Connection(Protocol):
    """One connection at a time. It never reconnects by itself, so nothing old can be sent later.

    `open`, `read`, `write` and `inspect` raise ConnectionLost. `open` raises DmpcError if the server refuses.
    """

    def open(self) -> None: ...

    def close(self) -> None: ...

    def inspect(self) -> list[TagFault]:
        """The points that are missing, unreadable, unwritable or of the wrong type, as far as the protocol tells."""

    def read(self, points: Sequence[Point]) -> list[Reading]:
        """The present values. It waits for an answer from the server, so it also shows that the server is there."""

    def write(self, values: Mapping[Point, Any]) -> dict[Point, str]:
        """Write the values in order, and return why some were rejected."""

    def nearest(self, point: Point, value: float, lower: float, upper: float) -> float:
        """The nearest value that the point's type can hold, within the limits if there is such a one."""

    def wait(self, seconds: float) -> None:
        """Sleep so long, or until the trigger may have changed."""
