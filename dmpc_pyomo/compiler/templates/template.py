"""A prototype's local problem, from which those of like subsystems are made with no recording."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from dmpc_pyomo.compiler.grid.parameters import ParameterTable
from dmpc_pyomo.compiler.local_builder import LocalBuilder, Recording
from dmpc_pyomo.compiler.problem import Layout
from dmpc_pyomo.compiler.tapes.tape import BoundTape
from dmpc_pyomo.compiler.templates.groups import Match, Prototype


class NotingTable:
    """Stands for the table of parameters, and notes the first request that each slot answered."""

    def __init__(self, table: ParameterTable) -> None:
        self._table = table
        self.requests: dict[int, tuple[Callable[..., int], tuple[Any, ...]]] = {}

    def __getattr__(self, name: str) -> Any:
        attribute = getattr(self._table, name)

        def request(*arguments: Any) -> int:
            slot = attribute(*arguments)
            self.requests.setdefault(slot, (attribute, arguments))
            return slot

        return request if callable(attribute) else attribute


class Template:
    def __init__(self, prototype: Prototype, builder: LocalBuilder, recording: Recording, table: NotingTable) -> None:
        """`builder` has made the prototype's `recording`, with `table`."""
        self._builder = builder
        self._requests = table.requests
        self._bound_tape = recording.bound_tape
        self._layout = recording.layout
        places = [(constant, *prototype.place_of(number)) for constant, number in recording.written]
        self._written, self._numbers, self._signs = np.array(places, dtype=np.intp).reshape(-1, 3).T
        self._common = recording.bound_tape.constants.copy()
        self._common[self._written] = 0.0

    def apply(self, match: Match, builder: LocalBuilder) -> tuple[BoundTape, Layout]:
        """What `builder.build` would record. The parameters are asked for in the same order, so get the same slots."""
        slots = {slot: request(*match.counterpart(given)) for slot, (request, given) in self._requests.items()}
        names = match.names()
        bound_tape = self._bound_tape
        builder.take_after(self._builder, match.counterpart, names, slots)
        own = np.bincount(self._written, self._signs * match.numbers()[self._numbers], len(self._common))
        parameters = np.array([slots.get(slot, slot) for slot in bound_tape.parameters.tolist()], dtype=np.intp)
        sources = {node: names[name] for node, name in bound_tape.sources.items()}
        return BoundTape(bound_tape.tape, bound_tape.variables, parameters, self._common + own, sources), self._layout
