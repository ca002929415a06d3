"""The simulated sensors: what a controller is told of the plant."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from dmpc_pyomo._errors import ConvergenceError, DmpcError, listing
from dmpc_pyomo.agent.estimation.neighbourhood import Neighbourhood
from dmpc_pyomo.closed_loop.plant_names import places, require_names
from dmpc_pyomo.compiler.dae.dynamics import Dynamics
from dmpc_pyomo.compiler.dae.observer_model import ObserverModel, observer_models
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.compiler.grid.delays import AT_START
from dmpc_pyomo.compiler.problem import Problem
from dmpc_pyomo.compiler.tapes.to_casadi import FORGIVING, expand, pick
from dmpc_pyomo.solvers.buffered import Buffered, column
from dmpc_pyomo.solvers.quiet import quiet_numerics


class StateSensors:
    """The measured states, exactly, each at its subsystem's own samples."""

    def __init__(self, model: Problem, dynamics: Dynamics) -> None:
        self.names = [name for name, is_on in zip(model.state_names, model.is_measured, strict=True) if is_on]
        states = [dynamics.names[entry] for entry in dynamics.states]
        require_names("state", self.names, states)
        self._states = places(self.names, states)
        periods = [local.period for local in model.subsystems for _ in local.states]
        self._periods = np.array(periods, dtype=np.intp)[model.is_measured]

    def read(self, sample: int, states: np.ndarray) -> dict[str, float]:
        readings = zip(self.names, states[self._states].tolist(), sample % self._periods, strict=True)
        return {name: value for name, value, is_waiting in readings if not is_waiting}


class NoisySensors:
    """The controller's measurements: as the plant declares them, or else as the controller's flowsheet does.

    The noise depends on the seed and the sample alone, so every strategy and a resumed run meet the same.
    """

    def __init__(
        self, model: Formulation, own: list[ObserverModel], real: Formulation, dynamics: Dynamics, seed: int
    ) -> None:
        self._real = real.problem
        self._dynamics = dynamics
        self.seed = seed
        self._observers = own if real is model else observer_models(real)
        traced = observer_models(real, "lagged") if dynamics.lags else self._observers  # for exact dead times
        self.names = [name for observer in own for name in observer.sensors]
        self._periods = np.repeat([local.period for local in model.problem.subsystems], [len(s.sensors) for s in own])
        counts = [len(one.read_parameters()) for one in ([real] if real is model else [real, model])]
        entries = ca.SX.sym("w", len(dynamics.names))
        parameters = ca.SX.sym("p", sum(counts))
        found = _readings(traced, dynamics, entries, parameters)
        if real is not model:
            found = _readings(own, dynamics, entries, parameters[counts[0] :, 0]) | found
        missing = [name for name in self.names if name not in found]
        if missing:
            raise DmpcError(
                f"The plant lacks a variable that {listing(missing)} measures. Give it one of the same name, or "
                "declare the Measurement there too."
            )
        readings = ca.densify(column([found[name][0] for name in self.names]))
        self._noise = np.nan_to_num([found[name][1] for name in self.names])
        self._evaluate = Buffered([entries, parameters], [readings])
        is_read = np.array(ca.which_depends(readings, entries, 1, False), dtype=bool)
        self._needs_solving = not np.isin(np.array(dynamics.kinds)[is_read], ("state", "discrete", "input")).all()
        self.exact = np.empty(0)  # as the plant stands

    def start(self, parameters: np.ndarray) -> None:
        """The plant stands at its initial states and inputs."""
        dynamics = self._dynamics
        slots = self._real.slots
        parameters = parameters.copy()
        parameters[dynamics.instant] = AT_START[: len(dynamics.instant)]
        for lag in dynamics.lags:
            parameters[lag.slot] = parameters[lag.history[-1, 0]]
        states = parameters[slots.states]
        inputs = parameters[slots.last_inputs]
        entries = dynamics.guess.copy()
        entries[dynamics.states] = states
        entries[dynamics.inputs] = inputs
        if self._needs_solving:
            plant = Neighbourhood(self._real, self._observers)
            givens = [one.given(states[one.states], inputs[one.inputs], parameters, False) for one in plant.members]
            with quiet_numerics():
                transitions = plant.predict(givens)
            place = {name: position for position, name in enumerate(dynamics.names)}
            for one, given, transition in zip(plant.members, givens, transitions, strict=True):
                if transition is None:
                    raise ConvergenceError(f"The equations of '{one.name}' have no solution at its initial values.")
                for own, values in (
                    (one.model.unknown, transition.unknowns),
                    (one.observer.of_kind("interaction"), given[one.model.interactions]),
                ):
                    entries[[place[one.observer.names[entry]] for entry in own]] = values[: len(own)]
        self.follow(entries, parameters)

    def follow(self, entries: np.ndarray, parameters: np.ndarray) -> None:
        (self.exact,) = self._evaluate(entries, parameters)

    def read(self, sample: int, states: np.ndarray) -> dict[str, float]:
        noisy = self.exact + self._noise * np.random.default_rng([self.seed, sample]).standard_normal(len(self.names))
        readings = zip(self.names, noisy.tolist(), sample % self._periods, strict=True)
        return {name: value for name, value, is_waiting in readings if not is_waiting}


def _readings(
    observers: list[ObserverModel], dynamics: Dynamics, entries: Any, parameters: Any
) -> dict[str, tuple[Any, float]]:
    """The expression and the noise of each sensor whose variables the plant has."""
    place = {name: position for position, name in enumerate(dynamics.names)}
    lacking = ca.SX.sym("lacking")
    every = ca.vertcat(entries, lacking)
    variables = [
        pick(
            every,
            np.array([place.get(one.names[entry], len(place)) for entry in one.bound_tape.variables], dtype=np.intp),
        )
        for one in observers
    ]
    outputs = expand([one.bound_tape for one in observers], variables, parameters, FORGIVING)
    return {
        name: (reading, noise)
        for one, own in zip(observers, outputs, strict=True)
        for name, reading, noise in zip(one.sensors, own["readings"].elements(), one.noise.tolist(), strict=True)
        if not ca.depends_on(reading, lacking)
    }
