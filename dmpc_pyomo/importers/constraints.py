"""The user's relations as the flowsheet's constraints, links and shared resources."""

from __future__ import annotations

import math
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr.relational_expr import EqualityExpression
from pyomo.repn import generate_standard_repn

from dmpc_pyomo.importers.read.inventory import Relation, Sides
from dmpc_pyomo.importers.read.summands import summands
from dmpc_pyomo.importers.split.assignment import Allotment, Stream
from dmpc_pyomo.importers.variable_map import Place, Twins, attach
from dmpc_pyomo.language.couplings import Link, SharedResource
from dmpc_pyomo.language.expressions import leaves


def add_relations(twins: Twins, allotment: Allotment) -> None:
    for relation, host in allotment.local:
        _add_local(twins, relation, host)
    for stream in allotment.streams.values():
        _add_stream(twins, stream)
    for relation in allotment.priced:
        _add_priced(twins, allotment, relation)


def _by_point(twins: Twins, relation: Relation, is_everywhere: bool) -> dict[Any, Sides]:
    grid = twins.grid
    if grid is None or None in relation.at:
        return {None: relation.at[None]}
    points = [point for point in grid.points if is_everywhere or grid.time_of(point) in relation.at]
    return {point: grid.nearest(relation.at, point) for point in points}


def declare(twins: Twins, block: Any, name: str, kind: Any, by_point: dict[Any, Any], **options: Any) -> Any:
    """A constraint or expression that has time if `by_point` has."""
    if None in by_point:
        return attach(block, name, kind(expr=by_point[None], **options))
    component = kind(twins.flowsheet.time, rule=lambda _, point: by_point.get(point, kind.Skip), **options)
    return attach(block, name, component)


def _is_limit(limit: Any) -> bool:
    return limit is not None and not (isinstance(limit, float) and math.isinf(limit))


def _add_local(twins: Twins, relation: Relation, host: str) -> None:
    rows = {}
    for point, sides in _by_point(twins, relation, relation.determines is not None).items():
        lower, body, upper = (twins.rewrite(side, Place(host, point, relation.name)) for side in sides)
        if twins.grid and point is None and _cancels(relation, body):
            continue
        if relation.is_equation:
            rows[point] = EqualityExpression((body, upper))
        elif _is_limit(lower) or _is_limit(upper):
            rows[point] = (lower if _is_limit(lower) else None, body, upper if _is_limit(upper) else None)
    if rows:
        declare(twins, twins.blocks[host], relation.name, pyo.Constraint, rows)


def _cancels(relation: Relation, body: Any) -> bool:
    """Whether a relation compares an input with itself within a sample, over which it is held anyway."""
    if any(variable.kind != "input" for variable in relation.variables):
        return False
    form = generate_standard_repn(body, quadratic=False)
    return form.is_linear() and all(abs(coefficient) < 1e-9 for coefficient in form.linear_coefs)


def _add_stream(twins: Twins, stream: Stream) -> None:
    name, grid = stream.relation.name, twins.grid
    sources = {point: grid.nearest(stream.source, point) for point in grid.points} if grid else stream.source
    rewritten = {point: twins.rewrite(one, Place(stream.origin, point, name)) for point, one in sources.items()}
    source = declare(twins, twins.blocks[stream.origin], f"{name}.source", pyo.Expression, rewritten)
    attach(twins.flowsheet, name, Link(source=source, target=twins.original(stream.target)))


def _add_priced(twins: Twins, allotment: Allotment, relation: Relation) -> None:
    rows, grid = _by_point(twins, relation, False), twins.grid
    is_held = all(variable.kind == "input" for variable in relation.variables)
    if grid is None or None in rows or all(point in rows for point in (grid.sample_ends if is_held else grid.points)):
        if grid and None not in rows:
            rows = {point: rows.get(point) or rows[grid.sample_end(point)] for point in grid.points}
        _add_resource(twins, allotment, relation.name, rows)
    else:
        # A resource with time holds at every point, so each of these times gets one without.
        for time, sides in relation.at.items():
            if time != grid.timeline.first and grid.covers(time):
                _add_resource(twins, allotment, f"{relation.name}[{time:g}]", {None: sides})


def _shares(twins: Twins, allotment: Allotment, name: str, body: Any, point: Any) -> dict[str | None, Any]:
    """A priced relation's body by subsystem, rewritten, with what has no variable under None."""
    shares: dict[str | None, list[Any]] = {}
    for term in summands(twins.inventory, body):
        for at, weight, part in twins.spread(term) or [(point, 1, term)]:
            host = allotment.host(part, f"The constraint '{name}'")
            shares.setdefault(host, []).append(weight * twins.rewrite(part.expression, Place(host, at, name)))
    return {host: sum(own) for host, own in shares.items()}


def _add_resource(twins: Twins, allotment: Allotment, name: str, rows: dict[Any, Sides]) -> None:
    uses: dict[str, dict[Any, Any]] = {}
    limits: dict[str, dict[Any, Any]] = {"minimum": {}, "capacity": {}}
    for point, (lower, body, upper) in rows.items():
        shares = _shares(twins, allotment, name, body, point)
        constant = shares.get(None, 0)
        for host, share in shares.items():
            if host is not None:
                own = uses.get(host) or uses.setdefault(host, dict.fromkeys(rows, 0.0))
                own[point] = share
        for side, limit in (("minimum", lower), ("capacity", upper)):
            if _is_limit(limit):
                limits[side][point] = twins.rewrite(limit, Place(None, point, name)) - constant
    if any(limits.values()):
        resource = SharedResource(
            uses=[declare(twins, twins.blocks[host], f"{name}.use", pyo.Expression, own) for host, own in uses.items()],
            **{side: _limit(twins, f"{name}.{side}", values) for side, values in limits.items() if values},
        )
        attach(twins.flowsheet, name, resource)


def _limit(twins: Twins, name: str, by_point: dict[Any, Any]) -> Any:
    if not any(leaves(value) for value in by_point.values()):
        numbers = {float(pyo.value(value)) for value in by_point.values()}
        if len(numbers) == 1:
            return numbers.pop()
    return declare(twins, twins.flowsheet, name, pyo.Expression, by_point)
