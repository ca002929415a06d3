"""The Shell heavy oil fractionator: three by three with dead times, and bounds that bind all three (Scherer et al.).

The paper gives neither the initial state nor the bounds, so those are our choice.
"""

from __future__ import annotations

import dmpc_pyomo as dmpc
from dmpc_pyomo.models import TransferMatrix, partition

__all__ = ["build"]

# A row an output: the gain, the time constant and the dead time, in minutes.
_CHANNELS = [
    [(4.05, 50, 27), (1.77, 60, 28), (5.88, 50, 27)],
    [(5.39, 50, 18), (5.72, 60, 14), (6.90, 40, 15)],
    [(4.38, 33, 20), (4.42, 44, 22), (7.20, 19, 0)],
]


def build(horizon: int = 30) -> dmpc.Flowsheet:
    """The outputs start at (1, 1, 0.1), and are to return to zero. Variables are deviations."""
    inputs = ["u1", "u2", "u3"]
    outputs = ["y1", "y2", "y3"]
    entries = [[(gain, [lag, 1], delay) for gain, lag, delay in row] for row in _CHANNELS]
    return partition(
        TransferMatrix(entries, inputs=inputs, outputs=outputs),
        [([u], [y]) for u, y in zip(inputs, outputs, strict=True)],
        sample_time=4,
        horizon=horizon,
        # The paper's cost has a factor 1/2.
        output_weight=1 / 2,
        input_weight=1 / 2,
        input_bounds=(-0.2, 0.2),
        output_bounds={"y1": (-1, 1), "y2": (-1, 1), "y3": (-0.05, 1)},
        initial_state={"y1/u1": 1, "y2/u2": 1, "y3/u3": 0.1},
        name="shell_fractionator",
        time_unit="min",
        steps=30,
    )
