"""The value, the quality and the time in an MQTT payload, which is plain text or JSON."""

from __future__ import annotations

import json
import math
import time
from collections.abc import Mapping
from datetime import datetime
from typing import Any

from dmpc_pyomo._arguments import is_number
from dmpc_pyomo.live.config import Point
from dmpc_pyomo.live.connections.connection import Quality, Reading

_MOST_SECONDS = 1e11  # as seconds since 1970 this is the year 5138, and as milliseconds it is 1973
_FINER_UNITS = 3  # milliseconds, microseconds and nanoseconds
_SHOWN = 40  # characters of a quality, in a message
# OPC DA's quality, which gateways pass on as a number. Its lower byte has two bits for the kind, four for the
# sub-code, and two for a limit. The upper byte is the vendor's.
_DA_MOST = 0xFFFF
_DA_KIND, _DA_GOOD, _DA_UNCERTAIN = 0xC0, 0xC0, 0x40
_DA_SUB_CODE, _DA_FORCED = 0xFC, 0xD8
_DA_LIMIT, _DA_LOW_OR_HIGH = 0x03, (1, 2)


def reading_of(point: Point, payload: bytes, age: float, is_retained: bool) -> Reading:
    """`age` is the time since the message came."""
    text = payload.decode("utf-8-sig", errors="replace").strip()
    try:
        content = json.loads(text)
    except (ValueError, RecursionError):
        content = text
    try:
        given = _at(content, point.quality_field) if point.quality_field else True
        quality = _quality(given, point.good_quality) if point.quality_field else Quality.GOOD
        code = "" if quality is Quality.GOOD else repr(str(given)[:_SHOWN])
        if quality is Quality.BAD:
            return Reading(quality=quality, code=code)
        value = _at(content, point.field)
        stamp = _seconds_since_1970(_at(content, point.time_field)) if point.time_field else None
    except KeyError as error:
        return Reading(fault=f"is of the wrong type: its payload has no field {error.args[0]!r}")
    except (ValueError, TypeError, OverflowError):
        return Reading(fault=f"has a time in {point.time_field!r} that is not Unix time, or ISO 8601 with a zone")
    if value is None or value == "":
        return Reading(fault="has no value")
    return Reading(
        value,
        quality=quality,
        code=code,
        source_stamp=stamp,
        source_age=None if stamp is None else time.time() - stamp,
        server_age=age,
        is_retained=is_retained,
    )


def payload_of(values: Mapping[Point, Any]) -> bytes:
    """The message for points that share a topic, each in its own field."""
    root: dict[str, Any] = {}
    for point, value in values.items():
        *levels, last = ["", *point.field.split(".")] if point.field else [""]
        holder = root
        for level in levels:
            if not isinstance(holder.get(level), dict):
                holder[level] = {}
            holder = holder[level]
        holder[last] = value
    return json.dumps(root[""]).encode()


def _at(content: Any, path: str | None) -> Any:
    if path is None:
        return content
    if isinstance(content, dict) and path in content:
        return content[path]
    for level in path.split("."):
        if isinstance(content, list) and level.isdecimal() and int(level) < len(content):
            content = content[int(level)]
        elif isinstance(content, dict) and level in content:
            content = content[level]
        else:
            raise KeyError(path)
    return content


def _quality(given: Any, good: str | float | None) -> Quality:
    word = _word(given)
    if good is not None:
        return Quality.GOOD if word == _word(good) else Quality.BAD
    if word.isascii() and word.isdecimal() and len(word) <= len(str(_DA_MOST)):
        return _da_quality(int(word))
    if word.startswith("good") or given is True:
        return Quality.FORCED if "override" in word or "forced" in word else Quality.GOOD
    return Quality.UNCERTAIN if word.startswith("uncertain") else Quality.BAD


def _word(value: Any) -> str:
    """So that 192, 192.0 and "192" are one quality."""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value).strip().lower()


def _da_quality(number: int) -> Quality:
    if number > _DA_MOST or number & _DA_KIND not in (_DA_GOOD, _DA_UNCERTAIN):
        return Quality.BAD
    if number & _DA_KIND == _DA_UNCERTAIN:
        return Quality.UNCERTAIN
    if number & _DA_SUB_CODE == _DA_FORCED:
        return Quality.FORCED
    return Quality.AT_LIMIT if number & _DA_LIMIT in _DA_LOW_OR_HIGH else Quality.GOOD


def _seconds_since_1970(stamp: Any) -> float:
    if is_number(stamp) and math.isfinite(stamp):
        for _ in range(_FINER_UNITS):
            if stamp >= _MOST_SECONDS:
                stamp /= 1000
        return float(stamp)
    moment = datetime.fromisoformat(stamp)
    if moment.tzinfo is None:
        raise ValueError(stamp)
    return moment.timestamp()
