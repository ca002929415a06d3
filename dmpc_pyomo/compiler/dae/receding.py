"""What a horizon that recedes makes of rules that depend on `k`, the time within it."""

from __future__ import annotations

import itertools
import weakref
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dmpc_pyomo import _pyomo
from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.language.checks.deadlines import sliding_times
from dmpc_pyomo.language.checks.readings import differences, reading
from dmpc_pyomo.language.checks.traps import Trap, warn
from dmpc_pyomo.language.index.couplings import limit_series
from dmpc_pyomo.language.index.equations import moving_rows
from dmpc_pyomo.language.index.model_index import ModelIndex, Unit

_CAUSES = {
    "k": (
        "varies with k as a number. k is the time within the horizon, and starts again at each sample",
        "For the time since the start of the run, write fs.clock[k], or declare what changes as a Signal",
    ),
    "data": (
        "reads a Param or a fixed Var that changes along the horizon, and so starts again at each sample",
        "Declare it as a Signal, or write it in fs.clock[k]",
    ),
    "offsets": (
        "reads a quantity at a time other than its own",
        "Write it with dmpc.delayed, or with a State's dot or previous",
    ),
}


@dataclass(frozen=True)
class Variation:
    name: str
    cause: str  # a key of _CAUSES
    moves_plant: bool  # whether it is an equation of the plant, and not a cost or a limit
    unit: Unit | None = None

    def __str__(self) -> str:
        return "'{}' {}. {}.".format(self.name, *_CAUSES[self.cause])


_found: weakref.WeakKeyDictionary[Formulation, list[Variation]] = weakref.WeakKeyDictionary()


def variations(formulation: Formulation, *causes: str) -> list[Variation]:
    if formulation not in _found:
        _found[formulation] = list(_variations(formulation))
    return [one for one in _found[formulation] if one.cause in causes]


def refuse_in_plant(formulation: Formulation, *causes: str) -> None:
    """Refuse an equation of the plant that the first sample's form does not stand for."""
    for one in variations(formulation, *causes):
        if one.moves_plant:
            raise DmpcError(f"The plant cannot be followed from sample to sample: {one}")


def check_closed_loop(formulation: Formulation, cause: str) -> None:
    """Refuse the plant's equations that vary for this cause, and warn once of each such cost or limit."""
    refuse_in_plant(formulation, cause)
    model_index = formulation.model_index
    text = "{}. {}.".format(*_CAUSES[cause])
    warn(model_index, [Trap(one.name, one.unit, text) for one in variations(formulation, cause)])
    if cause == "k":
        warn(model_index, sliding_times(model_index, formulation.couplings))


def _variations(formulation: Formulation) -> Iterator[Variation]:
    model_index = formulation.model_index
    problem = formulation.problem
    plain: dict[int, list[np.ndarray]] = {}  # by tape, for some with no variation: where each number first stands
    for unit, local in zip(model_index.units, problem.subsystems, strict=True):
        # A subsystem varies no more than one with its tape, if its numbers are equal wherever that one's are.
        bound_tape = local.bound_tape
        known = plain.setdefault(id(local.bound_tape.tape), [])
        numbers = np.concatenate(
            [bound_tape.constants, problem.parameters[bound_tape.parameters], local.lower, local.upper]
        )
        if not any(len(firsts) == len(numbers) and (numbers[firsts] == numbers).all() for firsts in known):
            own = [replace(one, unit=unit) for one in _in_unit(formulation, unit)]
            yield from own
            if not own:
                _, firsts, places = np.unique(numbers, return_index=True, return_inverse=True)
                known.append(firsts[places])
    for coupling in formulation.couplings:
        for side in ("minimum", "capacity") if coupling.kind == "resource" else ():
            yield from _in_term(
                model_index, f"{coupling.name}.{side}", limit_series(model_index, coupling, side), model_index.horizon
            )


def _in_unit(formulation: Formulation, unit: Unit) -> Iterator[Variation]:
    model_index = formulation.model_index
    terms = formulation.terms[unit]
    moving = {row.family for row in moving_rows(model_index, unit, formulation.plant_rows[unit], [t for _, t in terms])}
    for family in unit.constraints:
        series = {point: member.expr for point, member in family.at.items()}
        if family in moving:
            yield from _in_equation(model_index, family.name, series)
        else:
            yield from _in_term(model_index, family.name, series, unit.horizon)
    for family in unit.costs:
        if not family.component._terminal:
            yield from _in_term(model_index, family.name, family.at, unit.horizon, unit.period)
    for family in unit.measurements:
        yield from _in_equation(model_index, family.name, family.at)
    for family in unit.variables:
        for side in (_pyomo.LOWER, _pyomo.UPPER):
            bounds = {point: getattr(member, side) for point, member in family.at.items()}
            if len(set(map(id, bounds.values()))) > 1 and (
                found := list(_in_term(model_index, f"{family.name}.bounds", bounds, unit.horizon))
            ):
                yield from found
                break
    for coupling, term in terms:
        if term.role == "source":
            yield from _in_equation(model_index, coupling.name, term.at)
        elif term.role == "use":
            yield from _in_term(model_index, coupling.name, term.at, unit.horizon)


def _in_term(
    model_index: ModelIndex, name: str, series: dict[Any, Any], horizon: int, period: int = 1
) -> Iterator[Variation]:
    """A cost or a limit. It may differ at the last time, and be left out at either end."""
    if None in series:
        return
    ends = range(period * model_index.per_sample, horizon * model_index.per_sample, period * model_index.per_sample)
    causes = differences(reading(model_index, series[end], end) for end in ends if end in series)
    if len({end in series for end in ends[1:]}) > 1:
        causes.add("k")
    if len(ends) < 2:
        # Too few ends to compare. The last time may be special, so it takes two changes to tell.
        readings = [reading(model_index, one, point) for point, one in series.items() if point or len(series) < 4]
        changes = sum("k" in differences(pair) for pair in itertools.pairwise(readings))
        causes |= {"k"} if changes > 1 else set()
    for cause in ("k", "data"):
        if cause in causes:
            yield Variation(name, cause, moves_plant=False)
            return


def _in_equation(model_index: ModelIndex, name: str, series: dict[Any, Any]) -> Iterator[Variation]:
    """An equation of the plant. Within a sample it may have other quantities at the end than before it."""
    if None in series:
        return
    readings = {point: reading(model_index, series[point], point) for point in model_index.points if point in series}
    causes: set[str] = set()
    for node in range(model_index.per_sample):
        causes |= differences(one for point, one in readings.items() if point % model_index.per_sample == node)
    for quantities in {one.quantities for one in readings.values()}:
        causes |= differences(one for one in readings.values() if one.quantities == quantities)
    if sum(not point % model_index.per_sample for point in readings) < model_index.horizon:
        causes.add("k")
    for cause in ("k", "offsets", "data"):
        if cause in causes:
            yield Variation(name, cause, moves_plant=True)
            return
