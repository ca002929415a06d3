"""A column of dates: the order of day, month and year, and dates written as one number."""

from __future__ import annotations

import calendar
import datetime as dt
import re
from contextlib import suppress

import numpy as np

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.scenarios.table import CellTable, FileRow, quoted
from dmpc_pyomo.scenarios.time.moments import ORDERS, SPREADSHEET_DAYS, SPREADSHEET_EPOCH, moment

_ORDER_NAMES = {"dmy": "day-month-year", "mdy": "month-day-year", "ymd": "year-month-day"}
_HALF_A_DAY, _MONTH, _YEAR = (np.timedelta64(hours, "h") for hours in (12, 28 * 24, 364 * 24))
_UNIX_SECONDS = (9.46e8, 4.11e9)  # the years 2000 to 2100
_UNIX_UNITS = {"seconds": 1, "milliseconds": 1e3, "microseconds": 1e6, "nanoseconds": 1e9}
_COMPACT = {10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}  # by the number of digits
_NARROW = 0.1  # Times that count from the start of a run spread over more than this share of the first.


def read_dates(table: CellTable) -> tuple[np.ndarray, bool]:
    """The first column as datetime64, and whether its cells have offsets, in which case it is in UTC."""
    stated = _stated_order(str(table.header.cells[0]))
    tried = {order: _until_unreadable(table, order) for order in ((stated,) if stated else _orders_to_try(table))}
    readable = max(map(len, tried.values()))
    if readable < len(table.rows):
        raise not_a_time(table, table.rows[readable])
    whole = {order: dates for order, dates in tried.items() if len(dates) == readable}
    readings = {order: np.array([d.replace(tzinfo=None) for d in dates], "M8[us]") for order, dates in whole.items()}
    order = _likeliest(table, readings)
    typical = _as_one_year(readings[order])
    if typical is not None:
        table.warn(f"its months are from different years, and are read as one typical year, {typical[0].item().year}.")
        return typical, True
    return readings[order], whole[order][0].tzinfo is not None


def _as_one_year(dates: np.ndarray) -> np.ndarray | None:
    """Weather services piece a typical year together from the months of several. None if the dates are not such."""
    steps = np.diff(dates)
    is_jump = np.abs(steps) > _YEAR - _MONTH
    if is_jump.sum() < 2 or len(np.unique(steps[~is_jump])) != 1:
        return None
    even = dates[0] + steps[~is_jump][0] * np.arange(len(dates))
    # Such a year has no 29 February.
    if calendar.isleap(dates[0].item().year):
        even += np.timedelta64(366, "D")
    return even if np.array_equal(_in_common_year(even), _in_common_year(dates)) else None


def _in_common_year(dates: np.ndarray) -> np.ndarray:
    """The same days and clock times in 1970, where 29 February becomes 1 March."""
    months = dates.astype("M8[M]")
    return (months.astype(int) % 12).astype("M8[M]") + (dates - months)


def _stated_order(label: str) -> str | None:
    """That of a header such as `Date (dd/mm/yyyy)`."""
    match = re.search(r"\b([dmy])\1+[./-]([dmy])\2+[./-]([dmy])\3+", label.casefold())
    return "".join(match.groups()) if match and "".join(match.groups()) in ORDERS else None


def _orders_to_try(table: CellTable) -> tuple[str, ...]:
    is_settled = all(isinstance(cell, dt.date) or re.match(r"\d{4}", str(cell)) for cell in table.column(0))
    return ("ymd",) if is_settled else ORDERS


def _until_unreadable(table: CellTable, order: str) -> list[dt.datetime]:
    dates: list[dt.datetime] = []
    for row in table.rows:
        try:
            date = moment(row.cells[0], order)
            if date is None or (dates and (date.tzinfo is None) != (dates[0].tzinfo is None)):
                break
            # Within one zone Python subtracts wall clocks, and would miss a change to summer time.
            dates.append(date.astimezone(dt.UTC) if date.tzinfo else date)
        except OverflowError:
            break
    return dates


def _likeliest(table: CellTable, readings: dict[str, np.ndarray]) -> str:
    """The order to read the dates in, of those that fit every row.

    A wrong order turns the next day into the next month or year. It gives itself away when the right one
    has no gap of half a day, or when the jump is a year and the right one has no gap of a month.
    """
    gaps = {order: max(np.diff(np.sort(dates)), default=np.timedelta64(0)) for order, dates in readings.items()}
    best = min(gaps, key=gaps.__getitem__)
    elapsed = {order: dates - dates[0] for order, dates in readings.items()}
    rivals = [order for order in readings if (elapsed[order] != elapsed[best]).any()]
    jump = _MONTH if gaps[best] < _HALF_A_DAY else _YEAR if gaps[best] < _MONTH else None
    for order in rivals:
        # With the year last there is nothing to choose, unless the year first makes the rows close.
        if (jump is None and order != "ymd") or (jump is not None and gaps[order] < jump - _HALF_A_DAY * 2):
            row = table.rows[int((elapsed[order] != elapsed[best]).argmax())]
            raise table.error(
                row,
                f"the date {quoted(row.cells[0])} is ambiguous: it may be {_ORDER_NAMES[best]} or "
                f"{_ORDER_NAMES[order]}. Write dates as year-month-day with a four-digit year, or state the order "
                "in the header, as in 'time (dd/mm/yy)'.",
            )
    if set(rivals) - {"ymd"} or (rivals and jump is None):
        table.warn(
            f"dates such as {quoted(table.rows[0].cells[0])} are read as {_ORDER_NAMES[best]}, which puts the rows "
            "closest together. To settle it, write them as year-month-day with a four-digit year."
        )
    return best


def coded_dates(table: CellTable, numbers: np.ndarray, sample_time: float | None) -> tuple[np.ndarray, bool] | None:
    """As `read_dates`, for numbers that stand for dates. None if they are plain times."""
    low = numbers.min()
    high = numbers.max()
    first = quoted(table.rows[0].cells[0])
    if low <= 0 or high - low > _NARROW * low:
        return None
    # Tried before Unix times, since 2024020108 might be one too, though of the year 2034.
    form = _COMPACT.get(len(f"{low:.0f}"))
    if form and f"{low:.0f}".startswith(("19", "20")) and (numbers % 1 == 0).all():
        with suppress(ValueError):
            dates = np.array([dt.datetime.strptime(f"{number:.0f}", form) for number in numbers], "M8[us]")
            table.warn(f"numbers such as {first} are read as dates and clock times, counted from the earliest.")
            return dates, False
    for unit, per_second in _UNIX_UNITS.items():
        if _UNIX_SECONDS[0] <= low / per_second < _UNIX_SECONDS[1]:
            table.warn(f"numbers such as {first} are read as Unix times in {unit}, counted from the earliest.")
            return np.round(numbers * (1e6 / per_second)).astype("M8[us]"), True
    label = str(table.header.cells[0])
    is_called_date = re.search("date|datum|stamp", label, re.IGNORECASE) is not None
    if is_called_date and low >= 2e7:
        with suppress(ValueError):
            return np.array([dt.datetime.strptime(f"{number:.15g}", "%Y%m%d") for number in numbers], "M8[us]"), False
    if not SPREADSHEET_DAYS[0] <= low < SPREADSHEET_DAYS[1]:
        return None
    # As plain times, rows with fractions that all fall into one sample would make no sense.
    if is_called_date or (sample_time and 0 < high - low < sample_time and (numbers % 1).any()):
        table.warn(f"numbers such as {first} are read as a spreadsheet's day numbers, counted from the earliest.")
        seconds = np.round(numbers * 86400)  # a day number is saved with too few digits for less
        if len(np.unique(seconds)) < len(np.unique(numbers)):
            seconds = np.round(numbers * 86400, 3)
        return np.datetime64(SPREADSHEET_EPOCH, "us") + np.round(seconds * 1e6).astype("m8[us]"), False
    if 0 < high - low < low / 100 and "[" not in label:
        raise table.error(
            table.rows[0],
            f"{first} looks like a spreadsheet's day number. If it is, call the column 'date'. If it counts from "
            "the start of the run, state the unit in the header, as in 'time [s]'.",
        )
    return None


def not_a_time(table: CellTable, row: FileRow) -> DmpcError:
    first = table.rows[0]
    like = "" if row is first else f" of the same form as {quoted(first.cells[0])}"
    return table.error(
        row,
        f"{quoted(row.cells[0])} is not a time{like}. Write every time as a number, as h:mm:ss, or as "
        "year-month-day h:mm:ss; start a note with #.",
    )
