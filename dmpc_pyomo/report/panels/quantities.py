"""Panels of quantities over time: a line each when they are few, a band when they are many."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dmpc_pyomo.compiler.outline import Outline, QuantityOutline
from dmpc_pyomo.report import families as by
from dmpc_pyomo.report.labels import price_unit, unit_of
from dmpc_pyomo.report.panels.bounds import bounds_of
from dmpc_pyomo.report.panels.panel import COLOURS, INK, LIMIT, Hold, Line, Panel, Section, colour, plottable

_MOST_LINES = len(COLOURS)
_MOST_UPSETS = 8
_MOST_BRANCHES = 30
_FLAT = 0.08  # of a panel's height


@dataclass
class Curves:
    """Named quantities over a span of time that closes at `end`."""

    source: pd.DataFrame | dict[str, pd.Series]
    end: float
    modelled: Collection[str] = ()  # those that the plant did not show
    gaps: Sequence[tuple[float, float]] = ()  # in which there were no samples

    def __contains__(self, name: object) -> bool:
        return name in self.source

    def table(self, names: Sequence[str], held: bool) -> tuple[np.ndarray, np.ndarray, Hold]:
        """Times, a column a name, and the way the values hold."""
        if isinstance(self.source, pd.DataFrame):
            table = self.source[list(names)]
        else:
            table = pd.concat([self.source[name] for name in names], axis=1).sort_index().ffill()
        x, y = plottable(table.index), plottable(table)
        if not held or not len(x):
            return x, y, None
        if not math.isclose(x[-1], self.end):
            return np.append(x, self.end), np.vstack([y, y[-1]]), "post"
        if isinstance(self.source, dict):  # at collocation points, a sample's value reaches its end
            return x, y, "pre"
        if len(x) > 1:  # nothing is applied at a run's last instant
            y[-1] = y[-2]
        return x, y, "post"

    def line(self, name: str, held: bool) -> Line:
        x, y, hold = self.table([name], held)
        return Line(x, y[:, 0], name, hold=hold, is_modelled=name in self.modelled)

    def spread(self, names: Sequence[str], held: bool, percents: Sequence[float]) -> list[Line]:
        x, y, hold = self.table(names, held)
        percentile = np.nanpercentile if np.isnan(y).any() else np.percentile
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # times with no value
            levels = percentile(y, percents, axis=1) if len(x) else np.empty((len(percents), 0))
        is_modelled = all(name in self.modelled for name in names)
        return [Line(x, level, hold=hold, is_modelled=is_modelled) for level in levels]

    def lines(self, names: Sequence[str], held: bool) -> list[Line]:
        if len(names) <= _MOST_LINES:
            return [replace(self.line(name, held), colour=colour(at)) for at, name in enumerate(names)]
        low, lower, median, upper, high = self.spread(names, held, (0, 25, 50, 75, 100))
        return [
            replace(high, floor=low.y, label="range"),
            replace(upper, floor=lower.y, label="middle half"),
            replace(median, label="median"),
        ]


def section(title: str, groups: dict[str, list[str]], most: int, panel: Callable[[list[str]], Panel]) -> Section:
    panels = []
    for name, members in list(groups.items())[:most]:
        size = f" ({len(members):,})" if len(members) > _MOST_LINES else ""
        drawn = panel(members)
        panels.append(replace(drawn, title=(drawn.title or "{}").format(name.removeprefix("*.") + size)))
    return Section(title, panels, sum(map(len, list(groups.values())[most:])))


def worth_showing(outline: Outline, kind: str, curves: Curves) -> dict[str, QuantityOutline]:
    """An "output" is an algebraic variable with a set-point. Where there are outputs, a model's inner states
    (no set-point, bound or estimate) would crowd them out."""
    if kind == "signal":
        return {q.name: q for q in _disturbances(outline, curves)}
    present = [q for q in outline.quantities if q.name in curves]
    outputs = [q for q in present if q.kind == "algebraic" and q.setpoint is not None]
    found = outputs if kind == "output" else [q for q in present if q.kind == kind]
    if kind == "state" and outputs:
        found = [
            q for q in found if (q.setpoint, q.lower, q.upper) != (None, None, None) or f"{q.name}.estimate" in curves
        ]
    return {q.name: q for q in found}


def quantity_section(outline: Outline, kind: str, curves: Curves, most: int) -> Section:
    quantities = worth_showing(outline, kind, curves)
    # What tracks a set-point comes first, in case there is no room for all.
    names = sorted(quantities, key=lambda name: quantities[name].setpoint is None)
    # Sharing a panel among subsystems loses little, so it starts well before the room runs out.
    groups = by.families(names, most // 2, by.without_owner_indices, by.own_name)
    if len(groups) > most:
        groups = by.families(names, most, by.without_indices, by.last_part)
    groups = _split_flattened(split_by_units(outline, groups), curves, most)
    order = {name: at for at, name in enumerate(quantities)}

    def panel(members: list[str]) -> Panel:
        members = sorted(members, key=order.__getitem__)  # so that a subsystem keeps its colour from panel to panel
        outlines = [quantities[name] for name in members]
        lines = curves.lines(members, held=kind in ("input", "signal"))
        lines += setpoint_lines(outlines, curves) + _estimate_lines(members, curves)
        lines += moving_bounds(outline, members, curves) + branch_lines(members, curves, kind == "input")
        return Panel("", lines, bounds_of(outlines), unit=unit_of(outline, members))

    return section("Disturbances" if kind == "signal" else f"{kind.capitalize()}s", groups, most, panel)


def branch_lines(members: list[str], curves: Curves, held: bool) -> list[Line]:
    """The other branches of a plan over a scenario tree: a thin line each, or the range of many."""
    lines = []
    for at, member in enumerate(members if len(members) <= _MOST_LINES else []):
        names = list(itertools.takewhile(curves.__contains__, (f"{member}@{branch}" for branch in itertools.count(1))))
        if len(names) > _MOST_BRANCHES:
            own = curves.spread(names, held, (0, 100))
        else:
            own = [curves.line(name, held) for name in names]
        lines += [
            replace(line, label=line.label or member, role="branch", colour=colour(at), width=0.8) for line in own
        ]
    return lines


def _split_flattened(groups: dict[str, list[str]], curves: Curves, most: int) -> dict[str, list[str]]:
    """Levels of 3 and of 30 in one panel would both look constant. Part them, as far as there is room."""
    parted: dict[str, list[str]] = {}
    for at, (title, members) in enumerate(groups.items()):
        parts = [members]
        if 1 < len(members) <= _MOST_LINES and len(parted) + len(groups) - at < most:
            y = curves.table(members, held=False)[1]
            if len(y) and np.isfinite(y).all() and 0 < np.ptp(y, axis=0).max() < _FLAT * np.ptp(y):
                levels = np.sort(y[0])
                is_high = y[0] > levels[np.diff(levels).argmax()]
                parts = [[name for name, high in zip(members, is_high, strict=True) if high == side] for side in (1, 0)]
        parted |= {part[0] if len(part) == 1 else title + " " * copy: part for copy, part in enumerate(parts) if part}
    return parted


def split_by_units(outline: Outline, groups: dict[str, list[str]]) -> dict[str, list[str]]:
    """One axis has one unit."""
    parted = {}
    for title, members in groups.items():
        by_unit: dict[str, list[str]] = {}
        for name in members:
            by_unit.setdefault(unit_of(outline, [name]), []).append(name)
        for unit, part in by_unit.items():
            parted[title if len(by_unit) == 1 else part[0] if len(part) == 1 else f"{title} in {unit or 'no unit'}"] = (
                part
            )
    return parted


def moving_bounds(outline: Outline, members: list[str], curves: Curves) -> list[Line]:
    """The bounds that are signals, in the colours of their few quantities."""
    lines = []
    for side, signals in ("min", outline.details.lower_signals), ("max", outline.details.upper_signals):
        for at, name in enumerate(members if len(members) <= _MOST_LINES else []):
            if signals.get(name) in curves:
                shade = colour(at) if len(members) > 1 else LIMIT
                lines.append(
                    replace(curves.line(signals[name], True), role="bound", colour=shade, label=f"{side} of {name}")
                )
    return lines


def _disturbances(outline: Outline, curves: Curves) -> list[QuantityOutline]:
    """The signals that change, other than those that are drawn as a set-point or a bound."""
    drawn = {q.setpoint for q in outline.quantities if q.kind != "interaction"}
    drawn |= {*outline.details.lower_signals.values(), *outline.details.upper_signals.values()}
    signals = (q for q in outline.quantities if q.kind == "signal" and q.name in curves and q.name not in drawn)
    return [q for q in signals if curves.source[q.name].nunique() > 1]


def upsets(outline: Outline, curves: Curves) -> list[float]:
    """The times at which a disturbance steps, if they are few enough to mark."""
    names = [q.name for q in _disturbances(outline, curves)]
    steps = [curves.source[name].dropna().diff().fillna(0) for name in names]
    own = [list(step.index[step != 0]) for step in steps]
    times = sorted({float(time) for times in own if len(times) <= _MOST_UPSETS for time in times})
    return times if len(times) <= _MOST_UPSETS else []


def setpoint_lines(quantities: Sequence[QuantityOutline], curves: Curves) -> list[Line]:
    lines = {}
    for at, quantity in enumerate(quantities):
        target = quantity.setpoint
        if target is None or (isinstance(target, str) and target not in curves):
            continue
        if isinstance(target, str):
            line = curves.line(target, held=True)
        else:
            x = curves.line(quantity.name, held=False).x
            line = Line(x, plottable(np.full(len(x), target)), hold="post")
        shade = colour(at) if 1 < len(quantities) <= _MOST_LINES else INK
        lines[quantity.name] = replace(line, role="set-point", colour=shade, label=f"{quantity.name} set-point")
    if len(quantities) <= _MOST_LINES or not lines:
        return list(lines.values())
    first = next(iter(lines.values()))
    levels = np.array([line.y for line in lines.values() if len(line.y) == len(first.y)])
    extremes = {"lowest": np.fmin.reduce(levels), "highest": np.fmax.reduce(levels)}
    if np.array_equal(extremes["lowest"], extremes["highest"], equal_nan=True):
        return [replace(first, label="set-point")]
    return [replace(first, y=y, label=f"{which} set-point") for which, y in extremes.items()]


def _estimate_lines(members: list[str], curves: Curves) -> list[Line]:
    estimates = {at: f"{name}.estimate" for at, name in enumerate(members) if f"{name}.estimate" in curves}
    if len(members) > _MOST_LINES and estimates:
        (median,) = curves.spread(list(estimates.values()), False, [50])
        return [replace(median, role="estimate", label="median estimate")]
    return [replace(curves.line(name, False), role="estimate", colour=colour(at)) for at, name in estimates.items()]


def resource_names(outline: Outline, curves: Curves) -> list[str]:
    resources = (coupling.name for coupling in outline.couplings if coupling.kind == "resource")
    return [name for name in resources if f"{name}.use" in curves and f"{name}.capacity" in curves]


def capacity_lines(members: list[str], curves: Curves) -> list[Line]:
    names = [f"{name}.capacity" for name in members]
    if len(members) > _MOST_LINES:
        (median,) = curves.spread(names, True, [50])
        return [replace(median, role="capacity", colour=LIMIT, label="median capacity")]
    return [
        replace(line, role="capacity", colour=LIMIT if len(names) == 1 else line.colour)
        for line in curves.lines(names, True)
    ]


def resource_section(
    outline: Outline, curves: Curves, most: int, periods: dict[str, list[tuple[float, float]]]
) -> Section:
    """`periods` says when each resource was the bottleneck."""

    def panel(members: list[str]) -> Panel:
        uses = curves.lines([f"{name}.use" for name in members], held=True)
        uses += branch_lines([f"{name}.use" for name in members], curves, held=True)
        shaded = periods.get(members[0], []) if len(members) == 1 else []
        return Panel("Use of {}", uses + capacity_lines(members, curves), unit=unit_of(outline, members), shaded=shaded)

    groups = by.families(resource_names(outline, curves), most, str, by.without_indices, by.without_numbers)
    return section("Use against capacity", split_by_units(outline, groups), most, panel)


def price_section(outline: Outline, curves: Curves, most: int) -> Section:
    groups: dict[str, list[str]] = {}
    for kind, room in (("resource", max(1, most // 2)), ("link", most)):
        names = [c.name for c in outline.couplings if c.kind == kind and c.name in curves]
        keys = (by.without_owner_indices, by.without_indices, by.last_index)
        found = by.families(names, room - len(groups), *keys)
        groups |= found if len(found) <= room - len(groups) else {f"all {kind}s": names}

    def panel(members: list[str]) -> Panel:
        return Panel("Price of {}", curves.lines(members, True), unit=price_unit(outline, members))

    return section("Prices", groups, most, panel)
