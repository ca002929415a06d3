"""A controller's starting states from their own measurements. Those that have none are predicted."""

from __future__ import annotations

import logging
from typing import Any

import numpy as np

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.agent.feed import Gauges
from dmpc_pyomo.agent.relevance import Relevance
from dmpc_pyomo.agent.rest import Unknown
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.compiler.row_limits import DomainTest
from dmpc_pyomo.control.own_model import OwnModel

_log = logging.getLogger("dmpc_pyomo")


class StateFeedback:
    def __init__(self, formulation: Formulation) -> None:
        self._model = OwnModel(formulation)
        self._problem = formulation.problem
        problem = self._problem
        problem.parameters = formulation.read_parameters()
        self.sensors = problem.state_names
        self.read = Gauges("state", self.sensors).read
        self._sizes = [formulation.guesses[state].scale for state in formulation.table.states]
        self._domain = DomainTest(problem)
        self._relevance = Relevance(problem)
        self.sensor_owners = np.repeat(
            np.arange(len(problem.subsystems)), [len(one.states) for one in problem.subsystems]
        )
        self._predicts = not problem.is_measured.all() or any(local.period > 1 for local in problem.subsystems)
        self._expected = problem.parameters[problem.slots.states]

    def take(
        self, measured: np.ndarray, is_given: np.ndarray, is_due: np.ndarray, parameters: np.ndarray
    ) -> dict[int, str]:
        """Put the states into `parameters`, and return why some subsystems cannot be solved."""
        problem = self._problem
        owner = self.sensor_owners
        slots = self._problem.slots.states
        parameters[slots] = measured
        frozen = {}
        if not (is_usable := np.isfinite(measured)).all():
            parameters[slots[~is_usable]] = self._expected[~is_usable]
            is_lost = ~is_usable & problem.is_measured & is_due[owner]
            for index in np.unique(owner[is_lost]).tolist():
                is_lost[problem.subsystems[index].states] &= self._relevance.at(index, parameters)
            for state in np.flatnonzero(is_lost):
                fault = "is not a finite number" if is_given[state] else "is missing"
                frozen[int(owner[state])] = f"the measurement of '{problem.state_names[state]}' {fault}"
        for index in self._domain.outside(parameters).tolist():
            own = problem.subsystems[index].states
            shown = ", ".join(f"{problem.state_names[i]} = {parameters[slots[i]]:g}" for i in own[:6])
            frozen.setdefault(index, f"its measurement is outside its model's domain ({shown})")
            parameters[slots[own]] = self._expected[own]
        return frozen

    def unknown_at_rest(self, measured: np.ndarray, parameters: np.ndarray) -> tuple[list[Unknown], None]:
        """Put the measured states into `parameters`, and return the others. No sensor's reading is left to be met."""
        slots = self._problem.slots.states
        is_known = np.isfinite(measured)
        parameters[slots] = np.where(is_known, measured, self._expected)
        is_known &= ~np.isin(self.sensor_owners, self._domain.outside(parameters))
        parameters[slots] = np.where(is_known, measured, self._expected)
        unknown = np.flatnonzero(~is_known).tolist()
        return [Unknown(slots[[state]], self._sizes[state], state) for state in unknown], None

    def start_from(self, parameters: np.ndarray) -> None:
        self._expected = parameters[self._problem.slots.states]

    def estimates(self) -> dict[str, float]:
        return {}

    def pass_sample(self, inputs: np.ndarray, planned: np.ndarray | None, parameters: np.ndarray) -> None:
        """`planned` are the next states, unless they are None or NaN because the plan is no guide to them."""
        if planned is None or np.isnan(planned).any():
            planned = self._simulated(inputs, parameters)
        self._expected = planned

    def _simulated(self, inputs: np.ndarray, present: np.ndarray) -> np.ndarray:
        states = present[self._problem.slots.states]
        if not self._predicts:
            return states
        try:
            return self._model.states_of(self._model.advance(inputs, present))
        except DmpcError as error:
            _log.warning("The states that are not measured could not be predicted, and are held: %s", error)
            return states

    def snapshot(self) -> dict[str, Any]:
        return {"expected": self._expected}

    def restore(self, snapshot: dict[str, Any], source: str) -> None:
        if "estimator" in snapshot:
            raise DmpcError(
                f"The checkpoint '{source}' is of a controller with an estimator ({snapshot['estimator']}). "
                "Use that one."
            )
        self._expected = snapshot["expected"]
