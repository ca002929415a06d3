"""The moment that the user calls time 0."""

from __future__ import annotations

import datetime as dt
import math
from typing import Any

import numpy as np
import pandas as pd

from dmpc_pyomo._arguments import is_number
from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.scenarios.table import CellTable, Start, quoted
from dmpc_pyomo.scenarios.time.moments import ORDERS, clock, moment


def parsed_start(start: Any) -> Start:
    if is_number(start) and math.isfinite(start):
        return float(start)
    if isinstance(start, np.datetime64):
        start = pd.Timestamp(start)
    if start is not pd.NaT:
        since_midnight = clock(start)
        if since_midnight is not None:
            return since_midnight
        dates = {moment(start, order) for order in ORDERS}
        found = [date for date in dates if date is not None]
        if len(found) == 1:
            return found[0]
    raise DmpcError(f"start is {start!r}. Give a number, a clock time, or a date such as '2025-03-01 06:00'.")


def start_among_dates(table: CellTable, start: Start, dates: np.ndarray, is_utc: bool) -> np.datetime64:
    """The start on the clock of `dates`. One with no zone is on the clock that the table's cells show."""
    if isinstance(start, float):
        raise wrong_kind(table, "a date, such as '2025-03-01 06:00'")
    if isinstance(start, dt.timedelta):  # a clock time, on the first day
        earliest = dates.min() + _offset(table, int(dates.argmin()))
        start = dt.datetime.combine(pd.Timestamp(earliest).date(), dt.time()) + start
    if start.tzinfo is not None:
        if not is_utc:
            raise table.error(table.header, "start has a time zone, and the table's times have none. Leave it out.")
        return np.datetime64(start.astimezone(dt.UTC).replace(tzinfo=None), "us")
    local = np.datetime64(start, "us")
    found: np.datetime64 = local
    for _ in range(2):  # the first guess at the nearest row is off by the offset itself
        found = local - _offset(table, int(np.abs(dates - found).argmin()))
    return found


def _offset(table: CellTable, at: int) -> np.timedelta64:
    """From UTC, as the time in a row states it."""
    for order in ORDERS:
        date = moment(table.rows[at].cells[0], order)
        if date is not None:
            return np.timedelta64(date.utcoffset() or dt.timedelta(0), "us")
    return np.timedelta64(0, "us")


def wrong_kind(table: CellTable, kind: str) -> DmpcError:
    first = table.rows[0]
    return table.error(first, f"the times are such as {quoted(first.cells[0])}, so start must be {kind}.")
