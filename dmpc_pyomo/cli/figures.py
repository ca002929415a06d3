"""The table of results."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

from dmpc_pyomo._text import counted
from dmpc_pyomo.cli import screen
from dmpc_pyomo.files.run import Run
from dmpc_pyomo.files.solution import Solution
from dmpc_pyomo.report.breaches import breaches
from dmpc_pyomo.report.overview import coupling_table, plant_headline, solution_headline
from dmpc_pyomo.report.ranking import comparison_table

_PRICES_SHOWN = 12


def show_results(results: Mapping[str, Run | Solution]) -> None:
    first = next(iter(results.values()))
    table = comparison_table(results)
    screen.say(f"{first._outline.name}: {plant_headline(first._outline)}", "bold")
    columns = {"cost": table["cost"]}
    if len(results) > 1:
        columns["over best"] = table["cost_over_best_percent"].map("{:.2f} %".format, na_action="ignore")
    if isinstance(first, Run):
        columns |= {
            "converged": table["converged_steps"].astype(str) + "/" + table["steps"].astype(str),
            **{kind: table[f"{kind}_steps"] for kind in ("early", "fallback") if table[f"{kind}_steps"].any()},
            "median rounds": table["rounds_median"],
            "most rounds": table["rounds_max"],
            "ms a sample": table["step_seconds_median"].map(lambda seconds: f"{1e3 * seconds:,.1f}"),
            "s to build": table["build_seconds"].map("{:.2f}".format),
        }
    else:
        columns["rounds"] = table["rounds"]
    screen.table(["strategy", *columns], zip(table.index, *columns.values(), strict=True))
    for label, run in results.items():
        if isinstance(run, Run) and len(passed := breaches(run)):
            name, _, limit, value, time, _ = next(passed.itertuples())
            more = f" The report lists {counted(len(passed), 'such limit')}." if len(passed) > 1 else ""
            words = f"'{name}' passed its limit of {limit:g}, reaching {value:.4g} at time {time:g}"
            screen.say(f"{label}: {words}.{more}", "yellow")


def show_solution(solution: Solution) -> None:
    screen.say(f"{solution._outline.name}: {plant_headline(solution._outline)}", "bold")
    screen.say(f"{solution.strategy}: {solution_headline(solution)}")
    if solution.prices:
        table = coupling_table(solution)
        screen.table(["coupling", *table.columns], table.head(_PRICES_SHOWN).itertuples())
        if len(table) > _PRICES_SHOWN:
            screen.say(f"... and {len(table) - _PRICES_SHOWN:,} more in prices.csv.")


def show_folder(folder: Path) -> None:
    screen.say(f"Saved to {folder}. Open {folder / 'report.html'} in a browser.")
