"""Cutting a table down to the columns or tags that are asked for. The others may hold anything."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from dmpc_pyomo.scenarios import quality
from dmpc_pyomo.scenarios.header import SignalNames
from dmpc_pyomo.scenarios.table import CellTable, FileRow
from dmpc_pyomo.scenarios.units import names_units


def picked_labels(labels: Iterable[Any], names: SignalNames) -> set[Any]:
    """Those that mean one of the names. A name that is there as it was typed means nothing else."""
    labels = set(labels)
    present = {str(label) for label in labels} & set(names.exact)
    return {label for label in labels if str(label) in present or set(names.matches(label)) - present}


def picked_rows(table: CellTable, tags_at: int, names: SignalNames) -> CellTable:
    tags = picked_labels(table.column(tags_at), names)
    return replace(table, rows=[row for row in table.rows if row.cells[tags_at] in tags])


def picked_columns(table: CellTable, stated: list[list[str]], names: SignalNames) -> tuple[CellTable, list[list[str]]]:
    """The time, the named columns, and the columns of their units and their quality, with what is `stated` of each."""
    labels = table.header.cells
    wanted = picked_labels(labels[1:], names)
    unnamed = [at for at in range(1, len(labels)) if labels[at] not in wanted and _is_bare_quality(table, at)]
    kept = {0: labels[0]}
    subject = None  # the last column of values, if it is picked
    for at, label in enumerate(labels[1:], 1):
        if label in wanted:
            kept[at] = label
            subject = names.matches(label)[0]
        elif at in unnamed:
            if len(unnamed) == 1:
                kept[at] = label
            elif subject is not None:
                kept[at] = f"{subject} quality"
        elif names_units(label):
            if labels[at - 1] in wanted:
                kept[at] = label
        elif names.matches(quality.quality_subject(label) or None) and _holds_flags(table, at):
            kept[at] = label
        else:
            subject = None
    rows = [FileRow(row.number, [row.cells[at] for at in kept]) for row in table.rows]
    header = FileRow(table.header.number, list(kept.values()))
    return replace(table, header=header, rows=rows), [stated[at] for at in kept]


def _is_bare_quality(table: CellTable, at: int) -> bool:
    """Among many tags, numbers under 'Status' are more likely a pump's state than the quality of the others."""
    label = table.header.cells[at]
    return quality.quality_subject(label) == "" and _holds_flags(table, at)


def _holds_flags(table: CellTable, at: int) -> bool:
    cells = table.column(at)
    if quality.holds_quality(cells):
        return True
    is_status = "status" in str(table.header.cells[at]).casefold()
    return quality.holds_opc_codes(cells) if is_status else quality.holds_codes(cells)
