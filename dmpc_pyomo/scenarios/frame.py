"""A table given as a DataFrame."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import pandas as pd

from dmpc_pyomo.scenarios.header import SignalNames
from dmpc_pyomo.scenarios.table import CellTable, FileRow, check_shape, tidy
from dmpc_pyomo.scenarios.time.column import holds_moments


def frame_table(frame: pd.DataFrame, origin: str, names: SignalNames) -> CellTable:
    """The frame's cells, with its index as the first column unless that only numbers the rows."""
    check_shape(origin, len(frame), frame.size)
    labels = list(frame.columns.get_level_values(0))
    columns = [_cells(frame.iloc[:, at]) for at in range(len(labels))]
    # A signal may well be called T.
    has_time = any(names.is_time(label) and label not in names.exact for label in labels)
    order = list(range(len(labels)))
    levels = []
    dated = [at for at in order if not names.matches(labels[at]) and holds_moments(columns[at])]
    if dated and not has_time and _numbers_rows(frame.index):
        order.insert(0, order.pop(dated[0]))
    else:
        levels = _index_levels(frame.index, labels, has_time)
    header: list[Any] = [None if level.name in names.exact else level.name for level in levels]
    header += [labels[at] for at in order]
    header = [label if label in names.exact else tidy(label) for label in header]
    cells = [*map(_cells, levels), *(columns[at] for at in order)]
    rows = [FileRow(0, [None] * len(levels) + units) for units in _units(frame.columns, order)]
    rows += [FileRow(number, row) for number, row in enumerate(zip(*cells, strict=True), 1)]
    return CellTable(origin, FileRow(0, header), [row for row in rows if not _is_empty(row)], "row")


def _numbers_rows(index: pd.Index) -> bool:
    return index.name is None and index.dtype.kind in "iu"


def _index_levels(index: pd.Index, labels: list[Any], has_time: bool) -> list[pd.Index]:
    """Beside a column of time, only those that complete the columns: tags, or the dates of clock times."""
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    if not has_time:
        return levels
    return [level for level in levels if level.name not in (None, *labels) and level.dtype.kind not in "iuf"]


def _units(columns: pd.Index, order: list[int]) -> Iterator[list[Any]]:
    """A second level of column names is a row of units. pandas calls an empty one "Unnamed"."""
    for level in range(1, columns.nlevels):
        stated = [str(columns[at][level]) for at in order]
        yield [None if unit.startswith("Unnamed:") or unit == "nan" else tidy(unit) for unit in stated]


def _is_empty(row: FileRow) -> bool:
    return all(cell is None for cell in row.cells)


def _cells(column: pd.Series | pd.Index) -> list[Any]:
    return [None if empty else tidy(cell) for cell, empty in zip(column.tolist(), column.isna(), strict=True)]
