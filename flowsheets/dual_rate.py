"""Two fast and two slow linear subsystems, sampled every minute and every two (after Marcos)."""

from __future__ import annotations

import numpy as np
from scipy.linalg import expm

import dmpc_pyomo as dmpc
from dmpc_pyomo.models import StateSpace, partition

__all__ = ["build"]

# The fast group. The slow one has the same matrices, divided by 5.
_A = np.array([[-0.5, 0.1, 0.2, 0], [0, -0.4, 0, 0.1], [0.2, 0, -0.6, 0.1], [0, 0.1, 0, -0.5]])
_OWN_INPUTS = np.array([[0.5, 0, 0.2], [0.1, 0.4, 0], [0.3, 0, 0.5], [0, 0.1, 0.2]])
_OTHER_INPUTS = np.array([[0.2, 0, 0], [0, 0, 0.1], [0, 0.1, 0], [0.1, 0, 0]])
_SLOWER = 5


def build(horizon: int = 15, control_horizon: int = 4) -> dmpc.Flowsheet:
    """The horizons count each subsystem's own samples. xf1 is to rise by 1, and xs1 by 0.5."""
    outputs = [f"x{group}{number}" for group in "fs" for number in range(1, 5)]
    inputs = [f"u{group}{number}" for group in "fs" for number in range(1, 4)]
    carried = [f"next_{name}" for name in outputs[4:]]
    model = StateSpace(*_matrices(), sample_time=1, inputs=inputs, outputs=outputs, states=outputs + carried)
    subsystems = {
        "fast1": (["uf1", "uf2"], ["xf1", "xf2"]),
        "fast2": (["uf3"], ["xf3", "xf4"]),
        "slow1": (["us1", "us2"], ["xs1", "xs2"]),
        "slow2": (["us3"], ["xs3", "xs4"]),
    }
    return partition(
        model,
        subsystems,
        sample_time=[1, 1, 2, 2],
        horizon=horizon,
        control_horizon=min(control_horizon, horizon),
        setpoint={"xf1": 1, "xs1": 0.5},
        # The thesis's cost has a factor 1/2.
        output_weight=np.array([10, 5, 1, 1, 20, 1, 1, 1]) / 2,
        move_weight=np.array([10, 10, 10, 20, 20, 20]) / 2,
        unmeasured=carried,
        uncoordinated="nominal",
        name="dual_rate",
        time_unit="min",
        steps=60,
    )


def _matrices() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The slow group is lifted: it steps two minutes at once, by way of a state that carries the step's first half.

    The plant is the same either way. But a decentralized slow controller then has its part of the two-minute model.
    """
    fast, fast_inputs = _one_minute(_A, np.hstack([_OWN_INPUTS, _OTHER_INPUTS]))
    slow, slow_inputs = _one_minute(_A / _SLOWER, np.hstack([_OTHER_INPUTS, _OWN_INPUTS]) / _SLOWER)
    zero = np.zeros_like(_A)
    a = np.block([[fast, zero, zero], [zero, zero, np.eye(4)], [zero, slow @ slow, zero]])
    return a, np.vstack([fast_inputs, slow_inputs, slow @ slow_inputs]), np.eye(8, 12)


def _one_minute(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    held = expm(np.vstack([np.hstack([a, b]), np.zeros((6, 10))]))
    return held[:4, :4], held[:4, 4:]
