"""Delimited text: its separator and its rows."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterator
from itertools import islice

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo._text import decoded
from dmpc_pyomo.scenarios.header import HEADER_SEARCH_ROWS, SignalNames, header_score, rejoined
from dmpc_pyomo.scenarios.layout import trimmed
from dmpc_pyomo.scenarios.table import MAX_CELLS, CellTable, FileRow, check_shape, tidy

_DELIMITERS = ",;\t| "


def text_table(content: bytes, origin: str, names: SignalNames) -> CellTable:
    text = _text_of(content, origin)
    check_shape(origin, text.count("\n"), max(map(text.count, ",;\t|")))
    lines = io.StringIO(text)
    filled = (FileRow(number, [line]) for number, line in enumerate(lines, 1) if line.strip(_DELIMITERS + "\n"))
    top = list(islice(filled, HEADER_SEARCH_ROWS))
    candidates = [(_as_header(line, mark, names), mark) for line in top for mark in _DELIMITERS]
    candidates = [(row, mark) for row, mark in candidates if any(row.cells)]
    if not candidates:
        raise DmpcError(f"{origin} is empty. Give a header of 'time' and signal names, then a row a change.")

    may_be_spaced = any(" " in line.cells[0].strip() for line in top if not line.cells[0].startswith("#"))

    def rank(candidate: tuple[FileRow, str]) -> tuple[int, bool, int]:
        score = header_score(candidate[0], names)
        # Any title splits at its spaces, so they separate only where they set known names apart.
        return score if candidate[1] != " " or (score[0] and may_be_spaced) else (0, False, -1)

    header, delimiter = max(candidates, key=rank)
    above = [row for row, mark in candidates if mark == delimiter and row.number < header.number]
    if delimiter == " ":
        check_shape(origin, 0, _runs_of_spaces(text))
    lines.seek(0)
    rows = list(_rows(islice(lines, header.number, None), delimiter, header.number, origin))
    table = trimmed(CellTable(origin, header, rows, point_is_decimal=delimiter in ", "), above, names)
    if delimiter == " ":
        for row in table.rows:
            if None in row.cells:
                raise table.error(row, "a cell is missing. To leave one empty, separate the cells by commas.")
    return table


def _runs_of_spaces(text: str) -> int:
    while "  " in text:
        text = text.replace("  ", " ")
    return text.count(" ") - text.count("\n ") - text.count(" \n")


def _text_of(content: bytes, origin: str) -> str:
    """A wrong code page cannot change a number, and the names are checked against the flowsheet's."""
    text = decoded(content).rstrip("\x1a")
    if text.count("\0") > 1:
        raise DmpcError(f"{origin} is damaged or is not text. Save it as CSV (UTF-8) or as .xlsx.")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise DmpcError(f"{origin} is damaged: line {line} has a NUL character. Remove it, or export the file again.")
    return text


def _as_header(line: FileRow, delimiter: str, names: SignalNames) -> FileRow:
    if line.cells[0].count(delimiter) > MAX_CELLS:  # splitting it at its spaces would fill the memory
        return FileRow(line.number, [])
    try:
        cells = next(csv.reader(line.cells, delimiter=delimiter, skipinitialspace=True))
    except csv.Error:  # a wide header, under the wrong delimiter, is one overlong cell
        cells = []
    return FileRow(line.number, [tidy(cell) for cell in rejoined(cells, delimiter, names)])


def _rows(lines: Iterator[str], delimiter: str, offset: int, origin: str) -> Iterator[FileRow]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    number = offset + 1
    total = 0
    try:
        for cells in reader:
            total += len(cells)
            check_shape(origin, number, total)
            yield FileRow(number, [tidy(cell) for cell in cells])
            number = offset + reader.line_num + 1
    except csv.Error as error:
        raise DmpcError(f"{origin}, line {number}: {error}. Look for a quote that is not closed.") from error
