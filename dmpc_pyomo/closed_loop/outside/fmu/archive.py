"""An .fmu file, and the variables that it declares."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import fmpy

from dmpc_pyomo._arguments import is_number, one_of
from dmpc_pyomo._errors import DmpcError, listing, suggestion

MODEL_EXCHANGE = "model exchange"
CO_SIMULATION = "co-simulation"
_MOST_NUMBERS = 1_000_000  # each gets a name, which takes some seconds for so many
_NO_NUMBERS = ("String", "Binary", "Clock")


@dataclass(frozen=True)
class Variable:
    """One number of an FMU: a scalar, or an element of an array."""

    name: str
    declared: Any  # FMPy's description of it
    element: int = 0
    size: int = 1  # of its array

    @property
    def is_real(self) -> bool:
        return self.declared.type in ("Real", "Float32", "Float64")

    @property
    def can_be_driven(self) -> bool:
        declared = self.declared
        return declared.causality == "input" or (declared.causality, declared.variability) == ("parameter", "tunable")

    @property
    def start(self) -> float:
        words = str(self.declared.start or 0).split()  # an array has one for all its elements, or one for each
        word = words[self.element % len(words)]
        return float({"true": 1, "false": 0}.get(word, word))

    @property
    def unit(self) -> str | None:
        return self.declared.unit or getattr(self.declared.declaredType, "unit", None)


class Archive:
    def __init__(self, path: str | PathLike[str], interface: str | None) -> None:
        if not isinstance(path, str | PathLike):
            raise DmpcError(f"An FMU is given by the path of its file, not as a {type(path).__name__}.")
        self.path = Path(path).absolute()
        self.label = f"The FMU '{self.path.name}'"
        if not self.path.is_file():
            raise DmpcError(f"There is no file '{path}'. Check the path of the FMU.")
        try:
            # Exporters often stray from the schema in ways that do no harm.
            self.description = fmpy.read_model_description(self.path, validate=False)
            platforms = fmpy.supported_platforms(self.path)
        except Exception as error:  # FMPy raises plain Exceptions, and lets those of zipfile and lxml through
            raise DmpcError(f"'{path}' cannot be read as an FMU: {error}. Export it again.") from error
        version = self.description.fmiVersion
        if not version.startswith(("2.", "3.")):
            raise DmpcError(f"{self.label} is of FMI {version}. Export it for FMI 2 or 3.")
        self.is_fmi2 = version.startswith("2.")
        if fmpy.platform not in platforms:
            raise DmpcError(
                f"{self.label} has no binary for {fmpy.platform}. It has {listing(platforms) or 'none at all'}. Export "
                "it for this platform, or compile its C code with 'fmpy compile'."
            )
        self.interface, self.capabilities = self._chosen(interface)
        count = sum(math.prod(declared.shape or ()) for declared in self.description.modelVariables)
        if count > _MOST_NUMBERS:
            raise DmpcError(f"{self.label} has {count:,} variables, past the limit of {_MOST_NUMBERS:,}. Export fewer.")
        self.variables = {one.name: one for declared in self.description.modelVariables for one in _numbers(declared)}

    def _chosen(self, interface: str | None) -> tuple[str, Any]:
        """Model exchange comes first, since the error of its integration is then under our control."""
        every = {MODEL_EXCHANGE: self.description.modelExchange, CO_SIMULATION: self.description.coSimulation}
        wanted = list(every) if interface is None else [one_of("interface", interface, tuple(every))]
        for name in wanted:
            if every[name] is not None:
                return name, every[name]
        raise DmpcError(f"{self.label} is not for {' or '.join(wanted)}. Export it so.")

    @property
    def start_time(self) -> float:
        return float(getattr(self.description.defaultExperiment, "startTime", None) or 0.0)

    def variable(self, name: Any) -> Variable:
        if not isinstance(name, str) or name not in self.variables:
            raise DmpcError(f"{self.label} has no numeric variable {name!r}. {suggestion(name, self.variables)}")
        return self.variables[name]

    def start_values(self, given: Mapping[str, Any]) -> dict[Variable, float]:
        values = {}
        for name, value in given.items():
            variable = self.variable(name)
            if variable.declared.start is None or variable.declared.variability == "constant":
                raise DmpcError(f"{self.label} does not let '{name}' be set. Give a parameter, or a start value.")
            if not (isinstance(value, bool) or (is_number(value) and math.isfinite(value))):
                raise DmpcError(f"The FMU's '{name}' must be given a finite number, not {value!r}.")
            values[variable] = float(value)
        return values


def _numbers(declared: Any) -> Iterator[Variable]:
    """Under each of its names. An array's elements count from 1, as in Modelica."""
    if declared.type in _NO_NUMBERS:
        return
    for name in (declared.name, *(alias.name for alias in declared.aliases)):
        if not declared.shape:
            yield Variable(name, declared)
            continue
        indices = itertools.product(*(range(1, length + 1) for length in declared.shape))
        for element, index in enumerate(indices):
            yield Variable(f"{name}[{','.join(map(str, index))}]", declared, element, math.prod(declared.shape))
