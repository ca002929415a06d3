"""A historian's quality flags."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

from dmpc_pyomo._errors import listing
from dmpc_pyomo._text import counted, shortened
from dmpc_pyomo.scenarios.table import CellTable, quoted

_QUALITY = re.compile(
    r"(.*?)[\s._:(\[-]*(quality|qualit[äé]t?|calidad|status|is[_ ]?good|valid(?:ity)?|questionable)"
    r"([_ ]?(code|flag|text))?[)\]]?(\.\d+)?",
    re.IGNORECASE,
)
_GOOD = re.compile(r"good.*|g|ok|valid|normal|gut|bon(ne)?|buen[ao]", re.IGNORECASE)
_BAD = re.compile(r"(bad|uncertain|questionable|invalid|suspect|doubtful|schlecht|mauvais).*", re.IGNORECASE)
_OPC_DA_GOOD = range(0xC0, 0x100)  # the two high bits of the low byte are set
_OPC_UA_UNCERTAIN = 0x40000000  # codes below it are good, and those of 0x80000000 and more are bad
_FLAGS = {"true": 1, "yes": 1, "false": 0, "no": 0}


def quality_subject(label: Any) -> str | None:
    """What stands before the word in a header such as `feed quality`; None if it is not about quality."""
    match = _QUALITY.fullmatch(label) if isinstance(label, str) and len(label) < 300 else None
    return match[1] if match else None


def holds_quality(cells: Sequence[Any]) -> bool:
    """Whether most of a column's cells are words such as Good and Bad."""
    filled = [_plain(cell) for cell in cells if cell is not None]
    return 2 * sum(bool(_GOOD.fullmatch(word) or _BAD.fullmatch(word)) for word in filled) > len(filled)


def holds_codes(cells: Sequence[Any]) -> bool:
    return any(_code(cell) is not None for cell in cells)


def holds_opc_codes(cells: Sequence[Any]) -> bool:
    codes = {_code(cell) or 0 for cell in set(cells)}
    return _OPC_DA_GOOD[0] in codes or max(codes, default=0) >= _OPC_UA_UNCERTAIN


def good_rows(table: CellTable, column: int) -> list[bool]:
    """Whether each row is good by a column of quality. An empty cell is good, and uncertain is not."""
    label = str(table.header.cells[column])
    flags = table.column(column)
    codes = {flag: _code(flag) for flag in dict.fromkeys(flags) if flag is not None}
    good_codes = _good_codes(table, label, {code for code in codes.values() if code is not None})
    good = {flag for flag, code in codes.items() if code in good_codes or _GOOD.fullmatch(_plain(flag))}
    return [flag is None or flag in good for flag in flags]


def report_skipped(table: CellTable, flags: list[Any], total: int, noun: str) -> None:
    """Say how many of the `total` rows or values were skipped, and for which flags."""
    if not flags:
        return
    words = listing(dict.fromkeys(shortened(_plain(flag), 40) for flag in flags))
    if len(flags) == total:
        raise table.error(
            table.header, f"every {noun} has bad quality: {words}. If these mean good, remove the column of quality."
        )
    table.warn(f"skipped {counted(len(flags), noun)} of bad quality ({words}). The value before holds.")


def _plain(flag: Any) -> str:
    """With the full-width letters of East Asian keyboards as ordinary ones."""
    return unicodedata.normalize("NFKC", str(flag))


def _code(flag: Any) -> int | None:
    text = _plain(flag).casefold().removesuffix(".0")
    if re.fullmatch(r"-?\d{1,12}|0x[\da-f]{1,8}", text):
        return int(text, 16 if "x" in text else 10) % 2**32
    return _FLAGS.get(text)


def _good_codes(table: CellTable, label: str, codes: set[int]) -> set[int]:
    """Systems disagree on the numbers: 0 is bad in OPC DA and good in OPC UA. The others tell which it is."""
    if codes <= {0, 1} and re.search("good|valid|questionable", label, re.IGNORECASE):
        return {0} if "questionable" in label.casefold() else {1}
    if label.casefold() == "validity" and codes <= {0, 1, 2}:  # WinCC marks a gap in its log with 2
        return {1}
    if any(code >= _OPC_UA_UNCERTAIN for code in codes):
        return {code for code in codes if code < _OPC_UA_UNCERTAIN}
    if any(code in _OPC_DA_GOOD for code in codes):
        return {code for code in codes if code in _OPC_DA_GOOD}
    if max(codes, default=0) == 100:  # per cent
        return {100}
    if len(codes) > 1 or not codes <= {0, 1}:
        raise table.error(
            table.header,
            f"the codes {listing(map(str, sorted(codes)))} under {quoted(label)} do not show which rows are good. "
            "Write Good or Bad, or remove the column.",
        )
    if codes:
        table.warn(f"the only code under {quoted(label)} is {min(codes)}, which is taken to mean good.")
    return codes
