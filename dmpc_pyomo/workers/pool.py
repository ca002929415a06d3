"""The subsystems on workers. Each is built once on its worker, and stays there."""

from __future__ import annotations

import contextlib
import logging
import time
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dmpc_pyomo._arguments import whole_number
from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.agent.host import Memories
from dmpc_pyomo.agent.local.batch_state import OwnerData
from dmpc_pyomo.compiler.problem import Problem
from dmpc_pyomo.protocol.messages import Reply, Request
from dmpc_pyomo.solvers.nlp.problem import Backend
from dmpc_pyomo.workers.dask import DaskCluster
from dmpc_pyomo.workers.in_process import batched
from dmpc_pyomo.workers.prefetch import Foreseen, foreseen_reply
from dmpc_pyomo.workers.processes import Processes
from dmpc_pyomo.workers.worker import Pool, WorkerLine

_log = logging.getLogger("dmpc_pyomo")
_MOST_WORKERS = 1024
_FOR_STRAGGLER = 0.25  # of the time left: how long a worker may take to finish a request that was given up
_FOR_LATE_ANSWER = 0.1  # seconds, with no deadline: enough to read a long answer that is ready


@dataclass(eq=False)
class _Station:
    """What the owner knows of one worker."""

    address: str
    line: WorkerLine
    batches: list[int] = field(default_factory=list)
    places: dict[str, np.ndarray] = field(default_factory=dict)
    sample: OwnerData | None = None  # that it has yet to be sent
    foreseen: Foreseen = field(default_factory=dict)  # until its next call
    is_overdue: bool = False  # whether it has yet to answer a call that was given up


class Workers:
    """A transport, with the same extras as `InProcess`."""

    def __init__(self, problem: Problem, backend: Backend, workers: int | None, client: Any) -> None:
        if workers is not None and client is not None:
            raise DmpcError("Give either workers= (processes on this machine) or client= (a Dask cluster), not both.")
        self._problem = problem
        self._backend = backend
        self._stations: list[_Station] = []
        self._pool: Pool = (
            DaskCluster(client)
            if workers is None
            else Processes(min(whole_number("workers", workers, _MOST_WORKERS), len(problem.subsystems)))
        )
        self.batches = batched(problem, len(self._pool.addresses()))
        self.quadratic: set[int] = set()

    def _members(self, batches: list[int]) -> list[Any]:
        return [self._problem.subsystems[index] for batch in batches for index in self.batches[batch]]

    def build(self) -> None:
        """Give every batch that has no worker to the one with the least work."""
        housed = {batch for station in self._stations for batch in station.batches}
        if len(housed) == len(self.batches):
            return
        stations = {station.address: station for station in self._stations}
        load = {at: self._work(stations[at].batches) if at in stations else 0 for at in self._pool.addresses()}
        newcomers: dict[str, list[int]] = {}
        for batch in sorted(set(range(len(self.batches))) - housed) if load else ():
            address = min(load, key=load.__getitem__)
            newcomers.setdefault(address, []).append(batch)
            load[address] += self._work([batch])
        calls = {}
        for address, batches in newcomers.items():
            station = stations.get(address) or self._open_station(address)
            if station is not None:
                station.batches += batches
                members = self._members(station.batches)
                station.places = {
                    "parameters": np.unique(np.concatenate([local.bound_tape.parameters for local in members])),
                    "states": np.concatenate([local.states for local in members]),
                    "last_inputs": np.concatenate([local.inputs for local in members]),
                }
                calls[station] = {batch: self._members([batch]) for batch in batches}, station.places
        for seems in self._call("adopt", calls).values():
            self.quadratic |= {index for batch in seems if seems[batch] for index in self.batches[batch]}

    def _work(self, batches: list[int]) -> int:
        return sum(len(local.guess) for local in self._members(batches))

    def _open_station(self, address: str) -> _Station | None:
        problem = self._problem
        sizes = {"parameters": len(problem.parameters), "states": len(problem.state_names)}
        sizes["last_inputs"] = len(problem.input_names)
        try:
            station = _Station(address, self._pool.line_to(address))
        except OSError:
            self._pool.give_up(address)
            return None
        self._stations.append(station)
        return station if self._call("start", {station: (self._backend, problem.times, sizes)}) else None

    def _is_free(self, station: _Station, until: float | None) -> bool:
        """Whether it has finished the call that was given up, if there was one."""
        if station.is_overdue:
            now = time.perf_counter()
            with contextlib.suppress(OSError):
                station.line.receive(now + (_FOR_LATE_ANSWER if until is None else _FOR_STRAGGLER * (until - now)))
                station.is_overdue = False
        return not station.is_overdue

    def _call(self, method: str, calls: dict[_Station, Any], until: float | None = None) -> dict[_Station, Any]:
        """One message to each station, all at once. One that is late is passed over, and one that is gone given up."""
        pending = []
        results = {}
        lost = set(calls)
        for station, arguments in calls.items():
            station.foreseen = {}
            with contextlib.suppress(OSError):
                station.line.send(method, *arguments)
                pending.append(station)
        for station in pending:
            try:
                results[station] = station.line.receive(until)
            except TimeoutError:
                station.is_overdue = True
            except OSError:
                continue
            lost.remove(station)
        for station in lost:
            self._give_up(station)
        return results

    def _give_up(self, station: _Station) -> None:
        _log.warning("The worker %s was lost. Its subsystems will be rebuilt on another.", station.address)
        self._stations.remove(station)
        station.line.close()
        self._pool.give_up(station.address)

    def load(self, sample: OwnerData) -> None:
        for station in [one for one in self._stations if one.is_overdue and not one.line.is_alive()]:
            self._give_up(station)
        self.build()
        for station in self._stations:
            bounds = {} if station.sample is None else station.sample.bounds
            if sample.bounds:
                own = (local.index for local in self._members(station.batches))
                bounds |= {index: sample.bounds[index] for index in own if index in sample.bounds}
            shares = {name: getattr(sample, name)[places] for name, places in station.places.items()}
            station.sample = replace(sample, bounds=bounds, **shares)

    def ask(self, requests: dict[int, Request], until: float | None = None) -> dict[int, Reply]:
        calls = {}
        replies: dict[int, Reply] = {}
        for station in self._stations:
            own = {batch: requests[batch] for batch in station.batches if batch in requests}
            found = {batch: foreseen_reply(request, station.foreseen.get(batch, [])) for batch, request in own.items()}
            known = {batch: reply for batch, reply in found.items() if reply is not None}
            if len(known) == len(own):
                replies |= known
            elif self._is_free(station, until):
                calls[station] = (station.sample, own)
                station.sample = None
        for station, (answered, foreseen) in self._call("answer", calls, until).items():
            replies = replies | answered
            station.foreseen = foreseen
        return replies

    def memories(self) -> Memories:
        answers = self._call("memories", {station: () for station in self._stations if self._is_free(station, None)})
        return {index: memory for memories in answers.values() for index, memory in memories.items()}

    def recall(self, memories: Memories) -> None:
        self.build()
        own = {station: [local.index for local in self._members(station.batches)] for station in self._stations}
        self._call("recall", {one: ({at: memories[at] for at in own[one] if at in memories},) for one in own})

    def close(self) -> None:
        for station in self._stations:
            station.line.close()
        self._stations = []
        self._pool.close()
