"""Checks of the arguments that users pass, and the limits on problem size."""

from __future__ import annotations

import functools
import inspect
import math
import numbers
from collections.abc import Callable, Iterable
from typing import Any, TypeVar, cast

from dmpc_pyomo._errors import DmpcError, suggestion

MAX_HORIZON = 10_000
MAX_COLLOCATION_POINTS = 9
MAX_SUBSYSTEMS = 100_000
MAX_COMPONENT_ENTRIES = 5_000_000
MAX_VARIABLES = 20_000_000
MAX_SENSITIVITY_ENTRIES = 200_000_000
MAX_STEPS = 10_000_000

_Function = TypeVar("_Function", bound=Callable[..., Any])


class UnknownOption(DmpcError, TypeError):
    pass


def refuse_unknown(owner: str, given: Iterable[str], options: list[str]) -> None:
    for name in given:
        if name not in options:
            raise UnknownOption(f"{owner} has no option '{name}'. {suggestion(name, sorted(options))}")


def known_options(function: _Function) -> _Function:
    """Refuse an unknown keyword with a DmpcError that suggests the nearest."""
    options = [
        name
        for name, parameter in inspect.signature(function).parameters.items()
        if name != "self" and parameter.kind is not parameter.VAR_POSITIONAL
    ]
    owner = function.__qualname__.removesuffix(".__init__")

    @functools.wraps(function)
    def checked(*args: Any, **kwargs: Any) -> Any:
        refuse_unknown(owner, kwargs, options)
        return function(*args, **kwargs)

    return cast(_Function, checked)


def is_number(value: object) -> bool:
    # The test against an abstract class is slow.
    return value.__class__ in (int, float) or (isinstance(value, numbers.Real) and not isinstance(value, bool))


def whole_number(name: str, value: Any, most: int, least: int = 1) -> int:
    if not is_number(value) or not least <= value < math.inf or value != int(value):
        raise DmpcError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if value > most:
        raise DmpcError(f"{name} is {int(value):,}, past the limit of {most:,}. Make it smaller.")
    return int(value)


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    if not is_number(value) or not math.isfinite(value) or value < 0 or (value == 0 and not or_zero):
        kind = "number that is not negative" if or_zero else "positive number"
        raise DmpcError(f"{name} must be a finite {kind}, not {value!r}.")
    return float(value)


def one_of(name: str, value: Any, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise DmpcError(f"There is no {name} {value!r}. {suggestion(value, choices)}")
    return value
