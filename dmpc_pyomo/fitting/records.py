"""Users' records as the arrays that a model is followed along."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from dmpc_pyomo._errors import DmpcError, listing
from dmpc_pyomo.closed_loop.signals import Signals
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.compiler.outline import Outline
from dmpc_pyomo.files.replay import Replay
from dmpc_pyomo.fitting.instant import readable
from dmpc_pyomo.fitting.model import Model
from dmpc_pyomo.scenarios.data import as_data
from dmpc_pyomo.scenarios.faults import Span, blind_spans
from dmpc_pyomo.scenarios.record import read_record
from dmpc_pyomo.scenarios.samples import on_samples

SAME_TIME = 1e-6  # samples: times that are closer differ by round-off

_log = logging.getLogger("dmpc_pyomo")


@dataclass(frozen=True)
class Source:
    """A record as it was read, with its gaps."""

    title: str  # as the subject of a sentence
    table: pd.DataFrame
    between: str | None  # what a sample gets of the rows inside it, if the user has chosen


@dataclass(frozen=True)
class Record:
    title: str
    index: pd.Index  # the rows' own times
    times: np.ndarray  # in samples, from the first row
    held: np.ndarray  # a column for each of the model's `held`, with no gap
    readings: np.ndarray  # a column for each of its sensors, with NaN for a gap
    outages: tuple[Span, ...] = ()  # in its own times: where a `held` changed, and nobody knows when

    @property
    def start(self) -> float:
        return float(self.index[0])


def read_sources(formulation: Formulation, records: list[Any]) -> list[Source]:
    problem = formulation.problem.nominal
    held = problem.input_names + problem.signal_names
    measured = [family.name for unit in formulation.model_index.units for family in readable(unit)]
    outline = _with_sensors_units(formulation)
    sources = []
    for number, record in enumerate(records, 1):
        title = f"Record {number}" if len(records) > 1 else "The record"
        data = as_data(record)
        if isinstance(data.source, str | PathLike):
            title = f"The record '{data.source}'"
        table = read_record(data, held, measured, outline).dropna(axis="columns", how="all")
        sources.append(Source(title, table, data.between))
    return sources


def sensors_in(formulation: Formulation, sources: list[Source]) -> list[str]:
    """The Measurements that the records have. A subsystem that has none there is known by its measured states."""
    present = {name for source in sources for name in source.table}
    sensors = []
    known = []
    for unit in formulation.model_index.units:
        own = [family for family in readable(unit) if family.name in present]
        measurements = [family for family in own if family.kind != "state"]
        sensors += [family.name for family in measurements or own]
        known += [family.name for family in readable(unit)]
    if not known:
        raise DmpcError("The flowsheet has no measured State and no Measurement to set against a record. Add one.")
    for source in sources:
        if not source.table.columns.isin(sensors).any():
            raise DmpcError(
                f"{source.title} has no values of {listing(sensors or known)}, so there is nothing to compare with. "
                "Name its columns so, or match them with dmpc.Data(..., columns=...) or --column."
            )
    return sensors


def record_of(model: Model, source: Source) -> Record:
    table = source.table
    held = [family.name for family in model.held]
    lacking = [family.name for family in model.held if family.kind == "input" and family.name not in table]
    if lacking:
        raise DmpcError(
            f"{source.title} has no values of the input {listing(lacking)}. Name its column so, or match it with "
            "dmpc.Data(..., columns=...) or --column."
        )
    recorded = [name for name in held if name in table]
    outages = _outages(table, recorded, model.sample_time)
    table = _from_first_inputs(source.title, table, recorded)
    if len(table) > 1 and (model.is_sampled or source.between):
        table = on_samples(table, recorded, model.sample_time, source.between)
    readings = table.reindex(columns=[sensor.name for sensor in model.sensors])
    has_reading = readings.notna().any(axis="columns").to_numpy()
    if not has_reading[1:].any():
        raise DmpcError(f"{source.title} has no reading after its first row. Give a longer one.")
    times = (table.index.to_numpy() - table.index[0]) / model.sample_time
    declared = [name for name in held if name not in table]
    if declared:
        _log.warning("%s has no values of the signal %s, which is taken as declared.", source.title, listing(declared))
        table = table.join(_declared(model.formulation, declared, table.index))
    return Record(source.title, table.index, times, table[held].ffill().to_numpy(), readings.to_numpy(), outages)


def replay_of(model: Model, record: Record, predictions: np.ndarray, ahead: int | None, remarks: list[str]) -> Replay:
    outputs = [sensor.name for sensor in model.sensors]
    return Replay(
        predictions=pd.DataFrame(predictions, record.index, outputs),
        readings=pd.DataFrame(record.readings, record.index, outputs),
        inputs=pd.DataFrame(record.held, record.index, [family.name for family in model.held]),
        ahead=ahead,
        remarks=remarks,
        _outline=model.formulation.problem.outline,
    )


def _with_sensors_units(formulation: Formulation) -> Outline:
    """A Measurement of a variable as it is has its units. In any other, a factor may change them unseen."""
    model_index = formulation.model_index
    outline = formulation.problem.outline
    units = dict(outline.details.units)
    for unit in model_index.units:
        for measurement in unit.measurements:
            reading = measurement.at[model_index.first_end].expr
            if hasattr(reading, "get_units") and reading.get_units() is not None:
                units[measurement.name] = str(reading.get_units())
    return replace(outline, details=replace(outline.details, units=units))


def _outages(table: pd.DataFrame, held: list[str], sample_time: float) -> tuple[Span, ...]:
    """A gap after which all inputs and signals are as before is taken for a time in which they held."""
    before = table[held].ffill()
    after = table[held].bfill()
    outages = []
    for start, end in blind_spans(table, held, sample_time):
        is_logged = table.loc[start, held].notna() | table.loc[end, held].notna()
        if (before.loc[start] != after.loc[end])[is_logged].any():
            outages.append((start, end))
    return tuple(outages)


def _from_first_inputs(title: str, table: pd.DataFrame, held: list[str]) -> pd.DataFrame:
    """Without the rows before every input and signal has had a value."""
    filled = table[held].ffill()
    first = int(filled.notna().all(axis="columns").argmax())
    if first:
        late = filled.columns[filled.iloc[first - 1].isna()]
        _log.warning(
            "%s has no value of %s before the time %.10g, so it starts there.", title, listing(late), table.index[first]
        )
    return table.assign(**{name: filled[name] for name in held}).iloc[first:]


def _declared(formulation: Formulation, names: list[str], times: pd.Index) -> pd.DataFrame:
    """Signals as the flowsheet declares them at these times."""
    signals = Signals(formulation.problem.nominal.signal_names, [formulation], None)
    samples = np.floor(times.to_numpy() / formulation.model_index.sample_time + SAME_TIME).clip(0).astype(np.intp)
    distinct, places = np.unique(samples, return_inverse=True)
    values = np.array([signals.forecast(sample, 1)[:, 0] for sample in distinct.tolist()])
    return pd.DataFrame(values[places], times, signals.names)[names]
