"""The Newell-Lee evaporator as a discrete state-space model in two subsystems (Marcos)."""

from __future__ import annotations

import dmpc_pyomo as dmpc
from dmpc_pyomo.models import StateSpace, partition

__all__ = ["build"]

_A = [[1, 0.0975, 0.3692], [0, 0.9048, 0], [0, -0.0096, 0.9467]]
_B = [[-0.1050, 0.3795, -0.0014], [-0.0952, 0, 0], [0.0005, 0.0359, -0.0073]]


def build(
    horizon: int = 30,
    control_horizon: int = 5,
    uncoordinated: str = "nominal",
    state_limit: float | None = None,
    rate_limit: float | None = None,
) -> dmpc.Flowsheet:
    """The level L2 is to rise by 1. Variables are deviations, and time is in minutes."""
    return partition(
        StateSpace(_A, _B, sample_time=1, states=["L2", "X2", "P2"], inputs=["F2", "P100", "F200"]),
        [(["F2", "P100"], ["L2", "X2"]), (["F200"], ["P2"])],
        horizon=horizon,
        control_horizon=min(control_horizon, horizon),
        setpoint={"L2": 1},
        # The thesis's cost has a factor 1/2.
        output_weight=1 / 2,
        move_weight=100 / 2,
        state_bounds=None if state_limit is None else (-state_limit, state_limit),
        rate_limit=rate_limit,
        uncoordinated=uncoordinated,
        name="evaporator",
        time_unit="min",
        steps=100,
    )
