"""A user's simulator as a controller meets it, with a check on all that it gives."""

from __future__ import annotations

import math
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dmpc_pyomo._errors import ConvergenceError, DmpcError, listing, suggestion
from dmpc_pyomo._names import either_spelling, spelled
from dmpc_pyomo.closed_loop.outside.fmu.plant import FmuPlant
from dmpc_pyomo.closed_loop.outside.needs import Needs
from dmpc_pyomo.closed_loop.outside.plant import Plant
from dmpc_pyomo.closed_loop.process import Process, model_in_time
from dmpc_pyomo.closed_loop.signals import NO_UNDECLARED, Signals, UndeclaredSignals
from dmpc_pyomo.compiler.dae.observer_model import ObserverModel, declared_observers
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.language.grid import clock
from dmpc_pyomo.scenarios.read import read_scenario


class OutsideProcess(Process):
    """With `observers` the controller is told those sensors, and with None the measured states."""

    def __init__(
        self, model: Formulation, observers: list[ObserverModel] | None, plant: Plant, schedule: Signals
    ) -> None:
        super().__init__(model, schedule)
        self._plant = plant
        self._label = plant._archive.path.name if isinstance(plant, FmuPlant) else type(plant).__name__
        self._needs_every_reading = observers is None
        self.needs = Needs.of(model, observers, self._present_signals(0), schedule.start)
        self.sensor_names = list(self.needs.periods)
        self._known = {*self.needs.periods, *self.needs.variables}
        self._values: dict[str, float] = {}
        self._looked_at = -1  # the sample at whose start those were read
        if isinstance(plant, FmuPlant):
            plant._start_for(self.needs)
            plant._warn_of_idle([name for name in schedule.declared_alone() if name in self.needs.undeclared])

    @property
    def shown(self) -> dict[str, float]:
        """The finite values of the last reading, also those that the controller is not told."""
        return {name: value for name, value in self._values.items() if math.isfinite(value)}

    def readings(self, sample: int) -> dict[str, float]:
        """The plant is read once a sample, however often this is asked."""
        if sample != self._looked_at:
            self._looked_at = sample
            self._values = {}
            self._values = self._read(sample)
        return {name: self._values[name] for name in self.due(sample) if name in self._values}

    def due(self, sample: int) -> list[str]:
        """A slow subsystem is told its readings only at its own samples."""
        return [name for name, period in self.needs.periods.items() if not sample % period]

    def advance(self, sample: int, inputs: np.ndarray) -> None:
        named = dict(zip(self.model.input_names, inputs.tolist(), strict=True))
        signals = self._present_signals(sample)
        with self._blamed("advance", sample):
            self._plant.advance(either_spelling(named), either_spelling(signals), self.needs.sample_time)

    def _present_signals(self, sample: int) -> dict[str, float]:
        """With those that only the plant has."""
        return dict(zip(self.schedule.names, self.schedule.forecast(sample, 1)[:, 0].tolist(), strict=True))

    def _read(self, sample: int) -> dict[str, float]:
        with self._blamed("read", sample):
            given = self._plant.read()
        where = self._where("read", sample)
        if not hasattr(given, "items"):
            kind = "nothing" if given is None else f"a {type(given).__name__}"
            raise DmpcError(f"{where} gave {kind}. It must return a dict of {listing(self.sensor_names)}.")
        values = {}
        for written, value in given.items():
            name = spelled(written, self._known)
            if name not in self._known:
                raise DmpcError(f"{where} gave {name!r}, {self._why_unknown(name)}")
            try:
                values[name] = _number(value)
            except (TypeError, ValueError, OverflowError):
                raise DmpcError(
                    f"{where} gave {value!r:.60} for '{name}'. Give one number, or NaN if there is no reading."
                ) from None
        lacking = [name for name in self.sensor_names if name not in values]
        if lacking and self._needs_every_reading and not sample:
            raise DmpcError(
                f"{where} gave no {listing(lacking)}, which the controller measures. Give it, or declare that State "
                "with measured=False."
            )
        return values

    def _why_unknown(self, name: Any) -> str:
        if name in self.needs.inputs:
            return "which is an input. The controller decides those, so leave it out."
        if name in self.needs.signals:
            return "which is a signal. Those come from the scenario, so leave it out."
        known = dict.fromkeys([*self.sensor_names, *self.needs.variables])
        return f"which is no measurement or variable of the flowsheet. {suggestion(name, known)}"

    def _where(self, method: str, sample: int) -> str:
        time = clock(sample, self.needs.sample_time)
        return f"At time {time:g} (sample {sample}), {method}() of the plant '{self._label}'"

    @contextmanager
    def _blamed(self, method: str, sample: int) -> Iterator[None]:
        try:
            yield
        except DmpcError as error:
            raise ConvergenceError(f"{self._where(method, sample)} failed: {error}") from error
        except (Exception, SystemExit) as error:
            raise ConvergenceError(
                f"{self._where(method, sample)} raised {type(error).__name__}: {error}{_users_line(error)}"
            ) from error


def own_signals(plant: Plant, model: Formulation) -> UndeclaredSignals:
    """An FMU's inputs that the flowsheet does not set are disturbances, which a scenario may give."""
    if not isinstance(plant, FmuPlant):
        return NO_UNDECLARED
    return plant._other_inputs([one.name for one in model.problem.nominal.outline.quantities])


def outside_process_of(flowsheet: Any, scenario: Any, plant: Plant, start: float) -> OutsideProcess:
    """For a controller elsewhere. The flowsheet gives the names, and the scenario if there is no other."""
    model = model_in_time(flowsheet)
    undeclared = own_signals(plant, model)
    names = [*model.problem.nominal.signal_names, *undeclared.values]
    scenario = flowsheet.scenario if scenario is None else scenario
    outline = undeclared.added_to(model.problem.nominal.outline)
    table = None if scenario is None else read_scenario(scenario, names, outline)
    schedule = Signals(names, [model], table, start, undeclared.values)
    return OutsideProcess(model, declared_observers(model), plant, schedule)


def _number(value: Any) -> float:
    if value is None or value is pd.NA or np.ma.is_masked(value):
        return math.nan
    return float(np.asarray(value).item())


def _users_line(error: BaseException) -> str:
    """The line of the plant's own method, since the command prints no traceback."""
    for frame in traceback.extract_tb(error.__traceback__):
        if frame.filename != __file__:
            return f" ({Path(frame.filename).name}, line {frame.lineno})"
    return ""
