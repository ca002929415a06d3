"""The subsystems and couplings of a flowsheet, as SVG."""

from __future__ import annotations

import cmath
import math
from dataclasses import dataclass

from dmpc_pyomo._errors import listing
from dmpc_pyomo._text import counted
from dmpc_pyomo.compiler.outline import Outline
from dmpc_pyomo.report import families as by
from dmpc_pyomo.report.markup import text

_MOST_SUBSYSTEMS, _MOST_RESOURCES = 12, 4
_HALF_WIDTH, _HALF_HEIGHT = 80, 21
# In the drawing itself, so that it looks the same in a report and in a notebook, on a dark page too.
_STYLE = """<style>
.diagram { display: block; max-width: 100%; margin: auto; font: 13px system-ui, sans-serif; background: #fff; }
.diagram text { text-anchor: middle; dominant-baseline: central; fill: #222; }
.diagram .subsystem rect { fill: #e4f0f8; stroke: #0072b2; }
.diagram .resource rect { fill: #fdf1d8; stroke: #b87d00; }
.diagram .link path { fill: none; stroke: #444; stroke-width: 1.4; marker-end: url(#arrow); }
.diagram .link text { font-size: 12px; paint-order: stroke; stroke: #fff; stroke-width: 6; }
.diagram .use path { fill: none; stroke: #b87d00; stroke-width: 1.4; stroke-dasharray: 5 3; }
</style>"""
_ARROW = (
    '<defs><marker id="arrow" viewBox="0 0 10 10" refX="10" refY="5" markerWidth="7" markerHeight="7" '
    'orient="auto"><path d="M0 0L10 5L0 10z"/></marker></defs>'
)


@dataclass
class _Node:
    kind: str
    title: str
    members: list[str]
    centre: complex = 0j


def diagram(outline: Outline) -> str:
    """Subsystems on a ring, like ones merged when they are many, and resources in a row above."""
    resources = [coupling.name for coupling in outline.couplings if coupling.kind == "resource"]
    ring = _nodes("subsystem", list(outline.subsystems), _MOST_SUBSYSTEMS)
    row = _nodes("resource", resources, _MOST_RESOURCES)
    across = max(240, 42 * len(ring))
    down = 0 if len(ring) <= 2 else max(130, 24 * len(ring))
    for at, node in enumerate(ring):
        turn = cmath.rect(len(ring) > 1, math.pi + 2 * math.pi * at / len(ring))
        node.centre = complex(across * turn.real, down * turn.imag)
    for at, node in enumerate(row):
        is_hub = len(row) == 1 and len(ring) > 2
        node.centre = 0j if is_hub else complex(200 * (at - (len(row) - 1) / 2), -down - 110)

    place = {(node.kind, member): at for at, node in enumerate(ring + row) for member in node.members}
    edges: dict[tuple[int, int], dict[str, None]] = {}
    for coupling in outline.couplings:
        ends = [place["subsystem", name] for name in coupling.subsystems if ("subsystem", name) in place]
        if coupling.kind == "resource":
            pairs = [(place["resource", coupling.name], end) for end in ends]
        else:
            pairs = list(zip(ends, ends[1:], strict=False))
        for pair in pairs:
            edges.setdefault(pair, {})[coupling.name] = None

    nodes = ring + row
    shapes = [_edge(nodes[start], nodes[end], list(names)) for (start, end), names in edges.items()]
    shapes += map(_box, nodes)
    xs = [node.centre.real for node in nodes] or [0]
    ys = [node.centre.imag for node in nodes] or [0]
    left = min(xs) - 110
    top = min(ys) - 60
    width = max(xs) - min(xs) + 220
    height = max(ys) - min(ys) + 150
    return (
        f'<svg class="diagram" role="img" aria-label="Subsystems and couplings" width="{width:.0f}" '
        f'viewBox="{left:.0f} {top:.0f} {width:.0f} {height:.0f}">{_STYLE}{_ARROW}{"".join(shapes)}</svg>'
    )


def _nodes(kind: str, names: list[str], most: int) -> list[_Node]:
    groups = by.families(names, most, str, by.without_indices, by.without_numbers)
    nodes = [_Node(kind, title, members) for title, members in groups.items()]
    if len(nodes) > most:
        nodes[most - 1 :] = [_Node(kind, "others", [name for node in nodes[most - 1 :] for name in node.members])]
    return nodes


def _box(node: _Node) -> str:
    x, y = node.centre.real, node.centre.imag
    lines = [text(node.title, 20)] + [counted(len(node.members), node.kind)] * (len(node.members) > 1)
    labels = "".join(
        f'<text x="{x:.0f}" y="{y + 15 * at - 7.5 * (len(lines) - 1):.0f}">{line}</text>'
        for at, line in enumerate(lines)
    )
    return (
        f'<g class="{node.kind}"><title>{text(listing(node.members))}</title><rect x="{x - _HALF_WIDTH:.0f}" '
        f'y="{y - _HALF_HEIGHT:.0f}" width="{2 * _HALF_WIDTH}" height="{2 * _HALF_HEIGHT}" '
        f'rx="{_HALF_HEIGHT if node.kind == "resource" else 4}"/>{labels}</g>'
    )


def _edge(start: _Node, end: _Node, names: list[str]) -> str:
    is_link = start.kind == "subsystem"
    if start is end:
        foot = start.centre + _HALF_HEIGHT * 1j
        path = f"M{_xy(foot - 25)}C{_xy(foot - 45 + 50j)} {_xy(foot + 45 + 50j)} {_xy(foot + 25)}"
        middle = foot + 50j
    else:
        # Links bow to their left, so that the two directions between a pair stay apart.
        along = end.centre - start.centre
        bend = start.centre + along / 2 - 45j * is_link * along / abs(along)
        tail = _border(start, bend)
        head = _border(end, bend)
        path = f"M{_xy(tail)}Q{_xy(bend)} {_xy(head)}"
        middle = (tail + 2 * bend + head) / 4
    label = text(names[0], 20) if len(names) == 1 else counted(len(names), "link")
    caption = f'<text x="{middle.real:.0f}" y="{middle.imag:.0f}">{label}</text>' if is_link else ""
    kind = "link" if is_link else "use"
    return f'<g class="{kind}"><title>{text(listing(names, 12))}</title><path d="{path}"/>{caption}</g>'


def _border(node: _Node, towards: complex) -> complex:
    way = towards - node.centre
    return node.centre + way / max(abs(way.real) / _HALF_WIDTH, abs(way.imag) / _HALF_HEIGHT, 1e-9)


def _xy(point: complex) -> str:
    return f"{point.real:.0f} {point.imag:.0f}"
