"""What joins subsystems: links and shared resources."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import ScalarBlock
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice

from dmpc_pyomo._arguments import known_options
from dmpc_pyomo._errors import DmpcError


def _resolved(quantity: Any) -> Any:
    return pyo.Reference(quantity) if isinstance(quantity, IndexedComponent_slice) else quantity


class Link(ScalarBlock):
    """Makes `target`, an `Interaction`, equal `source`; or joins two Ports, member by member."""

    @known_options
    def __init__(self, source: Any = None, target: Any = None, *, doc: str | None = None) -> None:
        if source is None or target is None:
            raise DmpcError("A Link needs both source= and target=.")
        super().__init__(doc=doc)
        # In a tuple, since a block adopts any component that is assigned to it.
        self._ends = (_resolved(source), _resolved(target))

    @property
    def source(self) -> Any:
        return self._ends[0]

    @property
    def target(self) -> Any:
        return self._ends[1]


class SharedResource(ScalarBlock):
    """Keeps the sum of `uses` at most `capacity`, and at least `minimum`.

    Each limit is a number, a `Signal`, or an expression of Params. A number can be assigned between samples.
    """

    @known_options
    def __init__(
        self,
        *sets: Any,
        uses: Iterable[Any] = (),
        capacity: Any = None,
        minimum: Any = None,
        doc: str | None = None,
    ) -> None:
        if isinstance(uses, IndexedComponent | IndexedComponent_slice) or not isinstance(uses, Iterable):
            raise DmpcError("uses must be a list, with one variable or expression for each user.")
        super().__init__(doc=doc)
        self._sets = sets
        self._uses = tuple(_resolved(use) for use in uses)
        if not self._uses or (capacity is None and minimum is None):
            raise DmpcError("A SharedResource needs uses=[...] and capacity=.")
        self._limits = {"minimum": None, "capacity": None}
        for name, limit in ("minimum", minimum), ("capacity", capacity):
            setattr(self, name, limit)

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in ("minimum", "capacity"):
            super().__setattr__(name, value)
            return
        if isinstance(value, IndexedComponent) and value.parent_block() is None and not value.is_constructed():
            # Declared in the call, as in capacity=Signal(t, initial=5): the resource owns it.
            self.add_component("supply" if name == "capacity" else "demand", value)
        self._limits[name] = _resolved(value)

    @property
    def uses(self) -> tuple[Any, ...]:
        return self._uses

    @property
    def capacity(self) -> Any:
        return self._limits["capacity"]

    @property
    def minimum(self) -> Any:
        return self._limits["minimum"]
