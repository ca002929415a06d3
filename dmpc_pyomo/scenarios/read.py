"""A user's table, checked, by time and by the flowsheet's names."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from dmpc_pyomo.compiler.outline import Outline
from dmpc_pyomo.scenarios.data import Data, as_data
from dmpc_pyomo.scenarios.header import SignalNames
from dmpc_pyomo.scenarios.long import read_long, tag_column
from dmpc_pyomo.scenarios.naming import check_others, check_present, renamings
from dmpc_pyomo.scenarios.picking import picked_columns, picked_rows
from dmpc_pyomo.scenarios.samples import sample_means, warn_of_lost_rows
from dmpc_pyomo.scenarios.sources import cell_table, is_run
from dmpc_pyomo.scenarios.table import CellTable, Target
from dmpc_pyomo.scenarios.time.column import with_time_first
from dmpc_pyomo.scenarios.time.pairs import as_long_if_paired
from dmpc_pyomo.scenarios.units import without_unit_rows
from dmpc_pyomo.scenarios.wide import read_wide


def read_scenario(source: Any, signals: Sequence[str], outline: Outline | None = None) -> pd.DataFrame:
    """A new table with the increasing float index "time" and a column for each signal that is given.

    Times and values are converted to the units in the flowsheet's `outline`. An empty cell takes the value
    before it, so NaN remains only before a column's first value.
    """
    data = as_data(source)
    table = read_table(data, signals, outline).ffill()
    if outline is None or outline.sample_time is None:
        return table
    if data.between == "mean":
        return sample_means(table, outline.sample_time)
    if data.between is None:
        warn_of_lost_rows(table, outline.sample_time)
    return table


def read_table(
    data: Data, wanted: Sequence[str], outline: Outline | None, is_record: bool = False, required: Sequence[str] = ()
) -> pd.DataFrame:
    """The `wanted` names that the table has, by increasing time, with NaN where there is no value."""
    renamed = renamings(data.columns, wanted, outline, is_record)
    is_whole_run = data.columns is None and is_run(data.source)
    picks = data.columns is not None or is_record or is_whole_run
    names = SignalNames(renamed, data.time, picks)
    units = outline.details.units if outline else {}
    target = Target(
        sample_time=outline.sample_time if outline else None,
        time_unit=outline.details.time_unit if outline else None,
        units={label: units[one.name] for label, one in renamed.items() if one.name in units},
        given_units={label: one.unit for label, one in renamed.items() if one.unit},
        labels=[label for label, one in renamed.items() if label != one.name],
        start=data.start,
        missing=data.missing,
        has_gaps=is_record,
    )
    table = cell_table(data.source, "record" if is_record else "scenario", names)
    table, stated = without_unit_rows(with_time_first(as_long_if_paired(table, names), names))
    tags_at = tag_column(table, names)
    if picks:
        labels = table.header.cells[1:] if tags_at is None else table.column(tags_at)
        labels = [label for label in dict.fromkeys(labels) if label is not None]
        check_present(table, labels, names, renamed, required, needs_all=data.columns is not None)
        if data.columns is None and outline and not is_whole_run:
            check_others(table, labels, names, outline)
    if tags_at is None:
        values = read_wide(*(picked_columns(table, stated, names) if picks else (table, stated)), names, target)
    else:
        values = read_long(picked_rows(table, tags_at, names) if picks else table, tags_at, stated, names, target)
    if is_record:
        _warn_of_row_numbers(table, values.index, target.sample_time)
    return values.rename(columns={label: one.name for label, one in renamed.items()}).sort_index()


def _warn_of_row_numbers(table: CellTable, times: pd.Index, sample_time: float | None) -> None:
    """A DataFrame with no time has an index all the same."""
    if table.header.cells[0] is None and sample_time not in (None, 1) and (np.diff(times) == 1).all():
        table.warn(
            f"it has no column of time, so its rows' numbers are taken for times: 1 apart, where a sample is "
            f"{sample_time:g}. Add a column 'time'."
        )
