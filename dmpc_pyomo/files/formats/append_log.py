"""What the logs that must survive a kill have in common: a run's journal, a live record and a coordinator's log."""

from __future__ import annotations

import os
import sys
from pathlib import Path


def append_lines(path: Path, text: str) -> None:
    """Add whole lines. A line that a kill or a full disk cut short is ended first, so that it swallows no other."""
    with path.open("a+b") as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(max(size - 1, 0))
        is_torn = size > 0 and file.read(1) != b"\n"
        file.write(b"\n" * is_torn + text.encode())


def try_lock(descriptor: int) -> bool:
    """Whether no other process has the lock on this file or folder. It is then ours until the descriptor is closed."""
    if sys.platform == "win32":
        return True
    import fcntl

    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:  # some network drives have no locks
        pass
    return True
