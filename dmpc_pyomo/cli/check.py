"""dmpc check"""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from dmpc_pyomo.cli import screen
from dmpc_pyomo.cli.check_tags import check_tags
from dmpc_pyomo.cli.loading import load_flowsheet
from dmpc_pyomo.cli.status import DONE
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.compiler.outline import CouplingOutline
from dmpc_pyomo.compiler.part import OwnersPart
from dmpc_pyomo.compiler.problem import LocalProblem, Problem
from dmpc_pyomo.files.formats.names import counted
from dmpc_pyomo.language.index.boundary import has_remote
from dmpc_pyomo.live.config import read_config
from dmpc_pyomo.report.families import without_numbers
from dmpc_pyomo.report.overview import plant_headline
from dmpc_pyomo.scenarios.read import read_scenario

_MOST_ROWS = 30
_KINDS = ("state", "input", "algebraic", "interaction")


def check(given: Namespace) -> int:
    """Check a flowsheet, and show its subsystems, degrees of freedom and couplings."""
    config = None if given.config is None else read_config(given.config)
    flowsheet = load_flowsheet(given.flowsheet, given.set)
    part = config.coordination if config else None
    is_part = part is not None or has_remote(flowsheet)
    formulation = OwnersPart(flowsheet, part and part.subsystems) if is_part else Formulation(flowsheet)
    problem = formulation.problem.nominal
    scenario = flowsheet.scenario if given.scenario is None else given.scenario
    if scenario is not None:
        read_scenario(scenario, problem.signal_names)
    screen.say(f"{problem.outline.name}: {plant_headline(problem.outline)}", "bold")
    _show_subsystems(problem)
    _show_couplings(problem)
    for line in getattr(flowsheet, "_generated", []):
        screen.say(str(line))
    variables = sum(len(local.guess) for local in problem.subsystems)
    freedom = sum(map(_freedom, problem.subsystems)) - int(problem.couplings.is_target.sum())
    span = "" if flowsheet.sample_time is None else " over the horizon"
    subject = "This part" if is_part else "The whole plant"
    screen.say(f"{subject} has {counted(variables, 'variable')} and {freedom:,} degrees of freedom{span}.")
    for rewrite in formulation.problem.rewrites:
        if rewrite.summary():
            screen.say(rewrite.summary())
    if config is not None:
        check_tags(formulation, config)
    screen.say("No faults found.", "green")
    return DONE


def _freedom(local: LocalProblem) -> int:
    """Slacks of soft limits are nobody's decision."""
    is_free = (local.lower < local.upper) & ~local.layout.of_kind("slack")
    return int(is_free.sum()) - len(local.layout.equalities)


def _show_subsystems(problem: Problem) -> None:
    rows = [
        (
            local.name,
            *map(local.layout.kinds.count, _KINDS),
            len(local.guess),
            len(local.layout.equalities),
            _freedom(local),
        )
        for local in problem.subsystems
    ]
    header = (
        "subsystem",
        "states",
        "inputs",
        "algebraic",
        "interactions",
        "variables",
        "equations",
        "degrees of freedom",
    )
    _table(header, [(_span([row[0] for row in like]), *like[0][1:]) for like in _gathered(rows, slice(1, None))], 1)


def _show_couplings(problem: Problem) -> None:
    prices = np.bincount(problem.couplings.name_of_row).tolist()
    rows = [(one.name, one.kind, count, one) for one, count in zip(problem.outline.couplings, prices, strict=True)]
    if not rows:
        screen.say("There are no couplings.")
        return
    shown = [
        (_span([row[0] for row in like]), like[0][1], _ends(like[0][3]) + ", ..." * (len(like) > 1), like[0][2])
        for like in _gathered(rows, slice(1, 3))
    ]
    _table(("coupling", "kind", "between", "prices"), shown, 3)


def _gathered(rows: Sequence[tuple[Any, ...]], figures: slice) -> list[list[tuple[Any, ...]]]:
    """Of many rows, those that differ only in the numbers in their names share one."""
    groups: dict[Any, list[tuple[Any, ...]]] = {}
    for row in rows:
        name = row[0] if len(rows) <= _MOST_ROWS else without_numbers(row[0])
        groups.setdefault((name, row[figures]), []).append(row)
    return list(groups.values())


def _span(names: Sequence[str]) -> str:
    return ", ".join(names) if len(names) <= 3 else f"{names[0]} ... {names[-1]} ({len(names):,})"


def _ends(coupling: CouplingOutline) -> str:
    return " -> ".join(coupling.subsystems) if coupling.kind == "link" else _span(coupling.subsystems)


def _table(header: Sequence[str], rows: Sequence[Iterable[Any]], text_columns: int) -> None:
    screen.table(header, map(list, rows[: 2 * _MOST_ROWS]), text_columns)
    if len(rows) > 2 * _MOST_ROWS:
        screen.say(f"... and {counted(len(rows) - 2 * _MOST_ROWS, 'more row')}.")
