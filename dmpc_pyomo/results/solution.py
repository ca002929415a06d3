"""The result of one solve."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd

from dmpc_pyomo.problems.outline import Outline
from dmpc_pyomo.results.equality import same_fields


@dataclass(eq=False, repr=False)
class Solution:
    """One solved problem.

    `values` (by variable), `multipliers` (by constraint), `prices` and `residuals` (by coupling) hold a
    float where the thing has no time, and otherwise a Series indexed by "time".

    `history` has a row a round, indexed by "round" from 1: `objective`, `residual` (the largest scaled
    coupling residual), `gap` (the largest scaled distance from a target) and `step` (a word for what the
    coordinator did next).
    """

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
    _solved: Any = None  # what export needs to write the problems; a loaded solution has none

    def __eq__(self, other: object) -> bool:
        return same_fields(self, other, ignore="_solved") if isinstance(other, Solution) else NotImplemented

    def __repr__(self) -> str:
        from dmpc_pyomo.results.overview import solution_headline

        return f"<Solution of {self._outline.name!r} by {self.strategy!r}: {solution_headline(self)}>"

    def _repr_html_(self) -> str:
        from dmpc_pyomo.results.overview import solution_html

        return solution_html(self)
