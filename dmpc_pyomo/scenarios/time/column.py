"""Finding a table's time, which may be spread over several columns."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice, takewhile
from typing import Any

from dmpc_pyomo._errors import listing, suggestion
from dmpc_pyomo.scenarios.header import SignalNames, is_called, name_and_unit, names_date_part, names_tag, names_time
from dmpc_pyomo.scenarios.numbers import readings
from dmpc_pyomo.scenarios.table import CellTable, FileRow, quoted
from dmpc_pyomo.scenarios.time.moments import ORDERS, DateAndClock, clock, moment

_CELLS_TRIED = 5  # enough to get past rows of units and descriptions
_LEADING = 4  # columns, among which an unnamed time is looked for
_PARTS_OF_A_DATE = 3
_MOST_PARTS = 6  # with the hour, the minute and the second
_LEAST_YEAR = 1900  # a smaller number is a year with two digits, or no year
_END = re.compile(r"(\b|_)(end|ende|ending|to|until|bis|fin)(\b|_)|end(time|date)", re.IGNORECASE)
_SOUNDS_OF_TIME = re.compile(r"time|zeit|temps|tiempo|elapsed|sec|min|hour|day|[\[(](ms|s|h|d)[\])]", re.IGNORECASE)
_SAME_NAME = 0.9  # difflib's ratio


def holds_moments(cells: Sequence[Any]) -> bool:
    """Whether a column starts with dates or clock times."""
    filled = islice((cell for cell in cells if cell is not None), _CELLS_TRIED)
    return any(
        clock(cell) is not None or any(moment(cell, order) for order in ORDERS)
        for cell in filled
        if not (isinstance(cell, str) and readings(cell))
    )


def with_time_first(table: CellTable, names: SignalNames) -> CellTable:
    labels = list(table.header.cells)
    timed = [_named_column(table, label) for label in names.time] or _likely_columns(table, names)
    unused = [] if names.time else _repeated_times(table, timed, names)
    timed = [at for at in timed if at not in unused]
    for at, label in zip(timed, names.time, strict=False):
        if name_and_unit(label)[1]:
            labels[at] = label  # with the unit or the format that the user adds
    table = replace(table, header=FileRow(table.header.number, labels))
    if len(labels) == len(timed):
        raise table.error(
            table.header,
            f"found only the column {quoted(labels[0])}. Give 'time', then a column a signal, separated by "
            "commas, semicolons or tabs.",
        )
    if timed == [0] and not unused:
        return table
    label, times = _one_column(table, timed, bool(names.time))
    others = [at for at in range(len(labels)) if at not in timed + unused]
    rows = [
        FileRow(row.number, [time, *(row.cells[at] for at in others)])
        for row, time in zip(table.rows, times, strict=True)
    ]
    return replace(table, header=FileRow(table.header.number, [label, *(labels[at] for at in others)]), rows=rows)


def _named_column(table: CellTable, label: str) -> int:
    labels = table.header.cells
    found = [at for at, cell in enumerate(labels) if str(cell) == label]
    found = found or [at for at, cell in enumerate(labels) if is_called(cell, label)]
    if not found:
        advice = suggestion(label, [str(cell) for cell in labels if cell is not None])
        raise table.error(table.header, f"there is no column {quoted(label)} for the time. {advice}")
    if len(found) > 1:
        raise table.error(table.header, f"{len(found)} columns are called {quoted(label)}. Rename all but one.")
    return found[0]


def _likely_columns(table: CellTable, names: SignalNames) -> list[int]:
    labels = table.header.cells
    timed = [at for at, label in enumerate(labels) if names_time(label) and label not in names.exact]
    timed = [at for at in timed if not names.matches(labels[at])] or timed[:1]
    if not timed:
        timed = _date_parts(labels, names)
    if not timed:  # names in another language
        leading = [at for at, label in enumerate(labels[:_LEADING]) if not names.matches(label)]
        timed = [at for at in leading if holds_moments(table.column(at))][:2] or [0]
        _check_unnamed_time(table, labels[timed[0]], names)
        if names.picks and timed == [0]:
            _check_guess(table, labels[0])
    elif len(timed) == 1 and timed[0] + 1 < len(labels) and not names.matches(labels[timed[0] + 1]):
        timed += _clock_beside(table, timed[0])
    return timed


def _date_parts(labels: Sequence[Any], names: SignalNames) -> list[int]:
    """The columns of the year, the month and the day, and of as much of the clock time as there is."""
    found = {names_date_part(label): at for at, label in reversed([*enumerate(labels)]) if not names.matches(label)}
    parts = [found[part] for part in takewhile(found.__contains__, range(_MOST_PARTS))]
    return parts if len(parts) >= _PARTS_OF_A_DATE else []


def _clock_beside(table: CellTable, at: int) -> list[int]:
    """The next column, if it has the clock times of this one's dates, whatever it is called."""
    top = replace(table, rows=table.rows[:_CELLS_TRIED])
    dates = [moment(cell, order) for cell in top.column(at) for order in ORDERS]
    is_bare = any(dates) and all(date.time() == dt.time() for date in dates if date)
    return [at + 1] if is_bare and any(clock(cell) is not None for cell in top.column(at + 1)) else []


def _check_guess(table: CellTable, label: Any) -> None:
    """Among columns that are passed over, a first one of numbers might be anything."""
    if label is not None and not holds_moments(table.column(0)) and not _SOUNDS_OF_TIME.search(str(label)):
        table.warn(f"the first column, {quoted(label)}, is taken for the time. dmpc.Data(..., time=) names another.")


def _repeated_times(table: CellTable, timed: list[int], names: SignalNames) -> list[int]:
    """The columns that only repeat the time: a row's end beside its start, or a number beside the same date."""
    labels = table.header.cells
    beside = [at for at in range(timed[0] + 1, min(timed[-1] + 2, len(labels))) if not names.matches(labels[at])]
    ends = [at for at in beside if _END.search(str(labels[at])) and holds_moments(table.column(at))]
    if names.picks and len(timed) == 2 and not ends:
        stamped = [at for at in timed if any(_has_date_and_clock(row.cells[at]) for row in table.rows[:_CELLS_TRIED])]
        return [at for at in timed if stamped and not holds_moments(table.column(at))]
    return ends


def _has_date_and_clock(cell: Any) -> bool:
    return (isinstance(cell, dt.datetime) or ":" in str(cell)) and any(moment(cell, order) for order in ORDERS)


def _one_column(table: CellTable, timed: list[int], is_chosen: bool) -> tuple[Any, list[Any]]:
    """The header and the cells of the time. `is_chosen` says that the user has named its columns, in order."""
    labels = [table.header.cells[at] for at in timed]
    if len(timed) == 1:
        return labels[0], table.column(timed[0])
    is_in_parts = is_chosen or names_date_part(labels[0]) == 0
    if is_in_parts and _PARTS_OF_A_DATE <= len(timed) <= _MOST_PARTS:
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
        tried = (DateAndClock(*pair) for pair in pairs[:_CELLS_TRIED])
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


def _check_unnamed_time(table: CellTable, label: Any, names: SignalNames) -> None:
    if label is None:
        return
    if str(label).casefold() in ("sample", "samples", "step", "steps") and table.header.number:
        raise table.error(
            table.header,
            f"the first column must be time, not {quoted(label)}. Multiply it by the sample time and call it 'time'.",
        )
    if names.matches(label) or names.is_near(label, _SAME_NAME) or names_tag(label):
        raise table.error(
            table.header, f"the first column must be time, not {quoted(label)}. Put a 'time' column first."
        )
