"""A controller's estimator, run along a record."""

from __future__ import annotations

import logging
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dmpc_pyomo._text import counted
from dmpc_pyomo.agent.estimation.output_feedback import OutputFeedback
from dmpc_pyomo.agent.feed import advance_parameters
from dmpc_pyomo.compiler.dae.disturbances import estimated_offsets
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.control.own_model import History
from dmpc_pyomo.fitting.model import Model
from dmpc_pyomo.fitting.progress import Progress
from dmpc_pyomo.fitting.records import SAME_TIME, Record
from dmpc_pyomo.scenarios.samples import on_samples

_log = logging.getLogger("dmpc_pyomo")


@dataclass(frozen=True)
class Estimates:
    """A row for the start of each sample."""

    states: np.ndarray
    disturbances: np.ndarray  # a column for each of `estimated_slots`


def estimated_slots(formulation: Formulation, feedback: OutputFeedback) -> list[int]:
    """The formulation's parameters that are estimated: offsets of equations, Params and Signals."""
    table = formulation.table
    equations = [name for observer in feedback.observers for name in observer.equation_names]
    slots = list(estimated_offsets(formulation, equations).values())
    slots += [table.of_data(leaf) for leaf in table.data if leaf.name in feedback.names]
    return slots + [table.signal(one, 0) for one in formulation.model_index.signals if one.name in feedback.names]


def estimates_along(
    model: Model, record: Record, start: np.ndarray, feedback: OutputFeedback, estimated: list[int], progress: Progress
) -> Estimates:
    """Each sample has the mean of its inputs, and the readings that are nearest to its start."""
    formulation = model.formulation
    problem = formulation.problem.nominal
    slots = problem.slots
    parameters = _parameters_at(model, start, record.start)
    feedback.start_from(parameters)
    count = int(np.ceil(record.times[-1] - SAME_TIME))
    names = [family.name for family in model.held]
    held = on_samples(pd.DataFrame(record.held, record.times, names), names, 1.0, None).reindex(range(count)).ffill()
    inputs = _or_declared(held, problem.input_names, parameters[slots.last_inputs])
    signals = _or_declared(held, problem.signal_names, parameters[slots.signals[:, 0]])
    readings = _nearest(model, record, count).reindex(columns=feedback.sensors).to_numpy()
    is_due = np.zeros(len(problem.subsystems), dtype=bool)  # so that a gap is not remarked on
    history_of_delays = History(formulation)
    found = Estimates(np.empty((count, len(slots.states))), np.empty((count, len(estimated))))
    passed = None
    lost = []
    for sample in range(count):
        progress.show(f"estimating the states in sample {sample:,} of {count:,}")
        parameters[slots.signals] = signals[sample, :, None]
        if reasons := feedback.take(readings[sample], np.isfinite(readings[sample]), is_due, parameters):
            lost.append((sample, *next(iter(reasons.items()))))
        history_of_delays.record(passed, parameters)
        found.states[sample] = parameters[slots.states]
        found.disturbances[sample] = parameters[estimated]
        passed = parameters.copy()
        feedback.pass_sample(inputs[sample], None, parameters)
        advance_parameters(parameters, slots, inputs[sample])
    if lost:
        sample, subsystem, reason = lost[0]
        _log.warning(
            "The estimator had trouble in %s. The first was of '%s' at the time %.10g: %s.",
            counted(len(lost), "sample"),
            problem.subsystems[subsystem].name,
            record.start + sample * model.sample_time,
            reason,
        )
    return found


def _parameters_at(model: Model, start: np.ndarray, time: float) -> np.ndarray:
    """A controller's parameters at the start of a record."""
    formulation = model.formulation
    parameters = formulation.read_parameters()
    parameters[formulation.problem.slots.clock] = time / model.sample_time
    for quantity, level in zip(model.pasts + model.states, start, strict=True):
        history = model.history(quantity)
        parameters[model.history_slots(quantity)] = history - history[0] + level
    return parameters


def _or_declared(held: pd.DataFrame, names: list[str], declared: np.ndarray) -> np.ndarray:
    """What no equation reads is not in the record."""
    values = held.reindex(columns=names).to_numpy()
    return np.where(np.isnan(values), declared, values)


def _nearest(model: Model, record: Record, count: int) -> pd.DataFrame:
    """For each sample and sensor, the reading that is nearest to its start within half a sample, or NaN."""
    samples = np.round(record.times).astype(np.intp)
    order = np.argsort(np.abs(record.times - samples), kind="stable")
    readings = pd.DataFrame(record.readings[order], columns=[sensor.name for sensor in model.sensors])
    return readings.groupby(samples[order]).first().reindex(range(count))
