"""A subsystem's own optimisation under the strategies that are defined on the plant-wide model."""

from __future__ import annotations

import numpy as np

from dmpc_pyomo.protocol.messages import OwnBarrier, OwnQp
from dmpc_pyomo.solvers.qp.dense import least_step
from dmpc_pyomo.solvers.qp.log_barrier import minimise_barrier


def proposal(problem: OwnQp | OwnBarrier) -> np.ndarray | None:
    """The best step in the subsystem's own decisions, or None if it finds none."""
    return least_step(**vars(problem)) if isinstance(problem, OwnQp) else minimise_barrier(**vars(problem))
