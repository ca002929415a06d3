"""The errors that users catch, and helpers for their messages."""

from __future__ import annotations

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType
from typing import Any


class DmpcError(Exception):
    """The base of every error of this package. It is raised as it is for bad input.

    If it stopped `simulate`, its `run` has the samples that were finished. Otherwise that is None.

    Example:
        ```python
        try:
            dmpc.solve(flowsheet, "prise")
        except dmpc.DmpcError as error:
            print(error)
        ```
    """

    run: Any = None  # the finished samples of a simulation that it stopped


class InfeasibleError(DmpcError):
    """No plan meets the hard constraints. The message names one, and by how much it is missed.

    Where that cannot be proved, the message begins "No plan was found": several starts were tried.

    Example:
        ```python
        flowsheet.steam.capacity = -1
        try:
            dmpc.solve(flowsheet)
        except dmpc.InfeasibleError as error:
            print(error)
        ```
    """


class ConvergenceError(DmpcError):
    """A solve, a simulation or the coordination did not converge.

    Example:
        ```python
        try:
            dmpc.solve(flowsheet, dmpc.Price(max_rounds=1))
        except dmpc.ConvergenceError as error:
            print(error)
        ```
    """


def suggestion(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or lists a few when none is near."""
    names = list(known)
    nearest = difflib.get_close_matches(str(name), names, n=1)
    if nearest:
        return f"Did you mean '{nearest[0]}'?"
    return f"Choose from {listing(names)}." if names else "There are none."


def listing(names: Iterable[str], most: int = 6) -> str:
    """Quoted names with commas, cut short after `most`."""
    quoted = [f"'{name}'" for name in names]
    more = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + more


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise DmpcError(
            f"{purpose} needs '{module}'. Install the extra '{extra}': in the dmpc-pyomo checkout, "
            f"run pip install '.[{extra}]'."
        ) from error
