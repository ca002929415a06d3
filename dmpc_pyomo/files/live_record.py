"""The record of a service on a live plant, which can be read while it grows.

live.jsonl starts with a line that names the columns. Each later line has fields of one sample, and overrides what
earlier lines said of that sample. A line that a kill or a full disk has cut short is passed over. While the service
runs, the folder's manifest has the kind "live". When it stops, the folder becomes an ordinary saved run as well.
"""

from __future__ import annotations

import json
import os
import sys
import time
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo._stored import refuse_later_version
from dmpc_pyomo.files.checkpoint import decode, encode, read_checkpoint, write_checkpoint
from dmpc_pyomo.files.formats.append_log import append_lines, try_lock
from dmpc_pyomo.files.formats.documents import damaged, outline_from
from dmpc_pyomo.files.formats.folders import REPORT, atomic_folder, check_destination
from dmpc_pyomo.files.formats.manifest import JOURNAL, MANIFEST, read_manifest
from dmpc_pyomo.files.run import Run
from dmpc_pyomo.files.run_tables import STEP_FIELDS, run_from_rows

FORMAT_VERSION = 1
KIND, RECORD, CHECKPOINT = "live", "live.jsonl", "live-checkpoint.json"
_STEP_FIELDS = STEP_FIELDS | {"started": str, "written": int}
_MOST_BYTES_TO_CONVERT = 20 << 20  # a longer record would hold up a stop, and take the memory that control never did
_NO_REPORT = "<!DOCTYPE html><title>No report yet</title><p>Run <code>dmpc report</code> on this folder.</p>\n"


class LiveRecord:
    """A folder that one service has to itself. Every method that writes raises OSError or DmpcError if it cannot."""

    def __init__(self, folder: Path) -> None:
        """Raises DmpcError if the folder holds something else, or another service has it. It needs no free space."""
        self.folder = folder
        self._path = folder / RECORD
        if not self._path.is_file():
            check_destination(folder)
            is_result = (folder / MANIFEST).is_file() and read_manifest(folder / MANIFEST).kind != KIND
            if is_result or (folder / JOURNAL).exists():
                raise DmpcError(f"'{folder}' holds a result that is not of dmpc serve. Choose another with --out.")
        self._header: dict[str, Any] = {}
        self._lock: int | None = None
        self._goes_on = self._is_open = False
        with suppress(OSError):
            self._claim()

    def read_checkpoint(self) -> dict[str, Any] | None:
        return read_checkpoint(self.folder / CHECKPOINT) if (self.folder / CHECKPOINT).exists() else None

    def begin(self, header: dict[str, Any], goes_on: bool) -> None:
        """`header` has the strategy, the outline's fields, and the columns of each table."""
        self._header = json.loads(json.dumps({"kind": "dmpc-live", "format_version": FORMAT_VERSION, **header}))
        self._goes_on = goes_on
        self._open()

    def add(self, *lines: dict[str, Any]) -> None:
        self._open()
        append_lines(self._path, "".join(json.dumps(line, default=encode) + "\n" for line in lines))

    def save_checkpoint(self, content: dict[str, Any]) -> None:
        self._open()
        write_checkpoint(self.folder / CHECKPOINT, content)

    def convert(self) -> None:
        """Write the tables, the plot and the report of an ordinary run, unless the record is very long."""
        if self._is_open and self._path.stat().st_size <= _MOST_BYTES_TO_CONVERT:
            run = read_live(self.folder)
            if len(run.steps):
                run.save(self.folder)

    def close(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def _claim(self) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        if self._lock is None and sys.platform != "win32":  # where a folder cannot be opened
            self._lock = os.open(self.folder, os.O_RDONLY)
            if not try_lock(self._lock):
                self.close()
                raise DmpcError(f"Another service is writing to '{self.folder}'. Stop it, or use --out.")

    def _open(self) -> None:
        """A disk that is full at the start may have room later, so every write comes by here."""
        if self._is_open and self._path.exists():
            return
        self._claim()
        _mark_as_live(self.folder)
        if self._path.exists() and not (self._goes_on and self._has_same_columns()):
            self._set_aside()
        if not self._path.exists():
            self._path.write_text(json.dumps(self._header) + "\n", encoding="utf-8")
        self._is_open = True

    def _has_same_columns(self) -> bool:
        with self._path.open("rb") as file, suppress(ValueError, KeyError, TypeError):
            header = json.loads(file.readline())
            return all(header[key] == self._header[key] for key in ("format_version", "columns"))
        return False

    def _set_aside(self) -> None:
        """Keep an earlier record, if it has a sample, as a run of its own in a subfolder."""
        (self.folder / CHECKPOINT).unlink(missing_ok=True)
        with self._path.open("rb") as file:
            file.readline()
            has_samples = bool(file.read(64).strip())
        if not has_samples:
            self._path.unlink()
            return
        stem = time.strftime("until-%Y%m%dT%H%M%SZ", time.gmtime(self._path.stat().st_mtime))
        places = (self.folder / (f"{stem}-{number}" if number else stem) for number in count())
        place = next(one for one in places if not one.exists())
        _mark_as_live(place)
        self._path.rename(place / RECORD)


def _mark_as_live(folder: Path) -> None:
    """This also withdraws the tables and the report of an earlier stop, which no longer tell the whole run."""
    with atomic_folder(folder, KIND) as draft:
        (draft / REPORT).write_text(_NO_REPORT, encoding="utf-8")


def read_live(folder: Path) -> Run:
    """The run so far."""
    path = folder / RECORD
    samples: dict[int, dict[str, Any]] = {}
    with path.open("rb") as file:
        try:
            header = json.loads(file.readline())
        except ValueError:
            raise damaged(path) from None
        refuse_later_version(path, header["format_version"], FORMAT_VERSION)
        for line in file:
            with suppress(ValueError):
                fields = json.loads(line, object_hook=decode)
                samples.setdefault(fields["sample"], {}).update(fields)
    rows = [samples[number] for number in sorted(samples) if "status" in samples[number]]
    columns = header["columns"]
    end = (rows[-1] if rows else {}).get("end", np.full(len(columns["trajectories"]), np.nan))
    return run_from_rows(
        rows,
        end,
        columns,
        strategy=header["strategy"],
        outline=outline_from(header),
        build_seconds=header["build_seconds"],
        step_fields=_STEP_FIELDS,
    )
