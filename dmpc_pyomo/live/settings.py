"""Mutable Params that have tags, so that an operator can change a limit or a weight from the plant's own screens."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import pyomo.environ as pyo

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.compiler.outline import QuantityOutline
from dmpc_pyomo.compiler.outlining import outline_of
from dmpc_pyomo.control.loop import ControlLoop
from dmpc_pyomo.live.health import Fault, Kind


def mutable_param(flowsheet: Any, name: str) -> Any:
    """The one mutable Param of that name, or None."""
    try:
        found = flowsheet.find_component(name)
    except Exception:  # Pyomo's parser of names raises many kinds, AssertionError among them
        return None
    is_param = getattr(found, "ctype", None) is pyo.Param and not found.is_indexed()
    return found if is_param and found.parent_component().mutable else None


class Settings:
    def __init__(self, loop: ControlLoop, names: Iterable[str]) -> None:
        self._loop = loop
        flowsheet = loop.formulation.model_index.flowsheet
        self._params = {name: mutable_param(flowsheet, name) for name in names}

    def values(self) -> dict[str, float]:
        return {name: float(param.value) for name, param in self._params.items()}

    def quantities(self) -> tuple[QuantityOutline, ...]:
        """With their bounds as they are now."""
        formulation = self._loop.formulation
        families = [family for builder in formulation.builders for family in builder.families]
        return outline_of(formulation.model_index, formulation.couplings, families).quantities

    def take(self, values: Mapping[str, float]) -> list[Fault]:
        """Put the values on the flowsheet. One that it cannot take, such as a crossed bound, stays as it was."""
        present = self.values()
        changed = {name: value for name, value in values.items() if name in present and value != present[name]}
        # They go together first, since a pair of bounds may only fit each other.
        if not changed or not self._refusal(changed):
            return []
        faults = []
        for name, value in changed.items():
            if why := self._refusal({name: value}):
                faults.append(
                    Fault(Kind.MISSING, f"'{name}' stays {present[name]:g}, and cannot be {value:g}: {why}", name)
                )
        return faults

    def _refusal(self, values: Mapping[str, float]) -> str:
        """Enter the values, or else change nothing and say why."""
        present = self.values()
        try:
            for name, value in values.items():
                if value not in self._params[name].parent_component().domain:
                    raise DmpcError("that is outside its domain")
                self._params[name].set_value(value)
            self._loop.follow_flowsheet()
        except (DmpcError, ValueError) as error:
            for name in values:
                self._params[name].set_value(present[name])
            return " ".join(str(error).split()).partition(". ")[0].rstrip(".")
        return ""
