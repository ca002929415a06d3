"""Trend exports in which every tag has a column of time of its own."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

from dmpc_pyomo.scenarios.header import SignalNames, is_datum
from dmpc_pyomo.scenarios.table import CellTable, FileRow
from dmpc_pyomo.scenarios.time.column import holds_moments

_TIME_WORD = re.compile(r"time|date|stamp|zeit|datum|heure|fecha", re.IGNORECASE)
_GROUPS = (["time", "tag", "value"], ["time", "tag", "value", "quality"])


def as_long_if_paired(table: CellTable, names: SignalNames) -> CellTable:
    """A long table, if the columns go time, value, time, value, perhaps with a quality after each value."""
    labels = table.header.cells
    for header in _GROUPS:
        width = len(header) - 1
        starts = range(0, len(labels), width)
        if len(starts) < 2 or len(labels) % width or not all(_is_own_time(table, at, names) for at in starts):
            continue
        if any(holds_moments(table.column(at + 1)) for at in starts):
            continue
        rows = [
            FileRow(row.number, [row.cells[at], labels[at + 1], *row.cells[at + 1 : at + width]])
            for at in starts
            for row in table.rows
            if row.cells[at] is not None or _is_value(row.cells[at + 1])
        ]
        time = names.time[0] if names.time else labels[0] if names.is_time(labels[0]) else header[0]
        return replace(table, header=FileRow(table.header.number, [time, *header[1:]]), rows=rows)
    return table


def _is_own_time(table: CellTable, at: int, names: SignalNames) -> bool:
    """Columns of numbers are taken for times only under the first one's name, to which pandas adds .1 and so on."""
    label = table.header.cells[at]
    if label is None or names.matches(label) or not _TIME_WORD.search(str(label)):
        return False
    is_as_first = re.sub(r"\.\d+$", "", str(label)) == table.header.cells[0]
    return is_as_first or holds_moments(table.column(at))


def _is_value(cell: Any) -> bool:
    return cell is not None and is_datum(cell)
