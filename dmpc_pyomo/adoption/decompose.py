"""From a plain Pyomo model to a flowsheet."""

from __future__ import annotations

from typing import Any

from dmpc_pyomo.adoption.origin import Origin
from dmpc_pyomo.adoption.request import Request
from dmpc_pyomo.language.flowsheet import Flowsheet


def decompose(model: Any, subsystems: Any = None) -> Flowsheet:
    flowsheet = Flowsheet(name=model.name)
    flowsheet._origin = Origin(flowsheet, Request(model, subsystems))
    return flowsheet
