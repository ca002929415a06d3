"""One loaded copy of an FMU, with the same calls for FMI 2 and 3."""

from __future__ import annotations

import collections
import contextlib
import ctypes
import logging
import shutil
import tempfile
import weakref
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import fmpy
from fmpy import fmi2, fmi3
from fmpy.fmi1 import FMICallException
from fmpy.logging import addLoggerProxy

from dmpc_pyomo._errors import ConvergenceError, DmpcError
from dmpc_pyomo.closed_loop.outside.fmu.archive import CO_SIMULATION, Archive, Variable

_log = logging.getLogger("dmpc_pyomo")
TOLERANCE = 1e-8  # relative, of the integration: far below the 1e-4 to which a run's cost is to be right
_FAILURES = {2: "Discard: it ended the simulation, or could not take that step", 3: "Error", 4: "Fatal", 5: "Pending"}
_complaints: collections.deque[str] = collections.deque(maxlen=3)  # the last that any FMU has logged


def _listen(*arguments: Any) -> None:
    status, _, message = arguments[-3:]
    text = (message or b"").decode(errors="replace").strip()
    _log.debug("The FMU says: %s", text)
    if status:
        _complaints.append(text)


# FMPy's proxy, which fills in the messages of FMI 2, knows one listener a process. So that one must live on.
_CALLBACKS = fmi2.fmi2CallbackFunctions()
_CALLBACKS.logger = fmi2.fmi2CallbackLoggerTYPE(_listen)
_CALLBACKS.allocateMemory = fmi2.fmi2CallbackAllocateMemoryTYPE(fmpy.calloc)
_CALLBACKS.freeMemory = fmi2.fmi2CallbackFreeMemoryTYPE(fmpy.free)
addLoggerProxy(ctypes.byref(_CALLBACKS))


@contextlib.contextmanager
def explained() -> Iterator[None]:
    """Turn a call that failed into an error with the FMU's own words."""
    _complaints.clear()
    try:
        yield
    except FMICallException as error:
        status = _FAILURES.get(error.status, error.status)
        raise ConvergenceError(f"{error.function} returned the status {status}.{_said()}") from error


def _said() -> str:
    return f" The FMU says: {' '.join(dict.fromkeys(_complaints))}" if _complaints else ""


class Instance:
    """It has its own copy of the files, since many FMUs keep their state in global variables.

    It is left just after its initialisation, in which it is given the `values`.
    """

    def __init__(self, archive: Archive, time: float, values: Mapping[Variable, float]) -> None:
        self._archive = archive
        folder = tempfile.mkdtemp(prefix="dmpc-fmu-")
        _complaints.clear()
        try:
            self.fmu = _loaded(archive, folder)
        except Exception as error:  # FMPy raises plain Exceptions
            shutil.rmtree(folder, ignore_errors=True)
            raise DmpcError(f"{archive.label} cannot be loaded: {error}{_said()}") from error
        self.close = weakref.finalize(self, _unload, self.fmu, folder)
        try:
            with explained():
                self._initialise(time, values)
        except ConvergenceError as error:
            self.close()
            raise DmpcError(f"{archive.label} cannot be initialised: {error}") from error

    def _initialise(self, time: float, values: Mapping[Variable, float]) -> None:
        inputs = {one: value for one, value in values.items() if one.declared.causality == "input"}
        self.set({one: value for one, value in values.items() if one not in inputs})
        if self._archive.is_fmi2:
            self.fmu.setupExperiment(tolerance=TOLERANCE, startTime=time)
            self.fmu.enterInitializationMode()
        else:
            self.fmu.enterInitializationMode(tolerance=TOLERANCE, startTime=time)
        self.set(inputs)
        self.fmu.exitInitializationMode()

    def get(self, variables: list[Variable]) -> list[float]:
        return [float(self._array(one)[one.element]) for one in variables]

    def set(self, values: Mapping[Variable, float]) -> None:
        for variable, value in values.items():
            array = self._array(variable) if variable.size > 1 else [value]
            array[variable.element] = value if variable.is_real else round(value)
            self._call("set", variable)([variable.declared.valueReference], array)

    def _array(self, variable: Variable) -> list[Any]:
        count = [variable.size] if variable.size > 1 else []
        return self._call("get", variable)([variable.declared.valueReference], *count)

    def _call(self, verb: str, variable: Variable) -> Any:
        kind = variable.declared.type
        if kind == "Enumeration":
            kind = "Integer" if self._archive.is_fmi2 else "Int64"
        return getattr(self.fmu, verb + kind)


def _loaded(archive: Archive, folder: str) -> Any:
    fmpy.extract(archive.path, folder)
    is_stepped = archive.interface == CO_SIMULATION
    files = {
        "guid": archive.description.guid,
        "modelIdentifier": archive.capabilities.modelIdentifier,
        "unzipDirectory": folder,
    }
    with contextlib.chdir(Path.cwd()):  # FMPy stays in the FMU's folder if the library does not load
        if archive.is_fmi2:
            fmu = fmi2.FMU2Slave(**files) if is_stepped else fmi2.FMU2Model(**files)
            fmu.instantiate(callbacks=_CALLBACKS)
        else:
            fmu = fmi3.FMU3Slave(**files) if is_stepped else fmi3.FMU3Model(**files)
            fmu.instantiate(logMessage=_listen)
    return fmu


def _unload(fmu: Any, folder: str) -> None:
    with contextlib.suppress(FMICallException):  # one that has failed refuses this
        fmu.terminate()
    fmu.freeInstance()
    shutil.rmtree(folder, ignore_errors=True)
