"""The cells of whatever holds a table: a file, a DataFrame, a run, or a run's folder."""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.files.formats.manifest import MANIFEST
from dmpc_pyomo.files.run import Run
from dmpc_pyomo.files.storage import load
from dmpc_pyomo.scenarios.frame import frame_table
from dmpc_pyomo.scenarios.header import SignalNames
from dmpc_pyomo.scenarios.table import MAX_FILE_BYTES, CellTable, check_bytes
from dmpc_pyomo.scenarios.text import text_table
from dmpc_pyomo.scenarios.workbook import workbook_table


def is_run(source: Any) -> bool:
    with suppress(OSError, TypeError):  # what is no folder is refused when it is read as a file
        return isinstance(source, Run) or Path(source, MANIFEST).is_file()
    return False


def cell_table(source: Any, noun: str, names: SignalNames) -> CellTable:
    """`noun` is what messages call the table."""
    if is_run(source):
        return frame_table(_run_frame(source), f"The {noun}", names)
    if isinstance(source, pd.DataFrame):
        return frame_table(source, f"The {noun}", names)
    if isinstance(source, str | os.PathLike):
        return _file_table(Path(source), f"The {noun} '{source}'", names)
    raise DmpcError(
        f"A {noun} is a DataFrame or the path of a CSV or .xlsx file, not a {type(source).__name__}. It may also be "
        "a dmpc.Data, a Run or a run's folder."
    )


def _run_frame(source: Any) -> pd.DataFrame:
    """The trajectories, with a second row of names for their units."""
    run = source if isinstance(source, Run) else load(source)
    if not isinstance(run, Run):
        raise DmpcError(f"'{source}' holds a solution, which is a plan. Give the folder of a run or of a live record.")
    frame = run.trajectories
    if "started" in run.steps:
        # In a live record the model supplies the last row, and the estimator the states that have no sensor.
        estimated = [name for name in frame if frame[name].iloc[:-1].equals(frame.iloc[:-1].get(f"{name}.estimate"))]
        frame = frame.iloc[:-1].drop(columns=estimated)
    details = run._outline.details
    columns = pd.MultiIndex.from_tuples([(name, details.units.get(name, "")) for name in frame])
    time = f"time [{details.time_unit}]" if details.time_unit else "time"
    return frame.set_axis(columns, axis="columns").rename_axis(time)


def _file_table(path: Path, origin: str, names: SignalNames) -> CellTable:
    try:
        check_bytes(origin, path.stat().st_size)
        with path.open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)  # a pipe states no size
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise DmpcError(f"{origin} cannot be read: {cause}. Give the path of a CSV or .xlsx file.") from error
    check_bytes(origin, len(content))
    if content.startswith(b"PK\x03\x04"):
        return workbook_table(content, origin, names)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise DmpcError(f"{origin} is an old .xls workbook, or has a password. Save it as plain .xlsx or CSV.")
    return text_table(content, origin, names)
