"""Finds how a rule's result changes along the horizon, other than by taking its variables at each time."""

from __future__ import annotations

import math
import zlib
from collections.abc import Iterable
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core.expr.relational_expr import EqualityExpression

from dmpc_pyomo.language.expressions import leaves
from dmpc_pyomo.language.guards.accepted import operation_of
from dmpc_pyomo.language.index.model_index import Family, ModelIndex

_ROUND_OFF = 1e-11  # numbers that agree this far are the same, as two lengths of a sample are


class RuleReading(NamedTuple):
    """An expression as seen from its own time. Two times at which a rule says the same have equal readings.

    Pyomo shapes a sum of Params otherwise than one of Vars, and an input's past is first the one and then the other.
    So the form is not compared node by node, but by its value when each quantity has an arbitrary number of its own.
    """

    quantities: frozenset[Family]
    probe: float  # that value
    data: list[float]  # the values of its mutable Params and fixed variables
    offsets: dict[Family, set[float]]  # how far from that time each quantity is taken


def reading(model_index: ModelIndex, expression: Any, point: int) -> RuleReading:
    numbers: dict[int, float] = {}
    data = []
    taken = []
    offsets: dict[Family, set[float]] = {}
    for leaf in leaves(expression):
        family, at = model_index.place(leaf)
        if family is not None and not (family.kind == "algebraic" and leaf.fixed):
            is_past = family.kind == "past"
            offset = -at - model_index.sample(point) if is_past else _offset(model_index, family, at, point)
            family = family.source if is_past else family
            offsets.setdefault(family, set()).add(offset)
            taken.append((leaf, family, offset))
        elif leaf.is_constant() or not hasattr(leaf, "parent_component"):
            numbers[id(leaf)] = pyo.value(leaf)
        else:
            numbers[id(leaf)] = _arbitrary(leaf.parent_component().local_name)
            data.append(leaf.value or 0.0)
    for leaf, family, offset in taken:
        numbers[id(leaf)] = _arbitrary(f"{family.name} {family.delay} {sorted(offsets[family]).index(offset)}")
    return RuleReading(frozenset(offsets), _probe(expression, numbers), sorted(data), offsets)


def differences(readings: Iterable[RuleReading]) -> set[str]:
    """What differs among readings: the use of "k" as a number, the "data", or the "offsets"."""
    causes = set()
    found = list(readings)
    for first, other in zip(found, found[1:], strict=False):
        if other.quantities == first.quantities and any(
            len(own) != len(first.offsets[family]) for family, own in other.offsets.items()
        ):
            causes.add("offsets")
        elif other.quantities != first.quantities or not math.isclose(other.probe, first.probe, rel_tol=_ROUND_OFF):
            causes.add("k")
        elif other.offsets != first.offsets:
            causes.add("offsets")
        if set(other.data) != set(first.data):
            causes.add("data")
    return causes


def _arbitrary(name: str) -> float:
    return 1 + zlib.crc32(name.encode()) * math.pi % 1


def _probe(node: Any, numbers: dict[int, float]) -> float:
    """Arithmetic is carried out. Any other operation mixes its arguments in a way that has no domain to leave."""
    if node.__class__ in native_types:
        return math.pi if node is None else node if math.isfinite(node) else math.e
    if id(node) not in numbers:
        values = [_probe(one, numbers) for one in node.args]
        operation = operation_of(node.__class__)
        if operation == "add" or node.is_named_expression_type():
            value = math.fsum(values)
        elif operation == "mul":
            value = values[0] * values[1]
        elif operation == "neg":
            value = -values[0]
        elif operation == "div" and values[1]:
            value = values[0] / values[1]
        elif isinstance(node, EqualityExpression):  # whose sides Python may swap
            value = abs(values[0] - values[1])
        else:
            value = _arbitrary(node.getname() if operation == "function" else "")
            value += sum(math.sqrt(place) * math.asinh(one) for place, one in enumerate(values, 2))
        numbers[id(node)] = value
    return numbers[id(node)]


def _offset(model_index: ModelIndex, family: Any, at: int | None, point: int) -> float:
    if at is None:
        return 0
    if family.held:
        return model_index.sample(at) - model_index.sample(point)
    is_start = family.kind == "state" and at == model_index.sample(point) * model_index.per_sample != point
    return -math.inf if is_start else at - point
