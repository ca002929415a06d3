"""Components of a new Pyomo model that have the names and indices of another model's."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.core.expr.visitor import ExpressionReplacementVisitor

from dmpc_pyomo.export.pyomo_models import attach
from dmpc_pyomo.language.expressions import leaves

Address = tuple[tuple[str, Any], ...]  # from the model down: each component's name, and the index in it or None


def address_of(member: Any) -> Address:
    block = member.parent_block()
    if block is None:
        return ()
    return (*address_of(block), (member.parent_component().local_name, member.index()))


class Namesakes:
    """Declares things on a model by their addresses, with the blocks that lead to them."""

    def __init__(self, model: Any) -> None:
        self._blocks: dict[Address, Any] = {(): model}
        self._block_components: dict[tuple[Address, str], Any] = {}
        self._variables: dict[Address, Any] = {}

    def add_variables(self, keys: Mapping[Address, Hashable]) -> dict[Any, Any]:
        """Addresses with one key get one variable, as the points of a sample have one input. Returns them by key."""
        variables: dict[Any, Any] = {}
        for (home, name), members in _by_component(keys).items():
            block = self._block(home)
            # The last index of each key, so that a held input goes by the end of its sample.
            new = {key: index for index, key in members.items() if key not in variables}
            is_shared = len(new) < len(members)
            if new:
                component = pyo.Var() if None in members else pyo.Var(list(new.values()))
                attach(block, f"{name}_held" if is_shared else name, component)
                variables |= {key: component[index] for key, index in new.items()}
            if is_shared:
                shared = {index: variables[key] for index, key in members.items()}
                attach(block, name, pyo.Reference(shared.get(None, shared)))
        self._variables |= {address: variables[key] for address, key in keys.items()}
        return variables

    def add_constants(self, originals: Iterable[Any]) -> None:
        """A fixed variable for each of these Params and Vars, unless its component is there already."""
        present = _by_component(self._variables)
        values = {}
        for original in originals:
            address = address_of(original)
            if (address[:-1], address[-1][0]) not in present:
                values[address] = pyo.value(original, exception=False)
        for address, variable in self.add_variables({address: address for address in values}).items():
            variable.fix(values[address])

    def add_expressions(self, originals: Iterable[Any]) -> None:
        """Named expressions in the new variables. One is left out if it uses something that has no namesake."""
        expressions = {}
        for original in originals:
            substitutes = {id(leaf): self._substitute(leaf) for leaf in leaves(original.expr)}
            if all(one is not None for one in substitutes.values()):
                expressions[address_of(original)] = _ForSolvers(substitutes).walk_expression(original.expr)
        for (home, name), members in _by_component(expressions).items():
            sets = [] if None in members else [list(members)]
            component = attach(self._block(home), name, pyo.Expression(*sets))
            for index, expression in members.items():
                component[index] = expression

    def _substitute(self, leaf: Any) -> Any:
        if leaf.is_variable_type() or leaf.is_parameter_type():
            return self._variables.get(address_of(leaf))
        return pyo.value(leaf)  # a unit, or a constant

    def _block(self, address: Address) -> Any:
        if address not in self._blocks:
            home = address[:-1]
            name, index = address[-1]
            if (home, name) not in self._block_components:
                component = pyo.Block() if index is None else pyo.Block(pyo.Any)
                self._block_components[home, name] = attach(self._block(home), name, component)
            self._blocks[address] = self._block_components[home, name][index]
        return self._blocks[address]


class _ForSolvers(ExpressionReplacementVisitor):
    """Also writes a maximum or a minimum as choices, since Pyomo's writers have no form for it."""

    def exitNode(self, node: Any, data: Any) -> Any:
        new = super().exitNode(node, data)
        if not isinstance(new, MaxExpression | MinExpression):
            return new
        extreme, *others = new.args
        for other in others:
            stays = other <= extreme if isinstance(new, MaxExpression) else extreme <= other
            extreme = pyo.Expr_if(stays, extreme, other)
        return extreme


def _by_component(entries: Mapping[Address, Any]) -> dict[tuple[Address, str], dict[Any, Any]]:
    components: dict[tuple[Address, str], dict[Any, Any]] = defaultdict(dict)
    for address, entry in entries.items():
        name, index = address[-1]
        components[address[:-1], name][index] = entry
    return components
