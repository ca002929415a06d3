"""The outline of a flowsheet, with the set-points that its costs imply."""

from __future__ import annotations

import math
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.units_container import UnitsError
from pyomo.core.expr.numeric_expr import PowExpression
from pyomo.repn import generate_standard_repn

from dmpc_pyomo.compiler.grid.parameters import bounds_of
from dmpc_pyomo.compiler.outline import CouplingOutline, Details, Outline, QuantityOutline
from dmpc_pyomo.language.expressions import leaves
from dmpc_pyomo.language.index.couplings import Wire, at_point, limit_series
from dmpc_pyomo.language.index.model_index import Family, Survey
from dmpc_pyomo.language.index.units import carries_units


def outline_of(survey: Survey, wires: list[Wire], variables: list[Family]) -> Outline:
    flowsheet, setpoints = survey.flowsheet, _setpoints(survey)
    time_unit = getattr(flowsheet, "time_unit", None)
    details = Details(None if time_unit is None else str(time_unit))
    quantities = []
    for family in (*variables, *survey.signals):
        member = family.at.get(survey.first_end, next(iter(family.at.values())))
        lower, upper = (None, None) if family.kind == "signal" else _bounds(survey, family.name, member, details)
        kind: Any = family.kind
        owner = family.owner.name if family.owner else None
        quantities.append(QuantityOutline(family.name, owner, kind, lower, upper, setpoints.get(family)))
        if (units := member.parent_component().get_units()) is not None:
            details.units[family.name] = str(units)
    couplings = [
        CouplingOutline(wire.name, wire.kind, tuple(term.unit.name for term in terms))
        for wire in wires
        if (terms := wire.terms[::-1] if wire.kind == "link" else wire.terms)
    ]
    details.units.update({wire.name: units for wire in wires if (units := _coupling_units(survey, wire))})
    names = tuple(unit.name for unit in survey.units)
    title = flowsheet._name  # as typed: Pyomo's `name` puts quotes around one with a point or a bracket
    return Outline(title, flowsheet.sample_time, flowsheet.horizon, names, tuple(quantities), tuple(couplings), details)


def _bounds(survey: Survey, name: str, variable: Any, details: Details) -> list[float | None]:
    """The constant bounds. One that is a signal goes into `details`, and one computed from signals is left out."""
    constants: list[float | None] = []
    sides = (variable.lower, details.lower_signals), (variable.upper, details.upper_signals)
    for value, (declared, signals) in zip(bounds_of(variable), sides, strict=True):
        parts = leaves(declared) if hasattr(declared, "is_expression_type") else ()
        moving = [family for family, _ in map(survey.place, parts) if family is not None]
        if moving and survey.place(declared)[0] is not None:
            signals[name] = moving[0].name
        constants.append(value if math.isfinite(value) and not moving else None)
    return constants


def _coupling_units(survey: Survey, wire: Wire) -> str | None:
    """Those of a link's target. A resource is counted in the units of its limits, or else of its first use."""
    series = [term.at for term in wire.terms]
    if wire.kind == "resource":
        series = [limit_series(survey, wire, side) for side in ("capacity", "minimum")] + series
    measure = next(filter(carries_units, (at_point(one, survey.first_end) for one in series)), None)
    try:
        units = None if measure is None else pyo.units.get_units(measure)
    except UnitsError:  # a decomposed model keeps its numbers as written, consistent or not
        return None
    return None if units is None else str(units)


def _setpoints(survey: Survey) -> dict[Family, str | float]:
    """A cost that squares a variable less a signal or a number gives that variable a set-point."""
    setpoints: dict[Family, str | float] = {}
    stack = [cost.at[survey.first_end] for unit in survey.units for cost in unit.costs if survey.first_end in cost.at]
    while stack:
        node = stack.pop()
        if not getattr(node, "is_expression_type", bool)():
            continue
        if not (isinstance(node, PowExpression) and isinstance(node.arg(1), int | float) and node.arg(1) == 2):
            stack.extend(node.args)
            continue
        places = [(family, point) for family, point in map(survey.place, leaves(node)) if family is not None]
        signals = [family for family, _ in places if family.kind == "signal"]
        if len(places) - len(signals) != 1 or len(signals) > 1:
            continue
        error = generate_standard_repn(node.arg(0), compute_values=False, quadratic=False)
        if not error.is_linear() or len(error.linear_vars) != 1 or not (gain := pyo.value(error.linear_coefs[0])):
            continue
        family = survey.place(error.linear_vars[0])[0]
        assert family is not None
        target = -pyo.value(error.constant) / gain + 0.0
        if family.kind != "dot" and not signals:
            setpoints[family.parent or family] = target
        elif family.kind != "dot":
            point = next(point for signal, point in places if signal is signals[0])
            if math.isclose(target, pyo.value(signals[0].at[point]), abs_tol=1e-12):
                setpoints[family.parent or family] = signals[0].name
    return setpoints
