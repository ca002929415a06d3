"""Rules that are valid, but whose use of time is unlikely to mean what their author wanted. Each gets one warning."""

from __future__ import annotations

import logging
import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from pyomo.common.numeric_types import native_types
from pyomo.core.expr.numeric_expr import SumExpression

from dmpc_pyomo._errors import listing
from dmpc_pyomo.language.checks.readings import differences, reading
from dmpc_pyomo.language.expressions import leaves, walk
from dmpc_pyomo.language.index.couplings import Coupling, limit_series
from dmpc_pyomo.language.index.model_index import Family, Leaf, ModelIndex, Unit

_log = logging.getLogger("dmpc_pyomo")
_MOST_NAMES = 3  # in one warning


class Trap(NamedTuple):
    """A warning about one component: its name, and the rest of the sentence."""

    name: str
    unit: Unit | None
    text: str
    through: Any = None  # the named Expression that the component has it from


class Rule(NamedTuple):
    """One expression of a constraint, a cost, a measurement or a coupling."""

    name: str
    unit: Unit | None
    expression: Any


def warn(model_index: ModelIndex, traps: Iterable[Trap]) -> None:
    """One warning for all that stem from one declaration, and none for a declaration that has had one."""
    groups: dict[str, list[Trap]] = {}
    in_any_unit = {name for _, name in model_index.warned}
    for trap in traps:
        unit, name = _key(trap)
        if (unit, name) in model_index.warned or (unit and unit.is_copy and name in in_any_unit):
            continue
        source = trap.name if trap.through is None else trap.through.name
        groups.setdefault(declaration(source, trap.unit), []).append(trap)
    for group in groups.values():
        model_index.warned.update(map(_key, group))
        names: dict[tuple[Unit | None, str], str] = {}
        for trap in group:
            names.setdefault(_key(trap), trap.name)
        subject = listing(names.values(), most=_MOST_NAMES)
        through = group[0].through
        _log.warning("%s%s %s", subject, "" if through is None else f", through '{through.name}',", group[0].text)


def _key(trap: Trap) -> tuple[Unit | None, str]:
    return trap.unit, declaration(trap.name, trap.unit)


def declaration(name: str, unit: Unit | None) -> str:
    """What is left of a name without its subsystem and its indices."""
    return _bare(name.removeprefix(f"{unit.name}.") if unit else name)


def _bare(name: str) -> str:
    return re.sub(r"\[.*?\]", "", name)


def timed_leaves(model_index: ModelIndex, expression: Any) -> list[Leaf]:
    """The variables and signals of an expression that stand at a point of the horizon."""
    places = map(model_index.place, leaves(expression))
    return [(family, point) for family, point in places if family and point is not None and family.kind != "past"]


def traps_in_rules(model_index: ModelIndex, couplings: list[Coupling]) -> Iterator[Trap]:
    """Sums over `fs.time`, and inputs at time 0. `decompose` has its own notes on the rules that it writes."""
    if not model_index.dynamic or model_index.origin:
        return
    rules = [(rule, timed_leaves(model_index, rule.expression)) for rule in _rules(model_index, couplings)]
    # A list of constraints that was filled for every k has one at time 0, which at most repeats the next.
    later = {(rule.unit, _bare(rule.name)) for rule, places in rules if any(point for _, point in places)}
    for rule, places in rules:
        total = _sum_over_time(model_index, rule.expression) if _fills_samples(model_index, places) else None
        if total is not None:
            yield Trap(rule.name, rule.unit, _sum_text(model_index), _named_around(rule, total))
            continue
        starts = [family for family, point in places if point == 0 and family.kind == "input"]
        if starts and (any(point for _, point in places) or (rule.unit, _bare(rule.name)) not in later):
            start = starts[0].at[0]
            text = (
                f"reads '{start.name}', which in a rule is the first move, and not the input before it. For the "
                "input a sample earlier write u.past(k, 1), or give the Input a rate_limit or a move_weight. For the "
                "first move write u[fs.samples.first()]."
            )
            yield Trap(rule.name, rule.unit, text, _named_around(rule, start))


def inputs_set_at_time_zero(model_index: ModelIndex) -> Iterator[Trap]:
    """Time 0 holds the input before the first move, so nothing reads its bounds or whether it is fixed."""
    if not model_index.dynamic or model_index.origin:
        return
    warned = {unit for unit, _ in model_index.warned}  # a rule that reads the input there has had the same advice
    for unit in (unit for unit in model_index.units if unit not in warned):
        for family in unit.variables:
            if family.kind != "input" or not family.timed:
                continue
            start = family.at[0]
            first = family.at[model_index.first_end]
            if (start.fixed and not first.fixed) or _is_tighter(start, first):
                text = (
                    "is fixed or bounded at time 0 alone, which is the input before the first move, so that limits "
                    "nothing. For the first move write u[fs.samples.first()]. For the input before it give initial=."
                )
                yield Trap(family.name, unit, text)


def _is_tighter(variable: Any, other: Any) -> bool:
    """Whether one of its bounds is, as a plain number. One that follows a Signal may differ at any time."""
    if not {type(variable.lower), type(variable.upper)} <= native_types:
        return False
    is_higher = variable.has_lb() and (not other.has_lb() or variable.lb > other.lb)
    is_lower = variable.has_ub() and (not other.has_ub() or variable.ub < other.ub)
    return is_higher or is_lower


def _rules(model_index: ModelIndex, couplings: list[Coupling]) -> Iterator[Rule]:
    for unit in model_index.units:
        if unit.is_copy:
            continue
        for family in (*unit.constraints, *unit.costs, *unit.measurements):
            members = _telling(model_index, family.at)
            if family.kind == "cost" and family.component._terminal:
                members = members[-1:]
            yield from (Rule(family.name, unit, member.expr) for member in members)
    for coupling in couplings:
        series = [term.at for term in coupling.terms if term.role != "target"]
        if coupling.kind == "resource":
            series += [limit_series(model_index, coupling, side) for side in ("minimum", "capacity")]
        for one in series:
            for expression in _telling(model_index, one):
                if _is_compound(expression) or None in one:
                    yield Rule(coupling.name, None, expression)


def _telling(model_index: ModelIndex, series: dict[Any, Any]) -> list[Any]:
    """A rule that looks back reaches time 0 from its first points, and one that adds up is longest at its last."""
    if None in series:
        return [series[None]]
    points = sorted(series.keys() - {0})
    telling = {*points[:1], model_index.first_end, *points[-1:]}
    return [series[point] for point in sorted(telling) if point in series]


def _is_compound(node: Any) -> bool:
    return hasattr(node, "is_expression_type") and node.is_expression_type()


def _nodes(expression: Any) -> Iterator[Any]:
    """The operations and named Expressions within an expression, each once and the outer ones first."""
    return (node for node in walk(expression) if node.is_expression_type())


def _named_around(rule: Rule, part: Any) -> Any:
    """The innermost named Expression of a rule that holds this part of it, if there is one."""
    found = None
    for node in _nodes(rule.expression):
        is_named = node.is_named_expression_type() and node.parent_component() is not None
        if is_named and any(one is part for inner in _nodes(node) for one in inner.args):
            found = node
    return found


def _fills_samples(model_index: ModelIndex, places: list[Leaf]) -> bool:
    """Whether a quantity is taken at every point of a sample, or with one point a sample, at every time."""
    needed = model_index.per_sample if model_index.per_sample > 1 else len(model_index.times)
    if len(places) < needed:
        return False
    by_family: dict[Family, set[int]] = {}
    for family, point in places:
        by_family.setdefault(family, set()).add(point)
    return any(len(points) >= needed for points in by_family.values())


def _sum_over_time(model_index: ModelIndex, expression: Any) -> Any:
    """A sum that has the same term at all the points of a sample, or None. A quadrature weights them unequally."""
    for node in _nodes(expression):
        if not isinstance(node, SumExpression):
            continue
        terms: dict[Any, dict[int, list[Any]]] = {}  # by their quantities, and then by point
        for term in node.args:
            places = timed_leaves(model_index, term)
            if len({point for _, point in places}) == 1:
                quantities = frozenset(family for family, _ in places)
                terms.setdefault(quantities, {}).setdefault(places[0][1], []).append(term)
        if any(_repeats(model_index, by_point) for by_point in terms.values()):
            return node
    return None


def _repeats(model_index: ModelIndex, terms: dict[int, list[Any]]) -> bool:
    stride = model_index.per_sample
    if stride == 1:
        stretches = [range(2)] if len(terms) == len(model_index.times) else []
    else:
        stretches = [range(first, first + stride) for first in range(1, len(model_index.times), stride)]
    for points in stretches:
        if all(point in terms for point in points):
            readings = [reading(model_index, SumExpression(terms[point]), point) for point in points]
            if not differences(readings) & {"k", "data"}:
                return True
    return False


def _sum_text(model_index: ModelIndex) -> str:
    counts = "which has time 0 as well as the samples, so it has one term too many"
    if model_index.per_sample > 1:
        counts = (
            f"which has time 0 and {model_index.per_sample} points in each sample, so it counts each sample that often"
        )
    return f"adds up over fs.time, {counts}. Sum over fs.samples, times fs.sample_time if it is to be an integral."
