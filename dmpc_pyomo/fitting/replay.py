"""`dmpc.replay`."""

from __future__ import annotations

import functools
import logging
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from dmpc_pyomo._arguments import MAX_HORIZON, known_options, whole_number
from dmpc_pyomo._errors import ConvergenceError, DmpcError, listing
from dmpc_pyomo._text import counted
from dmpc_pyomo.agent.estimation.estimator import Estimator, estimator_for
from dmpc_pyomo.agent.estimation.output_feedback import OutputFeedback
from dmpc_pyomo.files.replay import Replay
from dmpc_pyomo.fitting.ahead import predictions_ahead
from dmpc_pyomo.fitting.collocation import Collocation
from dmpc_pyomo.fitting.filtering import estimated_slots, estimates_along
from dmpc_pyomo.fitting.instant import PlantEquations
from dmpc_pyomo.fitting.marching import march
from dmpc_pyomo.fitting.mesh import MOST_HALVINGS, MOST_UNKNOWNS, can_halve, edges_for, halved
from dmpc_pyomo.fitting.model import Model, formulation_of
from dmpc_pyomo.fitting.objective import EXACT, deviation_of, predictions_in, spreads_of
from dmpc_pyomo.fitting.progress import Progress
from dmpc_pyomo.fitting.records import SAME_TIME, Record, read_sources, record_of, replay_of, sensors_in
from dmpc_pyomo.fitting.starts import first_row_start, sampled_free_start, stuck
from dmpc_pyomo.fitting.stretches import outage_remarks
from dmpc_pyomo.solvers.quiet import quiet_numerics

_log = logging.getLogger("dmpc_pyomo")
_FINE_ENOUGH = 3e-3  # of the errors: what halving the mesh may still change in the predictions
_COARSE, _VISIBLE = 0.1, 1e-3  # of the errors and of the readings' spread: a change that the user must know of
_OFFSET = 0.1  # of the readings' spread: a bias that is worth a remark
_STEADY = 3.0  # times the errors' deviation from it: a bias that is nearly all of them


@known_options
def replay(
    flowsheet: Any, record: Any, ahead: int | None = None, *, estimator: str | Estimator | None = None
) -> Replay:
    """Drive a flowsheet's equations with a record's inputs and signals, and compare them with its readings.

    Args:
        flowsheet: The model.
        record: A DataFrame, the path of a CSV or Excel file, a `Data`, a `Run`, or a run's or live record's folder.
        ahead: Each prediction is made from the readings up to so many samples earlier. None runs free.
        estimator: As for a `Controller`. With `ahead`, a `Measurement` brings a Kalman filter by default.

    Returns:
        The predictions and their errors.

    Raises:
        DmpcError: The flowsheet, the record or an argument has a mistake.
        ConvergenceError: The model cannot be followed along the record.

    Example:
        ```python
        check = dmpc.replay(flowsheet, dmpc.simulate(flowsheet, steps=4), ahead=2)
        print(check.rmse)
        ```
    """
    if ahead is not None:
        ahead = whole_number("ahead", ahead, MAX_HORIZON)
    elif estimator is not None:
        raise DmpcError("A free run uses no reading after the first, so it has no estimator. Give ahead=, or none.")
    progress = Progress("Replay")
    with quiet_numerics():
        formulation = formulation_of(flowsheet)
        (source,) = read_sources(formulation, [record])
        sensors = sensors_in(formulation, [source])
        has_sensor = any(one.name in sensors for unit in formulation.model_index.units for one in unit.measurements)
        feedback = None
        if ahead is not None and (has_sensor or estimator is not None):
            feedback = OutputFeedback(formulation, estimator_for(estimator))
        slots = estimated_slots(formulation, feedback) if feedback else []
        model = Model(formulation, PlantEquations(formulation).instant(sensors, slots))
        own = record_of(model, source)
        parameters = formulation.read_parameters()[slots]
        start = first_row_start(model, own, parameters)
        edges = edges_for(model, own, MOST_UNKNOWNS, at_samples=ahead is not None)
        if ahead is None:
            if model.is_sampled:
                start = sampled_free_start(Collocation(model, own, edges), start)
            predict = functools.partial(_free_run, start=start, progress=progress)
        else:
            _check_length(own, ahead)
            estimates = estimates_along(model, own, start, feedback, slots, progress) if feedback else None
            predict = functools.partial(
                predictions_ahead, start=start, ahead=ahead, estimates=estimates, progress=progress
            )
        predictions, remarks = _on_a_fine_mesh(model, own, edges, predict)
    remarks += _of_failures(own, predictions, ahead) + outage_remarks(own, is_cut=False)
    if ahead is None and model.is_sampled:
        remarks += _of_offsets(model, own, predictions)
    for remark in remarks:
        _log.warning("%s", remark, extra={"is_remark": True})
    return replay_of(model, own, predictions, ahead, remarks)


def _check_length(record: Record, ahead: int) -> None:
    if record.times[-1] < ahead - SAME_TIME:
        raise DmpcError(
            f"{record.title} spans {record.times[-1]:.6g} samples, so nothing in it lies {ahead} ahead. Give a longer "
            "one, or a smaller ahead."
        )


def _free_run(grid: Collocation, start: np.ndarray, progress: Progress) -> np.ndarray:
    none = np.empty(0)
    course = march(grid, grid.system(none, start), progress=progress)
    if not np.isfinite(course).all():
        raise ConvergenceError(f"{stuck(grid, course)} If the plant is unstable, give ahead=.")
    return predictions_in(grid, none, course)


def _on_a_fine_mesh(
    model: Model, record: Record, edges: np.ndarray, predict: Callable[[Collocation], np.ndarray]
) -> tuple[np.ndarray, list[str]]:
    """The predictions on a mesh that is halved until they no longer change, and a remark if they still do."""
    spreads = spreads_of([record])
    changes = np.zeros(len(spreads))
    predictions = None
    coarseness = 0.0
    for halvings in range(MOST_HALVINGS + 1):
        is_last = halvings == MOST_HALVINGS or not can_halve(model, len(edges), MOST_UNKNOWNS)
        coarser = predictions
        try:
            predictions = predict(Collocation(model, record, edges))
        except ConvergenceError:
            if is_last:
                raise
            predictions = None
        if predictions is not None and coarser is not None:
            changes = _by_sensor(predictions - coarser)
            shares = changes / _by_sensor(predictions - record.readings)
            coarseness = np.max(shares, initial=0.0, where=changes > EXACT * spreads)
            is_last |= coarseness <= _FINE_ENOUGH
        if is_last:
            break
        edges = halved(edges)
    assert predictions is not None
    if coarseness > _COARSE and (changes > _VISIBLE * spreads).any():
        return predictions, ["The equations could not be integrated finely enough, which adds to the errors."]
    return predictions, []


def _by_sensor(differences: np.ndarray) -> np.ndarray:
    return np.array([deviation_of(own, False) or np.finfo(float).tiny for own in differences.T])


def _of_failures(record: Record, predictions: np.ndarray, ahead: int | None) -> list[str]:
    has_failed = np.isnan(predictions).any(axis=1) & (record.times > (ahead or 0) - SAME_TIME)
    if not has_failed.any():
        return []
    return [
        f"The model has no prediction for {counted(int(has_failed.sum()), 'row')}, the first at the time "
        f"{record.index[has_failed][0]:.10g}, and the errors leave them out. Look for readings outside its domain."
    ]


def _of_offsets(model: Model, record: Record, predictions: np.ndarray) -> list[str]:
    """A model that adds changes to its last output never forgets a wrong start, however good it is."""
    errors = pd.DataFrame(predictions - record.readings, columns=[sensor.name for sensor in model.sensors])
    least = np.maximum(_STEADY * errors.std(), _OFFSET * spreads_of([record]))
    offset = errors.columns[errors.mean().abs() > least]
    if offset.empty:
        return []
    return [
        f"The errors of {listing(offset)} are mostly one offset. A step-response or transfer model keeps one if the "
        "plant was not at rest in the first row. Start where it was, with dmpc.Data(..., start=...), or give ahead=."
    ]
