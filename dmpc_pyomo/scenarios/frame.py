"""A scenario given as a DataFrame."""

from __future__ import annotations

from typing import Any

import pandas as pd

from dmpc_pyomo.scenarios.header import SignalNames, names_time
from dmpc_pyomo.scenarios.table import CellTable, FileRow, check_shape, tidy
from dmpc_pyomo.scenarios.time.column import holds_moments

_ORIGIN = "The scenario"


def frame_table(frame: pd.DataFrame, names: SignalNames) -> CellTable:
    """The frame's cells, with its index as the first column unless that only numbers the rows."""
    check_shape(_ORIGIN, len(frame), frame.size)
    labels = list(frame.columns.get_level_values(0))
    columns = [_cells(frame.iloc[:, at]) for at in range(len(labels))]
    # A signal may well be called T.
    has_time = any(names_time(label) and label not in names.exact for label in labels)
    timed = [at for at, label in enumerate(labels) if not names.matches(label) and holds_moments(columns[at])]
    index = frame.index
    if not has_time and timed and index.name is None and index.dtype.kind in "iu":
        order = [timed[0], *(at for at in range(len(labels)) if at != timed[0])]
        header: list[Any] = [labels[at] for at in order]
        cells = [columns[at] for at in order]
    else:
        order = list(range(len(labels)))
        levels = [index.get_level_values(level) for level in range(index.nlevels)]
        if has_time:  # keep what completes the columns: tags, or the dates of clock times
            levels = [level for level in levels if level.name not in (None, *labels) and level.dtype.kind not in "iuf"]
        time_names = [None if level.name in names.exact else level.name for level in levels]
        header, cells = [*time_names, *labels], [*map(_cells, levels), *columns]
    rows = [FileRow(number, row) for number, row in enumerate(zip(*cells, strict=True), 1)]
    # A second level of column names is a row of units. pandas calls an empty one "Unnamed".
    for level in range(1, frame.columns.nlevels):
        stated = [str(frame.columns[at][level]) for at in order]
        units = [None if unit.startswith("Unnamed:") or unit == "nan" else tidy(unit) for unit in stated]
        rows.insert(level - 1, FileRow(0, [None] * (len(header) - len(units)) + units))
    header = [tidy(label) if label not in names.exact else label for label in header]
    return CellTable(_ORIGIN, FileRow(0, header), [row for row in rows if any(c is not None for c in row.cells)], "row")


def _cells(column: pd.Series | pd.Index) -> list[Any]:
    return [None if empty else tidy(cell) for cell, empty in zip(column.tolist(), column.isna(), strict=True)]
