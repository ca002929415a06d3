"""The rule for a sample in which some subsystems are not due to move, in one controller or among agents.

Those subsystems predict with their inputs held to the end of the horizon. That may leave the others no room, though
the held inputs will soon move. They are then taken to follow their last plans instead.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from dmpc_pyomo.coordination.rounds import CoordinationResult
from dmpc_pyomo.protocol.messages import Mode
from dmpc_pyomo.protocol.rows import CouplingRows

_Result = TypeVar("_Result", bound=CoordinationResult)


def stale_prices(rows: CouplingRows, has_just_moved: np.ndarray) -> np.ndarray:
    """The rows whose last prices are no start, given the subsystems that have just begun to hold.

    Those prices were balanced by a subsystem's own cost. Without it, they would drive it out of its domain.
    """
    return rows.is_link & (rows.total(has_just_moved[rows.owner]) > 0)


def solve_while_holding(
    solve: Callable[[np.ndarray, bool], _Result], modes: np.ndarray, obstacle: str = ""
) -> tuple[_Result, str]:
    """The result, and why the last plans were assumed if they were.

    `solve` takes the modes, and whether hard limits may give way. `obstacle` is a reason not to try held inputs.
    """
    is_holding = modes == Mode.HOLDING
    if not is_holding.any():
        return solve(modes, True), ""
    history = []
    if not obstacle:
        held = solve(modes, False)
        if not (held.has_failed or held.failures):
            return held, ""
        history = held.history
        obstacle = held.reason or next(iter(held.failures.values())).reason or "a subsystem has no plan"
    assumed = solve(np.where(is_holding, Mode.FROZEN, modes), True)
    return replace(assumed, history=history + assumed.history), obstacle
