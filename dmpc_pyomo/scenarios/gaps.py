"""The values of a column, where words and special numbers may stand for none."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from dmpc_pyomo._errors import listing
from dmpc_pyomo._text import counted
from dmpc_pyomo.scenarios.numbers import NumberReader, readings
from dmpc_pyomo.scenarios.table import CellTable, FileRow, Target

_NO_VALUE = re.compile(r"[-+]?nan|na|#?n/a|n/e|#nv|null|none|<na>|\\N|[-\u2013\u2014?*]+", re.IGNORECASE)
# What historians and loggers write in place of a reading that has failed.
_FAILED = re.compile(
    r"bad.*|(calc|scan|comm) (fail(ed)?|off|timeout)|i/o timeout|intf shut|shutdown|no (data|sample|result)|"
    r"not connect(ed)?|pt created|configure|(over|under) ?range|out of serv(ice)?|arc off-line|error|missing|"
    r"\[-\d+\] .*|#[a-z/0]+[!?]|[-+]?inf",
    re.IGNORECASE,
)
_USUAL_MARKS = (-999.0, -999.9, -999.25, -7999.0, -9999.0, -99999.0, -32768.0, 9999.0, 9999.9, 99999.0)
_FAR = 10  # times the span of a column's other values


def read_values(
    table: CellTable, rows: Sequence[FileRow], at: int, name: str, numbers: NumberReader, target: Target
) -> np.ndarray:
    """The numbers in a column of the rows, with NaN for each gap."""
    words = {mark.strip().casefold() for mark in target.missing if isinstance(mark, str)}
    values = np.full(len(rows), math.nan)
    failed: Counter[str] = Counter()
    for place, row in enumerate(rows):
        cell = row.cells[at]
        if cell is None or (words and str(cell).casefold() in words):
            continue
        if target.has_gaps and isinstance(cell, str) and not numbers.is_number(cell):
            if _NO_VALUE.fullmatch(cell):
                continue
            if _FAILED.fullmatch(cell):
                failed[cell] += 1
                continue
        values[place] = numbers.read(row, cell, name)
    if failed:
        table.warn(f"'{name}' has {counted(failed.total(), 'gap')} where it says {listing(failed)}.")
    marks = [readings(mark).get(".") if isinstance(mark, str) else mark for mark in target.missing]
    values[np.isin(values, [mark for mark in marks if mark is not None])] = math.nan
    _warn_of_marks(table, name, values)
    return values


def _warn_of_marks(table: CellTable, name: str, values: np.ndarray) -> None:
    is_mark = np.isin(values, _USUAL_MARKS)
    others = values[~is_mark & ~np.isnan(values)]
    if not is_mark.any() or len(others) < 2:
        return
    for mark in np.unique(values[is_mark]):
        if abs(mark - np.median(others)) > _FAR * np.ptp(others):
            table.warn(
                f"'{name}' has the value {mark:g}, far from its others. If that stands for no value, give "
                f"dmpc.Data(..., missing=[{mark:g}])."
            )
