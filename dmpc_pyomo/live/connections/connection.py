"""What the service needs of a plant's server, whatever its protocol.

A connection reports facts, in the plant's own units. Whether to trust them is for the gateway to judge.
"""

from __future__ import annotations

import enum
import math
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


class Quality(enum.Enum):
    """What a value's source says of it."""

    GOOD = "good"
    FORCED = "forced"  # a person has put it in place of the measured value
    AT_LIMIT = "at a limit"  # of its instrument, so the true value may lie beyond
    UNCERTAIN = "uncertain"
    BAD = "bad"


@dataclass(frozen=True)
class Reading:
    """A point's value with all that came with it, or else the `fault` for which there is none.

    Ages are in seconds, and None where there is no such stamp. One is negative if its stamp lies in the future.
    """

    value: Any = None
    fault: str = ""  # a clause, such as "is missing on the server"
    quality: Quality = Quality.GOOD
    code: str = ""  # the source's own word for a quality that is not plainly good, such as GoodLocalOverride
    source_stamp: float | None = None  # Unix time by the source's clock: when it took the value, or saw it change
    source_age: float | None = None
    # Over OPC UA, since the server last knew the value to be right. Over MQTT, since the message came.
    server_age: float | None = None
    is_retained: bool = False  # a broker had kept it from before this connection, so it may be of any age


class Outcome(enum.Enum):
    """What became of one write."""

    TAKEN = "taken"
    CLAMPED = "clamped"  # the server says that it stored another value; read the point to learn which
    REFUSED = "refused"  # nothing was stored
    UNHEARD = "unheard"  # the broker had no one to give it to
    UNKNOWN = "unknown"  # it was sent and not confirmed, so the plant may have it, now or later


@dataclass(frozen=True)
class Receipt:
    outcome: Outcome = Outcome.TAKEN
    why: str = ""  # in the server's words, such as BadOutOfRange


@dataclass(frozen=True)
class Span:
    """The values that a point can hold, by its type and by the range that the server declares for it."""

    lower: float = -math.inf
    upper: float = math.inf
    resolution: float = 0.0  # between two neighbouring values: 1 for a whole number, and 0 for a floating one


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

    `open` and `read` raise ConnectionLost. `open` raises DmpcError if the server refuses.
    """

    def open(self) -> None: ...

    def close(self) -> None: ...

    def inspect(self) -> list[TagFault]:
        """The points that are missing, unreadable, unwritable or of the wrong type, as far as the protocol tells.

        A missing point is looked for again by `read`, so the list may change while the connection lasts.
        """

    def read(self, points: Sequence[Point]) -> list[Reading]:
        """The present values. It waits for an answer from the server, so it also shows that the server is there."""

    def send(self, values: Mapping[Point, Any]) -> dict[Point, Receipt]:
        """Write the values in order, and return what became of each.

        It raises nothing. If the connection fails meanwhile, the receipts say so, and the next `read` raises.
        """

    def span(self, point: Point) -> Span: ...

    def nearest(self, point: Point, value: float, lower: float, upper: float) -> float:
        """The nearest value that the point's type can hold, within the limits if there is such a one."""

    def wait(self, seconds: float) -> None:
        """Sleep so long, or until the trigger may have changed."""

    def snapshot(self) -> dict[str, Any]:
        """What it has learnt of the server that must outlast a restart, such as each namespace's URI. Plain JSON."""

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        """Take a snapshot back, before `open`."""
