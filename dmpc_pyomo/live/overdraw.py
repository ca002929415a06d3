"""Notices that the plant breaks a limit on its inputs which their set-points keep, as when a valve sticks open."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from dmpc_pyomo.live.health import Fault, Kind
from dmpc_pyomo.live.inputs import Inputs
from dmpc_pyomo.live.shared_limits import Excess, SharedLimits

_METERS_ERROR = 0.03  # of its reading; a sound flow meter may be 2 % off, and has its noise
_PATIENCE = 10  # samples; valves that only differ in their lags have caught up by then
_PATIENCE_IF_STUCK = 5  # which is longer than an actuator's dead time


class _Pin(NamedTuple):
    limit: str  # that the input has broken
    is_above: bool  # its set-point


class OverdrawWatch:
    """An input that is stuck and to blame is pinned: no plan takes it nearer to its set-point than it is."""

    def __init__(self, inputs: Inputs, names: Sequence[str], limit_names: Sequence[str]) -> None:
        self._inputs = inputs
        self._names = names
        self._limit_names = limit_names
        self._overdrawn_for = 0  # samples in a row
        self._pins: dict[str, _Pin] = {}

    def pins(self) -> dict[str, tuple[float, float]]:
        """The values that a plan may give to the pinned inputs."""
        ranges = {}
        for name in self._pins.keys() & self._inputs.meters.stuck():
            read_back = self._inputs.applied[name]
            is_above = self._inputs.meters.gaps[name] > 0
            if is_above == self._pins[name].is_above:
                ranges[name] = (read_back, np.inf) if is_above else (-np.inf, read_back)
        return ranges

    def watch(self, planned: np.ndarray, excess: Excess) -> list[Fault]:
        """Take a sample's move. The read-backs are expected to stay as far off their set-points as they are."""
        pinned = self.pins()
        self._pins = {name: pin for name, pin in self._pins.items() if name in pinned}
        faults = [_fault(name, pin.limit, "is stuck, and is planned around for") for name, pin in self._pins.items()]
        gaps = self._gaps_beyond_errors(pinned)
        limits = SharedLimits(excess, planned, {})
        self._overdrawn_for = self._overdrawn_for + 1 if limits.overrun(planned + gaps) else 0
        if self._overdrawn_for < _PATIENCE_IF_STUCK:
            return faults
        at = min(np.flatnonzero(gaps).tolist(), key=lambda one: limits.overrun(planned + _without(gaps, one)))
        name = self._names[at]
        limit = self._limit_names[limits.most_broken(planned + gaps)]
        if name in self._inputs.meters.stuck():
            self._pins[name] = _Pin(limit, is_above=gaps[at] > 0)
        elif self._overdrawn_for < _PATIENCE:
            return faults
        return [*faults, _fault(name, limit, "stays off its set-point, so that the plant breaks")]

    def _gaps_beyond_errors(self, pinned: Collection[str]) -> np.ndarray:
        """A plan has counted on the gaps of the `pinned` inputs already."""
        gaps = self._inputs.meters.gaps
        vector = np.array([0.0 if name in pinned else gaps.get(name, 0.0) for name in self._names])
        errors = _METERS_ERROR * np.abs([self._inputs.applied[name] for name in self._names])
        return vector - np.clip(vector, -errors, errors)


def _without(gaps: np.ndarray, at: int) -> np.ndarray:
    others = gaps.copy()
    others[at] = 0.0
    return others


def _fault(name: str, limit: str, what: str) -> Fault:
    return Fault(Kind.SUSPECT, f"'{name}' {what} '{limit}'", name)
