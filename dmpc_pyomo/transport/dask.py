"""The subsystems on Dask workers. Each is built once on its worker, as part of an actor, and stays there.

Workers get tapes, which are plain data, so a flowsheet's lambdas and notebook cells never have to travel.
"""

from __future__ import annotations

import contextlib
import logging
import pickle
import time
import uuid
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.agent.host import Host, Memories
from dmpc_pyomo.agent.members import Sample
from dmpc_pyomo.compiler.form import Problem
from dmpc_pyomo.protocol.messages import Reply, Request
from dmpc_pyomo.solvers.nlp import Backend
from dmpc_pyomo.solvers.quiet import quiet_numerics
from dmpc_pyomo.transport.dask_cluster import connect
from dmpc_pyomo.transport.foresight import is_foreseen, likely_next
from dmpc_pyomo.transport.in_process import batched

_log = logging.getLogger("dmpc_pyomo")
_PATIENCE_SECONDS = 1.0  # between looks at whether a silent worker still exists
_FOR_STRAGGLER = 0.25  # of the time left: how long a worker may take to finish a request that was given up

_Foreseen = dict[int, tuple[Request, Reply]]  # by batch


def _packed(content: Any) -> np.ndarray:
    """A message in one piece. Dask would walk through its dicts and lists, and send each small array by itself."""
    return np.frombuffer(pickle.dumps(content, protocol=5), dtype=np.uint8)


class _Actor:
    """Runs on a worker. It is sent only its own subsystems' share of each vector."""

    def __init__(self, backend: Backend, times: list[float], sizes: dict[str, int]) -> None:
        self._host, self._sizes = Host(backend, times), sizes
        self._places: dict[str, np.ndarray] = {}

    def call(self, method: str, arguments: np.ndarray) -> np.ndarray:
        with quiet_numerics():
            return _packed(getattr(self, method)(*pickle.loads(arguments.data)))

    def adopt(self, batches: dict[int, Any], places: dict[str, np.ndarray]) -> dict[int, bool]:
        self._places = places
        return self._host.add(batches)

    def answer(self, sample: Sample | None, requests: dict[int, Request]) -> tuple[dict[int, Reply], _Foreseen]:
        if sample is not None:
            for name, places in self._places.items():
                whole = np.zeros(self._sizes[name])
                whole[places] = getattr(sample, name)
                setattr(sample, name, whole)
            self._host.load(sample)
        replies = self._host.answer(requests)
        likely = likely_next(requests, replies)
        return replies, {batch: (likely[batch], reply) for batch, reply in self._host.answer(likely).items()}

    def memories(self) -> Memories:
        return self._host.memories()

    def recall(self, memories: Memories) -> None:
        self._host.recall(memories)


@dataclass(eq=False)
class _Station:
    address: str
    future: Any  # keeps the actor alive
    actor: Any
    batches: list[int] = field(default_factory=list)
    places: dict[str, np.ndarray] = field(default_factory=dict)
    sample: Sample | None = None  # that it has yet to be sent
    foreseen: _Foreseen = field(default_factory=dict)  # until its next call
    overdue: Any = None  # a call that it did not answer in time


class DaskWorkers:
    """A transport, with the same extras as `InProcess`."""

    def __init__(self, problem: Problem, backend: Backend, workers: int | None, client: Any) -> None:
        self._problem, self._backend = problem, backend
        self._owned = contextlib.ExitStack()
        self._stations: list[_Station] = []
        self._lost: set[str] = set()
        self._client = connect(workers, client, len(problem.subsystems), self._owned)
        if not self._addresses():
            self.close()
            raise DmpcError("The Dask cluster has no workers. Start some, or use workers=N.")
        self.batches = batched(problem, len(self._addresses()))
        self.quadratic: set[int] = set()

    def _addresses(self) -> list[str]:
        try:
            return sorted(self._client.nthreads().keys() - self._lost)
        except (OSError, RuntimeError):  # the scheduler itself is gone
            return []

    def _members(self, batches: list[int]) -> list[Any]:
        return [self._problem.subsystems[index] for batch in batches for index in self.batches[batch]]

    def build(self) -> None:
        """Give every batch that has no worker to the one with the least work."""
        housed = {batch for station in self._stations for batch in station.batches}
        if len(housed) == len(self.batches):
            return
        stations = {station.address: station for station in self._stations}
        load = {at: self._work(stations[at].batches) if at in stations else 0 for at in self._addresses()}
        newcomers: dict[str, list[int]] = {}
        for batch in sorted(set(range(len(self.batches))) - housed) if load else ():
            address = min(load, key=load.__getitem__)
            newcomers.setdefault(address, []).append(batch)
            load[address] += self._work([batch])
        calls = {}
        for address, batches in newcomers.items():
            if (station := stations.get(address) or self._open_station(address)) is not None:
                station.batches += batches
                members = self._members(station.batches)
                station.places = {
                    "parameters": np.unique(np.concatenate([local.piece.parameters for local in members])),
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
        placing = {"actor": True, "workers": [address], "key": f"dmpc-{uuid.uuid4().hex}"}
        future = self._client.submit(_Actor, self._backend, problem.times, sizes, **placing)
        try:
            self._stations.append(_Station(address, future, self._wait(address, future, None)))
        except OSError:
            self._lost.add(address)
            return None
        except ImportError as error:
            raise DmpcError(f"The worker {address} cannot import {error.name}. Install dmpc-pyomo there.") from error
        return self._stations[-1]

    def _wait(self, address: str, future: Any, until: float | None) -> Any:
        """Raises TimeoutError at `until`, and ConnectionError if the worker is gone."""
        while True:
            left = np.inf if until is None else max(until - time.perf_counter(), 0.0)
            try:
                return future.result(timeout=None if future.done() else max(min(left, _PATIENCE_SECONDS), 1e-3))
            except TimeoutError:
                if left <= _PATIENCE_SECONDS:
                    raise
                if address not in self._addresses():
                    raise ConnectionError(address) from None

    def _is_free(self, station: _Station, until: float | None) -> bool:
        """Whether it has finished the call that was given up, if there was one."""
        if station.overdue is not None:
            now = time.perf_counter()
            with contextlib.suppress(OSError):
                self._wait(station.address, station.overdue, now + _FOR_STRAGGLER * ((until or now) - now))
                station.overdue = None
        return station.overdue is None

    def _call(self, method: str, calls: dict[_Station, Any], until: float | None = None) -> dict[_Station, Any]:
        """One message to each station, all at once. One that is late is passed over, and one that is gone given up."""
        pending, results, lost = {}, {}, set(calls)
        for station, arguments in calls.items():
            station.foreseen = {}
            if station.future.status == "finished":
                with contextlib.suppress(RuntimeError):
                    pending[station] = station.actor.call(method, _packed(arguments))
        for station, future in pending.items():
            try:
                results[station] = pickle.loads(self._wait(station.address, future, until).data)
            except TimeoutError:
                station.overdue = future
            except OSError:
                continue
            lost.remove(station)
        for station in lost:
            self._give_up(station)
        return results

    def _give_up(self, station: _Station) -> None:
        _log.warning("The worker %s was lost. Its subsystems will be rebuilt on another.", station.address)
        self._stations.remove(station)
        self._lost.add(station.address)
        station.future.release()

    def load(self, sample: Sample) -> None:
        for station in [one for one in self._stations if one.overdue and one.future.status != "finished"]:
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
            own, known = {batch: requests[batch] for batch in station.batches if batch in requests}, station.foreseen
            if all(batch in known and is_foreseen(request, known[batch][0]) for batch, request in own.items()):
                replies |= {batch: known[batch][1] for batch in own}
            elif self._is_free(station, until):
                calls[station], station.sample = (station.sample, own), None
        for station, (answered, foreseen) in self._call("answer", calls, until).items():
            replies, station.foreseen = replies | answered, foreseen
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
            station.future.release()
        self._stations = []
        self._owned.close()
