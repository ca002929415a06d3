"""One writer to a folder. The system takes the lock back when a process ends, however it ends."""

from __future__ import annotations

import os
import sys
from contextlib import ExitStack
from pathlib import Path

import filelock

LOCK = ".dmpc-lock"


class FolderLock:
    """The lock is on the folder itself, which needs no free space and leaves no file. Windows cannot open a folder,
    so there it is on a file inside.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._held: ExitStack | None = None

    def take(self) -> bool:
        """Whether it is ours, since now or from before. The folder must exist. Raises OSError if it cannot tell."""
        if self._held is None:
            with ExitStack() as stack:
                try:
                    self._acquire(stack)
                except (BlockingIOError, filelock.Timeout):
                    return False
                self._held = stack.pop_all()
        return True

    def release(self) -> None:
        if self._held is not None:
            self._held.close()
            self._held = None

    def _acquire(self, stack: ExitStack) -> None:
        if sys.platform == "win32":
            stack.enter_context(filelock.FileLock(self._folder / LOCK, timeout=0, thread_local=False))
            return
        import fcntl

        descriptor = os.open(self._folder, os.O_RDONLY)
        stack.callback(os.close, descriptor)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise
        except OSError:  # some network drives have no locks
            pass
