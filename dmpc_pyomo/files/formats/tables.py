"""Tables as plain CSV, with a description from which they come back exactly."""

from __future__ import annotations

import io
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dmpc_pyomo.files.formats.names import inert


def write_csv(path: Path, table: pd.DataFrame) -> None:
    safe = table.rename(columns=lambda name: inert(str(name)))
    for at, dtype in enumerate(table.dtypes):
        if dtype.kind not in "fiub":
            safe.isetitem(at, table.iloc[:, at].astype(object).map(_inert_cell))
    if table.index.dtype.kind not in "fiub":
        safe.index = table.index.map(_inert_cell)
    safe.to_csv(path, lineterminator="\n", encoding="utf-8")


def _inert_cell(cell: Any) -> Any:
    return inert(cell) if isinstance(cell, str) else cell


def describe(table: pd.DataFrame, *, with_floats: bool = False) -> dict[str, Any]:
    """What CSV does not keep exactly: names, types, and every column that is not plain floats."""
    kept = [at for at, dtype in enumerate(table.dtypes) if with_floats or dtype != np.float64]
    return {
        "index": {"name": table.index.name, **_describe_column(table.index)},
        "names": list(table.columns),
        "columns": [{"position": at, **_describe_column(table.iloc[:, at])} for at in kept],
    }


def restore(description: dict[str, Any], csv: bytes = b"") -> pd.DataFrame:
    index = _restore_column(description["index"]).rename(description["index"]["name"])
    names = description["names"]
    kept = {column["position"]: column for column in description["columns"]}
    floats = [at for at in range(len(names)) if at not in kept]
    values = np.empty((len(index), 0))
    if floats:
        # Python converts the text, since some versions of pandas are off in the last digit.
        cells = pd.read_csv(io.BytesIO(csv), usecols=[at + 1 for at in floats], dtype=object)
        values = cells.to_numpy().astype(float)
    columns = dict(zip(floats, values.T, strict=True))
    columns |= {at: _restore_column(column) for at, column in kept.items()}
    table = pd.DataFrame({at: columns[at] for at in range(len(names))}, index=index)
    for at, column in kept.items():
        if column["dtype"] == "object":  # the constructor takes it for a column of strings
            table[at] = pd.Series(column["values"], index=index, dtype=object)
    return table.set_axis(names, axis=1) if names else table


def _describe_column(column: pd.Series | pd.Index) -> dict[str, Any]:
    fields = {"dtype": str(column.dtype), "values": [None if v is pd.NA else v for v in column.tolist()]}
    if isinstance(column.dtype, pd.CategoricalDtype):
        fields |= {"categories": column.dtype.categories.tolist(), "ordered": column.dtype.ordered}
    return fields


def _restore_column(fields: dict[str, Any]) -> pd.Index:
    dtype = fields["dtype"]
    if dtype == "category":
        dtype = pd.CategoricalDtype(fields["categories"], fields["ordered"])
    return pd.Index(fields["values"], dtype=dtype)


def summary_table(summary: dict[str, Any]) -> pd.DataFrame:
    return pd.Series(summary, dtype=object).rename_axis("name").to_frame("value")
