"""The subsystems of one process."""

from __future__ import annotations

import numpy as np

from dmpc_pyomo._errors import ConvergenceError
from dmpc_pyomo.agent.host import Host, Memories
from dmpc_pyomo.agent.local.batch_state import OwnerData
from dmpc_pyomo.compiler.problem import LocalProblem, LocalSolution, Problem, alike
from dmpc_pyomo.protocol.messages import Reply, Request
from dmpc_pyomo.solvers.nlp.problem import Backend

# A batch's arrays should stay in the processor's cache, and each batch costs some Python.
_VARIABLES_A_BATCH = 20_000


def batched(problem: Problem, least: int = 1) -> list[list[int]]:
    """Like subsystems in batches, each structure in at least `least` of them if it has as many members."""
    batches = []
    for group in alike(problem.subsystems):
        count = -(-len(group) * max(len(group[0].guess), 1) // _VARIABLES_A_BATCH)
        count = min(len(group), -(-count // least) * least)
        batches += [part.tolist() for part in np.array_split([local.index for local in group], count)]
    return batches


class InProcess:
    """A transport, and what the owner of all the subsystems needs beside one."""

    def __init__(self, problem: Problem, backend: Backend) -> None:
        self._problem = problem
        self._backend = backend
        self.batches = batched(problem)
        self.quadratic: set[int] = set()  # the subsystems that seem to be, once they are built
        self._host: Host | None = None
        self._sample: OwnerData | None = None

    def members(self, batch: int) -> list[LocalProblem]:
        return [self._problem.subsystems[index] for index in self.batches[batch]]

    def build(self) -> Host:
        if self._host is None:
            host = Host(self._backend, self._problem.times)
            seems = host.add({batch: self.members(batch) for batch in range(len(self.batches))})
            self._host = host
            self.quadratic = {index for at in seems if seems[at] for index in self.batches[at]}
        return self._host

    def load(self, sample: OwnerData) -> None:
        """The data for the next solve. They are handed over with its first request, if it makes one."""
        if self._sample is not None:
            sample.bounds = self._sample.bounds | sample.bounds
        self._sample = sample

    def ask(self, requests: dict[int, Request], until: float | None = None) -> dict[int, Reply]:
        host = self.build()
        sample = self._sample
        self._sample = None
        if sample is not None:
            host.load(sample)
        return host.answer(requests)

    def memories(self) -> Memories:
        return {} if self._host is None else self._host.memories()

    def recall(self, memories: Memories) -> None:
        if memories:
            self.build().recall(memories)

    def close(self) -> None:
        """There is nothing to release."""


def solutions_from(problem: Problem, memories: Memories) -> list[LocalSolution]:
    if len(memories) < len(problem.subsystems):
        raise ConvergenceError("A worker was lost before its subsystems' solutions were read. Solve again.")
    solutions = []
    for local in problem.subsystems:
        own = memories[local.index]
        count = len(local.layout.variables)
        inequalities = own["multipliers"][count : count + len(local.layout.inequalities)]
        solutions.append(LocalSolution(own["variables"], own["multipliers"][:count], inequalities, own["duals"]))
    return solutions
