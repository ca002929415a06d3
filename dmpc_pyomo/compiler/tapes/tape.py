"""Expressions as plain data, with their numbers lifted out so that like subsystems share one tape."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar

import numpy as np

LONG_SUM = 16  # terms, from which a weighted sum is quicker as one operation on vectors
COMPARISONS = {"<=": operator.le, "<": operator.lt, "==": operator.eq}
_ARITHMETIC = {"mul": operator.mul, "div": operator.truediv, "sub": operator.sub, "pow": operator.pow}
_NO_VARIABLES: frozenset[int] = frozenset()


@dataclass(frozen=True)
class Tape:
    """A list of operations, each on earlier ones.

    ("z", i), ("p", i) and ("c", i) are the i-th variable, parameter and constant. ("dot", i, *nodes) weights
    its nodes by the constants from the i-th on. ("power", a, exponent) keeps its exponent as a number.
    ("if", comparison, a, b, then, otherwise) chooses. ("max", *nodes) and ("min", *nodes) take any number of nodes.
    Any other names a function of its nodes.
    """

    nodes: tuple[tuple[Any, ...], ...]
    outputs: tuple[tuple[str, tuple[int, ...]], ...]


@dataclass(eq=False)
class BoundTape:
    """A tape, and where its variables, parameters and constants come from."""

    tape: Tape
    variables: np.ndarray
    parameters: np.ndarray
    constants: np.ndarray
    sources: dict[int, str] = field(default_factory=dict)  # the component that each abs, max, min and if came from


class MemberData:
    """What tells bound tapes of one tape apart: their parameters, and then the constants in which they differ."""

    def __init__(self, bound_tapes: Sequence[BoundTape]) -> None:
        constants = np.array([bound_tape.constants for bound_tape in bound_tapes])
        self.differs = (constants != constants[0]).any(axis=0)
        self.constants = constants[:, self.differs]
        self.parameters = np.array([bound_tape.parameters for bound_tape in bound_tapes], dtype=np.intp)

    def data_for(self, parameters: np.ndarray) -> np.ndarray:
        """A row of data for each member."""
        return np.concatenate([parameters.take(self.parameters), self.constants], axis=1)


@dataclass(frozen=True)
class Algebra:
    """The operations that differ between NumPy, CasADi and Pyomo."""

    function: Callable[[str], Callable[[Any], Any]]
    choose: Callable[[Any, Any, Any], Any]
    total: Callable[[Iterable[Any]], Any] = sum
    dot: Callable[[Any, list[Any]], Any] | None = None  # a long weighted sum at once, from a slice of the constants
    power_of_data: Callable[[Any, Any], Any] = operator.pow  # a power whose exponent has no variable
    power: Callable[[Any, float], Any] = operator.pow  # one whose exponent is a number


NUMPY = Algebra(lambda name: getattr(np, name), np.where, dot=lambda weights, values: (weights * values).sum(axis=0))


def replay(
    tape: Tape,
    variables: Sequence[Any] | Any,
    parameters: Sequence[Any] | Any,
    constants: Any,
    algebra: Algebra,
) -> dict[str, list[Any]]:
    sources = {"z": variables, "p": parameters, "c": constants}
    values: list[Any] = []
    for kind, *arguments in tape.nodes:
        if kind in sources:
            value = sources[kind][arguments[0]]
        elif kind == "pow" and not _has_variable(tape, arguments[1]):
            value = algebra.power_of_data(values[arguments[0]], values[arguments[1]])
        elif kind in _ARITHMETIC:
            value = _ARITHMETIC[kind](values[arguments[0]], values[arguments[1]])
        elif kind == "add":
            value = algebra.total(values[node] for node in arguments)
        elif kind == "dot" and algebra.dot and len(arguments) > LONG_SUM:
            start, *nodes = arguments
            value = algebra.dot(constants[start : start + len(nodes)], [values[node] for node in nodes])
        elif kind == "dot":
            value = algebra.total(constants[i] * values[node] for i, node in enumerate(arguments[1:], arguments[0]))
        elif kind == "neg":
            value = -values[arguments[0]]
        elif kind == "power":
            value = algebra.power(values[arguments[0]], arguments[1])
        elif kind == "if":
            left, right, then, otherwise = (values[node] for node in arguments[1:])
            value = algebra.choose(COMPARISONS[arguments[0]](left, right), then, otherwise)
        elif kind in ("max", "min"):
            value = _extreme(kind, [values[node] for node in arguments], algebra)
        else:
            value = algebra.function(kind)(values[arguments[0]])
        values.append(value)
    return {name: [values[node] for node in nodes] for name, nodes in tape.outputs}


def _has_variable(tape: Tape, position: int) -> bool:
    node = tape.nodes[position]
    return node[0] == "z" or any(_has_variable(tape, one) for one in operands(node))


def _extreme(kind: str, values: list[Any], algebra: Algebra) -> Any:
    """By choices, which have the derivative of one arm at a tie, where a mean of the two could pass for an optimum."""
    if len(values) == 1:
        return values[0]
    first, second = (_extreme(kind, half, algebra) for half in (values[: len(values) // 2], values[len(values) // 2 :]))
    return algebra.choose(second <= first if kind == "max" else first <= second, first, second)


def evaluate(
    bound_tapes: Sequence[BoundTape], variables: np.ndarray, parameters: np.ndarray, only: str | None = None
) -> dict[str, np.ndarray]:
    """The outputs of bound tapes that share a tape, or `only` one: a row a bound tape, from a row of variables each."""
    tape = bound_tapes[0].tape
    if only:
        tape = excerpt(Tape(tape.nodes, ((only, dict(tape.outputs)[only]),)))
    own = np.array([parameters[bound_tape.parameters] for bound_tape in bound_tapes])
    constants = np.array([bound_tape.constants for bound_tape in bound_tapes])
    # NumPy is ten times as quick on a number as on an array of one.
    members = 0 if len(bound_tapes) == 1 else slice(None)
    with np.errstate(all="ignore"):
        outputs = replay(tape, variables[members].T, own[members].T, constants[members].T, NUMPY)
    return {name: _as_columns(values, len(bound_tapes)) for name, values in outputs.items()}


def _as_columns(values: list[Any], rows: int) -> np.ndarray:
    table = np.empty((len(values), rows))
    for at, value in enumerate(values):
        table[at] = value
    return table.T


def operands(node: tuple[Any, ...]) -> tuple[int, ...]:
    kind = node[0]
    if kind in ("z", "p", "c"):
        return ()
    if kind in ("dot", "if"):
        return node[2:]
    return node[1:2] if kind == "power" else node[1:]


def with_operands(node: tuple[Any, ...], new: Sequence[int]) -> tuple[Any, ...]:
    """The same operation on other nodes."""
    start = 2 if node[0] in ("dot", "if") else 1
    return (*node[:start], *new, *node[start + len(new) :])


def incidence(tape: Tape, output: str) -> list[frozenset[int]]:
    """The variables that each entry of an output depends on."""
    entries = dict(tape.outputs)[output]
    uses: dict[int, frozenset[int]] = {}
    for position in _needed(tape.nodes, entries):
        node = tape.nodes[position]
        used = frozenset(node[1:]) if node[0] == "z" else _NO_VARIABLES
        for one in operands(node):
            used = used | uses[one] if used else uses[one]
        uses[position] = used
    return [uses[position] for position in entries]


def pruned(tape: Tape) -> Tape:
    """The tape with only the operations that its outputs need. An empty sum keeps the place of each of the others."""
    nodes: list[tuple[Any, ...]] = [("add",)] * len(tape.nodes)
    for position in _needed(tape.nodes, _all_outputs(tape)):
        nodes[position] = tape.nodes[position]
    return Tape(tuple(nodes), tape.outputs)


def excerpt(tape: Tape) -> Tape:
    """The same, with the operations moved together, so that a small part of a long tape is quick to replay."""
    place = {position: new for new, position in enumerate(_needed(tape.nodes, _all_outputs(tape)))}
    needed = (tape.nodes[position] for position in place)
    nodes = tuple(with_operands(node, [place[one] for one in operands(node)]) for node in needed)
    return Tape(nodes, tuple((name, tuple(place[one] for one in entries)) for name, entries in tape.outputs))


def with_outputs(bound_tapes: Sequence[BoundTape], **outputs: Iterable[int]) -> list[BoundTape]:
    """Like bound tapes, cut down to give these nodes."""
    tape = excerpt(Tape(bound_tapes[0].tape.nodes, tuple((name, tuple(nodes)) for name, nodes in outputs.items())))
    return [replace(bound_tape, tape=tape, sources={}) for bound_tape in bound_tapes]


def _all_outputs(tape: Tape) -> list[int]:
    return [position for _, entries in tape.outputs for position in entries]


def _needed(nodes: Sequence[tuple[Any, ...]], wanted: Iterable[int]) -> list[int]:
    """The positions of the wanted nodes and of all that they are made of, in order."""
    needed: set[int] = set()
    new = set(wanted)
    while new:
        needed |= new
        new = {one for position in new for one in operands(nodes[position])} - needed
    return sorted(needed)


_Value = TypeVar("_Value")


class Interned(Generic[_Value]):
    """Gives equal values one object, which saves memory and makes `is` a test of equality."""

    def __init__(self) -> None:
        self._known: dict[_Value, _Value] = {}

    def __call__(self, value: _Value) -> _Value:
        return self._known.setdefault(value, value)
