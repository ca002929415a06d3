"""Ranked limits reach the solvers as soft ones, each moved out by an *allowance* that is a parameter.

`coordination/ranks.py` finds the allowances, by a sequence of solves. Variables and rows stay as declared, so the way
back has nothing to do.
"""

from __future__ import annotations

import logging

from dmpc_pyomo._errors import DmpcError, listing
from dmpc_pyomo._text import counted
from dmpc_pyomo.compiler.penalties import SoftLimit
from dmpc_pyomo.compiler.problem import Problem
from dmpc_pyomo.compiler.rewrites.chain import Rewrite

_log = logging.getLogger("dmpc_pyomo")


class RankedLimits(Rewrite):
    """The tapes already have the allowances."""

    feature = "ranks"

    def __init__(self, limits: list[SoftLimit], has_branches: bool) -> None:
        ranked = [limit.softening for limit in limits if limit.softening.rank]
        self._names = [softening.name.removesuffix(".slack") for softening in ranked]
        self._owners = [limit.subsystem for limit in limits if limit.softening.rank]
        self._ranks = {softening.rank for softening in ranked}
        if ranked and has_branches:
            raise DmpcError(
                f"A plant with an Uncertain cannot have ranked limits, such as '{self._names[0]}', since each branch "
                "would give up others. Use soft= with penalties, or make the Uncertain a Param."
            )

    def accepts(self, problem: Problem) -> bool:
        return bool(self._names)

    def apply(self, problem: Problem) -> Problem:
        fastest = min(local.period for local in problem.subsystems)
        periods = [problem.subsystems[owner].period for owner in self._owners]
        slow = [name for name, period in zip(self._names, periods, strict=True) if period > fastest]
        if slow:
            _log.warning(
                "The ranks of %s count only in their subsystems' own samples, and faster subsystems may break those "
                "limits in between. If they must not, make the limits hard, or give all one sample_time.",
                listing(slow),
            )
        return problem

    def refusal(self, strategy: str) -> str:
        return (
            f"'{strategy}' cannot keep to the ranks of limits, which {listing(self._names)} have. Use the strategy "
            "'price' or 'centralized'."
        )

    def summary(self) -> str:
        return f"It has {counted(len(self._names), 'ranked limit')}, in {counted(len(self._ranks), 'rank')}."
