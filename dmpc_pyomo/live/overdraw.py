"""Notices that the plant overdraws a shared limit which the set-points keep, as when a valve sticks open."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from dmpc_pyomo.live.judge import Range
from dmpc_pyomo.live.shared_limits import Excess, SharedLimits

# Of a limit's terms, which are three times a capacity that is in full use. Flow meters are right to about 2 %.
_METERS_ERROR = 0.02 / 3
_PATIENCE = 5  # samples; valves that only differ in their lags have caught up by then


class OverdrawWatch:
    """Inputs go by their positions in the problem, as in a move's vector."""

    def __init__(self) -> None:
        self._overdrawn_for = 0  # samples in a row

    def relieved(
        self, planned: np.ndarray, gaps: np.ndarray, ends: Mapping[int, Range], excess: Excess
    ) -> tuple[np.ndarray, int | None]:
        """The move, cut if that is needed and breaks no other limit, and the input that is most to blame, if any.

        Args:
            planned: The controller's move.
            gaps: How far the read-backs lie above their set-points.
            ends: How far the inputs can go that may give way.
            excess: For a move, how far it is past each limit, and the size of each limit's terms.
        """
        limits = SharedLimits(excess, planned, {})
        is_overdrawn = limits.overrun(planned + gaps) > _METERS_ERROR
        self._overdrawn_for = self._overdrawn_for + 1 if is_overdrawn else 0
        if self._overdrawn_for < _PATIENCE:
            return planned, None
        to_blame = min(np.flatnonzero(gaps).tolist(), key=lambda at: limits.overrun(planned + _without(gaps, at)))
        cut = SharedLimits(lambda move: excess(move + gaps), planned, {}, strict=True).relieved(planned, ends)
        return planned if limits.overrun(cut) else cut, to_blame


def _without(gaps: np.ndarray, at: int) -> np.ndarray:
    others = gaps.copy()
    others[at] = 0.0
    return others
