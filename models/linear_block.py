"""The variables, equations and costs of one part of a sampled linear model."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyomo.environ as pyo

import dmpc_pyomo as dmpc
from dmpc_pyomo.models.linear_arguments import Names
from dmpc_pyomo.models.linear_tuning import Tuning
from dmpc_pyomo.models.sampled import Sampled


@dataclass(eq=False)
class LinearPart:
    """Positions in the model. `disturbances` and `interactions` are inputs that no subsystem of it decides."""

    inputs: list[int]
    outputs: list[int]
    states: list[int]
    disturbances: list[int] = field(default_factory=list)
    interactions: list[int] = field(default_factory=list)


def by_key(names: Names, positions: Iterable[int], values: Any) -> dict[Any, Any]:
    values = values.tolist() if isinstance(values, np.ndarray) else values
    return {names.keys[position]: values[position] for position in positions}


def _where_bounded(ranks: dict[Any, Any], bounds: dict[Any, Any]) -> dict[Any, Any]:
    return {key: None if bounds[key] == (None, None) else rank for key, rank in ranks.items()}


def weighted(terms: Iterable[tuple[float, Any]], constant: float = 0.0) -> Any:
    return pyo.quicksum((float(weight) * term for weight, term in terms), float(constant))


def declare_disturbances(block: Any, time: Any, model: Sampled, tuning: Tuning) -> Any:
    initial = by_key(model.inputs, tuning.disturbances, tuning.nominal_input)
    if initial:
        block.d = dmpc.Signal(time, list(initial), initial=initial)
    return block.component("d")


class LinearBlock:
    """Declares the variables at once. `write_equations` follows when the neighbours' quantities are in its tables.

    `signal` holds the disturbances, which several parts may share.
    """

    def __init__(self, block: Any, time: Any, model: Sampled, tuning: Tuning, part: LinearPart, signal: Any) -> None:
        self.block = block
        self.time = time
        self.model = model
        self.tuning = tuning
        self.part = part
        self._aliases = model.state_of_output()
        # What the equations are written in, each as a dict by time.
        self.input: dict[tuple[int, int], Any] = {}  # by position and lag
        self.previous: dict[int, Any] = {}
        self.state: dict[int, Any] = {}
        self.output: dict[int, Any] = {}
        self.effects: dict[int, list[Any]] = {}  # what the neighbours' inputs add to an output's change
        self._declare_inputs()
        self._declare_outside_inputs(signal)
        self._declare_states()
        self._declare_outputs()

    def series(self, component: Any, *index: Any) -> dict[float, Any]:
        return {k: component[k, *index] for k in self.time}

    def scale(self, component: Any, sizes: dict[Any, float]) -> None:
        """Tell the solvers the size of each member, by its index without time."""
        if self.block.component("scaling_factor") is None:
            self.block.scaling_factor = pyo.Suffix()
        for (_, *index), member in component.items():
            self.block.scaling_factor[member] = 1 / float(sizes[tuple(index) if index[1:] else index[0]])

    def _declare_inputs(self) -> None:
        names = self.model.inputs
        own = self.part.inputs
        tuning = self.tuning
        if not own:
            return
        self.block.u = u = dmpc.Input(
            self.time,
            [names.keys[j] for j in own],
            initial=by_key(names, own, tuning.nominal_input),
            bounds=by_key(names, own, tuning.input_bounds),
            move_weight=by_key(names, own, tuning.move_weight),
            rate_limit=by_key(names, own, tuning.rate_limit),
            memory=max(self.model.memory(own), 1),
        )
        self.scale(u, by_key(names, own, tuning.sizes.inputs))
        for j in own:
            for lag in range(self.model.memory([j]) + 1):
                self.input[j, lag] = {k: u.past(k, lag, names.keys[j]) for k in self.time}

    def _declare_outside_inputs(self, signal: Any) -> None:
        block = self.block
        names = self.model.inputs
        nominal = self.tuning.nominal_input
        initial = by_key(names, self.part.interactions, nominal)
        if initial:
            uncoordinated = self.tuning.uncoordinated
            block.v = dmpc.Interaction(self.time, list(initial), initial=initial, uncoordinated=uncoordinated)
        depths = {j: self._depth(j) for j in self.part.disturbances + self.part.interactions}
        for j in depths:
            self.input[j, 0] = self.series(signal if j in self.part.disturbances else block.v, names.keys[j])
        # Only an Input remembers its past, so these pass along a chain of states.
        chain = {(names.keys[j], lag): (j, lag) for j, depth in depths.items() for lag in range(depth)}
        if not chain:
            return
        initial = {index: float(nominal[j]) for index, (j, _) in chain.items()}
        block.earlier = dmpc.State(self.time, list(chain), initial=initial, discrete=True, measured=False)
        self.scale(block.earlier, {index: self.tuning.sizes.inputs[j] for index, (j, _) in chain.items()})
        for index, (j, lag) in chain.items():
            self.input[j, lag + 1] = self.series(block.earlier.previous, *index)
        block.remembering = pyo.Constraint(
            self.time, list(chain), rule=lambda b, k, *index: b.earlier[k, *index] == self.input[chain[index]][k]
        )

    def _depth(self, column: int) -> int:
        used = (self.model.b[:, self.part.states, column], self.model.d[:, self.part.outputs, column])
        return max(int(np.flatnonzero(weights.any(axis=1)).max(initial=0)) for weights in used)

    def _declare_states(self) -> None:
        names = self.model.states
        tuning = self.tuning
        for name, is_measured in (("x", True), ("hidden", False)):
            own = [i for i in self.part.states if tuning.is_measured[i] == is_measured]
            if not own:
                continue
            bounds = by_key(names, own, tuning.state_bounds)
            state = dmpc.State(
                self.time,
                [names.keys[i] for i in own],
                initial=by_key(names, own, tuning.initial_state),
                bounds=bounds,
                soft=by_key(names, own, tuning.state_soft),
                rank=_where_bounded(by_key(names, own, tuning.state_rank), bounds),
                discrete=True,
                measured=is_measured,
            )
            self.block.add_component(name, state)
            self.scale(state, by_key(names, own, tuning.sizes.states))
            for i in own:
                self.state[i] = self.series(state, names.keys[i])
                self.previous[i] = self.series(state.previous, names.keys[i])

    def _declare_outputs(self) -> None:
        block = self.block
        names = self.model.outputs
        tuning = self.tuning
        self.output = {i: self.state[self._aliases[i]] for i in self.part.outputs if i in self._aliases}
        own = [i for i in self.part.outputs if i not in self._aliases]
        if not own:
            return
        initial = by_key(names, own, tuning.initial_output)
        bounds = by_key(names, own, tuning.output_bounds)
        keys = list(initial)
        soft = by_key(names, own, tuning.output_soft)
        rank = _where_bounded(by_key(names, own, tuning.output_rank), bounds)
        # Only a subsystem with a discrete state has its outputs read at the end of a sample.
        if self.model.incremental or not self.part.states:
            options: dict[str, Any] = {"soft": soft, "rank": rank, "discrete": True, "measured": self.model.incremental}
            block.y = dmpc.State(self.time, keys, initial=initial, bounds=bounds, **options)
        else:
            block.y = pyo.Var(self.time, keys, initialize=lambda b, k, key: initial[key])
            softened = [key for key in keys if bounds[key] != (None, None) and (soft[key] or rank[key] is not None)]
            if softened:
                block.y_limits = dmpc.Constraint(
                    self.time,
                    softened,
                    rule=lambda b, k, key: (bounds[key][0], b.y[k, key], bounds[key][1]),
                    soft={key: soft[key] for key in softened},
                    rank={key: rank[key] for key in softened},
                )
            for (_, key), member in block.y.items():
                if key not in softened:
                    member.bounds = bounds[key]
        self.scale(block.y, by_key(names, own, tuning.sizes.outputs))
        self.output |= {i: self.series(block.y, names.keys[i]) for i in own}

    def input_terms(self, weights: np.ndarray, columns: Iterable[int]) -> tuple[list[tuple[float, Any]], float]:
        """The weighted series of some inputs, from `weights` by lag and input, and their sum at the nominal inputs."""
        places = [(j, lag) for j in columns for lag in np.flatnonzero(weights[:, j]).tolist()]
        nominal = sum(weights[lag, j] * self.tuning.nominal_input[j] for j, lag in places)
        return [(float(weights[lag, j]), self.input[j, lag]) for j, lag in places], nominal

    def write_equations(self) -> None:
        self._constrain("motion", self.model.states, self.state, {i: self._state_terms(i) for i in self.part.states})
        outputs = {i: self._output_terms(i) for i in self.part.outputs if i not in self._aliases}
        self._constrain("response", self.model.outputs, self.output, outputs)
        self._write_costs()

    def _state_terms(self, row: int) -> tuple[list[tuple[float, Any]], float]:
        a = self.model.a[row]
        nominal = self.tuning.nominal_state
        terms, at_nominal = self.input_terms(self.model.b[:, row], range(len(self.model.inputs)))
        terms += [(a[i], self.previous[i]) for i in np.flatnonzero(a).tolist()]
        return terms, nominal[row] - a @ nominal - at_nominal

    def _output_terms(self, row: int) -> tuple[list[tuple[float, Any]], float]:
        model = self.model
        part = self.part
        c = self.model.c[row]
        columns = [*part.inputs, *part.disturbances, *part.interactions]
        terms, at_nominal = self.input_terms(model.d[:, row], columns if model.incremental else range(model.d.shape[2]))
        read = np.flatnonzero(c).tolist()
        terms += [(c[i], self.state[i]) for i in read]
        if not model.incremental:
            return terms, self.tuning.nominal_output[row] - c @ self.tuning.nominal_state - at_nominal
        terms += [(-c[i], self.previous[i]) for i in read] + [(1.0, one) for one in self.effects.get(row, ())]
        return [*terms, (1.0, self.series(self.block.y.previous, model.outputs.keys[row]))], -at_nominal

    def _constrain(self, name: str, names: Names, left: dict[int, Any], right: dict[int, Any]) -> None:
        rows = {names.keys[row]: row for row in right}

        def equation(block: Any, k: float, key: Any) -> Any:
            if k == 0:
                return pyo.Constraint.Skip
            terms, constant = right[rows[key]]
            return left[rows[key]][k] == weighted(((weight, series[k]) for weight, series in terms), constant)

        if rows:
            self.block.add_component(name, pyo.Constraint(self.time, list(rows), rule=equation))

    def _write_costs(self) -> None:
        block = self.block
        model = self.model
        tuning = self.tuning
        tracked = {model.outputs.keys[i]: i for i in self.part.outputs}
        if tracked:
            keys = list(tracked)
            initial = by_key(model.outputs, tracked.values(), tuning.setpoint)
            block.setpoint = dmpc.Signal(self.time, keys, initial=initial)
            weights = by_key(model.outputs, tracked.values(), tuning.output_weight)
            block.output_weight = pyo.Param(keys, initialize=weights, mutable=True)

            def tracking(b: Any, k: float) -> Any:
                errors = {key: self.output[i][k] - b.setpoint[k, key] for key, i in tracked.items()}
                return sum(b.output_weight[key] * error**2 for key, error in errors.items())

            block.tracking = dmpc.Cost(self.time, rule=tracking)
        priced = [j for j in self.part.inputs if tuning.input_weight[j]]

        def effort(b: Any, k: float) -> Any:
            distances = {j: self.input[j, 0][k] - float(tuning.nominal_input[j]) for j in priced}
            return weighted((tuning.input_weight[j], distance**2) for j, distance in distances.items())

        if priced:
            block.effort = dmpc.Cost(self.time, rule=effort)
