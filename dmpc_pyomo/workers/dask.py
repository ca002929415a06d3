"""Workers on the user's Dask cluster, each as an actor."""

from __future__ import annotations

import contextlib
import pickle
import time
import uuid
from typing import Any

import numpy as np

from dmpc_pyomo._errors import DmpcError, require
from dmpc_pyomo.workers.worker import Worker

_CONNECT_SECONDS = 10
_PATIENCE_SECONDS = 1.0  # between looks at whether a silent worker still exists


def _packed(content: Any) -> np.ndarray:
    """Dask sends an array as it is, where it would copy bytes. Protocol 5 is the first that copies an array once."""
    return np.frombuffer(pickle.dumps(content, protocol=5), dtype=np.uint8)


class _Actor(Worker):
    def call_with_array(self, message: np.ndarray) -> np.ndarray:
        return _packed(self.call(*pickle.loads(message.data)))


class _ActorLine:
    def __init__(self, cluster: DaskCluster, address: str) -> None:
        self._cluster = cluster
        self._address = address
        placing = {"actor": True, "workers": [address], "key": f"dmpc-{uuid.uuid4().hex}"}
        self._future = self._answer = cluster.client.submit(_Actor, **placing)  # it keeps the actor alive
        try:
            self._actor = self._wait(None)
        except ImportError as error:
            raise DmpcError(f"The worker {address} cannot import {error.name}. Install dmpc-pyomo there.") from error

    def is_alive(self) -> bool:
        return bool(self._future.status == "finished")

    def send(self, method: str, *arguments: Any) -> None:
        with contextlib.suppress(RuntimeError):
            if self.is_alive():
                self._answer = self._actor.call_with_array(_packed((method, *arguments)))
                return
        raise ConnectionError(self._address)

    def receive(self, until: float | None) -> Any:
        return pickle.loads(self._wait(until).data)

    def _wait(self, until: float | None) -> Any:
        answer = self._answer
        while True:
            left = np.inf if until is None else max(until - time.perf_counter(), 0.0)
            try:
                return answer.result(timeout=None if answer.done() else max(min(left, _PATIENCE_SECONDS), 1e-3))
            except TimeoutError:
                if left <= _PATIENCE_SECONDS:
                    raise
                if self._address not in self._cluster.addresses():
                    raise ConnectionError(self._address) from None

    def close(self) -> None:
        self._future.release()


class DaskCluster:
    """A `Pool`. `client` is a `distributed.Client`, which stays open, or a scheduler's address."""

    def __init__(self, client: Any) -> None:
        distributed = require("distributed", "distributed", "Running subsystems on a Dask cluster")
        self._owned = contextlib.ExitStack()
        self._lost: set[str] = set()
        if isinstance(client, str):
            try:
                client = self._owned.enter_context(distributed.Client(client, timeout=_CONNECT_SECONDS))
            except (OSError, ValueError) as error:
                raise DmpcError(f"Cannot reach the Dask scheduler at '{client}': {error}") from error
        elif not isinstance(client, distributed.Client):
            raise DmpcError(f"client must be a distributed.Client or a scheduler's address, not {client!r}.")
        self.client = client
        if not self.addresses():
            self.close()
            raise DmpcError("The Dask cluster has no workers. Start some, or use workers=N.")

    def addresses(self) -> list[str]:
        try:
            return sorted(self.client.nthreads().keys() - self._lost)
        except (OSError, RuntimeError):  # the scheduler itself is gone
            return []

    def line_to(self, address: str) -> _ActorLine:
        return _ActorLine(self, address)

    def give_up(self, address: str) -> None:
        self._lost.add(address)

    def close(self) -> None:
        self._owned.close()
