"""Ranked limits reach the solvers as soft ones, each moved out by an *allowance* that is a parameter.

`coordination/ranks.py` finds the allowances, by a sequence of solves. Variables and rows stay as declared, so the way
back has nothing to do.
"""

from __future__ import annotations

import logging
from typing import NamedTuple

from dmpc_pyomo._errors import DmpcError, listing
from dmpc_pyomo._text import counted
from dmpc_pyomo.compiler.problem import Problem
from dmpc_pyomo.compiler.rewrites.chain import Rewrite

_log = logging.getLogger("dmpc_pyomo")


class RankedLimit(NamedTuple):
    name: str
    subsystem: int
    rank: int


class RankedLimits(Rewrite):
    """The tapes already have the allowances."""

    feature = "ranks"

    def __init__(self, limits: list[RankedLimit], has_branches: bool) -> None:
        self._limits = limits
        if limits and has_branches:
            raise DmpcError(
                f"A plant with an Uncertain cannot have ranked limits, such as '{limits[0].name}', since each branch "
                "would give up others. Use soft= with penalties, or make the Uncertain a Param."
            )

    def accepts(self, problem: Problem) -> bool:
        return bool(self._limits)

    def apply(self, problem: Problem) -> Problem:
        fastest = min(local.period for local in problem.subsystems)
        slow = [limit.name for limit in self._limits if problem.subsystems[limit.subsystem].period > fastest]
        if slow:
            _log.warning(
                "The ranks of %s count only in their subsystems' own samples, and faster subsystems may break those "
                "limits in between. If they must not, make the limits hard, or give all one sample_time.",
                listing(slow),
            )
        return problem

    def refusal(self, strategy: str) -> str:
        names = listing(limit.name for limit in self._limits)
        return (
            f"'{strategy}' cannot keep to the ranks of limits, which {names} have. Use the strategy "
            "'price' or 'centralized'."
        )

    def summary(self) -> str:
        ranks = {limit.rank for limit in self._limits}
        return f"It has {counted(len(self._limits), 'ranked limit')}, in {counted(len(ranks), 'rank')}."
