"""Finds the components that were made for a flowsheet and never became part of it.

Pyomo ignores `dmpc.Link(...)` unless it is assigned to a block. So each of our components is noted, when it is made,
on the flowsheet that its arguments come from.
"""

from __future__ import annotations

import functools
import inspect
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

from dmpc_pyomo.language.expressions import leaves

_Function = TypeVar("_Function", bound=Callable[..., Any])


class _Made(list):
    """Components, each with the place where it was made. A copy of the flowsheet starts with none."""

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return _Made, ()


def noted(constructor: _Function) -> _Function:
    """Decorates a component's `__init__`, so that the flowsheet hears of the component."""

    @functools.wraps(constructor)
    def construct(component: Any, *arguments: Any, **options: Any) -> None:
        constructor(component, *arguments, **options)
        flowsheet = next(_flowsheets_in([*arguments, *options.values()]), None)
        if flowsheet is not None:
            caller = sys._getframe(1)
            vars(flowsheet).setdefault("_made", _Made()).append((component, caller.f_code.co_filename, caller.f_lineno))

    return cast(_Function, construct)


def _flowsheets_in(values: Any) -> Iterator[Any]:
    for value in values:
        if isinstance(value, list | tuple):
            yield from _flowsheets_in(value[:1])
        elif inspect.isfunction(value):
            yield from _flowsheets_in(_captured(value))
        elif hasattr(type(value), "parent_block"):
            if "_grid" in getattr(model := value.model(), "__dict__", ()):
                yield model
        elif hasattr(type(value), "is_expression_type") and value.is_expression_type():
            yield from _flowsheets_in(leaves(value))


def _captured(rule: Any) -> list[Any]:
    """The components that a rule has from the function around it."""
    found = []
    for cell in rule.__closure__ or ():
        try:
            found.append(cell.cell_contents)
        except ValueError:  # not yet assigned
            continue
    return [value for value in found if hasattr(type(value), "parent_block")]


def strays(flowsheet: Any) -> list[str]:
    """A sentence on each component that was made for a flowsheet and is in none. Each is told once."""
    told = []
    for component, file, line in vars(flowsheet).pop("_made", ()):
        block = component.parent_block()
        if block is None and not component.is_constructed():
            kind = _kind_of(component)
            fault = "was never attached", f"it to a subsystem or to the flowsheet, as in fs.name = dmpc.{kind}(...)"
        elif block is not None and _top(block) is not flowsheet and not _top(block).parent_component().is_constructed():
            fault = "is in a block that was never attached", "that block to the flowsheet, as in fs.name = block"
        else:
            continue
        subject = f"The dmpc.{_kind_of(component)} made in {Path(file).name}, line {line},"
        told.append("{} {}, so it has no effect. Assign {}.".format(subject, *fault))
    return list(dict.fromkeys(told))


def _kind_of(component: Any) -> str:
    names = (one.__name__ for one in type(component).__mro__)
    return next(name for name in names if not name.startswith("_")).removesuffix("Data")


def _top(block: Any) -> Any:
    return block if block.parent_block() is None else _top(block.parent_block())
