"""The numbers of a run and of a solution: all that a plot, a page or a saved folder is made from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from dmpc_pyomo.compiler.outline import Outline

FORMAT_VERSION = 1  # of the summaries, and of every file of a saved result


@dataclass(eq=False, repr=False)
class RunRecord:
    """The fields of a `Run`, which documents them."""

    strategy: str
    cost: float
    trajectories: pd.DataFrame
    steps: pd.DataFrame
    prices: pd.DataFrame
    build_seconds: float
    _outline: Outline
    resources: pd.DataFrame = field(default_factory=pd.DataFrame, kw_only=True)
    given_up: pd.DataFrame = field(default_factory=lambda: given_up_table([], []), kw_only=True)
    modelled: tuple[str, ...] = field(default=(), kw_only=True)

    def summary(self) -> dict[str, Any]:
        """The run in a few figures, as in summary.json. Those of the samples are None if there are none."""
        steps = self.steps
        return {
            "format_version": FORMAT_VERSION,
            "flowsheet": self._outline.name,
            "strategy": self.strategy,
            "steps": len(steps),
            "converged_steps": int((steps["status"] == "converged").sum()),
            "early_steps": int((steps["status"] == "early").sum()),
            "fallback_steps": int((steps["status"] == "fallback").sum()),
            "cost": float(self.cost),
            "rounds_median": float(steps["rounds"].median()) if len(steps) else None,
            "rounds_max": int(steps["rounds"].max()) if len(steps) else None,
            "step_seconds_median": float(steps["seconds"].median()) if len(steps) else None,
            "build_seconds": float(self.build_seconds),
        }


@dataclass(eq=False, repr=False)
class SolutionRecord:
    """The fields of a `Solution`, which documents them."""

    strategy: str
    converged: bool
    rounds: int
    objective: float
    values: dict[str, float | pd.Series]
    multipliers: dict[str, float | pd.Series]
    prices: dict[str, float | pd.Series]
    residuals: dict[str, float | pd.Series]
    history: pd.DataFrame
    _outline: Outline
    bound: float | None = field(default=None, kw_only=True)


def given_up_table(times: Sequence[float], rows: Sequence[Sequence[Any]]) -> pd.DataFrame:
    """`RunRecord.given_up`, from rows as `SampleResult.given_up` has them and the time of each one's sample."""
    types = {"name": str, "side": str, "violation": float, "planned": float}
    return pd.DataFrame(list(rows), pd.Index(times, name="time", dtype=float), list(types)).astype(types)


def use_column(resource: str, subsystem: str) -> str:
    """The column of `RunRecord.resources` with one subsystem's use."""
    return f"{resource}.use by {subsystem}"


def saving_column(resource: str) -> str:
    """The column of `RunRecord.resources` with what one more unit in a sample would have saved."""
    return f"{resource}.saving"


def long_table(entries: dict[str, float | pd.Series]) -> pd.DataFrame:
    """A row for each name and time; the time is empty for what has none."""
    rows: list[tuple[str, float, float]] = []
    for name, entry in entries.items():
        points = entry.items() if isinstance(entry, pd.Series) else [(np.nan, entry)]
        rows.extend((name, time, value) for time, value in points)
    return pd.DataFrame(rows, columns=["name", "time", "value"]).set_index("name")
