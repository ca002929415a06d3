"""What a commissioning engineer looks for in a list of tags: copied addresses, and points that do not fit."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping

from dmpc_pyomo.live.config import Point
from dmpc_pyomo.live.connections.connection import Span, TagFault
from dmpc_pyomo.live.gateway import Gateway
from dmpc_pyomo.live.judge import Range
from dmpc_pyomo.live.tags import Tags

_SLACK = 1e-6  # relative; a range is often stored in single precision
_FEWEST_STEPS = 20  # between an input's bounds; with fewer, the plant hunts between two of them


def copies(tags: Tags) -> list[TagFault]:
    """Two measurements or read-backs at one address, which is lasting, and two flags, which may be meant."""
    values = [*tags.sensors.values(), *(tag.applied for tag in tags.inputs.values() if tag.applied)]
    flags = [tag.remote for tag in tags.inputs.values() if tag.remote]
    findings = []
    for point, first in _repeated(values):
        findings.append(TagFault(point, f"has the same address as {first.key}", is_lasting=True))
    for point, first in _repeated(flags):
        what = f"has the same address as {first.key}, which is right only if one switch hands over both"
        findings.append(TagFault(point, what, is_lasting=False))
    return findings


def _repeated(points: list[Point]) -> list[tuple[Point, Point]]:
    firsts = {point.place: point for point in reversed(points)}
    return [(point, firsts[point.place]) for point in points if firsts[point.place] is not point]


def misfits(
    gateway: Gateway, bounds: Mapping[str, Range], rates: Mapping[str, float], whole: Collection[str]
) -> list[TagFault]:
    """The written points that cannot hold all that may be asked. `whole` are the on/off and staged inputs."""
    findings = []
    for name, point in gateway.set_points.items():
        span = gateway.span(name)
        lower, upper = bounds[name]
        if _is_narrower(span, lower, upper):
            what = f"{_against(span, name, lower, upper)}. The controller keeps to the narrower"
            findings.append(TagFault(point, what, is_lasting=True))
        steps = f"moves in steps of {span.resolution:g}"
        if span.resolution > rates[name] * (1 + _SLACK):
            what = f"{steps}, which is more than the rate limit of '{name}', {rates[name]:g}. It can never move"
            findings.append(TagFault(point, what, is_lasting=True))
        elif span.resolution * _FEWEST_STEPS > upper - lower > 0 and not (name in whole and span.resolution <= 1):
            what = f"{steps}, which is coarse for the bounds of '{name}', {lower:g} to {upper:g}"
            findings.append(TagFault(point, what, is_lasting=span.resolution > upper - lower))
    return findings


def blind_spots(gateway: Gateway, bounds: Mapping[str, Range]) -> list[TagFault]:
    """The sensors whose ranges end before the bounds of what they measure, so that a breach would not show."""
    findings = []
    for name, point in gateway.tags.sensors.items():
        span = gateway.span_of(point)
        if name in bounds and _is_narrower(span, *bounds[name]):
            findings.append(TagFault(point, _against(span, name, *bounds[name]), is_lasting=False))
    return findings


def _is_narrower(span: Span, lower: float, upper: float) -> bool:
    """Only a bound that was declared counts, since every type ends somewhere."""
    misses_lower = math.isfinite(lower) and span.lower > lower + _SLACK * abs(lower)
    misses_upper = math.isfinite(upper) and span.upper < upper - _SLACK * abs(upper)
    return misses_lower or misses_upper


def _against(span: Span, name: str, lower: float, upper: float) -> str:
    return f"has the range {span.lower:g} to {span.upper:g}, and the bounds of '{name}' are {lower:g} to {upper:g}"
