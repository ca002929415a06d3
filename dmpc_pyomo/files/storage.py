"""Loading saved results without the flowsheet's code."""

from __future__ import annotations

from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any

from dmpc_pyomo._errors import DmpcError, listing
from dmpc_pyomo.files.comparison_files import read_comparison, read_left_out
from dmpc_pyomo.files.fit import Fit, read_fit
from dmpc_pyomo.files.formats.documents import damaged
from dmpc_pyomo.files.formats.folders import replace_report
from dmpc_pyomo.files.formats.manifest import MANIFEST, SavedFolder, as_path
from dmpc_pyomo.files.live_record import read_live
from dmpc_pyomo.files.replay import Replay, read_replay
from dmpc_pyomo.files.run import Run
from dmpc_pyomo.files.run_files import read_run
from dmpc_pyomo.files.solution import Solution
from dmpc_pyomo.files.solution_files import read_solution
from dmpc_pyomo.report.fitting import fit_report, replay_report
from dmpc_pyomo.report.page import comparison_report, run_report, solution_report

_READERS: dict[str, Callable[[SavedFolder], Any]] = {
    "run": lambda folder: Run(**read_run(folder)),
    "solution": lambda folder: Solution(**read_solution(folder)),
    "comparison": read_comparison,
    "live": lambda folder: read_live(folder.path),
    "fit": read_fit,
    "replay": read_replay,
}


def load(directory: str | PathLike[str]) -> Run | Solution | Fit | Replay:
    """Read back a saved run, fit or replay, or an exported solution.

    Args:
        directory: A folder that a `save`, `Solution.export` or the command wrote.

    Returns:
        The result, equal to the one that was saved.

    Raises:
        DmpcError: A file is missing, edited or from a later version, or the folder holds a comparison.

    Example:
        ```python
        dmpc.simulate(flowsheet, steps=2).save("first")
        run = dmpc.load("first")
        ```
    """
    result = read_result(directory)
    if isinstance(result, dict):
        subfolders = [str(Path(directory, stem)) for stem in _subfolders(directory)]
        raise DmpcError(f"'{directory}' holds a comparison. Load one of its runs: {listing(subfolders, 8)}.")
    return result


def read_result(directory: str | PathLike[str]) -> Run | Solution | Fit | Replay | dict[str, Any]:
    """Whatever the folder holds. A comparison comes as its runs, by label."""
    path = as_path(directory)
    try:
        folder = SavedFolder(path)
        return _READERS[folder.manifest.kind](folder)
    except OSError as error:
        raise DmpcError(f"Cannot read '{path}': {error}. Check the path and its permissions.") from error
    except (KeyError, TypeError, ValueError, AttributeError) as error:  # sound JSON of another shape
        raise damaged(path / MANIFEST) from error


def rewrite_report(directory: str | PathLike[str]) -> Path:
    """Write report.html again from a saved result, and return its path."""
    result = read_result(directory)
    if isinstance(result, Run):
        page = run_report(result)
    elif isinstance(result, Solution):
        page = solution_report(result)
    elif isinstance(result, Fit):
        page = fit_report(result)
    elif isinstance(result, Replay):
        page = replay_report(result)
    else:
        folders = dict(zip(result, _subfolders(directory), strict=True))
        page = comparison_report(result, read_left_out(SavedFolder(Path(directory))), folders)
    return replace_report(Path(directory), page)


def _subfolders(directory: str | PathLike[str]) -> list[str]:
    return [entry["folder"] for entry in SavedFolder(Path(directory)).document("comparison.json")["runs"]]
