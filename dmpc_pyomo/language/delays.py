"""Dead time."""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.indexed_component import IndexedComponent

from dmpc_pyomo import _arguments as check
from dmpc_pyomo import _pyomo
from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.language.grid import ROUND_OFF, flowsheet_of
from dmpc_pyomo.language.quantities import Input, Interaction, Signal, State, declare_beside


def delayed(quantity: Any, time: float, delay: float, *index: Any) -> Any:
    """The value that an input, signal, interaction or state had `delay` before `time`.

    Args:
        quantity: The component, such as `b.valve`, or one of its members, such as `b.dose[k, "A"]`.
        time: The time `k` of the rule that calls this.
        delay: In the flowsheet's units of time. It need not be a whole number of samples.
        index: The component's indices after time, if it has any.

    Returns:
        A Pyomo term. Before time 0 the quantity has its initial value; from then on, a controller remembers it.

    Raises:
        DmpcError: If the quantity is of another kind, or the delay is negative or may change.

    Example:
        b.pipe = pyo.Constraint(fs.time, rule=lambda b, k: 5 * b.c.dot[k] == dmpc.delayed(b.valve, k, 2.5) - b.c[k])
    """
    component = quantity.parent_component() if hasattr(quantity, "parent_component") else None
    is_timed = isinstance(component, Input | Interaction | Signal | State) and component.is_indexed()
    flowsheet = (
        flowsheet_of(next(iter(component.index_set().subsets()))) if component is not None and is_timed else None
    )
    if component is None or flowsheet is None or not component.is_constructed():
        raise DmpcError(
            f"delayed takes an Input, Signal, Interaction or State over the flowsheet's time, and "
            f"'{getattr(quantity, 'name', quantity)}' is none. Delay the quantities that it is written in, or link it "
            "to an Interaction and delay that."
        )
    if not isinstance(quantity, IndexedComponent) and not index and component.dim() > 1:
        index = quantity.index()[1:]
    if not check.is_number(time) or ((time, *index) if index else time) not in component.index_set():
        raise DmpcError(
            f"'{component.name}' has no member {(time, *index)!r} to delay. Write delayed(quantity, k, delay), with "
            "any further indices after the delay."
        )
    samples = _in_samples(delay, component.name, flowsheet)
    if samples == 0:
        return component[time, *index]
    if isinstance(component, Input) and samples == int(samples):
        component._remember(int(samples))
        return component.past(time, int(samples), *index)
    return _companion(component, samples, flowsheet.time, index)[time, *index]


def _in_samples(delay: Any, name: str, flowsheet: Any) -> float:
    if hasattr(delay, "is_constant"):
        if not delay.is_constant():
            raise DmpcError(
                f"The delay of '{name}' is '{delay}', which may change, but a delay shapes the problem. Give a number "
                "in the flowsheet's units of time, such as pyo.value(...) of it."
            )
        delay = pyo.value(delay)
    samples = check.positive(f"The delay of '{name}'", delay, or_zero=True) / flowsheet.sample_time
    check.whole_number(f"The delay of '{name}' in samples", int(samples), check.MAX_HORIZON, least=0)
    return float(round(samples)) if abs(samples - round(samples)) < ROUND_OFF else samples


def _companion(component: Any, samples: float, times: Any, index: tuple[Any, ...]) -> Any:
    """The component that stands for the delayed one. It has members only for the indices that are delayed."""
    if samples not in component._delayed:
        sets = component.index_set().subsets()
        units = component.get_units()
        if isinstance(component, Signal):
            companion = pyo.Param(*sets, mutable=True, within=pyo.Any, units=units)
        else:
            companion = pyo.Var(*sets, dense=False, units=units)
        component._delayed[samples] = declare_beside(component, f"delayed({samples!r} samples)", companion)
    companion = component._delayed[samples]
    if ((0, *index) if index else 0) not in _pyomo.members_of(companion):
        for time in times:
            companion[time, *index] = component[0, *index].value
    return companion
