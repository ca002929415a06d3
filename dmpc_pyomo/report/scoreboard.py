"""What a comparison leads with: each strategy's cost against its effort, and who broke a limit."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd

from dmpc_pyomo._text import counted
from dmpc_pyomo.report.breaches import breaches
from dmpc_pyomo.report.labels import figure, percent
from dmpc_pyomo.report.markup import text
from dmpc_pyomo.report.panels.panel import LIMIT
from dmpc_pyomo.report.ranking import comparison_table
from dmpc_pyomo.report.records import RunRecord

_SAME_COST = 0.1  # per cent
COST_BAR, EFFORT_BAR = "#0072B2", "#9AA7B2"
LEAST_COST_SCALE = 1.0  # per cent: a bar of full length is at least this, so that round-off does not look large
_BAR_WIDTH = 110  # pixels


def scores(runs: dict[str, Any]) -> pd.DataFrame:
    """A row a strategy. Those with no fault come first, then the cheapest, then those of least effort.

    The columns are `cost`, `excess` (per cent over the lowest cost), `rounds` and `milliseconds` (the medians of
    the samples, as in a summary; a solution has no time), `converged`, `broken` (the names of the limits) and
    `fault` (a phrase).
    """
    rows = {}
    for label, run in runs.items():
        if isinstance(run, RunRecord):
            done = int((run.steps["status"] == "converged").sum())
            broken = list(breaches(run).index.unique())
            rows[label] = {
                "rounds": run.steps["rounds"].median(),
                "milliseconds": 1e3 * run.steps["seconds"].median(),
                "converged": f"{done:,} of {len(run.steps):,}",
                "broken": broken,
                "fault": f"broke {counted(len(broken), 'limit')}" if broken else "",
            }
        else:
            fault = "" if run.converged else "did not converge"
            rows[label] = {"rounds": run.rounds, "converged": "NO" if fault else "yes", "broken": [], "fault": fault}
    table = comparison_table(runs)
    board = pd.DataFrame(list(rows.values()), table.index).assign(
        cost=table["cost"], excess=table["cost_over_best_percent"]
    )
    effort = board.get("milliseconds", board["rounds"])
    return board.iloc[np.lexsort((effort, board["excess"].round(2), board["fault"] != ""))]


def verdict(board: pd.DataFrame) -> list[str]:
    """The scores in a few sentences of plain text."""
    is_run = "milliseconds" in board
    sentences = []
    sound = board[(board["fault"] == "") & board["excess"].notna()]
    faulty = board[board["fault"] != ""]
    if len(sound):
        lowest = sound["cost"].min()
        best = sound[sound["cost"] <= lowest + _SAME_COST / 100 * abs(lowest)]
        kept = " without breaking a limit" if is_run and len(faulty) else ""
        sentences.append(f"{_joined(best.index)} reached the lowest cost{kept}, {figure(lowest, 5)}")
        sentences[0] += f", to within {_SAME_COST:g} %." if len(best) > 1 else "."
        if len(best) > 1 and is_run:
            quickest = best["milliseconds"].idxmin()
            took = figure(best["milliseconds"].min())
            sentences.append(f"Of these, {quickest} was the quickest, at {took} ms a sample.")
    for label, row in faulty.iterrows():
        is_cheaper = len(sound) and row["cost"] < sound["cost"].min()
        where = f": {_joined(row['broken'], 3)}" if row["broken"] else ""
        sentences.append(f"{label} {row['fault']}{where}." + " Its lower cost is no gain." * bool(is_cheaper))
    return sentences + ["No strategy broke a limit."] * (is_run and not len(faulty))


def board_html(board: pd.DataFrame, links: dict[str, str]) -> str:
    """The verdict, and a table with bars. It has its own styles, so that it reads the same in a notebook."""
    is_run = "milliseconds" in board
    columns = {
        "strategy": [
            f'<a href="{text(links[label])}">{text(label, 80)}</a>' if label in links else text(label, 80)
            for label in board.index
        ],
        "cost": [figure(cost, 5) for cost in board["cost"]],
        "above the lowest": _bars(board["excess"], percent, COST_BAR, LEAST_COST_SCALE),
        "median rounds" if is_run else "rounds": _bars(board["rounds"], figure, EFFORT_BAR),
    }
    if is_run:
        columns["ms a sample"] = _bars(board["milliseconds"], figure, EFFORT_BAR)
        warning = f'<strong style="color:{LIMIT}">{{}}</strong>'
        columns["limits"] = [warning.format(fault) if fault else "kept" for fault in board["fault"]]
    columns["samples converged" if is_run else "converged"] = list(board["converged"])

    def row(tag: str, cells: Any) -> str:
        return "<tr>" + "".join(f'<{tag} style="text-align:left">{cell}</{tag}>' for cell in cells) + "</tr>"

    body = "".join(row("td", cells) for cells in zip(*columns.values(), strict=True))
    findings = "".join(f"<li>{text(sentence, 1000)}</li>" for sentence in verdict(board))
    return (
        f'<ul class="findings">{findings}</ul>'
        f'<div class="board"><table><thead>{row("th", columns)}</thead><tbody>{body}</tbody></table></div>'
    )


def _bars(values: pd.Series, written: Any, shade: str, least: float = 0.0) -> list[str]:
    longest = max([least, *filter(math.isfinite, values)]) or 1.0
    style = f"display:inline-block;height:0.8em;margin-right:6px;background:{shade}"
    return [
        f'<span style="{style};width:{max(_BAR_WIDTH * value / longest, 1):.0f}px"></span>{text(written(value))}'
        if math.isfinite(value)
        else ""
        for value in values
    ]


def _joined(names: Any, most: int = 8) -> str:
    words = [*names[:most], *([f"{len(names) - most:,} more"] if len(names) > most else [])]
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
