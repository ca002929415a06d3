"""The parts of a record that a fit can rely on: all but its outages and its frozen readings."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dmpc_pyomo._text import counted
from dmpc_pyomo.fitting.model import Model
from dmpc_pyomo.fitting.records import Record
from dmpc_pyomo.scenarios.faults import is_frozen


def without_frozen(model: Model, record: Record) -> tuple[Record, list[str]]:
    """The record with gaps for its frozen readings, and a remark for each sensor that has any."""
    readings = record.readings.copy()
    remarks = []
    for sensor, own in zip(model.sensors, readings.T, strict=True):
        rows = np.flatnonzero(is_frozen(own))
        if len(rows):
            remarks.append(
                f"{record.title} has {len(rows)} frozen readings of '{sensor.name}', the first at the time "
                f"{record.index[rows[0]]:.10g}. They are left out."
            )
            own[rows] = np.nan
    return replace(record, readings=readings), remarks


def stretches_of(record: Record) -> list[Record]:
    """The record cut at its outages. It is empty if no stretch has a reading after its first row."""
    times = record.index.to_numpy()
    is_blind = np.zeros(len(times) - 1, dtype=bool)  # from each row to the next
    for start, end in record.outages:
        is_blind |= (times[1:] > start) & (times[:-1] < end)
    stretches = []
    for rows in np.split(np.arange(len(times)), np.flatnonzero(is_blind) + 1):
        if np.isfinite(record.readings[rows[1:]]).any():
            own_times = record.times[rows] - record.times[rows[0]]
            stretches.append(
                Record(record.title, record.index[rows], own_times, record.held[rows], record.readings[rows])
            )
    return stretches


def outage_remarks(record: Record, is_cut: bool) -> list[str]:
    if not record.outages:
        return []
    start, end = record.outages[0]
    outcome = "What follows is fitted from a start of its own."
    if not is_cut:
        outcome = "They are taken to have held. If they did not, split the record there."
    return [
        f"{record.title} has {counted(len(record.outages), 'long gap')} in its inputs or signals, the first from the "
        f"time {start:.10g} to {end:.10g}. {outcome}"
    ]
