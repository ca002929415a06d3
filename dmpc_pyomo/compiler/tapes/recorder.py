"""Pyomo expressions onto a tape."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import count
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_logical_types, native_numeric_types
from pyomo.core.expr import numeric_expr as numeric

from dmpc_pyomo import _pyomo
from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.compiler.tapes.tape import LONG_SUM, BoundTape, Interned, Tape
from dmpc_pyomo.language.expressions import leaves
from dmpc_pyomo.language.functions import extreme_of
from dmpc_pyomo.language.guards.accepted import FUNCTIONS, FUNCTIONS_OF_DATA, condition_of, operation_of

_PLAIN = {
    kind: operation
    for kind in vars(numeric).values()
    if isinstance(kind, type) and (operation := operation_of(kind)) in ("add", "mul", "div", "neg")
}


class _Untranslatable(Exception):
    pass


class Recorder:
    """Builds one tape. `leaf` gives the node for a variable or a mutable Param."""

    def __init__(self, leaf: Callable[[Any], int]) -> None:
        self._leaf = leaf
        self._nodes: list[tuple[Any, ...]] = []
        self._constants: list[float] = []
        self._sources: dict[str, dict[int, int]] = {"z": {}, "p": {}}
        self._shared: dict[int, int] = {}
        self._subject = ""
        self._kinks: dict[int, str] = {}
        # The numbers that came out of expressions, each with the position of the constant that it is, or is added to.
        self.written: list[tuple[int, float]] = []

    def node(self, *operation: Any) -> int:
        self._nodes.append(operation)
        return len(self._nodes) - 1

    def constant(self, value: float) -> int:
        self._constants.append(value)
        return self.node("c", len(self._constants) - 1)

    def variable(self, index: int) -> int:
        return self._source("z", index)

    def parameter(self, index: int) -> int:
        return self._source("p", index)

    def total(self, nodes: Sequence[int]) -> int:
        return self.node("add", *nodes) if nodes else self.constant(0.0)

    def weighted(self, weights: Iterable[float], nodes: Iterable[int]) -> int:
        nodes = tuple(nodes)
        start = len(self._constants)
        self._constants.extend(weights)
        return self.node("dot", start, *nodes)

    def record(self, expression: Any, name: str) -> int:
        self._subject = name
        try:
            return self._visit(expression)
        except _Untranslatable as error:
            raise DmpcError(
                f"'{name}' cannot be translated: it uses {error}. Write it with arithmetic, powers, Expr_if, "
                f"dmpc.maximum, dmpc.minimum and the functions {', '.join(FUNCTIONS)}; use a dmpc.Table or fit a "
                "smooth formula in place of an external function."
            ) from None
        except RecursionError:
            raise DmpcError(f"'{name}' is nested too deeply to translate. Name its parts as Vars.") from None

    @contextmanager
    def afresh(self) -> Iterator[None]:
        """Within this, `leaf` is asked again for what it has given before, and its answers are not kept."""
        kept = self._shared
        self._shared = {}
        try:
            yield
        finally:
            self._shared = kept

    def finish(self, outputs: dict[str, list[int]], tapes: Interned[Tape]) -> BoundTape:
        tape = Tape(tuple(self._nodes), tuple((name, tuple(nodes)) for name, nodes in outputs.items()))
        variables, parameters = (np.array(list(self._sources[kind]), dtype=np.intp) for kind in "zp")
        return BoundTape(tapes(tape), variables, parameters, np.array(self._constants, dtype=float), self._kinks)

    def _source(self, kind: str, index: int) -> int:
        known = self._sources[kind]
        if index not in known:
            known[index] = self.node(kind, len(known))
        return known[index]

    def _visit(self, node: Any) -> int:
        """Most of the time of building unlike subsystems goes here, so the common nodes come first."""
        kind = node.__class__
        nodes = self._nodes
        operation = _PLAIN.get(kind)
        if operation and len(arguments := node.args) < LONG_SUM:
            nodes.append((operation, *map(self._visit, arguments)))
            return len(nodes) - 1
        if kind in native_numeric_types or kind in native_logical_types:
            nodes.append(("c", position := len(self._constants)))
            self.written.append((position, node))
            self._constants.append(node)
            return len(nodes) - 1
        shared = self._shared.get(id(node))
        if shared is not None:
            return shared
        # Asked of the class, since a template node makes up any attribute that it lacks.
        if not hasattr(node, "is_expression_type") or (hasattr(type(node), "is_indexed") and node.is_indexed()):
            raise _Untranslatable(f"{getattr(node, 'name', node)!r}, which is not a number or a single expression")
        if node.is_named_expression_type():
            if node.expr is None:
                raise _Untranslatable(f"'{node.name}', which has no expression")
            shared = self._visit(node.expr)
        elif node.is_expression_type():
            # Not remembered: a temporary expression's id may be used again.
            return self._operate(node)
        elif node.is_variable_type() or (node.is_parameter_type() and not node.is_constant()):
            shared = self._leaf(node)
        elif node.is_constant() or node.__class__ is _pyomo.PyomoUnit:
            self.written.append((len(self._constants), node()))
            return self.constant(node())
        else:
            raise _Untranslatable(f"{node}, which is a {type(node).__name__}")
        self._shared[id(node)] = shared
        return shared

    def _operate(self, node: Any) -> int:
        operation = operation_of(node.__class__)
        arguments = node.args
        if operation == "add" and len(arguments) >= LONG_SUM:
            return self._long_sum(arguments)
        if operation == "pow" and arguments[1].__class__ is float and arguments[1] == 0.5:
            return self.node("sqrt", self._visit(arguments[0]))
        if operation == "pow" and arguments[1].__class__ in native_numeric_types:
            return self.node("power", self._visit(arguments[0]), float(arguments[1]))
        if operation == "function" and node.getname() == "abs":
            return self._kink("abs", self._visit(arguments[0]))
        if operation == "function" and node.getname() in FUNCTIONS:
            return self.node(node.getname(), self._visit(arguments[0]))
        if operation == "function" and node.getname() in FUNCTIONS_OF_DATA:
            if any(leaf.is_variable_type() for leaf in leaves(arguments[0])):
                raise _Untranslatable(f"the operation '{node.getname()}' on a variable")
            return self.node(node.getname(), self._visit(arguments[0]))
        if operation == "if" and (extreme := extreme_of(node)):
            return self._extreme(extreme, arguments[1:])
        if operation == "if":
            return self._choice(arguments[0], self._visit(arguments[1]), self._visit(arguments[2]))
        if operation in ("max", "min"):
            return self._extreme(operation, arguments)
        if operation in (None, "function"):
            kind = "the external function" if isinstance(node, numeric.ExternalFunctionExpression) else "the operation"
            raise _Untranslatable(f"{kind} '{_name_of(node)}'")
        return self.node(operation, *[self._visit(argument) for argument in arguments])

    def _long_sum(self, terms: Iterable[Any]) -> int:
        """One dot product. Terms that share a node, as an input held past the control horizon does, are merged."""
        weights: dict[int, float] = {}
        parts = []
        for term in terms:
            weight = 1.0
            if operation_of(term.__class__) == "mul" and term.args[0].__class__ in native_numeric_types:
                weight, term = term.args
            node = self._shared.get(id(term)) or self._visit(term)
            weights[node] = weights.get(node, 0.0) + weight
            parts.append((node, weight))
        positions = dict(zip(weights, count(len(self._constants))))
        self.written += [(positions[node], weight) for node, weight in parts]
        return self.weighted(weights.values(), weights)

    def _kink(self, *operation: Any) -> int:
        node = self.node(*operation)
        self._kinks[node] = self._subject
        return node

    def _extreme(self, which: str, arguments: Iterable[Any]) -> int:
        """A maximum of maxima is one maximum, which needs one hidden variable."""
        arms: list[int] = []
        for arm in map(self._visit, arguments):
            arms += self._nodes[arm][1:] if self._nodes[arm][0] == which else [arm]
        return self._kink(which, *dict.fromkeys(arms))

    def _choice(self, condition: Any, then: int, otherwise: int) -> int:
        operation = condition_of(condition.__class__)
        if operation is None:
            return self._kink("if", "==", self._visit(condition), self.constant(0.0), otherwise, then)
        if operation == "not":
            return self._choice(condition.arg(0), otherwise, then)
        if operation in ("and", "or"):
            for part in condition.args:
                chosen = self._choice(part, then, otherwise)
                then, otherwise = (chosen, otherwise) if operation == "and" else (then, chosen)
            return chosen
        if operation == "differ":
            then, otherwise = otherwise, then
        sides = [self._visit(argument) for argument in condition.args]
        strict = getattr(condition, "strict", None)
        for position, is_strict in enumerate(strict if isinstance(strict, tuple) else (strict,)):
            comparison = "==" if is_strict is None else "<" if is_strict else "<="
            then = self._kink("if", comparison, sides[position], sides[position + 1], then, otherwise)
        return then


def _name_of(node: Any) -> str:
    """A node that has no name of its own goes by its class."""
    try:
        return str(node.getname())
    except (NotImplementedError, AttributeError):
        return type(node).__name__
