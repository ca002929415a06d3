"""A flowsheet's equations at one instant, with the point at which they are taken."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from dmpc_pyomo._arguments import is_number
from dmpc_pyomo._errors import DmpcError, suggestion
from dmpc_pyomo._names import either_spelling, respelled
from dmpc_pyomo.compiler.dae.disturbances import with_offsets
from dmpc_pyomo.compiler.dae.dynamics import InstantRecorder, dynamics_of
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.compiler.tapes.tape import BoundTape
from dmpc_pyomo.compiler.tapes.to_casadi import FORGIVING, expand, pick
from dmpc_pyomo.simulator.simulator import PlantState, SimulationStep, Simulator, instant_outputs


class Instant:
    """Record any further bound tapes with `instant_recorder`, and then call `compile`: recording can add parameters."""

    def __init__(self, flowsheet: Any, purpose: str) -> None:
        """`flowsheet` may be a controller's formulation, whose equations then have their estimated offsets."""
        is_compiled = isinstance(flowsheet, Formulation)
        self.formulation = formulation = flowsheet if is_compiled else Formulation(flowsheet, needs_cost=False)
        if not formulation.model_index.dynamic:
            raise DmpcError(f"{purpose} needs a flowsheet with time, and '{flowsheet.name}' has none. Use dmpc.solve.")
        self.problem = formulation.problem
        self.instant_recorder = InstantRecorder(formulation, "rest")
        self.dynamics = with_offsets(formulation, dynamics_of(formulation, "rest"))
        self.kinds = np.array(self.dynamics.kinds)
        self.sample_time: float = formulation.model_index.sample_time
        self.may_drift = np.zeros(len(self.dynamics.states), dtype=bool)  # of each state, in a plant at rest

    def compile(self, present: np.ndarray | None = None) -> None:
        """`present` are a controller's parameters, in place of the declared ones."""
        self.slots = slots = self.formulation.table.slots()
        self.parameters = self.formulation.read_parameters()
        if present is not None:
            self.parameters[: len(present)] = present
        self.values = self.dynamics.guess.copy()
        self.values[self.dynamics.states] = self.parameters[slots.states]
        self.values[self.dynamics.inputs] = self.parameters[slots.last_inputs]
        # Of each input, the parameters that hold it one, two and more samples back.
        older = dict(zip(slots.newer.tolist(), slots.older.tolist(), strict=True))
        self.histories = [[slot] for slot in slots.last_inputs.tolist()]
        for history in self.histories:
            while history[-1] in older:
                history.append(older[history[-1]])
        self.entry_symbols = ca.SX.sym("w", len(self.kinds))
        self.parameter_symbols = ca.SX.sym("p", len(self.parameters))
        self.outputs = instant_outputs(self.dynamics, self.entry_symbols, self.parameter_symbols)

    def expressions(self, bound_tape: BoundTape, strict: bool = False) -> dict[str, Any]:
        arguments = [bound_tape], [pick(self.entry_symbols, bound_tape.variables)], self.parameter_symbols
        return (expand(*arguments) if strict else expand(*arguments, FORGIVING))[0]

    def assign(self, option: str, given: Mapping[str, float] | None, allowed: list[str], kind: str) -> None:
        """Set variables and signals by name."""
        if given is not None and not hasattr(given, "items"):
            raise DmpcError(f"{option} must be a dict by name, not {type(given).__name__}.")
        entries = {name: position for position, name in enumerate(self.dynamics.names)}
        signals = dict(zip(self.problem.signal_names, self.slots.signals, strict=True))
        known = set(allowed)
        for name, value in () if given is None else respelled(given, allowed).items():
            if name not in known:
                raise DmpcError(f"{option} has {name!r}, which is no {kind}. {suggestion(name, allowed)}")
            if not is_number(value) or not math.isfinite(value):
                raise DmpcError(f"{option} gives '{name}' the value {value!r}. Give it a finite number.")
            if name in signals:
                self.parameters[signals[name]] = value
            else:
                self.values[entries[name]] = value

    def first_sample(self) -> tuple[Simulator, SimulationStep]:
        """Simulate one sample from the values, whose states and inputs have been as they are."""
        dynamics = self.dynamics
        parameters = self.at_rest(self.values)
        simulator = Simulator(dynamics, self.sample_time, parameters)
        return simulator, simulator.advance(PlantState(self.values), self.values[dynamics.inputs], parameters)

    def at_rest(self, values: np.ndarray) -> np.ndarray:
        """The parameters of a plant whose past states and inputs are those among these entries."""
        parameters = self.parameters.copy()
        parameters[self.slots.states] = values[self.dynamics.states]
        for history, value in zip(self.histories, values[self.dynamics.inputs], strict=True):
            parameters[history] = value
        return parameters

    def named(self, values: np.ndarray) -> dict[str, float]:
        """The variables at these values, and the signals."""
        names = [*np.array(self.dynamics.names)[self.kinds != "dot"].tolist(), *self.problem.signal_names]
        numbers = np.concatenate([values[self.kinds != "dot"], self.parameters[self.slots.signals[:, 0]]])
        return either_spelling(dict(zip(names, numbers.tolist(), strict=True)))
