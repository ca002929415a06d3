"""`dmpc.fit`."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Mapping
from itertools import islice
from typing import Any

import numpy as np

from dmpc_pyomo._arguments import known_options, one_of
from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.files.fit import Fit, by_parameter
from dmpc_pyomo.files.replay import Replay
from dmpc_pyomo.fitting.instant import PlantEquations
from dmpc_pyomo.fitting.marquardt import Search
from dmpc_pyomo.fitting.model import Model, formulation_of
from dmpc_pyomo.fitting.objective import predictions_in
from dmpc_pyomo.fitting.parameters import parameters_of
from dmpc_pyomo.fitting.progress import Progress
from dmpc_pyomo.fitting.records import Record, Source, read_sources, record_of, replay_of, sensors_in
from dmpc_pyomo.fitting.remarks import notes_of, on_bound, warnings_of
from dmpc_pyomo.fitting.runaways import fit_without_runaways
from dmpc_pyomo.fitting.search import Found
from dmpc_pyomo.fitting.stretches import outage_remarks, stretches_of, without_frozen
from dmpc_pyomo.fitting.task import task_for
from dmpc_pyomo.solvers.quiet import quiet_numerics

_log = logging.getLogger("dmpc_pyomo")


@known_options
def fit(
    flowsheet: Any,
    records: Any,
    parameters: Iterable[Any] | Mapping[Any, tuple[float | None, float | None] | None],
    *,
    initial: str = "fit",
    loss: str = "squares",
) -> Fit:
    """Find the values of Params with which a flowsheet's equations follow a plant's records best.

    Errors are weighted by the sensors' noise. The flowsheet's costs and limits play no part, and it is not changed.

    Args:
        flowsheet: The model. Its Params' values are the first guess.
        records: One record or a list: a DataFrame, the path of a CSV or Excel file, a `Data`, a `Run` or its folder.
        parameters: Mutable Params or their names, or a dict of them with (lower, upper).
        initial: "fit" estimates each record's initial states, and "declared" takes the flowsheet's.
        loss: "squares", or "robust" to give wild readings next to no weight.

    Returns:
        The fit. All that is doubtful about it is in `remarks`, and what bears on its values is logged as a warning.

    Raises:
        DmpcError: The flowsheet, a record or an argument has a mistake.
        ConvergenceError: The model cannot be followed along the records at all.

    Example:
        ```python
        import pandas as pd

        b.x = dmpc.State(t, initial=1)
        b.rate = pyo.Param(initialize=1, mutable=True)
        b.decay = pyo.Constraint(t, rule=lambda b, k: b.x.dot[k] == -b.rate * b.x[k])
        record = pd.DataFrame({"time": [0, 1, 2, 4], "unit.x": [2.0, 1.2, 0.75, 0.27]})
        fit = dmpc.fit(fs, record, {"unit.rate": (0, None)})
        print(fit.values, fit.standard_errors)
        fit.apply()
        ```
    """
    is_declared = one_of("choice of initial states", initial, ("fit", "declared")) == "declared"
    is_robust = one_of("loss", loss, ("squares", "robust")) == "robust"
    records = list(records) if isinstance(records, list | tuple) else [records]
    if not records:
        raise DmpcError("The list of records is empty. Give at least one.")
    progress = Progress("Fit")
    with quiet_numerics():
        formulation = formulation_of(flowsheet)
        equations = PlantEquations(formulation)
        sources = read_sources(formulation, records)
        sensors = sensors_in(formulation, sources)
        chosen = parameters_of(formulation, equations.reads(sensors), parameters)
        model = Model(formulation, equations.instant(sensors, chosen.slots))
        whole, stretches, remarks = _prepared(model, sources, is_declared)
        task = task_for(model, [stretch for own in stretches for stretch in own], is_declared, is_robust)
        found, uncertainty = fit_without_runaways(task, Search(chosen.guess, chosen.lower, chosen.upper), progress)
        warnings = warnings_of(found, chosen, uncertainty) + remarks
        for warning in warnings:
            _log.warning("%s", warning, extra={"is_remark": True})
        values = found.outcome.estimate.parameters
        return Fit(
            **by_parameter(chosen.names, values, uncertainty.standard_errors, chosen.declared, uncertainty.correlation),
            converged=not found.outcome.failure,
            on_bound=on_bound(chosen, values),
            remarks=warnings + notes_of(found),
            replays=_replays(found, whole, stretches),
            _components=chosen.components,
        )


def _prepared(
    model: Model, sources: list[Source], is_declared: bool
) -> tuple[list[Record], list[list[Record]], list[str]]:
    """The records, the stretches of each that are fitted, and remarks on what is left out.

    A declared start holds for a record's first row alone, so such a record is not cut.
    """
    records = []
    stretches = []
    remarks = []
    for source in sources:
        record, of_frozen = without_frozen(model, record_of(model, source))
        cut = [] if is_declared else stretches_of(record)
        records.append(record)
        stretches.append(cut or [record])
        remarks += of_frozen + outage_remarks(record, is_cut=bool(cut))
    return records, stretches, remarks


def _replays(found: Found, records: list[Record], stretches: list[list[Record]]) -> list[Replay]:
    """The fitted course of each whole record. It has no prediction outside the stretches."""
    estimate = found.outcome.estimate
    fitted = zip(found.task.grids, estimate.courses, strict=True)
    replays = []
    for record, own in zip(records, stretches, strict=True):
        predictions = np.full(record.readings.shape, np.nan)
        for grid, course in islice(fitted, len(own)):
            predictions[record.index.isin(grid.record.index)] = predictions_in(grid, estimate.parameters, course)
        replays.append(replay_of(found.task.model, record, predictions, None, []))
    return replays
