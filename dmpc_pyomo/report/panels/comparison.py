"""The panels of a comparison. Strategies that moved the plant alike share one line."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from dmpc_pyomo.report import families as by
from dmpc_pyomo.report.labels import price_unit, unit_of
from dmpc_pyomo.report.panels import quantities as quantities
from dmpc_pyomo.report.panels.bounds import shared_bounds
from dmpc_pyomo.report.panels.panel import INK, LIMIT, Line, Panel, Role, Section, colour, plottable
from dmpc_pyomo.report.panels.sections import Room, curves_of, finished
from dmpc_pyomo.report.records import RunRecord

_ALIKE = 5e-3  # of a quantity's swing: about the width of a line
_STILL = 1e-2  # of a quantity's size: the least that counts as its swing
_LONGEST_LABEL = 90  # characters


def alike(runs: dict[str, RunRecord]) -> list[list[str]]:
    """The labels, in groups whose lines could not be told apart."""
    groups: list[list[str]] = []
    for label, run in runs.items():
        group = next((group for group in groups if _agree(runs[group[0]], run)), None)
        if group is None:
            groups.append([label])
        else:
            group.append(label)
    return groups


def _agree(one: RunRecord, other: RunRecord) -> bool:
    if one.trajectories.shape != other.trajectories.shape:
        return False
    a, b = (np.nan_to_num(plottable(run.trajectories)) for run in (one, other))
    swing = np.maximum(np.ptp(a, axis=0), _STILL * np.abs(a).max(axis=0))
    # The floor is for a quantity that stays at zero, give or take a solver's tolerance.
    return bool((np.abs(a - b) <= _ALIKE * swing + 1e-6).all() and np.isclose(one.cost, other.cost, _ALIKE, 1e-9))


def line_key(runs: dict[str, RunRecord]) -> dict[str, tuple[list[str], str]]:
    """For each line's label, its strategies and its colour."""
    key = {}
    for at, group in enumerate(alike(runs)):
        label = " = ".join(group)
        if len(label) > _LONGEST_LABEL and len(group) > 2:
            label = f"{group[0]} and {len(group) - 1} alike"
        key[label] = group, colour(at)
    return key


def comparison_sections(runs: dict[str, RunRecord], room: Room) -> list[Section]:
    """Where quantities are many, a panel shows the mean of like ones."""
    first = next(iter(runs.values()))
    outline = first._outline
    curves = curves_of(first, first.trajectories)
    key = line_key(runs)

    def a_line_a_group(table: Callable[[RunRecord], pd.DataFrame], names: list[str], held: bool) -> list[Line]:
        lines = []
        for at, (label, (group, shade)) in enumerate(key.items()):
            # Some strategies have no prices, though they move the plant as those do that have.
            tables = [
                own
                for own in (curves_of(runs[one], table(runs[one])) for one in group)
                if all(map(own.__contains__, names))
            ]
            drawn = [own.table(names, held) for own in tables]
            if drawn:
                x, y, hold = next((one for one in drawn if np.nan_to_num(one[1]).any()), drawn[0])
                # Later lines are thinner, so that none is hidden where two run together.
                width = float(np.interp(at, [0, max(len(key) - 1, 1)], [min(1.2 + 0.7 * len(key), 3.6), 1.3]))
                lines.append(Line(x, y.mean(axis=1), label, colour=shade, hold=hold, width=width))
        return lines

    def means(title: str, names: list[str], most: int, panel: Callable[[list[str]], Panel]) -> Section:
        groups = by.families(names, most, str, by.without_owner_indices, by.without_indices, by.last_part)
        groups = quantities.split_by_units(outline, groups)
        groups = {name if len(group) == 1 else f"mean {name}": group for name, group in groups.items()}
        return quantities.section(title, groups, most, panel)

    def of_kind(kind: str, most: int) -> Section:
        found = quantities.worth_showing(outline, kind, curves)

        def panel(members: list[str]) -> Panel:
            outlines = [found[name] for name in members]
            lines = a_line_a_group(lambda run: run.trajectories, members, held=kind == "input")
            targets = [line for q in outlines for line in quantities.setpoint_lines([q], curves)]
            if len(targets) == len(members):
                lines.append(_mean(targets, "set-point", INK))
            if len(members) == 1:
                lines += quantities.moving_bounds(outline, members, curves)
            return Panel("", lines, shared_bounds(outlines), unit=unit_of(outline, members))

        names = sorted(found, key=lambda name: found[name].setpoint is None)
        return means(f"{kind.capitalize()}s", names, most, panel)

    def use(members: list[str]) -> Panel:
        lines = a_line_a_group(lambda run: run.trajectories, [f"{name}.use" for name in members], True)
        capacities = [curves.line(f"{name}.capacity", True) for name in members]
        return Panel("Use of {}", [*lines, _mean(capacities, "capacity", LIMIT)], unit=unit_of(outline, members))

    def price(members: list[str]) -> Panel:
        lines = a_line_a_group(lambda run: run.prices, members, True)
        return Panel("Price of {}", lines, unit=price_unit(outline, members))

    overall = [Panel("Cost so far", a_line_a_group(_totals, ["cost"], True))]
    if room.diagnostics:
        # The first of each group keeps the colour of the group's line.
        labels = dict.fromkeys([*(group[0] for group, _ in key.values()), *runs])
        rounds = [
            replace(curves_of(runs[label], _totals(runs[label])).line("rounds", True), label=label, colour=colour(at))
            for at, label in enumerate(labels)
        ]
        overall.insert(0, Panel("Rounds so far", rounds, scale="log"))
    disturbances = quantities.quantity_section(outline, "signal", curves, room.disturbances)
    for panel in disturbances.panels:  # the same for every strategy, so in none's colour
        panel.lines = [replace(line, colour=INK) for line in panel.lines] if len(panel.lines) == 1 else panel.lines
    sections = [
        Section("Cost and rounds over the run", overall),
        disturbances,
        of_kind("output", room.states),
        of_kind("state", room.states),
        of_kind("input", room.inputs),
        means("Use against capacity", quantities.resource_names(outline, curves), room.resources, use),
        means("Prices", list(first.prices) if room.diagnostics else [], room.prices, price),
    ]
    for panel in (panel for section in sections[2:] for panel in section.panels):
        panel.has_legend = False  # the key of the lines serves them all
    overall[-1].has_legend = room.diagnostics
    return finished(outline, curves, sections)


def _totals(run: RunRecord) -> pd.DataFrame:
    return pd.DataFrame(plottable(run.steps[["cost", "rounds"]]).cumsum(axis=0), run.steps.index, ["cost", "rounds"])


def _mean(lines: list[Line], role: Role, shade: str) -> Line:
    return replace(lines[0], y=np.mean([line.y for line in lines], axis=0), role=role, label=role, colour=shade)
