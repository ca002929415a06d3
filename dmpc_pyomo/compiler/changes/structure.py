"""Notices when a Pyomo model comes to state another problem: when a part is added, removed, switched or rewritten.

The test runs in every sample, so it reads Pyomo's raw slots and compares them by identity. Only when one differs is
the model read again, to tell a change that matters from one that does not, such as a new Expression for a plot.
"""

from __future__ import annotations

from operator import attrgetter
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.core.base.expression import ExpressionData
from pyomo.core.base.objective import ObjectiveData
from pyomo.network import Port
from pyomo.network.port import PortData

from dmpc_pyomo import _pyomo
from dmpc_pyomo.compiler.changes.snapshot import AttributeSnapshot, Lengths, are_identical
from dmpc_pyomo.language.couplings import Link, SharedResource
from dmpc_pyomo.language.guards.accepted import check_attributes, check_reference, components_of, is_passive


class _Declaration(NamedTuple):
    """What the active members of one component say. Pyomo forgets the name of what is removed, so that is kept too."""

    block: Any
    name: str
    is_passive: bool
    members: list[Any]
    contents: list[Any]  # of each member, as `_contents` gives it


Stated = dict[int, tuple[Any, tuple[Any, ...], _Declaration]]  # by id: a member, the objects that it says, and its home


class StructureCheck:
    def __init__(self, model: Any) -> None:
        self._model = model
        self._take_note(self._read())

    def change(self) -> str:
        """A clause that names a change to the problem, such as "'room.cap' was activated". Empty if there is none."""
        if not self._may_have_changed():
            return ""
        declarations = self._read()
        stated = _by_member(self._declarations)
        now = _by_member(declarations)
        used: set[int] | None = None
        for key in [*stated, *now]:
            before = stated.get(key)
            after = now.get(key)
            if before and after and are_identical(before[1], after[1]):
                continue
            member, _, home = before or now[key]
            if member.parent_component() is None or member.model() is not self._model.model():
                if not home.is_passive:
                    name = home.name if home.block is self._model else f"{home.block.name}.{home.name}"
                    return f"'{name}' was removed"
            elif not is_passive(member.parent_component()):
                return f"'{member.name}' was " + (
                    "rewritten" if before and after else "added or activated" if after else "deactivated"
                )
            elif before and after:
                used = _named_in(stated) if used is None else used
                if key in used:
                    return f"'{member.name}' was rewritten"
        self._take_note(declarations)
        return ""

    def _read(self) -> list[_Declaration]:
        declarations = []
        for component in components_of(self._model) if self._model.active else ():
            check_attributes(component)
            if component.is_reference():
                check_reference(component, self._model)
            elif members := _speakers(component):
                home = component.parent_block(), component.local_name, is_passive(component)
                declarations.append(_Declaration(*home, members, _contents(component, members)))
        return declarations

    def _take_note(self, declarations: list[_Declaration]) -> None:
        self._declarations = declarations
        blocks = [self._model]
        constraints = []
        named = []
        others = []
        switches = []
        tables = []  # the dicts and lists whose sizes show that something was added or removed
        for component in components_of(self._model, active=None):
            if component.is_reference():
                continue
            members = _members(component)
            passive = is_passive(component)
            is_switch = True
            if isinstance(component, pyo.Block):
                blocks += members
            elif component.ctype is pyo.Constraint:
                constraints += (rows := [one for one in members if hasattr(one, _pyomo.RELATION)])
                # Otherwise its rows show it, since they are switched off with it.
                is_switch = len(rows) < len(members) or not component.active
            elif isinstance(component, pyo.Expression | pyo.Objective):
                named += members
            elif component.ctype is Port:
                others += members
            if not passive or isinstance(component, pyo.Block):
                tables += [vars(component), getattr(component, _pyomo.MEMBERS, ())]
                switches += [component] * is_switch
            if not passive and component.ctype not in (pyo.Block, pyo.Constraint, pyo.Expression, pyo.Var):
                others += members
        self._tables = Lengths(tables + [table for block in blocks for table in _pyomo.declarations_of(block)])
        self._switches = AttributeSnapshot(
            (one for one in (*blocks, *switches, *others) if hasattr(one, _pyomo.ACTIVE)), _pyomo.ACTIVE
        )
        self._constraints = AttributeSnapshot(constraints, _pyomo.ACTIVE, _pyomo.RELATION, _pyomo.COMPONENT)
        self._named = AttributeSnapshot(named, _pyomo.DEFINITION)
        self._others = [(one, _content(one)) for one in others]

    def _may_have_changed(self) -> bool:
        return (
            self._constraints.has_changed()
            or self._named.has_changed()
            or self._tables.has_changed()
            or self._switches.has_changed()
            or not all(are_identical(_content(one), seen) for one, seen in self._others)
        )


def _members(component: Any) -> list[Any]:
    is_data = component.ctype in (pyo.Var, pyo.Param, pyo.Set, pyo.RangeSet, pyo.Suffix)
    if is_data or not hasattr(component, _pyomo.MEMBERS):
        return []
    return list(
        _pyomo.members_of(component).values() if _pyomo.members_of(component).__class__ is dict else component.values()
    )


def _speakers(component: Any) -> list[Any]:
    """The members of a component that say something, if only by being there."""
    if isinstance(component, pyo.Var):
        return [] if is_passive(component) else [component]
    if is_passive(component) and not isinstance(component, pyo.Expression | Port):
        return []
    members = _members(component) if isinstance(getattr(component, _pyomo.MEMBERS, None), dict) else [component]
    return members if isinstance(component, pyo.Expression) else [member for member in members if member.active]


def _content(member: Any) -> tuple[Any, ...]:
    """What a member says, beyond being there."""
    if isinstance(member, PortData):
        return (*member.vars, *member.vars.values(), *_pyomo.rules_of(member).values())
    if isinstance(member, ObjectiveData):
        return getattr(member, _pyomo.DEFINITION), member.sense
    if isinstance(member, ExpressionData):
        return (getattr(member, _pyomo.DEFINITION),)
    return (getattr(member, _pyomo.RELATION, None),)


def _contents(component: Any, members: list[Any]) -> list[Any]:
    """The `_content` of each member. Those that there are very many of have one object each, which is kept bare."""
    if isinstance(component, pyo.Expression):
        return list(map(attrgetter(_pyomo.DEFINITION), members))
    if component.ctype is pyo.Constraint:
        return [getattr(member, _pyomo.RELATION, None) for member in members]
    return list(map(_content, members))


def _by_member(declarations: list[_Declaration]) -> Stated:
    return {
        id(member): (member, content if content.__class__ is tuple else (content,), declaration)
        for declaration in declarations
        for member, content in zip(declaration.members, declaration.contents, strict=True)
    }


def _named_in(stated: Stated) -> set[int]:
    """The ids of the named expressions and Ports that some statement uses."""
    stack: list[Any] = []
    for member, says, _ in stated.values():
        component = member.parent_component()
        if isinstance(member, Link | SharedResource):
            stack += vars(member).values()
        elif hasattr(member, "ports"):
            stack += member.ports or ()
        elif component is not None and not is_passive(component):
            stack += says
            stack += [getattr(component, option, None) for option in ("move_weight", "rate_limit")]
    seen: set[int] = set()
    while stack:
        node = stack.pop()
        if id(node) in seen or isinstance(node, type):  # a resource's attributes include its class
            continue
        seen.add(id(node))
        if isinstance(node, dict | list | tuple):
            stack += node.values() if isinstance(node, dict) else node
        elif getattr(node, "ctype", None) in (pyo.Expression, Port) and node.is_indexed():
            stack += node.values()
        elif id(node) in stated:
            stack += stated[id(node)][1]
        elif getattr(node, "is_expression_type", bool)():
            stack += node.args
    return seen
