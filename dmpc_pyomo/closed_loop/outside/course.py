"""A sample as an outside plant went through it: the model's prediction, put right by what the plant has shown."""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dmpc_pyomo._errors import ConvergenceError
from dmpc_pyomo.simulator.simulator import SimulationStep, Simulator

_log = logging.getLogger("dmpc_pyomo")
_NO_JUMP = 1e-9  # relative: what round-off leaves between two solutions of the same equations


class Course:
    """`held` are the entries in discrete time, which have one value for the whole sample."""

    def __init__(self, simulator: Simulator, held: np.ndarray) -> None:
        self._simulator = simulator
        self._held = set(held.tolist())
        self._states = simulator.dynamics.states
        self._before: dict[int, tuple[float, float]] = {}  # what was last shown, with the model's value of it
        self._has_warned = False

    def corrected(self, predicted: SimulationStep, states: np.ndarray, shown: Mapping[int, float]) -> SimulationStep:
        """The sample has ended at these `states`, and the entries that are `shown` count in place of the model's."""
        simulator = self._simulator
        modelled = simulator.arrived_at(predicted, states).end
        at_end = {entry: shown[entry] for entry in shown.keys() - self._states.tolist()}
        at_start = {entry: self._at_start(entry, value, predicted, modelled) for entry, value in at_end.items()}
        at_start |= {entry: modelled[entry] for entry in self._held.intersection(self._states.tolist())}
        self._before = {entry: (value, modelled[entry]) for entry, value in at_end.items()}
        start = self._following(predicted.start, predicted.parameters_at_start, at_start)
        end = self._following(modelled, predicted.parameters_at_end, at_end)
        step = simulator.with_ends(predicted, start, end)
        # The plant shows nothing between the ends, so only the bend of the course is the model's.
        error = simulator.integral_on_a_line(step) - simulator.integral_on_a_line(predicted)
        return replace(step, other_costs=predicted.other_costs + error)

    def interrupt(self) -> None:
        """A sample has passed that could not be corrected."""
        self._before = {}

    def _at_start(self, entry: int, at_end: float, predicted: SimulationStep, modelled: np.ndarray) -> float:
        """The plant is read before a move. What the move changes is as far from the model as at the sample's end."""
        if entry in self._held:
            return at_end
        last_shown, last_modelled = self._before.get(entry, (math.nan, math.nan))
        if math.isclose(predicted.start[entry], last_modelled, rel_tol=_NO_JUMP):
            return last_shown
        return predicted.start[entry] + at_end - modelled[entry]

    def _following(self, entries: np.ndarray, parameters: np.ndarray, shown: Mapping[int, float]) -> np.ndarray:
        try:
            return self._simulator.following(entries, parameters, shown)
        except ConvergenceError:
            if not self._has_warned:
                _log.warning(
                    "The flowsheet's equations have no solution at some values that the plant has shown. Where that is "
                    "so, its other variables follow the states alone."
                )
            self._has_warned = True
        entries = entries.copy()
        entries[list(shown)] = list(shown.values())
        return entries
