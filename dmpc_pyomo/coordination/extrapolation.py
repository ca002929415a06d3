"""The extrapolation of the warm start.

A shifted plan needs much the same correction sample after sample, most of all near the end of the horizon. So
when the last two corrections agree, the last is applied in advance: by the coordinator to its prices and targets,
and by each subsystem to its own plan.
"""

from __future__ import annotations

import numpy as np

from dmpc_pyomo.coordination.rounds import Memory
from dmpc_pyomo.protocol.rows import CouplingRows
from dmpc_pyomo.solvers.magnitudes import one_for_zero

_DRIFTING = ("prices", "targets")
_LEAST_COSINE = 0.7  # between two corrections that agree
_MOST_GROWTH = 2.0  # a correction that grew by more was a jolt, such as a new set-point


def no_extrapolation() -> Memory:
    return {"share": np.array(0.0)}


def extrapolated(memory: Memory, extrapolation: Memory, share: float) -> Memory:
    return memory | {name: memory[name] + share * extrapolation[name] for name in _DRIFTING if share}


def learnt_extrapolation(rows: CouplingRows, start: Memory, solved: Memory, before: Memory) -> Memory:
    """The correction that a solve made to its shifted start, and the share of it to expect again."""
    if not all(name in memory for name in _DRIFTING for memory in (solved, start)):
        return no_extrapolation()
    extrapolation = {name: solved[name] - start[name] for name in _DRIFTING}
    share = 0.0
    if "targets" in before:
        sizes = one_for_zero(rows.runs.level(rows.total(np.abs(solved["targets"]))))[rows.row]
        now = extrapolation["targets"] / sizes
        then = before["targets"] / sizes
        overlap = float(now.dot(then))
        earlier = float(then.dot(then))
        if _LEAST_COSINE * (float(now.dot(now)) * earlier) ** 0.5 < overlap < _MOST_GROWTH * earlier:
            share = min(overlap / earlier, 1.0)
    return extrapolation | {"share": np.array(share)}
