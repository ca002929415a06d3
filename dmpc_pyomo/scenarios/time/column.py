"""Finding a table's time, which may be spread over several columns."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice, takewhile
from typing import Any

from dmpc_pyomo._errors import suggestion
from dmpc_pyomo.scenarios.header import SignalNames, is_called, name_and_unit, names_date_part, names_tag
from dmpc_pyomo.scenarios.numbers import readings
from dmpc_pyomo.scenarios.table import CellTable, FileRow, quoted
from dmpc_pyomo.scenarios.time.joining import CELLS_TRIED, MOST_PARTS, PARTS_OF_A_DATE, one_column
from dmpc_pyomo.scenarios.time.moments import ORDERS, clock, moment

_LEADING = 4  # columns, among which an unnamed time is looked for
_END = re.compile(r"(\b|_)(end|ende|ending|to|until|bis|fin)(\b|_)|end(time|date)", re.IGNORECASE)
_SOUNDS_OF_TIME = re.compile(r"time|zeit|temps|tiempo|elapsed|sec|min|hour|day|[\[(](ms|s|h|d)[\])]", re.IGNORECASE)
_SAME_NAME = 0.9  # difflib's ratio


def holds_moments(cells: Sequence[Any]) -> bool:
    """Whether a column starts with dates or clock times."""
    filled = islice((cell for cell in cells if cell is not None), CELLS_TRIED)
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
    label, times = one_column(table, timed, bool(names.time))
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
    timed = [at for at, label in enumerate(labels) if names.is_time(label) and label not in names.exact]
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
    parts = [found[part] for part in takewhile(found.__contains__, range(MOST_PARTS))]
    return parts if len(parts) >= PARTS_OF_A_DATE else []


def _clock_beside(table: CellTable, at: int) -> list[int]:
    """The next column, if it has the clock times of this one's dates, whatever it is called."""
    dates = [moment(cell, order) for cell in _top(table, at) for order in ORDERS]
    is_bare = any(dates) and all(date.time() == dt.time() for date in dates if date)
    return [at + 1] if is_bare and any(clock(cell) is not None for cell in _top(table, at + 1)) else []


def _check_guess(table: CellTable, label: Any) -> None:
    """Among columns that are passed over, a first one of numbers might be anything."""
    if label is not None and not holds_moments(table.column(0)) and not _SOUNDS_OF_TIME.search(str(label)):
        table.warn(f"the first column, {quoted(label)}, is taken for the time. dmpc.Data(..., time=) names another.")


def _repeated_times(table: CellTable, timed: list[int], names: SignalNames) -> list[int]:
    """The columns that add nothing: a row's end beside its start, and among many tags all but the one whole stamp."""
    labels = table.header.cells
    if names.picks:
        stamped = [at for at in timed if any(map(_is_whole_stamp, _top(table, at)))]
        if len(stamped) == 1:
            return [at for at in timed if at not in stamped]
    beside = [at for at in range(timed[0] + 1, min(timed[-1] + 2, len(labels))) if not names.matches(labels[at])]
    ends = [at for at in beside if _END.search(str(labels[at])) and holds_moments(table.column(at))]
    is_only_clock = ends == timed[1:] == _clock_beside(table, timed[0])
    return [] if is_only_clock else ends


def _is_whole_stamp(cell: Any) -> bool:
    dates = [moment(cell, order) for order in ORDERS]
    return clock(cell) is None and any(date.time() != dt.time() for date in dates if date)


def _top(table: CellTable, at: int) -> list[Any]:
    return [row.cells[at] for row in table.rows[:CELLS_TRIED] if at < len(row.cells)]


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
