"""The files of a saved run."""

from __future__ import annotations

import math
from os import PathLike
from pathlib import Path
from typing import Any

from dmpc_pyomo.files.formats.documents import outline_fields, outline_from, write_document
from dmpc_pyomo.files.formats.folders import REPORT, atomic_folder
from dmpc_pyomo.files.formats.manifest import SavedFolder
from dmpc_pyomo.files.formats.tables import describe, restore, summary_table, write_csv
from dmpc_pyomo.files.formats.workbook import WORKBOOK, write_workbook
from dmpc_pyomo.report.page import run_report
from dmpc_pyomo.report.records import RunRecord

_TABLES = ("trajectories", "steps", "prices")
_IF_NOT_EMPTY = ("resources", "given_up")


def save_run(run: RunRecord, directory: str | PathLike[str], *, excel: bool = False) -> Path:
    with atomic_folder(directory, "run") as draft:
        write_run(run, draft, excel)
    return Path(directory)


def write_run(run: RunRecord, folder: Path, excel: bool) -> None:
    from dmpc_pyomo.report.figures.plot import plot_run

    tables = {name: getattr(run, name) for name in _TABLES}
    tables |= {name: getattr(run, name) for name in _IF_NOT_EMPTY if not getattr(run, name).empty}
    summary = run.summary()
    if excel:
        write_workbook(folder / WORKBOOK, {"summary": summary_table(summary), **tables})
    for name, table in tables.items():
        write_csv(folder / f"{name}.csv", table)
    # Scripts read the summary, and expect a number or null.
    nulls = {key: None for key, value in summary.items() if isinstance(value, float) and not math.isfinite(value)}
    write_document(folder / "summary.json", summary | nulls)
    write_document(
        folder / "run.json",
        {
            "strategy": run.strategy,
            "cost": run.cost,
            "build_seconds": run.build_seconds,
            **({"modelled": list(run.modelled)} if run.modelled else {}),
            **outline_fields(run._outline),
            **{name: describe(table) for name, table in tables.items()},
        },
    )
    plot_run(run).savefig(folder / "plot.png")
    (folder / REPORT).write_bytes(run_report(run).encode())


def read_run(folder: SavedFolder) -> dict[str, Any]:
    """The fields of the run. A table that was empty, or that its release did not have, keeps its default."""
    folder.document("summary.json")  # only checked: it shows a cut-off copy as well as any other file
    document = folder.document("run.json")
    tables = [*_TABLES, *(name for name in _IF_NOT_EMPTY if name in document)]
    return {
        **{name: document[name] for name in ("strategy", "cost", "build_seconds")},
        **{name: restore(document[name], folder.content(f"{name}.csv")) for name in tables},
        "modelled": tuple(document.get("modelled", ())),
        "_outline": outline_from(document),
    }
