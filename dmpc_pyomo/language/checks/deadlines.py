"""Limits and costs that are written for fixed times. In closed loop those times slide on with the horizon."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from typing import NamedTuple

from pyomo.core.base.var import VarData
from pyomo.core.expr.relational_expr import EqualityExpression

from dmpc_pyomo.language.checks.readings import reading
from dmpc_pyomo.language.checks.traps import Rule, Trap, declaration, timed_leaves
from dmpc_pyomo.language.index.couplings import Coupling
from dmpc_pyomo.language.index.model_index import ModelIndex, Unit


class _Dated(NamedTuple):
    name: str
    point: int  # the latest that it reads
    last: int  # the last sample that it could have been written for
    spans_samples: bool


def sliding_times(model_index: ModelIndex, couplings: list[Coupling]) -> Iterator[Trap]:
    """What holds in every sample, in the first alone or at the horizon's end means the same as the horizon recedes."""
    if model_index.origin:
        return
    rules: dict[Unit, list[Rule]] = {unit: [] for unit in model_index.units}
    for coupling in couplings:
        for term in coupling.terms:
            if None in term.at:
                rules[term.unit].append(Rule(coupling.name, None, term.at[None]))
    for unit, own in rules.items():
        if not unit.is_copy:
            timeless = [family for family in (*unit.constraints, *unit.costs) if not family.timed]
            own += [Rule(family.name, unit, family.at[None].expr) for family in timeless]
            yield from _fixed_members(model_index, unit)
        for group in _alike(model_index, unit, own):
            if _slides(model_index, unit, [dated for _, dated in group]):
                rule, dated = next(one for one in group if model_index.sample(one[1].point) >= unit.period)
                yield Trap(rule.name, rule.unit, _text(model_index, "is written for", dated.point))


def _alike(model_index: ModelIndex, unit: Unit, rules: list[Rule]) -> list[list[tuple[Rule, _Dated]]]:
    """The rules that say the same at different times, as those of a ConstraintList that a loop has filled."""
    groups: dict[Hashable, list[tuple[Rule, _Dated]]] = {}
    for rule in rules:
        places = timed_leaves(model_index, rule.expression)
        variables = [(family, point) for family, point in places if family.source.kind not in ("signal", "clock")]
        if not variables:
            continue
        latest = max(point for _, point in variables)
        spans_samples = len({model_index.sample(point) for _, point in variables if point}) > 1
        has_only_inputs = all(family.kind == "input" for family, _ in variables)
        if spans_samples and has_only_inputs and _ties_moves(rule):
            continue
        seen = reading(model_index, rule.expression, latest)
        form = declaration(rule.name, rule.unit) if spans_samples else f"{seen.probe:.9g}"
        last = (unit.control_horizon if has_only_inputs else unit.horizon) - 1
        dated = _Dated(rule.name, latest, last, spans_samples)
        groups.setdefault((seen.quantities, form), []).append((rule, dated))
    return list(groups.values())


def _ties_moves(rule: Rule) -> bool:
    """Whether it is u[2] == u[1], which blocks moves and is meant to slide."""
    equation = rule.expression
    return isinstance(equation, EqualityExpression) and all(isinstance(side, VarData) for side in equation.args)


def _slides(model_index: ModelIndex, unit: Unit, group: list[_Dated]) -> bool:
    """Counted in the subsystem's own samples. As with a rule over time, either end may be left out."""
    samples = {model_index.sample(one.point) // unit.period for one in group}
    last = group[0].last // unit.period
    inner = {sample for sample in samples if 0 < sample < last}
    if not inner:
        return False
    if group[0].spans_samples and max(samples) >= last:
        return False
    return len(samples) == 1 or len(inner) < last - 1


def _fixed_members(model_index: ModelIndex, unit: Unit) -> Iterator[Trap]:
    for family in unit.variables:
        if family.kind not in ("state", "input"):
            continue
        last = (unit.control_horizon if family.kind == "input" else unit.horizon) - 1
        fixed = [_Dated(family.name, point, last, False) for point, member in family.at.items() if member.fixed]
        if fixed and _slides(model_index, unit, fixed):
            point = next(one.point for one in fixed if model_index.sample(one.point) >= unit.period)
            yield Trap(family.name, unit, _text(model_index, "is fixed at", point))


def _text(model_index: ModelIndex, verb: str, point: int) -> str:
    time = f"{model_index.times[point]:.6g}"
    return (
        f"{verb} time {time} of the horizon, which slides on with each sample, so a run never reaches it. For a "
        f"time of the run, write a rule over fs.time with pyo.Expr_if(fs.clock[k] >= {time}, ...), or use a Signal."
    )
