"""A record's time, cut into the elements on which the equations are collocated. Times are counted in samples."""

from __future__ import annotations

import numpy as np

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.fitting.model import Model
from dmpc_pyomo.fitting.records import SAME_TIME, Record

MOST_UNKNOWNS = 10_000_000  # in a replay, which keeps no factors
_FIT_ROOM = 50_000_000  # unknowns times (states + 10). A fit takes about 160 bytes for each.
MOST_HALVINGS = 5  # of the elements. Each divides a smooth model's error by 32.
_LONGER = 1.25  # than the usual length, which an element may be, so that a logger's jitter cuts none in two
_PARTS = 8  # rows that lie many samples apart have this many elements between them, until more prove necessary


def most_in_fit(model: Model) -> int:
    """The limit on the unknowns of all its records together."""
    return _FIT_ROOM // (len(model.states) + 10)


def edges_for(model: Model, record: Record, most: float, at_samples: bool = False) -> np.ndarray:
    """An element ends at each row, and where a change arrives through a delay. The first has no length.

    With `at_samples`, and for a model that looks back a sample, one ends at each sample too. A record that would
    have more than `most` unknowns is refused.
    """
    end = record.times[-1]
    spacing = float(np.median(np.diff(record.times)))
    at_samples = at_samples or model.is_sampled
    longest = _LONGER * (1.0 if at_samples else max(1.0, spacing / _PARTS))
    if not model.is_continuous and not at_samples:
        longest = end
    _check_size(model, record, max(end / longest, len(record.times)), most)
    times = [record.times]
    if at_samples:
        times.append(np.arange(end))
    if model.is_continuous or not model.is_sampled:
        times += _arrivals(model, record)
    edges = np.unique(np.concatenate(times))
    edges = edges[edges < end + SAME_TIME]
    edges = edges[np.diff(edges, prepend=-np.inf) > SAME_TIME]
    _check_size(model, record, len(edges), most)
    return np.append(0.0, _cut(edges, np.ceil(np.diff(edges) / longest).astype(np.intp)))


def can_halve(model: Model, elements: int, most: float) -> bool:
    """Whether a finer mesh could be any better, and is within the limit of size."""
    return model.is_continuous and _unknowns_in(model, 2 * elements) <= most


def halved(edges: np.ndarray) -> np.ndarray:
    return np.append(0.0, _cut(edges[1:], np.full(len(edges) - 2, 2)))


def points_of(model: Model) -> int:
    """Three Radau points are of order five, and damp what is much faster than an element."""
    return 3 if model.is_continuous else 1


def _unknowns_in(model: Model, elements: float) -> float:
    return elements * (len(model.states) + points_of(model) * len(model.unknowns))


def _arrivals(model: Model, record: Record) -> list[np.ndarray]:
    """The times at which a delayed quantity jumps or bends."""
    has_changed = np.diff(record.held, axis=0, prepend=np.nan) != 0
    arrivals = []
    for argument in model.arguments:
        if argument.delay and argument.quantity in model.held:
            arrivals.append(record.times[has_changed[:, model.held.index(argument.quantity)]] + argument.delay)
    moves = np.append(0.0, record.times[has_changed.any(axis=1)])
    others = {one.delay for one in model.arguments if one.delay and one.quantity not in model.held}
    return arrivals + [moves + delay for delay in others]


def _cut(edges: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """Each element in so many equal parts."""
    ends = np.append(0, np.cumsum(parts))
    return np.interp(np.arange(ends[-1] + 1), ends, edges)


def _check_size(model: Model, record: Record, elements: float, most: float) -> None:
    if _unknowns_in(model, elements) > most:
        raise DmpcError(
            f"{record.title} has {len(record.times):,} rows over {record.times[-1]:,.0f} samples, which gives this "
            f"model more than {most:,.0f} unknowns. Check that its times are in the flowsheet's unit, or take a "
            "part of it."
        )
