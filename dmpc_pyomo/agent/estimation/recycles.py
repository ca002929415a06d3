"""Estimators that are each stable may still feed one another's errors round a loop of links."""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag
from scipy.sparse.csgraph import connected_components

from dmpc_pyomo._errors import DmpcError, listing
from dmpc_pyomo.agent.estimation.kalman import KalmanFilter

_GROWTH = 1.001  # over one sample
_LARGEST = 1500  # estimates and published values in a loop; the test is dense
_SETTLING = 300  # samples, for the gains
_LONGEST_CYCLE = 120  # samples until all of a loop are due together


def check_recycles(filters: list[KalmanFilter], views: list[list[np.ndarray]], periods: list[int]) -> None:
    """Refuse a loop whose errors grow both at the initial values and a little off them."""
    for loop in _loops(filters):
        own = [filters[index] for index in loop]
        own_periods = [periods[index] for index in loop]
        size = sum(len(one.mean) + len(one.member.gives) for one in own)
        if size > _LARGEST or math.lcm(*own_periods) > _LONGEST_CYCLE:
            continue
        if _growing(loop, own, [views[index][0] for index in loop], own_periods) and (
            names := _growing(loop, own, [views[index][-1] for index in loop], own_periods)
        ):
            raise DmpcError(
                f"The subsystems {listing(one.member.name for one in own)} are not detectable together: an error in "
                f"{listing(names)} grows as it goes round their links. Declare a Measurement of what the links "
                "carry, raise its process_noise if it has one, or make them one subsystem."
            )


def _loops(filters: list[KalmanFilter]) -> list[list[int]]:
    edges = [(giver, index) for index, one in enumerate(filters) for giver in one.member.hears]
    ends = np.array(edges, dtype=np.intp).reshape(-1, 2).T
    graph = sparse.csr_matrix((np.ones(len(edges)), tuple(ends)), (len(filters), len(filters)))
    labels = connected_components(graph, connection="strong")[1]
    return [np.flatnonzero(labels == label).tolist() for label in np.flatnonzero(np.bincount(labels) > 1)]


def _settled_gains(
    loop: list[int], pairs: list[tuple[KalmanFilter, np.ndarray]], periods: list[int]
) -> list[np.ndarray]:
    """Each filter's last gain, if its slopes stay and its sensors are read once a period."""
    roots = [one.root for one, _ in pairs]
    gains = [np.zeros((len(one.mean), len(one.uncertainty.sensor_noise))) for one, _ in pairs]
    cycle = math.lcm(*periods)
    for _ in range(-(-_SETTLING // cycle)):
        before = list(gains)
        for sample in range(1, cycle + 1):
            spreads = {loop[at]: one.spread(roots[at], view, 1.0) for at, (one, view) in enumerate(pairs)}
            for at, (one, view) in enumerate(pairs):
                read = np.arange(0 if sample % periods[at] else gains[at].shape[1])
                gain, roots[at] = one.advanced(roots[at], view, read, 1.0, one.member.doubt(spreads))
                gains[at] = gain if len(read) else gains[at]
        if all(np.allclose(now, then, rtol=1e-3, atol=0) for now, then in zip(gains, before, strict=True)):
            break
    return gains


def _growing(loop: list[int], filters: list[KalmanFilter], views: list[np.ndarray], periods: list[int]) -> list[str]:
    """The estimates that take most part in a motion of the errors that grows."""
    published = np.concatenate([one.member.gives for one in filters])
    pairs = list(zip(filters, views, strict=True))
    by_own = [view[:, one.places] * one.factors for one, view in pairs]
    by_links = [
        view[:, one.member.model.interactions] @ (one.member.takes[:, None] == published) for one, view in pairs
    ]

    def joined(part: str) -> tuple[np.ndarray, np.ndarray]:
        rows = [getattr(one.member.model, part) for one in filters]
        own, links = ([slopes[at] for slopes, at in zip(side, rows, strict=True)] for side in (by_own, by_links))
        return block_diag(*own), np.vstack(links)

    sources, passed_on = joined("sources")
    try:
        heard = np.linalg.solve(np.eye(len(published)) - passed_on, sources)
    except np.linalg.LinAlgError:
        return []
    states, readings = (own + links @ heard for own, links in map(joined, ("states", "readings")))
    transition = np.eye(heard.shape[1])
    transition[np.concatenate([np.arange(len(one.mean)) < one.state_count for one in filters])] = states
    correction = block_diag(*_settled_gains(loop, pairs, periods)) @ readings
    period_of = np.repeat(periods, [len(one.mean) for one in filters])[:, None]
    sizes = np.concatenate([one.uncertainty.sizes for one in filters])
    samples = math.lcm(*periods)
    cycle = np.diag(sizes)
    for sample in range(1, samples + 1):
        cycle = (transition - correction * (sample % period_of == 0)) @ cycle
    if not (cycle.size and np.isfinite(cycle).all()):
        return []
    rates, shapes = np.linalg.eig(cycle / sizes[:, None])
    if np.abs(rates).max() <= _GROWTH**samples:
        return []
    shape = np.abs(shapes[:, np.abs(rates).argmax()])
    names = [handle.name for one in filters for handle in one.uncertainty.handles]
    return [names[at] for at in np.argsort(-shape, kind="stable") if shape[at] > 0.1 * shape.max()]
