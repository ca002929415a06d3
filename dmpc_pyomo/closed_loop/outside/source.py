"""What `plant=` may be: a flowsheet, a `Plant`, or a class or function that makes one for each run."""

from __future__ import annotations

import inspect
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from typing import Any

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.closed_loop.outside.fmu.plant import FmuPlant
from dmpc_pyomo.closed_loop.outside.plant import Plant

_log = logging.getLogger("dmpc_pyomo")
NO_SEED = (
    "The seed decides the noise of a flowsheet's sensors. A plant that is not a flowsheet has only the noise that it "
    "makes itself, so leave the seed out."
)
_CALLS = {"read": (), "advance": ("inputs", "signals", "duration")}


def is_flowsheet(plant: Any) -> bool:
    """Any Pyomo model counts, since the compiler says best what is wrong with one."""
    return hasattr(plant, "component_objects")


def is_outside(plant: Any) -> bool:
    return plant is not None and not is_flowsheet(plant)


def is_repeatable(plant: Any) -> bool:
    """Whether a second run would meet the plant as the first did."""
    return not is_outside(plant) or isinstance(plant, FmuPlant) or makes_plants(plant)


def makes_plants(plant: Any) -> bool:
    return isinstance(plant, type) or (callable(plant) and not isinstance(plant, Plant) and not is_flowsheet(plant))


@contextmanager
def opened(plant: Any) -> Iterator[Any]:
    """None, a flowsheet or a Plant. A Plant that is made here is closed afterwards, if it has a `close`."""
    if not makes_plants(plant):
        yield None if plant is None else checked(plant)
        return
    try:
        inspect.signature(plant).bind()
    except TypeError as error:
        raise DmpcError(
            f"A class or function as the plant must make a dmpc.Plant with no arguments, but this one is {error}. Give "
            "an object with read() and advance(inputs, signals, duration)."
        ) from None
    made = checked(plant())
    try:
        yield made
    finally:
        if not is_flowsheet(made) and hasattr(made, "close"):
            _close(made)


def _close(plant: Any) -> None:
    try:
        plant.close()
    except Exception as error:  # the user's code, which must not cost the run that it has served
        _log.warning("close() of the plant '%s' raised %s: %s", type(plant).__name__, type(error).__name__, error)


def checked(plant: Any) -> Any:
    if is_flowsheet(plant):
        return plant
    if isinstance(plant, str | PathLike):
        raise DmpcError(f"The plant is the path '{plant}'. For an FMU, give plant=dmpc.FmuPlant(path).")
    kind = type(plant).__name__
    for name, arguments in _CALLS.items():
        call = f"{name}({', '.join(arguments)})"
        method = getattr(plant, name, None)
        is_inherited = getattr(method, "__func__", None) is getattr(Plant, name)  # the protocol's, which does nothing
        if not callable(method) or is_inherited:
            raise DmpcError(f"The plant must be a dmpc.Flowsheet or a dmpc.Plant, but a {kind} has no method {call}.")
        if inspect.iscoroutinefunction(method) or inspect.isgeneratorfunction(method):
            raise DmpcError(
                f"{name}() of the plant '{kind}' is async or has a yield, so a call of it would do nothing. Make it a "
                "plain method that returns when its work is done."
            )
        try:
            inspect.signature(method).bind(*arguments)
        except TypeError as error:
            raise DmpcError(f"The plant '{kind}' cannot be called as {call}: {error}.") from None
        except ValueError:  # a compiled method need not tell its arguments
            continue
    return plant
