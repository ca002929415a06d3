"""All that one sample decided. Simulations, exports and the live service read this, and nothing behind it."""

from __future__ import annotations

from dataclasses import dataclass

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
