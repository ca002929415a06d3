"""The record of a service on a live plant, which can be read while it grows.

live.jsonl starts with a line that names the columns. Each later line has fields of one sample, and overrides what
earlier lines said of that sample. A line that a kill or a full disk has cut short is passed over. While the service
runs, the folder's manifest has the kind "live". When it stops, the folder becomes an ordinary saved run as well.

A long record is cut into the parts of `live_parts.py`.
"""

from __future__ import annotations

import errno
import json
import math
import os
import time
from contextlib import ExitStack, suppress
from itertools import count
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo._stored import refuse_later_version
from dmpc_pyomo.files.checkpoint import decode, encode, read_checkpoint, write_checkpoint
from dmpc_pyomo.files.formats.append_log import append_lines
from dmpc_pyomo.files.formats.documents import damaged, outline_from
from dmpc_pyomo.files.formats.folder_lock import FolderLock
from dmpc_pyomo.files.formats.folders import REPORT, atomic_folder, check_destination, remove_drafts
from dmpc_pyomo.files.formats.manifest import JOURNAL, MANIFEST, read_manifest
from dmpc_pyomo.files.formats.sharing import patiently
from dmpc_pyomo.files.live_parts import (
    EARLIER,
    PARTS,
    RECORD,
    delete_oldest,
    has_samples,
    header_in,
    parts_in,
    size_of,
    start_a_part,
)
from dmpc_pyomo.files.run import Run
from dmpc_pyomo.files.run_tables import STEP_FIELDS, run_from_rows

FORMAT_VERSION = 1
KIND = "live"
CHECKPOINT = "live-checkpoint.json"
_HEALTH_FIELDS = {"health": str, "manual": str, "held": str, "missing": str, "gap": int}  # the first records lack them
_STEP_FIELDS = STEP_FIELDS | {"started": str, "written": int, "sample": int} | _HEALTH_FIELDS
_MOST_BYTES_TO_CONVERT = 20 << 20  # a longer record would hold up a stop, and take the memory that control never did
_NO_REPORT = "<!DOCTYPE html><title>No report yet</title><p>Run <code>dmpc report</code> on this folder.</p>\n"


class LiveRecord:
    """A folder that one service has to itself. Every method that writes raises OSError or DmpcError if it cannot."""

    def __init__(self, folder: Path, most_bytes: float = math.inf) -> None:
        """Raises DmpcError if the folder holds something else, or another service has it. It needs no free space."""
        self.folder = folder
        self._path = folder / RECORD
        self._most_bytes = most_bytes
        if not (self._path.is_file() or parts_in(folder)):
            check_destination(folder)
            is_result = (folder / MANIFEST).is_file() and read_manifest(folder / MANIFEST).kind != KIND
            if is_result or (folder / JOURNAL).exists():
                raise DmpcError(f"'{folder}' holds a result that is not of dmpc serve. Choose another with --out.")
        self._header: dict[str, Any] = {}
        self._lock = FolderLock(folder)
        self._goes_on = self._is_open = False
        with suppress(OSError):
            self._claim()

    def read_checkpoint(self) -> dict[str, Any] | None:
        return read_checkpoint(self.folder / CHECKPOINT) if (self.folder / CHECKPOINT).exists() else None

    def begin(self, header: dict[str, Any], goes_on: bool) -> None:
        """`header` has the strategy, the outline's fields, and the columns of each table."""
        own = {"kind": "dmpc-live", "format_version": FORMAT_VERSION, "is_limited": self._most_bytes < math.inf}
        self._header = json.loads(json.dumps(own | header))
        self._goes_on = goes_on
        self._open()

    def add(self, *lines: dict[str, Any]) -> None:
        self._open()
        if self._path.stat().st_size >= self._most_bytes / PARTS:
            with suppress(PermissionError):  # on Windows, while someone reads it
                start_a_part(self.folder, self._header)
                delete_oldest(self.folder, self._most_bytes)
        append_lines(self._path, "".join(json.dumps(line, default=encode) + "\n" for line in lines))

    def save_checkpoint(self, content: dict[str, Any]) -> None:
        self._open()
        write_checkpoint(self.folder / CHECKPOINT, content)

    def convert(self) -> None:
        """Write the tables, the plot and the report of an ordinary run, unless the record is very long."""
        if self._is_open and size_of([*parts_in(self.folder), self._path]) <= _MOST_BYTES_TO_CONVERT:
            run = read_live(self.folder)
            if len(run.steps):
                run.save(self.folder)

    def close(self) -> None:
        self._lock.release()

    def _claim(self) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        if not self._lock.take():
            raise DmpcError(f"Another service is writing to '{self.folder}'. Stop it, or use --out.")

    def _open(self) -> None:
        """A disk that is full at the start may have room later, so every write comes by here."""
        if self._is_open and self._path.exists():
            return
        self._claim()
        remove_drafts(self.folder)  # which a kill has left, since nobody else has the folder
        _mark_as_live(self.folder)
        earlier = header_in(self._path)
        if not (self._goes_on and (not self._path.exists() or self._keeps_columns_of(earlier))):
            self._set_aside()
        elif self._path.exists() and any(earlier.get(key) != self._header[key] for key in ("columns", "is_limited")):
            start_a_part(self.folder, self._header)
        if not self._path.exists():
            self._path.write_text(json.dumps(self._header) + "\n", encoding="utf-8")
        self._is_open = self._goes_on = True
        delete_oldest(self.folder, self._most_bytes)

    def _keeps_columns_of(self, earlier: dict[str, Any]) -> bool:
        with suppress(KeyError, TypeError, AttributeError):
            columns = self._header["columns"]
            are_kept = all(set(names) <= set(columns[table]) for table, names in earlier["columns"].items())
            return are_kept and earlier["format_version"] == FORMAT_VERSION
        return False

    def _set_aside(self) -> None:
        """Keep an earlier record, if it has a sample, as a run of its own in a subfolder."""
        patiently((self.folder / CHECKPOINT).unlink, missing_ok=True)
        files = parts_in(self.folder)
        if self._path.exists() and (files or has_samples(self._path)):
            files.append(self._path)
        if not files:
            patiently(self._path.unlink, missing_ok=True)
            return
        stem = time.strftime(f"{EARLIER}%Y%m%dT%H%M%SZ", time.gmtime(files[-1].stat().st_mtime))
        places = (self.folder / (f"{stem}-{number}" if number else stem) for number in count())
        place = next(one for one in places if not one.exists())
        _mark_as_live(place)
        for path in files:
            patiently(path.rename, place / path.name)


def _mark_as_live(folder: Path) -> None:
    """This also withdraws the tables and the report of an earlier stop, which no longer tell the whole run."""
    with atomic_folder(folder, KIND) as draft:
        (draft / REPORT).write_text(_NO_REPORT, encoding="utf-8")


def read_live(folder: Path) -> Run:
    """The run so far, or as much of it as its limit has left."""
    samples: dict[int, dict[str, Any]] = {}
    with ExitStack() as stack:
        files = _opened(folder, stack)
        headers = [_read_header(file) for file in files]
        header = headers[-1]
        columns = header["columns"]
        for file, own in zip(files, headers, strict=True):
            for line in file:
                with suppress(ValueError):
                    fields = json.loads(line, object_hook=decode)
                    if own["columns"] != columns:
                        fields |= _in_columns(fields, own["columns"], columns)
                    samples.setdefault(fields["sample"], {}).update(fields)
    blank = {name: kind() for name, kind in _HEALTH_FIELDS.items()}
    rows = [blank | samples[number] for number in sorted(samples) if "status" in samples[number]]
    end = (rows[-1] if rows else {}).get("end", np.full(len(columns["trajectories"]), np.nan))
    return run_from_rows(
        rows,
        end,
        columns,
        strategy=header["strategy"],
        outline=outline_from(header),
        build_seconds=header["build_seconds"],
        step_fields=_STEP_FIELDS,
        modelled=header.get("modelled", ()),
    )


def _opened(folder: Path, stack: ExitStack) -> list[BinaryIO]:
    """A record's files in their order. The newest is opened first, so that a part that starts meanwhile hides none."""
    newest: list[BinaryIO] = []
    with suppress(FileNotFoundError):
        newest.append(stack.enter_context((folder / RECORD).open("rb")))
    parts: list[BinaryIO] = []
    for path in parts_in(folder):
        with suppress(FileNotFoundError):
            parts.append(stack.enter_context(path.open("rb")))
    if not (parts or newest):
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(folder / RECORD))
    return parts + newest


def _read_header(file: BinaryIO) -> dict[str, Any]:
    try:
        header = json.loads(file.readline())
    except ValueError:
        raise damaged(Path(file.name)) from None
    refuse_later_version(Path(file.name), header["format_version"], FORMAT_VERSION)
    return header


def _in_columns(fields: dict[str, Any], old: dict[str, list[str]], new: dict[str, list[str]]) -> dict[str, Any]:
    """A line's rows, with NaN in the columns that the record has gained since."""
    tables = {key: "trajectories" if key == "end" else key for key in fields if key == "end" or key in old}
    rows = {}
    for key, table in tables.items():
        values = dict(zip(old[table], fields[key], strict=False))
        rows[key] = np.array([values.get(name, np.nan) for name in new[table]], dtype=float)
    return rows
