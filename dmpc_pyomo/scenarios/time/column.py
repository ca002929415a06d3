"""Finding a table's time, which may be spread over a column of dates and one of clock times."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

from dmpc_pyomo._errors import listing, suggestion
from dmpc_pyomo.scenarios.header import SignalNames, is_called, name_and_unit, names_tag, names_time
from dmpc_pyomo.scenarios.numbers import readings
from dmpc_pyomo.scenarios.table import CellTable, FileRow, quoted
from dmpc_pyomo.scenarios.time.moments import ORDERS, DateAndClock, clock, moment

_CELLS_TRIED = 5  # enough to get past rows of units and descriptions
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
    if timed == [0]:
        return table
    label, times = (labels[timed[0]], table.column(timed[0])) if len(timed) == 1 else _joined(table, timed)
    others = [at for at in range(len(labels)) if at not in timed]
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
    if not timed:  # names in another language
        leading = [at for at, label in enumerate(labels[:3]) if not names.matches(label)]
        timed = [at for at in leading if holds_moments(table.column(at))][:2] or [0]
        _check_unnamed_time(table, labels[timed[0]], names)
    return timed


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
