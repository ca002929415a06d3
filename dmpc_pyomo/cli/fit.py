"""dmpc fit and dmpc replay"""

from __future__ import annotations

import logging
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.agent.estimation.estimator import Estimator
from dmpc_pyomo.cli import screen
from dmpc_pyomo.cli.job import default_folder
from dmpc_pyomo.cli.loading import load_flowsheet
from dmpc_pyomo.cli.pairs import read_pairs
from dmpc_pyomo.cli.status import DONE, FAILED
from dmpc_pyomo.files.fit import Fit
from dmpc_pyomo.files.formats.folders import check_destination
from dmpc_pyomo.files.storage import read_result
from dmpc_pyomo.fitting.fit import fit as fit_flowsheet
from dmpc_pyomo.fitting.replay import replay as replay_flowsheet
from dmpc_pyomo.report.fitting import fit_title, outputs_of, replay_title
from dmpc_pyomo.scenarios.data import Data, columns_from

_MOST_ROWS = 40


def fit(given: Namespace) -> int:
    """Fit a flowsheet's Params to a plant's records."""
    parameters = dict(map(_parameter, given.parameter))
    records = [_record(given, path) for path in given.records]
    flowsheet = load_flowsheet(given.flowsheet, given.set)
    folder = _folder(given, flowsheet, "fit", given.records)
    with _without_remarks():
        result = fit_flowsheet(flowsheet, records, parameters, initial=given.initial, loss=given.loss)
    screen.say(f"{flowsheet.name}: {fit_title(result)}", "bold")
    _show(result.summary(), "parameters.csv")
    _show(outputs_of(result), "outputs.csv")
    _finish(result, folder)
    return DONE if result.converged else FAILED


def replay(given: Namespace) -> int:
    """Compare a flowsheet's predictions with a plant's record."""
    record = _record(given, given.record)
    options = read_pairs("--estimator-option", given.estimator_option)
    estimator = given.estimator
    if options:
        options.setdefault("method", estimator or "kalman")
        estimator = Estimator(**options)
    flowsheet = load_flowsheet(given.flowsheet, given.set)
    if given.fit is not None:
        saved = read_result(given.fit)
        if not isinstance(saved, Fit):
            raise DmpcError(f"'{given.fit}' holds no fit. Give --fit the folder that 'dmpc fit' wrote.")
        saved.apply(flowsheet)
    folder = _folder(given, flowsheet, "replay", [given.record, given.fit])
    with _without_remarks():
        result = replay_flowsheet(flowsheet, record, given.ahead, estimator=estimator)
    screen.say(f"{flowsheet.name}: {replay_title(result)}", "bold")
    _show(result.summary(), "outputs.csv")
    _finish(result, folder)
    return DONE


@contextmanager
def _without_remarks() -> Iterator[None]:
    """A result's remarks are printed under its tables, so they are not logged too."""

    def is_other(record: logging.LogRecord) -> bool:
        return not hasattr(record, "is_remark")

    log = logging.getLogger("dmpc_pyomo")
    log.addFilter(is_other)
    try:
        yield
    finally:
        log.removeFilter(is_other)


def _parameter(text: str) -> tuple[str, tuple[float | None, float | None]]:
    """From NAME or NAME=LOWER:UPPER."""
    name, equals, bounds = text.partition("=")
    try:
        lower, upper = (float(end) if end.strip() else None for end in (bounds if equals else ":").split(":"))
    except ValueError:
        raise DmpcError(f"--parameter takes NAME or NAME=LOWER:UPPER, such as U=0:50 or U=0:, not '{text}'.") from None
    return name.strip(), (lower, upper)


def _record(given: Namespace, path: str) -> Data:
    columns = columns_from(given.column)
    return Data(path, columns, time=given.time, missing=given.missing, between=given.between, start=given.start)


def _folder(given: Namespace, flowsheet: Any, kind: str, sources: list[str | None]) -> Path:
    folder = check_destination(default_folder(flowsheet.name, kind) if given.out is None else given.out)
    for source in sources:
        if source is not None and Path(source).resolve() == folder.resolve():
            raise DmpcError(f"The {kind} would replace '{source}', which it reads. Give --out another folder.")
    return folder


def _show(table: pd.DataFrame, file: str) -> None:
    header = [str(name).replace("_", " ") for name in (table.index.name, *table.columns)]
    screen.table(header, table.head(_MOST_ROWS).itertuples())
    if len(table) > _MOST_ROWS:
        screen.say(f"{len(table) - _MOST_ROWS:,} more rows are in {file}.")


def _finish(result: Any, folder: Path) -> None:
    for remark in result.remarks:
        screen.say(remark, "yellow")
    result.save(folder)
    screen.say(f"Wrote the tables, plot.png and report.html to {folder}.")
