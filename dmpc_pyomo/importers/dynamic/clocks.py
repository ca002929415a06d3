"""Finds where a model depends on time itself, which a horizon that recedes cannot follow."""

from __future__ import annotations

import contextlib
from typing import Any

import pyomo.environ as pyo

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.importers.read.inventory import Inventory
from dmpc_pyomo.importers.read.notes import Notes
from dmpc_pyomo.importers.read.roots import Equations
from dmpc_pyomo.importers.read.summands import Summand
from dmpc_pyomo.importers.read.timeline import Timeline

_MEND = "Put what changes with time in a mutable Param over time, which a scenario can then drive."


class _Spy:
    """Stands for the last time as an index, and notices any other use than comparing it with the model's times."""

    def __init__(self, times: list[float]) -> None:
        self._times = times
        self.was_read = False

    def __hash__(self) -> int:
        return hash(self._times[-1])

    def __eq__(self, other: object) -> bool:
        return self._times[-1] == other

    def _read(self, *_: Any) -> float:
        self.was_read = True
        return float(self._times[-1])

    def _compared(self, other: Any) -> float:
        self.was_read |= other not in self._times
        return self._times[-1] - pyo.value(other)

    __float__ = __neg__ = __abs__ = __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = _read
    __truediv__ = __rtruediv__ = __floordiv__ = __mod__ = __pow__ = __rpow__ = __int__ = __round__ = _read

    def __lt__(self, other: Any) -> bool:
        return self._compared(other) < 0

    def __le__(self, other: Any) -> bool:
        return self._compared(other) <= 0

    def __gt__(self, other: Any) -> bool:
        return self._compared(other) > 0

    def __ge__(self, other: Any) -> bool:
        return self._compared(other) >= 0


def _ask_rule(timeline: Timeline, member: Any, time: Any) -> Any:
    """What the rule of a constraint or expression gives for another time, or None if it cannot say."""
    component = member.parent_component()
    position = timeline.position(component)
    rule = getattr(component, "_rule", None)
    if position is None or rule is None:
        return None
    index = member.index()
    index = (*index[:position], time, *index[position + 1 :]) if component.dim() > 1 else time
    with contextlib.suppress(Exception):  # the user's code, on an index that it never expected
        return rule(component.parent_block(), index)
    return None


def holds_at_the_end_only(timeline: Timeline, constraint: Any) -> bool:
    """With only the ends to look at, skipping the start and skipping all but the end give the same constraint."""
    return _ask_rule(timeline, constraint, (timeline.first + timeline.last) / 2) is pyo.Constraint.Skip


def check_clocks(inventory: Inventory, notes: Notes) -> None:
    timeline = inventory.timeline
    for param in inventory.model.component_objects(pyo.Param):
        values: dict[Any, set[Any]] = {}
        for index, value in param.items() if not param.mutable and timeline.position(param) is not None else ():
            values.setdefault(timeline.split(param, index)[0], set()).add(value)
        if any(len(own) > 1 for own in values.values()):
            notes.warn(f"'{param.name}' is not mutable, so in closed loop it starts again at each sample. {_MEND}")
    if timeline.is_discretised:
        return
    for quantity in inventory.used_after_start() if timeline.has_only_ends else ():
        if quantity.kind == "signal" and len({pyo.value(one, exception=False) for one in quantity.at.values()}) > 1:
            notes.warn(f"'{quantity.name}' is known only at the two ends, and is held at the last. Give a scenario.")
    for member in inventory.model.component_data_objects((pyo.Constraint, pyo.Expression), active=True):
        if timeline.split(member.parent_component(), member.index())[1] == timeline.last:
            _ask_rule(timeline, member, spy := _Spy(timeline.times))
            if spy.was_read:
                raise DmpcError(
                    f"The rule of '{member.parent_component().name}' computes with the time, and the model is not "
                    f"discretised, so its values between the times of '{timeline.set.name}' are unknown. {_MEND}"
                )


def check_integrand(inventory: Inventory, integral: Any, by_time: dict[Any, list[Summand]], notes: Notes) -> None:
    """Pyomo keeps no rule for an Integral, so its terms at two times are compared, at the same made-up values."""
    if any(len(inventory.times_in(term.expression)) > 1 for terms in by_time.values() for term in terms):
        raise DmpcError(f"The Integral '{integral.name}' joins several times in one term. Write that part as a sum.")
    timeline = inventory.timeline
    numbers: dict[Any, float] = {}

    def meaning(leaf: Any) -> float:
        return numbers.setdefault(inventory.where.get(id(leaf), (id(leaf),))[0], 0.3 + 0.6 / (1 + len(numbers)))

    ends = (timeline.times[0 if timeline.has_only_ends else 1], timeline.last)
    totals = [sum(term.expression for term in by_time.get(time, [])) for time in ends]
    early, late = (Equations({integral.name: total}, 0, meaning).at([])[0][0] for total in totals)
    if abs(early - late) > 1e-3 * max(abs(early), abs(late)):
        fault = f"What the Integral '{integral.name}' adds up depends on the time itself"
        if timeline.has_only_ends:
            raise DmpcError(f"{fault}, and the model is not discretised. {_MEND}")
        notes.warn(f"{fault}, which in closed loop starts again at each sample. {_MEND}")
