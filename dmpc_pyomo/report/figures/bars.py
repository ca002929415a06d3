"""Bar charts, of steady states and of a comparison's scores. Import this module only when a figure is wanted."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from dmpc_pyomo._text import shortened
from dmpc_pyomo.report import labels, scoreboard
from dmpc_pyomo.report.figures.glyphs import ResultFigure, find_fonts
from dmpc_pyomo.report.labels import price_unit, unit_of
from dmpc_pyomo.report.panels.panel import LIMIT, colour, plottable
from dmpc_pyomo.report.records import SolutionRecord

_MOST_GROUPS = 12
AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}  # a $ in a name is no formula


def plot_steady(title: str, solutions: Mapping[str, SolutionRecord]) -> Figure:
    """A bar for each solution in every group."""
    first = next(iter(solutions.values()))
    resources = [coupling.name for coupling in first._outline.couplings if coupling.kind == "resource"]

    def by_name(field: str, names: list[str], suffix: str = "") -> pd.DataFrame:
        rows = {label: [getattr(one, field).get(name + suffix) for name in names] for label, one in solutions.items()}
        return pd.DataFrame(rows, index=names, dtype=float)

    tables = {}
    if len(solutions) > 1:
        tables["Objective"] = pd.DataFrame({label: [one.objective] for label, one in solutions.items()}, index=[""])
    tables["Values"] = by_name("values", [q.name for q in first._outline.quantities if q.kind != "signal"])
    tables["Use against capacity"] = by_name("values", resources, ".use")
    tables["Prices"] = by_name("prices", list(first.prices))
    tables = {name: table for name, table in tables.items() if len(table) or name == "Values"}
    figure = ResultFigure(figsize=(12.8, 5.4), dpi=125, layout="constrained")
    figure.suptitle(title, size=14, **AS_TYPED)
    key: dict[str, Any] = {}
    if len(solutions) > 1:
        key = {shortened(label, 30): Patch(color=colour(at)) for at, label in enumerate(solutions)}
    for at, (name, table) in enumerate(tables.items()):
        axes = figure.add_subplot(1, len(tables), at + 1)
        unit_of_row = price_unit if name == "Prices" else unit_of
        units = [unit_of_row(first._outline, [row]) for row in table.index]
        _draw(
            axes,
            name,
            table.set_axis([f"{row} [{unit}]" if unit else row for row, unit in zip(table.index, units, strict=True)]),
        )
        if name == "Use against capacity":
            capacities = plottable([first.values.get(f"{one}.capacity") for one in resources[:_MOST_GROUPS]])
            places = np.arange(len(capacities))
            axes.vlines(capacities, places - 0.45, places + 0.45, LIMIT, "dashed")
            key["capacity"] = Line2D([], [], color=LIMIT, linestyle="dashed")
    if key:
        legend = figure.legend(key.values(), ["."] * len(key), loc="outside lower center", ncols=8, frameon=False)
        for text, label in zip(legend.get_texts(), key, strict=True):
            text.set(text=label, **AS_TYPED)
    find_fonts(figure)
    return figure


def draw_scores(figure: SubFigure, board: pd.DataFrame) -> None:
    """A row a strategy: its cost beside its effort. One that broke a limit is named in red."""
    columns = {
        "excess": ("Cost above the lowest", labels.percent, scoreboard.COST_BAR, scoreboard.LEAST_COST_SCALE),
        "rounds": ("Median rounds", labels.figure, scoreboard.EFFORT_BAR, 1.0),
        "milliseconds": ("Median milliseconds a sample", labels.figure, scoreboard.EFFORT_BAR, 1e-3),
    }
    every_axes = figure.subplots(1, len(columns), sharey=True)
    for axes, (column, (title, written, shade, least)) in zip(every_axes, columns.items(), strict=True):
        lengths = np.nan_to_num(plottable(board[column]))
        bars = axes.barh(range(len(board)), lengths, 0.6, color=shade)
        axes.bar_label(bars, [written(value) for value in board[column]], padding=3, size=9)
        axes.set(xlim=(0, 1.25 * max(lengths.max(), least)), xticks=[])
        _dress(axes, title)
        axes.spines["bottom"].set_visible(False)
    names = [shortened(label, 30) + (f" ({fault})" if fault else "") for label, fault in board["fault"].items()]
    every_axes[0].set_yticks(range(len(board)), names, **AS_TYPED)
    every_axes[0].invert_yaxis()
    for text, fault in zip(every_axes[0].get_yticklabels(), board["fault"], strict=True):
        text.set_color(LIMIT if fault else "black")


def _draw(axes: Axes, title: str, table: pd.DataFrame) -> None:
    shown = table.head(_MOST_GROUPS)
    places = np.arange(len(shown))
    height = 0.7 / table.shape[1]
    for at, label in enumerate(shown):
        axes.barh(places - 0.35 + (at + 0.5) * height, plottable(shown[label]), height, color=colour(at))
    axes.set_yticks(places, [shortened(name, 32) for name in shown.index], **AS_TYPED)
    axes.set_ylim(max(len(shown), 1) - 0.4, -0.6)
    part = f" ({len(shown)} of {len(table):,})" if len(shown) < len(table) else ""
    _dress(axes, title + part)


def _dress(axes: Axes, title: str) -> None:
    axes.set_title(title, loc="left", size=11, weight="bold")
    axes.grid(axis="x", color="#E6E6E6", linewidth=0.7)
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=9)
