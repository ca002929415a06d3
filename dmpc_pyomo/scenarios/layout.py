"""Cutting the table out of a file's rows, past titles, comments and empty columns."""

from __future__ import annotations

import re
from dataclasses import replace

from dmpc_pyomo.scenarios.header import SignalNames, is_data, is_datum, names_time
from dmpc_pyomo.scenarios.numbers import readings
from dmpc_pyomo.scenarios.remarks import names_remarks
from dmpc_pyomo.scenarios.table import CellTable, FileRow, check_shape, quoted
from dmpc_pyomo.scenarios.time.column import holds_moments
from dmpc_pyomo.scenarios.units import labels_units

# Not #N/A, #REF! or ####, which a spreadsheet writes in place of a value.
_COMMENT = re.compile(r"#(?!N/A|NV$|[A-Z/0]+[!?]|#*$)|#$")


def trimmed(table: CellTable, above: list[FileRow], names: SignalNames) -> CellTable:
    """The table with only its named columns, and every row as wide as the header."""
    header = table.header
    # A preamble may have a small table of its own, about other things.
    is_preamble = above and not is_data(above[0]) and not any(names.matches(c) for row in above for c in row.cells)
    for row in [*above, header]:
        if is_data(row) and not (is_preamble and _width(row) < _width(header)):
            raise table.error(row, "numbers come before any header. Put 'time' and the signal names above.")
    named, time_column, is_time_named = _named_columns(header, names)
    # Exports that were joined end to end repeat their header.
    rows = [row for row in table.rows if not _is_blank(row, time_column) and row.cells != header.cells]
    rows = _without_legend(rows, time_column)
    check_shape(table.origin, len(rows), len(rows) * len(named))
    # pandas writes its row numbers in a first column with no name.
    expected = {*named, *([0] if named[0] == 1 and is_time_named else [])}
    if names.picks:  # only a cell past the header's end shows that the row has slipped
        expected = set(range(len(header.cells)))
    ends_in_remarks = names_remarks(header.cells[named[-1]]) and not names.matches(header.cells[named[-1]])

    def cut(row: FileRow) -> FileRow:
        cells = row.cells
        if ends_in_remarks and len(cells) > named[-1] + 1 and not is_datum(cells[named[-1]]):
            cells = cells[: named[-1] + 1]  # a remark with a comma in it
        for column, cell in enumerate(cells):
            if cell is not None and column not in expected:
                raise table.error(
                    row,
                    f"{quoted(cell)} is in column {column + 1}, which has no header. Name the column or "
                    "remove the cell. With decimal commas, separate the cells by semicolons.",
                )
        return _with_columns(FileRow(row.number, cells), named)

    header = cut(header)
    units = [_with_columns(row, named) for row in above[-1:] if _states_units(row, time_column)]
    return replace(table, header=header, rows=units + [cut(row) for row in rows])


def _width(row: FileRow) -> int:
    return sum(cell is not None for cell in row.cells)


def _without_legend(rows: list[FileRow], time_column: int) -> list[FileRow]:
    """Some services explain their columns under the table, after an empty line."""
    end = len(rows)
    for at in range(len(rows) - 1, 0, -1):
        cells = [cell for cell in rows[at].cells if cell is not None]
        time = rows[at].cells[time_column : time_column + 1]
        if is_datum(cells[0]) or holds_moments(time) or any(not isinstance(c, str) or readings(c) for c in cells):
            break
        if rows[at].number > rows[at - 1].number + 1:
            end = at
    return rows[:end]


def _named_columns(header: FileRow, names: SignalNames) -> tuple[list[int], int, bool]:
    """The columns to keep, that of the time, and whether the header says that it is the time."""
    named = [column for column, cell in enumerate(header.cells) if cell is not None]
    for column in named:
        if names.is_time(header.cells[column]) and not names.matches(header.cells[column]):
            return named, column, True
    first = header.cells[named[0]]
    if named[0] > 0 and names.matches(first) and not names_time(first):
        named.insert(0, named[0] - 1)  # the corner cell is often left empty
    return named, named[0], False


def _with_columns(row: FileRow, columns: list[int]) -> FileRow:
    return FileRow(row.number, [row.cells[column] if column < len(row.cells) else None for column in columns])


def _states_units(row: FileRow, time_column: int) -> bool:
    return len(row.cells) > time_column and labels_units(row.cells[time_column])


def _is_blank(row: FileRow, time_column: int) -> bool:
    """Whether the row is empty or a comment. A remark such as '#3 pump' before a time makes it neither."""
    at, first = next(((at, cell) for at, cell in enumerate(row.cells) if cell is not None), (0, None))
    if not isinstance(first, str) or not _COMMENT.match(first):
        return first is None
    is_remark = at < time_column < len(row.cells) and re.match(r"#\d", first) is not None
    return not (is_remark and row.cells[time_column] is not None)
