"""What a planner is built with, and what it is asked in each solve."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dmpc_pyomo.owner.plan import Plan


@dataclass(frozen=True)
class SolverOptions:
    """The user's arguments of the same names: what solves the subsystems, and where."""

    solver: str | None = None
    solver_options: Mapping[str, Any] | None = None
    workers: int | None = None
    client: Any = None


IN_PROCESS = SolverOptions()


@dataclass(frozen=True, eq=False)
class PlanRequest:
    parameters: np.ndarray
    modes: np.ndarray  # of each subsystem
    fallback: Plan  # what a frozen subsystem follows
    started: float  # by time.perf_counter
    deadline: float | None = None  # in seconds from then, beside the strategy's own
    may_relax: bool = False  # whether hard state limits give way when they cannot be met
    must_return: bool = False  # whether an error in the strategy is a failed solve, and is not raised
    is_trial: bool = False  # as in a `CoordinationRequest`
    # Of some holding subsystems, the variables and then inequalities whose limits count all the same.
    kept: dict[int, np.ndarray] = field(default_factory=dict)
