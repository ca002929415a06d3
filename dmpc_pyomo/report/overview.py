"""Short accounts of a run or a solution, for a prompt, a page or a title."""

from __future__ import annotations

import re

import pandas as pd

from dmpc_pyomo._text import counted
from dmpc_pyomo.compiler.outline import Outline
from dmpc_pyomo.report.episodes import is_live, is_sound, missed_samples, sample_numbers
from dmpc_pyomo.report.labels import time_text, unit_of
from dmpc_pyomo.report.records import FORMAT_VERSION, RunRecord, SolutionRecord, long_table


def run_headline(run: RunRecord) -> str:
    summary = run.summary()
    outcome = f"{summary['converged_steps']:,} of {counted(summary['steps'], 'sample')} converged"
    parts = [f"cost {run.cost:.6g}", f"{_sound_samples(run)} samples with no fault" if is_live(run) else outcome]
    parts += [f"{summary[f'{kind}_steps']:,} {kind}" for kind in ("early", "fallback") if summary[f"{kind}_steps"]]
    if limits_given_up(run):
        parts.append(f"{counted(limits_given_up(run), 'limit')} given up")
    return ", ".join(parts)


def limits_given_up(run: RunRecord) -> int:
    """Those that were passed within a sample, and not only later in a plan."""
    return run.given_up["name"][run.given_up["violation"] > 0].nunique()


def _sound_samples(run: RunRecord) -> str:
    return f"{is_sound(run).sum():,} of {len(run.steps) + missed_samples(run):,}"


def solution_headline(solution: SolutionRecord) -> str:
    outcome = "converged in" if solution.converged else "NOT converged after"
    return f"objective {solution.objective:.6g}, {outcome} {counted(solution.rounds, 'round')}"


def solution_summary(solution: SolutionRecord) -> dict[str, object]:
    return {
        "format_version": FORMAT_VERSION,
        "flowsheet": solution._outline.name,
        "strategy": solution.strategy,
        "converged": solution.converged,
        "cost": solution.objective,
        "rounds": solution.rounds,
    }


def plant_headline(outline: Outline) -> str:
    kinds = [coupling.kind for coupling in outline.couplings]
    parts = [counted(len(outline.subsystems), "subsystem")]
    parts += [counted(kinds.count(kind), kind) for kind in ("link", "resource") if kind in kinds]
    if outline.sample_time is None:
        return ", ".join([*parts, "steady state"])
    return ", ".join([*parts, f"sample time {time_text(outline.sample_time, outline)}", f"horizon {outline.horizon}"])


def run_figures(run: RunRecord) -> dict[str, object]:
    summary = run.summary()
    seconds = summary["step_seconds_median"]
    outcome: dict[str, object] = {"samples converged": f"{summary['converged_steps']:,} of {summary['steps']:,}"}
    if is_live(run):
        outcome = {"samples with no fault": _sound_samples(run), "samples missed": missed_samples(run)}
    if limits_given_up(run):
        outcome["limits given up"] = limits_given_up(run)
    return {
        "closed-loop cost": summary["cost"],
        **outcome,
        "median rounds": summary["rounds_median"],
        "most rounds": summary["rounds_max"],
        "median seconds a step": None if seconds is None else f"{seconds:.3g}",
        "seconds to build": f"{run.build_seconds:.3g}",
    }


def unconverged_samples(run: RunRecord) -> pd.DataFrame:
    steps = run.steps[["status", "rounds", "residual", "reason"]].copy()
    steps.insert(0, "sample", sample_numbers(run))
    return steps[steps["status"] != "converged"]


def coupling_table(solution: SolutionRecord) -> pd.DataFrame:
    """Each coupling's prices and largest residual, the worst met first when the solve did not converge."""
    rows = {}
    for name, price in solution.prices.items():
        prices = pd.Series(price, dtype=float)
        rows[name] = {"price": price}
        if isinstance(price, pd.Series):
            first = prices.iloc[0] if len(prices) else None
            rows[name] = {"first price": first, "lowest": prices.min(), "highest": prices.max()}
        rows[name]["largest residual"] = pd.Series(solution.residuals.get(name), dtype=float).abs().max()
    couplings = pd.DataFrame.from_dict(rows, orient="index").rename_axis("coupling")
    return couplings if solution.converged or not rows else couplings.sort_values("largest residual", ascending=False)


def constant_values(solution: SolutionRecord) -> pd.DataFrame:
    """The values that have no time, with their units if any has one."""
    constants = {name: value for name, value in solution.values.items() if not isinstance(value, pd.Series)}
    values = long_table(constants)[["value"]]
    owners = [re.sub(r"\.(use|capacity)$", "", name) for name in constants]  # a resource's are in its own
    units = [
        unit_of(solution._outline, [name]) or unit_of(solution._outline, [owner])
        for name, owner in zip(constants, owners, strict=True)
    ]
    return values.assign(unit=units) if any(units) else values
