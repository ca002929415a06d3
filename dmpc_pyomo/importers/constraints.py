"""The user's relations as the flowsheet's constraints, links and shared resources."""

from __future__ import annotations

import math
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr.relational_expr import EqualityExpression
from pyomo.repn import generate_standard_repn

from dmpc_pyomo.importers.read.inventory import Relation, Sides
from dmpc_pyomo.importers.read.summands import summands
from dmpc_pyomo.importers.split.assignment import Assignment, Stream
from dmpc_pyomo.importers.variable_map import Place, VariableMap, attach
from dmpc_pyomo.language.couplings import Link, SharedResource
from dmpc_pyomo.language.expressions import leaves


def add_relations(variable_map: VariableMap, assignment: Assignment) -> None:
    for relation, host in assignment.local:
        _add_local(variable_map, relation, host)
    for stream in assignment.streams.values():
        _add_stream(variable_map, stream)
    for relation in assignment.priced:
        _add_priced(variable_map, assignment, relation)


def _by_point(variable_map: VariableMap, relation: Relation, is_everywhere: bool) -> dict[Any, Sides]:
    grid = variable_map.grid
    if grid is None or None in relation.at:
        return {None: relation.at[None]}
    points = [point for point in grid.points if is_everywhere or grid.time_of(point) in relation.at]
    return {point: grid.nearest(relation.at, point) for point in points}


def declare(
    variable_map: VariableMap, block: Any, name: str, kind: Any, by_point: dict[Any, Any], **options: Any
) -> Any:
    """A constraint or expression that has time if `by_point` has."""
    if None in by_point:
        return attach(block, name, kind(expr=by_point[None], **options))
    component = kind(variable_map.flowsheet.time, rule=lambda _, point: by_point.get(point, kind.Skip), **options)
    return attach(block, name, component)


def _is_limit(limit: Any) -> bool:
    return limit is not None and not (isinstance(limit, float) and math.isinf(limit))


def _add_local(variable_map: VariableMap, relation: Relation, host: str) -> None:
    rows = {}
    for point, sides in _by_point(variable_map, relation, relation.determines is not None).items():
        lower, body, upper = (variable_map.rewrite(side, Place(host, point, relation.name)) for side in sides)
        if variable_map.grid and point is None and _cancels(relation, body):
            continue
        if relation.is_equation:
            rows[point] = EqualityExpression((body, upper))
        elif _is_limit(lower) or _is_limit(upper):
            rows[point] = (lower if _is_limit(lower) else None, body, upper if _is_limit(upper) else None)
    if rows:
        declare(variable_map, variable_map.blocks[host], relation.name, pyo.Constraint, rows)


def _cancels(relation: Relation, body: Any) -> bool:
    """Whether a relation compares an input with itself within a sample, over which it is held anyway."""
    if any(variable.kind != "input" for variable in relation.variables):
        return False
    form = generate_standard_repn(body, quadratic=False)
    return form.is_linear() and all(abs(coefficient) < 1e-9 for coefficient in form.linear_coefs)


def _add_stream(variable_map: VariableMap, stream: Stream) -> None:
    name = stream.relation.name
    grid = variable_map.grid
    sources = {point: grid.nearest(stream.source, point) for point in grid.points} if grid else stream.source
    rewritten = {point: variable_map.rewrite(one, Place(stream.origin, point, name)) for point, one in sources.items()}
    source = declare(variable_map, variable_map.blocks[stream.origin], f"{name}.source", pyo.Expression, rewritten)
    attach(variable_map.flowsheet, name, Link(source=source, target=variable_map.original(stream.target)))


def _add_priced(variable_map: VariableMap, assignment: Assignment, relation: Relation) -> None:
    rows = _by_point(variable_map, relation, False)
    grid = variable_map.grid
    is_held = all(variable.kind == "input" for variable in relation.variables)
    if grid is None or None in rows or all(point in rows for point in (grid.sample_ends if is_held else grid.points)):
        if grid and None not in rows:
            rows = {point: rows.get(point) or rows[grid.sample_end(point)] for point in grid.points}
        _add_resource(variable_map, assignment, relation.name, rows)
    else:
        # A resource with time holds at every point, so each of these times gets one without.
        for time, sides in relation.at.items():
            if time != grid.timeline.first and grid.covers(time):
                _add_resource(variable_map, assignment, f"{relation.name}[{time:g}]", {None: sides})


def _shares(
    variable_map: VariableMap, assignment: Assignment, name: str, body: Any, point: Any
) -> dict[str | None, Any]:
    """A priced relation's body by subsystem, rewritten, with what has no variable under None."""
    shares: dict[str | None, list[Any]] = {}
    for term in summands(variable_map.inventory, body):
        for at, weight, part in variable_map.spread(term) or [(point, 1, term)]:
            host = assignment.host(part, f"The constraint '{name}'")
            shares.setdefault(host, []).append(weight * variable_map.rewrite(part.expression, Place(host, at, name)))
    return {host: sum(own) for host, own in shares.items()}


def _add_resource(variable_map: VariableMap, assignment: Assignment, name: str, rows: dict[Any, Sides]) -> None:
    uses: dict[str, dict[Any, Any]] = {}
    limits: dict[str, dict[Any, Any]] = {"minimum": {}, "capacity": {}}
    for point, (lower, body, upper) in rows.items():
        shares = _shares(variable_map, assignment, name, body, point)
        constant = shares.get(None, 0)
        for host, share in shares.items():
            if host is not None:
                own = uses.get(host) or uses.setdefault(host, dict.fromkeys(rows, 0.0))
                own[point] = share
        for side, limit in (("minimum", lower), ("capacity", upper)):
            if _is_limit(limit):
                limits[side][point] = variable_map.rewrite(limit, Place(None, point, name)) - constant
    if any(limits.values()):
        resource = SharedResource(
            uses=[
                declare(variable_map, variable_map.blocks[host], f"{name}.use", pyo.Expression, own)
                for host, own in uses.items()
            ],
            **{side: _limit(variable_map, f"{name}.{side}", values) for side, values in limits.items() if values},
        )
        attach(variable_map.flowsheet, name, resource)


def _limit(variable_map: VariableMap, name: str, by_point: dict[Any, Any]) -> Any:
    if not any(leaves(value) for value in by_point.values()):
        numbers = {float(pyo.value(value)) for value in by_point.values()}
        if len(numbers) == 1:
            return numbers.pop()
    return declare(variable_map, variable_map.flowsheet, name, pyo.Expression, by_point)
