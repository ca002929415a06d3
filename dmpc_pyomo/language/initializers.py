"""The forms that `initial=` and `bounds=` may take, turned into Pyomo initializers."""

from __future__ import annotations

import inspect
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core.base.indexed_component import IndexedComponent

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.language.forecasts import Forecast, forecast_of
from dmpc_pyomo.language.grid import end_of, flowsheet_of, sample_of

_SEQUENCES = (list, tuple, range, np.ndarray, pd.Series)


def _key(index: tuple[Any, ...]) -> Any:
    return index[0] if len(index) == 1 else index


def entry(declared: Any, index: tuple[Any, ...]) -> Any:
    """The value for one index, of an option that is a single value or a dict by index."""
    return declared.get(_key(index)) if isinstance(declared, Mapping) else declared


def _is_sequence(value: Any) -> bool:
    return isinstance(value, _SEQUENCES) and getattr(value, "ndim", 1) > 0


def _after_time(sets: tuple[Any, ...]) -> tuple[Any, ...]:
    return sets[1:] if flowsheet_of(sets[0]) is not None else sets


def _by_index(values: Any, sets: tuple[Any, ...], option: str) -> dict[Any, Any]:
    """A sequence with a value an index, as a dict. With several index sets it may be nested, a level a set."""
    if not sets:
        raise DmpcError(f"{option} is a sequence, but there is no index after time. Give one number.")
    flat = (
        itertools.chain(*(one if isinstance(one, tuple) else (one,) for one in p)) for p in itertools.product(*sets)
    )
    keys = [_key(tuple(parts)) for parts in flat]
    if isinstance(values, pd.Series) and set(values.index) == set(keys):
        return values.to_dict()
    values = list(values)
    for _ in sets[1:]:
        if len(values) != len(keys) and all(map(_is_sequence, values)):
            values = [value for row in values for value in row]
    if len(values) != len(keys):
        raise DmpcError(f"{option} has {len(values)} values for {len(keys)} indices. Give one for each index.")
    return dict(zip(keys, values, strict=True))


def _index_count(rule: Any) -> int | None:
    """How many indices a rule takes after its block, or None if it takes any number."""
    parameters = inspect.signature(rule).parameters.values()
    return None if any(one.kind is one.VAR_POSITIONAL for one in parameters) else len(parameters) - 1


def _lookup(declared: Mapping[Any, Any], block: Any, index: tuple[Any, ...]) -> Any:
    for key in (_key(index), _key(index[1:])):
        if key in declared:
            return declared[key]
    raise DmpcError(f"A dict of values in '{block.name}' has no entry for the index {index!r}. Add it.")


def initializer(declared: Any, sets: tuple[Any, ...]) -> Any:
    """A Pyomo initializer from a sequence, or from a dict or a rule that may leave the time index out."""
    if not sets or declared.__class__ in native_types:
        return declared
    if _is_sequence(declared):
        declared = _by_index(declared, _after_time(sets), "initial")
    if isinstance(declared, Mapping):
        return lambda block, *index: _lookup(declared, block, index)
    if not inspect.isroutine(declared):
        return declared
    count = _index_count(declared)
    return lambda block, *index: declared(block, *(index[1:] if count == len(index) - 1 else index))


def bounds_initializer(bounds: Any, sets: tuple[Any, ...]) -> Any:
    """Each side may be a number, a sequence with a value an index, or a Signal, Param or Expression."""
    if bounds.__class__ is tuple and len(bounds) == 2 and native_types.issuperset(map(type, bounds)):
        return bounds
    if isinstance(bounds, Mapping) or inspect.isroutine(bounds):
        pairs = initializer(bounds, sets)
    elif bounds is not None and not (isinstance(bounds, tuple | list) and len(bounds) == 2):
        raise DmpcError(f"bounds must be (lower, upper), with None for no bound, not {bounds!r}.")
    elif bounds is not None and any(_is_sequence(side) or isinstance(side, IndexedComponent) for side in bounds):
        sides = [_by_index(one, _after_time(sets), "bounds") if sets and _is_sequence(one) else one for one in bounds]
        pairs = lambda block, *index: sides  # noqa: E731
    else:
        return bounds
    if not sets:
        return pairs if inspect.isroutine(bounds) or isinstance(bounds, Mapping) else bounds

    def rule(block: Any, *index: Any) -> Any:
        pair = pairs(block, *index)
        return pair if pair is None else tuple(_bound_at(side, block, index, sets[0]) for side in pair)

    return rule


def _bound_at(side: Any, block: Any, index: tuple[Any, ...], first_set: Any) -> Any:
    if isinstance(side, Mapping) and not isinstance(side, IndexedComponent):
        return _lookup(side, block, index)
    if isinstance(side, IndexedComponent) and side.is_indexed():
        has_time = next(iter(side.index_set().subsets())) is first_set
        own = _key(index if side.dim() == len(index) else index[:1] if has_time else index[1:])
        if not side.is_constructed() or own not in side.index_set():
            raise DmpcError(
                f"'{side.name}' cannot be a bound in '{block.name}', as it has no member {own!r}. Assign it to a "
                "block first, and index it by time or as the variable is."
            )
        side = side[own]
    if getattr(side, "is_named_expression_type", bool)():
        side = side.expr
    if getattr(side, "is_potentially_variable", bool)():
        raise DmpcError(f"A bound in '{block.name}' is '{side}', which may vary. Write it as a Constraint.")
    return side


class Course:
    """What `initial=` says of a signal over time: its value in any sample of a run, and before the first."""

    def __init__(self, declared: Any, sets: tuple[Any, ...]) -> None:
        self._flowsheet = flowsheet_of(sets[0])
        if isinstance(declared, pd.DataFrame):
            declared = dict((declared.set_index("time") if "time" in declared else declared).items())
        if _is_sequence(declared) and sets[1:]:
            declared = _by_index(declared, sets[1:], "initial")
        self._declared = declared
        self._rule_count = _index_count(declared) if inspect.isroutine(declared) else None
        self._forecasts: dict[tuple[Any, ...], Forecast] = {}

    def initializer(self) -> Callable[..., Any]:
        # A plain function, since Pyomo counts its arguments.
        return lambda block, time, *rest: self._at_time(block, time, rest)

    def goes_on(self, rest: tuple[Any, ...]) -> bool:
        """Whether it may change after the first horizon."""
        if inspect.isroutine(self._declared):
            return self._rule_count != len(rest)
        return rest in self._forecasts and self._forecasts[rest].starts[-1] >= self._flowsheet.horizon

    def _at_time(self, block: Any, time: float, rest: tuple[Any, ...]) -> Any:
        declared = self._declared
        if time == 0 and inspect.isroutine(declared) and self._rule_count != len(rest):
            return pyo.value(declared(block, time, *rest), exception=False)
        if time == 0 and isinstance(declared, Mapping) and _key((time, *rest)) in declared:
            return declared[_key((time, *rest))]
        return self.in_sample(block, sample_of(self._flowsheet, time), rest)

    def in_sample(self, block: Any, sample: int, rest: tuple[Any, ...]) -> Any:
        if rest not in self._forecasts:
            value = self._declared
            flowsheet = self._flowsheet
            index = (end_of(flowsheet, sample), *rest)
            if inspect.isroutine(value):
                value = value(block, *(rest if self._rule_count == len(rest) else index))
            elif isinstance(value, Mapping):
                value = _lookup(value, block, index)
            if not _is_sequence(value):
                return pyo.value(value, exception=False) if hasattr(value, "is_expression_type") else value
            subject = f"The initial value of a Signal in '{block.name}'"
            self._forecasts[rest] = forecast_of(value, subject, flowsheet.sample_time, flowsheet.time_unit_seconds)
        return float(self._forecasts[rest].at(sample, self._forecasts[rest].values[0]))


def course_of(declared: Any, sets: tuple[Any, ...]) -> Course | None:
    """None for a signal that has no time, or is one number throughout."""
    may_vary = _is_sequence(declared) or isinstance(declared, Mapping | pd.DataFrame) or inspect.isroutine(declared)
    return Course(declared, sets) if may_vary and sets and flowsheet_of(sets[0]) is not None else None
