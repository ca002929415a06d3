"""OPC UA's values, status codes and types, in the words of a `Connection`."""

from __future__ import annotations

import math
from datetime import UTC, datetime
from typing import Any

import numpy as np
from asyncua import ua

from dmpc_pyomo.live.connections.connection import Outcome, Quality, Reading, Receipt, Span

NUMBER_TYPES = {
    **{"Boolean": np.bool_, "SByte": np.int8, "Byte": np.uint8, "Float": np.float32, "Double": np.float64},
    **{f"{sign}Int{bits}": getattr(np, f"{sign.lower()}int{bits}") for sign in ("", "U") for bits in (16, 32, 64)},
}
_FLOATING = ("Float", "Double")

# A status code has its name in the upper 16 bits. If one flag is set, two of the lower bits tell of a limit.
_NAME_BITS = 0xFFFF0000
_LIMIT_BITS = 0x0700
_LIMITS = {0x0500: "at its low limit", 0x0600: "at its high limit"}
_FORCED = ("GoodLocalOverride", "GoodEdited")  # how the names start
# With these a gateway says that its device did not answer, and not that the device lacks the value.
_UNANSWERED = ("BadTimeout", "BadRequestTimeout", "BadRequestInterrupted", "BadCommunicationError")
_NO_YEAR = 1601  # OPC UA's calendar starts then, which is what a server with no time stamp sends


def content(value: Any) -> Any:
    return None if value.Value is None else value.Value.Value


def name_of(status: Any) -> str:
    return "Good" if status is None else ua.StatusCode(ua.UInt32(status.value & _NAME_BITS)).name


def reading_of(value: Any, index: int | None, now: datetime) -> Reading:
    """`now` is by the server's clock, which need not agree with this computer's."""
    quality, code = _quality(value.StatusCode)
    if quality is Quality.BAD:  # the standard gives such a value no meaning
        return Reading(quality=quality, code=code)
    found = content(value)
    if found is None:
        return Reading(fault="has no value", quality=quality, code=code)
    if index is not None:
        if not isinstance(found, list) or index >= len(found):
            return Reading(fault=f"has no element {index}")
        found = found[index]
    now = _with_zone(now)
    source = _stamp(value.SourceTimestamp)
    server = _stamp(value.ServerTimestamp)
    return Reading(
        found,
        quality=quality,
        code=code,
        source_stamp=None if source is None else source.timestamp(),
        source_age=None if source is None else (now - source).total_seconds(),
        server_age=None if server is None else (now - server).total_seconds(),
    )


def _quality(status: Any) -> tuple[Quality, str]:
    if status is None:
        return Quality.GOOD, ""
    name = name_of(status)
    if not status.is_good():
        return Quality.UNCERTAIN if status.is_uncertain() else Quality.BAD, name
    if name.startswith(_FORCED):
        return Quality.FORCED, name
    if limit := _LIMITS.get(status.value & _LIMIT_BITS):
        return Quality.AT_LIMIT, f"{name}, {limit}"
    return Quality.GOOD, "" if name == "Good" else name


def _stamp(moment: datetime | None) -> datetime | None:
    return _with_zone(moment) if moment and moment.year > _NO_YEAR else None


def _with_zone(moment: datetime) -> datetime:
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


def receipt_of(status: Any) -> Receipt:
    """From the status code with which the server answered the write of one node."""
    name = name_of(status)
    if name == "GoodClamped":
        return Receipt(Outcome.CLAMPED, name)
    if status.is_good():
        return Receipt()
    is_open = status.is_uncertain() or name in _UNANSWERED
    return Receipt(Outcome.UNKNOWN if is_open else Outcome.REFUSED, name)


def span_of_type(kind: str) -> Span:
    if kind == "Boolean":
        return Span(0.0, 1.0, 1.0)
    if kind in _FLOATING or kind not in NUMBER_TYPES:
        return Span()
    limits = np.iinfo(NUMBER_TYPES[kind])
    return Span(float(limits.min), float(limits.max), 1.0)


def fits(value: float, kind: str) -> bool:
    if kind not in NUMBER_TYPES:
        return False
    if kind == "Boolean":
        return value in (0, 1)
    number = NUMBER_TYPES[kind]
    if kind in _FLOATING:
        return abs(value) <= float(np.finfo(number).max)
    return np.iinfo(number).min <= value <= np.iinfo(number).max


def nearest_of_type(kind: str, value: float, lower: float, upper: float) -> float:
    if kind == "Double" or not fits(value, "Float"):
        return value
    if kind == "Float":
        near = np.float32(value)
        sides = [float(np.nextafter(near, np.float32(end))) for end in (-math.inf, math.inf)]
        choices = [float(near), *sides]
    else:
        choices = [float(one) for one in (round(value), math.floor(value), math.ceil(value))]
    return next((one for one in choices if lower <= one <= upper), choices[0])


def described(error: BaseException | None) -> str:
    return type(error).__name__ if isinstance(error, ua.UaStatusCodeError) or not str(error) else str(error)
