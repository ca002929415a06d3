"""How a flowsheet and its results show themselves in a notebook: HTML with no script, and no drawing library."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from dmpc_pyomo import _pyomo
from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.compiler.outline import Outline
from dmpc_pyomo.compiler.outlining import outline_of
from dmpc_pyomo.language.index.couplings import find_couplings
from dmpc_pyomo.language.index.model_index import ModelIndex
from dmpc_pyomo.report import overview, scoreboard
from dmpc_pyomo.report.bottlenecks import account, bottlenecks
from dmpc_pyomo.report.breaches import breaches
from dmpc_pyomo.report.diagram import diagram
from dmpc_pyomo.report.episodes import given_up_episodes
from dmpc_pyomo.report.labels import figure, unit_of
from dmpc_pyomo.report.markup import table, text
from dmpc_pyomo.report.panels.panel import COLOURS, Line, plottable
from dmpc_pyomo.report.records import RunRecord, SolutionRecord

_MOST_ROWS = 10
_MOST_RESOURCES = 3
_SPARK_WIDTH, _SPARK_HEIGHT = 180, 26  # pixels
_KINDS = {
    "state": "states",
    "input": "inputs",
    "signal": "signals",
    "algebraic": "algebraic",
    "interaction": "interactions",
}


def flowsheet_html(flowsheet: Any) -> str:
    """Its diagram and its subsystems; or, while it is being written, what it still lacks."""
    try:
        model_index = ModelIndex(flowsheet)
        variables = [family for unit in model_index.units for family in unit.variables]
        outline = outline_of(model_index, find_couplings(model_index), variables)
    except DmpcError as error:
        name = text(_pyomo.typed_name(flowsheet))
        return f"<div><p><strong>Flowsheet {name}</strong></p><p>{text(error, 1000)}</p></div>"
    counts: Counter[tuple[str | None, str]] = Counter((one.subsystem, one.kind) for one in outline.quantities)
    columns = {title: [counts[name, kind] for name in outline.subsystems] for kind, title in _KINDS.items()}
    sizes = pd.DataFrame(columns, pd.Index(outline.subsystems, name="subsystem"))
    couplings = pd.DataFrame(
        [
            (one.kind, (" → " if one.kind == "link" else ", ").join(one.subsystems[:_MOST_ROWS]))
            for one in outline.couplings
        ],
        pd.Index([one.name for one in outline.couplings], name="coupling"),
        ["kind", "between"],
    )
    tables = [table(one, _MOST_ROWS, "the output of dmpc check") for one in (sizes, couplings) if len(one)]
    return _shown(f"Flowsheet {text(outline.name)}", outline, [diagram(outline), *tables])


def run_html(run: RunRecord) -> str:
    parts = ["<p>" + "; ".join(f"{name}: {text(value)}" for name, value in overview.run_figures(run).items()) + "</p>"]
    for one in bottlenecks(run)[:_MOST_RESOURCES]:
        parts.append(f"<p><strong>{text(one.name)}</strong> {text(account(run, one), 1000)}</p>")
    for title, rows, rest in (
        ("Samples that did not converge", overview.unconverged_samples(run), ".steps"),
        ("Limits broken", breaches(run), "the saved report"),
        ("Limits given up", given_up_episodes(run), ".given_up"),
    ):
        parts += [f"<p><strong>{title}</strong></p>", table(rows, _MOST_ROWS, rest)] if len(rows) else []
    parts.append(_courses(run._outline, run.trajectories, ".trajectories"))
    return _shown(f"Run of {text(run._outline.name)} by {text(run.strategy)}", run._outline, parts)


def solution_html(solution: SolutionRecord) -> str:
    outline = solution._outline
    parts = [f"<p>{overview.solution_headline(solution)}</p>"]
    if solution.prices:
        parts.append(table(overview.coupling_table(solution), _MOST_ROWS, ".prices"))
    parts.append(_courses(outline, solution.values, ".values"))
    if len(constants := overview.constant_values(solution)):
        parts.append(table(constants, _MOST_ROWS, ".values"))
    return _shown(f"Solution of {text(outline.name)} by {text(solution.strategy)}", outline, parts)


def comparison_html(runs: dict[str, Any]) -> str:
    outline = next(iter(runs.values()))._outline
    return _shown(
        f"Strategies compared on {text(outline.name)}", outline, [scoreboard.board_html(scoreboard.scores(runs), {})]
    )


def _shown(title: str, outline: Outline, parts: list[str]) -> str:
    return f"<div><p><strong>{title}</strong>: {text(overview.plant_headline(outline))}</p>{''.join(parts)}</div>"


def _courses(outline: Outline, values: Any, rest: str) -> str:
    """A small plot of each state and input, those with a set-point first."""
    quantities = [q for q in outline.quantities if q.kind in ("state", "input") or q.setpoint is not None]
    quantities = [q for q in quantities if q.name in values]
    rows = []
    for one in sorted(quantities, key=lambda q: (q.setpoint is None, q.kind != "input"))[:_MOST_ROWS]:
        if isinstance(series := values[one.name], pd.Series) and np.isfinite(y := plottable(series)).any():
            figures = [figure(value, 4) for value in (y[0], y[-1], np.nanmin(y), np.nanmax(y))]
            spark = _spark(Line(plottable(series.index), y), is_held=one.kind == "input")
            cells = [text(one.name, 60), spark, *figures, text(unit_of(outline, [one.name]))]
            rows.append("<tr>" + "".join(f"<td>{cell}</td>" for cell in cells) + "</tr>")
    head = "".join(f"<th>{title}</th>" for title in ("", "over time", "first", "last", "lowest", "highest", ""))
    more = f"<p>{len(quantities) - len(rows):,} more are in {rest}.</p>" if len(quantities) > len(rows) else ""
    return f"<table><thead><tr>{head}</tr></thead><tbody>{''.join(rows)}</tbody></table>{more}" if rows else ""


def _spark(line: Line, is_held: bool) -> str:
    line = line.thinned(_SPARK_WIDTH)
    x, y = (part[np.isfinite(line.y)] for part in (line.x, line.y))
    span = max(np.ptp(y), 1e-4 * np.abs(y).max()) or 1.0  # so that a constant, give or take a tolerance, is flat
    across = (x - x[0]) / (np.ptp(x) or 1.0) * _SPARK_WIDTH
    down = _SPARK_HEIGHT / 2 - (y - (y.min() + y.max()) / 2) / span * (_SPARK_HEIGHT - 4)
    path = "".join(f"H{a:.1f}V{d:.1f}" if is_held else f"L{a:.1f} {d:.1f}" for a, d in zip(across, down, strict=True))
    return (
        f'<svg width="{_SPARK_WIDTH}" height="{_SPARK_HEIGHT}"><path d="M0 {down[0]:.1f}{path}" fill="none" '
        f'stroke="{COLOURS[0]}" stroke-width="1.5"/></svg>'
    )
