"""A controller and a simulated plant in closed loop, one sample at a time."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dmpc_pyomo._errors import ConvergenceError, DmpcError, listing, suggestion
from dmpc_pyomo.language.flowsheet import clock
from dmpc_pyomo.numerics.limits import RowLimits
from dmpc_pyomo.problems.form import Problem
from dmpc_pyomo.problems.formulation import Formulation
from dmpc_pyomo.problems.slices import dynamics_of
from dmpc_pyomo.results.run import Run
from dmpc_pyomo.runtime.controller import Controller
from dmpc_pyomo.runtime.feed import advance_parameters
from dmpc_pyomo.runtime.plant import Passage, Plant
from dmpc_pyomo.runtime.team import quiet_numerics
from dmpc_pyomo.scenarios.read import read_scenario
from dmpc_pyomo.scenarios.schedule import Schedule


@dataclass(eq=False)
class Record:
    """One finished sample."""

    values: np.ndarray  # its row of the trajectories
    prices: np.ndarray
    status: str
    rounds: int
    seconds: float
    residual: float
    cost: float
    reason: str


class _Copy:
    """A problem's parameters, following the plant by name."""

    def __init__(self, problem: Problem, parameters: np.ndarray, plant: Problem, signals: list[str]) -> None:
        self.parameters, self._slots = parameters, problem.slots
        self._states = _places(problem.state_names, plant.state_names)
        self._inputs = _places(problem.input_names, plant.input_names)
        self._signals = _places(problem.signal_names, signals)

    def enter(self, states: np.ndarray, signals: np.ndarray) -> None:
        self.parameters[self._slots.states] = states[self._states]
        self.parameters[self._slots.signals] = signals[self._signals, None]

    def leave(self, inputs: np.ndarray) -> None:
        advance_parameters(self.parameters, self._slots, inputs[self._inputs])


def _places(names: list[str], among: list[str]) -> np.ndarray:
    place = {name: position for position, name in enumerate(among)}
    return np.array([place[name] for name in names], dtype=np.intp)


class Simulation:
    def __init__(self, controller: Controller, build_seconds: float, plant: Any, scenario: Any, preview: bool) -> None:
        self.controller, self.build_seconds, self._preview = controller, build_seconds, preview
        model = controller._formulation
        real = model if plant is None else Formulation(plant)
        self._model, self._real = model.problem, real.problem
        _check_names(self._model, self._real)
        self._sample_time = model.survey.flowsheet.sample_time
        self.schedule = self._schedule(scenario)
        dynamics = dynamics_of(real)
        self._copies = [_Copy(self._real, real.read_parameters(), self._real, self.schedule.names)]
        judged, judge = dynamics, None
        # The closed-loop cost is the controller's own, if the plant has everything that it is written in.
        if real is not model and set((own := dynamics_of(model)).names) <= set(dynamics.names):
            self._copies.append(_Copy(self._model, model.read_parameters(), self._real, self.schedule.names))
            judged, judge = own, (own, len(self._copies[1].parameters))
        self._plant = Plant(dynamics, self._sample_time, len(self._copies[0].parameters), judge)
        self._cost_periods = np.array([unit.period for unit in judged.units])
        self._states = self._real.parameters[self._real.slots.states]
        self._sensed = _places(
            [n for n, on in zip(self._model.state_names, self._model.is_measured, strict=True) if on],
            self._real.state_names,
        )
        self._sensed_names = np.array(self._real.state_names, dtype=object)[self._sensed]
        self._sensed_periods = controller._periods[controller._state_owner][self._model.is_measured]
        self._own_signals = _places(self._model.signal_names, self.schedule.names)
        self._declare_columns()
        self.records: list[Record] = []
        self._last_row = np.empty(0)

    def _schedule(self, scenario: Any) -> Schedule:
        declared = {
            name: problem.parameters[slots]
            for problem in (self._real, self._model)
            for name, slots in zip(problem.signal_names, problem.slots.signals, strict=True)
        }
        table = None if scenario is None else read_scenario(scenario, list(declared))
        self._plant_only = None
        schedule = Schedule(declared, table, self._sample_time)
        if self._real is not self._model:
            # A signal that the plant declares otherwise is a disturbance that the controller does not know of.
            own = dict(zip(self._real.signal_names, self._real.parameters[self._real.slots.signals], strict=True))
            self._plant_only = Schedule(declared | own, table, self._sample_time)
        return schedule

    def _declare_columns(self) -> None:
        dynamics, couplings = self._plant.dynamics, self._real.couplings
        kinds = np.array(dynamics.kinds)
        self._shown = np.flatnonzero(kinds != "dot")
        # In discrete time, what an equation gives belongs to the end of its sample.
        is_discrete = np.isin(dynamics.owners, dynamics.owners[kinds == "discrete"])
        self._lags = np.flatnonzero(is_discrete & np.isin(kinds, ("discrete", "algebraic")))
        is_timed = [couplings.labels[row][1] is not None for row in couplings.first_rows]
        self._resources = np.flatnonzero(~dynamics.is_link & np.array(is_timed, dtype=bool))
        self._limits = RowLimits(self._real)
        resources = [f"{couplings.names[i]}.{part}" for part in ("use", "capacity") for i in self._resources]
        self.columns = [dynamics.names[entry] for entry in self._shown] + self.schedule.names + resources

    def step(self) -> Record:
        sample, controller = len(self.records), self.controller
        forecast = self.schedule.forecast(sample, self._model.horizon if self._preview else 1)[self._own_signals]
        is_sensed = sample % self._sensed_periods == 0
        states = dict(zip(self._sensed_names[is_sensed], self._states[self._sensed[is_sensed]].tolist(), strict=True))
        signals = dict(
            zip(self._model.signal_names, forecast if self._preview else forecast[:, 0].tolist(), strict=True)
        )
        started = time.perf_counter()
        move = controller.step(states, signals)
        seconds = time.perf_counter() - started
        inputs = np.array([move.inputs[name] for name in self._real.input_names])
        values, passage = self._advance_plant(sample, inputs)
        cost = float(passage.other_costs + passage.stage_costs[(sample + 1) % self._cost_periods == 0].sum())
        residual = controller._outcome.residual if controller._outcome else np.nan
        prices = np.array(list(move.prices.values()))
        self.records.append(Record(values, prices, move.status, move.rounds, seconds, residual, cost, move.reason))
        return self.records[-1]

    def _advance_plant(self, sample: int, inputs: np.ndarray) -> tuple[np.ndarray, Passage]:
        signals = (self._plant_only or self.schedule).forecast(sample, 1)[:, 0]
        for copy in self._copies:
            copy.enter(self._states, signals)
        before = self._plant.values
        try:
            with quiet_numerics():
                passage = self._plant.advance(
                    self._states, inputs, np.concatenate([c.parameters for c in self._copies])
                )
        except ConvergenceError as error:
            raise ConvergenceError(
                f"The plant cannot be simulated from time {clock(sample, self._sample_time):g}: {error}. Check its "
                "equations and the inputs' bounds."
            ) from error
        capacities = self._limits(self._copies[0].parameters)[1][self._real.couplings.first_rows[self._resources]]
        start = passage.start.copy()
        start[self._lags] = before[self._lags]
        rows = [
            np.concatenate([entries[self._shown], signals, uses[self._resources], capacities])
            for entries, uses in ((start, passage.use_at_start), (passage.end, passage.use_at_end))
        ]
        for copy in self._copies:
            copy.leave(inputs)
        self._states, self._last_row = passage.end[self._plant.dynamics.states], rows[1]
        return rows[0], passage

    def result(self) -> Run:
        records = self.records
        times = pd.Index([clock(sample, self._sample_time) for sample in range(len(records) + 1)], name="time")
        fields = ("status", "rounds", "seconds", "residual", "cost", "reason")
        steps = pd.DataFrame({name: [getattr(record, name) for record in records] for name in fields}, times[:-1])
        return Run(
            strategy=self.controller._coordinator.strategy._label(),
            cost=float(steps["cost"].sum()),
            trajectories=pd.DataFrame(np.array([*(r.values for r in records), self._last_row]), times, self.columns),
            steps=steps,
            prices=pd.DataFrame(
                np.array([record.prices for record in records]), times[:-1], self._model.couplings.names
            ),
            build_seconds=self.build_seconds,
            _outline=self._outline(),
        )

    def _outline(self) -> Any:
        columns = set(self.columns)
        outline = self._model.outline
        return replace(outline, quantities=tuple(one for one in outline.quantities if one.name in columns))

    def snapshot(self) -> dict[str, Any]:
        """Everything but the records."""
        return {
            "states": self._states,
            "values": self._plant.values,
            "last_row": self._last_row,
            "parameters": [copy.parameters for copy in self._copies],
        }

    def restore(self, snapshot: dict[str, Any], records: list[Record]) -> None:
        self._states, self._plant.values, self._last_row = (
            snapshot["states"],
            snapshot["values"],
            snapshot["last_row"],
        )
        for copy, parameters in zip(self._copies, snapshot["parameters"], strict=True):
            copy.parameters = parameters
        self.records = records


def _check_names(model: Problem, plant: Problem) -> None:
    if plant.outline.sample_time != model.outline.sample_time:
        raise DmpcError(f"The plant must have the controller's sample_time, {model.outline.sample_time:g}.")
    measured = [name for name, is_measured in zip(model.state_names, model.is_measured, strict=True) if is_measured]
    for kind, names, known in (
        ("state", measured, plant.state_names),
        ("input", model.input_names, plant.input_names),
    ):
        for name in sorted(set(names) - set(known)):
            raise DmpcError(f"The plant has no {kind} '{name}', which the controller needs. {suggestion(name, known)}")
    if extra := sorted(set(plant.input_names) - set(model.input_names)):
        raise DmpcError(f"The controller does not move the plant's input {listing(extra)}. Make it a Signal there.")
