"""Numbers as people write them, with one decimal mark a file."""

from __future__ import annotations

import math
import re
from decimal import Decimal
from numbers import Real
from typing import Any

from dmpc_pyomo.scenarios.table import CellTable, FileRow, quoted

_SPACES = "[ '\u2019\u00a0\u202f\u2009]"
# The minus sign, and the full-width signs, point and digits of East Asian keyboards. Not NFKC, which makes 10² 102.
_PLAIN = {0x2212: "-"} | {ord(letter) + 0xFEE0: letter for letter in "+-.0123456789"}
_FORMS = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:(?:\{other}|{_SPACES})\d{{3}})+)(?:\{mark}\d*)?|\{mark}\d+)"
        r"(?:[eE][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


def readings(text: str) -> dict[str, float]:
    """What the text means under each decimal mark that allows it."""
    text = text if text.isascii() else text.translate(_PLAIN)
    if text.isdecimal():
        return dict.fromkeys(_FORMS, float(text))
    return {
        mark: float(re.sub(rf"[^\d\{mark}eE+-]", "", text).replace(mark, "."))
        for mark, form in _FORMS.items()
        if form.fullmatch(text)
    }


class NumberReader:
    """Reads a table's cells, settling 1.234 and 1,234 by what its other cells show."""

    def __init__(self, table: CellTable) -> None:
        self._table = table
        self._readings: dict[str, dict[str, float]] = {}
        self._mark: str | None = None
        self._groups_thousands = False
        witness = ""
        for row in table.rows:
            for cell in row.cells:
                if not isinstance(cell, str) or cell in self._readings:
                    continue
                found = self._readings[cell] = readings(cell)
                if len(found) != 1:
                    continue
                (mark,) = found
                if self._mark is None:
                    self._mark = mark
                    witness = f"{quoted(cell)} in {table.row_word} {row.number}"
                elif mark != self._mark:
                    raise table.error(
                        row, f"{quoted(cell)} has another decimal mark than {witness}. Use one throughout."
                    )
                self._groups_thousands |= ("," if mark == "." else ".") in cell

    def is_number(self, cell: Any) -> bool:
        return bool(self._readings[cell]) if isinstance(cell, str) else isinstance(cell, Real | Decimal)

    def read(self, row: FileRow, cell: Any, column: str) -> float:
        if self.is_number(cell):
            try:
                value = self._text(row, cell, column) if isinstance(cell, str) else float(cell)
            except OverflowError:
                value = math.inf
            if math.isfinite(value):
                return value
        raise self._table.error(
            row,
            f"{quoted(cell)} under '{column}' is not a finite number. Write a plain number, or leave the "
            "cell empty to hold the value before. If it stands for no value, list it in dmpc.Data(..., missing=).",
        )

    def _text(self, row: FileRow, cell: str, column: str) -> float:
        found = self._readings[cell]
        if len(set(found.values())) == 1:
            return next(iter(found.values()))
        mark = self._mark or ("." if self._table.point_is_decimal else None)
        # A lone 1.234 among decimal commas is as likely a slip of the hand as a thousand.
        if mark and (mark in cell or self._groups_thousands):
            return found[mark]
        small, large = sorted(found.values(), key=abs)
        raise self._table.error(
            row,
            f"{quoted(cell)} under '{column}' is ambiguous: {small:g} or {large:g}. Write {large:g} with no "
            "thousands separator, or give the fraction a fourth decimal.",
        )
