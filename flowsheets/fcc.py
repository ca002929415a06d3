"""A fluid catalytic cracker as a 7 by 6 step-response model in two subsystems (Marcos).

The regulatory loops are a reconstruction. Which inputs the first two belong to is inferred; the denominator of the
fourth, and that the sixth has none, are guesses.
"""

from __future__ import annotations

from typing import Any

import numpy as np

import dmpc_pyomo as dmpc
from dmpc_pyomo.models import TransferMatrix, partition

__all__ = ["build"]

# By (output, input): the gain, the rest of the numerator, the denominator and the dead time.
_PROCESS: dict[tuple[int, int], tuple[float, list[float], list[float], float]] = {
    (1, 1): (0.097, [1.7, 1], [19, 6.5, 1], 2),
    (1, 2): (-0.87, [1], [13, 4.9, 1], 2),
    (1, 3): (-0.092, [0.25, 1], [3.7, 4.7, 1], 3),
    (1, 4): (0.026, [1], [12, 1], 7),
    (1, 5): (-0.074, [4.8, 1], [9.3, 3.4, 1], 0),
    (1, 6): (-0.48, [1, 0], [48, 14, 1], 12),
    (2, 2): (0.55, [1], [27, 8.7, 1], 4),
    (2, 3): (0.55, [1], [10, 4.9, 1], 4),
    (2, 5): (0.74, [1.7, 1], [11, 7.3, 1], 2),
    (2, 6): (0.36, [1], [33, 6.5, 1], 11),
    (3, 2): (0.14, [1], [46, 8.5, 1], 11),
    (3, 3): (0.14, [1], [46, 8.5, 1], 6),
    (3, 5): (0.27, [16, 1], [53, 23, 1], 0),
    (3, 6): (0.015, [12, 1], [66, 27, 1], 9),
    (4, 2): (0.25, [1], [17, 7, 1], 11),
    (4, 3): (0.25, [1], [3, 1], 7),
    (4, 5): (0.70, [1], [3, 1], 0),
    (4, 6): (0.079, [6.3, 1], [24, 12, 1], 10),
    (5, 2): (0.66, [1], [2.5, 1], 1),
    (5, 3): (0.66, [1], [2.5, 1], 1),
    (5, 4): (-0.9, [1], [6, 1], 10),
    (5, 5): (1, [1], [2, 1], 0),
    (5, 6): (-0.54, [1], [9, 1], 11),
    (6, 2): (-0.84, [1], [6.1, 1], 1),
    (6, 3): (-0.90, [1], [1.5, 1], 0),
    (6, 4): (0.35, [1], [5, 1], 10),
    (6, 5): (-1, [0.64, 1], [13, 7, 1], 0),
    (6, 6): (0.23, [0.5, 1], [3.6, 11, 1], 14),
    (7, 2): (0.81, [1], [6, 1], 0),
    (7, 3): (0.90, [1], [1, 1], 0),
    (7, 4): (-0.35, [1], [5, 1], 10),
    (7, 5): (0.80, [1], [1], 0),
    (7, 6): (-0.26, [1], [7.1, 1], 18),
}
# By input: the numerator, denominator and dead time of its regulatory loop.
_LOOPS: dict[int, tuple[list[float], list[float], float]] = {
    1: ([1], [3.375, 5.25, 1], 0),
    2: ([1], [1, 1], 0),
    3: ([1], [1.7, 2.1, 1], 0),
    4: ([3.3, 1], [40, 13, 1], 1),
    5: ([0.64, 1], [13, 7, 1], 0),
    6: ([1], [1], 0),
}
_WITHOUT_LOOP = {(5, 5), (6, 5)}


def build(horizon: int = 50, control_horizon: int = 5, coefficients: int = 110) -> dmpc.Flowsheet:
    """y1 is to rise by 0.5. Variables are deviations, and time is in minutes."""
    inputs = [f"u{j}" for j in range(1, 7)]
    outputs = [f"y{i}" for i in range(1, 8)]
    entries = [[_entry(i, j) for j in range(1, 7)] for i in range(1, 8)]
    return partition(
        TransferMatrix(entries, inputs=inputs, outputs=outputs).step_response(1, coefficients),
        [(inputs[:3], outputs[:3]), (inputs[3:], outputs[3:])],
        horizon=horizon,
        control_horizon=min(control_horizon, horizon),
        setpoint={"y1": 0.5},
        # The thesis's cost has a factor 1/2.
        output_weight=np.array([5, 10, 5, 5, 5, 5, 0.001]) / 2,
        move_weight=100 / 2,
        name="fcc",
        time_unit="min",
        steps=60,
    )


def _entry(output: int, column: int) -> Any:
    if (output, column) not in _PROCESS:
        return 0
    gain, numerator, denominator, delay = _PROCESS[output, column]
    loop = ([1.0], [1.0], 0.0) if (output, column) in _WITHOUT_LOOP else _LOOPS[column]
    return gain * np.polymul(numerator, loop[0]), np.polymul(denominator, loop[1]), delay + loop[2]
