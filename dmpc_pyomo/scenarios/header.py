"""Finding a scenario's header, and what its cells name."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

from dmpc_pyomo._errors import listing, suggestion
from dmpc_pyomo.scenarios.table import CellTable, FileRow, quoted

HEADER_SEARCH_ROWS = 100
_TIME = re.compile(
    r"[#_]?\s*((local|utc|source|event|mess)[_ ]?)?"
    r"(t|ts|time|time[_ ]?(stamp|string)|date|date[\s_/&-]*time|zeit|uhrzeit|zeitstempel|datum|heure|fecha|hora)"
    r"\s*([\[(/].*|[_ ](in )?(ms|s|sec|min|h|d|utc|local))?",
    re.IGNORECASE,
)
_TEMPERATURE = re.compile(r"T[Ss]?(\b|_)")  # among other tags, more likely that than a time
_DATE_PARTS = (
    ("year", "yr", "yyyy", "yy", "jahr"),
    ("month", "mo", "monat"),
    ("day", "dy", "dd", "tag"),
    ("hour", "hr", "hh", "stunde"),
    ("minute", "min", "mn"),
    ("second", "sec", "ss", "sekunde"),
)
_TAG = re.compile(r"(tag|signal|var|variable|point|item|channel|sensor|parameter)([_ ]?(name|id|path))?|name", re.I)
_VALUE = re.compile(r"((tag|var)[_ ]?|_)?(value|val|reading|wert|messwert|valeur|valor)", re.IGNORECASE)
_DATUM = re.compile(r"[-+\u2212]?[.,]?\d[\d\s.,:/+\-eETZ]*")
# A number in brackets is an index, so that level[3] is never taken for level.
_NAME_AND_UNIT = re.compile(
    r"(.+?)\s*(?:\[(?!\d+\])([^\[\]]*)\]|(?<=\s)\[(1)\]|\((?!\d+\))((?:[^()]|\([^()]*\))*)\)|(?:\sin|\s/|,)\s+(\S+))"
)
LONGEST_NAME = 300  # characters; the patterns and difflib are slow on longer text, which names nothing
_NEAR = 0.75  # difflib's ratio for one wrong letter in four


class SignalNames:
    """Finds the signals that a cell may mean, overlooking spaces, quotes, letter case and a unit after the name.

    `time` has the columns of time, if the user has named them. With `picks`, other columns are none of our business.
    """

    def __init__(self, signals: Iterable[str], time: Sequence[str] = (), picks: bool = False) -> None:
        self.exact = dict.fromkeys(signals)
        self.time = time
        self.picks = picks
        self._same_case: dict[str, list[str]] = {}
        self._any_case: dict[str, list[str]] = {}
        for name in self.exact:
            self._same_case.setdefault(_bare(name), []).append(name)
            self._any_case.setdefault(_bare(name).casefold(), []).append(name)

    def matches(self, cell: Any) -> list[str]:
        return [] if cell is None else self._called(str(cell)) or self._called(name_and_unit(cell)[0])

    def is_whole(self, cell: Any) -> bool:
        """Whether all of the cell is a name, so that it states no unit."""
        return bool(self._called(str(cell)))

    def is_time(self, cell: Any) -> bool:
        if self.time:
            return any(is_called(cell, label) for label in self.time)
        return names_time(cell) and not (self.picks and _TEMPERATURE.match(cell))

    def is_near(self, cell: Any, ratio: float = _NEAR) -> bool:
        """Whether the cell may be a signal's name, mistyped."""
        typed = _bare(name_and_unit(cell)[0][:LONGEST_NAME]).casefold()
        return bool(difflib.get_close_matches(typed, self._any_case, 1, ratio))

    def signal(self, table: CellTable, row: FileRow, cell: Any, what: str) -> tuple[str, str | None]:
        """The signal that a column or tag must be, and the unit stated after its name."""
        found = self.matches(cell)
        (name, unit) = name_and_unit(cell)
        if not found:
            raise table.error(
                row,
                f"the {what} {quoted(cell)} is not a signal of the flowsheet. Rename or remove it. "
                f"{suggestion(name[:LONGEST_NAME], self.exact)} dmpc.Data(..., columns=) picks and renames {what}s.",
            )
        if len(found) > 1:
            raise table.error(row, f"the {what} {quoted(cell)} could be any of {listing(found)}. Spell it exactly.")
        return found[0], None if self.is_whole(cell) else unit

    def _called(self, text: str) -> list[str]:
        if text in self.exact:
            return [text]
        bare = _bare(text)
        return self._same_case.get(bare) or self._any_case.get(bare.casefold(), [])


def _bare(name: str) -> str:
    return re.sub("[\\s'\"\u2018\u2019\u201c\u201d]", "", unicodedata.normalize("NFC", name))


def name_and_unit(cell: Any) -> tuple[str, str | None]:
    """`feed [kg/h]`, `feed (kg/h)` and `feed in kg/h` give `feed` and `kg/h`."""
    text = str(cell)
    match = _NAME_AND_UNIT.fullmatch(text) if len(text) <= LONGEST_NAME else None
    return (match[1], match[match.lastindex or 0].strip() or None) if match else (text, None)


def is_called(cell: Any, label: str) -> bool:
    """Whether a header's cell is the one that the user names, where only one of the two may state a unit."""
    if cell is None:
        return False
    whole = [_bare(text).casefold() for text in (str(cell), label)]
    short = [_bare(name_and_unit(text)[0]).casefold() for text in (str(cell), label)]
    return whole[0] in (whole[1], short[1]) or short[0] == whole[1]


def names_time(cell: Any) -> bool:
    return isinstance(cell, str) and _TIME.fullmatch(cell.strip()) is not None


def names_date_part(cell: Any) -> int | None:
    """0 for a column of years, 1 for months, and so on to 5 for seconds."""
    name = str(cell).casefold().lstrip("# ")
    return next((place for place, spellings in enumerate(_DATE_PARTS) if name in spellings), None)


def names_tag(cell: Any) -> bool:
    return isinstance(cell, str) and _TAG.fullmatch(cell) is not None


def names_value(cell: Any) -> bool:
    return isinstance(cell, str) and _VALUE.fullmatch(name_and_unit(cell)[0]) is not None


def is_datum(cell: Any) -> bool:
    """Whether a filled cell has the look of a number, a clock time or a date."""
    return not isinstance(cell, str) or _DATUM.fullmatch(cell) is not None


def is_data(row: FileRow) -> bool:
    filled = [cell for cell in row.cells if cell is not None]
    return len(filled) > 1 and all(map(is_datum, filled))


def header_score(row: FileRow, names: SignalNames) -> tuple[int, bool, int]:
    """Greater for a row more like a header: the columns of values that it names, a time column, its width.

    A remark or a long file's row may name signals too, but it does so beside a number.
    """
    filled = [cell for cell in row.cells if cell is not None]
    if len(filled) < 2 or is_data(row):
        return (0, False, 0)
    has_time = any(map(names.is_time, filled))
    if not has_time and any(map(is_datum, filled)):
        return (0, False, 1)
    named = sum(bool(names.matches(cell)) for cell in filled)
    if len(filled) > 2 and any(map(names_value, filled)) and (has_time or any(map(names_tag, filled))):
        named = max(named, len(names.exact), 1)  # a long file has a column for them all
    return (named, has_time, len(filled))


def rejoined(cells: Sequence[str], delimiter: str, names: SignalNames) -> list[str]:
    """Mend names such as `unit[1,a].demand` or `feed [kg/h]` that were typed without quotes, and so were split."""
    whole: list[str] = []
    for cell in cells:
        is_open = whole and whole[-1].count("[") > whole[-1].count("]") and not names.matches(whole[-1])
        if is_open or (whole and delimiter == " " and cell.startswith(("[", "("))):
            whole[-1] += delimiter + cell
        else:
            whole.append(cell)
    return whole
