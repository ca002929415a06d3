"""A sensor with a dead time, as its estimator sees it: it reads a state's earlier values, which are estimated too."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

from dmpc_pyomo.compiler.dae.dynamics import InstantRecorder
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.compiler.grid.delays import is_stepwise, taps_at
from dmpc_pyomo.compiler.tapes.recorder import Recorder
from dmpc_pyomo.language.index.model_index import Family

_READS_PAST = ("analysers read the past",)


@dataclass(frozen=True)
class LateReading:
    """A state as it was some time before the end of a sample. The numbers are slots of the parameters.

    Between two samples it is the line through their estimates, plus the bend that the remembered course has there.
    """

    state: str
    earlier: tuple[int, ...]  # the state 1, 2 and more samples before the sample's start
    switch: int  # 0 as declared, for a sensor with no dead time by which its noise and detectability are judged; or 1
    bend: int
    bend_terms: tuple[tuple[float, int], ...]  # weights and slots of the remembered course


class AnalyserRecorder(InstantRecorder):
    """The equations take a delayed state from the controller's history, and the sensors from its estimates."""

    def __init__(self, formulation: Formulation) -> None:
        super().__init__(formulation)
        self.late_readings: list[LateReading] | None = None  # while sensors are being recorded

    def _delayed(self, recorder: Recorder, delayed: Family) -> int:
        state = delayed.source
        if self.late_readings is None or state.kind != "state":
            return super()._delayed(recorder, delayed)
        late = _late_reading(self.formulation, delayed)
        self.late_readings.append(late)
        present = recorder.variable(self.entry[state])
        at_samples = [present, *map(recorder.parameter, (self.formulation.table.of(state), *late.earlier))]
        line = _line(delayed)
        then = recorder.weighted([weight for weight, _ in line], [at_samples[back] for _, back in line])
        then = recorder.node("add", then, recorder.parameter(late.bend))
        return recorder.node("if", "<=", recorder.parameter(late.switch), recorder.constant(0.0), present, then)


@contextlib.contextmanager
def late_readings_of(instant_recorder: InstantRecorder, recorder: Recorder) -> Iterator[list[LateReading]]:
    """Those of the sensors that are recorded meanwhile. Only an `AnalyserRecorder` has any."""
    if not isinstance(instant_recorder, AnalyserRecorder):
        yield []
        return
    instant_recorder.late_readings = []
    with recorder.afresh():  # an equation may have used the same delayed state
        yield instant_recorder.late_readings
    instant_recorder.late_readings = None


def has_analysers(formulation: Formulation) -> bool:
    model_index = formulation.model_index
    if not any(family.source.kind == "state" for family in model_index.delays):
        return False
    sensors = [sensor for unit in model_index.units for sensor in unit.measurements]
    read = [model_index.variables_in(one.at[model_index.first_end].expr, one.name) for one in sensors]
    return any(family.kind == "delayed" and family.source.kind == "state" for own in read for family, _ in own)


def _line(delayed: Family) -> list[tuple[float, int]]:
    """The weights of the samples on either side of the delayed time, with how far they are before the sample's end."""
    whole = int(delayed.delay)
    fraction = delayed.delay - whole
    if not fraction or is_stepwise(delayed.source):
        return [(1.0, whole)]
    return [(1 - fraction, whole), (fraction, whole + 1)]


def _late_reading(formulation: Formulation, delayed: Family) -> LateReading:
    model_index = formulation.model_index
    table = formulation.table
    state = delayed.source
    line = _line(delayed)
    taps = []
    if len(line) > 1 and delayed.delay > 1:  # the course within the present sample is not yet remembered
        taps = taps_at(model_index, delayed, 1.0)
        taps += [(-weight, (1 - back) * model_index.per_sample) for weight, back in line]
    return LateReading(
        state=state.name,
        earlier=tuple(table.setting(("earlier", state, back)) for back in range(1, line[-1][1])),
        switch=table.setting(_READS_PAST),
        bend=table.setting(("bend", delayed)),
        bend_terms=tuple((weight, table.earlier(state, point)) for weight, point in taps),
    )
