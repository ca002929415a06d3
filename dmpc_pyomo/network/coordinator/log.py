"""A coordinator's record of its samples, as lines of CSV that are added as they happen."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.files.formats.append_log import append_lines
from dmpc_pyomo.files.formats.names import inert

FORMAT_VERSION = 1
SAMPLES = ("time", "status", "rounds", "seconds", "bytes_sent", "bytes_received", "malformed", "reason")
COUPLINGS = ("time", "coupling", "price", "use", "minimum", "capacity")


class CsvLog:
    """A file that a coordinator which has started again goes on with. Its last column is the format's version."""

    def __init__(self, path: Path, columns: Sequence[str]) -> None:
        self._path = path
        header = ",".join([*columns, "format_version"]) + "\n"
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("a+b") as file:
                file.seek(0)
                first = file.readline(len(header) + 1).replace(b"\r", b"")
            if first and first != header.encode():
                raise DmpcError(f"'{path}' is not a coordinator's record of this version. Choose another folder.")
            append_lines(path, "" if first else header)
        except OSError as error:
            raise DmpcError(f"Cannot write '{path}': {error.strerror}. Choose another folder.") from error

    def add(self, rows: Iterable[Sequence[Any]]) -> None:
        text = io.StringIO()
        for row in rows:
            cells = [inert(cell) if isinstance(cell, str) else cell for cell in row]
            csv.writer(text, lineterminator="\n").writerow([*cells, FORMAT_VERSION])
        append_lines(self._path, text.getvalue())
