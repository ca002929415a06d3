"""One cell as a clock time or a date."""

from __future__ import annotations

import datetime as dt
import functools
import re
from contextlib import suppress
from typing import Any, NamedTuple

from dateutil.parser import parserinfo

ORDERS = ("dmy", "mdy", "ymd")  # of day, month and year
SPREADSHEET_DAYS = (36_526, 73_051)  # the years 2000 to 2100, counted from SPREADSHEET_EPOCH
SPREADSHEET_EPOCH = dt.datetime(1899, 12, 30)
_TIME_CELL_EPOCH = dt.datetime(1899, 12, 31)  # a day later, as spreadsheets count a 29 February 1900
_CLOCK = re.compile(r"(\d{1,6}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?", re.IGNORECASE)
_ZONES = {  # hours east of Greenwich
    **{"Z": 0, "UTC": 0, "GMT": 0, "BST": 1, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2},
    **{"EET": 2, "EEST": 3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
    **{"AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
}
_CLOCK_IN_DATE = re.compile(
    r"(?:^|(?<=\d)T|[\s_,:])(?P<clock>\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?:\s*[aApP]\.?[mM]\.?)?)"
    rf"\s*(?P<zone>{'|'.join(_ZONES)})?(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?(?![^\s,])"
)
# From one stamp to another, or in ISO's way. Exchanges add the zone's name to the ends where the clocks change.
_INTERVAL = re.compile(
    r"(.*\d:\d\d.*?)(?:\s*\([A-Z/]+\))?(?:\s+(?:[-\u2013\u2014]|to|bis)\s+|/(?=\d{4}-)).*\d:\d\d.*"
    r"|(\d\d?:\d\d)[-\u2013]\d\d?:\d\d"
)
_WORDS = parserinfo()
_GERMAN_MONTHS = {"mär": 3, "mrz": 3, "mai": 5, "okt": 10, "dez": 12}
_FILLERS = ("st", "nd", "rd", "th", "at", "年", "月", "日")
_LONGEST_DATE = 100  # characters
_FIRST_SHORT_YEAR = 1969  # as POSIX has it


class DateAndClock(NamedTuple):
    """The cells of a table with separate columns for the two."""

    date: Any
    clock: Any

    def __str__(self) -> str:
        return f"{self.date} {self.clock}"


def interval_start(cell: Any) -> Any:
    """The start of a stamp such as `08:00 - 09:00`, and any other cell as it is."""
    match = _INTERVAL.fullmatch(cell) if isinstance(cell, str) and len(cell) <= _LONGEST_DATE else None
    return (match[1] or match[2]) if match else cell


def clock(cell: Any) -> dt.timedelta | None:
    """The time since midnight, or a duration."""
    if isinstance(cell, dt.timedelta):
        return cell
    if isinstance(cell, dt.time):
        return dt.datetime.combine(dt.date.min, cell, None) - dt.datetime.min
    if isinstance(cell, dt.datetime) and cell.year == 1900 and cell.tzinfo is None:
        return cell - _TIME_CELL_EPOCH  # a time cell that was filled down past midnight
    match = _CLOCK.fullmatch(interval_start(cell)) if isinstance(cell, str) else None
    if match is None:
        return None
    hours = int(match[1])
    minutes = int(match[2])
    seconds = match[3]
    half = match[4]
    if half:
        if hours > 12:
            return None
        hours = hours % 12 + (12 if half.lower() == "p" else 0)
    if seconds is None and hours > 24:  # 52:30 is more likely minutes and seconds
        return None
    return dt.timedelta(hours=hours, minutes=minutes, seconds=float((seconds or "0").replace(",", ".")))


def moment(cell: Any, order: str) -> dt.datetime | None:
    """The date and time, with a date such as 01/02/03 read in the given order.

    dateutil's parser is not used for this: where a date does not fit the order, it silently tries another.
    """
    if isinstance(cell, DateAndClock):
        return _joined(cell, order)
    if isinstance(cell, dt.datetime):
        return cell
    if isinstance(cell, dt.date):
        return dt.datetime.combine(cell, dt.time())
    if not isinstance(cell, str) or len(cell) > _LONGEST_DATE:
        return None
    if re.match(r"\d{4}-\d\d-\d\d(?:$|[T ]\d\d:)|\d{8}(?:$|[T _:-]\d{4})", cell):
        with suppress(ValueError):
            return dt.datetime.fromisoformat(cell)
    cell = interval_start(cell)
    text = re.sub(r"(?<=\d\d) (\d\d?)\.(\d\d)(?:\.(\d\d))?$", lambda m: f" {m[1]}:{m[2]}:{m[3] or '00'}", cell)
    match = _CLOCK_IN_DATE.search(text)
    if match is None:
        return _date(text, order)
    date = _date(f"{text[: match.start()]} {text[match.end() :]}", order)
    time = clock(match["clock"])
    if date is None or time is None:
        return None
    if match["zone"] or match["sign"]:
        offset = dt.timedelta(hours=int(match["hours"] or 0), minutes=int(match["minutes"] or 0))
        east = dt.timedelta(hours=_ZONES.get(match["zone"], 0)) + (-offset if match["sign"] == "-" else offset)
        return (date + time).replace(tzinfo=dt.timezone(east)) if abs(east) < dt.timedelta(days=1) else None
    return date + time


def _joined(cell: DateAndClock, order: str) -> dt.datetime | None:
    date, time = cell
    if isinstance(date, int | float) or (isinstance(date, str) and date.isascii() and date.isdecimal()):
        is_day_number = SPREADSHEET_DAYS[0] <= float(date) < SPREADSHEET_DAYS[1]
        date = SPREADSHEET_EPOCH + dt.timedelta(int(date)) if is_day_number else f"{float(date):.0f}"
    day = moment(date, order)
    if day is None:
        return None
    day = dt.datetime.combine(day.date(), dt.time())
    if isinstance(time, str):
        time = interval_start(time)
        return moment(f"{day:%Y-%m-%d} {time}", order) if re.match(r"\d\d?(:\d\d|\.\d\d\.\d\d)", time) else None
    if isinstance(time, dt.datetime):  # a whole timestamp, formatted to show only its clock time
        return dt.datetime.combine(day, time.timetz())
    if isinstance(time, float) and 0 <= time < 1:  # a time cell that has lost its format
        return day + dt.timedelta(seconds=round(time * 86400))
    since_midnight = clock(time)
    return None if since_midnight is None else day + since_midnight


@functools.lru_cache(maxsize=4096)
def _date(text: str, order: str) -> dt.datetime | None:
    if re.search(r"[^\w\s.,/-]", text):
        return None
    words = re.findall(r"[0-9]+|[^\W\d_]+", text.casefold())
    parts = [word for word in words if word not in _FILLERS and _WORDS.weekday(word) is None]
    if len(parts) == 1 and len(parts[0]) == 8:
        parts = [parts[0][:4], parts[0][4:6], parts[0][6:]]
    if len(parts) != 3:
        return None
    if len(parts[0]) == 4 and parts[0].isdecimal():
        order = "ymd"
    elif order == "mdy" and re.search(r"\d\.\s?\d", text):  # no country writes the month first with points
        return None
    fields = dict(zip(order, parts, strict=True))
    if len(fields["y"]) not in (2, 4) or not (fields["y"] + fields["d"]).isdecimal():
        return None
    year = int(fields["y"])
    month = _WORDS.month(fields["m"]) or _GERMAN_MONTHS.get(fields["m"][:3]) or fields["m"]
    if len(fields["y"]) == 2:
        year = _FIRST_SHORT_YEAR + (year - _FIRST_SHORT_YEAR) % 100
    try:
        return dt.datetime(year, int(month), int(fields["d"])) if 1 < year < 9999 else None
    except (ValueError, OverflowError):
        return None
