"""Records cut into stretches of evenly spaced samples, in each of which the inputs are known."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.scenarios.faults import Span, blind_spans
from dmpc_pyomo.scenarios.samples import on_samples

_DIGITS = 3  # a spacing is rounded to so many, if its rows jitter by more than that changes it


@dataclass(frozen=True)
class Stretch:
    times: np.ndarray
    inputs: np.ndarray  # by sample and input
    outputs: np.ndarray  # by sample and output, with NaN for no reading


def own_spacing(records: Sequence[pd.DataFrame], outputs: Sequence[str]) -> float:
    """The usual time between the readings of the output that is read most often."""
    by_output = [np.concatenate([np.diff(record[name].dropna().index) for record in records]) for name in outputs]
    steps = max(by_output, key=len)
    if not len(steps):
        raise DmpcError("The record has only one reading of each output. Give the record of a plant test.")
    usual = float(np.median(steps))
    near = steps[np.abs(steps - usual) < usual / 2]
    jitter = near.std() if len(near) else usual
    for digits in range(1, _DIGITS + 1):
        rounded = float(f"{usual:.{digits}g}")
        if abs(rounded - usual) <= min(jitter, usual / 100):
            return rounded
    return float(f"{usual:.12g}")


def stretches_of(
    record: pd.DataFrame,
    inputs: list[str],
    outputs: list[str],
    sample_time: float,
    between: str | None,
    left_out: Sequence[Span],
) -> list[Stretch]:
    table = on_samples(record, inputs, sample_time, between)
    times = table.index.to_numpy()
    is_used = table[inputs].notna().all(axis="columns").to_numpy(copy=True)
    for start, end in left_out:
        is_used &= (times < start) | (times > end)
    for start, end in blind_spans(record, inputs, sample_time):
        is_used[np.searchsorted(times, start, side="right") : np.searchsorted(times, end)] = False
    edges = np.flatnonzero(np.diff(is_used, prepend=False, append=False)).reshape(-1, 2)
    moved = table[inputs].to_numpy()
    read = table[outputs].to_numpy()
    return [Stretch(times[start:end], moved[start:end], read[start:end]) for start, end in edges]
