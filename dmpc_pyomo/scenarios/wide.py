"""A table with a column for each signal."""

from __future__ import annotations

from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd

from dmpc_pyomo.scenarios import quality
from dmpc_pyomo.scenarios.gaps import read_values
from dmpc_pyomo.scenarios.header import SignalNames
from dmpc_pyomo.scenarios.numbers import NumberReader
from dmpc_pyomo.scenarios.remarks import holds_remarks, names_remarks
from dmpc_pyomo.scenarios.table import CellTable, FileRow, Target, quoted
from dmpc_pyomo.scenarios.time.times import check_order, read_times
from dmpc_pyomo.scenarios.units import converted, names_units, units_of


def read_wide(table: CellTable, stated: list[list[str]], names: SignalNames, target: Target) -> pd.DataFrame:
    """The values by time, with NaN for an empty cell. `stated` has each column's entries in the rows of units."""
    signals: dict[int, str] = {}
    qualities: list[int] = []
    for at, label in enumerate(table.header.cells[1:], 1):
        if not names.matches(label) and _is_beside_signals(table, at, names, qualities):
            if names_units(label) and at - 1 in signals:
                stated[at - 1] += map(str, dict.fromkeys(filter(None, table.column(at))))
            continue
        name, unit = names.signal(table, table.header, label, "column")
        signals[at] = name
        stated[at] += [unit] if unit else []
    if not signals:
        names.signal(table, table.header, table.header.cells[1], "column")
    repeated = pd.Index(signals.values())
    if repeated.has_duplicates:
        raise table.error(
            table.header, f"the signal '{repeated[repeated.duplicated()][0]}' has two columns. Remove one."
        )
    table = _good_values(table, signals, qualities, names)
    numbers = NumberReader(table)
    columns = {}
    for place, (at, name) in enumerate(signals.items(), 1):
        values = read_values(table, table.rows, place, name, numbers, target)
        units = units_of(name, stated[at], target)
        columns[name] = converted(table, table.header, name, values, units, target.units.get(name))
    frame = pd.DataFrame(columns, dtype=float)
    times = read_times(table, numbers, target, frame.isna().all(axis="columns").to_numpy())
    is_real = ~np.isnan(times)
    check_order(replace(table, rows=list(compress(table.rows, is_real))), times[is_real])
    return frame.set_axis(pd.Index(times, dtype=float, name="time"))[is_real]


def _is_beside_signals(table: CellTable, at: int, names: SignalNames, qualities: list[int]) -> bool:
    """Whether a column that names no signal is one of quality, which joins `qualities`, of units or of remarks."""
    label = table.header.cells[at]
    cells = table.column(at)
    subject = quality.quality_subject(label)
    is_about_signals = subject is not None and (not subject or bool(names.matches(subject)))
    # Numbers under a bare 'quality' may be a product's: good_rows refuses those that are no known code.
    if is_about_signals and (quality.holds_quality(cells) or quality.holds_codes(cells)):
        qualities.append(at)
        return True
    if not holds_remarks(label, cells, names):
        return False
    if not names_remarks(label) and not names_units(label):
        table.warn(f"the column {quoted(label)} has only words, so it is taken for remarks and not read.")
    return True


def _good_values(table: CellTable, signals: dict[int, str], qualities: list[int], names: SignalNames) -> CellTable:
    """Only the time and the signals, with the values of bad quality emptied.

    A column of quality is about the signal that it names. Of several that name none, each is about the column
    before it; a single one is about the whole row.
    """
    rows = [list(row.cells) for row in table.rows]
    total = sum(row[at] is not None for row in rows for at in signals) if qualities else 0
    skipped = []
    for column in qualities:
        named = names.matches(quality.quality_subject(table.header.cells[column]) or None)
        about = [at for at, name in signals.items() if name in named or not named]
        if not named and len(qualities) > 1:
            about = [at for at in about if at < column][-1:] or about
        for cells, is_good in zip(rows, quality.good_rows(table, column), strict=True):
            for at in () if is_good else about:
                skipped += [cells[column]] * (cells[at] is not None)
                cells[at] = None
    quality.report_skipped(table, skipped, total, "value")
    kept = [
        FileRow(row.number, [cells[at] for at in (0, *signals)]) for row, cells in zip(table.rows, rows, strict=True)
    ]
    return replace(table, rows=[row for row in kept if any(cell is not None for cell in row.cells)])
