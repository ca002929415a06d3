"""Workers in processes of this machine.

Each is at the end of a pipe. A local Dask cluster would do, but its round trip takes milliseconds longer.
"""

from __future__ import annotations

import contextlib
import itertools
import multiprocessing
import signal
import time
import traceback
from multiprocessing.connection import Connection

from dmpc_pyomo._background import in_background
from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.transport.worker import Worker

_FAILED = b""  # in place of an answer, before the error that was raised
_ENDING_SECONDS = 2.0  # Python takes a fraction of this to end, unless it is paused


def _serve(pipe: Connection) -> None:
    """Until the other end is closed, which also happens when its process is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the owner too, which decides what to do
    worker = Worker()
    with contextlib.suppress(EOFError, ConnectionError):
        pipe.send_bytes(b"ready")
        while True:
            message = pipe.recv_bytes()
            try:
                answer = worker.call(message)
            except Exception as error:
                error.add_note(f"In a worker:\n{traceback.format_exc()}")
                pipe.send_bytes(_FAILED)
                pipe.send(error)
            else:
                pipe.send_bytes(answer)


class _Process:
    """A `Line`. A thread talks to the process, since writing to one that is paused blocks."""

    def __init__(self) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipe, far_end = context.Pipe()
        self._process = context.Process(target=_serve, args=(far_end,), name="dmpc-worker", daemon=True)
        with far_end:
            self._process.start()
        self._answer = in_background(self._read, "dmpc-worker")

    def is_alive(self) -> bool:
        return self._process.is_alive()

    def send(self, message: bytes) -> None:
        before = self._answer

        def exchange() -> bytes:
            before.exception()  # waits for an answer that the caller gave up on
            self._pipe.send_bytes(message)
            return self._read()

        self._answer = in_background(exchange, "dmpc-worker")

    def _read(self) -> bytes:
        try:
            if (answer := self._pipe.recv_bytes()) != _FAILED:
                return answer
            error = self._pipe.recv()
        except (EOFError, OSError) as cause:
            raise ConnectionError("the process has ended") from cause
        raise error

    def receive(self, until: float | None) -> bytes:
        return self._answer.result(until and max(until - time.perf_counter(), 0.0))

    def close(self) -> None:
        """An idle process is left to end by itself, so that its libraries tidy up. A busy one may be stuck."""
        if self._answer.done():
            self._pipe.close()
        else:
            self._process.kill()

    def end(self, by: float) -> None:
        self.close()
        self._process.join(max(by - time.perf_counter(), 0.0))
        self._process.kill()
        self._process.join()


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
        self._processes[f"process {next(self._numbers)}"] = _Process()

    def addresses(self) -> list[str]:
        return list(self._processes)

    def line_to(self, address: str) -> _Process:
        return self._processes[address]

    def give_up(self, address: str) -> None:
        if process := self._processes.pop(address, None):  # none once the pool is closed
            process.end(0.0)
            with contextlib.suppress(OSError):  # the others then take its subsystems
                self._start()

    def close(self) -> None:
        by = time.perf_counter() + _ENDING_SECONDS
        while self._processes:
            self._processes.popitem()[1].end(by)
