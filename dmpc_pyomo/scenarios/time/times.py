"""The time column in the flowsheet's unit: numbers from the start of the run, clock times from the earliest row."""

from __future__ import annotations

import datetime as dt
import re

import numpy as np
import pandas as pd

from dmpc_pyomo.scenarios.numbers import NumberReader
from dmpc_pyomo.scenarios.table import CellTable, Start, Target, quoted
from dmpc_pyomo.scenarios.time.dates import coded_dates, not_a_time, read_dates
from dmpc_pyomo.scenarios.time.moments import clock
from dmpc_pyomo.scenarios.time.start import start_among_dates, wrong_kind
from dmpc_pyomo.scenarios.time.summer_time import without_clock_changes
from dmpc_pyomo.scenarios.units import SECONDS, TIME_FORMAT, seconds_in

_DAY = 86400.0


def read_times(
    table: CellTable, numbers: NumberReader, target: Target, is_empty: np.ndarray, tags: list[str] | None = None
) -> np.ndarray:
    """The time of each row. It is NaN for one that `is_empty` and stands for the hour that summer time skips.

    `tags` says whose each row is in a long table, where the rows may have any order.
    """
    if not table.rows:
        raise table.error(table.header, "there is a header but no rows. Add a row for each change of a signal.")
    for row in table.rows:
        if row.cells[0] is None:
            raise table.error(row, "the time is empty. Fill it in, or remove the row.")
    own_unit = None if target.time_unit is None else seconds_in(target.time_unit)
    series = list(pd.Series(tags).groupby(pd.Series(tags)).indices.values()) if tags else [np.arange(len(table.rows))]
    first = table.rows[0].cells[0]
    if numbers.is_number(first):
        for row in table.rows:
            if not numbers.is_number(row.cells[0]):
                raise not_a_time(table, row)
        times = np.array([numbers.read(row, row.cells[0], "time") for row in table.rows])
        coded = None if isinstance(target.start, float) else coded_dates(table, times, target.sample_time)
        if coded is None:
            if not isinstance(target.start, float | None):
                raise wrong_kind(table, "a number")
            times = times - (target.start or 0.0)
            return times if own_unit is None else times * ((_stated_unit(table) or own_unit) / own_unit)
        seconds = _elapsed(table, *coded, series, is_empty, target.start)
    elif clock(first) is None:
        seconds = _elapsed(table, *read_dates(table), series, is_empty, target.start)
    else:
        if not isinstance(target.start, dt.timedelta | None):
            raise wrong_kind(table, "a clock time, such as '06:00'")
        seconds = _clock_seconds(table, series if tags else None)
        seconds -= seconds.min() if target.start is None else _clock_start(seconds, target.start)
    # Beside dates, a flowsheet's own unit needs no help; beside clock times, [mm:ss] must still be refused.
    stated = _stated_unit(table) if own_unit is None or clock(first) is not None else None
    if own_unit is None and stated is None:
        by_flowsheet = "" if target.sample_time is None else ", or in the flowsheet, as in Flowsheet(time_unit='min')"
        table.warn(
            "its times are counted in seconds from the earliest row. State the unit of time in the header or in "
            f"Data's time=, as in 'time [min]'{by_flowsheet}."
        )
    return np.round(seconds, 6) / (own_unit or stated or 1.0)


def check_order(table: CellTable, times: np.ndarray) -> None:
    """Refuse rows that are neither oldest first nor newest first: one of them is likely mistyped."""
    signs = np.sign(np.diff(np.unique(times, return_inverse=True)[1]))
    # Two clock times in falling order may as well be on two days.
    is_falling = signs.sum() < 0 and (len(signs) > 1 or clock(table.rows[0].cells[0]) is None)
    for at in np.flatnonzero(signs != (-1 if is_falling else 1))[:1]:
        before = table.rows[at]
        row = table.rows[at + 1]
        fault = "repeats" if not signs[at] else "goes forwards, in rows that are newest first" if is_falling else None
        raise table.error(
            row,
            f"time {fault or 'goes backwards'}: {quoted(row.cells[0])} follows {quoted(before.cells[0])}. Give each "
            "time once, in order. Give clock times on different days their dates, and across the end of summer time "
            "their offsets from UTC.",
        )


def _elapsed(
    table: CellTable,
    dates: np.ndarray,
    is_utc: bool,
    series: list[np.ndarray],
    is_empty: np.ndarray,
    start: Start | None,
) -> np.ndarray:
    """The seconds since the start, or else since the earliest row."""
    is_utc = is_utc or re.search("utc|gmt", str(table.header.cells[0]), re.IGNORECASE) is not None
    steady = dates if is_utc else without_clock_changes(table, dates, series, is_empty)
    if start is None:
        return (steady - np.nanmin(steady)) / np.timedelta64(1, "s")
    zero = start_among_dates(table, start, dates, is_utc)
    real = np.flatnonzero(~np.isnat(steady))
    nearest = real[np.abs(dates[real] - zero).argmin()]
    return (steady - steady[nearest] + (dates[nearest] - zero)) / np.timedelta64(1, "s")


def _clock_start(seconds: np.ndarray, start: dt.timedelta) -> float:
    """A clock time before the first row's is on the next day, if the rows reach that far."""
    zero = start.total_seconds()
    return zero + _DAY if zero < seconds.min() and zero + _DAY <= seconds.max() else zero


def _stated_unit(table: CellTable) -> float | None:
    """The seconds in the unit that the header states."""
    label = str(table.header.cells[0]).casefold().strip()
    bracketed = re.findall(r"[\[(]\s*(.*?)\s*[\])]", label)
    for stated in bracketed:
        if stated not in SECONDS and not TIME_FORMAT.fullmatch(stated):
            raise table.error(
                table.header,
                f"{quoted(stated)} is not a unit of time. Write ms, s, min, h or d, and clock times as h:mm:ss.",
            )
    return next(
        (SECONDS[stated] for stated in bracketed or re.split(r"[\s_/]+", label)[-1:] if stated in SECONDS), None
    )


def _clock_seconds(table: CellTable, series: list[np.ndarray] | None) -> np.ndarray:
    """A clock that goes back by more than 12 hours has passed midnight. The rows may be newest first."""
    seconds = np.empty(len(table.rows))
    for at, row in enumerate(table.rows):
        now = clock(row.cells[0])
        if now is None:
            raise not_a_time(table, row)
        seconds[at] = now.total_seconds()
    if isinstance(table.rows[0].cells[0], dt.timedelta) or np.ptp(seconds) <= _DAY / 2:
        return seconds
    forwards = _past_midnight(seconds)
    backwards = _past_midnight(seconds[::-1])[::-1]
    is_forwards = (np.diff(forwards) >= 0).all()
    is_backwards = (np.diff(backwards) <= 0).all()
    # 00:01, 00:00, 23:59 is newest first, and 06:00, 20:00 is not.
    if is_backwards and not is_forwards and len(seconds) > 2:
        return backwards
    if is_forwards or series is None:
        return forwards
    for rows in series:
        seconds[rows] = _past_midnight(seconds[rows])
    starts = [seconds[rows[0]] for rows in series]
    if np.ptp(starts) > _DAY / 2 or any((np.diff(seconds[rows]) < 0).any() for rows in series):
        raise table.error(table.header, "the clock times do not show on which day each row is. Give their dates.")
    return seconds


def _past_midnight(seconds: np.ndarray) -> np.ndarray:
    passes = (seconds[:-1] <= _DAY) & (np.diff(seconds) < -_DAY / 2)
    return seconds + _DAY * np.concatenate([[0], np.cumsum(passes)])
