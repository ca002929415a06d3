"""A delayed state as its estimator sees it: the remembered course, moved by new estimates of its earlier values.

That is how an analyser's late result, or a reading downstream of a pipe, corrects the state as it then was.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.compiler.dae.dynamics import InstantRecorder
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.compiler.grid.delays import is_stepwise, support
from dmpc_pyomo.compiler.tapes.recorder import Recorder
from dmpc_pyomo.language.index.model_index import Family

_LONGEST = 200  # samples. Each is one more estimate, and their covariance is dense.


@dataclass(frozen=True)
class EarlierValues:
    """Of one state, as slots of the parameters. The tuples start at the sample's start, and go back a sample each."""

    state: str
    estimates: tuple[int, ...]  # the first is the state's own slot
    remembered: tuple[int, ...]  # as the controller's history has them. The first is a copy of the state's slot.
    switch: int  # 1 in a running estimator. As declared it is 0, and noise and detectability are judged with no delay.


def earlier_values(formulation: Formulation) -> dict[Family, EarlierValues]:
    """For each delayed state. Past the longest delay that is estimated, an equation takes the history as it is."""
    model_index = formulation.model_index
    table = formulation.table
    depths: dict[Family, int] = {}
    for delayed in model_index.delays:
        if delayed.source.kind == "state" and delayed.delay <= _LONGEST:
            depths[delayed.source] = max(math.ceil(delayed.delay), depths.get(delayed.source, 0))
    found = {}
    for state, depth in depths.items():
        backs = range(1, depth + 1 - is_stepwise(state))
        remembered = [table.earlier(state, -back * model_index.per_sample) for back in backs]
        # A discrete state has no course between the samples, so its estimates simply take the remembered ones' place.
        estimates = remembered if is_stepwise(state) else [table.setting(("earlier", state, back)) for back in backs]
        copy = table.setting(("earlier", state, 0))
        switch = table.setting(("estimates the past",))
        found[state] = EarlierValues(state.name, (table.of(state), *estimates), (copy, *remembered), switch)
    return found


def check_dead_time(sensor: Family, read: Family) -> None:
    if read.kind == "delayed" and read.source.kind == "state" and read.delay > _LONGEST:
        raise DmpcError(
            f"The measurement '{sensor.name}' has a dead time of {read.delay:g} samples, and an estimator takes at "
            f"most {_LONGEST}. Lengthen the sample_time."
        )


class AnalyserRecorder(InstantRecorder):
    def __init__(self, formulation: Formulation, earlier: dict[Family, EarlierValues]) -> None:
        super().__init__(formulation)
        self._earlier = earlier

    def _delayed(self, recorder: Recorder, delayed: Family) -> int:
        state = delayed.source
        if state not in self._earlier or delayed.delay > _LONGEST:
            return super()._delayed(recorder, delayed)
        earlier = self._earlier[state]
        whole = int(delayed.delay)
        fraction = delayed.delay % 1
        phase = recorder.parameter(self.formulation.table.instant[0])
        for slot in earlier.estimates:  # each needs a place in the model, read or not
            recorder.parameter(slot)
        if is_stepwise(state):
            then = super()._delayed(recorder, delayed)
        else:
            newer = (
                self._course(recorder, state, whole, phase, -fraction) if whole else super()._delayed(recorder, delayed)
            )
            older = self._course(recorder, state, whole + 1, phase, 1 - fraction) if fraction else newer
            then = recorder.node("if", "<=", phase, recorder.constant(fraction), older, newer)
        present = recorder.variable(self.entry[state])
        return recorder.node("if", "<=", recorder.parameter(earlier.switch), recorder.constant(0.0), present, then)

    def _course(self, recorder: Recorder, state: Family, back: int, phase: int, shift: float) -> int:
        """In the sample so many before this one, at its phase `phase + shift`."""
        stride = self.formulation.model_index.per_sample
        earlier = self._earlier[state]
        phases, points = support(state, stride)
        since = recorder.node("add", phase, recorder.constant(shift))
        moves = [self._move(recorder, earlier, end) for end in (back, back - 1)]
        values = []
        for at, point in zip(phases.tolist(), (points - back * stride).tolist(), strict=True):
            slot = self.formulation.table.earlier(state, point) if point else earlier.remembered[0]
            values.append(recorder.weighted([1.0, 1 - at, at], [recorder.parameter(slot), *moves]))
        powers = [recorder.weighted(row.tolist(), values) for row in np.linalg.inv(np.vander(phases))]
        return functools.reduce(
            lambda total, term: recorder.node("add", recorder.node("mul", total, since), term), powers
        )

    def _move(self, recorder: Recorder, earlier: EarlierValues, back: int) -> int:
        """How far the estimate has moved from the remembered value."""
        return recorder.node(
            "sub", recorder.parameter(earlier.estimates[back]), recorder.parameter(earlier.remembered[back])
        )
