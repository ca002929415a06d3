"""Checks of the numbers, weights and partitions that the analyses take."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmpc_pyomo._errors import DmpcError, suggestion
from dmpc_pyomo._names import spelled

Array = NDArray[np.floating[Any]]
Subsystems = Sequence[tuple[Sequence[int | str], Sequence[int | str]]]
Partition = list[tuple[list[int], list[int]]]


def count(name: str, value: object) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise DmpcError(f"{name} is {value!r}. Give a whole number of at least 1.")
    return int(value)


def number(name: str, value: object, *, zero_allowed: bool = False) -> float:
    if isinstance(value, Real) and not isinstance(value, bool):
        result = float(value)
        if 0 < result < np.inf or (zero_allowed and result == 0):
            return result
    raise DmpcError(f"{name} is {value!r}. Give a finite number {'of at least' if zero_allowed else 'above'} 0.")


def finite(name: str, value: Any) -> Array:
    try:
        given = np.asarray(value)
        array = None if np.iscomplexobj(given) else given.astype(float)
    except (TypeError, ValueError):
        array = None
    if array is None or not np.isfinite(array).all():
        raise DmpcError(f"{name} is not made of finite real numbers. Give a number or an array of them.")
    return array


def vector(name: str, value: Any, size: int, each: str) -> Array:
    array = finite(name, value)
    if array.shape not in [(), (size,)]:
        raise DmpcError(f"{name} has shape {array.shape}. Give one number, or {size}: one for each {each}.")
    return array * np.ones(size)


def weight_matrix(name: str, value: Any, size: int, each: str) -> Array:
    """A matrix with `size` columns, from itself, its diagonal or one number."""
    array = finite(name, value)
    if array.ndim < 2:
        return np.diag(vector(name, array, size, each))
    if array.shape[1:] != (size,) or not array.size:
        raise DmpcError(f"{name} has shape {array.shape}. Give it {size} columns: one for each {each}.")
    return array


def partition(subsystems: Any, inputs: Sequence[str], others: Sequence[str], kind: str) -> Partition:
    """Indices from pairs (inputs, others), where `kind` says whether the others are outputs or states."""
    try:
        pairs = [(_members(first), _members(second)) for first, second in subsystems]
    except (TypeError, ValueError):
        raise DmpcError(
            f"subsystems is {subsystems!r}. Give a list of pairs (inputs, {kind}s), each a list of indices "
            "or names, such as [([0], [0]), ([1], [1])]."
        ) from None
    first_groups = _cover([pair[0] for pair in pairs], inputs, "input")
    second_groups = _cover([pair[1] for pair in pairs], others, kind)
    return list(zip(first_groups, second_groups, strict=True))


def _members(group: Any) -> list[Any]:
    return [group] if isinstance(group, str) else list(group)


def _cover(groups: list[list[Any]], names: Sequence[str], kind: str) -> list[list[int]]:
    indices = [[_index(member, names, kind) for member in group] for group in groups]
    for index, name in enumerate(names):
        owners = [owner for owner, group in enumerate(indices) for member in group if member == index]
        if len(owners) != 1:
            where = f"listed more than once, in subsystems {owners}" if owners else "in no subsystem"
            raise DmpcError(f"The {kind} {index} ('{name}') is {where}. Put each {kind} in exactly one.")
    return indices


def _index(member: object, names: Sequence[str], kind: str) -> int:
    if isinstance(member, str):
        member = spelled(member, names)
        if member not in names:
            raise DmpcError(f"subsystems names the unknown {kind} '{member}'. {suggestion(member, names)}")
        return names.index(member)
    if isinstance(member, bool) or not isinstance(member, Integral) or not 0 <= int(member) < len(names):
        raise DmpcError(
            f"subsystems lists the {kind} {member!r}, which does not exist. "
            f"Give an index from 0 to {len(names) - 1}, or a name."
        )
    return int(member)
