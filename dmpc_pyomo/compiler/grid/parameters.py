"""The vector of everything that can change between samples with no rebuild."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from itertools import starmap
from operator import call
from typing import Any, TypeVar

import numpy as np
import pyomo.environ as pyo

from dmpc_pyomo import _pyomo
from dmpc_pyomo._arguments import is_number
from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.compiler.grid.delays import cells, support
from dmpc_pyomo.compiler.slots import Slots
from dmpc_pyomo.language.index.model_index import Family, ModelIndex

_Value = TypeVar("_Value")


class ParameterTable:
    def __init__(self, model_index: ModelIndex, starts: Callable[[Family], float]) -> None:
        """`starts` gives the value before time 0 of an interaction that declares none."""
        self._model_index = model_index
        variables = [family for unit in model_index.units for family in unit.variables]
        self.states = [family for family in variables if family.kind == "state"]
        self.inputs = [family for family in variables if family.kind == "input"]
        self._readers: list[tuple[Any, ...]] = []  # of each slot: a function, and then its arguments
        self._first: dict[Family, int] = {}
        self._earlier: dict[tuple[Family, int], int] = {}
        self._newer: dict[int, int] = {}
        self.recent: list[tuple[Family, int, int]] = []  # what is remembered from inside a sample: its point and slot
        self._by_key: dict[Any, int] = {}
        self.data: list[Any] = []  # the mutable Params and fixed Vars in use
        for family in self.states:
            self._first[family] = self._add(_initial_state, family)
        for family in self.inputs:
            self._first[family] = self._add(initial_input, family)
        for family in model_index.signals:
            self._first[family] = len(self._readers)
            for end in model_index.points[model_index.per_sample - 1 :: model_index.per_sample]:
                self._add(_value_of, family.at[end if family.timed else None], "The signal ")
        self.clock = self._add(float) if model_index.has_clock else None
        for family in model_index.delays:
            self._remember(family.source, math.ceil(family.delay), functools.partial(self._start_of, family, starts))
        # The phase of an instant and its stretch of the sample, as in `cells`. As declared, it is the sample's end.
        moves_within = model_index.has_clock or bool(model_index.delays)
        self.instant = [self._add(float, value) for value in cells(1)[0] if moves_within]
        self.lagged = {family: self._add(float) for family in model_index.delays}  # filled in by a simulated plant

    def _add(self, reader: Callable[..., float], *arguments: Any) -> int:
        self._readers.append((reader, *arguments))
        return len(self._readers) - 1

    def of(self, family: Family) -> int:
        """A state's measurement, or an input's last value."""
        return self._first[family]

    def of_data(self, leaf: Any) -> int:
        """A signal, a remembered input, a mutable Param or a fixed Var."""
        family, point = self._model_index.place(leaf)
        if family is not None and family.kind == "signal":
            return self.signal(family, 0 if point is None else self._model_index.sample(point))
        if family is not None and family.kind == "past":
            key = (family.source, (1 - point) * self._model_index.per_sample)
            if key not in self._earlier:
                self.remember_input(family.source, len(family.at))
            return self._earlier[key]
        if id(leaf) not in self._by_key:
            self.data.append(leaf)
            self._by_key[id(leaf)] = self._add(_value_of, leaf)
        return self._by_key[id(leaf)]

    def signal(self, family: Family, sample: int) -> int:
        return self._first[family] + sample

    def setting(self, key: tuple[Any, ...], reader: Callable[..., float] = lambda *_: 0.0) -> int:
        """A number that `reader(*key)` gives. It takes all that it needs from the key, so serves any subsystem."""
        if key not in self._by_key:
            self._by_key[key] = self._add(reader, *key)
        return self._by_key[key]

    def has_setting(self, key: Any) -> bool:
        return key in self._by_key

    def earlier(self, quantity: Family, point: int) -> int:
        """A quantity's value at time 0 or before, by the points of `compiler.delays`."""
        return self._earlier[quantity, point]

    def all_earlier(self, quantity: Family) -> list[int]:
        return [slot for (family, _), slot in self._earlier.items() if family is quantity]

    def remember_input(self, family: Family, samples: int) -> None:
        self._remember(family, samples, functools.partial(_past_input, family))

    def _remember(self, quantity: Family, samples: int, start: Callable[[int], float]) -> None:
        """Keep so many samples of a quantity. `start` gives its value so many samples back, before the first."""
        stride = self._model_index.per_sample
        if quantity.kind in ("state", "input"):
            self._earlier[quantity, 0] = self._first[quantity]
        for lag in range(1, samples + 1):
            for point in (support(quantity, stride)[1][::-1] - lag * stride).tolist():
                if (quantity, point) in self._earlier:
                    continue
                self._earlier[quantity, point] = slot = self._add(start, lag)
                if point + stride <= 0:
                    self._newer[slot] = self._earlier[quantity, point + stride]
                elif quantity.kind == "signal":
                    self._newer[slot] = self._first[quantity]
                else:
                    self._newer[slot] = slot
                    self.recent.append((quantity, point + stride, slot))

    def _start_of(self, delayed: Family, starts: Callable[[Family], float], lag: int) -> float:
        quantity = delayed.source
        if quantity.kind == "state":
            return _initial_state(quantity)
        if quantity.kind == "input":
            return _past_input(quantity, lag)
        if quantity.kind == "signal":
            return finite(quantity.at[0].value, lambda: f"The signal '{quantity.at[0].name}'")
        # Its companion keeps the declared value, which a solve overwrites in the interaction itself.
        return starts(quantity) if delayed.at[0].value is None else float(delayed.at[0].value)

    def read(self) -> np.ndarray:
        return np.array(list(starmap(call, self._readers)), dtype=float)

    def slots(self) -> Slots:
        def first(families: list[Family]) -> np.ndarray:
            return np.array([self._first[family] for family in families], dtype=np.intp)

        older, newer = np.array(list(self._newer.items()), dtype=np.intp).reshape(-1, 2).T
        signals = first(self._model_index.signals)[:, None] + np.arange(self._model_index.horizon)
        clock = np.array([] if self.clock is None else [self.clock], dtype=np.intp)
        recent = np.array([slot for _, _, slot in self.recent], dtype=np.intp)
        return Slots(first(self.states), first(self.inputs), signals, older, newer, recent, clock)


def _value_of(leaf: Any, title: str = "") -> float:
    value = getattr(leaf, _pyomo.VALUE, None)
    if value.__class__ is float and math.isfinite(value):
        return value
    return finite(pyo.value(leaf, exception=False), lambda: f"{title}'{leaf.name}'")


def _past_input(family: Family, lag: int) -> float:
    history = family.component._history
    key = (lag, *family.index) if family.index else lag
    return float(history[key].value) if history is not None and key in history else initial_input(family)


def finite(value: Any, subject: Callable[[], str]) -> float:
    if value.__class__ is not float and not (is_number(value) or isinstance(value, bool)) or not math.isfinite(value):
        raise DmpcError(f"{subject()} is {value!r}. Give it a finite number.")
    return float(value)


def _initial_state(family: Family) -> float:
    if family.at[0].value is None:
        raise DmpcError(f"The state '{family.name}' has no initial value. Give it initial=.")
    return finite(family.at[0].value, lambda: f"The initial value of '{family.name}'")


def initial_input(family: Family) -> float:
    """The value before time 0: as declared, or else the one nearest zero within the bounds."""
    member = family.at[0 if family.timed else None]
    if member.value is not None:
        return finite(member.value, lambda: f"The initial value of '{family.name}'")
    lower, upper = bounds_of(member)
    return min(max(0.0, lower), upper)


def along(variables: Iterable[Any], read: Callable[[Any], _Value]) -> Iterator[_Value]:
    """What `read` makes of each variable's bounds. Pyomo is slow to work them out, and most neighbours share theirs."""
    lower = upper = domain = None
    for one in variables:
        if (
            _pyomo.declared_lower(one) is not lower
            or _pyomo.declared_upper(one) is not upper
            or one.domain is not domain
        ):
            lower = _pyomo.declared_lower(one)
            upper = _pyomo.declared_upper(one)
            domain = one.domain
            value = read(one)
        yield value


def bounds_of(variable: Any) -> tuple[float, float]:
    """A variable's bounds, with anything past Ipopt's infinity taken as none."""
    lower, upper = variable.bounds
    return (
        -math.inf if lower is None or lower <= -1e19 else float(lower),
        math.inf if upper is None or upper >= 1e19 else float(upper),
    )
