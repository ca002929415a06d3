"""The units that a scenario states, and their conversion to those that the flowsheet declares."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from dmpc_pyomo.scenarios.header import is_datum, name_and_unit
from dmpc_pyomo.scenarios.table import CellTable, FileRow, Target, quoted

SECONDS = {
    **dict.fromkeys(("ms", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0),
    **dict.fromkeys(("d", "day", "days"), 86400.0),
}
TIME_FORMAT = re.compile(
    r"(utc|gmt|local|iso).*|([a-z]{1,3}[ds]t|[cew]et|mes?z)(/[a-z]+)?|.*(hh?:mm|yy|jj).*", re.IGNORECASE
)
_UNITS_LABEL = re.compile(r"(eng(ineering)?\.?[_ ]?)?units?:?|eu|egu|uom|einheit(en)?|unit[ée]s?", re.IGNORECASE)
_DESCRIPTION_LABEL = re.compile(r"desc(r\w*)?\.?:?|beschreibung|comments?|tags?([_ ]?name)?", re.IGNORECASE)
_UNIT_INSIDE = re.compile(r"\s\[([^\[\]]+)\]\s")  # as in "Wind [MW] measured"
_NO_UNIT = ("", "-", "--", "\u2013", "\u2014", "n/a")
_PROCESSING = ("Avg", "Smp", "Tot", "Max", "Min", "Std", "WVc", "TS")  # a data logger writes these under the units
_MOST_HEADER_ROWS = 3  # under the names: a tag, a description and a unit
# Pint evaluates what it is given, so it gets only products of names with small powers.
_PLAIN_UNIT = re.compile(r"(1|[^\W\d]\w*)(\*\*-?\d)?([*/ ]\(?[^\W\d]\w*(\*\*-?\d)?\)?){0,6}")
_TEMPERATURES = {"c": "degC", "f": "degF", "k": "K"}
# Historians write many units in capitals. None here starts with M, which might be milli or mega.
_SPELLINGS = {
    **{unit.casefold(): unit for unit in ("kPa", "Pa", "bar", "psi", "kW", "kWh", "kg", "kmol", "kJ", "lb", "rpm")},
    **{unit: unit for unit in ("h", "hr", "min", "s", "sec", "ft", "cm")},
    **{"bara": "bar", "psia": "psi", "gpm": "gallon/min", "lpm": "L/min", "tph": "t/h", "pct": "percent"},
}
# What the trades mean, where Pint has no such unit or reads it otherwise: its barrel is of beer, its mt a kilogram.
_TRADE = {
    "(k?)(?i:bbls?|barrels?)": r"\1oil_barrel",
    "(?i:bpd|bopd)": "oil_barrel/day",
    "(?:mt|MT)": "t",
    "(?i:mmbtu)": "megaBtu",
    "KLBS?": "klb",
}
# A ton is short, long or metric. Before an American unit or m3, M is a thousand to some and a million to others.
# nm3 and km3 are seldom cubic nanometres and kilometres, and gr may be a grain or a gram.
_AMBIGUOUS = re.compile(r"\b(?i:k?tons?|gr|m{1,2}(lb|gal|bbl)s?|mbtu)\b|\b(?:[nkKM]|MM)m\*\*3")


def names_units(cell: Any) -> bool:
    return isinstance(cell, str) and _UNITS_LABEL.fullmatch(cell) is not None


def labels_units(cell: Any) -> bool:
    """Whether a row with this in place of a time is a row of units."""
    text = _unbracketed(cell) if isinstance(cell, str) else ""
    is_format = TIME_FORMAT.fullmatch(text) is not None and not re.search(r"\d\d:\d\d|\s\w+\s\w+\s", text)
    return text.casefold() in SECONDS or names_units(text) or is_format or text == "TS"


def without_unit_rows(table: CellTable) -> tuple[CellTable, list[list[str]]]:
    """The table from its first row of values on, and what the rows before state as each column's unit."""
    stated: list[list[str]] = [[] for _ in table.header.cells]
    leading = 0
    for row in table.rows[:_MOST_HEADER_ROWS]:
        time, *cells = row.cells
        describes = isinstance(time, str) and _DESCRIPTION_LABEL.fullmatch(time) is not None
        is_labelled = describes or labels_units(time)
        if not (is_labelled or time is None or time in _NO_UNIT):
            break
        if not is_labelled and any(cell is not None and is_datum(cell) for cell in cells):
            break
        leading += 1
        for units, cell in zip(stated, () if describes else row.cells, strict=False):
            if cell not in (None, *_PROCESSING) and not names_units(cell) and len(str(cell).split()) <= 2:
                units.append(_unbracketed(str(cell)))
    header = table.header
    if stated[0] and stated[0][-1] not in _NO_UNIT:
        header = FileRow(header.number, [f"{header.cells[0] or 'time'} [{stated[0][-1]}]", *header.cells[1:]])
    return replace(table, header=header, rows=table.rows[leading:]), stated


def _unbracketed(text: str) -> str:
    return text[1:-1].strip() if text[:1] + text[-1:] in ("[]", "()") else text


def is_stated(unit: Any) -> bool:
    return unit is not None and str(unit).casefold() not in _NO_UNIT


def units_of(name: str, stated: list[str], target: Target) -> list[str]:
    """All that is said of a column's unit, where the table has `stated` these beside its name."""
    if name in target.given_units:
        return [target.given_units[name]]
    if name not in target.labels:
        return stated
    at_end = name_and_unit(name)[1]
    return stated + ([at_end] if at_end else _UNIT_INSIDE.findall(name))


def seconds_in(unit: str) -> float:
    """The length of a flowsheet's unit of time."""
    return SECONDS.get(unit) or float(pyo.units.pint_registry.Quantity(1.0, unit).m_as("s"))


def converted(
    table: CellTable, row: FileRow, signal: str, values: np.ndarray, stated: list[str], declared: str | None
) -> Any:
    """A signal's values in its `declared` units. Without those, or with none stated, they stay as they are."""
    stated = list(dict.fromkeys(filter(is_stated, stated)))
    if declared is None or stated in ([], [declared]):
        return values
    registry = pyo.units.pint_registry
    wanted = registry.parse_units(declared)
    found = [convertible_unit(text, wanted) for text in stated]
    for text, unit in zip(stated, found, strict=True):
        if unit is None:
            raise table.error(
                row,
                f"'{signal}' is given in {quoted(text)}, which cannot be converted to its declared units, {declared}. "
                f"Give it in {declared}, or spell the unit as in kg/h, m3/h, bar or degC. A name in Data's columns= "
                "may state the unit that is meant, as in 'tank.T [degC]'.",
            )
        if unit != found[0]:
            raise table.error(row, f"'{signal}' has the units {quoted(stated[0])} and {quoted(text)}. State one.")
    return values if found[0] == wanted else registry.Quantity(values, found[0]).m_as(wanted)


def convertible_unit(text: str, wanted: Any) -> Any:
    """The unit that the text means, if it converts to `wanted` in only one way; or else None."""
    registry = pyo.units.pint_registry
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("%", "percent").replace("^", "**")
    temperature = re.fullmatch(r"(?:°|o|deg(?:rees?)?\.?)?[\s_]*([cfk])", text, re.IGNORECASE)
    if temperature and wanted.dimensionality == registry.kelvin.dimensionality:
        text = _TEMPERATURES[temperature[1].casefold()]
    text = re.sub(r"\s*([*/])\s*", r"\1", re.sub("[·⋅]", "*", text))
    text = re.sub(r"(?<=[a-zA-Z])(-?\d)\b", r"**\1", text)
    for pattern, meaning in _TRADE.items():
        text = re.sub(rf"\b{pattern}\b", meaning, text)
    if re.search(r"\b(kilo)?barrel\b", f"{wanted:D}"):  # the flowsheet's barrel is the same barrel
        text = text.replace("oil_barrel", "barrel")
    respelled = re.sub(r"[a-zA-Z]+", lambda word: _SPELLINGS.get(word[0].casefold(), word[0]), text)
    if _AMBIGUOUS.search(text):
        return None
    for spelling in (text, respelled, re.sub(r"\b[MTL]\b", lambda letter: letter[0].lower(), respelled)):
        try:
            unit = registry.parse_units(spelling) if _PLAIN_UNIT.fullmatch(spelling) else None
            # Equal root units, not only dimensions: Pint would turn rpm into 1/s as radians a second.
            if unit is not None and registry.get_root_units(unit)[1] == registry.get_root_units(wanted)[1]:
                registry.Quantity(1.0, unit).m_as(wanted)
                return unit
        except Exception:  # Pint's parser lets through errors of many kinds
            continue
    return None
