"""All that decides how one subsystem compiles, with its own objects and its numbers taken out.

Each `describe_...` method returns a key. If two subsystems' keys are equal so far, then their `objects` correspond one
to one, and so do their `numbers`, and whatever the compiler makes of the one it would make of the other with those
exchanged. So an option that `LocalBuilder` comes to depend on must be in its component's `_structure`.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from itertools import chain, compress, count, repeat
from operator import attrgetter, call, is_, itemgetter, methodcaller
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_types
from pyomo.core.base.expression import ExpressionData
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericConstant

from dmpc_pyomo import _pyomo
from dmpc_pyomo.compiler.grid.parameters import along, bounds_of
from dmpc_pyomo.compiler.grid.settings import INPUT_OPTIONS, option_series
from dmpc_pyomo.language.guards.accepted import condition_of, operation_of
from dmpc_pyomo.language.index.couplings import Coupling, CouplingTerm
from dmpc_pyomo.language.index.model_index import Family, ModelIndex, Unit

_NUMBERS = (int, float, np.int64, np.float64)  # those whose sums are the sums of floats
_OBJECTS = (VarData, ParamData, ExpressionData, NumericConstant, _pyomo.PyomoUnit)
# Pyomo and the recorder write 0 and 1 of their own accord, and an infinite limit is no limit.
_SPECIAL_NUMBERS = (0, 1, math.inf)
_NAME_SUFFIXES = ("", ".bounds", ".rate_limit", ".slack")


class Indescribable(Exception):
    """The subsystem has something that a signature does not cover."""


class Level:
    """Picks the nodes at one depth of some expressions apart, going by their classes."""

    def __init__(self, classes: tuple[type, ...]) -> None:
        roles = list(map(_role_of, classes))
        self.numbers, self.objects, self.unary, self.binary, self.others = (
            _picker([place for place, role in enumerate(roles) if role == wanted])
            for wanted in ("number", "object", "unary", "binary", "other")
        )
        readers = list(map(_detail_reader, classes))
        self.with_detail = _picker([place for place, reader in enumerate(readers) if reader])
        self.detail_readers = list(filter(None, readers))


class Signature:
    def __init__(self, model_index: ModelIndex, unit: Unit, level_of: Callable[[tuple[type, ...]], Level]) -> None:
        """`level_of` gives equal classes one `Level`."""
        self._model_index = model_index
        self.unit = unit
        self._level_of = level_of
        self._quantities = [*unit.variables, *unit.companions, *unit.signals]
        self.families = [*self._quantities, *unit.constraints, *unit.costs, *unit.measurements]
        self._couplings: list[Coupling] = []
        # Params, fixed variables and named expressions are added as they are met.
        self.objects: list[Any] = [*self.families, *_members(self._quantities)]
        self.numbers: dict[Any, int] = dict(zip(_SPECIAL_NUMBERS, count()))  # each distinct one, and its position

    def names(self) -> list[str]:
        """Every name that a local problem can take from the subsystem."""
        own = [family.name + suffix for family in self.families for suffix in _NAME_SUFFIXES]
        return own + [coupling.name for coupling in self._couplings]

    def describe_families(self) -> Hashable:
        """What is declared, and at which times. This is quick, and tells most unlike subsystems apart."""
        unit = self.unit
        position = dict(zip(self.families, count()))
        families = tuple(
            (
                family.kind,
                family.held,
                family.delay,
                family.parent and position[family.parent],
                tuple(family.at),
                family.component.is_indexed(),
                _structure_of(family),
            )
            for family in self.families
        )
        classes = tuple(map(type, _members([*self._quantities, *unit.constraints])))
        return unit.period, unit.horizon, unit.moves, families, classes

    def describe_declarations(self) -> Hashable:
        """Its variables, constraints, costs and measurements."""
        unit = self.unit
        expressions = list(map(attrgetter("expr"), _members(unit.constraints)))
        expressions += _members([*unit.costs, *unit.measurements])
        variables = tuple(self._describe_variable(family, expressions) for family in unit.variables)
        return variables, self._describe_expressions(expressions)

    def describe_couplings(
        self, terms: list[tuple[Coupling, CouplingTerm]], coordinated: list[tuple[Coupling, CouplingTerm]]
    ) -> Hashable:
        """Its terms of links and resources, and what the couplings has settled. This comes last."""
        self._couplings = [coupling for coupling, _ in terms]
        described = self._describe_expressions([expression for _, term in terms for expression in term.at.values()])
        if any(map(math.isnan, self.numbers)):
            raise Indescribable
        names = self.names()
        return (
            described,
            tuple((term.role, term.factor, tuple(term.at), tuple(coupling.points)) for coupling, term in terms),
            tuple(map(set(coordinated).__contains__, terms)),
            tuple(family.held for family in self._quantities),
            tuple(map(dict(zip(names, count())).get, names)),
            # Pyomo negates a coefficient as it moves it across an equation, so which are opposite must agree too.
            tuple(self.numbers.get(-number) for number in self.numbers),
        )

    def _describe_variable(self, family: Family, expressions: list[Any]) -> Hashable:
        """Those of its bounds and options that are no plain numbers are added to `expressions`."""
        members = family.at.values()
        key: list[Hashable] = [
            tuple(map(attrgetter(_pyomo.FIXED), members)),
            tuple(map(id, map(attrgetter(_pyomo.DOMAIN), members))),
        ]
        bounds = [*map(attrgetter(_pyomo.LOWER), members), *map(attrgetter(_pyomo.UPPER), members)]
        if not native_types.issuperset(map(type, bounds)):
            key.append(is_expression := tuple(bound.__class__ not in native_types for bound in bounds))
            expressions += compress(bounds, is_expression)
            # A soft bound that follows a signal is recorded together with the domain's.
            key.append(self._positions([end for one in members for end in one.domain.bounds() if end is not None]))
        if family.kind == "algebraic":
            key.append(tuple(along(members, lambda member: (member.has_lb(), member.has_ub()))))
        elif family.kind == "state" and family.is_soft:
            key.append(tuple(along(members, lambda member: tuple(map(math.isfinite, bounds_of(member))))))
        elif family.kind == "input":
            for option in INPUT_OPTIONS:
                series = option_series(self._model_index, family, option)
                key.append(tuple(series) if isinstance(series, dict) else series is None)
                expressions += series.values() if isinstance(series, dict) else ()
        return tuple(key)

    def _describe_expressions(self, nodes: list[Any]) -> Hashable:
        """All the trees are read at once, a depth at a time, so that Python's built-in functions do the looping."""
        key: list[Hashable] = []
        position = dict(zip(map(id, self.objects), count()))
        while nodes:
            level = self._level_of(tuple(map(type, nodes)))
            binary = level.binary(nodes)
            arguments = list(map(attrgetter("args"), level.others(nodes)))
            deeper = [
                *map(attrgetter(_pyomo.ONLY_ARGUMENT), level.unary(nodes)),
                *map(attrgetter(_pyomo.LEFT_ARGUMENT), binary),
                *map(attrgetter(_pyomo.RIGHT_ARGUMENT), binary),
                *chain.from_iterable(arguments),
            ]
            places = list(map(position.get, map(id, objects := level.objects(nodes))))
            for at in compress(count(), map(is_, places, repeat(None))) if None in places else ():
                one = objects[at]
                places[at] = position.setdefault(id(one), len(self.objects))
                if places[at] == len(self.objects):
                    self.objects.append(one)
                    if isinstance(one, ExpressionData):
                        deeper += one.args
                    else:
                        key.append(self._describe_outsider(one))
            details = tuple(map(call, level.detail_readers, level.with_detail(nodes)))
            numbers = self._positions(level.numbers(nodes))
            key.append((level, tuple(places), details, numbers, tuple(map(len, arguments))))
            nodes = deeper
        return tuple(key)

    def _describe_outsider(self, leaf: Any) -> Hashable:
        """A leaf that is none of the subsystem's own quantities."""
        if self._model_index.place(leaf)[0] is not None:
            return "the very same", id(leaf)
        if leaf.is_variable_type():
            return "variable", leaf.fixed
        if leaf.is_parameter_type() and not leaf.is_constant():
            return "parameter"
        return "constant", self._positions([leaf()])

    def _positions(self, numbers: Sequence[Any]) -> tuple[int, ...]:
        """Which numbers are equal matters, as it tells repeated rows and ranges that are equations."""
        known = self.numbers
        for number in dict.fromkeys(numbers):
            known.setdefault(number, len(known))
        return tuple(map(known.__getitem__, numbers))


def _structure_of(family: Family) -> Hashable:
    """Each of our components declares its own. Pyomo's have no options that shape a local problem."""
    declare = getattr(family.component, "_structure", None)
    structure = declare(family.index) if declare else ()
    if structure is None:
        raise Indescribable
    return structure


def _members(families: list[Family]) -> Iterable[Any]:
    return chain.from_iterable(family.at.values() for family in families)


def _picker(places: list[int]) -> Callable[[Sequence[Any]], Sequence[Any]]:
    """Takes the items at these places out of a sequence, all in one call."""
    return itemgetter(*places) if len(places) > 1 else lambda items: [items[place] for place in places]


@functools.cache
def _role_of(node_class: type) -> str:
    if node_class in _NUMBERS:
        return "number"
    if issubclass(node_class, _OBJECTS):
        return "object"
    if not (operation_of(node_class) or condition_of(node_class)):
        raise Indescribable
    return (
        "binary"
        if hasattr(node_class, _pyomo.LEFT_ARGUMENT)
        else "unary"
        if hasattr(node_class, _pyomo.ONLY_ARGUMENT)
        else "other"
    )


@functools.cache
def _detail_reader(node_class: type) -> Callable[[Any], Hashable] | None:
    """Reads what shapes a node's recording, beyond its class and its arguments."""
    if condition_of(node_class) == "compare":
        return _strictness if hasattr(node_class, "strict") else None
    operation = operation_of(node_class)
    return _exponent if operation == "pow" else methodcaller("getname") if operation == "function" else None


def _exponent(power: Any) -> Hashable:
    exponent = power.args[1]
    return exponent if exponent.__class__ in _NUMBERS else None


def _strictness(comparison: Any) -> Hashable:
    """With it, whether a range has one expression at both ends, and so is an equation."""
    first, *_, last = comparison.args
    return comparison.strict, first is last and first.__class__ not in _NUMBERS
