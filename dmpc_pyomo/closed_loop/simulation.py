"""A controller and a simulated plant in closed loop, one sample at a time."""

from __future__ import annotations

import time
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dmpc_pyomo.closed_loop.hidden_forecasts import HiddenForecasts
from dmpc_pyomo.closed_loop.process import SimulatedProcess
from dmpc_pyomo.compiler.dae.dynamics import warn_of_costs_left_out
from dmpc_pyomo.compiler.outline import Outline
from dmpc_pyomo.control.decider import SampleData
from dmpc_pyomo.control.loop import ControlLoop
from dmpc_pyomo.control.result import SampleResult
from dmpc_pyomo.files.run import Run
from dmpc_pyomo.files.run_tables import run_from_rows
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
    given_up: list[list[Any]] = field(default_factory=list)  # the limits that its plan passed


class Simulation:
    def __init__(
        self,
        loop: ControlLoop,
        build_seconds: float,
        process: SimulatedProcess,
        preview: bool | None,
        sensors: list[str],
    ) -> None:
        """A `preview` of None is no preview, where the user has not said so."""
        self.last: SampleResult | None = None
        self.loop = loop
        self.build_seconds = build_seconds
        self._preview = bool(preview)
        estimator = loop.estimator
        self.process = process
        self.schedule = process.schedule
        self.columns = list(process.rows.columns)
        warn_of_costs_left_out(loop.formulation)
        self._hidden = HiddenForecasts(loop.formulation, self.schedule) if preview is None else None
        self._shown_sensors: list[str] = []
        if estimator:
            shown = set(self.columns)
            self._shown_sensors = [name for name in sensors if name not in shown]
            self.columns += self._shown_sensors + [f"{name}.estimate" for name in estimator.names]
        self._resource_log = ResourceLog(process.model, process.real, process.dynamics)
        self.records: list[RunSample] = []

    def step(self) -> RunSample:
        sample = len(self.records)
        process = self.process
        if self._hidden:
            self._hidden.look_at(sample)
        readings = self._readings(sample)
        data = SampleData(readings, process.signals(sample, self._preview))
        self.last = None  # or the loop would save its plan from the next solve
        started = time.perf_counter()
        result = self.loop.run_sample(data)
        seconds = time.perf_counter() - started
        move = result.move
        self.last = result
        inputs = np.array([move.inputs[name] for name in process.real.input_names])
        self._apply(sample, inputs)
        values, simulated = process.advance(sample, inputs, result.plan)
        if self.loop.estimator:
            values = np.append(values, self._estimation_row(readings, move.estimates))
        record = RunSample(
            values=values,
            prices=np.array(list(move.prices.values())),
            status=move.status,
            rounds=move.rounds,
            seconds=seconds,
            residual=result.solve.residual,
            cost=simulated.cost(sample, process.cost_periods),
            reason=move.reason,
            resources=self._resource_log.row(simulated.terms_at_start, result.row_prices),
            given_up=result.given_up(),
        )
        self.records.append(record)
        return record

    def _readings(self, sample: int) -> dict[str, float]:
        return self.process.readings(sample)

    def _apply(self, sample: int, inputs: np.ndarray) -> None:
        """Move a plant that is not the `process`."""

    def _modelled(self) -> tuple[str, ...]:
        """The columns that do not come from the plant."""
        return ()

    def _last_row(self) -> np.ndarray:
        if not self.loop.estimator:
            return self.process.last_row.copy()
        readings = self._readings(len(self.records))
        if self.last is not None and self.last.sample == len(self.records):  # the plant stopped after the controller
            estimates = self.last.move.estimates
        else:
            estimates = self.loop.estimates_for(readings)
        return np.append(self.process.last_row, self._estimation_row(readings, estimates))

    def _estimation_row(self, readings: dict[str, float], estimates: dict[str, float]) -> list[float]:
        return [*(readings.get(name, np.nan) for name in self._shown_sensors), *estimates.values()]

    def result(self) -> Run:
        records = self.records
        model = self.process.model
        rows = [vars(record) | {"sample": at, "trajectories": record.values} for at, record in enumerate(records)]
        return run_from_rows(
            rows,
            self._last_row(),
            {"trajectories": self.columns, "prices": model.couplings.names, "resources": self._resource_log.columns},
            strategy=self.loop.decider.label,
            outline=self._outline(),
            build_seconds=self.build_seconds,
            modelled=self._modelled(),
        )

    def _outline(self) -> Outline:
        columns = set(self.columns)
        outline = self.process.outline()
        return replace(outline, quantities=tuple(one for one in outline.quantities if one.name in columns))

    def snapshot(self) -> dict[str, Any]:
        """Everything but the records."""
        return self.process.snapshot()

    def restore(self, snapshot: dict[str, Any], records: list[RunSample]) -> None:
        self.process.restore(snapshot)
        self.records = records
