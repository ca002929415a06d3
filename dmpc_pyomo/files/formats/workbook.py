"""Tables as the sheets of an Excel workbook."""

from __future__ import annotations

import math
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd

from dmpc_pyomo._errors import require
from dmpc_pyomo._text import shortened

WORKBOOK = "results.xlsx"
# Excel's limits, less the header and the index.
_SHEET_ROWS, _SHEET_COLUMNS, _CELL_CHARACTERS = 1_048_575, 16_383, 32_767


def write_workbook(path: Path, tables: dict[str, pd.DataFrame]) -> None:
    """A sheet a table. One too large for a sheet goes on in 'name 2', 'name 3' and so on."""
    openpyxl = require("openpyxl", "excel", "Writing an Excel workbook")
    book = openpyxl.Workbook(write_only=True)
    for title, table in tables.items():
        corners = product(range(0, len(table) or 1, _SHEET_ROWS), range(0, table.shape[1] or 1, _SHEET_COLUMNS))
        for number, (top, left) in enumerate(corners, 1):
            sheet = book.create_sheet(title if number == 1 else f"{title} {number}")
            _fill(sheet, table.iloc[top : top + _SHEET_ROWS, left : left + _SHEET_COLUMNS])
    book.save(path)


def _fill(sheet: Any, table: pd.DataFrame) -> None:
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.utils import get_column_letter

    def cell(value: Any) -> Any:
        if isinstance(value, float) and math.isinf(value):
            value = str(value)
        if not isinstance(value, str):
            return None if pd.isna(value) else value
        text = WriteOnlyCell(sheet, shortened(value, _CELL_CHARACTERS))
        text.data_type = "s"  # openpyxl would make a formula of text that starts with =
        return text

    header = [table.index.name, *table.columns]
    for column, name in enumerate(header, 1):
        width = 24 if column == 1 and table.index.dtype.kind == "O" else len(str(name)) + 2
        sheet.column_dimensions[get_column_letter(column)].width = min(max(width, 12), 50)
    sheet.freeze_panes = "B2"
    sheet.append([cell(name) for name in header])
    for label, row in zip(table.index, table.to_numpy(dtype=object), strict=True):
        sheet.append([cell(label), *map(cell, row)])
