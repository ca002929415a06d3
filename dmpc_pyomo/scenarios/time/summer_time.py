"""Local times with no offset, across the nights in which clocks skip an hour or repeat one."""

from __future__ import annotations

import numpy as np
import pandas as pd

from dmpc_pyomo.scenarios.table import CellTable, quoted

# Between them these have the rules of Europe, North America and Oceania, which all change early on a Sunday.
_ZONES = (
    "Europe/London",
    "Europe/Berlin",
    "Europe/Helsinki",
    "America/New_York",
    "Australia/Sydney",
    "Pacific/Auckland",
)
_YEARS = (np.datetime64("1980", "us"), np.datetime64("2100", "us"))
_NONE, _HOUR = np.timedelta64(0, "h"), np.timedelta64(1, "h")
_AROUND = 2 * _HOUR  # enough to tell one empty hour from a signal that is given only now and then
_EVEN = 0.1  # of the usual step between rows
_SETTLE = (
    "To settle it, give the times with their offsets from UTC, or put (UTC) in the header if clocks do not change."
)


def without_clock_changes(
    table: CellTable, dates: np.ndarray, series: list[np.ndarray], is_empty: np.ndarray
) -> np.ndarray:
    """The dates on a clock that never changes. `series` has the positions of each tag's rows, or of all rows.

    A change is undone where the rows show it. Where they neither show it nor rule it out, there is a warning.
    Rows that stand for a skipped hour have no values, as `is_empty` says by row. Their dates become NaT.
    """
    steady = dates.copy()
    longest = np.unique(dates[max(series, key=len)])
    for hours in _changes(dates, skipped=True):
        empty = [hour for hour in hours if dates.min() < hour <= dates.max() and _is_void(dates, is_empty, hour)]
        shown = [hour for hour in empty if _steps_evenly(longest[~_within(longest, hour)], hour + _HOUR, extra=_HOUR)]
        if shown:
            steady[dates > shown[0]] -= _HOUR
            steady[_within(dates, shown[0])] = np.datetime64("NaT")
            table.warn(f"the hour from {_text(shown[0])} is missing, and is taken as skipped by summer time. {_SETTLE}")
        elif empty:
            _warn_of_doubt(table, empty[0])
    for hours in _changes(dates, skipped=False):
        found = ((hour, _after_fold(table, dates, series, hour)) for hour in hours)
        hour, later = next(((hour, later) for hour, later in found if later is not None), (None, None))
        passed = [hour for hour in hours if dates.min() < hour + _HOUR <= dates.max()]
        if later is not None:
            steady[later] += _HOUR
            table.warn(f"the hour from {_text(hour)} comes twice, and is taken as the end of summer time. {_SETTLE}")
        elif doubtful := [hour for hour in passed if not _steps_evenly(longest, hour + _HOUR, extra=_NONE)]:
            _warn_of_doubt(table, doubtful[0])
    return steady


def _changes(dates: np.ndarray, skipped: bool) -> list[list[np.datetime64]]:
    """For each night within the dates, the starts of the hours that some zone skips, or that some zone repeats."""
    first, last = np.clip([dates.min(), dates.max()], *_YEARS)
    sundays = pd.date_range(pd.Timestamp(first).floor("D"), last, freq="W-SUN").to_numpy()
    hours = pd.DatetimeIndex((sundays[:, None] + np.arange(1, 4) * _HOUR).ravel())
    rules: dict[str, object] = {"nonexistent": "shift_forward", "ambiguous": "NaT"}
    if skipped:
        rules = {"nonexistent": "NaT", "ambiguous": np.ones(len(hours), dtype=bool)}
    changing = hours[np.any([hours.tz_localize(zone, **rules).isna() for zone in _ZONES], axis=0)]
    return [list(night.to_numpy()) for night in changing.groupby(changing.date).values()]


def _within(dates: np.ndarray, hour: np.datetime64) -> np.ndarray:
    return (hour <= dates) & (dates < hour + _HOUR)


def _is_void(dates: np.ndarray, is_empty: np.ndarray, hour: np.datetime64) -> bool:
    """Whether the hour has no rows, or only empty ones among hours whose rows are all filled."""
    is_within = _within(dates, hour)
    is_around = (hour - _AROUND <= dates) & (dates < hour + _HOUR + _AROUND)
    return not is_within.any() or bool((is_empty == is_within)[is_around].all())


def _steps_evenly(times: np.ndarray, across: np.datetime64, extra: np.timedelta64) -> bool:
    """Whether the step across a moment is the usual one, of an hour at most, plus `extra`."""
    steps = np.diff(times)
    at = int(np.searchsorted(times, across)) - 1
    if len(steps) < 2 or not 0 <= at < len(steps):
        return False
    usual = np.median(np.delete(steps, at))
    return bool(usual <= _HOUR and abs(steps[at] - extra - usual) <= _EVEN * usual)


def _after_fold(
    table: CellTable, dates: np.ndarray, series: list[np.ndarray], hour: np.datetime64
) -> np.ndarray | None:
    """Which rows come after the clocks went back to `hour`; None if the rows do not show that they did."""
    is_within = _within(dates, hour)
    later = dates >= hour + _HOUR
    shown = False
    unplaced = []
    for rows in series:
        second = _second_pass(dates, rows, is_within)
        if second is not None:
            later[second] = True
            shown = True
            continue
        unplaced += rows[is_within[rows]].tolist()
        shown |= len(np.unique(dates[rows[is_within[rows]]])) < is_within[rows].sum()
    if not shown:
        return None
    # A tag with one reading in that hour is placed by its neighbours, if the whole file is in order.
    second = _second_pass(dates, np.arange(len(dates)), is_within, ties=True) if unplaced and len(series) > 1 else None
    if second is not None:
        later[second] = True
    elif unplaced:
        row = table.rows[unplaced[0]]
        raise table.error(
            row,
            f"{quoted(row.cells[0])} is in the hour that comes twice when summer time ends, and the order of the "
            "rows does not show in which. Give the times with their offsets from UTC, or in UTC.",
        )
    return later


def _second_pass(dates: np.ndarray, rows: np.ndarray, is_within: np.ndarray, ties: bool = False) -> np.ndarray | None:
    """The rows within the hour that follow its one step back, if the rows are otherwise in order, either way."""
    steps = np.diff(dates[rows])
    moving = steps[steps != _NONE]
    balance = (moving > _NONE).sum() - (moving < _NONE).sum()
    if balance < 0 or (balance == 0 and len(moving) and moving[np.abs(moving).argmin()] < _NONE):
        rows = rows[::-1]
        steps = -steps[::-1]
    # Hourly rows show the change only as a time that repeats.
    is_hourly = not ties and (not len(moving) or np.abs(moving).min() >= (1 - _EVEN) * np.timedelta64(3600, "s"))
    back = np.flatnonzero(steps <= _NONE if is_hourly else steps < _NONE)
    back = back[is_within[rows[back]] & is_within[rows[back + 1]]]
    if len(back) != 1 or len(np.setdiff1d(np.flatnonzero(steps < _NONE), back)) > len(rows) // 1000:
        return None
    after = rows[back[0] + 1 :]
    return after[is_within[after]]


def _warn_of_doubt(table: CellTable, hour: np.datetime64) -> None:
    table.warn(
        f"summer time starts or ends in some countries on {_text(hour)[:10]}. The times are read as they stand, so "
        f"those after that night may be an hour off. {_SETTLE}"
    )


def _text(hour: np.datetime64 | None) -> str:
    return f"{pd.Timestamp(hour):%Y-%m-%d %H:%M}"
