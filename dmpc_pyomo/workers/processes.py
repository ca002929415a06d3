"""Workers in processes of this machine.

Each is at the end of a pipe. A local Dask cluster would do, but its round trip takes milliseconds longer.
"""

from __future__ import annotations

import contextlib
import itertools
import multiprocessing
import selectors
import signal
import socket
import time
import traceback
from collections.abc import Collection
from typing import Any

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.workers.pipe import Pipe, unpacked
from dmpc_pyomo.workers.worker import Worker

_ENDING_SECONDS = 2.0  # Python takes a fraction of this to end, unless it is paused
_GLANCE = 0.25  # seconds between two looks at whether a process lives; on Windows, Ctrl-C does not end a wait either


def _serve(end: socket.socket) -> None:
    """Until the other end is closed, which also happens when its process is killed."""
    for name in ("SIGINT", "SIGBREAK"):  # Ctrl-C and Windows' Ctrl-Break reach the owner too, which decides what to do
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    end.setblocking(True)
    worker = Worker()
    pipe = Pipe(end)
    pipe.put(None)  # to say that it has started
    with end, contextlib.suppress(ConnectionError):
        pipe.write()
        while message := pipe.read():
            try:
                pipe.put(worker.call(*unpacked(message)))
            except Exception as error:
                error.add_note(f"In a worker:\n{traceback.format_exc()}")
                pipe.put(error)
            pipe.write()


class _Process:
    """A `Line`. While the owner waits for one process, it also serves the pipes of its `peers`."""

    def __init__(self, peers: Collection[_Process]) -> None:
        end, far_end = socket.socketpair()
        end.setblocking(False)
        self._pipe = Pipe(end)
        self._peers = peers
        context = multiprocessing.get_context("spawn")
        self._process = context.Process(target=_serve, args=(far_end,), name="dmpc-worker", daemon=True)
        with far_end:
            self._process.start()
        self._owed, self._has_ended = 1, False  # the answers that have yet to come
        self._answer: Any = None

    def is_alive(self) -> bool:
        return self._process.is_alive()

    def send(self, method: str, *arguments: Any) -> None:
        self._pipe.put((method, *arguments))
        self._owed += 1
        self._exchange()

    def _exchange(self) -> None:
        """Whatever can be done without waiting. An answer that the caller gave up on is dropped."""
        try:
            self._pipe.write()
            while self._owed and (message := self._pipe.read()):
                self._answer = unpacked(message)
                self._owed = self._owed - 1
        except OSError:
            self._has_ended = True

    def receive(self, until: float | None) -> Any:
        is_late = False
        while self._owed:
            if self._has_ended:
                raise ConnectionError("the process has ended")
            if is_late:
                raise TimeoutError
            left = _GLANCE if until is None else min(max(until - time.perf_counter(), 0.0), _GLANCE)
            is_late = left == 0
            ready = _ready([one for one in list(self._peers) if one._owed and not one._has_ended], left)
            for process in ready:
                process._exchange()
            # On Windows this process keeps the far end open until the worker fetches it, so no end of file may come.
            if not ready and not self.is_alive():
                self._exchange()
                self._has_ended = True
        answer = self._answer
        self._answer = None
        if isinstance(answer, Exception):
            raise answer
        return answer

    def close(self) -> None:
        """An idle process is left to end by itself, so that its libraries tidy up. A busy one may be stuck."""
        if self._owed:
            self._process.kill()
        self._has_ended = True
        self._pipe.socket.close()

    def end(self, by: float) -> None:
        self.close()
        self._process.join(max(by - time.perf_counter(), 0.0))
        self._process.kill()
        self._process.join()


def _ready(processes: list[_Process], seconds: float) -> list[_Process]:
    """Wait for those whose pipes have something to read, or room for what is unsent."""
    with selectors.DefaultSelector() as selector:
        try:
            for process in processes:
                events = selectors.EVENT_READ | (selectors.EVENT_WRITE if process._pipe.unsent else 0)
                selector.register(process._pipe.socket, events, process)
        except ValueError:  # the controller was closed, while a solve that overran was still waiting
            return []
        return [key.data for key, _ in selector.select(seconds)]


class Processes:
    """A `Pool`. A process that is lost is replaced by a new one."""

    def __init__(self, count: int) -> None:
        if multiprocessing.current_process().daemon:
            raise DmpcError("A daemonic process, such as one of a multiprocessing.Pool, cannot have workers=.")
        self._numbers = itertools.count(1)
        self._processes: dict[str, _Process] = {}
        try:
            for _ in range(count):
                self._start()
            for process in self._processes.values():
                process.receive(None)
        except BaseException as error:
            self.close()
            if not isinstance(error, RuntimeError | ConnectionError):
                raise
            raise DmpcError(
                'The workers did not start. In a script, put the call under `if __name__ == "__main__":`.'
            ) from error

    def _start(self) -> None:
        self._processes[f"process {next(self._numbers)}"] = _Process(self._processes.values())

    def addresses(self) -> list[str]:
        return list(self._processes)

    def line_to(self, address: str) -> _Process:
        return self._processes[address]

    def give_up(self, address: str) -> None:
        process = self._processes.pop(address, None)
        if process:  # none once the pool is closed
            process.end(0.0)
            with contextlib.suppress(OSError):  # the others then take its subsystems
                self._start()

    def close(self) -> None:
        by = time.perf_counter() + _ENDING_SECONDS
        while self._processes:
            self._processes.popitem()[1].end(by)
