"""From FLOWSHEET and --set to a flowsheet, and from a user's file to a strategy or a plant."""

from __future__ import annotations

import importlib
import inspect
import logging
import pkgutil
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from dmpc_pyomo._arguments import is_number
from dmpc_pyomo._errors import DmpcError, suggestion
from dmpc_pyomo.cli.pairs import read_pairs, split_pairs, value_of
from dmpc_pyomo.closed_loop.outside.fmu.plant import FmuPlant
from dmpc_pyomo.closed_loop.outside.source import checked, is_flowsheet, makes_plants
from dmpc_pyomo.coordination.strategy import Strategy
from dmpc_pyomo.files.formats.manifest import MANIFEST
from dmpc_pyomo.language.flowsheet import Flowsheet
from dmpc_pyomo.language.guards.hints import hint_for
from dmpc_pyomo.scenarios.data import Data

_BUILT_INS = "dmpc_pyomo.flowsheets"
_UNNAMED = "flowsheet"


def built_in_names() -> list[str]:
    modules = pkgutil.iter_modules(importlib.import_module(_BUILT_INS).__path__)
    return sorted(module.name for module in modules if not module.name.startswith("_"))


def built_in(name: str) -> ModuleType:
    return importlib.import_module(f"{_BUILT_INS}.{name}")


def load_flowsheet(source: str, settings: list[str]) -> Any:
    if source.lower().endswith(".fmu"):
        raise DmpcError(f"'{source}' is an FMU, which can be the plant but not its model. Give it as --plant {source}.")
    return _as_flowsheet(*_build(source, "--set", settings), source, "a dmpc.Flowsheet")


def load_plant(source: str, settings: list[str]) -> Any:
    """A flowsheet, or a new Plant: the user's file is run anew each time."""
    if source.lower().endswith(".fmu"):
        return FmuPlant(source, parameters=read_pairs("--plant-set", settings))
    built, file = _build(source, "--plant-set", settings)
    if not is_flowsheet(built) and (hasattr(built, "read") or hasattr(built, "advance")):
        return checked(built)
    return _as_flowsheet(built, file, source, "a dmpc.Flowsheet, or a dmpc.Plant with read() and advance()")


def _split(source: str) -> tuple[str, str]:
    place, colon, function = source.rpartition(":")
    return (place, function) if colon and function.isidentifier() else (source, "build")


def _build(source: str, flag: str, settings: list[str]) -> tuple[Any, Path]:
    """What `source` names, or what that gives if it is a function or a class, and the file that it is in."""
    texts = split_pairs(flag, settings)
    place, function = _split(source)
    module = built_in(place) if place in built_in_names() else _run_file(_existing_file(place))
    file = Path(module.__file__ or place)
    if not hasattr(module, function):
        own = [name for name, one in vars(module).items() if _could_build(one, module)]
        raise DmpcError(
            f"'{place}' has no function '{function}'. Name one as {place}:FUNCTION. {suggestion(function, own)}"
        )
    found = getattr(module, function)
    if makes_plants(found):
        arguments = _arguments(found, source, flag, texts)
        with _blamed_on(file):
            return found(**arguments), file
    if texts:
        kind = "flowsheet" if is_flowsheet(found) else type(found).__name__
        raise DmpcError(f"'{source}' is a finished {kind}, so {flag} cannot change it. Build it in a function.")
    return found, file


def _as_flowsheet(flowsheet: Any, file: Path, source: str, wanted: str) -> Flowsheet:
    if not isinstance(flowsheet, Flowsheet):
        place, function = _split(source)
        kind = "nothing" if flowsheet is None else f"a {type(flowsheet).__name__}"
        mend = " dmpc.decompose makes one from a Pyomo model." if is_flowsheet(flowsheet) else ""
        raise DmpcError(f"'{function}' in '{place}' gives {kind}. It must return {wanted}.{mend}")
    if flowsheet.name == _UNNAMED:
        flowsheet.name = file.stem
    scenario = flowsheet.scenario
    path = scenario.source if isinstance(scenario, Data) else scenario
    if isinstance(path, str | Path) and (file.parent / path).is_file():
        flowsheet.scenario = scenario.of(file.parent / path) if isinstance(scenario, Data) else file.parent / path
    return flowsheet


def load_strategy(source: str) -> Strategy:
    """An instance of the class that `file.py:Class` names."""
    place, _, name = (source + ":" * source.lower().endswith(".py")).rpartition(":")
    path = _existing_file(place)
    found = vars(_run_file(path, "_dmpc_strategy"))
    kinds = {key: one for key, one in found.items() if isinstance(one, type) and issubclass(one, Strategy)}
    if name not in kinds:
        raise DmpcError(
            f"'{place}' has no subclass of dmpc.Strategy called '{name}'. Name one as {place}:CLASS. "
            + suggestion(name, kinds)
        )
    with _blamed_on(path.absolute()):
        return kinds[name]()


def _could_build(one: Any, module: ModuleType) -> bool:
    is_own = (inspect.isfunction(one) or inspect.isclass(one)) and one.__module__ == module.__name__
    return is_own or isinstance(one, Flowsheet | FmuPlant)


def _existing_file(place: str) -> Path:
    path = Path(place)
    if (path / MANIFEST).is_file():
        raise DmpcError(f"'{place}' holds saved results, which have no equations. Give the flowsheet that made them.")
    if path.suffix.lower() != ".py":
        raise DmpcError(
            f"There is no built-in flowsheet '{place}'. {suggestion(place, built_in_names())} "
            "'dmpc list' shows them all. Give your own as file.py[:function]."
        )
    if not path.is_file():
        neighbours = [str(one) for one in path.parent.glob("*.py")]
        raise DmpcError(
            f"There is no file '{place}'. {suggestion(place, neighbours) if neighbours else 'Check the path.'}"
        )
    return path


def _run_file(path: Path, name: str = "_dmpc_flowsheet") -> ModuleType:
    """As Python runs a script, neighbours importable, except that it is not `__main__`."""
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(path.absolute())
    sys.path.insert(0, str(path.absolute().parent))
    with _blamed_on(path.absolute()):
        exec(compile(path.read_bytes(), module.__file__, "exec", dont_inherit=True), vars(module))
    return module


def _arguments(build: Callable[..., Any], source: str, flag: str, texts: dict[str, str]) -> dict[str, Any]:
    every = inspect.signature(build).parameters.values()
    named = {one.name: one for one in every if one.kind in (one.POSITIONAL_OR_KEYWORD, one.KEYWORD_ONLY)}
    for key in texts:
        if key not in named and not any(one.kind is one.VAR_KEYWORD for one in every):
            raise DmpcError(f"'{source}'{_defined_at(build)} has no setting '{key}'. {suggestion(key, named)}")
    for key, parameter in named.items():
        if parameter.default is parameter.empty and key not in texts:
            raise DmpcError(f"'{source}'{_defined_at(build)} needs a value for '{key}'. Add {flag} {key}=VALUE.")
    return {key: _as_expected(named.get(key), flag, key, text) for key, text in texts.items()}


def _defined_at(build: Callable[..., Any]) -> str:
    code = getattr(inspect.unwrap(build), "__code__", None)
    return f" ({Path(code.co_filename).name}, line {code.co_firstlineno})" if code else ""


def _as_expected(parameter: inspect.Parameter | None, flag: str, key: str, text: str) -> Any:
    """The annotation, or else the default, settles whether 1 is text and whether 'no' is a mistake."""
    value = value_of(text)
    if parameter is None:
        return value
    kind = type(parameter.default) if parameter.annotation is parameter.empty else parameter.annotation
    kind = getattr(kind, "__name__", kind)
    if kind == "str":
        return value if isinstance(value, str) else text
    if kind == "bool" and value not in (True, False):
        raise DmpcError(f"{flag} {key} takes true or false, not '{text}'.")
    if kind in ("int", "float") and (
        isinstance(value, str) or (parameter.annotation is not parameter.empty and not is_number(value))
    ):
        raise DmpcError(f"{flag} {key} takes a number, such as 12 or 0.5, not '{text}'.")
    return int(value) if kind == "int" and isinstance(value, float) and value.is_integer() else value


@contextmanager
def _blamed_on(file: Path) -> Iterator[None]:
    """Turn a failure of the flowsheet's code into a message with its file and line."""
    log = logging.getLogger("pyomo.core")

    def is_no_error(record: logging.LogRecord) -> bool:  # Pyomo logs each error that it passes on
        return record.levelno < logging.ERROR

    log.addFilter(is_no_error)
    try:
        yield
    except (Exception, SystemExit) as error:
        cause = str(error) if isinstance(error, DmpcError) else f"{type(error).__name__}: {error}"
        hint = hint_for(error)
        if hint:
            cause = f"{cause.splitlines()[0].rstrip('.:')}. {hint}"
        frames = [
            (frame.filename, frame.lineno, frame.line)
            for frame in traceback.extract_tb(error.__traceback__)
            if _is_beside(Path(frame.filename), file)
        ]
        if isinstance(error, SyntaxError) and error.filename:
            frames.append((error.filename, error.lineno, error.text))
            cause = f"{type(error).__name__}: {error.msg}"
        if not frames:
            raise DmpcError(f"{_short(file)}: {cause}") from error
        name, number, line = frames[-1]
        raise DmpcError(f"{_short(Path(name))}, line {number}: {cause}\n    {(line or '').strip()}".rstrip()) from error
    finally:
        log.removeFilter(is_no_error)


def _is_beside(path: Path, file: Path) -> bool:
    """The user's folder may hold a virtual environment, or this package's checkout."""
    is_ours = path.is_relative_to(Path(__file__).parents[1])
    return path == file or (path.is_relative_to(file.parent) and "site-packages" not in path.parts and not is_ours)


def _short(path: Path) -> Path:
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path
