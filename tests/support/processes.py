"""The dmpc command in a process of its own. It is forked, since importing takes longer than most tests."""

import faulthandler
import multiprocessing
import os
import shlex
import signal
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

import pytest

from dmpc_pyomo.cli import main

HAS_FORK = "fork" in multiprocessing.get_all_start_methods()
FORK = multiprocessing.get_context("fork") if HAS_FORK else None
PATIENCE = 60  # seconds; only a test that fails waits so long


def needs_fork():
    if not HAS_FORK:
        pytest.skip("This system cannot fork.")


def eventually(condition, explain=str):
    until = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < until, explain()
        time.sleep(0.01)
    return found


def _others_are_asleep():
    """A fork copies the locks that other threads hold, such as OpenSSL's while a thread ends."""
    tasks = [task for task in Path("/proc/self/task").glob("*") if task.name != str(threading.get_native_id())]
    try:
        return all("\nState:\tS" in (task / "status").read_text() for task in tasks)
    except OSError:
        return False


class Command:
    """Use it in a `with`. What a test has patched before holds in the process too."""

    def __init__(self, line):
        needs_fork()
        eventually(_others_are_asleep)
        pipes = os.pipe(), os.pipe()
        self._process = FORK.Process(target=self._run, args=(line, pipes), daemon=True)
        self._process.start()
        self.pid, self._ends, self._texts = self._process.pid, [end for end, _ in pipes], [b"", b""]
        for end, other in pipes:
            os.close(other)
            os.set_blocking(end, False)

    @staticmethod
    def _run(line, pipes):
        sys.stdout, sys.stderr = (os.fdopen(end, "w", 1, "utf-8") for _, end in pipes)
        faulthandler.dump_traceback_later(PATIENCE - 5, file=sys.stderr)  # shows where a process hangs
        sys.exit(main(shlex.split(line)))

    def _printed(self, stream):
        with suppress(BlockingIOError):
            while more := os.read(self._ends[stream], 1 << 16):
                self._texts[stream] += more
        return self._texts[stream].decode(errors="replace")

    @property
    def output(self):
        return self._printed(0)

    @property
    def log(self):
        return self._printed(1)

    def until(self, condition):
        def is_met():
            was_alive = self._process.is_alive()
            assert (found := condition()) or was_alive, self.log
            return found

        return eventually(is_met, lambda: self.log)

    def ready(self):
        self.until(lambda: self.output.endswith("\n"))
        return self

    def says(self, words):
        self.until(lambda: words in self.log)

    def ended(self):
        """Its exit status."""
        eventually(lambda: self.log is not None and not self._process.is_alive(), lambda: self.log)
        return self._process.exitcode

    def stop(self, number=signal.SIGTERM):
        os.kill(self.pid, number)
        return self.ended()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self._process.kill()
        self._process.join()
        for end in self._ends:
            os.close(end)
