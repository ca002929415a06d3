"""A table with a row for each reading, as historians export it: time, tag, value, and perhaps quality and unit."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dmpc_pyomo._errors import listing
from dmpc_pyomo.scenarios import quality
from dmpc_pyomo.scenarios.gaps import read_values
from dmpc_pyomo.scenarios.header import SignalNames, is_datum, name_and_unit, names_tag, names_value
from dmpc_pyomo.scenarios.numbers import NumberReader
from dmpc_pyomo.scenarios.table import CellTable, FileRow, Target, check_shape, quoted
from dmpc_pyomo.scenarios.time.times import read_times
from dmpc_pyomo.scenarios.units import converted, is_stated, names_units, units_of

_ROWS_TRIED = 1000  # to tell what a column holds


def tag_column(table: CellTable, names: SignalNames) -> int | None:
    """The column that names a signal in each row, if the table is a long one."""
    labels = table.header.cells
    named = [at for at in range(1, len(labels)) if names_tag(labels[at]) and not names.matches(labels[at])]
    # In a long table, only the columns of values and of quality may be called as a signal is.
    signals = [label for label in labels[1:] if names.matches(label)]
    if len(labels) < 3 or any(not (names_value(label) or quality.quality_subject(label) == "") for label in signals):
        return None
    top = table.rows[:_ROWS_TRIED]
    counts = {at: sum(bool(names.matches(row.cells[at])) for row in top) for at in (*named, *range(1, len(labels)))}
    if names.picks and not any(counts.values()):  # hundreds of other tags may come first
        counts |= {at: sum(bool(names.matches(cell)) for cell in set(table.column(at))) for at in named or [1]}
    best = max(counts, key=counts.__getitem__)
    return best if counts[best] or (best in named and not signals) else None


def read_long(
    table: CellTable, tags_at: int, stated: list[list[str]], names: SignalNames, target: Target
) -> pd.DataFrame:
    """The values by time, with NaN where a signal has no reading. The rows may come in any order."""
    values_at, units_at, qualities = _roles(table, tags_at)
    table = replace(table, rows=[row for row in table.rows if any(row.cells[at] is not None for at in (0, values_at))])
    signals: dict[Any, tuple[str, str | None]] = {}
    for row in table.rows:
        if row.cells[tags_at] is None:
            raise table.error(row, "the tag is empty. Fill it in, or remove the row.")
        if row.cells[tags_at] not in signals:
            signals[row.cells[tags_at]] = names.signal(table, row, row.cells[tags_at], "tag")
    tags = [signals[row.cells[tags_at]][0] for row in table.rows]
    flags: list[Any] = [None] * len(tags)
    for column in qualities:
        for at, is_good in enumerate(quality.good_rows(table, column)):
            flags[at] = flags[at] if is_good else table.rows[at].cells[column]
    quality.report_skipped(table, [flag for flag in flags if flag is not None], len(tags), "row")
    # A bad row keeps its time, so that skipping the first does not move the start of the run.
    rows = [
        FileRow(row.number, [row.cells[0], row.cells[values_at] if flag is None else None])
        for row, flag in zip(table.rows, flags, strict=True)
    ]
    numbers = NumberReader(replace(table, rows=rows))
    times = read_times(
        replace(table, rows=rows), numbers, target, np.array([row.cells[1] is None for row in rows]), tags
    )
    moments = np.unique(times[~np.isnan(times)])
    columns = list(dict.fromkeys(tags))
    check_shape(f"{table.origin}, with a column a tag,", len(moments), len(moments) * len(columns))

    groups: dict[tuple[str, str | None, Any], list[int]] = {}
    for at, row in enumerate(table.rows):
        if rows[at].cells[1] is not None:
            unit = None if units_at is None else row.cells[units_at]
            groups.setdefault((*signals[row.cells[tags_at]], unit), []).append(at)
    of_column = [*stated[values_at], name_and_unit(table.header.cells[values_at])[1]]
    values = np.full(len(rows), np.nan)
    first_units: dict[str, list[str]] = {}
    for (name, *own), members in groups.items():
        units = units_of(name, [str(unit) for unit in (*own, *of_column) if is_stated(unit)], target)
        row = rows[members[0]]
        if units and name not in target.units and first_units.setdefault(name, units) != units:
            raise table.error(row, f"'{name}' has the units {listing(first_units[name] + units)}. Give it in one.")
        given = read_values(table, [rows[at] for at in members], 1, name, numbers, target)
        values[members] = converted(table, row, name, given, units, target.units.get(name))

    readings = pd.DataFrame({"time": times, "tag": tags, "value": values}).dropna().drop_duplicates()
    for at in readings.index[readings.duplicated(["time", "tag"])][:1]:
        problem = f"time repeats: '{tags[at]}' has two different values at {quoted(rows[at].cells[0])}. Keep one."
        raise table.error(rows[at], problem)
    wide = readings.pivot(index="time", columns="tag", values="value")
    return wide.reindex(index=pd.Index(moments, name="time"), columns=columns).rename_axis(columns=None)


def _roles(table: CellTable, tags_at: int) -> tuple[int, int | None, list[int]]:
    """The columns of the values, of their units, and of their quality. Any other is passed over."""
    labels = table.header.cells
    top = replace(table, rows=table.rows[:_ROWS_TRIED])
    others = {at: top.column(at) for at in range(1, len(labels)) if at != tags_at}
    qualities = [at for at, cells in others.items() if _is_quality(labels[at], cells)]
    units = [at for at in others if names_units(labels[at])]
    numeric = [at for at, cells in others.items() if any(cell is not None and is_datum(cell) for cell in cells)]
    values = [at for at in others if names_value(labels[at])] or [at for at in numeric if at not in qualities + units]
    if len(values) != 1:
        found = f"any of {listing(str(labels[at]) for at in values)} may hold" if values else "no column holds"
        raise table.error(table.header, f"in this long table, {found} the values. Call their column 'value'.")
    for at in numeric:
        if at not in (*values, *qualities, *units):
            table.warn(
                f"the column {quoted(labels[at])} is not read: the values are under {quoted(labels[values[0]])}."
            )
    return values[0], units[0] if units else None, [at for at in qualities if at != values[0]]


def _is_quality(label: Any, cells: list[Any]) -> bool:
    return quality.quality_subject(label) is not None or str(label).casefold() == "q" or quality.holds_quality(cells)
