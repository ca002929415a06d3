"""Writing a result folder all or nothing, beside whatever the user keeps in it.

Files are written to a hidden folder, and one rename of that folder commits them. They are then moved
into place. If that is interrupted, readers still see the whole new result, and the next save finishes it.
The folder itself is never swapped: it may be a working directory, or hold a journal that is open.
"""

from __future__ import annotations

import math
import os
import shutil
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from os import PathLike
from pathlib import Path

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.files.formats.folder_lock import LOCK
from dmpc_pyomo.files.formats.manifest import (
    CHECKPOINT,
    JOURNAL,
    MANIFEST,
    PENDING,
    as_path,
    checksum,
    read_manifest,
    write_manifest,
)
from dmpc_pyomo.files.formats.sharing import patiently

REPORT = "report.html"
_DRAFT = ".dmpc-draft-"
_ABANDONED_SECONDS = 3600
_DESKTOP_LITTER = (".DS_Store", "Thumbs.db", "desktop.ini")


def check_destination(directory: str | PathLike[str]) -> Path:
    """Refuse a folder that a save would refuse. Call it before a long run; it writes nothing."""
    folder = as_path(directory)
    with _explained(folder):
        nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
        if not nearest.is_dir():
            raise DmpcError(f"'{nearest}' is a file, not a folder. Choose another place for the results.")
        if not os.access(nearest, os.W_OK):
            raise DmpcError(f"'{nearest}' is read-only. Choose another place for the results.")
        for manifest in (folder / PENDING / MANIFEST, folder / MANIFEST):
            if manifest.is_file():
                read_manifest(manifest)
                return folder
        foreign = next(_foreign_files(folder), None) if folder.is_dir() else None
    if foreign is not None:
        raise DmpcError(
            f"'{folder}' holds something else ('{foreign.relative_to(folder)}'), so it is not overwritten. "
            "Choose a new or empty folder."
        )
    return folder


@contextmanager
def atomic_folder(directory: str | PathLike[str], kind: str) -> Iterator[Path]:
    """Yield an empty folder, whose files replace the result in `directory` if the block ends normally."""
    folder = check_destination(directory)
    was_there = folder.exists()
    draft = new_draft(folder)
    with _explained(folder):
        try:
            draft.mkdir(parents=True)
            _finish_pending(folder)
            remove_drafts(folder, _ABANDONED_SECONDS)
            yield draft
            write_manifest(draft, kind)
            _check_room(folder, draft)
            _flush(draft)
            patiently(draft.rename, folder / PENDING)
        except BaseException:
            shutil.rmtree(draft, ignore_errors=True)
            if not was_there:
                with suppress(OSError):
                    folder.rmdir()
            raise
        _finish_pending(folder)


def replace_report(folder: Path, page: str) -> Path:
    draft = new_draft(folder)
    with _explained(folder):
        try:
            _finish_pending(folder)
            draft.write_bytes(page.encode())
            return patiently(draft.replace, folder / REPORT)
        finally:
            draft.unlink(missing_ok=True)


def new_draft(folder: Path) -> Path:
    """A name for a file or a folder that is not complete yet."""
    return folder / f"{_DRAFT}{uuid.uuid4().hex}"


def remove_drafts(folder: Path, older_than: float = -math.inf) -> None:
    """Those that a kill has left. Without the folder's lock, give an age in seconds that none in use can have."""
    for draft in folder.glob(f"{_DRAFT}*"):
        with suppress(OSError):
            if time.time() - draft.lstat().st_mtime <= older_than:
                continue
            if draft.is_dir():
                shutil.rmtree(draft)
            else:
                draft.unlink()


@contextmanager
def _explained(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise DmpcError(
            f"Cannot write to '{folder}': {error}. Check the free space and the permissions, and close "
            "any program that has its files open."
        ) from error


def _foreign_files(folder: Path) -> Iterator[Path]:
    for path in folder.iterdir():
        if path.name.startswith((_DRAFT, PENDING)) or path.name in (JOURNAL, CHECKPOINT, LOCK, *_DESKTOP_LITTER):
            continue
        if path.is_dir() and not path.is_symlink():
            yield from _foreign_files(path)
        else:
            yield path


def _our_files(folder: Path) -> dict[str, str]:
    return read_manifest(folder / MANIFEST).files if (folder / MANIFEST).is_file() else {}


def _is_reached_directly(folder: Path, name: str) -> bool:
    """False if a link or a file stands where a subfolder should."""
    parents = (folder / parent for parent in Path(name).parents[:-1])
    return not any(parent.is_symlink() or parent.is_file() for parent in parents)


def _check_room(folder: Path, draft: Path) -> None:
    ours = {name.lower() for name in _our_files(folder)}
    for name in _our_files(draft):
        target = folder / name
        is_taken = target.is_dir() or (os.path.lexists(target) and name.lower() not in ours)
        if is_taken or not _is_reached_directly(folder, name):
            raise DmpcError(
                f"Saving to '{folder}' needs the name '{name}', where you have something of your own. "
                "Move that away, or choose another folder."
            )


def _flush(draft: Path) -> None:
    for name in (*_our_files(draft), MANIFEST):
        with (draft / name).open("r+b") as file:
            os.fsync(file.fileno())


def _finish_pending(folder: Path) -> None:
    """Move a committed result into place. Safe to repeat from any point."""
    pending = folder / PENDING
    if pending.is_symlink():
        raise DmpcError(f"'{pending}' is a link, and saving needs that name. Remove it.")
    if (pending / MANIFEST).is_file():
        old = _our_files(folder)
        new = _our_files(pending)
        for name in old.keys() - new.keys():
            _retire(folder, name, old[name])
        for name in new:
            if (pending / name).exists() and _is_reached_directly(folder, name):
                _retire(folder, name, old.get(name))
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                patiently((pending / name).replace, folder / name)
        patiently((pending / MANIFEST).replace, folder / MANIFEST)
    if pending.exists():
        shutil.rmtree(pending)


def _retire(folder: Path, name: str, written: str | None) -> None:
    """Remove a file of the earlier result, but keep it under another name if the user has changed it."""
    path = folder / name
    if not _is_reached_directly(folder, name) or not path.is_file():
        return
    if path.name == REPORT or checksum(path) == written:
        patiently(path.unlink)
        for parent in Path(name).parents[:-1]:
            with suppress(OSError):  # not empty
                (folder / parent).rmdir()
    else:
        spares = (path.with_stem(f"{path.stem}.edited-{number}") for number in count(1))
        patiently(path.rename, next(spare for spare in spares if not os.path.lexists(spare)))
