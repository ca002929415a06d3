"""The scenario sheet of an .xlsx workbook."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from typing import Any

from dmpc_pyomo._errors import DmpcError, listing, require
from dmpc_pyomo.scenarios.header import HEADER_SEARCH_ROWS, SignalNames, header_score
from dmpc_pyomo.scenarios.layout import trimmed
from dmpc_pyomo.scenarios.table import CellTable, FileRow, check_bytes, check_shape, tidy

_SHEET = re.compile(r"xl/worksheets/[^/]+\.xml")
_LAST_CELL = re.compile(rb'<c r="([A-Z]{1,3})\d(?:[^<]|<(?!c[ >]|/row>))*+</row>')


def workbook_table(content: bytes, origin: str, names: SignalNames) -> CellTable:
    openpyxl = require("openpyxl", "excel", "Reading an .xlsx scenario")
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            # zipfile never unpacks more than a member declares, so the declared sizes are a true bound.
            check_bytes(f"{origin}, unpacked,", sum(member.file_size for member in archive.infolist()))
            _check_sheets(archive, origin)
        with (
            warnings.catch_warnings(action="ignore", category=UserWarning),  # about styles we do not read
            closing(openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)) as values,
            closing(openpyxl.load_workbook(io.BytesIO(content), read_only=True)) as formulas,
        ):
            title, header = _find_header(values, origin, names)
            origin = f"{origin}, sheet '{title}'"
            rows = list(_rows(values[title], origin))
            _check_calculated(values[title], formulas[title], origin)
    except DmpcError:
        raise
    except Exception as error:  # openpyxl lets through whatever its zip and XML readers raise
        raise DmpcError(
            f"{origin} is damaged or is not an .xlsx workbook ({error}). Save it again as .xlsx or CSV."
        ) from error
    table = CellTable(origin, header, [row for row in rows if row.number > header.number], "row", False)
    return trimmed(table, [row for row in rows if row.number < header.number], names)


def _check_sheets(archive: zipfile.ZipFile, origin: str) -> None:
    """Count the rows, and the cells up to the last of each row, in the XML itself, before any is kept."""
    for name in filter(_SHEET.fullmatch, archive.namelist()):
        xml = archive.read(name)
        ends = Counter(match[1] for match in _LAST_CELL.finditer(xml))
        cells = sum(_column_number(letters) * count for letters, count in ends.items())
        check_shape(origin, xml.count(b"</row>"), cells)


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters)))


def _find_header(book: Any, origin: str, names: SignalNames) -> tuple[str, FileRow]:
    sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    tops = {sheet.title: list(islice(_rows(sheet, origin), HEADER_SEARCH_ROWS)) for sheet in sheets}
    headers = {title: max(top, key=lambda row: header_score(row, names)) for title, top in tops.items() if top}
    if not headers:
        raise DmpcError(f"{origin} is empty. Give a header of 'time' and signal names, then a row a change.")
    scores = {title: header_score(header, names) for title, header in headers.items()}
    best = max(scores, key=scores.__getitem__)
    rivals = [title for title, score in scores.items() if score[0] and score[1] >= scores[best][1]]
    if len(rivals) > 1:
        raise DmpcError(f"{origin} has a scenario on each of {listing(rivals)}. Hide or remove all but one.")
    return best, headers[best]


def _rows(sheet: Any, origin: str) -> Iterator[FileRow]:
    sheet.reset_dimensions()  # the size that a sheet declares may be wrong, either way
    total = 0
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        total += len(values)
        check_shape(origin, number, total)
        if values.count(None) < len(values):
            cells = [tidy(value) for value in values]
            if cells.count(None) < len(cells):
                yield FileRow(number, cells)


def _check_calculated(values: Any, formulas: Any, origin: str) -> None:
    """A formula with no stored result reads as an empty cell, which would hold the value before."""
    formulas.reset_dimensions()
    for results, sources in zip(values.iter_rows(), formulas.iter_rows(), strict=True):
        for result, source in zip(results, sources, strict=True):
            if source.data_type == "f" and result.value is None and result.data_type == "n":
                raise DmpcError(
                    f"{origin}, row {source.row}: the formula in {source.coordinate} was never calculated. "
                    "Open the workbook in a spreadsheet program and save it."
                )
