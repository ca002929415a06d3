"""The files of a saved comparison."""

from __future__ import annotations

from os import PathLike
from pathlib import Path
from typing import Any

from dmpc_pyomo.files.formats.documents import FORMAT_VERSION, write_document
from dmpc_pyomo.files.formats.folders import REPORT, atomic_folder
from dmpc_pyomo.files.formats.manifest import SavedFolder, write_manifest
from dmpc_pyomo.files.formats.names import file_stems
from dmpc_pyomo.files.formats.tables import summary_table, write_csv
from dmpc_pyomo.files.formats.workbook import WORKBOOK, write_workbook
from dmpc_pyomo.files.run import Run
from dmpc_pyomo.files.run_files import read_run, write_run
from dmpc_pyomo.files.solution import Solution
from dmpc_pyomo.files.solution_files import read_solution, write_solution
from dmpc_pyomo.report.page import comparison_report
from dmpc_pyomo.report.ranking import Runs, comparison_table, labelled


def save_comparison(
    runs: Runs, directory: str | PathLike[str], *, excel: bool = False, left_out: dict[str, str] | None = None
) -> Path:
    """`left_out` says why some strategies have no result."""
    from dmpc_pyomo.report.figures.glyphs import one_warning

    by_label = labelled(runs)
    with atomic_folder(directory, "comparison") as draft, one_warning():
        write_comparison(by_label, draft, excel, left_out or {})
    return Path(directory)


def write_comparison(runs: dict[str, Any], folder: Path, excel: bool, left_out: dict[str, str]) -> None:
    from dmpc_pyomo.report.figures.plot import plot_comparison

    table = comparison_table(runs)
    if excel:
        about = summary_table({"format_version": FORMAT_VERSION})
        write_workbook(folder / WORKBOOK, {"comparison": table, "summary": about})
    write_csv(folder / "comparison.csv", table)
    stems = file_stems(runs)
    for label, run in runs.items():
        subfolder = folder / stems[label]
        subfolder.mkdir()
        if isinstance(run, Run):
            write_run(run, subfolder, excel)
        else:
            write_solution(run, subfolder, excel)
        write_manifest(subfolder, "run" if isinstance(run, Run) else "solution")
    entries = [{"label": label, "folder": stem} for label, stem in stems.items()]
    write_document(folder / "comparison.json", {"runs": entries, "left_out": list(left_out.items())})
    plot_comparison(runs).savefig(folder / "plot.png")
    (folder / REPORT).write_bytes(comparison_report(runs, left_out, stems).encode())


def read_comparison(folder: SavedFolder) -> dict[str, Any]:
    entries = folder.document("comparison.json")["runs"]
    folder.content("comparison.csv")  # only checked
    parts = {entry["label"]: folder.subfolder(entry["folder"]) for entry in entries}
    return {
        label: Run(**read_run(part)) if part.manifest.kind == "run" else Solution(**read_solution(part))
        for label, part in parts.items()
    }


def read_left_out(folder: SavedFolder) -> dict[str, str]:
    """Why some strategies have no result."""
    return dict(folder.document("comparison.json").get("left_out", []))
