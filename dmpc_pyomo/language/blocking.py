"""The samples in which inputs may move, from a control horizon or the lengths of its blocks."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from dmpc_pyomo import _arguments as check
from dmpc_pyomo._errors import DmpcError


def checked_control_horizon(horizon: int, control_horizon: Any) -> int | list[int]:
    """A number of samples, or the lengths over which the inputs hold."""
    if control_horizon is None:
        return horizon
    if not (isinstance(control_horizon, list | tuple | range) or np.ndim(control_horizon)):
        moves = check.whole_number("control_horizon", control_horizon, check.MAX_HORIZON)
        if moves > horizon:
            raise DmpcError(f"control_horizon ({moves}) is longer than the horizon ({horizon}). Shorten it.")
        return moves
    lengths = [check.whole_number("A block of control_horizon", one, check.MAX_HORIZON) for one in control_horizon]
    if not lengths:
        raise DmpcError("control_horizon has no blocks. Give their lengths in samples, such as [1, 3, 4].")
    if sum(lengths) > horizon:
        raise DmpcError(
            f"The blocks of control_horizon take {sum(lengths)} samples, and the horizon has {horizon}. Shorten them."
        )
    return lengths


def move_starts(horizon: int, control_horizon: Any) -> list[int]:
    checked = checked_control_horizon(horizon, control_horizon)
    lengths = [1] * checked if isinstance(checked, int) else checked
    return list(itertools.accumulate(lengths[:-1], initial=0))


def own_starts(starts: list[int], period: int, horizon: int) -> list[int]:
    """For a slower subsystem, those of its own samples into which any of the flowsheet's moves falls."""
    own = dict.fromkeys(start // period for start in starts)
    return [start for start in own if start < horizon]
