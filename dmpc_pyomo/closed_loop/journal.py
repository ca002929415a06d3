"""The files from which an unfinished run goes on.

journal.jsonl has a line with the run's arguments, and then a line for each finished sample. checkpoint.json has
the controller and the plant after one of those samples. Later samples are run again, and come out the same.
"""

from __future__ import annotations

import hashlib
import json
import os
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo._stored import from_stored, refuse_later_version, to_stored
from dmpc_pyomo.closed_loop.simulation import RunSample, Simulation
from dmpc_pyomo.files.checkpoint import decode, encode, read_checkpoint, write_checkpoint
from dmpc_pyomo.files.formats.folder_lock import FolderLock
from dmpc_pyomo.files.formats.folders import remove_drafts
from dmpc_pyomo.files.formats.manifest import CHECKPOINT, JOURNAL, MANIFEST
from dmpc_pyomo.files.formats.sharing import patiently

FORMAT_VERSION = 1
_KIND = "dmpc-journal"
_WORK_PER_CHECKPOINT = 10  # so that checkpoints take a tenth of a run's time at most
_LONGEST_SHOWN = 60
_STORED_RECORD = "values prices status rounds seconds residual cost reason resources given_up"

# These two arguments are hashes of the compiled problems. Raise the edition when the compiler comes to give an
# unchanged flowsheet other tapes, starting values or penalties. The releases wrote none, which counts as 1.
OF_FLOWSHEET, OF_PLANT = "the flowsheet's equations and numbers", "the plant's equations and numbers"
_COMPILER_EDITION = 2
_SAME_RESULT = 1e-4  # of a column's values: two editions that solve the same sample agree to the solvers' tolerance


class Journal:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._path = folder / JOURNAL
        self._checkpoint = folder / CHECKPOINT
        self._file: IO[bytes] | None = None
        self._lock = FolderLock(folder)
        self._digest = hashlib.sha256()
        self._next_checkpoint = 0.0
        self.is_beside_a_result = False  # an earlier, finished one, which part of a run must not replace

    def __enter__(self) -> Journal:
        return self

    def __exit__(self, *exception: object) -> None:
        self._close()
        self._lock.release()

    def _close(self) -> None:
        if self._file is not None:
            with suppress(OSError):  # a full disk has been reported already
                self._file.close()

    def is_unfinished(self) -> bool:
        """Whether the folder has something that a new start would destroy."""
        with self._explained():
            if self._checkpoint.exists() or not self._path.exists():
                return self._checkpoint.exists()
            with self._path.open("rb") as file:
                header = file.readline()
                return bool(file.read(1) or (header and _KIND.encode() not in header))

    def refuse_unfinished(self) -> None:
        if self.is_unfinished():
            raise DmpcError(
                f"'{self._folder}' holds an unfinished run. Add --resume to go on with it or --restart to "
                "discard it, or choose another folder with --out."
            )

    def start(self, arguments: Mapping[str, Any]) -> None:
        with self._explained():
            self.is_beside_a_result = (self._folder / MANIFEST).exists()
            with suppress(OSError, ValueError, KeyError, TypeError), self._path.open("rb") as discarded:
                self.is_beside_a_result &= json.loads(discarded.readline())["is_beside_a_result"]
            file = self._open()
            self._checkpoint.unlink(missing_ok=True)
            file.truncate(0)
            header = {"kind": _KIND, "format_version": FORMAT_VERSION, "arguments": _as_text(arguments)}
            header |= {"is_beside_a_result": self.is_beside_a_result, "compiler_edition": _COMPILER_EDITION}
            self._append(json.dumps(header))

    def resume(self, simulation: Simulation, arguments: Mapping[str, Any]) -> None:
        with self._explained():
            if not self._path.exists():
                raise _damaged(self._path)
            file = self._open()
            header, lines, checkpoint = read_unfinished(self._path, self._checkpoint)
            then = header["arguments"]
            now = _as_text(arguments)
            records = records_from(lines[1:])
            hashes = {name: now[name] for name in (OF_FLOWSHEET, OF_PLANT)}
            if header.get("compiler_edition") != _COMPILER_EDITION and then != now == then | hashes:
                then = now if _starts_alike(simulation, records) else then
            self._refuse_other(then, now)
            self.is_beside_a_result = header["is_beside_a_result"]
            if checkpoint is not None:
                simulation.loop.restore(checkpoint["controller"], str(self._checkpoint))
                simulation.restore(checkpoint["simulation"], records)
            # The last line is written anew, since it may be torn.
            kept = "".join(f"{line}\n" for line in lines[:-1]).encode()
            file.truncate(len(kept))
            self._digest.update(kept)
            self._append(lines[-1])

    def add(self, simulation: Simulation) -> None:
        """Record the sample that has just ended."""
        line = json.dumps(to_stored(simulation.records[-1], _STORED_RECORD), default=encode)
        earlier = self._digest.hexdigest()
        with self._explained():
            file = self._append(line)
            started = time.perf_counter()
            if started < self._next_checkpoint:
                return
            os.fsync(file.fileno())
        content = {
            "journal": {"samples": len(simulation.records), "earlier_sha256": earlier, "last_line": line},
            "controller": simulation.loop.snapshot(),
            "simulation": simulation.snapshot(),
        }
        write_checkpoint(self._checkpoint, content)
        self._next_checkpoint = started + _WORK_PER_CHECKPOINT * (time.perf_counter() - started)

    def remove(self) -> None:
        self._close()
        with self._explained():
            patiently(self._checkpoint.unlink, missing_ok=True)
            patiently(self._path.unlink, missing_ok=True)
            remove_drafts(self._folder)  # of a checkpoint that was being written at a kill

    def _open(self) -> IO[bytes]:
        self._folder.mkdir(parents=True, exist_ok=True)
        if not self._lock.take():
            raise DmpcError(f"Another run is writing to '{self._folder}'. Wait, or use another --out.")
        self._file = self._path.open("ab")
        return self._file

    def _append(self, line: str) -> IO[bytes]:
        assert self._file is not None
        content = f"{line}\n".encode()
        self._file.write(content)
        self._file.flush()
        self._digest.update(content)
        return self._file

    def _refuse_other(self, then: dict[str, str], now: dict[str, str]) -> None:
        for name in then | now:
            old = then.get(name, "None")
            new = now.get(name, "None")
            if old != new:
                values = f" ({old} then, {new} now)" if max(len(old), len(new)) <= _LONGEST_SHOWN else ""
                raise DmpcError(
                    f"The unfinished run in '{self._folder}' differs in {name}{values}. Give the command as it "
                    "was, or use --restart in place of --resume to discard that run."
                )

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise DmpcError(f"Cannot use '{self._path}': {error}. Check the free space and the permissions.") from error


def read_unfinished(path: Path, checkpoint_path: Path) -> tuple[dict[str, Any], list[str], dict[str, Any] | None]:
    """The journal's header, its lines up to the checkpoint, and the checkpoint if one was written."""
    lines = path.read_bytes().decode(errors="replace").split("\n")
    try:
        header = json.loads(lines[0])
        if header["kind"] != _KIND:
            raise _damaged(path)
        refuse_later_version(path, header["format_version"], FORMAT_VERSION)
        if not checkpoint_path.exists():
            return header, lines[:1], None
        checkpoint = read_checkpoint(checkpoint_path)
        reached = checkpoint["journal"]
        earlier = lines[: reached["samples"]]
        if hashlib.sha256("".join(f"{line}\n" for line in earlier).encode()).hexdigest() != reached["earlier_sha256"]:
            raise _damaged(path)
        return header, [*earlier, reached["last_line"]], checkpoint
    except (ValueError, KeyError, TypeError) as error:
        raise _damaged(path) from error


def records_from(lines: list[str]) -> list[RunSample]:
    return [from_stored(RunSample, _STORED_RECORD, json.loads(line, object_hook=decode)) for line in lines]


def _starts_alike(simulation: Simulation, records: list[RunSample]) -> bool:
    """Whether the first sample comes out as it did. That stands in for hashes of another edition."""
    if not records:
        return True
    first = simulation.step().values
    recorded = np.array([record.values for record in records])
    if first.shape != recorded[0].shape:
        return False
    margin = _SAME_RESULT * np.nan_to_num(np.abs(recorded)).max(axis=0)
    return bool(np.isclose(first, recorded[0], rtol=_SAME_RESULT, atol=margin + 1e-9, equal_nan=True).all())


def _as_text(arguments: Mapping[str, Any]) -> dict[str, str]:
    return {
        name: " ".join(f"{key}={value[key]!r}" for key in sorted(value)) or "none"
        if isinstance(value, dict)
        else str(value)
        for name, value in arguments.items()
    }


def _damaged(path: Path) -> DmpcError:
    return DmpcError(f"'{path}' is missing, damaged or of another run. Use --restart to run from the beginning.")
