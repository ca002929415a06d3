"""A controller's model and a simulated plant, matched by their names."""

from __future__ import annotations

import numpy as np

from dmpc_pyomo._errors import DmpcError, listing, suggestion
from dmpc_pyomo.agent.feed import advance_parameters
from dmpc_pyomo.compiler.problem import Problem


class Follower:
    """A problem's parameters, following the plant by name."""

    def __init__(self, problem: Problem, parameters: np.ndarray, plant: Problem, signals: list[str]) -> None:
        self.parameters = parameters
        self._slots = problem.slots
        is_shared = np.isin(problem.state_names, plant.state_names)
        self._state_slots = problem.slots.states[is_shared]
        self._states = places([problem.state_names[at] for at in np.flatnonzero(is_shared)], plant.state_names)
        self._inputs = places(problem.input_names, plant.input_names)
        self._signals = places(problem.signal_names, signals)

    def enter(self, states: np.ndarray, signals: np.ndarray) -> None:
        self.parameters[self._state_slots] = states[self._states]
        self.parameters[self._slots.signals] = signals[self._signals, None]

    def leave(self, inputs: np.ndarray, recent: np.ndarray) -> None:
        advance_parameters(self.parameters, self._slots, inputs[self._inputs])
        self.parameters[self._slots.recent] = recent


def places(names: list[str], among: list[str]) -> np.ndarray:
    place = {name: position for position, name in enumerate(among)}
    return np.array([place[name] for name in names], dtype=np.intp)


def require_names(kind: str, names: list[str], known: list[str]) -> None:
    for name in sorted(set(names) - set(known)):
        raise DmpcError(f"The plant has no {kind} '{name}', which the controller needs. {suggestion(name, known)}")


def check_plant(model: Problem, plant: Problem) -> None:
    if plant.outline.sample_time != model.outline.sample_time:
        raise DmpcError(f"The plant must have the controller's sample_time, {model.outline.sample_time:g}.")
    require_names("input", model.input_names, plant.input_names)
    extra = sorted(set(plant.input_names) - set(model.input_names))
    if extra:
        raise DmpcError(f"The controller does not move the plant's input {listing(extra)}. Make it a Signal there.")
