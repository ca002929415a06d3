"""The user's time set: which time a component belongs to, and what it is called without it."""

from __future__ import annotations

from typing import Any

from pyomo.core.base.component_namer import name_repr

from dmpc_pyomo.language.index.model_index import indexed


class Timeline:
    """With no time set, every component is at the time None."""

    def __init__(self, time: Any) -> None:
        self.set = time
        self.times: list[float] = [] if time is None else list(time)
        self.first: Any = self.times[0] if self.times else None
        self.last: Any = self.times[-1] if self.times else None
        self.discretisation: dict[str, Any] = {} if time is None else time.get_discretization_info()
        self._positions: dict[int, int | None] = {}
        self._blocks: dict[int, tuple[str, Any]] = {}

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
        component = member.parent_component()
        return self.locate_in(component, member.index() if component.is_indexed() else None)

    def locate_in(self, component: Any, index: Any) -> tuple[str, Any]:
        block = component.parent_block()
        prefix = ""
        block_time = None
        if block is not None and block.parent_block() is not None:
            if id(block) not in self._blocks:
                self._blocks[id(block)] = self.locate(block)
            prefix, block_time = self._blocks[id(block)]
            prefix += "."
        rest, time = self.split(component, index)
        return indexed(prefix + name_repr(component.local_name), rest), block_time if time is None else time
