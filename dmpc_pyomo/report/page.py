"""report.html: one file that needs no network."""

from __future__ import annotations

import json
from importlib.resources import files
from itertools import islice
from string import Template
from typing import Any
from urllib.parse import quote

import pandas as pd

from dmpc_pyomo._errors import listing
from dmpc_pyomo._text import counted
from dmpc_pyomo.compiler.outline import Outline
from dmpc_pyomo.report import charts, episodes, overview, scoreboard
from dmpc_pyomo.report.bottlenecks import USERS_NAMED, Bottleneck, account, bottlenecks, summary_table
from dmpc_pyomo.report.breaches import breaches
from dmpc_pyomo.report.diagram import diagram
from dmpc_pyomo.report.markup import table, text
from dmpc_pyomo.report.panels.comparison import comparison_sections, line_key
from dmpc_pyomo.report.panels.panel import GAP, INK, LIMIT, SHADE, UPSET, Section, row_lengths
from dmpc_pyomo.report.panels.sections import PAGE, bottleneck_section, run_sections, solution_sections
from dmpc_pyomo.report.records import FORMAT_VERSION, RunRecord, SolutionRecord

_MOST_ROWS = 300
_MOST_RESOURCES = 4  # that get sentences and plots of their own
_MOST_NAMED = 12
_PANELS_A_ROW = 3
_ROUND_OFF = 1e-7
_STROKES = {"none": ("none", 3), "band": ("none", 12), "dots": ("4 8", 4)}  # in a key: the dashes, and the width
_FIGURE = '<figure><h3>{}</h3><div class="chart"></div></figure>'
_GIVEN_UP = (
    "The controller's own plans passed these limits, by the amounts shown in each limit's unit. An amount of 0 means "
    "that a limit was passed only later in the horizon."
)
_MODELLED = (
    "The plant did not show {}. They come from the controller's model, and are drawn dotted. The cost and the limits "
    "broken rest on them too."
)
_ROLE_KEY = {
    "reading": (INK, "dots"),
    "set-point": (INK, "6 4"),
    "estimate": (INK, "2 3"),
    "branch": (INK, ""),
    "capacity": (LIMIT, "11 4"),
    "bound": (LIMIT, "7 3 2 3"),
    "a disturbance changes": (UPSET, "2 3"),
    "bottleneck": (SHADE, "band"),
    "no samples": (GAP, "band"),
}


def run_report(run: RunRecord) -> str:
    page = Page(run._outline, run.strategy)
    page.figures(overview.run_figures(run))
    if episodes.is_live(run) and len(run.steps):
        page.add("Health of the control", table(episodes.health_episodes(run), _MOST_ROWS, "steps.csv"))
    page.unconverged(overview.unconverged_samples(run), "steps.csv")
    page.breaches(breaches(run))
    page.given_up(episodes.given_up_episodes(run), "given_up.csv")
    if run.modelled:
        page.add("Estimates", f"<p>{text(_MODELLED.format(listing(run.modelled, most=_MOST_NAMED)), 2000)}</p>")
    page.plots(run_sections(run, PAGE, explained=page.resources(run)))
    prices = run.prices.add_prefix("price of ").reindex(run.trajectories.index, method="ffill")
    outline = run._outline
    held = {quantity.name for quantity in outline.quantities if quantity.kind in ("input", "signal")}
    held |= {f"{coupling.name}.{part}" for coupling in outline.couplings for part in ("use", "capacity")}
    resources = run.resources.reindex(run.trajectories.index, method="ffill") if len(run.resources) else None
    quantities = episodes.with_gaps(run, pd.concat([run.trajectories, prices, resources], axis=1))
    page.lookup(quantities, held | {*prices.columns, *run.resources.columns})
    return page.html()


def solution_report(solution: SolutionRecord) -> str:
    page = Page(solution._outline, solution.strategy)
    converged = "yes" if solution.converged else "NO"
    page.figures({"objective": solution.objective, "converged": converged, "rounds": solution.rounds})
    if solution.prices:
        page.add("Couplings", table(overview.coupling_table(solution), _MOST_ROWS, "prices.csv"))
    page.plots(solution_sections(solution, PAGE))
    if len(constants := overview.constant_values(solution)):
        page.add("Values", table(constants, _MOST_ROWS, "values.csv"))
    if len(solution.history):
        page.add("Rounds", table(solution.history, _MOST_ROWS, "history.csv"))
    return page.html()


def comparison_report(
    runs: dict[str, Any], left_out: dict[str, str] | None = None, folders: dict[str, str] | None = None
) -> str:
    """`left_out` says why some strategies have no result, and `folders` where each one's own report is."""
    first = next(iter(runs.values()))
    page = Page(first._outline, "strategies compared")
    links = {label: f"./{quote(folder)}/report.html" for label, folder in (folders or {}).items()}
    page.add("Cost against effort", scoreboard.board_html(scoreboard.scores(runs), links))
    if isinstance(first, RunRecord):
        page.breaches(
            pd.concat({label: breaches(run) for label, run in runs.items()}, names=["strategy"]).reset_index("name")
        )
        given_up = pd.concat(
            {label: episodes.given_up_episodes(run) for label, run in runs.items()}, names=["strategy"]
        )
        page.given_up(given_up.reset_index("name"), "each run's given_up.csv")
        trouble = pd.concat({label: overview.unconverged_samples(run) for label, run in runs.items()})
        trouble = trouble.rename_axis(["strategy", "time"]).reset_index("time")
        # Earliest first, so that one strategy's failures cannot crowd out another's.
        page.unconverged(trouble.sort_values("time", kind="stable"), "each run's steps.csv")
    if left_out:
        reasons = pd.Series(left_out).rename_axis("strategy").to_frame("reason")
        page.add("Left out", table(reasons, _MOST_ROWS, "comparison.json"))
    if isinstance(first, RunRecord):
        key = [(label, shade, "none") for label, (_, shade) in line_key(runs).items()]
        page.plots(comparison_sections(runs, PAGE), key)
        return page.html()
    for field in ("prices", "values"):
        columns = {label: pd.Series(getattr(one, field), dtype=float) for label, one in runs.items()}
        side_by_side = pd.DataFrame(columns).rename_axis("name")
        side_by_side = side_by_side.mask(
            side_by_side.abs() < _ROUND_OFF * min(side_by_side.abs().max(axis=None), 1), 0.0
        )
        page.add(field.capitalize(), table(side_by_side, _MOST_ROWS, f"each solution's {field}.csv"))
    return page.html()


class Page:
    """A report, which is put together section by section."""

    def __init__(self, outline: Outline, subtitle: str) -> None:
        self._outline = outline
        self._title = f"{text(outline.name)}: {text(subtitle)}"
        self._top = ""
        self._sections: list[tuple[str, str]] = []
        self._data: dict[str, Any] = {"charts": []}

    def add(self, title: str, body: str) -> None:
        self._sections.append((title, body))

    def figures(self, figures: dict[str, object]) -> None:
        items = "".join(f"<div><dt>{name}</dt><dd>{text(value)}</dd></div>" for name, value in figures.items())
        self._top = f"<dl>{items}</dl>"

    def unconverged(self, samples: pd.DataFrame, rest: str) -> None:
        if len(samples):
            self.add("Samples that did not converge", table(samples, _MOST_ROWS, rest))

    def breaches(self, worst: pd.DataFrame) -> None:
        if len(worst):
            self.add("Limits broken", table(worst, _MOST_ROWS, "trajectories.csv"))

    def given_up(self, stretches: pd.DataFrame, rest: str) -> None:
        if len(stretches):
            self.add("Limits given up", _note(_GIVEN_UP) + table(stretches, _MOST_ROWS, rest))

    def resources(self, run: RunRecord) -> list[str]:
        """Explain the resources that were worth the most, list the others, and return the names of the former."""
        found = bottlenecks(run)
        explained = found[:_MOST_RESOURCES]
        sections = [bottleneck_section(run, one) for one in explained]
        most_points = charts.points_a_line([panel for section in sections for panel in section.panels]) // 4
        body = "".join(
            f'<p class="findings"><strong>{text(one.name)}</strong> {text(account(run, one), 1500)}</p>'
            + _every_user(one)
            + self._drawn(section, [], max(most_points, 10))
            for one, section in zip(explained, sections, strict=True)
        )
        if len(found) > len(explained):
            body += table(summary_table(run, found), _MOST_ROWS, "resources.csv")
        if any(one.saving for one in found):
            body += _note("A saving adds up the prices of the samples. It holds for a small change of capacity.")
        if found:
            self.add("Shared resources", body)
        return [one.name for one in explained]

    def plots(self, sections: list[Section], key: list[tuple[str, str, str]] | None = None) -> None:
        """`key` explains the lines of the panels that have no legend."""
        most_points = charts.points_a_line([panel for section in sections for panel in section.panels])
        for section in _without_lone_panels(sections):
            needs_key = not all(panel.has_legend for panel in section.panels)
            self.add(section.title, self._drawn(section, key if key and needs_key else [], most_points))

    def _drawn(self, section: Section, key: list[tuple[str, str, str]], most_points: int) -> str:
        panels = section.panels
        lines = [line for panel in panels for line in panel.lines]
        roles: set[str] = {line.style for line in lines}
        for panel in panels:
            marks = {"bound": panel.bounds_in_view(), "a disturbance changes": panel.upsets, "bottleneck": panel.shaded}
            marks["no samples"] = panel.gaps
            roles.update(role for role, drawn in marks.items() if drawn)
        body = _key(key + [(role, *style) for role, style in _ROLE_KEY.items() if role in roles])
        figures = (_FIGURE.format(text(panel.title, 80)) for panel in panels)
        for length in row_lengths(len(panels), _PANELS_A_ROW):
            body += f'<div class="charts">{"".join(islice(figures, length))}</div>'
        if any(len(line.x) > most_points for line in lines):
            body += _note("Long lines are thinned, keeping their peaks. The CSV files have every sample.")
        if section.left_out:
            body += _note(f"The CSV files have {counted(section.left_out, 'more curve')}.")
        self._data["charts"] += [charts.chart(panel, most_points) for panel in panels]
        return body

    def lookup(self, quantities: pd.DataFrame, held: set[str]) -> None:
        data = self._data["lookup"] = charts.lookup(quantities, held, self._outline)
        notes = [f"One sample in {data['stride']} is shown here."] * (data["stride"] > 1)
        notes += [f"Only the first {len(data['names']):,} are here."] * (len(data["names"]) < quantities.shape[1])
        self.add(
            "Any quantity",
            '<label>Name, or part of one <input id="search" type="search" autocomplete="off"></label> '
            '<span id="found" class="note" aria-live="polite"></span> '
            f'<span class="note">{" ".join(notes)}</span>'
            '<figure><div id="lookup"></div></figure>',
        )

    def html(self) -> str:
        from plotly.offline import get_plotlyjs

        note = _note("Arrows are links and rounded boxes are shared resources. Point at one for its names.")
        sections = list(enumerate([*self._sections, ("Flowsheet", diagram(self._outline) + note)]))
        assets = files(__package__)
        return Template(assets.joinpath("report.html").read_text("utf-8")).substitute(
            version=FORMAT_VERSION,
            title=self._title,
            plant=text(overview.plant_headline(self._outline)),
            top=self._top,
            contents="".join(f'<a href="#part{at}">{title}</a>' for at, (title, _) in sections),
            sections="\n".join(_section(at, title, body) for at, (title, body) in sections),
            data=json.dumps(self._data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
            plotly=get_plotlyjs(),
            script=assets.joinpath("report.js").read_text("utf-8"),
            style=assets.joinpath("report.css").read_text("utf-8"),
        )


def _every_user(resource: Bottleneck) -> str:
    """A list that unfolds, where the sentences name only the largest."""
    shares = resource.shares()
    if len(shares) <= USERS_NAMED + 1:
        return ""
    listed = table(shares.round(2).rename_axis("user").to_frame("share in %"), _MOST_ROWS, "resources.csv")
    return f"<details><summary>All {len(shares):,} users</summary>{listed}</details>"


def _without_lone_panels(sections: list[Section]) -> list[Section]:
    """A section of one panel joins the next, or the last the one before."""
    groups: list[list[Section]] = []
    for section in sections:
        if groups and sum(len(one.panels) for one in groups[-1]) == 1:
            groups[-1].append(section)
        else:
            groups.append([section])
    if len(groups) > 1 and sum(len(one.panels) for one in groups[-1]) == 1:
        groups[-2:] = [groups[-2] + groups[-1]]
    return [
        Section(
            ", ".join(one.title for one in group).capitalize(),
            [panel for one in group for panel in one.panels],
            sum(one.left_out for one in group),
        )
        for group in groups
    ]


def _section(number: int, title: str, body: str) -> str:
    return f'<section id="part{number}"><h2>{title}</h2>{body}</section>'


def _note(sentence: str) -> str:
    return f'<p class="note">{sentence}</p>'


def _key(entries: list[tuple[str, str, str]]) -> str:
    items = ""
    for label, shade, stroke in entries:
        dashes, width = _STROKES.get(stroke, (stroke, 1.5))
        path = f'<path d="M0 6H28" stroke="{shade}" stroke-dasharray="{dashes}" stroke-width="{width}"/>'
        items += f'<span><svg width="28" height="12">{path}</svg> {text(label, 100)}</span>'
    return f'<p class="key">{items}</p>' if entries else ""
