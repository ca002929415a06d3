"""The list of the files that we wrote in a folder, and reading them with their checksums."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from os import PathLike
from pathlib import Path, PureWindowsPath
from typing import Any

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.files.formats.documents import damaged, parse_document, write_document

MANIFEST = "dmpc-manifest.json"
# A complete result that a save was still moving into place. Its files override the folder's.
PENDING = ".dmpc-pending"
JOURNAL, CHECKPOINT = "journal.jsonl", "checkpoint.json"  # of an unfinished run


@dataclass(frozen=True)
class Manifest:
    kind: str
    files: dict[str, str]  # relative path -> SHA-256


def as_path(directory: str | PathLike[str]) -> Path:
    if not isinstance(directory, str | PathLike) or directory == "" or "\0" in str(directory):
        raise DmpcError(f"{directory!r} is not the path of a folder. Give one such as 'runs/first'.")
    return Path(directory)


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def write_manifest(folder: Path, kind: str) -> None:
    paths = sorted(path for path in folder.rglob("*") if path.is_file())
    files = {path.relative_to(folder).as_posix(): checksum(path) for path in paths}
    write_document(folder / MANIFEST, {"kind": kind, "files": files})


def read_manifest(path: Path) -> Manifest:
    document = parse_document(path.read_bytes(), path)
    kind = document.get("kind")
    files = document.get("files")
    if not isinstance(kind, str) or not isinstance(files, dict) or not all(map(_stays_inside, files)):
        raise damaged(path)
    return Manifest(kind, files)


def _stays_inside(name: str) -> bool:
    path = PureWindowsPath(name)  # splits at both kinds of slash, and sees drives
    return bool(path.parts) and not path.anchor and ".." not in path.parts and "\0" not in name


class SavedFolder:
    """Reads a saved result's files, refusing any that differs from what was written."""

    def __init__(self, path: Path, overrides: tuple[Path, ...] = ()) -> None:
        self.path = path
        self._roots = (*overrides, path / PENDING, path)
        if not self._locate(MANIFEST).is_file():
            if (path / JOURNAL).is_file():
                raise DmpcError(f"'{path}' holds an unfinished run. Give its 'dmpc run' command again with --resume.")
            cause = f"it has no {MANIFEST}" if path.is_dir() else "there is no such folder"
            raise DmpcError(
                f"'{path}' is not a saved result: {cause}. Give the folder that a finished run, comparison "
                "or export was saved to."
            )
        self.manifest = read_manifest(self._locate(MANIFEST))

    def subfolder(self, name: str) -> SavedFolder:
        if f"{name}/{MANIFEST}" not in self.manifest.files:
            raise damaged(self.path / MANIFEST)
        return SavedFolder(self.path / name, (self.path / PENDING / name,))

    def content(self, name: str) -> bytes:
        return self._verified(name, self._read(name))

    def document(self, name: str) -> dict[str, Any]:
        content = self._read(name)
        document = parse_document(content, self.path / name)  # a later version is the likelier cause
        self._verified(name, content)
        return document

    def _locate(self, name: str) -> Path:
        return next((root / name for root in self._roots if (root / name).exists()), self.path / name)

    def _read(self, name: str) -> bytes:
        path = self._locate(name)
        if not path.is_file():
            raise DmpcError(f"'{path}' is missing. Copy the whole folder, or save the result again.")
        return path.read_bytes()

    def _verified(self, name: str, content: bytes) -> bytes:
        # Git and mail may change line ends, which changes no value.
        digest = hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()
        if digest != self.manifest.files.get(name):
            raise damaged(self.path / name)
        return content
