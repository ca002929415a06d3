"""Checks of the matrices, names and per-signal options that linear models take."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from dmpc_pyomo._arguments import is_number
from dmpc_pyomo._errors import DmpcError, suggestion

Key = int | str
Bounds = tuple[float | None, float | None]
_OPEN = (-math.inf, math.inf)


def array(name: str, value: Any) -> np.ndarray:
    try:
        given = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
        numbers = None if np.iscomplexobj(given) else given.astype(float)
    except (TypeError, ValueError):
        numbers = None
    if numbers is None or not np.isfinite(numbers).all():
        raise DmpcError(f"{name} is not made of finite real numbers. Give an array of them, with rows of one length.")
    return numbers


def matrix(name: str, value: Any, rows: int | None, columns: int | None) -> np.ndarray:
    """A flat list is the one row or column that fits."""
    numbers = array(name, value)
    if numbers.ndim < 2:
        numbers = numbers.reshape((-1, 1) if rows == numbers.size else (1, -1))
    if numbers.ndim > 2 or rows not in (None, numbers.shape[0]) or columns not in (None, numbers.shape[1]):
        wanted = " and ".join(f"{n} {what}" for n, what in ((rows, "rows"), (columns, "columns")) if n is not None)
        raise DmpcError(f"{name} has the shape {numbers.shape}. Make it a matrix{wanted and ' with '}{wanted}.")
    return numbers


def is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | Mapping) and getattr(value, "ndim", 1) > 0


class Names:
    """A model's inputs, outputs or states. Those with no names go by their positions."""

    def __init__(self, kind: str, count: int, names: Any = None) -> None:
        self.kind = kind
        letter = {"input": "u", "output": "y"}.get(kind, "x")
        generic = [f"{letter}[{position}]" for position in range(count)]  # python-control's, for no names
        names = generic if names is None else list(names) if is_list(names) else [names]
        if len(names) != count or not all(isinstance(name, str) for name in names) or len(set(names)) != count:
            raise DmpcError(f"The {kind}s are named {names!r}. Give {count} different strings.")
        self.are_named = names != generic
        self.labels: list[str] = [str(name) for name in names]
        self.keys: list[Key] = [*self.labels] if self.are_named else [*range(count)]
        self._positions = {name: position for position, name in enumerate(names)}

    def __len__(self) -> int:
        return len(self.keys)

    def position(self, option: str, member: Any) -> int:
        if isinstance(member, str) and member in self._positions:
            return self._positions[member]
        if isinstance(member, Integral) and not isinstance(member, bool) and 0 <= int(member) < len(self):
            return int(member)
        mend = suggestion(member, self.labels) if isinstance(member, str) else f"There are {len(self)}, from 0."
        raise DmpcError(f"{option} has the {self.kind} {member!r}, which does not exist. {mend}")

    def positions(self, option: str, members: Any) -> list[int]:
        return [self.position(option, member) for member in (members if is_list(members) else [members])]

    def spread(self, option: str, value: Any, default: Sequence[Any]) -> list[Any]:
        """A value for each, from one for all, a list, or a dict by name or position."""
        if value is None:
            return list(default)
        if hasattr(value, "items"):
            given = {self.position(option, member): one for member, one in value.items()}
            return [given.get(position, one) for position, one in enumerate(default)]
        values = list(value) if is_list(value) else [value] * len(self)
        if len(values) != len(self):
            raise DmpcError(
                f"{option} has {len(values)} entries. Give one for all, a dict by name, or {len(self)}: one for "
                f"each {self.kind}."
            )
        return values

    def numbers(self, option: str, value: Any, default: Any = 0.0) -> np.ndarray:
        numbers = array(option, self.spread(option, value, list(default * np.ones(len(self)))))
        if numbers.ndim != 1:
            raise DmpcError(f"{option} must have one number for each {self.kind}.")
        return numbers

    def weights(self, option: str, value: Any, default: float = 0.0) -> np.ndarray:
        if is_list(value) and not hasattr(value, "items") and (square := array(option, value)).ndim == 2:
            value = np.diag(square)
            if not np.array_equal(square, np.diag(value)):
                raise DmpcError(f"{option} is not diagonal. Give its diagonal, and add cross terms as a dmpc.Cost.")
        weights = self.numbers(option, value, default)
        if (weights < 0).any():
            raise DmpcError(f"{option} is negative for '{self.labels[int(weights.argmin())]}'. Make it 0 or more.")
        return weights

    def bounds(self, option: str, value: Any) -> list[Bounds]:
        if _is_pair(value) and not hasattr(value, "items") and any(side is not None for side in value):
            value = [value] * len(self)
        elif _is_pair(value) and not hasattr(value, "items"):
            value = None
        elif isinstance(value, tuple) and len(value) == 2 and all(isinstance(one, list | np.ndarray) for one in value):
            # With two signals, this would pass for their two pairs.
            raise DmpcError(
                f"{option} looks like (lower bounds, upper bounds). Give a list with (lower, upper) for each "
                f"{self.kind}, as list(zip(lower, upper)) does."
            )
        bounds: list[Bounds] = []
        for label, pair in zip(self.labels, self.spread(option, value, [None] * len(self)), strict=True):
            pair = (None, None) if pair is None else pair
            if not _is_pair(pair):
                raise DmpcError(f"{option} of '{label}' is {pair!r}. Give (lower, upper), with None for no bound.")
            lower, upper = (none if side is None else float(side) for side, none in zip(pair, _OPEN, strict=True))
            if lower > upper or (lower == upper and math.isinf(lower)):
                raise DmpcError(
                    f"{option} of '{label}' leave no room, from {lower:g} to {upper:g}. Give (lower, upper)."
                )
            bounds.append((None if math.isinf(lower) else lower, None if math.isinf(upper) else upper))
        return bounds


def _is_pair(value: Any) -> bool:
    return (
        is_list(value)
        and isinstance(value, Collection)
        and len(value) == 2
        and all(side is None or (is_number(side) and not math.isnan(side)) for side in value)
    )
