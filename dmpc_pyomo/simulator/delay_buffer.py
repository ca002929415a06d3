"""The recent course of the delayed quantities of a simulated plant, for integration by the method of steps."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import leggauss

from dmpc_pyomo.compiler.dae.dynamics import Lag
from dmpc_pyomo.compiler.grid.delays import INSTANT
from dmpc_pyomo.language.collocation import lagrange

# A segment's course is the polynomial through its Gauss points, none of which lies on a jump at its ends.
NODES, WEIGHTS = (leggauss(6)[0] + 1) / 2, leggauss(6)[1] / 2
TO_POWERS = np.linalg.inv(np.vander(NODES))  # from values at the nodes to coefficients, the highest first
_LEAST_SEGMENTS = 4  # a sample, which follows a lag of a tenth of a sample to about 1e-5
_MOST_SEGMENTS = 200  # a sample; a shorter delay than one of these is taken to be as long
_MOST_JUMPS = 24  # a sample; the echoes of more are left to the polynomials
_ECHOES = 3  # each pass through a delay and a state smooths a jump by one derivative


def segments(delays: list[float], lags: list[Lag], is_continuous: bool) -> list[tuple[float, float]]:
    """A sample cut at each phase where a delayed quantity may jump, into parts that are no longer than any lag."""
    fractions = {round(delay % 1, 9) for delay in delays} | {0.0}
    jumps = fractions
    for _ in range(_ECHOES if lags else 0):
        echoed = {round((jump + fraction) % 1, 9) % 1 for jump in jumps for fraction in fractions}
        jumps = echoed if len(echoed) <= _MOST_JUMPS else jumps
    longest = max(
        min([1 / _LEAST_SEGMENTS if lags and is_continuous else 1.0, *(lag.delay for lag in lags)]), 1 / _MOST_SEGMENTS
    )
    edges = [0.0]
    for jump in [*sorted(jumps), 1.0]:
        if jump - edges[-1] > 10 * INSTANT:
            edges += np.linspace(edges[-1], jump, math.ceil((jump - edges[-1]) / longest - INSTANT) + 1)[1:].tolist()
    return list(itertools.pairwise([*edges[:-1], 1.0]))


@dataclass(eq=False)
class DelayBuffer:
    """Times are in samples, and the present sample starts at 0."""

    edges: np.ndarray
    values: np.ndarray  # by segment, node and lag

    @classmethod
    def recalled(cls, lags: list[Lag], parameters: np.ndarray) -> DelayBuffer:
        """From the history that is kept in the parameters."""
        depth = max(len(lag.history) for lag in lags)
        values = np.empty((depth, len(NODES), len(lags)))
        for column, lag in enumerate(lags):
            rows = np.minimum(np.arange(depth), len(lag.history) - 1)[::-1]
            values[:, :, column] = parameters[lag.history[rows]] @ lagrange(lag.phases, NODES).T
        return cls(np.arange(-depth, 1.0), values)

    def at(self, times: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The value of each column at the time in the same place."""
        parts = np.clip(np.searchsorted(self.edges, times) - 1, 0, len(self.values) - 1)
        within = np.clip((times - self.edges[parts]) / (self.edges[parts + 1] - self.edges[parts]), 0, 1)
        weights = lagrange(NODES, within.ravel()).reshape(*times.shape, -1)
        return (weights * self.values[parts, :, columns]).sum(axis=-1)

    def extended(self, end: float, values: np.ndarray) -> DelayBuffer:
        return DelayBuffer(np.append(self.edges, end), np.concatenate([self.values, values[None]]))

    def shifted(self, depth: float) -> DelayBuffer:
        """After a sample has passed, without what lies more than `depth` back."""
        first = max(int(np.searchsorted(self.edges, 1 - depth)) - 1, 0)
        return DelayBuffer(self.edges[first:] - 1, self.values[first:])
