"""The panels of a run and of a solution, in reading order."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dmpc_pyomo._text import counted
from dmpc_pyomo.compiler.outline import Outline
from dmpc_pyomo.report.bottlenecks import Bottleneck, bottlenecks
from dmpc_pyomo.report.episodes import gaps, with_gaps
from dmpc_pyomo.report.labels import time_label, unit_of
from dmpc_pyomo.report.panels import quantities as quantities
from dmpc_pyomo.report.panels.panel import COLOURS, EARLY, LIMIT, OTHERS, Line, Panel, Role, Section, colour, plottable
from dmpc_pyomo.report.panels.quantities import Curves
from dmpc_pyomo.report.records import RunRecord, SolutionRecord

_MOST_PERIODS = 200  # that are shaded: a browser is slow with more shapes
_ROUND_OFF = 1e-6


@dataclass(frozen=True)
class Room:
    """The most panels of each kind."""

    disturbances: int
    states: int
    inputs: int
    resources: int
    prices: int
    diagnostics: bool


SLIDE = Room(disturbances=3, states=12, inputs=6, resources=2, prices=5, diagnostics=False)
PAGE = Room(disturbances=9, states=24, inputs=12, resources=6, prices=12, diagnostics=True)


def run_sections(run: RunRecord, room: Room, explained: Collection[str] = ()) -> list[Section]:
    """The resources in `explained` have panels of their own elsewhere."""
    outline = run._outline
    curves = curves_of(run, run.trajectories)
    steps = curves_of(run, run.steps[["rounds", "residual", "seconds"]].astype(float))
    coordination = [Panel("Rounds", [steps.line("rounds", True), *_marks(run, "rounds")], scale="count")]
    if room.diagnostics:
        coordination += [
            Panel("Largest coupling residual", [steps.line("residual", True)], scale="log"),
            Panel("Controller time", [steps.line("seconds", True)], unit="s"),
        ]
    others = replace(outline, couplings=tuple(one for one in outline.couplings if one.name not in explained))
    periods = {one.name: one.periods[:_MOST_PERIODS] for one in bottlenecks(run)}
    sections = [
        quantities.quantity_section(outline, "signal", curves, room.disturbances),
        quantities.quantity_section(outline, "output", curves, room.states),
        quantities.quantity_section(outline, "state", curves, room.states),
        quantities.quantity_section(outline, "input", curves, room.inputs),
        quantities.resource_section(others, curves, room.resources, periods),
        quantities.price_section(others, curves_of(run, run.prices.dropna(axis=1, how="all")), room.prices),
        Section("Coordination", coordination),
    ]
    return finished(outline, curves, sections)


def bottleneck_section(run: RunRecord, one: Bottleneck) -> Section:
    """A resource's use against its capacity, its users, and the worth of one more unit."""
    outline = run._outline
    curves = curves_of(run, run.trajectories)
    unit = unit_of(outline, [one.name])
    capacity = quantities.capacity_lines([one.name], curves)
    panels = [Panel(f"Use of {one.name}", [curves.line(f"{one.name}.use", True), *capacity], unit=unit)]
    if one.uses.notna().any(axis=None):
        panels.append(Panel(f"Who used {one.name}", _shares(run, one.uses), unit=unit))
    if one.savings is not None and (one.binds | one.at_minimum).any():
        saved = curves_of(run, one.savings.to_frame("saving")).line("saving", True)
        panels.append(Panel(f"What one more {unit or 'unit'} saves in a sample", [saved], unit="cost"))
    for panel in panels:
        panel.shaded = one.periods[:_MOST_PERIODS]
    return finished(outline, curves, [Section(one.name, panels)])[0]


def _shares(run: RunRecord, uses: pd.DataFrame) -> list[Line]:
    """The users stacked, with the small ones as one. Where some feed the resource, plain lines."""
    named = len(COLOURS) if uses.shape[1] == len(COLOURS) else len(COLOURS) - 1
    parts = uses.iloc[:, :named].copy()
    if uses.shape[1] > named:
        parts[counted(uses.shape[1] - named, "other")] = uses.iloc[:, named:].sum(axis=1, min_count=1)
    lines = curves_of(run, parts).lines(list(parts), held=True)
    lines[named:] = [replace(line, colour=OTHERS) for line in lines[named:]]
    if parts.min(axis=None) < -_ROUND_OFF * parts.abs().max(axis=None):
        return lines
    tops = np.cumsum([line.y for line in lines], axis=0)
    return [replace(line, y=top, floor=top - line.y, role="share") for line, top in zip(lines, tops, strict=True)]


def solution_sections(solution: SolutionRecord, room: Room) -> list[Section]:
    outline = solution._outline
    history = solution.history

    def over_time(entries: dict[str, float | pd.Series]) -> Curves:
        series = {name: entry for name, entry in entries.items() if isinstance(entry, pd.Series)}
        return Curves(series, (outline.horizon or 0) * (outline.sample_time or 0))

    def by_round(title: str, *columns: str) -> Panel:
        lines = [
            Line(plottable(history.index), plottable(history[name]), name, colour=colour(at))
            for at, name in enumerate(columns)
        ]
        return Panel(title, lines, x_label="round")

    values = over_time(solution.values)
    progress = []
    if len(history):
        progress = [
            replace(by_round("Residuals", "residual", "gap"), scale="log"),
            by_round("Objective", "objective"),
        ]
    sections = [
        quantities.quantity_section(outline, "signal", values, room.disturbances),
        quantities.quantity_section(outline, "output", values, room.states),
        quantities.quantity_section(outline, "state", values, room.states),
        quantities.quantity_section(outline, "input", values, room.inputs),
        quantities.resource_section(outline, values, room.resources, {}),
        quantities.price_section(outline, over_time(solution.prices), room.prices),
        Section("Coordination", progress),
    ]
    return finished(outline, values, sections)


def curves_of(run: RunRecord, table: pd.DataFrame) -> Curves:
    times = run.trajectories.index
    end = float(times[-1]) if len(times) else 0.0
    return Curves(with_gaps(run, table), end, frozenset(run.modelled), gaps(run)[:_MOST_PERIODS])


def _marks(run: RunRecord, column: str) -> list[Line]:
    shades: dict[Role, str] = {"early": EARLY, "fallback": LIMIT}
    middle = (run._outline.sample_time or 0) / 2
    marked = {status: run.steps[run.steps["status"] == status] for status in shades}
    return [
        Line(plottable(steps.index) + middle, plottable(steps[column]), status, status, shades[status])
        for status, steps in marked.items()
        if len(steps)
    ]


def finished(outline: Outline, curves: Curves, sections: list[Section]) -> list[Section]:
    """Those that have panels, with the unit of time on their axes and the upsets marked."""
    upsets = quantities.upsets(outline, curves)
    for panel in (panel for section in sections for panel in section.panels if panel.is_over_time):
        panel.x_label = time_label(outline)
        panel.upsets = upsets
        panel.gaps = list(curves.gaps)
    return [section for section in sections if section.panels]
