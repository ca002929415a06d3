"""Runs Bonmin in a process of its own.

Bonmin takes over Ctrl-C for good and prints whatever its options say. Both belong to a whole process, so a search in
the user's would keep them from the user, above all one that goes on past its deadline.
"""

from __future__ import annotations

import atexit
import contextlib
import os
import pickle
import subprocess
import sys
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

# A process takes some tenths of a second to start, so it is kept for the next search. A fork must not share it.
_idle: dict[int, list[_BonminProcess]] = defaultdict(list)


class Search(NamedTuple):
    status: str  # Bonmin's own word, such as SUCCESS, or what went wrong
    variables: np.ndarray | None
    cost: float


def search(program: ca.Function, options: dict[str, Any], arguments: dict[str, np.ndarray]) -> Search:
    """`program` maps (x, p) to (f, g). The options and arguments are those of CasADi's `nlpsol`."""
    process = _free_process()
    try:
        found = Search(*process.ask((program.serialize(), options, arguments)))
    except (EOFError, OSError, pickle.UnpicklingError):
        return Search(f"its process ended with status {process.end()}", None, np.inf)
    except BaseException:  # such as Ctrl-C
        process.end()
        raise
    _idle[os.getpid()].append(process)
    return found


class _BonminProcess:
    def __init__(self) -> None:
        script = Path(__file__).with_name("bonmin_process.py")
        self._child: Any = subprocess.Popen(
            [sys.executable, "-P", str(script)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            cwd=script.parent,  # Bonmin would read a bonmin.opt in the user's folder
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            # The terminal's Ctrl-C must not reach it. The first is for POSIX, and the second for Windows.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )

    def is_alive(self) -> bool:
        return self._child.poll() is None

    def ask(self, request: Any) -> Any:
        pickle.dump(request, self._child.stdin)
        self._child.stdin.flush()
        return pickle.load(self._child.stdout)

    def end(self) -> int:
        self._child.kill()
        self._child.stdout.close()
        with contextlib.suppress(OSError):  # a request may be half written
            self._child.stdin.close()
        return self._child.wait()


def _free_process() -> _BonminProcess:
    while True:
        try:
            process = _idle[os.getpid()].pop()
        except IndexError:
            return _BonminProcess()
        if process.is_alive():
            return process
        process.end()


@atexit.register
def _end_idle_processes() -> None:
    for process in _idle.pop(os.getpid(), []):
        process.end()
