"""Panels drawn with Matplotlib. Import this module only when a figure is wanted."""

from __future__ import annotations

import io
import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from dmpc_pyomo.results.bars import plot_steady
from dmpc_pyomo.results.comparison import Runs, labelled
from dmpc_pyomo.results.names import counted, shortened
from dmpc_pyomo.results.overview import run_headline, solution_headline
from dmpc_pyomo.results.panels import INK, LIMIT, Line, Panel, Section, colour
from dmpc_pyomo.results.run import Run
from dmpc_pyomo.results.sections import SLIDE, comparison_sections, run_sections, solution_sections
from dmpc_pyomo.results.solution import Solution

_MOST_POINTS = 2000
_AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}  # a $ in a name is no formula
_BOUND: dict[str, Any] = {"color": LIMIT, "linestyle": (0, (5, 2, 1, 2)), "linewidth": 1}
_STYLES: dict[str, dict[str, Any]] = {
    "value": {},
    "set-point": {"linestyle": "--", "linewidth": 1.1},
    "estimate": {"linestyle": ":", "linewidth": 1.6},
    "capacity": {"linestyle": (0, (6, 2)), "linewidth": 1.4},
    "early": {"linestyle": "", "marker": "^", "markersize": 6},
    "fallback": {"linestyle": "", "marker": "X", "markersize": 7},
}


class _NotebookFigure(Figure):
    """Shows itself in a notebook, which a plain Figure does only after pyplot has been used."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=80)
        return picture.getvalue()


def plot_run(run: Run) -> Figure:
    title = f"{shortened(run._outline.name, 40)}, {shortened(run.strategy, 30)}: {run_headline(run)}"
    return _figure(title, run_sections(run, SLIDE), {})


def plot_solution(solution: Solution) -> Figure:
    title = (
        f"{shortened(solution._outline.name, 40)}, {shortened(solution.strategy, 30)}: {solution_headline(solution)}"
    )
    if solution._outline.sample_time is None:
        return plot_steady(title, {solution.strategy: solution})
    return _figure(title, solution_sections(solution, SLIDE), {})


def plot_comparison(runs: Runs) -> Figure:
    by_label = labelled(runs)
    first = next(iter(by_label.values()))
    title = f"{shortened(first._outline.name, 40)}: strategies compared"
    if isinstance(first, Solution):
        return plot_steady(title, by_label)
    key = {
        f"{shortened(label, 30)} (cost {run.cost:.5g})": Line2D([], [], color=colour(at), linewidth=2.5)
        for at, (label, run) in enumerate(by_label.items())
    }
    return _figure(title, comparison_sections(by_label, SLIDE), key)


def _figure(title: str, sections: list[Section], key: dict[str, Line2D]) -> Figure:
    """With a `key` of lines for the whole figure, the panels get no legends of their own."""
    panels = [panel for section in sections for panel in section.panels]
    rows = next(rows for rows, most in enumerate((2, 8, 12, 20, math.inf), 1) if len(panels) <= most)
    columns = math.ceil(len(panels) / rows) or 1
    width = 12.8 if len(panels) <= 12 else 16
    figure = _NotebookFigure(figsize=(width, width * (9 / 16 if rows > 1 else 0.35)), dpi=125, layout="constrained")
    left_out = sum(section.left_out for section in sections)
    figure.suptitle(title + (f" ({counted(left_out, 'curve')} not shown)" if left_out else ""), size=14, **_AS_TYPED)
    times = [line.x for panel in panels for line in panel.lines if len(line.x) and panel.x_label == "time"]
    start, end = min((x[0] for x in times), default=0), max((x[-1] for x in times), default=0)
    for at, panel in enumerate(panels):
        axes = figure.add_subplot(rows, columns, at + 1)
        _draw(axes, panel, own_legend=not key)
        if panel.x_label != "time":
            axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
        elif end > start:
            axes.set_xlim(start, end)
        if at + columns >= len(panels) or panels[at + columns].x_label != panel.x_label:
            axes.set_xlabel(panel.x_label)
    key = key | _role_key(panels)
    if key:
        per_row = math.ceil(len(key) / math.ceil(len(key) / 6))
        legend = figure.legend(key.values(), ["."] * len(key), loc="outside lower center", ncols=per_row)
        _label(legend, list(key))
        legend.set_frame_on(False)
    return figure


def _draw(axes: Axes, panel: Panel, own_legend: bool) -> None:
    named = []
    for line in panel.lines:
        artist = _artist(axes, line.thinned(_MOST_POINTS), panel.scale == "log")
        if line.role == "value":
            named.append((artist, shortened(line.label, 26)))
    for bound in panel.bounds:
        axes.axhline(bound, zorder=1.8, **_BOUND)
    axes.set_title(shortened(panel.title, 38), loc="left", size=11, weight="bold", **_AS_TYPED)
    axes.grid(color="#E6E6E6", linewidth=0.7)
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=9)
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
    if panel.scale != "log":
        axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=panel.scale == "count"))
        axes.ticklabel_format(useOffset=False)
        axes.set_ylim(panel.y_range())
    elif any((line.y > 0).any() for line in panel.lines):
        axes.set_yscale("log")
    if own_legend and len(named) > 1:
        artists, labels = zip(*named, strict=True)
        options: dict[str, Any] = {
            "fontsize": 8,
            "handlelength": 1.2,
            "labelspacing": 0.2,
            "edgecolor": "none",
        }
        _label(axes.legend(artists, ["."] * len(named), ncols=1 + (len(named) > 4), **options), list(labels))


def _artist(axes: Axes, line: Line, logarithmic: bool) -> Any:
    y = np.where(line.y > 0, line.y, np.nan) if logarithmic else line.y
    if line.floor is not None:
        alpha = 0.15 if line.label == "range" else 0.3
        return axes.fill_between(line.x, line.floor, y, step=line.hold, color=line.colour, alpha=alpha, lw=0)
    drawstyle = f"steps-{line.hold}" if line.hold else "default"
    style: dict[str, Any] = {"linewidth": line.width, "drawstyle": drawstyle}
    return axes.plot(line.x, y, color=line.colour, **style | _STYLES[line.role])[0]


def _role_key(panels: list[Panel]) -> dict[str, Line2D]:
    key: dict[str, Line2D] = {}
    for panel in panels:
        for line in panel.lines:
            if line.role != "value":
                shade = INK if line.role in ("set-point", "estimate") else line.colour
                key[line.role] = Line2D([], [], color=shade, **_STYLES[line.role])
        low, high = panel.y_range() or (0, 0)
        if any(low < bound < high for bound in panel.bounds):
            key["bound"] = Line2D([], [], **_BOUND)
    return key


def _label(legend: Legend, labels: list[str]) -> None:
    """Set afterwards, since Matplotlib drops a label that starts with an underscore."""
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, **_AS_TYPED)
