"""Python objects over a socket that need not block.

The pipes of `multiprocessing` block on a process that is paused, so each would need a thread, and they copy a message
several times. Here a large array goes from its own memory into the socket, and from there into its new memory.
"""

from __future__ import annotations

import contextlib
import pickle
import socket
from collections import deque
from collections.abc import Generator, Iterator
from typing import Any

import numpy as np

_LARGE_ARRAY = 1 << 14  # bytes; a smaller one costs less to copy into the pickle than to send by itself
_ROOM = 1 << 22  # bytes that may wait in the socket, so that most messages go in at once; the system may allow less


class Pipe:
    """A message is the number of its parts, their sizes, the pickle, and then each large array.

    Methods raise OSError once the other end is gone.
    """

    def __init__(self, end: socket.socket) -> None:
        self.socket = end
        with contextlib.suppress(OSError):
            end.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _ROOM)
        if end.family in (socket.AF_INET, socket.AF_INET6):  # as a pair of sockets is on Windows
            # Nagle's algorithm would hold the last part of a message back for some 40 ms.
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.unsent: deque[memoryview] = deque()
        self._reading = self._messages()
        self._is_torn = False

    def put(self, content: Any) -> None:
        """Queue a message for `write`. Its arrays must not change until they are written."""
        arrays: list[memoryview] = []

        def is_copied(array: pickle.PickleBuffer) -> bool:
            is_small = array.raw().nbytes < _LARGE_ARRAY
            if not is_small:
                arrays.append(array.raw())
            return is_small

        pickled = pickle.dumps(content, protocol=5, buffer_callback=is_copied)
        sizes = np.array([1 + len(arrays), len(pickled), *map(len, arrays)], dtype=np.int64)
        self.unsent += [memoryview(sizes.tobytes() + pickled), *arrays]

    def write(self) -> None:
        """As much as the socket takes."""
        with self._uninterrupted(), contextlib.suppress(BlockingIOError):
            while self.unsent:
                sent = self.socket.send(self.unsent[0])
                rest = self.unsent.popleft()[sent:]
                if rest:
                    self.unsent.appendleft(rest)

    def read(self) -> list[np.ndarray] | None:
        """The parts of the next message, for `unpacked`. None if they have not all come yet."""
        with self._uninterrupted():
            return next(self._reading)

    @contextlib.contextmanager
    def _uninterrupted(self) -> Iterator[None]:
        """After an exception, such as from Ctrl-C, nobody knows where in the stream the next message begins."""
        if self._is_torn:
            raise ConnectionError("a message was cut short")
        self._is_torn = True
        yield
        self._is_torn = False

    def _messages(self) -> Iterator[list[np.ndarray] | None]:
        while True:
            (count,) = yield from self._filled(1, np.int64)
            parts = []
            for size in (yield from self._filled(count, np.int64)):
                parts.append((yield from self._filled(size, np.uint8)))
            yield parts

    def _filled(self, count: int, kind: type) -> Generator[None, None, np.ndarray]:
        """It yields whenever the socket has run dry."""
        values: np.ndarray = np.empty(count, kind)
        left = values.data.cast("B")
        while len(left):
            try:
                received = self.socket.recv_into(left)
                if not received:
                    raise ConnectionError("the other end is closed")
                left = left[received:]
            except BlockingIOError:
                yield None
        return values


def unpacked(parts: list[np.ndarray]) -> Any:
    return pickle.loads(parts[0].data, buffers=parts[1:])
