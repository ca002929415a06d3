"""A controller's starting states from its sensors, through an estimator in each subsystem."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dmpc_pyomo._errors import DmpcError, listing
from dmpc_pyomo.agent.estimation.analysers import reading_the_past, with_remembered_values
from dmpc_pyomo.agent.estimation.estimator import Estimator, in_known_names
from dmpc_pyomo.agent.estimation.filters import filters_for
from dmpc_pyomo.agent.estimation.moving_horizon import MovingHorizon
from dmpc_pyomo.agent.estimation.neighbourhood import Neighbourhood
from dmpc_pyomo.agent.estimation.physical import PhysicalBounds
from dmpc_pyomo.agent.estimation.sample_model import Transition
from dmpc_pyomo.agent.feed import Gauges
from dmpc_pyomo.agent.rest import Unknown
from dmpc_pyomo.compiler.dae.analysers import earlier_values
from dmpc_pyomo.compiler.dae.disturbances import data_slots, offset_equations
from dmpc_pyomo.compiler.dae.observer_model import analyser_models, observer_models
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.compiler.row_limits import DomainTest
from dmpc_pyomo.solvers.quiet import quiet_numerics

_log = logging.getLogger("dmpc_pyomo")
# How far outside its bounds, in its size, noise may put a state, and how far only a broken sensor can.
_NOISY, _WILD = 0.25, 10.0
_MOST_REFUSALS = 3  # of readings in a row, after which the estimate is suspected as much as the sensors
_LEFT_OUT = "its readings are left out, as they lead far outside its bounds or its model's domain"
_ASTRAY = "its estimate had gone astray, and starts again from the readings"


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
        options = in_known_names(options, _estimable(formulation, variables, problem.state_names))
        self._released_count = len(formulation.read_parameters())  # the parameters that the first releases had too
        earlier = earlier_values(formulation)
        self._delayed = list(earlier.values())
        if earlier:
            observers = analyser_models(formulation, earlier)
        named = options._disturbances if isinstance(options._disturbances, list) else []
        data = data_slots(formulation, named, variables)
        problem.parameters = formulation.read_parameters()
        self._neighbourhood = Neighbourhood(problem, observers)
        with quiet_numerics():
            self._filters = filters_for(problem, self._neighbourhood, options, data, self._delayed)
        self._slots = [self._slots_of(formulation, index, data) for index in range(len(observers))]
        problem.parameters = formulation.read_parameters()
        self._physical = [PhysicalBounds(one, problem.parameters) for one in self._filters]
        self._refusals = np.zeros(len(observers), dtype=np.intp)  # in a row
        present = [one.uncertainty.handles[: one.uncertainty.present_count] for one in self._filters]
        self.names = [handle.name for handles in present for handle in handles]
        self.label = f"{options._method}{f' over {options._window} samples' * (options._method == 'mhe')}"
        self._domain = DomainTest(problem)
        self._last: dict[str, np.ndarray] = {}  # the inputs and parameters of the sample that has just passed

    def _slots_of(self, formulation: Formulation, index: int, data: dict[str, np.ndarray]) -> list[Any]:
        """Where each of a subsystem's estimates goes in the controller's parameters."""
        own = self._filters[index]
        member = own.member
        disturbances = own.uncertainty.handles[own.state_count : own.uncertainty.present_count]
        rows = [handle.place - member.model.offsets.start for handle in disturbances if handle.name not in data]
        offsets = iter(offset_equations(formulation, index, [member.observer.equation_names[row] for row in rows]))
        states = self._problem.slots.states[member.states].tolist()
        return states + [data[handle.name] if handle.name in data else next(offsets) for handle in disturbances]

    def take(self, readings: np.ndarray, _: np.ndarray, is_due: np.ndarray, parameters: np.ndarray) -> dict[int, str]:
        """Put the estimates into `parameters`, and return why some subsystems have none."""
        last = self._last
        filters = self._filters
        inputs = last.get("inputs", parameters[self._problem.slots.last_inputs])
        passed = reading_the_past(self._delayed, last.get("parameters", parameters))
        givens = [one.given(inputs[one.member.inputs], passed, bool(last)) for one in filters]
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
                    self._start_again(index, one.mean, given, own_readings[index], doubts[index])
                else:
                    one.update(given, transition, own_readings[index], doubts[index])
            refused = self._enter(range(len(filters)), parameters)
            for index in refused:
                filters[index].restore(before[index])
                step = givens[index], transitions[index], own_readings[index], doubts[index]
                lost[index] = self._recover(index, *step, parameters)
        is_read = np.array([np.isfinite(own).any() for own in own_readings])
        is_refused = np.array([lost.get(index) == _LEFT_OUT for index in range(len(filters))])
        self._refusals = np.where(is_read, (self._refusals + 1) * is_refused, self._refusals)
        return lost

    def _enter(self, indices: Sequence[int], parameters: np.ndarray) -> list[int]:
        """Put these subsystems' estimates into `parameters`, and return those that cannot be right."""
        for index in indices:
            own = self._filters[index]
            if not isinstance(own, MovingHorizon):  # which has its own bounds
                self._set_states(index, self._physical[index].within(own.mean[: own.state_count], *self._bounds(index)))
            self._write(index, parameters)
        wild = {index for index in indices if self._excess(index) > _WILD}
        unusable = self._unusable(parameters).intersection(indices)
        for index in unusable:
            if self._excess(index) <= _NOISY:  # noise may put a level just under its bound, which is in its domain
                own = self._filters[index]
                self._set_states(index, np.clip(own.mean[: own.state_count], *self._bounds(index)))
                self._write(index, parameters)
        return sorted(wild | (unusable and unusable & self._unusable(parameters)))

    def _recover(
        self,
        index: int,
        given: np.ndarray,
        transition: Transition | None,
        readings: np.ndarray,
        doubt: np.ndarray,
        parameters: np.ndarray,
    ) -> str:
        """After an update that cannot be right, either the readings or the estimate before it is at fault."""
        own = self._filters[index]
        if transition is not None:
            own.update(given, transition, readings * np.nan, doubt)
        is_astray = bool(self._enter([index], parameters)) or transition is None
        if np.isfinite(readings).any() and (is_astray or self._refusals[index] + 1 >= _MOST_REFUSALS):
            predicted = own.snapshot()
            declared = np.array([handle.start for handle in own.uncertainty.handles])
            if self._start_again(index, declared, given, readings, doubt) and not self._enter([index], parameters):
                return _ASTRAY
            own.restore(predicted)
            self._write(index, parameters)
        return _LEFT_OUT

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
            own.restart(np.array([parameters[slot].flat[0] for slot in slots]) / own.factors[: len(slots)])

    def _start_again(
        self, index: int, mean: np.ndarray, given: np.ndarray, readings: np.ndarray, doubt: np.ndarray
    ) -> bool:
        """As at the first sample, but from `mean`. It returns whether the equations have a solution there."""
        own = self._filters[index]
        own.restart(mean)
        given = given.copy()
        given[own.places] = own.factors * own.mean
        given[-1] = 0.0
        transition = self._neighbourhood.predict_one(index, given)
        if transition is not None:
            own.update(given, transition, readings, doubt)
        return transition is not None

    def _unusable(self, parameters: np.ndarray) -> set[int]:
        not_finite = [index for index, one in enumerate(self._filters) if not np.isfinite(one.mean).all()]
        return {*self._domain.outside(parameters).tolist(), *not_finite}

    def _bounds(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """The hard ones of a subsystem's states."""
        local = self._problem.subsystems[index]
        observer = self._filters[index].member.observer
        decisions = observer.decisions[observer.states]
        return local.lower[decisions], local.upper[decisions]

    def _excess(self, index: int) -> float:
        """How far the readings put a state outside its hard bounds, in its own size."""
        own = self._filters[index]
        states = own.unbounded[: own.state_count]
        observer = own.member.observer
        inside = np.clip(states, *self._bounds(index))
        sizes = np.maximum(observer.scale[observer.states], np.abs(inside))
        return float((np.abs(states - inside) / sizes).max(initial=0.0))

    def _set_states(self, index: int, states: np.ndarray) -> None:
        own = self._filters[index]
        own.mean = np.concatenate([states, own.mean[own.state_count :]])

    def _write(self, index: int, parameters: np.ndarray) -> None:
        own = self._filters[index]
        for slots, value in zip(self._slots[index], own.factors * own.mean, strict=False):  # not the earlier values
            parameters[slots] = value

    def estimates(self) -> dict[str, float]:
        present = [one.mean[: one.uncertainty.present_count] for one in self._filters]
        return dict(zip(self.names, np.concatenate(present).tolist(), strict=True))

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
            "refusals": self._refusals.copy(),
        }

    def widened(self, parameters: np.ndarray) -> np.ndarray:
        """Stored parameters, with the slots for earlier values that the first releases lacked."""
        lacking = len(self._problem.parameters) - len(parameters)
        return (
            np.insert(parameters, self._released_count, np.zeros(lacking))
            if self._delayed and lacking > 0
            else parameters
        )

    def restore(self, snapshot: dict[str, Any], source: str) -> None:
        if snapshot.get("estimator") != self.label or snapshot["names"] != self.names + self.sensors:
            raise DmpcError(
                f"The checkpoint '{source}' is of a controller with another estimator "
                f"({snapshot.get('estimator', 'none')}), other sensors or other disturbances. Use the same ones."
            )
        self._last = dict(snapshot["last"])
        if self._last:
            self._last["parameters"] = self.widened(self._last["parameters"])
        for one, own in zip(self._filters, snapshot["filters"], strict=True):
            one.restore(with_remembered_values(own, one, self._delayed, self._last.get("parameters")))
        self._neighbourhood.published = snapshot["published"]
        self._neighbourhood.unknowns = list(snapshot["unknowns"])
        self._refusals = snapshot.get("refusals", 0 * self._refusals).copy()


def _estimable(formulation: Formulation, variables: list[str], states: list[str]) -> list[str]:
    """The names that an estimator's options may have."""
    data = [*formulation.problem.signal_names, *(leaf.name for leaf in formulation.table.data)]
    return [*dict.fromkeys([*variables, *states, *data]), *(f"{name}.disturbance" for name in variables)]
