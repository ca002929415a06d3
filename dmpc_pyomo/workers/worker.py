"""A worker's side of the line. It gets tapes, which are plain data, so a flowsheet's lambdas never have to travel."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np

from dmpc_pyomo.agent.host import Host, Memories
from dmpc_pyomo.agent.local.batch_state import OwnerData
from dmpc_pyomo.protocol.messages import Reply, Request
from dmpc_pyomo.solvers.nlp.problem import Backend
from dmpc_pyomo.solvers.quiet import quiet_numerics
from dmpc_pyomo.workers.prefetch import Foreseen, likely_next, usual_damping


class Worker:
    """It is sent only its own subsystems' share of each vector."""

    def call(self, method: str, *arguments: Any) -> Any:
        with quiet_numerics():
            return getattr(self, method)(*arguments)

    def start(self, backend: Backend, times: list[float], sizes: dict[str, int]) -> None:
        self._host = Host(backend, times)
        self._sizes = sizes
        self._damping = 0.0

    def adopt(self, batches: dict[int, Any], places: dict[str, np.ndarray]) -> dict[int, bool]:
        self._places = places
        return self._host.add(batches)

    def answer(self, sample: OwnerData | None, requests: dict[int, Request]) -> tuple[dict[int, Reply], Foreseen]:
        if sample is not None:
            for name, places in self._places.items():
                whole = np.zeros(self._sizes[name])
                whole[places] = getattr(sample, name)
                setattr(sample, name, whole)
            self._host.load(sample)
        replies = self._host.answer(requests)
        self._damping = usual_damping(requests, self._damping)
        likely = likely_next(requests, replies, self._damping)
        foreseen = {
            batch: [(request, self._host.answer({batch: request})[batch]) for request in own]
            for batch, own in likely.items()
        }
        return replies, foreseen

    def memories(self) -> Memories:
        return self._host.memories()

    def recall(self, memories: Memories) -> None:
        self._host.recall(memories)


class WorkerLine(Protocol):
    """To one `Worker`. A method raises ConnectionError if that is gone."""

    def is_alive(self) -> bool: ...

    def send(self, method: str, *arguments: Any) -> None:
        """Call a method of the worker. It returns at once, even if the worker is paused."""

    def receive(self, until: float | None) -> Any:
        """The result of the last call. Raises TimeoutError at this time by `time.perf_counter`."""

    def close(self) -> None: ...


class Pool(Protocol):
    """Where workers run."""

    def addresses(self) -> list[str]:
        """Of the places that can take a worker, or have one."""

    def line_to(self, address: str) -> WorkerLine:
        """Start a worker there."""

    def give_up(self, address: str) -> None:
        """Its worker was lost, so it is not to be offered again."""

    def close(self) -> None: ...
