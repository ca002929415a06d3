"""The subsystems that one process answers for."""

from __future__ import annotations

import numpy as np

from dmpc_pyomo.agent.batch import Batch
from dmpc_pyomo.agent.local.batch_state import BatchState, OwnerData
from dmpc_pyomo.agent.local.compiled_nlp import CompiledNlp
from dmpc_pyomo.compiler.problem import LocalProblem, alike
from dmpc_pyomo.protocol.messages import Reply, Request
from dmpc_pyomo.solvers.nlp.problem import Backend
from dmpc_pyomo.solvers.quiet import quiet_numerics

Memories = dict[int, dict[str, np.ndarray]]  # by subsystem


class Host:
    """Holds some batches, by number. Like subsystems are compiled once, whichever batches they are in."""

    def __init__(self, backend: Backend, times: list[float]) -> None:
        self._backend = backend
        self._times = times
        self._batches: dict[int, Batch] = {}
        self._structures: list[tuple[CompiledNlp, list[tuple[BatchState, slice]]]] = []

    def add(self, batches: dict[int, list[LocalProblem]]) -> dict[int, bool]:
        """Compile the batches. It returns whether each seems to be quadratic."""
        numbers = {id(members[0]): number for number, members in batches.items()}
        for group in alike(local for members in batches.values() for local in members):
            with quiet_numerics():
                structure = CompiledNlp(group, self._backend)
            places = []
            for start, local in enumerate(group):
                number = numbers.get(id(local))
                if number is not None:
                    self._batches[number] = Batch(BatchState(structure, batches[number], self._times))
                    places.append((self._batches[number].members, slice(start, start + len(batches[number]))))
            self._structures.append((structure, places))
        return {number: self._batches[number].members.structure.seems_quadratic for number in batches}

    def start_again(self) -> None:
        """Forget the warm starts, and read the problems' guesses and sizes anew."""
        numbers = {id(batch.members): number for number, batch in self._batches.items()}
        for structure, places in self._structures:
            for position, (old, own) in enumerate(places):
                places[position] = BatchState(structure, old.problems, self._times), own
                self._batches[numbers[id(old)]] = Batch(places[position][0])

    def load(self, sample: OwnerData) -> None:
        """Take in the owner's data. A request with an `Opening` must follow."""
        for structure, places in self._structures:
            data = structure.member_data.data_for(sample.parameters)
            for members, own in places:
                members.load(sample, data[own])

    def answer(self, requests: dict[int, Request]) -> dict[int, Reply]:
        return {number: self._batches[number].answer(request) for number, request in requests.items()}

    def memories(self) -> Memories:
        memories = {}
        for batch in self._batches.values():
            memory = batch.members.memory()
            for position, index in enumerate(batch.members.subsystems.tolist()):
                memories[index] = {name: values[position].copy() for name, values in memory.items()}
        return memories

    def recall(self, memories: Memories) -> None:
        """What an older checkpoint lacks starts from zero, as in a new controller."""
        for batch in self._batches.values():
            members = batch.members
            members.iterate, members.start = members.iterate.copy(), members.start.copy()
            for name, values in members.memory().items():
                for position, index in enumerate(members.subsystems.tolist()):
                    if index in memories:
                        values[position] = memories[index].get(name, 0)
