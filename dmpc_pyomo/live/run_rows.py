"""A live sample as a row of an ordinary run.

A plant shows only its tags. The model fills in the rest, by a simulation of one sample from where the plant was:
algebraic variables, the use of resources, and the cost. The next sample's readings then put that right, with the
inputs that the plant really had and the states at which it really arrived.
"""

from __future__ import annotations

import logging
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.compiler.dae.dynamics import warn_of_costs_left_out
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.control.loop import ControlLoop
from dmpc_pyomo.control.result import SampleResult
from dmpc_pyomo.files.formats.documents import outline_fields
from dmpc_pyomo.language.index.boundary import NO_LIMITS
from dmpc_pyomo.simulator.free_variables import Planned, simulator_of
from dmpc_pyomo.simulator.resource_log import ResourceLog
from dmpc_pyomo.simulator.rows import Rows
from dmpc_pyomo.simulator.simulator import SimulationStep

_log = logging.getLogger("dmpc_pyomo.live")


@dataclass(frozen=True)
class PlantValues:
    """What the service knows of the plant in one sample, by name."""

    readings: Mapping[str, float]  # of the sensors, and of the Params that have tags
    applied: Mapping[str, float]  # the inputs that it had until the sample
    inputs: Mapping[str, float]  # those that it is taken to have from now on
    stored: Mapping[str, float]  # its set-points now
    settled: Mapping[str, float]  # set-points of the sample before, which showed only now


@dataclass
class _Entry:
    """A sample that the next one may still put right."""

    sample: int
    parameters: np.ndarray
    inputs: np.ndarray
    known: dict[str, float]  # the columns that do not come from the model
    prices: np.ndarray
    before: np.ndarray  # the model's instant at the end of the sample before
    start: np.ndarray  # the same, with the free variables as planned
    simulated: SimulationStep | None = None


class _Model:
    """The controller's flowsheet as a plant, which starts each sample from what was measured."""

    def __init__(self, formulation: Formulation) -> None:
        problem = formulation.problem.nominal
        self.simulator = simulator_of(formulation, settles_slacks=True)
        dynamics = self.simulator.dynamics
        warn_of_costs_left_out(formulation)
        self.planned = Planned(formulation, dynamics)
        self.log = ResourceLog(problem, problem, dynamics)
        self.rows = Rows(problem, dynamics, problem.signal_names, self.planned.timeless)

    def advance(self, entry: _Entry, states: np.ndarray) -> SimulationStep | None:
        """None if the model cannot be simulated from there."""
        try:
            return self.simulator.advance(self.simulator.state_at(states, entry.start), entry.inputs, entry.parameters)
        except DmpcError:
            return None


class RunRows:
    """Its methods return lines of a `LiveRecord`."""

    def __init__(self, loop: ControlLoop, sensors: list[str], written: list[str]) -> None:
        """`sensors` are all that is read beside signals and inputs, and `written` the inputs that have set-points."""
        self._label = loop.decider.label
        self._problem = loop.problem.nominal
        self._sensors = sensors
        estimated = loop.estimator.names if loop.estimator else []
        problem = self._problem
        self._model: _Model | None = None
        try:
            self._model = _Model(loop.formulation)
        except DmpcError as error:
            _log.warning("The record has no costs, and only what is read or written. %s", error)
        modelled, resources = (self._model.rows.columns, self._model.log.columns) if self._model else ([], [])
        own = [*problem.state_names, *problem.input_names, *problem.signal_names, *sensors]
        own += [f"{name}.estimate" for name in estimated] + [f"{name}.move" for name in problem.input_names]
        own += [f"{name}.stored" for name in written]
        self.columns = {
            "trajectories": list(dict.fromkeys(modelled + own)),
            "prices": list(problem.couplings.names),
            "resources": resources,
        }
        self._places = {name: place for place, name in enumerate(self.columns["trajectories"])}
        self._periods = np.array([local.period for local in problem.subsystems])
        self._last: _Entry | None = None

    def header(self) -> dict[str, Any]:
        outline = self._problem.outline
        recorded = replace(outline, quantities=tuple(one for one in outline.quantities if one.name in self._places))
        modelled = [one.name for one in recorded.quantities if one.kind not in ("input", "signal")]
        return {
            "strategy": self._label,
            "columns": self.columns,
            "modelled": [name for name in modelled if name not in self._sensors],
            **outline_fields(recorded),
        }

    def settle(self, result: SampleResult, plant: PlantValues) -> list[dict[str, Any]]:
        """Put the last sample right, from the `result` of the next. That needs no gap between them."""
        entry = self._last
        if entry is None or entry.sample != result.sample - 1:
            return []
        line: dict[str, Any] = {"sample": entry.sample}
        inputs = self._vector(plant.applied)
        if plant.settled or not np.array_equal(inputs, entry.inputs):
            entry.inputs = inputs
            entry.known |= {f"{name}.stored": value for name, value in plant.settled.items()}
            line |= self._simulated(entry)
        if self._model is not None and entry.simulated is not None:
            states = result.parameters[self._problem.slots.states]
            with suppress(DmpcError):
                arrived = replace(
                    entry.simulated, stage_costs=self._model.simulator.stage_costs_at(entry.simulated, states)
                )
                line["cost"] = arrived.cost(entry.sample, self._periods)
        return [line]

    def enter(self, result: SampleResult, plant: PlantValues) -> dict[str, Any]:
        """The sample that has just been stepped."""
        problem = self._problem
        parameters = result.parameters
        move = result.move
        known = dict(zip(problem.state_names, parameters[problem.slots.states].tolist(), strict=True))
        known |= zip(problem.signal_names, parameters[problem.slots.signals[:, 0]].tolist(), strict=True)
        known |= {name: plant.readings.get(name, np.nan) for name in self._sensors}
        known |= {f"{name}.estimate": value for name, value in move.estimates.items()}
        known |= {f"{name}.move": value for name, value in move.inputs.items()}
        known |= {f"{name}.stored": value for name, value in plant.stored.items()}
        before = start = self._model_entries()
        if self._model and self._model.planned.places:
            start = self._model.planned.entered(result.plan, before)
            before = before if self._last else start
        row_prices = np.full_like(result.row_prices, np.nan) if result.solve.has_failed else result.row_prices
        inputs = self._vector(plant.inputs)
        self._last = entry = _Entry(result.sample, parameters, inputs, known, row_prices, before, start)
        prices = entry.prices[problem.couplings.first_rows]
        return {"sample": entry.sample, "prices": prices, **self._simulated(entry)}

    def _model_entries(self) -> np.ndarray:
        """Where the model's last simulation ended."""
        if self._last and self._last.simulated:
            return self._last.simulated.end
        return self._model.simulator.dynamics.guess if self._model else np.empty(0)

    def end(self) -> list[dict[str, Any]]:
        """Where the model expects the last sample to end, which nobody will measure."""
        entry = self._last
        if entry is None or entry.simulated is None:
            return []
        return [{"sample": entry.sample, "end": self._modelled_rows(entry, entry.simulated)[1]}]

    def _simulated(self, entry: _Entry) -> dict[str, Any]:
        problem = self._problem
        entry.simulated = None
        row, resources = (np.full(len(self.columns[table]), np.nan) for table in ("trajectories", "resources"))
        cost = np.nan
        if self._model is not None:
            entry.simulated = simulated = self._model.advance(entry, entry.parameters[problem.slots.states])
            if simulated is not None:
                row = self._modelled_rows(entry, simulated)[0]
                cost = simulated.cost(entry.sample, self._periods)
                resources = self._model.log.row(simulated.terms_at_start, entry.prices)
        known = entry.known | dict(zip(problem.input_names, entry.inputs.tolist(), strict=True))
        row[[self._places[name] for name in known]] = list(known.values())
        return {"trajectories": row, "resources": resources, "cost": cost}

    def _modelled_rows(self, entry: _Entry, simulated: SimulationStep) -> list[np.ndarray]:
        assert self._model is not None
        signals = entry.parameters[self._problem.slots.signals[:, 0]]
        rows = self._model.rows.of(simulated, entry.before, signals, entry.parameters)
        rows = [np.where(np.abs(row) < NO_LIMITS["capacity"], row, np.nan) for row in rows]  # as for a REMOTE one
        return [np.pad(row, (0, len(self._places) - len(row)), constant_values=np.nan) for row in rows]

    def _vector(self, inputs: Mapping[str, float]) -> np.ndarray:
        return np.array([inputs[name] for name in self._problem.input_names], dtype=float)
