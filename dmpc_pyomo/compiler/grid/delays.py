"""Delayed quantities as weighted sums of their values at the grid's points.

Points are counted as in the flowsheet's time, and go on backwards from 0: with n points a sample, the sample
before the first has the points 1 - n to 0. Times are in samples, and a phase is the time within a sample.
"""

from __future__ import annotations

import functools
import math

import numpy as np
from numpy.polynomial.legendre import leggauss

from dmpc_pyomo.language.collocation import lagrange, radau
from dmpc_pyomo.language.index.model_index import Family, ModelIndex

Taps = list[tuple[float, int]]  # weights and points

INSTANT = 1e-9  # a stretch of a sample that is too short to matter
AT_START = (0.0, 0.0, INSTANT)  # as a row of `cells`
_NEGLIGIBLE_WEIGHT = 1e-13


def is_stepwise(quantity: Family) -> bool:
    """Whether a quantity has one value a sample."""
    return quantity.held or quantity.discrete


def support(quantity: Family, per_sample: int) -> tuple[np.ndarray, np.ndarray]:
    """The phases that define a quantity's course over a sample, and their points counted from the sample's start."""
    if is_stepwise(quantity):
        return np.ones(1), np.array([per_sample])
    first = 0 if quantity.kind == "state" else 1
    return np.append(0.0, radau(per_sample).nodes)[first:], np.arange(first, per_sample + 1)


@functools.cache
def cells(per_sample: int) -> np.ndarray:
    """For each point of a sample, its phase and the stretch over which a step is averaged.

    The stretches are as long as the quadrature's weights, so a step that passes through algebraic variables or links
    keeps its integral. The end of a sample is read exactly, as costs and discrete equations are taken there.
    """
    rule = radau(per_sample)
    ends = np.cumsum(rule.weights)
    table = np.column_stack([rule.nodes, ends - rule.weights, ends])
    table[-1] = 1.0, 1.0 - INSTANT, 1.0
    return table


def _in_sample(model_index: ModelIndex, quantity: Family, sample: int, weights: np.ndarray) -> Taps:
    points = sample * model_index.per_sample + support(quantity, model_index.per_sample)[1]
    return [tap for tap in zip(weights.tolist(), points.tolist(), strict=True) if abs(tap[0]) > _NEGLIGIBLE_WEIGHT]


def taps_at(model_index: ModelIndex, delayed: Family, time: float) -> Taps:
    """The delayed quantity at a time."""
    quantity = delayed.source
    sample = math.ceil(time - delayed.delay - INSTANT) - 1
    phases = support(quantity, model_index.per_sample)[0]
    return _in_sample(model_index, quantity, sample, lagrange(phases, np.array([time - delayed.delay - sample]))[0])


def taps(model_index: ModelIndex, delayed: Family, point: int) -> Taps:
    """The delayed quantity at a point."""
    if point == 0:
        return taps_at(model_index, delayed, 0.0)
    sample, node = divmod(point - 1, model_index.per_sample)
    phase, start, end = cells(model_index.per_sample)[node]
    whole, fraction = divmod(delayed.delay, 1)
    if not (is_stepwise(delayed.source) and start < fraction < end):
        return taps_at(model_index, delayed, sample + ((start + end) / 2 if is_stepwise(delayed.source) else phase))
    newer = (sample + 1 - int(whole)) * model_index.per_sample
    share = float((end - fraction) / (end - start))
    return [(1 - share, newer - model_index.per_sample), (share, newer)]


def _quadrature(per_sample: int, node: int, start: float, end: float) -> tuple[np.ndarray, np.ndarray]:
    """Phases and weights for the part of a stretch in one node's value, when a course is projected on the grid.

    The projection keeps the course's moments, so a sample's end is as accurate with a jump inside as with none.
    """
    rule = radau(per_sample)
    (roots, weights) = leggauss(per_sample + 1)
    phases = start + (end - start) * (roots + 1) / 2
    return phases, (end - start) / 2 * weights * lagrange(rule.nodes, phases)[:, node] / rule.weights[node]


@functools.lru_cache(maxsize=256)
def stretches(per_sample: int, node: int, jumps: tuple[float, ...]) -> list[tuple[float, float]]:
    """A sample cut at the phases `jumps`: each stretch's middle, and its share of a differential equation at a node."""
    edges = zip((0.0, *jumps), (*jumps, 1.0), strict=True)
    return [((start + end) / 2, float(_quadrature(per_sample, node, start, end)[1].sum())) for start, end in edges]


def projected_taps(model_index: ModelIndex, delayed: Family, point: int) -> Taps:
    """A delayed state or interaction, which may bend or jump where a sample began, in a differential equation."""
    sample, node = divmod(point - 1, model_index.per_sample)
    whole, fraction = divmod(delayed.delay, 1)
    own = support(delayed.source, model_index.per_sample)[0]
    found = []
    for back, start, end in (1, 0.0, fraction), (0, fraction, 1.0):
        phases, weights = _quadrature(model_index.per_sample, node, start, end)
        earlier = sample - int(whole) - back
        found += _in_sample(model_index, delayed.source, earlier, weights @ lagrange(own, phases - fraction + back))
    return found
