"""A controller's starting states from its sensors, through an estimator in each subsystem."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np

from dmpc_pyomo._errors import DmpcError, listing
from dmpc_pyomo.agent.estimation.estimator import Estimator
from dmpc_pyomo.agent.estimation.filters import filters_for
from dmpc_pyomo.agent.estimation.neighbourhood import Neighbourhood
from dmpc_pyomo.agent.feed import Gauges
from dmpc_pyomo.agent.rest import Unknown
from dmpc_pyomo.compiler.dae.disturbances import data_slots, offset_equations
from dmpc_pyomo.compiler.dae.observer_model import observer_models
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.compiler.row_limits import DomainTest
from dmpc_pyomo.solvers.quiet import quiet_numerics

_log = logging.getLogger("dmpc_pyomo")
# How far outside its bounds, in its size, noise may put a state, and how far only a broken sensor can.
_NOISY, _WILD = 0.25, 10.0


class OutputFeedback:
    """It adds its disturbances to the formulation's problem, so it comes before anything is compiled from that."""

    def __init__(self, formulation: Formulation, options: Estimator) -> None:
        self._problem = problem = formulation.problem
        self.observers = observers = observer_models(formulation)
        self.sensors = [name for observer in observers for name in observer.sensors]
        self._sensor_ends = np.cumsum([len(observer.sensors) for observer in observers])[:-1]
        self.sensor_owners = np.repeat(np.arange(len(observers)), [len(one.sensors) for one in observers])
        self.read = Gauges("measurement", self.sensors).read
        variables = [observer.names[entry] for observer in observers for entry in observer.determines if entry >= 0]
        named = options._disturbances if isinstance(options._disturbances, list) else []
        data = data_slots(formulation, named, variables)
        problem.parameters = formulation.read_parameters()
        self._neighbourhood = Neighbourhood(problem, observers)
        with quiet_numerics():
            self._filters = filters_for(problem, self._neighbourhood, options, data)
        self._slots = [self._slots_of(formulation, index, data) for index in range(len(observers))]
        problem.parameters = formulation.read_parameters()
        self.names = [handle.name for one in self._filters for handle in one.uncertainty.handles]
        self.label = f"{options._method}{f' over {options._window} samples' * (options._method == 'mhe')}"
        self._domain = DomainTest(problem)
        self._last: dict[str, np.ndarray] = {}  # the inputs and parameters of the sample that has just passed

    def _slots_of(self, formulation: Formulation, index: int, data: dict[str, np.ndarray]) -> list[Any]:
        """Where each of a subsystem's estimates goes in the controller's parameters."""
        own = self._filters[index]
        member = own.member
        disturbances = own.uncertainty.handles[own.state_count :]
        rows = [handle.place - member.model.offsets.start for handle in disturbances if handle.name not in data]
        offsets = iter(offset_equations(formulation, index, [member.observer.equation_names[row] for row in rows]))
        states = self._problem.slots.states[member.states].tolist()
        return states + [data[handle.name] if handle.name in data else next(offsets) for handle in disturbances]

    def take(self, readings: np.ndarray, _: np.ndarray, is_due: np.ndarray, parameters: np.ndarray) -> dict[int, str]:
        """Put the estimates into `parameters`, and return why some subsystems have none."""
        last = self._last
        filters = self._filters
        inputs = last.get("inputs", parameters[self._problem.slots.last_inputs])
        givens = [
            one.given(inputs[one.member.inputs], last.get("parameters", parameters), bool(last)) for one in filters
        ]
        own_readings = np.split(readings, self._sensor_ends)
        before = [one.snapshot() for one in filters]
        lost = {}
        with quiet_numerics():
            transitions = self._neighbourhood.predict(givens)
            spreads = {
                index: one.spread(one.root, transition.slopes, bool(last))
                for index, (one, transition) in enumerate(zip(filters, transitions, strict=True))
                if transition is not None and one.member.model.publishes_estimates
            }
            doubts = [one.member.doubt(spreads) for one in filters]
            for index, (one, given, transition) in enumerate(zip(filters, givens, transitions, strict=True)):
                if is_due[index] and (unread := np.flatnonzero(~np.isfinite(own_readings[index]))).size:
                    _log.info("No reading of %s: no update.", listing(one.member.observer.sensors[at] for at in unread))
                if transition is None:
                    lost[index] = "its estimator could not predict the last sample, and starts again"
                    self._start_again(index, given, own_readings[index], doubts[index])
                else:
                    one.update(given, transition, own_readings[index], doubts[index])
                self._write(index, parameters)
            wild = {index for index in range(len(filters)) if self._excess(index) > _WILD}
            for index in self._unusable(parameters):
                if self._excess(index) <= _NOISY:
                    self._into_bounds(index)
                    self._write(index, parameters)
            for index in sorted(wild.union(self._unusable(parameters))):
                lost[index] = "its readings are left out, as they lead far outside its bounds or its model's domain"
                filters[index].restore(before[index])
                transition = transitions[index]
                if transition is not None:
                    filters[index].update(givens[index], transition, own_readings[index] * np.nan, doubts[index])
                self._write(index, parameters)
        return lost

    def unknown_at_rest(self, readings: np.ndarray, parameters: np.ndarray) -> tuple[list[Unknown], np.ndarray]:
        """All that it estimates, and the readings that those are to meet."""
        unknowns = []
        for own, slots in zip(self._filters, self._slots, strict=True):
            sizes = np.abs(own.factors) * own.uncertainty.sizes
            states = own.member.states.tolist()
            for position, slot in enumerate(slots):
                state = states[position] if position < len(states) else None
                unknowns.append(Unknown(np.atleast_1d(slot), sizes[position], state))
        return unknowns, readings

    def start_from(self, parameters: np.ndarray) -> None:
        """Take these for the initial values."""
        for own, slots in zip(self._filters, self._slots, strict=True):
            own.mean = np.array([parameters[slot].flat[0] for slot in slots]) / own.factors

    def _start_again(self, index: int, given: np.ndarray, readings: np.ndarray, doubt: np.ndarray) -> None:
        given[-1] = 0.0
        self._filters[index].restart()
        transition = self._neighbourhood.predict_one(index, given)
        if transition is not None:
            self._filters[index].update(given, transition, readings, doubt)

    def _unusable(self, parameters: np.ndarray) -> list[int]:
        not_finite = [index for index, one in enumerate(self._filters) if not np.isfinite(one.mean).all()]
        return sorted({*self._domain.outside(parameters).tolist(), *not_finite})

    def _bounded(self, index: int, states: np.ndarray) -> np.ndarray:
        local = self._problem.subsystems[index]
        observer = self._filters[index].member.observer
        decisions = observer.decisions[observer.states]
        return np.clip(states, local.lower[decisions], local.upper[decisions])

    def _excess(self, index: int) -> float:
        """How far the readings put a state outside its hard bounds, in its own size."""
        own = self._filters[index]
        states = own.unbounded[: own.state_count]
        observer = own.member.observer
        inside = self._bounded(index, states)
        sizes = np.maximum(observer.scale[observer.states], np.abs(inside))
        return float((np.abs(states - inside) / sizes).max(initial=0.0))

    def _into_bounds(self, index: int) -> None:
        """Noise may put a level just under zero. Its bounds, if it has any, are in its domain."""
        own = self._filters[index]
        own.mean = np.concatenate([self._bounded(index, own.mean[: own.state_count]), own.mean[own.state_count :]])

    def _write(self, index: int, parameters: np.ndarray) -> None:
        own = self._filters[index]
        for slots, value in zip(self._slots[index], own.factors * own.mean, strict=True):
            parameters[slots] = value

    def estimates(self) -> dict[str, float]:
        return dict(zip(self.names, np.concatenate([one.mean for one in self._filters]).tolist(), strict=True))

    def preview(self, readings: Mapping[str, float], parameters: np.ndarray) -> dict[str, float]:
        """The estimates that these readings would give, with nothing changed."""
        before = self.snapshot()
        try:
            self.take(*self.read(readings), np.zeros(len(self._filters), dtype=bool), parameters.copy())
            return self.estimates()
        finally:
            self.restore(before, "")

    def pass_sample(self, inputs: np.ndarray, planned: np.ndarray | None, parameters: np.ndarray) -> None:
        self._last = {"inputs": inputs.copy(), "parameters": parameters.copy()}

    def snapshot(self) -> dict[str, Any]:
        return {
            "estimator": self.label,
            "names": self.names + self.sensors,
            "filters": [one.snapshot() for one in self._filters],
            "published": self._neighbourhood.published,
            "unknowns": list(self._neighbourhood.unknowns),
            "last": self._last,
        }

    def restore(self, snapshot: dict[str, Any], source: str) -> None:
        if snapshot.get("estimator") != self.label or snapshot["names"] != self.names + self.sensors:
            raise DmpcError(
                f"The checkpoint '{source}' is of a controller with another estimator "
                f"({snapshot.get('estimator', 'none')}), other sensors or other disturbances. Use the same ones."
            )
        for one, own in zip(self._filters, snapshot["filters"], strict=True):
            one.restore(own)
        self._neighbourhood.published = snapshot["published"]
        self._neighbourhood.unknowns = list(snapshot["unknowns"])
        self._last = snapshot["last"]
