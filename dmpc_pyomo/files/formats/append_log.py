"""What the logs that must survive a kill have in common: a run's journal, a live record and a coordinator's log."""

from __future__ import annotations

import os
from pathlib import Path


def append_lines(path: Path, text: str) -> None:
    """Add whole lines. A line that a kill or a full disk cut short is ended first, so that it swallows no other."""
    with path.open("a+b") as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(max(size - 1, 0))
        is_torn = size > 0 and file.read(1) != b"\n"
        file.write(b"\n" * is_torn + text.encode())
