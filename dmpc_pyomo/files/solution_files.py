"""The files of a saved solution."""

from __future__ import annotations

from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from dmpc_pyomo.files.formats.documents import FORMAT_VERSION, outline_fields, outline_from, write_document
from dmpc_pyomo.files.formats.folders import REPORT, atomic_folder
from dmpc_pyomo.files.formats.manifest import SavedFolder
from dmpc_pyomo.files.formats.tables import describe, restore, summary_table, write_csv
from dmpc_pyomo.files.formats.workbook import WORKBOOK, write_workbook
from dmpc_pyomo.report.overview import solution_summary
from dmpc_pyomo.report.page import solution_report
from dmpc_pyomo.report.records import SolutionRecord, long_table

_SCALARS = ("strategy", "converged", "rounds", "objective")
_BY_NAME = ("values", "multipliers", "prices", "residuals")


def save_solution(
    solution: SolutionRecord,
    directory: str | PathLike[str],
    *,
    excel: bool = False,
    write_more: Callable[[Path], object] | None = None,
) -> Path:
    """`write_more(folder)` adds files, such as the problems', to the same all-or-nothing write."""
    with atomic_folder(directory, "solution") as draft:
        write_solution(solution, draft, excel)
        if write_more is not None:
            write_more(draft)
    return Path(directory)


def write_solution(solution: SolutionRecord, folder: Path, excel: bool) -> None:
    from dmpc_pyomo.report.figures.plot import plot_solution

    summary = {"format_version": FORMAT_VERSION, "flowsheet": solution._outline.name}
    summary |= {field: getattr(solution, field) for field in _SCALARS}
    summary |= {} if solution.bound is None else {"bound": solution.bound}
    tables = {field: long_table(getattr(solution, field)) for field in _BY_NAME} | {"history": solution.history}
    if excel:
        write_workbook(folder / WORKBOOK, {"summary": summary_table(summary), **tables})
    for name, table in tables.items():
        write_csv(folder / f"{name}.csv", table)
    by_name = {field: {name: _encoded(entry) for name, entry in getattr(solution, field).items()} for field in _BY_NAME}
    rest = {"history": describe(solution.history, with_floats=True), **outline_fields(solution._outline)}
    write_document(folder / "solution.json", summary | by_name | rest)
    write_document(folder / "summary.json", solution_summary(solution))
    plot_solution(solution).savefig(folder / "plot.png")
    (folder / REPORT).write_bytes(solution_report(solution).encode())


def read_solution(folder: SavedFolder) -> dict[str, Any]:
    """The fields of the solution."""
    document = folder.document("solution.json")
    for table in (*_BY_NAME, "history"):
        folder.content(f"{table}.csv")  # only checked, so that a cut-off copy does not go unnoticed
    fields = {field: document[field] for field in _SCALARS} | {"bound": document.get("bound")}
    fields |= {field: {name: _decoded(entry) for name, entry in document[field].items()} for field in _BY_NAME}
    return fields | {"history": restore(document["history"]), "_outline": outline_from(document)}


def _encoded(entry: float | pd.Series) -> Any:
    if not isinstance(entry, pd.Series):
        return entry
    return {
        "time": entry.index.tolist(),
        "value": entry.tolist(),
        "name": entry.name,
        "dtype": str(entry.dtype),
    }


def _decoded(entry: Any) -> float | pd.Series:
    if not isinstance(entry, dict):
        return entry
    return pd.Series(entry["value"], pd.Index(entry["time"], name="time"), entry["dtype"], entry["name"])
