"""A scenario's raw cells, whatever held them, and the limits on their size."""

from __future__ import annotations

import datetime as dt
import logging
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from dmpc_pyomo._errors import DmpcError

_log = logging.getLogger("dmpc_pyomo")

MAX_FILE_BYTES = 100 * 2**20  # also of a workbook once unpacked
MAX_ROWS = 2_000_000
MAX_CELLS = 20_000_000

Start = float | dt.timedelta | dt.datetime  # a number, a clock time or a date


class FileRow(NamedTuple):
    number: int  # as the user's editor counts; 0 for a DataFrame's header
    cells: Sequence[Any]  # None where empty; text is stripped


@dataclass(frozen=True)
class CellTable:
    """A header and the rows under it."""

    origin: str
    header: FileRow
    rows: list[FileRow]
    row_word: str = "line"
    point_is_decimal: bool = True  # false where 1.234 might as well be 1234

    def error(self, row: FileRow, problem: str) -> DmpcError:
        place = f", {self.row_word} {row.number}" if row.number else ""
        return DmpcError(f"{self.origin}{place}: {problem}")

    def warn(self, remark: str) -> None:
        _log.warning("%s: %s", self.origin, remark)

    def column(self, at: int) -> list[Any]:
        return [row.cells[at] for row in self.rows]


class Target(NamedTuple):
    """What a flowsheet declares of the time and the units that a table is read into, and what its `Data` adds."""

    sample_time: float | None = None
    time_unit: str | None = None
    units: Mapping[str, str] = {}
    given_units: Mapping[str, str] = {}  # these overrule what the table states
    labels: Collection[str] = ()  # the names that are the table's own, and so may end in a unit
    start: Start | None = None
    missing: Sequence[float | str] = ()
    has_gaps: bool = False  # whether the usual words for no value need not be listed in `missing`


def tidy(cell: Any) -> Any:
    return (cell.strip().strip("\ufeff\u200b") or None) if isinstance(cell, str) else cell


def quoted(cell: Any) -> str:
    text = str(cell)
    return repr(text if len(text) <= 80 else text[:77] + "...")


def check_bytes(origin: str, size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise _too_large(origin, f"{MAX_FILE_BYTES / 2**20:g} MB of data")


def check_shape(origin: str, rows: int, cells: int) -> None:
    if rows > MAX_ROWS:
        raise _too_large(origin, f"{MAX_ROWS:,} rows")
    if cells > MAX_CELLS:
        raise _too_large(origin, f"{MAX_CELLS:,} cells")


def _too_large(origin: str, limit: str) -> DmpcError:
    return DmpcError(f"{origin} is over the limit of {limit}. Keep only the rows at which a signal changes.")
