"""How to read a user's table."""

from __future__ import annotations

import copy
import datetime as dt
import math
from collections.abc import Iterable, Mapping
from typing import Any

from dmpc_pyomo._arguments import is_number, known_options, one_of
from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.scenarios.time.start import parsed_start


class Data:
    """A table, and how to read it. It is taken wherever a scenario or a record is, and is read there.

    Args:
        source: The path of a CSV or .xlsx file, a DataFrame, a `Run`, or the folder of a run or of a live record.
        columns: The columns to read, or a long table's tags. All others are passed over. A dict gives each its name
            in the flowsheet, which may be followed by the unit that the column is in: `{"TI101.PV": "tank.T [degC]"}`.
        time: The column of time. A list is a date and a clock time, or a year, month, day, hour, minute and second.
        missing: The numbers and words that stand for no value, such as -9999 or "I/O Timeout".
        between: What a sample gets of the rows inside it: "hold" is the value at its start, and "mean" the mean over
            its length. By default a scenario holds, with a warning if that leaves rows unused.
        start: The moment of time 0: a date, a clock time or a number, as the table's times are.

    Raises:
        DmpcError: An argument is of the wrong kind. Faults of the table are raised where it is used.

    Example:
        ```python
        data = dmpc.Data("export.csv", columns={"TI101.PV": "tank.T"}, time=["Date", "Time"], missing=[-9999])
        ```
    """

    @known_options
    def __init__(
        self,
        source: Any,
        columns: Mapping[Any, str] | Iterable[str] | None = None,
        *,
        time: str | Iterable[str] | None = None,
        missing: float | str | Iterable[float | str] = (),
        between: str | None = None,
        start: str | float | dt.date | dt.time | None = None,
    ) -> None:
        if isinstance(source, Data):
            raise DmpcError("The source of a Data is a path, a DataFrame or a Run. Give all the options to one Data.")
        self.source = source
        self.columns = None if columns is None else _checked_columns(columns)
        self.time = [str(label) for label in _several(time)]
        self.missing = _checked_missing(missing)
        self.between = None if between is None else one_of("between", between, ("hold", "mean"))
        self.start = None if start is None else parsed_start(start)

    def of(self, source: Any) -> Data:
        """Another table that is read in the same way."""
        other = copy.copy(self)
        other.source = source
        return other

    def __repr__(self) -> str:
        shown = repr(str(self.source)) if not hasattr(self.source, "plot") else f"<{type(self.source).__name__}>"
        options = [f"{name}={value!r}" for name, value in vars(self).items() if name != "source" and value]
        return f"Data({', '.join([shown, *options])})"


def as_data(source: Any) -> Data:
    return source if isinstance(source, Data) else Data(source)


def columns_from(pairs: Iterable[str] | None) -> dict[str, str] | None:
    """The `columns` of the command line's LABEL=NAME. A plant's label may have '=' in it, and a lone name is kept."""
    columns: dict[str, str] = {}
    for pair in pairs or ():
        label, _, name = pair.rpartition("=")
        if (label or name) in columns:
            raise DmpcError(f"--column has '{label or name}' twice. Keep one.")
        columns[label or name] = name
    return columns or None


def _several(given: Any) -> list[Any]:
    if given is None:
        return []
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _checked_columns(columns: Any) -> dict[str, str]:
    pairs = list(columns.items()) if isinstance(columns, Mapping) else [(name, name) for name in _several(columns)]
    if not pairs:
        raise DmpcError("columns is empty. Name the columns to read, or leave it out to read them all.")
    for label, name in pairs:
        if not isinstance(name, str):
            raise DmpcError(
                f"columns has {name!r} for {label!r}. Give names as text, as in columns={{'TI101.PV': 'tank.T'}}."
            )
    return {str(label).strip(): name.strip() for label, name in pairs}


def _checked_missing(missing: Any) -> list[float | str]:
    marks = _several(missing)
    for mark in marks:
        if not isinstance(mark, str) and not is_number(mark):
            raise DmpcError(f"missing has {mark!r}. Give numbers and words, as in missing=[-9999, 'Bad'].")
    return [mark if isinstance(mark, str) or math.isfinite(mark) else str(mark) for mark in marks]
