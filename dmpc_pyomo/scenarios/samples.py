"""From rows at any times to a value a sample."""

from __future__ import annotations

import logging
from collections.abc import Sequence

import numpy as np
import pandas as pd

from dmpc_pyomo._errors import listing
from dmpc_pyomo._text import counted
from dmpc_pyomo.scenarios.table import check_shape

_log = logging.getLogger("dmpc_pyomo")

ROUND_OFF = 1e-6  # of a sample: a row that misses a sample's start by less still counts from that sample
_JITTER = 0.1  # of a sample: a logger that is this late meant the sample's start
_NEIGHBOURS = 1.5  # samples: readings that are further apart have a gap between them


def sample_means(scenario: pd.DataFrame, sample_time: float) -> pd.DataFrame:
    """The scenario with its rows at the starts of samples, and each value the mean over its sample."""
    positions = _in_samples(scenario.index.to_numpy(), sample_time, ROUND_OFF)
    samples = np.union1d(np.floor(positions), np.ceil(positions))
    means = {name: _held_means(positions, column.to_numpy(), samples) for name, column in scenario.items()}
    return pd.DataFrame(means, pd.Index(samples * sample_time, name="time"))


def warn_of_lost_rows(scenario: pd.DataFrame, sample_time: float) -> None:
    """Say so if a signal takes a value inside a sample that it has at neither end."""
    samples = np.ceil(scenario.index.to_numpy() / sample_time - ROUND_OFF)
    values = scenario.to_numpy()
    at_end = values[np.searchsorted(samples, samples, side="right") - 1]
    at_start = np.vstack([np.full(values.shape[1], np.nan), values])[np.searchsorted(samples, samples)]
    is_lost = (values != at_end) & (values != at_start) & ~np.isnan(values) & (samples > 0)[:, None]
    if is_lost.any():
        _log.warning(
            "The scenario changes between samples: no sample gets %s of %s, the first at time %.10g. A sample of %g "
            "takes the value at its start. Give dmpc.Data(..., between='mean') for the mean over each sample, which "
            "keeps totals, or between='hold' if this is meant.",
            counted(int(is_lost.sum()), "value"),
            listing(scenario.columns[is_lost.any(axis=0)]),
            scenario.index[is_lost.any(axis=1)][0],
            sample_time,
        )


def on_samples(record: pd.DataFrame, held: Sequence[str], sample_time: float, between: str | None) -> pd.DataFrame:
    """The record with a row a sample, from its first row on.

    A `held` column has its mean over the sample, or with "hold" its value at the start. It is NaN only before its
    first value. Any other has the reading at the sample's start, or with "mean" the mean of those within half a sample
    of it. It is NaN where there is none.
    """
    times = record.index.to_numpy()
    positions = _in_samples(times - times[0], sample_time, ROUND_OFF)
    count = int(positions[-1] + _JITTER) + 1
    check_shape(f"The record, with a row every {sample_time:g},", count, count * record.shape[1])
    samples = np.arange(count, dtype=float)
    columns = {}
    for name, column in record.items():
        is_known = column.notna().to_numpy()
        at = positions[is_known]
        values = column.to_numpy()[is_known]
        if not len(values):
            columns[name] = np.full(count, np.nan)
        elif name not in held:
            columns[name] = _reading_means(at, values, count) if between == "mean" else _readings(at, values, samples)
        elif between == "hold":
            columns[name] = _held_at(at, values, samples + _JITTER)
        else:
            columns[name] = _held_means(at, values, samples)
    return pd.DataFrame(columns, pd.Index(times[0] + samples * sample_time, name="time"))


def _in_samples(times: np.ndarray, sample_time: float, tolerance: float) -> np.ndarray:
    positions = times / sample_time
    nearest = np.round(positions)
    return np.where(np.abs(positions - nearest) <= tolerance, nearest, positions)


def _held_at(positions: np.ndarray, values: np.ndarray, at: np.ndarray) -> np.ndarray:
    return np.append(np.nan, values)[np.searchsorted(positions, at, side="right")]


def _held_means(positions: np.ndarray, values: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """The mean over each of the samples, or over the part of it that follows the first value."""
    edges = np.union1d(positions, np.union1d(samples, samples + 1))
    pieces = _held_at(positions, values, edges[:-1])
    owners = np.searchsorted(samples, edges[:-1], side="right") - 1
    counts = ~np.isnan(pieces) & (edges[:-1] < samples[owners] + 1)
    lengths = np.diff(edges)[counts]
    totals = np.bincount(owners[counts], pieces[counts] * lengths, len(samples))
    covered = np.bincount(owners[counts], lengths, len(samples))
    return np.divide(totals, covered, out=np.full(len(samples), np.nan), where=covered > 0)


def _readings(positions: np.ndarray, values: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Interpolated between neighbouring readings. One that stands alone goes to the nearest sample."""
    padded = np.concatenate([[-np.inf], positions, [np.inf]])
    after = np.searchsorted(padded, samples)
    since = samples - padded[after - 1]
    until = padded[after] - samples
    nearest = values[np.where(since < until, after - 2, after - 1)]
    alone = np.where((since < 0.5) | (until <= 0.5), nearest, np.nan)
    return np.where(since + until <= _NEIGHBOURS, np.interp(samples, positions, values), alone)


def _reading_means(positions: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    nearest = np.floor(positions + 0.5).astype(int)
    return pd.Series(values).groupby(nearest).mean().reindex(range(count)).to_numpy()
