"""A simulated plant with its sensors and its scenario: all of a closed loop but the controller."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from dmpc_pyomo._errors import ConvergenceError, DmpcError
from dmpc_pyomo._stored import from_stored, to_stored
from dmpc_pyomo.agent.feed import started_at
from dmpc_pyomo.closed_loop.plant_names import Follower, check_plant, places
from dmpc_pyomo.closed_loop.sensors import NoisySensors, StateSensors
from dmpc_pyomo.closed_loop.signals import NO_UNDECLARED, Signals, UndeclaredSignals
from dmpc_pyomo.compiler.dae.dynamics import dynamics_of
from dmpc_pyomo.compiler.dae.observer_model import ObserverModel, declared_observers
from dmpc_pyomo.compiler.dae.receding import check_closed_loop, refuse_in_plant
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.compiler.outline import Outline
from dmpc_pyomo.language.grid import clock
from dmpc_pyomo.owner.prediction import PlanTable
from dmpc_pyomo.scenarios.read import read_scenario
from dmpc_pyomo.simulator.delay_buffer import DelayBuffer
from dmpc_pyomo.simulator.free_variables import Planned, Slacks
from dmpc_pyomo.simulator.rows import Rows
from dmpc_pyomo.simulator.simulator import PlantState, SimulationStep, Simulator

_STORED_DELAYS = "edges values"


class Process:
    """What a flowsheet as the plant and an outside one have in common."""

    sensor_names: list[str]

    def __init__(self, model: Formulation, schedule: Signals) -> None:
        self.model = model.problem.nominal
        self.schedule = schedule
        self._own_signals = places(self.model.signal_names, schedule.names)

    def signals(self, sample: int, preview: bool) -> dict[str, Any]:
        """What the controller is told: each signal's present value, or with `preview` its course over the horizon."""
        forecast = self.schedule.forecast(sample, self.model.horizon if preview else 1)[self._own_signals]
        return dict(zip(self.model.signal_names, forecast if preview else forecast[:, 0].tolist(), strict=True))


class SimulatedProcess(Process):
    """The flowsheet `plant`, or else `model` itself, as a controller with that model meets it.

    With `observers` it is read through those noisy sensors, and with None its states are read exactly. `start` is
    the clock at the first sample.
    """

    def __init__(
        self,
        model: Formulation,
        observers: list[ObserverModel] | None,
        plant: Any,
        scenario: Any,
        seed: int,
        start: float = 0.0,
        undeclared: UndeclaredSignals = NO_UNDECLARED,
    ) -> None:
        real = model if plant is None else Formulation(plant, needs_cost=False)
        self.model = model.problem.nominal
        self.real = real.problem.nominal
        check_plant(self.model, self.real)
        self._sample_time = model.model_index.sample_time
        check_closed_loop(model, "data")
        refuse_in_plant(real, "k", "data")
        self._undeclared = undeclared
        names = list(dict.fromkeys(self.real.signal_names + self.model.signal_names + list(undeclared.values)))
        table = None if scenario is None else read_scenario(scenario, names, self.outline())
        super().__init__(model, Signals(names, [real, model], table, start, undeclared.values))
        # A signal that the plant declares otherwise is a disturbance that the controller does not know of.
        self._real_signals = self.schedule if real is model else Signals(names, [model, real], table, start)
        self.dynamics = dynamics = dynamics_of(real)
        own = dynamics if real is model else dynamics_of(model)
        slacks = Slacks(real) if len(dynamics.free) else None
        self.sensors: StateSensors | NoisySensors = (
            StateSensors(self.model, dynamics)
            if observers is None
            else NoisySensors(model, observers, real, dynamics, seed)
        )
        self.sensor_names = self.sensors.names
        self._copies = [
            Follower(one.problem, started_at(one, one.read_parameters(), start), self.real, self.schedule.names)
            for one in dict.fromkeys([real, model])
        ]
        # The closed-loop cost is the controller's own, if the plant has everything that it is written in.
        judged = own if set(own.names) <= set(dynamics.names) else dynamics
        counts = [len(copy.parameters) for copy in self._copies]
        judge = None if judged is dynamics else (own, counts[0])
        if slacks is not None:
            slacks.compile(dynamics, self._sample_time, counts[0])
        declared = np.concatenate([copy.parameters for copy in self._copies])
        self._simulator = Simulator(dynamics, self._sample_time, declared, judge, slacks, self.real.slots.states)
        self._planned = Planned(model, dynamics)
        self._recent = [dynamics.recent, own.recent]
        self.cost_periods = np.array([unit.period for unit in judged.units])
        self._state = self._simulator.state_at(self.real.parameters[self.real.slots.states])
        if isinstance(self.sensors, NoisySensors):
            self.sensors.start(self._enter(0)[1])
        self.rows = Rows(self.real, dynamics, self.schedule.names, self._planned.timeless)
        self.last_row = np.empty(0)  # of the trajectories, as the plant stands

    @property
    def _states(self) -> np.ndarray:
        return self._state.entries[self.dynamics.states]

    def readings(self, sample: int) -> dict[str, float]:
        return self.sensors.read(sample, self._states)

    def advance(
        self, sample: int, inputs: np.ndarray, plan: PlanTable | None = None
    ) -> tuple[np.ndarray, SimulationStep]:
        """Let a sample pass, and return its row of the trajectories. The `plan` gives the free variables."""
        signals, parameters = self._enter(sample)
        start = self._state
        if self._planned.places and plan:
            start = replace(start, entries=self._planned.entered(plan, start.entries))
        before = self._state.entries if sample else start.entries
        try:
            simulated = self._simulator.advance(start, inputs, parameters)
        except ConvergenceError as error:
            raise ConvergenceError(
                f"The plant cannot be simulated from time {clock(sample, self._sample_time):g}: {error}. Check its "
                "equations and the inputs' bounds."
            ) from error
        rows = self.rows.of(simulated, before, signals, self._copies[0].parameters)
        for copy, recent in zip(self._copies, self._recent, strict=False):
            copy.leave(inputs, self._simulator.recalled(simulated.state, recent))
        if isinstance(self.sensors, NoisySensors):
            self.sensors.follow(simulated.end, simulated.parameters_at_end)
        self._state = simulated.state
        self.last_row = rows[1]
        return rows[0], simulated

    def _enter(self, sample: int) -> tuple[np.ndarray, np.ndarray]:
        """The signals and the parameters of a sample."""
        signals = self._real_signals.forecast(sample, 1)[:, 0]
        for copy in self._copies:
            copy.enter(self._states, signals)
        return signals, np.concatenate([copy.parameters for copy in self._copies])

    def outline(self) -> Outline:
        """The controller's, with the signals that only the plant has: they are its unknown disturbances."""
        model = self.model.outline
        real = self.real.outline
        known = {one.name for one in model.quantities}
        unknown = tuple(one for one in real.quantities if one.kind == "signal" and one.name not in known)
        details = replace(model.details, units=real.details.units | model.details.units)
        return self._undeclared.added_to(replace(model, quantities=model.quantities + unknown, details=details))

    def snapshot(self) -> dict[str, Any]:
        snapshot: dict[str, Any] = {
            "states": self._states,
            "values": self._state.entries,
            "last_row": self.last_row,
            "parameters": [copy.parameters.copy() for copy in self._copies],
        }
        if isinstance(self.sensors, NoisySensors):
            snapshot |= {"readings": self.sensors.exact, "seed": self.sensors.seed}
        if self._state.delay_buffer:
            snapshot["trail"] = to_stored(self._state.delay_buffer, _STORED_DELAYS)
        return snapshot

    def restore(self, snapshot: dict[str, Any]) -> None:
        if isinstance(self.sensors, NoisySensors):
            if snapshot["seed"] != self.sensors.seed:
                raise DmpcError(f"The run was started with the seed {snapshot['seed']}. Go on with that one.")
            self.sensors.exact = snapshot["readings"]
        past = from_stored(DelayBuffer, _STORED_DELAYS, snapshot["trail"]) if "trail" in snapshot else None
        self._state = PlantState(self._simulator.state_at(snapshot["states"], snapshot["values"]).entries, past)
        self.last_row = snapshot["last_row"]
        for copy, parameters in zip(self._copies, snapshot["parameters"], strict=True):
            copy.parameters = parameters.copy()


def model_in_time(flowsheet: Any) -> Formulation:
    model = Formulation(flowsheet, needs_cost=False)
    if not model.model_index.dynamic:
        raise DmpcError(f"'{flowsheet.name}' has no time, so it cannot be simulated.")
    return model


def process_of(flowsheet: Any, scenario: Any, seed: int, plant: Any = None, start: float = 0.0) -> SimulatedProcess:
    """A flowsheet as a plant for a controller elsewhere. With no `scenario` it has its own."""
    model = model_in_time(flowsheet)
    scenario = flowsheet.scenario if scenario is None else scenario
    return SimulatedProcess(model, declared_observers(model), plant, scenario, seed, start)
