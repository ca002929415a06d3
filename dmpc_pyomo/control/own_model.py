"""A controller's simulations of its own model, for what it cannot measure."""

from __future__ import annotations

import functools
import logging

import numpy as np

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.compiler.dae.disturbances import with_offsets
from dmpc_pyomo.compiler.dae.dynamics import dynamics_of
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.simulator.simulator import PlantState, Simulator

_log = logging.getLogger("dmpc_pyomo")


class OwnModel:
    """It is compiled when first used, and keeps nothing from one sample to the next."""

    def __init__(self, formulation: Formulation) -> None:
        self._formulation = formulation

    @functools.cached_property
    def simulator(self) -> Simulator:
        formulation = self._formulation
        dynamics = dynamics_of(formulation)
        # An estimator reads a delayed state's course. A link's alone stays as stored runs have it, with no offsets.
        if any(delayed.source.kind == "state" for delayed in formulation.model_index.delays):
            dynamics = with_offsets(formulation, dynamics)
        declared = formulation.read_parameters()
        return Simulator(
            dynamics, formulation.model_index.sample_time, declared, state_slots=formulation.problem.slots.states
        )

    def advance(self, inputs: np.ndarray, parameters: np.ndarray) -> PlantState:
        """After a sample that starts with these parameters."""
        start = self.simulator.state_at(parameters[self._formulation.problem.slots.states])
        return self.simulator.advance(start, inputs, parameters).state

    def states_of(self, state: PlantState) -> np.ndarray:
        return state.entries[self.simulator.dynamics.states]


class History:
    """Keeps up what a controller remembers of delayed states and interactions.

    States are measured only at the samples, and interactions not at all. Their course in between comes from the
    model under the inputs that were applied, and a state's is then tilted to end at its measurement.
    """

    def __init__(self, formulation: Formulation) -> None:
        model_index = formulation.model_index
        table = formulation.table
        self._slots = formulation.problem.slots
        self._model = OwnModel(formulation)
        delayed = dict.fromkeys(family.source for family in model_index.delays if family.source.kind == "state")
        self._of_states = [(table.of(state), table.all_earlier(state)) for state in delayed]
        self._is_state = np.array([quantity in delayed for quantity, _, _ in table.recent], dtype=bool)
        of_states = [(quantity, point) for quantity, point, _ in table.recent if quantity in delayed]
        self._phases = np.array([model_index.times[point] / model_index.sample_time for _, point in of_states])
        position = {state: place for place, state in enumerate(table.states)}
        self._states = np.array([position[state] for state, _ in of_states], dtype=np.intp)

    def record(self, passed: np.ndarray | None, parameters: np.ndarray) -> None:
        """Enter the last sample, which had the parameters `passed`. `parameters` hold the present states."""
        slots = self._slots
        if passed is None:
            for present, earlier in self._of_states:
                parameters[earlier] = parameters[present]
        elif len(slots.recent):
            try:
                end = self._model.advance(parameters[slots.last_inputs], passed)
                expected = self._model.states_of(end)
                course = self._model.simulator.recalled(end, self._model.simulator.dynamics.recent)
            except DmpcError as error:
                _log.warning("The delayed quantities could not be followed between the samples: %s", error)
                expected = passed[slots.states]
                course = parameters[slots.recent]
                course[self._is_state] = expected[self._states]
            course[self._is_state] += self._phases * (parameters[slots.states] - expected)[self._states]
            parameters[slots.recent] = course
