"""Pyomo's units of measure, where they meet in a coupling."""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.units_container import UnitsError

from dmpc_pyomo import _pyomo
from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.language.expressions import leaves


def carries_units(expression: Any) -> bool:
    return any(
        isinstance(leaf, _pyomo.PyomoUnit) or (hasattr(leaf, "get_units") and leaf.get_units() is not None)
        for leaf in leaves(expression)
    )


def conversion_factor(quantity: Any, measure: Any, coupling: str) -> float:
    """What turns `quantity` into the units of `measure`; 1 unless both carry units."""
    if not (carries_units(quantity) and carries_units(measure)):
        return 1.0
    try:
        given = pyo.units.get_units(quantity)
        wanted = pyo.units.get_units(measure)
    except UnitsError as error:
        raise DmpcError(f"The units in '{coupling}' are inconsistent: {error}") from error
    try:
        return float(pyo.value(pyo.units.convert(1.0 * given, to_units=wanted)))
    except UnitsError as error:
        raise DmpcError(
            f"'{coupling}' joins a quantity in {given} to one in {wanted}, which cannot be converted. "
            "Correct the units of one of them."
        ) from error
