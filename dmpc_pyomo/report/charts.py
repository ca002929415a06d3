"""Panels as the data of Plotly charts, within a size that a browser opens at once."""

from __future__ import annotations

import base64
import html
from typing import Any

import numpy as np
import pandas as pd

from dmpc_pyomo._names import unquoted
from dmpc_pyomo._text import shortened
from dmpc_pyomo.compiler.outline import Outline
from dmpc_pyomo.report.labels import time_label, unit_of
from dmpc_pyomo.report.panels.panel import GAP, SHADE, UPSET, Line, Panel, plottable

# In base64 a point takes 16 bytes and a looked-up value 5.3, beside Plotly's own 5 MB.
_PAGE_POINTS, _LOOKUP_VALUES, _LOOKUP_NAME_BYTES = 180_000, 720_000, 1_000_000
_DASHES = {"set-point": "dash", "estimate": "dot", "capacity": "longdash", "bound": "dashdot"}
_MOST_TICKS = 6
_NAMED = ("value", "share")  # in a legend
_MARKERS = {"early": "triangle-up", "fallback": "x"}


def points_a_line(panels: list[Panel]) -> int:
    lines = sum(1 if line.floor is None else 2 for panel in panels for line in panel.lines)
    return min(10_000, max(_PAGE_POINTS // max(lines, 1), 10))


def chart(panel: Panel, most_points: int) -> dict[str, Any]:
    traces = [trace for line in panel.lines for trace in _traces(line.thinned(most_points), panel)]
    y_axis: dict[str, Any] = {"range": panel.y_range()}
    if panel.scale == "log":
        y_axis = {"type": "log", "exponentformat": "e", "minorloglabels": "complete", "dtick": _log_step(panel)}
    if panel.scale == "count" and y_axis["range"] and y_axis["range"][1] < _MOST_TICKS:
        y_axis["dtick"] = 1
    if panel.unit:
        y_axis["title"] = {"text": _as_text(panel.unit), "standoff": 4}
    return {
        "data": traces,
        "x": _as_text(panel.x_label),
        "over_time": panel.is_over_time,
        "xaxis": {"dtick": 1} if not panel.is_over_time and len(panel.lines[0].x) < _MOST_TICKS else {},
        "yaxis": y_axis,
        "shapes": _shapes(panel),
        "annotations": [
            {"xref": "paper", "x": place, "y": float(bound.value), "xanchor": "right", "yanchor": "bottom"}
            | {"text": _as_text(bound.label), "font": {"color": bound.colour, "size": 10}, "showarrow": False}
            | {"bgcolor": "rgba(255,255,255,0.8)", "borderpad": 0}  # so that no other line strikes it through
            for bound, place in panel.bounds_in_view()
        ],
        "legend": panel.has_legend and sum(line.role in _NAMED for line in panel.lines) > 1,
    }


def _log_step(panel: Panel) -> int | str:
    """The decades between ticks, or Plotly's word for ticks at 1, 2 and 5. Its own choice is too crowded to read."""
    values = np.concatenate([line.y for line in panel.lines])
    decades = np.ptp(np.log10(values[values > 0])) if (values > 0).any() else 0
    return "D2" if decades < 2 else int(np.ceil(decades / _MOST_TICKS))


def _shapes(panel: Panel) -> list[dict[str, Any]]:
    across = {"xref": "paper", "x0": 0, "x1": 1}
    upright = {"yref": "paper", "y0": 0, "y1": 1, "layer": "below"}
    shapes: list[dict[str, Any]] = [
        {"type": "rect", **upright, "x0": start, "x1": end, "fillcolor": SHADE, "line": {"width": 0}}
        for start, end in panel.shaded
    ]
    # Above the lines, since Plotly fills a band across a gap.
    over = {"type": "rect", **upright, "layer": "above", "fillcolor": GAP, "line": {"width": 0}}
    shapes += [over | {"x0": float(start), "x1": float(end)} for start, end in panel.gaps]
    for time in panel.upsets:
        shapes.append(
            {"type": "line", **upright, "x0": time, "x1": time, "line": {"color": UPSET, "width": 1, "dash": "dot"}}
        )
    for value, _, shade in panel.bounds:
        line = {"color": shade, "width": 1, "dash": "dashdot"}
        shapes.append({"type": "line", **across, "y0": float(value), "y1": float(value), "line": line})
    return shapes


def _as_text(label: str) -> str:
    return html.escape(shortened(unquoted(label), 100), quote=False)  # Plotly renders tags


def lookup(table: pd.DataFrame, held: set[str], outline: Outline) -> dict[str, Any]:
    """Every column for the page's search box, with rows skipped evenly when there are too many."""
    names = [shortened(unquoted(str(name)), 200) for name in table.columns]
    sizes = np.cumsum([len(name.encode("unicode_escape")) + 5 * sum(map(name.count, '<"')) + 8 for name in names])
    columns = int(np.searchsorted(sizes, _LOOKUP_NAME_BYTES))
    stride = max(1, -(-len(table) * (columns + 2) // _LOOKUP_VALUES))
    kept = table.iloc[::stride, :columns]
    return {
        "names": names[:columns],
        "units": [unit_of(outline, [name]) for name in kept.columns],
        "x_label": _as_text(time_label(outline)),
        "held": [int(name in held) for name in kept.columns],
        "x": _packed(kept.index, "f8"),
        "y": _packed(plottable(kept).T, "f4")["bdata"],
        "rows": len(kept),
        "stride": stride,
    }


def _traces(line: Line, panel: Panel) -> list[dict[str, Any]]:
    shape = {"post": "hv", "pre": "vh", None: "linear"}[line.hold]
    trace: dict[str, Any] = {
        "x": _packed(line.x, "f8"),
        "y": _packed(line.y, "f4"),
        "name": _as_text(line.label),
        "mode": "lines" if panel.is_over_time else "lines+markers",
        "line": {"color": line.colour, "shape": shape, "width": line.width},
        "showlegend": line.role in _NAMED,
    }
    if line.style in _DASHES:
        trace["line"] |= {"dash": _DASHES[line.style], "width": line.width if line.is_modelled else 1.3}
    if line.role == "reading":
        trace |= {"mode": "markers", "marker": {"color": line.colour, "size": 4}}
    if line.role in _MARKERS:
        trace |= {
            "mode": "markers",
            "marker": {"symbol": _MARKERS[line.role], "color": line.colour, "size": 9},
        }
    if line.floor is None:
        return [trace]
    trace["line"]["width"] = 0
    floor = trace | {"y": _packed(line.floor, "f4"), "showlegend": False}
    if line.role == "share":  # the pointer shows the user's own part, not the height of the stack
        floor["hoverinfo"] = "skip"
        trace |= {"customdata": _packed(line.y - line.floor, "f4"), "hovertemplate": "%{customdata:.4g}"}
    opacity = "CC" if line.role == "share" else "26" if line.label == "range" else "4D"
    return [floor, trace | {"fill": "tonexty", "fillcolor": line.colour + opacity}]


def _packed(values: object, dtype: str) -> dict[str, str]:
    return {
        "dtype": dtype,
        "bdata": base64.b64encode(plottable(values).astype(f"<{dtype}").tobytes()).decode(),
    }
