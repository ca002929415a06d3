"""The user's time set: which time a component belongs to, and what it is called without it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.component_namer import name_repr

from dmpc_pyomo.language.index.counterparts import positions_within
from dmpc_pyomo.language.index.model_index import indexed


class Timeline:
    """With no time set, every component is at the time None."""

    def __init__(self, time: Any, repeats: Sequence[dict[float, Any]] = ()) -> None:
        """`repeats` are sets of equal blocks by time. Each set goes by the name of its first."""
        self.set = time
        self.times: list[float] = [] if time is None else list(time)
        self.first: Any = self.times[0] if self.times else None
        self.last: Any = self.times[-1] if self.times else None
        self.discretisation: dict[str, Any] = {} if time is None else time.get_discretization_info()
        self._positions: dict[int, int | None] = {}
        self._blocks: dict[int, tuple[str, Any]] = {}
        self._counterparts: dict[int, int] = {}  # by id, the position of a sub-block whose index differs with time
        for blocks in self._blocks_over_time():
            self._counterparts |= positions_within(blocks)
        for by_time in repeats:
            name = self.locate(by_time[min(by_time)])[0]
            self._blocks |= {id(block): (name, time) for time, block in by_time.items()}
            self._counterparts |= positions_within(list(by_time.values()))

    def _blocks_over_time(self) -> list[list[Any]]:
        """The members of blocks that time indexes, gathered by their other indices."""
        found: dict[Any, list[Any]] = {}
        for component in self.set.model().component_objects(pyo.Block) if self.times else ():
            if self.position(component) is not None and not component.is_reference():
                for index, block in component.items():
                    found.setdefault((id(component), self.split(component, index)[0]), []).append(block)
        return list(found.values())

    @property
    def is_discretised(self) -> bool:
        return "scheme" in self.discretisation

    @property
    def has_only_ends(self) -> bool:
        return len(self.times) == 2 and not self.is_discretised

    def position(self, component: Any) -> int | None:
        """Where time stands among a component's indices."""
        if id(component) not in self._positions:
            found = None
            position = 0
            for subset in component.index_set().subsets() if self.times and component.is_indexed() else ():
                if subset is self.set:
                    found = position
                    break
                position += subset.dimen if isinstance(subset.dimen, int) else 1
            self._positions[id(component)] = found
        return self._positions[id(component)]

    def split(self, component: Any, index: Any) -> tuple[tuple[Any, ...], Any]:
        """An index without its time, and that time."""
        if not component.is_indexed():
            return (), None
        index = index if index.__class__ is tuple else (index,)
        position = self.position(component)
        return (index, None) if position is None else (index[:position] + index[position + 1 :], index[position])

    def locate(self, member: Any) -> tuple[str, Any]:
        """A member's name without time, and its time, which may be that of a block around it."""
        if id(member) in self._blocks:
            return self._blocks[id(member)]
        component = member.parent_component()
        index = member.index() if component.is_indexed() else None
        return self.locate_in(component, self._counterparts.get(id(member), index))

    def locate_in(self, component: Any, index: Any) -> tuple[str, Any]:
        block = component.parent_block()
        prefix = ""
        block_time = None
        if block is not None and block.parent_block() is not None:
            self._blocks[id(block)] = self.locate(block)
            prefix, block_time = self._blocks[id(block)]
            prefix += "."
        rest, time = self.split(component, index)
        return indexed(prefix + name_repr(component.local_name), rest), block_time if time is None else time
