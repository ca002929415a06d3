"""All that one sample decided. Simulations, exports and the live service read this, and nothing behind it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from dmpc_pyomo.control.move import Move
from dmpc_pyomo.owner.plan import SolveResult
from dmpc_pyomo.owner.prediction import PlanTable
from dmpc_pyomo.protocol.status import Trouble


@dataclass(frozen=True, eq=False)
class SampleResult:
    sample: int  # its number, from 0
    move: Move  # what the user is given
    inputs: np.ndarray  # the move's, in the problem's order
    troubles: tuple[Trouble, ...]  # of which the move's status and reason are made
    parameters: np.ndarray  # that it was solved with: its states, its signals and the inputs before it
    row_prices: np.ndarray  # of each declared coupling at each time
    solve: SolveResult
    plan: PlanTable

    def given_up(self) -> list[list[Any]]:
        """Plain rows for a record, one for each side of a limit that the plan passes.

        A row has the name, the side, the violation within this sample, and the largest in the horizon.
        """
        worst: dict[tuple[str, str], list[float]] = {}
        for limit in self.plan.given_up():
            now, planned = worst.get((limit.name, limit.side), (0.0, 0.0))
            now = max(now, limit.violation) if limit.is_first else now
            worst[limit.name, limit.side] = [now, max(planned, limit.violation)]
        return [[*key, *violations] for key, violations in worst.items()]
