"""Cuts a tape into small expressions, and groups those of one shape.

A balance has the same shape at every time of the horizon, on every tray of a column, and often in other units too.
So a plant of thousands of rows has tens of shapes, and only those need be differentiated.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dmpc_pyomo.compiler.tapes.tape import Tape, operands, with_operands

_LEAVES = ("z", "p", "c")
_MOST_TERMS = 32  # a longer sum, such as one over the horizon, is cut into its terms
_MOST_REPEATED = 32  # operations: rows that share a larger expression stay together, so that it is worked out once
_MINUS = -1  # among a term's factors


class Term(NamedTuple):
    """A node's value times some data, which is added to a row."""

    row: int
    node: int
    factors: tuple[int, ...] = ()  # positions among the data


@dataclass(frozen=True, eq=False)
class Elements:
    """The expressions of one shape. Each array has a column an expression."""

    shape: Tape  # its "z" are variables, its "c" are data, and it has the output "terms"
    variables: np.ndarray
    data: np.ndarray  # positions among the tape's parameters, and then its constants
    rows: np.ndarray  # that the terms are added to


class ElementFinder:
    """`constants` has a row for each subsystem that shares the tape."""

    def __init__(self, tape: Tape, parameter_count: int, constants: np.ndarray) -> None:
        self._nodes = tape.nodes
        self._first_constant = parameter_count
        # A zero weight and a fixed exponent are a part of the shape, since they decide which derivatives vanish.
        is_common = (constants == constants[0]).all(axis=0)
        self._common = np.where(is_common, constants[0], np.nan).tolist()
        self._is_large = functools.cache(self._is_large_expression)

    def elements(self, rows: Iterable[Term], sums: Iterable[Term]) -> list[Elements]:
        """Those that add up to the `rows` and the `sums`. A sum is cut into its terms, however few they are."""
        terms = [term for one in sums for term in self._summands(one)]
        for row in rows:
            summands = self._summands(row)
            terms += summands if len(summands) > _MOST_TERMS else [row]
        by_shape: dict[Tape, list[tuple[list[int], list[int], list[int]]]] = {}
        for own_terms, own_nodes in self._expressions(terms):
            shape, variables, data = self._shape(own_terms, own_nodes)
            by_shape.setdefault(shape, []).append((variables, data, [term.row for term in own_terms]))
        found = []
        for shape, expressions in by_shape.items():
            arrays = (np.array(part, dtype=np.intp).T for part in zip(*expressions, strict=True))
            found.append(Elements(shape, *arrays))
        return found

    def _summands(self, whole: Term) -> list[Term]:
        summands = []
        waiting = [(whole.node, whole.factors)]
        while waiting:
            position, factors = waiting.pop()
            kind, *arguments = self._nodes[position]
            if kind == "add":
                waiting += [(one, factors) for one in arguments]
            elif kind in ("sub", "neg"):
                waiting += [(one, factors) for one in arguments[:-1]]
                waiting.append((arguments[-1], (*factors, _MINUS)))
            elif kind == "dot":
                waiting += [(one, (*factors, weight)) for one, weight in self._weighted(arguments)]
            elif kind == "mul" and self._is_factor(arguments[0]):
                waiting.append((arguments[1], (*factors, self._datum(self._nodes[arguments[0]]))))
            elif kind == "mul" and self._is_factor(arguments[1]):
                waiting.append((arguments[0], (*factors, self._datum(self._nodes[arguments[1]]))))
            else:
                summands.append(Term(whole.row, position, factors))
        return summands

    def _is_factor(self, position: int) -> bool:
        kind, *arguments = self._nodes[position]
        return kind == "p" or (kind == "c" and self._common[arguments[0]] != 0)

    def _datum(self, leaf: tuple[Any, ...]) -> int:
        return leaf[1] if leaf[0] == "p" else self._first_constant + leaf[1]

    def _weighted(self, arguments: Any) -> list[tuple[int, int]]:
        """The operands of a "dot", each with its weight's position among the data."""
        weighted = enumerate(arguments[1:], arguments[0])
        return [(node, self._first_constant + at) for at, node in weighted if self._common[at] != 0]

    def _expressions(self, terms: list[Term]) -> Iterator[tuple[list[Term], list[int]]]:
        """The terms in groups that share no large expression, each with its operations in the tape's order."""
        nodes = self._nodes
        first_user: dict[int, int] = {}
        joined_to = list(range(len(terms)))
        operations = []
        for number, term in enumerate(terms):
            own = set()
            waiting = [term.node]
            while waiting:
                position = waiting.pop()
                if position in own or nodes[position][0] in _LEAVES:
                    continue
                user = first_user.setdefault(position, number)
                if user != number and self._is_large(position):
                    joined_to[_root(joined_to, number)] = _root(joined_to, user)
                else:
                    own.add(position)
                    waiting += operands(nodes[position])
            operations.append(own)
        groups: dict[int, list[int]] = {}
        for number in range(len(terms)):
            groups.setdefault(_root(joined_to, number), []).append(number)
        for group in groups.values():
            yield [terms[at] for at in group], sorted(set().union(*(operations[at] for at in group)))

    def _is_large_expression(self, position: int) -> bool:
        """One in data alone does not count, since it would join the rows of all times."""
        reached = [position]
        for one in reached:
            reached += [operand for operand in operands(self._nodes[one]) if self._nodes[operand][0] not in _LEAVES]
            if len(reached) > _MOST_REPEATED:
                return self._has_variable[position]
        return False

    @functools.cached_property
    def _has_variable(self) -> list[bool]:
        found: list[bool] = []
        for node in self._nodes:
            found.append(node[0] == "z" or any(found[one] for one in operands(node)))
        return found

    def _shape(self, terms: list[Term], operations: list[int]) -> tuple[Tape, list[int], list[int]]:
        """The expression as a tape of its own, and the variables and data that its leaves stand for."""
        shape: list[tuple[Any, ...]] = []
        variables: list[int] = []
        data: list[int] = []
        place: dict[Any, int] = {}  # by the position of an operation, or by a leaf itself

        def add(node: tuple[Any, ...]) -> int:
            shape.append(node)
            return len(shape) - 1

        def add_datum(position: int) -> int:
            data.append(position)
            return add(("c", len(data) - 1))

        def own(position: int) -> int:
            if position in place:
                return place[position]
            leaf = self._nodes[position]
            if leaf[0] == "c" and self._common[leaf[1]] == 0:
                return add(("add",))
            if leaf[0] != "z":
                return add_datum(self._datum(leaf))
            if leaf not in place:
                place[leaf] = add(("z", len(variables)))
                variables.append(leaf[1])
            return place[leaf]

        for position in operations:
            node = self._with_fixed_exponent(self._nodes[position])
            if node[0] == "dot":
                products = [add(("mul", add_datum(weight), own(one))) for one, weight in self._weighted(node[1:])]
                place[position] = add(("add", *products))
            else:
                place[position] = add(with_operands(node, [own(one) for one in operands(node)]))
        outputs = []
        for term in terms:
            value = own(term.node)
            for factor in term.factors:
                value = add(("neg", value) if factor == _MINUS else ("mul", add_datum(factor), value))
            outputs.append(value)
        return Tape(tuple(shape), (("terms", tuple(outputs)),)), variables, data

    def _with_fixed_exponent(self, node: tuple[Any, ...]) -> tuple[Any, ...]:
        if node[0] != "pow" or self._nodes[node[2]][0] != "c":
            return node
        exponent = self._common[self._nodes[node[2]][1]]
        return node if np.isnan(exponent) else ("power", node[1], exponent)


def _root(joined_to: list[int], number: int) -> int:
    while joined_to[number] != number:
        joined_to[number] = joined_to[joined_to[number]]
        number = joined_to[number]
    return number
