"""The outline of a flowsheet, with the set-points that its costs imply."""

from __future__ import annotations

import math
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.units_container import UnitsError
from pyomo.core.expr.numeric_expr import PowExpression
from pyomo.repn import generate_standard_repn

from dmpc_pyomo import _pyomo
from dmpc_pyomo.compiler.grid.parameters import bounds_of
from dmpc_pyomo.compiler.outline import CouplingOutline, Details, Outline, QuantityOutline
from dmpc_pyomo.language.expressions import leaves, walk
from dmpc_pyomo.language.index.couplings import Coupling, at_point, limit_series
from dmpc_pyomo.language.index.model_index import Family, ModelIndex
from dmpc_pyomo.language.index.units import carries_units


def outline_of(model_index: ModelIndex, couplings: list[Coupling], variables: list[Family]) -> Outline:
    flowsheet = model_index.flowsheet
    setpoints = _setpoints(model_index)
    time_unit = getattr(flowsheet, "time_unit", None)
    details = Details(None if time_unit is None else str(time_unit))
    quantities = []
    for family in (*variables, *model_index.signals):
        member = family.at.get(model_index.first_end, next(iter(family.at.values())))
        lower, upper = (None, None) if family.kind == "signal" else _bounds(model_index, family.name, member, details)
        kind: Any = family.kind
        owner = family.owner.name if family.owner else None
        quantities.append(QuantityOutline(family.name, owner, kind, lower, upper, setpoints.get(family)))
        units = member.parent_component().get_units()
        if units is not None:
            details.units[family.name] = str(units)
    outlines = [
        CouplingOutline(coupling.name, coupling.kind, tuple(term.unit.name for term in terms))
        for coupling in couplings
        if (terms := coupling.terms[::-1] if coupling.kind == "link" else coupling.terms)
    ]
    details.units.update(
        {coupling.name: units for coupling in couplings if (units := _coupling_units(model_index, coupling))}
    )
    names = tuple(unit.name for unit in model_index.units)
    title = _pyomo.typed_name(flowsheet)
    return Outline(title, flowsheet.sample_time, flowsheet.horizon, names, tuple(quantities), tuple(outlines), details)


def _bounds(model_index: ModelIndex, name: str, variable: Any, details: Details) -> list[float | None]:
    """The constant bounds. One that is a signal goes into `details`, and one computed from signals is left out."""
    constants: list[float | None] = []
    sides = (variable.lower, details.lower_signals), (variable.upper, details.upper_signals)
    for value, (declared, signals) in zip(bounds_of(variable), sides, strict=True):
        parts = leaves(declared) if hasattr(declared, "is_expression_type") else ()
        moving = [family for family, _ in map(model_index.place, parts) if family is not None]
        if moving and model_index.place(declared)[0] is not None:
            signals[name] = moving[0].name
        constants.append(value if math.isfinite(value) and not moving else None)
    return constants


def _coupling_units(model_index: ModelIndex, coupling: Coupling) -> str | None:
    """Those of a link's target. A resource is counted in the units of its limits, or else of its first use."""
    series = [term.at for term in coupling.terms]
    if coupling.kind == "resource":
        series = [limit_series(model_index, coupling, side) for side in ("capacity", "minimum")] + series
    measure = next(filter(carries_units, (at_point(one, model_index.first_end) for one in series)), None)
    try:
        units = None if measure is None else pyo.units.get_units(measure)
    except UnitsError:  # a decomposed model keeps its numbers as written, consistent or not
        return None
    return None if units is None else str(units)


def _setpoints(model_index: ModelIndex) -> dict[Family, str | float]:
    """A cost that squares a variable less a signal or a number gives that variable a set-point."""
    setpoints: dict[Family, str | float] = {}
    costs = [
        cost.at[model_index.first_end]
        for unit in model_index.units
        for cost in unit.costs
        if model_index.first_end in cost.at
    ]
    nodes = (node for cost in reversed(costs) for node in walk(cost, lambda node: not _is_square(node)))
    for node in filter(_is_square, nodes):
        places = [(family, point) for family, point in map(model_index.place, leaves(node)) if family is not None]
        signals = [family for family, _ in places if family.kind == "signal"]
        if len(places) - len(signals) != 1 or len(signals) > 1:
            continue
        error = generate_standard_repn(node.arg(0), compute_values=False, quadratic=False)
        if not error.is_linear() or len(error.linear_vars) != 1 or not (gain := pyo.value(error.linear_coefs[0])):
            continue
        family = model_index.place(error.linear_vars[0])[0]
        assert family is not None
        target = -pyo.value(error.constant) / gain + 0.0
        if family.kind != "dot" and not signals:
            setpoints[family.parent or family] = target
        elif family.kind != "dot":
            point = next(point for signal, point in places if signal is signals[0])
            if math.isclose(target, pyo.value(signals[0].at[point]), abs_tol=1e-12):
                setpoints[family.parent or family] = signals[0].name
    return setpoints


def _is_square(node: Any) -> bool:
    return isinstance(node, PowExpression) and isinstance(node.arg(1), int | float) and node.arg(1) == 2
