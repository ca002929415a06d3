"""One column of time from several: a date and a clock time, or a year, a month, a day and so on."""

from __future__ import annotations

import datetime as dt
from contextlib import suppress
from typing import Any

from dmpc_pyomo._errors import listing
from dmpc_pyomo.scenarios.header import name_and_unit, names_date_part
from dmpc_pyomo.scenarios.table import CellTable
from dmpc_pyomo.scenarios.time.moments import ORDERS, DateAndClock, moment

CELLS_TRIED = 5  # enough to get past rows of units and descriptions
PARTS_OF_A_DATE = 3
MOST_PARTS = 6  # with the hour, the minute and the second
_LEAST_YEAR = 1900  # a smaller number is a year with two digits, or no year


def one_column(table: CellTable, timed: list[int], is_chosen: bool) -> tuple[Any, list[Any]]:
    """The header and the cells of the time. `is_chosen` says that the user has named its columns, in order."""
    labels = [table.header.cells[at] for at in timed]
    if len(timed) == 1:
        return labels[0], table.column(timed[0])
    is_in_parts = is_chosen or names_date_part(labels[0]) == 0
    if is_in_parts and PARTS_OF_A_DATE <= len(timed) <= MOST_PARTS:
        stated = "".join(f" [{unit}]" for label in labels if (unit := name_and_unit(label)[1]))
        return f"time{stated}", [_from_parts([row.cells[at] for at in timed]) for row in table.rows]
    return _joined(table, timed)


def _from_parts(cells: list[Any]) -> Any:
    """The date, or what is there for a message to quote."""
    with suppress(TypeError, ValueError, OverflowError):
        year, month, day, *of_clock = map(float, cells)
        since_midnight = dt.timedelta(**dict(zip(("hours", "minutes", "seconds"), of_clock, strict=False)))
        if dt.timedelta(0) <= since_midnight < dt.timedelta(hours=25) and year > _LEAST_YEAR:
            return dt.datetime(int(year), int(month), int(day)) + since_midnight
    return ", ".join(str(cell) for cell in cells if cell is not None) or None


def _joined(table: CellTable, timed: list[int]) -> tuple[str, list[Any]]:
    """The header and the cells of a date and a clock time together. A date holds until the next."""
    labels = [str(table.header.cells[at]) for at in timed]
    for date_at, clock_at in (timed, timed[::-1]) if len(timed) == 2 else ():
        dates = table.column(date_at)
        clocks = table.column(clock_at)
        pairs = list(zip(dates, clocks, strict=True))
        tried = (DateAndClock(*pair) for pair in pairs[:CELLS_TRIED])
        if not any(moment(pair, order) for pair in tried for order in ORDERS):
            continue
        times: list[Any] = []
        day = None
        for date, time in pairs:
            if day is None and not any(moment(DateAndClock(date, time), order) for order in ORDERS):
                times.append(time or date)  # a row of units, or a fault that reading the times will name
                continue
            day = day if date is None else date
            times.append(None if time is None else DateAndClock(day, time))
        return " ".join(labels if date_at == timed[0] else labels[::-1]), times
    raise table.error(
        table.header,
        f"there are the time columns {listing(labels)}. Keep one, or one of dates and one of h:mm:ss. "
        "dmpc.Data(..., time=) says which.",
    )
