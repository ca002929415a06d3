"""A plant as data. Its equations take lists of numbers or of symbols, and use no modelling language."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

Values = Sequence[Any]


class State(NamedTuple):
    initial: float
    lower: float
    upper: float


class Input(NamedTuple):
    initial: float
    lower: float
    upper: float
    move_weight: float


@dataclass(frozen=True, kw_only=True)
class Unit:
    name: str
    states: list[State]
    inputs: list[Input]
    rates: Callable[[Values, Values, Values, Values], list[Any]]  # of the states, inputs, inlets and signals
    cost: Callable[[Values, Values, Values], Any]  # of the states at a sample's end, its inputs and its signals
    inlets: list[tuple[str, int]] = field(default_factory=list)  # each is a unit's name, and one of its outlets
    outlets: Callable[[Values, Values], Values] = lambda states, inputs: []
    uses: dict[str, Callable[[Values], Any]] = field(default_factory=dict)  # by resource, of the inputs


@dataclass(frozen=True, kw_only=True)
class Plant:
    units: list[Unit]
    capacities: dict[str, float]
    signals: Callable[[int], list[float]]  # by sample
    noise: list[float]  # the deviation of each signal as the plant feels it, of which no controller is told
    sample_time: float
    horizon: int
    points: int
    has_forecast: bool = False

    @property
    def states(self) -> np.ndarray:
        """A row for each `State` of the plant."""
        return np.array([state for unit in self.units for state in unit.states], float)

    @property
    def inputs(self) -> np.ndarray:
        """A row for each `Input` of the plant."""
        return np.array([one for unit in self.units for one in unit.inputs], float)

    def forecast(self, sample: int) -> np.ndarray:
        """The signals as a controller knows them, with a row for each sample of the horizon."""
        return np.array([self.signals(sample + ahead * self.has_forecast) for ahead in range(self.horizon)], float)

    def symbols(self) -> tuple[ca.SX, ca.SX, ca.SX]:
        """For the states, the inputs and the signals."""
        return ca.SX.sym("x", len(self.states)), ca.SX.sym("u", len(self.inputs)), ca.SX.sym("s", len(self.noise))

    def equations(self, states: ca.SX, inputs: ca.SX, signals: ca.SX) -> tuple[ca.SX, ca.SX, ca.SX]:
        """The rates of all states, the cost, and each resource's use less its capacity."""
        xs, us, s = iter(states.elements()), iter(inputs.elements()), signals.elements()
        parts = [(unit, list(islice(xs, len(unit.states))), list(islice(us, len(unit.inputs)))) for unit in self.units]
        sent = {unit.name: unit.outlets(x, u) for unit, x, u in parts}
        rates = [unit.rates(x, u, [sent[name][i] for name, i in unit.inlets], s) for unit, x, u in parts]
        excess = [
            sum(unit.uses[resource](u) for unit, _, u in parts if resource in unit.uses) - capacity
            for resource, capacity in self.capacities.items()
        ]
        cost = sum(unit.cost(x, u, s) for unit, x, u in parts)
        return ca.vertcat(*(rate for own in rates for rate in own)), cost, ca.vertcat(*excess)

    def settled(self, duration: float) -> Plant:
        """The plant as it is after so long under its initial inputs and signals."""
        x = ca.SX.sym("x", len(self.states))
        rates = self.equations(x, ca.SX(self.inputs[:, 0]), ca.SX(self.signals(0)))[0]
        integrate = ca.integrator("rest", "cvodes", {"x": x, "ode": rates}, 0, duration)
        rest = iter(integrate(x0=self.states[:, 0])["xf"].elements())
        units = [replace(one, states=[s._replace(initial=next(rest)) for s in one.states]) for one in self.units]
        return replace(self, units=units)
