"""A record: a table of what a plant did, from a file, a DataFrame, a run or a live service's folder."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from dmpc_pyomo._errors import DmpcError, listing
from dmpc_pyomo.compiler.outline import Outline
from dmpc_pyomo.scenarios.data import Data, as_data
from dmpc_pyomo.scenarios.read import read_table
from dmpc_pyomo.scenarios.time.start import parsed_start

_log = logging.getLogger("dmpc_pyomo")


def read_record(
    source: Any,
    held: Sequence[str],
    measured: Sequence[str],
    outline: Outline | None = None,
    *,
    required: Sequence[str] = (),
) -> pd.DataFrame:
    """A table with the increasing float index "time", a column for each of the names that it has, and NaN for a gap.

    `held` are the inputs and signals, whose values hold from their row on. `measured` are read at their row's time.
    Times and values are in the units of the flowsheet's `outline`. A `required` name with no value is refused.
    """
    data = as_data(source)
    table = read_table(data, [*held, *measured], outline, is_record=True, required=required)
    if data.start is not None:
        table = _from_time_zero(table, held)
    empty = table.columns[table.isna().all()]
    if len(empty):
        problem = f"The record has no value of {listing(empty)}. Look at the cells, and at Data's options."
        if len(empty) == table.shape[1] or empty.isin(required).any():
            raise DmpcError(problem)
        _log.warning("%s", problem)
    return table


def time_of(moment: Any, data: Data, names: Sequence[str]) -> float:
    """The time that a date or a clock time has in the record, as it is read with no flowsheet."""
    from_there = data.of(data.source)
    from_there.start = parsed_start(moment)
    _log.addFilter(_is_no_warning)  # they were given when the record was read
    try:
        first, shifted = (read_table(one, names, None, is_record=True).index[0] for one in (data, from_there))
    finally:
        _log.removeFilter(_is_no_warning)
    return float(first - shifted)


def _is_no_warning(entry: logging.LogRecord) -> bool:
    return entry.levelno != logging.WARNING


def _from_time_zero(table: pd.DataFrame, held: Sequence[str]) -> pd.DataFrame:
    """Of the earlier rows, only the values that still hold at time 0 count."""
    later = table[table.index >= 0]
    if later.empty:
        raise DmpcError(f"The record ends {-table.index[-1]:.10g} before its start. Give an earlier start.")
    earlier = table.loc[table.index < 0, table.columns.isin(held)]
    if earlier.isna().all(axis=None):
        return later
    holding = earlier.ffill().iloc[-1:].set_axis(pd.Index(np.zeros(1), name="time"))
    return later.combine_first(holding)[table.columns]
