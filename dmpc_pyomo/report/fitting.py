"""The numbers of a fit and of a replay, and the plots and pages that are made of them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dmpc_pyomo._names import either_spelling
from dmpc_pyomo._text import counted, shortened
from dmpc_pyomo.compiler.outline import Outline
from dmpc_pyomo.report.labels import time_label, unit_of
from dmpc_pyomo.report.markup import table, text
from dmpc_pyomo.report.page import Page
from dmpc_pyomo.report.panels.panel import COLOURS, Line, Panel, Section, plottable
from dmpc_pyomo.report.panels.sections import PAGE, SLIDE, Room

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ROWS = 300
_MOST_CORRELATED = 20  # parameters whose correlations a page shows
_MOST_RECORDS = 6  # that a page plots
_READINGS = "#777777"


@dataclass(eq=False, repr=False)
class ReplayRecord:
    """The fields of a `Replay`, which documents them."""

    predictions: pd.DataFrame
    readings: pd.DataFrame
    inputs: pd.DataFrame
    ahead: int | None
    remarks: list[str]
    _outline: Outline

    @property
    def errors(self) -> pd.DataFrame:
        """Predictions less readings. The first row is where the model starts, so it has none."""
        return either_spelling((self.predictions - self.readings).iloc[1:])

    @property
    def rmse(self) -> pd.Series:
        """The root mean square of each output's errors."""
        return root_mean_square(self.errors).rename("rmse")

    @property
    def bias(self) -> pd.Series:
        """The mean of each output's errors. It is positive where the model predicts too much."""
        return either_spelling(self.errors.mean().rename("bias"))

    def summary(self) -> pd.DataFrame:
        """A row an output. `rmse_of_no_change` is that of taking the last reading that the model knew, to beat."""
        errors = self.errors
        times = self.readings.index.to_numpy()
        sample_time = self._outline.sample_time or 0.0
        known = self.readings.ffill().bfill()
        origins = times[:1] if self.ahead is None else times - (self.ahead - 0.5) * sample_time
        rows = np.maximum(np.searchsorted(times, origins, side="right") - 1, 0)
        changes = (self.readings - np.broadcast_to(known.to_numpy()[rows], known.shape)).iloc[1:]
        figures = {
            "readings": errors.count(),
            "rmse": self.rmse,
            "bias": self.bias,
            "largest_error": errors.abs().max(),
            "rmse_of_no_change": root_mean_square(changes.where(errors.notna())),
        }
        return pd.DataFrame(figures).rename_axis("output")


@dataclass(eq=False, repr=False)
class FitRecord:
    """The fields of a `Fit`, which documents them."""

    values: pd.Series
    standard_errors: pd.Series
    correlation: pd.DataFrame
    converged: bool
    on_bound: list[str]
    remarks: list[str]
    replays: list[Any]
    _declared: pd.Series

    @property
    def rmse(self) -> pd.Series:
        """The root mean square of each output's errors, over all the records."""
        return root_mean_square(pd.concat([replay.errors for replay in self.replays])).rename("rmse")

    @property
    def undetermined(self) -> list[str]:
        """The parameters that the records cannot tell, or tell apart. Their standard errors are infinite."""
        return self.values.index[np.isinf(self.standard_errors.to_numpy())].tolist()

    def summary(self) -> pd.DataFrame:
        """A row a parameter: as it was declared, as it is fitted, its standard error, and what is wrong with it."""
        notes = dict.fromkeys(self.on_bound, "on a bound") | dict.fromkeys(self.undetermined, "undetermined")
        figures = {"declared": self._declared, "value": self.values, "standard_error": self.standard_errors}
        return pd.DataFrame(figures).assign(note=[notes.get(name, "") for name in self.values.index])


def root_mean_square(errors: pd.DataFrame) -> pd.Series:
    return either_spelling((errors**2).mean() ** 0.5)


def replay_title(replay: ReplayRecord) -> str:
    return "replay, running free" if replay.ahead is None else f"replay, {counted(replay.ahead, 'sample')} ahead"


def fit_title(fit: FitRecord) -> str:
    title = f"fit of {counted(len(fit.values), 'parameter')} to {counted(len(fit.replays), 'record')}"
    return title if fit.converged else f"{title}, FAILED"


def plot_replay(replay: ReplayRecord) -> Figure:
    return _figure(replay._outline, replay_title(replay), _sections(replay, SLIDE))


def plot_fit(fit: FitRecord) -> Figure:
    """Several records are drawn one after the other."""
    return _figure(fit.replays[0]._outline, fit_title(fit), _sections(_end_to_end(fit.replays), SLIDE))


def _figure(outline: Outline, title: str, sections: list[Section]) -> Figure:
    from dmpc_pyomo.report.figures.plot import figure_of

    return figure_of(f"{shortened(outline.name, 50)}: {title}", sections, {})


def replay_report(replay: ReplayRecord) -> str:
    page = Page(replay._outline, replay_title(replay))
    page.figures({"rows": f"{len(replay.readings):,}", "outputs": replay.readings.shape[1]})
    _add_remarks(page, replay.remarks)
    page.add("Errors by output", table(replay.summary(), _MOST_ROWS, "outputs.csv"))
    page.plots(_sections(replay, PAGE))
    return page.html()


def fit_report(fit: FitRecord) -> str:
    page = Page(fit.replays[0]._outline, fit_title(fit))
    readings = sum(int(replay.readings.count().sum()) for replay in fit.replays)
    page.figures({"converged": "yes" if fit.converged else "NO", "readings": f"{readings:,}"})
    _add_remarks(page, fit.remarks)
    page.add("Parameters", table(fit.summary(), _MOST_ROWS, "parameters.csv"))
    if 1 < len(fit.values) <= _MOST_CORRELATED:
        page.add("Correlation", table(fit.correlation.round(3), _MOST_ROWS, "correlation.csv"))
    page.add("Errors by output", table(outputs_of(fit), _MOST_ROWS, "outputs.csv"))
    sections = []
    for number, replay in enumerate(fit.replays[:_MOST_RECORDS], 1):
        sections += _sections(replay, PAGE, f" of record {number}" if len(fit.replays) > 1 else "")
    page.plots(sections)
    return page.html()


def outputs_of(fit: FitRecord) -> pd.DataFrame:
    """Each record's summary."""
    tables = [replay.summary() for replay in fit.replays]
    if len(tables) > 1:
        for number, one in enumerate(tables, 1):
            one.insert(0, "record", number)
    return pd.concat(tables)


def _add_remarks(page: Page, remarks: list[str]) -> None:
    if remarks:
        page.add("Remarks", "".join(f'<p class="findings">{text(remark, 1500)}</p>' for remark in remarks))


def _end_to_end(replays: list[ReplayRecord]) -> ReplayRecord:
    """One record, with a gap in each line between the parts."""
    if len(replays) == 1:
        return replays[0]
    outline = replays[0]._outline
    parts: dict[str, list[pd.DataFrame]] = {"predictions": [], "readings": [], "inputs": []}
    start = 0.0
    for replay in replays:
        times = replay.readings.index - replay.readings.index[0] + start
        gap = times[-1] + (outline.sample_time or 0.0)
        for name, tables in parts.items():
            tables.append(getattr(replay, name).set_axis(times).reindex([*times, gap]))
        start = gap + (outline.sample_time or 0.0)
    joined = {name: pd.concat(tables) for name, tables in parts.items()}
    return ReplayRecord(**joined, ahead=None, remarks=[], _outline=outline)


def _sections(replay: ReplayRecord, room: Room, ending: str = "") -> list[Section]:
    """If there is no room for all the outputs, those are shown whose errors are largest beside their changes."""
    outline = replay._outline
    read = replay.readings.dropna(axis="columns", how="all")
    worst = (replay.rmse / read.std()).fillna(0.0).nlargest(room.states // 2).index
    names = [name for name in read if name in worst]

    def panel(title: str, name: str, lines: list[Line]) -> Panel:
        return Panel(title, lines, x_label=time_label(outline), unit=unit_of(outline, [name]))

    outputs = []
    errors = []
    for name in names:
        readings = _line(read[name].dropna(), "reading", role="reading", colour=_READINGS)
        outputs.append(panel(name, name, [readings, _line(replay.predictions[name], "model")]))
        error = _line(replay.errors[name].dropna(), "error", colour=COLOURS[5], width=1.0)
        errors.append(panel(f"error of {name}", name, [error]))
    moved = [name for name, column in replay.inputs.items() if column.nunique() > 1]
    inputs = [panel(name, name, [_line(replay.inputs[name], name, hold="post")]) for name in moved[: room.inputs]]
    sections = [
        Section(f"Readings and model{ending}", outputs, read.shape[1] - len(names)),
        Section(f"Errors{ending}", errors),
        Section(f"Inputs{ending}", inputs, len(moved) - len(inputs)),
    ]
    return [section for section in sections if section.panels]


def _line(values: pd.Series, label: str, **style: Any) -> Line:
    return Line(values.index.to_numpy(dtype=float), plottable(values), label, **style)
