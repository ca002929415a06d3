"""A sample's readings on their way to the feedback: the wild ones are left out, and what is missing is told."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from dmpc_pyomo.agent.estimation.output_feedback import OutputFeedback
from dmpc_pyomo.agent.plausible import Screen
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.control.state_feedback import StateFeedback
from dmpc_pyomo.protocol.status import Cause, Trouble


class Readings:
    def __init__(self, formulation: Formulation, feedback: StateFeedback | OutputFeedback) -> None:
        problem = formulation.problem
        self.screen = Screen(formulation, feedback.sensors)
        self._names = feedback.sensors
        self._owners = feedback.sensor_owners
        self._subsystems = problem.outline.subsystems
        # An estimator is made to do without a reading, so only a state's own measurement is missed.
        self._is_expected = problem.is_measured if isinstance(feedback, StateFeedback) else False

    def leave_out_wild(self, readings: np.ndarray, parameters: np.ndarray) -> tuple[np.ndarray, list[Trouble]]:
        """Whether each is wild, and a trouble for each that is."""
        self.screen.follow_signals(parameters)
        is_wild = self.screen.wild(readings)
        self.screen.remember(readings, is_wild)
        troubles = []
        for sensor in is_wild.nonzero()[0]:
            name = self._names[sensor]
            owner = self._subsystems[self._owners[sensor]]
            text = f"'{owner}' leaves out the reading {readings[sensor]:g} of '{name}', which is far outside its limits"
            troubles.append(Trouble(Cause.WILD_READING, text, owner, name))
        return is_wild, troubles

    def unused(self, readings: np.ndarray, is_due: np.ndarray, frozen: Collection[int]) -> list[Trouble]:
        """The measurements that are missing, and that their subsystems can do without."""
        troubles = []
        for state in (~np.isfinite(readings) & self._is_expected).nonzero()[0]:
            owner = self._owners[state]
            if is_due[owner] and owner not in frozen:
                name = self._names[state]
                text = f"the measurement of '{name}' is missing, but no cost or limit depends on it"
                troubles.append(Trouble(Cause.UNUSED_READING, text, self._subsystems[owner], name))
        return troubles
