"""What a record does not know, though it seems to: the inputs during an outage, and a frozen sensor's quantity."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

_LONG_GAP = 4.5  # times a column's usual spacing
_USUAL = 0.9  # the share of the steps that are at most the usual one; the median would cut up random times
_REGULAR = (
    0.5  # of the fullest column's values: an input with so many is logged regularly, and not only when it changes
)
_FROZEN = 15  # equal readings in a row
_FEW_REPEATS = 0.2  # the share of readings that equal the last, in a sensor whose noise shows
_JAGGED = 0.3  # the share of readings at which the curvature changes sign; in white noise it is 0.73

Span = tuple[float, float]


def blind_spans(record: pd.DataFrame, inputs: Sequence[str], sample_time: float) -> list[Span]:
    """Where nobody knows what the inputs did: the logger stopped, or an input that it logs regularly has a gap."""
    counts = record.count()
    regular = [record[name].dropna() for name in inputs if counts[name] > _REGULAR * counts.max()]
    spans = []
    for index in (record.dropna(how="all").index, *(column.index for column in regular)):
        times = np.append(index, record.index[-1])
        steps = np.diff(times)
        usual = np.quantile(steps, _USUAL, method="lower")
        for at in np.flatnonzero(steps > _LONG_GAP * max(usual, sample_time)):
            spans.append((times[at], times[at + 1]))
    return _merged(spans)


def _merged(spans: list[Span]) -> list[Span]:
    merged: list[Span] = []
    for start, end in sorted(spans):
        if merged and start < merged[-1][1]:
            merged[-1] = (merged[-1][0], max(merged[-1][1], end))
        else:
            merged.append((start, end))
    return merged


def is_frozen(readings: np.ndarray) -> np.ndarray:
    """Whether each reading is in a long run of equal ones, from a sensor that is noisy at other times. NaN is a gap."""
    is_read = ~np.isnan(readings)
    frozen = np.zeros(len(readings), dtype=bool)
    is_repeat = np.diff(readings[is_read], prepend=np.nan) == 0
    runs = np.cumsum(~is_repeat)
    is_stuck = np.bincount(runs)[runs] >= _FROZEN
    others = readings[is_read][~is_stuck]
    if len(others) >= _FROZEN and is_repeat[~is_stuck].mean() <= _FEW_REPEATS:
        bends = np.diff(others, 2)
        frozen[is_read] = is_stuck & (np.mean(bends[1:] * bends[:-1] < 0) > _JAGGED)
    return frozen
