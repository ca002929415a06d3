"""The files of a live record, and the limit on their size.

live.jsonl is the one that grows. When it is full it becomes live.1.jsonl, live.2.jsonl and so on. Each has a first
line of its own, so the oldest can be deleted.
"""

from __future__ import annotations

import json
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from dmpc_pyomo.files.formats.folders import REPORT
from dmpc_pyomo.files.formats.manifest import MANIFEST

RECORD = "live.jsonl"
EARLIER = "until-"  # starts the name of an earlier record's subfolder
PARTS = 10  # in a record that has reached its limit, so that a deletion takes a tenth of it


def parts_in(folder: Path) -> list[Path]:
    """The closed parts of a record, with the oldest first."""
    parts = [path for path in folder.glob("live.*.jsonl") if path.stem.removeprefix("live.").isdecimal()]
    return sorted(parts, key=_number_of)


def _number_of(part: Path) -> int:
    return int(part.name.split(".")[1])


def size_of(files: Iterable[Path]) -> int:
    return sum(path.stat().st_size for path in files)


def header_in(path: Path) -> dict[str, Any]:
    """Empty if there is none."""
    with suppress(OSError, ValueError, TypeError), path.open("rb") as file:
        return dict(json.loads(file.readline()))
    return {}


def has_samples(path: Path) -> bool:
    with path.open("rb") as file:
        file.readline()
        return bool(file.read(64).strip())


def start_a_part(folder: Path, header: dict[str, Any]) -> None:
    """Close the file that grows, and put one with only the header in its place."""
    parts = parts_in(folder)
    number = _number_of(parts[-1]) + 1 if parts else 1
    draft = folder / f".dmpc-draft-{RECORD}"
    draft.write_text(json.dumps(header) + "\n", encoding="utf-8")
    (folder / RECORD).rename(folder / f"live.{number}.jsonl")
    draft.rename(folder / RECORD)


def delete_oldest(folder: Path, most_bytes: float) -> None:
    """Leave room for the file that grows. What was recorded with no limit is neither counted nor deleted."""
    earlier = sorted(folder.glob(f"{EARLIER}*"))
    files = [path for one in earlier for path in (*parts_in(one), one / RECORD)] + parts_in(folder)
    files = [path for path in files if header_in(path).get("is_limited")]
    excess = size_of(files) - most_bytes * (1 - 1 / PARTS)
    for path in files:
        if excess <= 0:
            break
        excess -= path.stat().st_size
        with suppress(PermissionError):  # on Windows, while someone reads it
            path.unlink()
            if path.parent != folder:
                _remove_if_emptied(path.parent)


def _remove_if_emptied(folder: Path) -> None:
    """It stays if the user has put something there."""
    if {path.name for path in folder.iterdir()} <= {MANIFEST, REPORT}:
        for path in folder.iterdir():
            path.unlink()
        folder.rmdir()
