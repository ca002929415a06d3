"""A controller and a simulated plant in closed loop, one sample at a time."""

from __future__ import annotations

import time
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from dmpc_pyomo.agent.estimation.output_feedback import OutputFeedback
from dmpc_pyomo.closed_loop.hidden_forecasts import HiddenForecasts
from dmpc_pyomo.closed_loop.process import SimulatedProcess
from dmpc_pyomo.compiler.dae.dynamics import warn_of_costs_left_out
from dmpc_pyomo.compiler.outline import Outline
from dmpc_pyomo.control.controller import Controller
from dmpc_pyomo.files.run import Run
from dmpc_pyomo.language.grid import clock
from dmpc_pyomo.simulator.resource_log import ResourceLog


@dataclass(eq=False)
class RunSample:
    """One finished sample."""

    values: np.ndarray  # its row of the trajectories
    prices: np.ndarray
    status: str
    rounds: int
    seconds: float
    residual: float
    cost: float
    reason: str
    resources: np.ndarray = field(default_factory=lambda: np.empty(0))  # its row of that table


class Simulation:
    def __init__(
        self,
        controller: Controller,
        build_seconds: float,
        plant: Any,
        scenario: Any,
        preview: bool | None,
        seed: int = 0,
    ) -> None:
        """A `preview` of None is no preview, where the user has not said so."""
        self.controller, self.build_seconds, self._preview = controller, build_seconds, bool(preview)
        feedback = controller._feedback
        self._estimator = estimator = feedback if isinstance(feedback, OutputFeedback) else None
        observers = estimator.observers if estimator else None
        self.process = process = SimulatedProcess(controller._formulation, observers, plant, scenario, seed)
        self.schedule, self.columns = process.schedule, list(process.rows.columns)
        warn_of_costs_left_out(controller._formulation)
        self._hidden = HiddenForecasts(controller._formulation, self.schedule) if preview is None else None
        self._shown_sensors: list[str] = []
        if estimator:
            shown = set(self.columns)
            self._shown_sensors = [name for name in process.sensors.names if name not in shown]
            self.columns += self._shown_sensors + [f"{name}.estimate" for name in estimator.names]
        self._resource_log = ResourceLog(process.model, process.real, process.dynamics)
        self.records: list[RunSample] = []

    def step(self) -> RunSample:
        sample, controller, process = len(self.records), self.controller, self.process
        if self._hidden:
            self._hidden.look_at(sample)
        states, signals = process.readings(sample), process.signals(sample, self._preview)
        started = time.perf_counter()
        move = controller.step(states, signals)
        seconds = time.perf_counter() - started
        inputs = np.array([move.inputs[name] for name in process.real.input_names])
        values, simulated = process.advance(sample, inputs, controller._prediction())
        if self._estimator:
            values = np.append(values, self._estimation_row(states, move.estimates))
        cost = simulated.cost(sample, process.cost_periods)
        residual = controller._outcome.residual if controller._outcome else np.nan
        prices = np.array(list(move.prices.values()))
        resources = self._resource_log.row(
            simulated.terms_at_start,
            controller._problem.over_branches(controller._outcome.prices) if controller._outcome else None,
        )
        self.records.append(
            RunSample(values, prices, move.status, move.rounds, seconds, residual, cost, move.reason, resources)
        )
        return self.records[-1]

    def _estimation_row(self, readings: dict[str, float], estimates: dict[str, float]) -> list[float]:
        return [*(readings.get(name, np.nan) for name in self._shown_sensors), *estimates.values()]

    def result(self) -> Run:
        records, last_row, model = self.records, self.process.last_row, self.process.model
        if self._estimator:
            readings = self.process.readings(len(records))
            estimates = self._estimator.preview(readings, self.controller._parameters)
            last_row = np.append(last_row, self._estimation_row(readings, estimates))
        sample_time = model.outline.sample_time or 0.0
        times = pd.Index([clock(sample, sample_time) for sample in range(len(records) + 1)], name="time")
        fields = ("status", "rounds", "seconds", "residual", "cost", "reason")
        steps = pd.DataFrame({name: [getattr(record, name) for record in records] for name in fields}, times[:-1])
        return Run(
            strategy=self.controller._planner.strategy._label(),
            cost=float(steps["cost"].sum()),
            trajectories=pd.DataFrame(np.array([*(r.values for r in records), last_row]), times, self.columns),
            steps=steps,
            prices=pd.DataFrame(np.array([record.prices for record in records]), times[:-1], model.couplings.names),
            build_seconds=self.build_seconds,
            _outline=self._outline(),
            resources=self._resource_log.table([record.resources for record in records], times[:-1]),
        )

    def _outline(self) -> Outline:
        columns, outline = set(self.columns), self.process.outline()
        return replace(outline, quantities=tuple(one for one in outline.quantities if one.name in columns))

    def snapshot(self) -> dict[str, Any]:
        """Everything but the records."""
        return self.process.snapshot()

    def restore(self, snapshot: dict[str, Any], records: list[RunSample]) -> None:
        self.process.restore(snapshot)
        self.records = records
