"""What joins subsystems: links and shared resources."""

from __future__ import annotations

from collections.abc import Iterable
from enum import Enum
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData, IndexedBlock, ScalarBlock
from pyomo.core.base.global_set import UnindexedComponent_index
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.base.initializer import Initializer

from dmpc_pyomo import _pyomo
from dmpc_pyomo._arguments import known_options
from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.language.strays import noted


class _Remote(Enum):
    """Stands for the end of a link, or the limit of a resource, that another agent or the coordinator has.

    Example:
        `fs.weir = dmpc.Link(source=b.spill, target=dmpc.REMOTE)`
    """

    REMOTE = "REMOTE"

    def __repr__(self) -> str:
        return "dmpc.REMOTE"


REMOTE = _Remote.REMOTE


def _resolved(quantity: Any) -> Any:
    return pyo.Reference(quantity) if isinstance(quantity, IndexedComponent_slice) else quantity


class LinkData(BlockData):
    """One link: a scalar `Link`, or a member of an indexed one."""

    def _join(self, source: Any, target: Any) -> None:
        if source is REMOTE and target is REMOTE:
            raise DmpcError("Both ends of a Link are REMOTE. One of them must be a quantity of this flowsheet.")
        # In a tuple, since a block adopts any component that is assigned to it.
        self._ends = (_resolved(source), _resolved(target))

    @property
    def source(self) -> Any:
        return self._ends[0]

    @property
    def target(self) -> Any:
        return self._ends[1]


class Link(pyo.Block):
    """Makes `target`, an `Interaction`, equal `source`; or joins two Ports, member by member.

    Args:
        sets: With `rule`, the index sets of a family of links.
        source: A variable, Expression or Port of one subsystem, or `REMOTE` if another agent has it.
        target: An `Interaction`, a Port of them, or `REMOTE`.
        rule: Called as `rule(block, *index)`. It returns `(source, target)`, or `Link.Skip`.

    Raises:
        DmpcError: If an end is missing, or the rule returns something else.

    Example:
        fs.weir = dmpc.Link(source=fs.upper.spill, target=fs.lower.inflow)
        fs.pipe = dmpc.Link(range(1, 5), rule=lambda fs, i: (fs.tank[i - 1].outflow, fs.tank[i].inflow))
    """

    _ComponentDataClass = LinkData

    def __new__(cls, *sets: Any, **options: Any) -> Link:
        if cls is Link:
            return object.__new__(_IndexedLink if sets and options.get("rule") is not None else _ScalarLink)
        return object.__new__(cls)

    @noted
    @known_options
    def __init__(
        self, *sets: Any, source: Any = None, target: Any = None, rule: Any = None, doc: str | None = None
    ) -> None:
        ends = [end for end in (source, target) if end is not None]
        if rule is None:
            # Without a rule, the arguments that have no keyword are the ends.
            ends = [*sets, *ends] if source is None or not sets else []
            sets = ()
            if len(ends) != 2 or any(end is None for end in ends):
                raise DmpcError("A Link needs both source= and target=, or else index sets and rule=.")
        elif ends or not callable(rule):
            raise DmpcError("The rule of a Link is a function that returns (source, target), and replaces those two.")
        if not sets:
            BlockData.__init__(self, component=self)
        pyo.Block.__init__(self, *sets, dense=False, doc=doc)
        self._ends_rule = Initializer(rule)
        if not sets:
            _pyomo.members_of(self)[None] = self
            self._index = UnindexedComponent_index
        if ends:
            self._join(*ends)

    def construct(self, data: Any = None) -> None:
        super().construct(data)
        # The rule is dropped once it has run, so that a flowsheet with a lambda here can still be pickled.
        rule = self._ends_rule
        self._ends_rule = None
        for index in self.index_set() if rule is not None else ():
            ends = rule(self.parent_block(), index)
            if ends is Link.Skip and self.is_indexed():
                continue
            if not isinstance(ends, tuple | list) or len(ends) != 2 or any(end is None for end in ends):
                where = "" if index is None else f" for the index {index!r}"
                raise DmpcError(
                    f"The rule of the link '{self.name}' returned {type(ends).__name__}{where}. Return the pair "
                    "(source, target), or dmpc.Link.Skip to leave an index out."
                )
            self[index]._join(*ends)


class _ScalarLink(LinkData, Link):
    __init__ = Link.__init__
    display = BlockData.display


class _IndexedLink(Link, IndexedBlock):
    pass


class SharedResource(ScalarBlock):
    """Keeps the sum of `uses` at most `capacity`, and at least `minimum`.

    Args:
        sets: The flowsheet's time, and any further index sets.
        uses: A variable or an Expression of one subsystem for each user.
        capacity: A number, a `Signal`, or an expression of Params. A number can be assigned between samples.
            `REMOTE` shares the resource with other agents, and leaves the limit to them or to the coordinator.
        minimum: The same for the lower limit.

    Raises:
        DmpcError: If there is no use, or neither limit.

    Example:
        fs.steam = dmpc.SharedResource(fs.time, uses=[b.steam for b in fs.unit.values()], capacity=280)
    """

    @noted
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
