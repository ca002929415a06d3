"""A scenario, from a DataFrame or a file, as a checked table of signals over time."""

from __future__ import annotations

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import pandas as pd

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.compiler.outline import Outline
from dmpc_pyomo.scenarios.frame import frame_table
from dmpc_pyomo.scenarios.header import SignalNames
from dmpc_pyomo.scenarios.long import read_long, tag_column
from dmpc_pyomo.scenarios.table import MAX_FILE_BYTES, CellTable, Target, check_bytes
from dmpc_pyomo.scenarios.text import text_table
from dmpc_pyomo.scenarios.time.column import with_time_first
from dmpc_pyomo.scenarios.units import without_unit_rows
from dmpc_pyomo.scenarios.wide import read_wide
from dmpc_pyomo.scenarios.workbook import workbook_table


def read_scenario(
    source: pd.DataFrame | str | PathLike[str], signals: Sequence[str], outline: Outline | None = None
) -> pd.DataFrame:
    """A new table with the increasing float index "time" and a column for each signal that is given.

    Times and values are converted to the units in the flowsheet's `outline`. An empty cell takes the value
    before it, so NaN remains only before a column's first value.
    """
    names = SignalNames(signals)
    target = Target(outline.sample_time, outline.details.time_unit, outline.details.units) if outline else Target()
    if isinstance(source, pd.DataFrame):
        table = frame_table(source, names)
    elif isinstance(source, str | PathLike):
        table = _file_table(Path(source), names)
    else:
        raise DmpcError(f"A scenario is a DataFrame or the path of a CSV or .xlsx file, not a {type(source).__name__}.")
    table, units = without_unit_rows(with_time_first(table, names))
    tags = tag_column(table, names)
    values = read_wide(table, units, names, target) if tags is None else read_long(table, tags, units, names, target)
    return values.sort_index().ffill()


def _file_table(path: Path, names: SignalNames) -> CellTable:
    origin = f"The scenario '{path}'"
    try:
        check_bytes(origin, path.stat().st_size)
        with path.open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)  # a pipe states no size
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise DmpcError(f"{origin} cannot be read: {cause}. Give the path of a CSV or .xlsx file.") from error
    check_bytes(origin, len(content))
    if content.startswith(b"PK\x03\x04"):
        return workbook_table(content, origin, names)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise DmpcError(f"{origin} is an old .xls workbook, or has a password. Save it as plain .xlsx or CSV.")
    return text_table(content, origin, names)
