"""Panels drawn with Matplotlib. Import this module only when a figure is wanted."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from dmpc_pyomo._names import unquoted
from dmpc_pyomo._text import counted, shortened
from dmpc_pyomo.compiler.outline import Outline
from dmpc_pyomo.report.families import indices, without_indices
from dmpc_pyomo.report.figures.bars import AS_TYPED, draw_scores, plot_steady
from dmpc_pyomo.report.figures.glyphs import ResultFigure, find_fonts
from dmpc_pyomo.report.overview import run_headline, solution_headline
from dmpc_pyomo.report.panels.comparison import comparison_sections, line_key
from dmpc_pyomo.report.panels.panel import GAP, INK, LIMIT, SHADE, UPSET, Line, Panel, Section, row_lengths
from dmpc_pyomo.report.panels.sections import SLIDE, run_sections, solution_sections
from dmpc_pyomo.report.ranking import Runs, labelled
from dmpc_pyomo.report.records import RunRecord, SolutionRecord
from dmpc_pyomo.report.scoreboard import scores

_MOST_POINTS = 2000
_BANDS = {"range": 0.15, "middle half": 0.3}
_LONGEST_TITLE = 100  # characters that fit across a figure
_UPSET: dict[str, Any] = {"color": UPSET, "linestyle": ":", "linewidth": 1}
_STYLES: dict[str, dict[str, Any]] = {
    "value": {},
    "reading": {"linestyle": "", "marker": ".", "markersize": 3},
    "set-point": {"linestyle": "--", "linewidth": 1.1},
    "estimate": {"linestyle": ":", "linewidth": 1.6},
    "branch": {"alpha": 0.6},
    "capacity": {"linestyle": (0, (6, 2)), "linewidth": 1.4},
    "bound": {"linestyle": (0, (5, 2, 1, 2)), "linewidth": 1},
    "early": {"linestyle": "", "marker": "^", "markersize": 6},
    "fallback": {"linestyle": "", "marker": "X", "markersize": 7},
}


def plot_run(run: RunRecord) -> Figure:
    return figure_of(_title(run._outline, run.strategy, run_headline(run)), run_sections(run, SLIDE), {})


def plot_solution(solution: SolutionRecord) -> Figure:
    title = _title(solution._outline, solution.strategy, solution_headline(solution))
    if solution._outline.sample_time is None:
        return plot_steady(title, {solution.strategy: solution})
    return figure_of(title, solution_sections(solution, SLIDE), {})


def plot_comparison(runs: Runs) -> Figure:
    by_label = labelled(runs)
    first = next(iter(by_label.values()))
    title = f"{shortened(first._outline.name, _LONGEST_TITLE)}: strategies compared"
    if isinstance(first, SolutionRecord):
        return plot_steady(title, by_label)
    key = {
        shortened(label, 90): Line2D([], [], linewidth=2.5, color=shade)
        for label, (_, shade) in line_key(by_label).items()
    }
    return figure_of(title, comparison_sections(by_label, SLIDE), key, scores(by_label))


def _title(outline: Outline, strategy: str, headline: str) -> str:
    name = shortened(outline.name, _LONGEST_TITLE)
    gap = " " if len(name) < _LONGEST_TITLE / 2 else "\n"
    return f"{name},{gap}{shortened(strategy, 30)}: {headline}"


def figure_of(title: str, sections: list[Section], key: dict[str, Any], board: pd.DataFrame | None = None) -> Figure:
    """`key` explains the lines of the panels that have no legend. A `board` of scores is drawn above them."""
    panels = [panel for section in sections for panel in section.panels]
    rows = next(rows for rows, most in enumerate((2, 8, 12, 20, math.inf), 1) if len(panels) <= most)
    lengths = row_lengths(len(panels), math.ceil(len(panels) / rows) or 1)
    width = 12.8 if len(panels) <= 12 else 16
    height = width * (9 / 16 if rows > 1 else 0.35)
    board_height = 0.0 if board is None else 0.7 + 0.25 * len(board)  # inches
    figure = ResultFigure(figsize=(width, height + board_height), dpi=125, layout="constrained")
    left_out = sum(section.left_out for section in sections)
    figure.suptitle(title + (f" ({counted(left_out, 'curve')} not shown)" if left_out else ""), size=14, **AS_TYPED)
    below: Any = figure
    if board is not None:
        above, below = below.subfigures(2, height_ratios=[board_height, height])
        draw_scores(above, board)
    times = [line.x for panel in panels for line in panel.lines if len(line.x) and panel.is_over_time]
    start = min((x[0] for x in times), default=0)
    end = max((x[-1] for x in times), default=0)
    grid = below.add_gridspec(len(lengths) or 1, math.lcm(*lengths))
    places = [(row, column, length) for row, length in enumerate(lengths) for column in range(length)]
    for panel, (row, column, length) in zip(panels, places, strict=True):
        span = grid.ncols // length
        axes = below.add_subplot(grid[row, column * span : (column + 1) * span])
        _draw(axes, panel, int(12.5 * width / length))
        if not panel.is_over_time:
            axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
        elif end > start:
            axes.set_xlim(start, end)
        if row == grid.nrows - 1 or panel.x_label != panels[-1].x_label:
            axes.set_xlabel(panel.x_label, **AS_TYPED)
    key = key | _role_key(panels)
    if key:
        fitting = max(int(11 * width / (max(map(len, key)) + 6)), 1)
        per_row = row_lengths(len(key), fitting if sum(map(len, key)) + 8 * len(key) > 11 * width else len(key))[0]
        legend = figure.legend(key.values(), ["."] * len(key), loc="outside lower center", ncols=per_row)
        _label(legend, list(key))
        legend.set_frame_on(False)
    find_fonts(figure)
    return figure


def _draw(axes: Axes, panel: Panel, legend_room: int) -> None:
    """`legend_room` is in characters."""
    drawn = [(_artist(axes, line.thinned(_MOST_POINTS), panel.scale == "log"), line) for line in panel.lines]
    named = [(artist, line) for artist, line in drawn if line.role == "value"]
    for bound in panel.bounds:
        axes.axhline(bound.value, zorder=1.8, color=bound.colour, **_STYLES["bound"])
    for bound, place in panel.bounds_in_view():
        style: dict[str, Any] = {"color": bound.colour, "size": 8, "ha": "right", "va": "bottom", **AS_TYPED}
        axes.text(place, bound.value, bound.label, transform=axes.get_yaxis_transform(), in_layout=False, **style)
    for time in panel.upsets:
        axes.axvline(time, zorder=1.5, **_UPSET)
    for period in panel.shaded:
        axes.axvspan(*period, color=SHADE, linewidth=0, zorder=0)
    for period in panel.gaps:
        axes.axvspan(*period, color=GAP, linewidth=0, zorder=0.5)
    legend_rows = 0
    if panel.has_legend and len(named) > 1 and all(line.floor is None for _, line in named):
        legend_rows = _legend_above(axes, named, legend_room)
    title = shortened(unquoted(panel.title.strip()), 38)
    axes.set_title(title, loc="left", size=11, weight="bold", pad=6 + 11 * legend_rows, **AS_TYPED)
    axes.set_ylabel(shortened(panel.unit, 30), size=9, **AS_TYPED)
    axes.grid(color="#E6E6E6", linewidth=0.7)
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=9)
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
    if panel.scale != "log":
        axes.yaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10], integer=panel.scale == "count"))
        axes.ticklabel_format(useOffset=False)
        axes.set_ylim(panel.y_range())
    else:
        axes.set_yscale("log")


def _legend_above(axes: Axes, named: list[tuple[Any, Line]], room: int) -> int:
    """Under the title, where it hides nothing, and without the ending that the names share. Returns its rows."""
    parts = [line.label.split(".") for _, line in named]
    while all(len(own) > 1 and own[-1] == parts[0][-1] for own in parts):
        parts = [own[:-1] for own in parts]
    labels = [".".join(own) for own in parts]
    if sum(map(len, labels)) > 2 * room and len(set(map(without_indices, labels))) == 1:
        labels = [" ".join(indices(label)) for label in labels]  # the title has the rest
    labels = [shortened(label, 26) for label in labels]
    columns = min(max(room // (max(map(len, labels)) + 3), 1), len(labels))
    spacing: dict[str, Any] = {"handletextpad": 0.4, "columnspacing": 0.9, "labelspacing": 0.2, "borderpad": 0}
    artists = [artist for artist, _ in named]
    legend = axes.legend(
        artists, ["."] * len(named), ncols=columns, loc=(0, 1.015), fontsize=8, handlelength=1, frameon=False, **spacing
    )
    _label(legend, labels)
    legend.set_in_layout(False)
    return math.ceil(len(labels) / columns)


def _artist(axes: Axes, line: Line, logarithmic: bool) -> Any:
    y = np.where(line.y > 0, line.y, np.nan) if logarithmic else line.y
    if line.floor is not None:
        alpha = _BANDS[line.label]
        return axes.fill_between(line.x, line.floor, y, step=line.hold, color=line.colour, alpha=alpha, lw=0)
    drawstyle = f"steps-{line.hold}" if line.hold else "default"
    style: dict[str, Any] = {"linewidth": line.width, "drawstyle": drawstyle}
    return axes.plot(line.x, y, color=line.colour, **style | _STYLES[line.style])[0]


def _role_key(panels: list[Panel]) -> dict[str, Any]:
    key: dict[str, Any] = {}
    for panel in panels:
        for line in panel.lines:
            if line.floor is not None:
                key["median"] = Line2D([], [], color=line.colour)
                key[line.label] = Patch(color=line.colour, alpha=_BANDS[line.label], linewidth=0)
            elif line.style != "value":
                shade = INK if line.style in ("reading", "set-point", "estimate", "branch") else line.colour
                key[line.style] = Line2D([], [], color=shade, **_STYLES[line.style])
        if panel.bounds_in_view():
            key["bound"] = Line2D([], [], color=LIMIT, **_STYLES["bound"])
        if panel.upsets:
            key["a disturbance changes"] = Line2D([], [], **_UPSET)
        if panel.shaded:
            key["bottleneck"] = Patch(color=SHADE)
        if panel.gaps:
            key["no samples"] = Patch(color=GAP)
    if any(line.label == "lowest set-point" for panel in panels for line in panel.lines):
        key["lowest and highest set-point"] = key.pop("set-point")
    return key


def _label(legend: Legend, labels: list[str]) -> None:
    """Set afterwards, since Matplotlib drops a label that starts with an underscore."""
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=unquoted(label), **AS_TYPED)
