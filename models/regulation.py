"""The regulator of Stewart et al.: a linear plant whose MPC is stable after any number of cooperative iterates."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.environ as pyo

import dmpc_pyomo as dmpc
from dmpc_pyomo._arguments import known_options
from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.models.distributed import reachable, sampled_state_space
from dmpc_pyomo.models.linear_parts import parts_of
from dmpc_pyomo.models.linear_tuning import Options, Tuning
from dmpc_pyomo.models.sampled import Sampled
from dmpc_pyomo.models.terminal import terminal_penalty, unstable_modes

_Deviations = dict[int, dict[float, Any]]  # from the nominal value, by position in the model and by time


@known_options
def regulator(
    model: Any,
    subsystems: Any,
    *,
    horizon: int,
    sample_time: float | None = None,
    output_weight: Any = 1.0,
    state_weight: Any = 0.0,
    input_weight: Any = 1.0,
    input_bounds: Any = None,
    nominal_input: Any = None,
    nominal_state: Any = None,
    initial_state: Any = None,
    name: str = "regulator",
    steps: int | None = None,
) -> dmpc.Flowsheet:
    """Make a flowsheet that brings a state-space model to its nominal point.

    A sample costs the weighted squared deviations of its inputs, and of the outputs and states at its start. The
    terminal penalty is the cost to go with the inputs at rest, and the unstable modes must end the horizon at zero. The
    arguments are as in `partition`, and `state_weight` weights the states.

    Returns:
        The flowsheet.

    Raises:
        DmpcError: The subsystems or an option do not fit the model.

    Example:
        ```python
        model = models.StateSpace([[0.9, 0.1], [0, 0.8]], np.eye(2), sample_time=1)
        plant = models.regulator(model, [([0], [0]), ([1], [1])], horizon=3, initial_state=[1, 1])
        ```
    """
    plant, period = sampled_state_space("regulator", model, sample_time)
    if plant.d.any():
        raise DmpcError("regulator needs outputs that depend on the states alone. Make the matrix d zero.")
    weights = {"output_weight": output_weight, "input_weight": input_weight}
    point = {"nominal_input": nominal_input, "nominal_state": nominal_state, "initial_state": initial_state}
    tuning = Tuning(plant, Options(input_bounds=input_bounds, **weights, **point))
    _check_inputs(plant, tuning)
    state_weights = plant.states.weights("state_weight", state_weight)
    parts = parts_of(plant, subsystems, [])
    fs = dmpc.Flowsheet(period, horizon, 1, name=name, steps=steps)
    modes = unstable_modes(plant.a)
    _check_steerable(plant, modes, int(horizon))
    fs.unit = dmpc.Subsystem(list(parts))
    fs.into = pyo.Block(list(parts))
    units = [_Unit(fs.unit[key], fs.into[key], plant, tuning, part) for key, part in parts.items()]
    for unit in units:
        unit.write(units, state_weights)
    for number, mode in enumerate(modes):
        shares = {unit: unit.share(mode) for unit in units if mode[unit.part.states].any()}
        if len(shares) > 1:
            fs.add_component(f"mode_{number}", dmpc.SharedResource(uses=list(shares.values()), minimum=0, capacity=0))
        else:
            unit, share = shares.popitem()
            unit.block.add_component(f"mode_{number}", pyo.Constraint(expr=share == 0))
    return fs


def _check_inputs(plant: Sampled, tuning: Tuning) -> None:
    limits = zip(plant.inputs.labels, tuning.nominal_input, tuning.input_weight, tuning.input_bounds, strict=True)
    for label, nominal, weight, (lower, upper) in limits:
        if not weight:
            raise DmpcError(f"input_weight is 0 for '{label}', and stability needs every input weighted. Raise it.")
        if (lower is not None and nominal < lower) or (upper is not None and nominal > upper):
            raise DmpcError(f"'{label}' cannot rest at its nominal_input {nominal:g}. Put that within its bounds.")


def _check_steerable(plant: Sampled, modes: np.ndarray, horizon: int) -> None:
    a = modes @ plant.a @ modes.T
    b = modes @ plant.b[0]
    b[np.abs(b) <= 1e-12 * np.abs(plant.b[0]).max(axis=0)] = 0.0
    if reachable(a, b, len(a)).shape[1] < len(a):
        raise DmpcError(
            "The inputs cannot steer every unstable or integrating mode of the model, so no controller stabilises "
            "it. Add an input. A distributed_model repeats a mode that several subsystems see: use the original one."
        )
    if reachable(a, b, horizon).shape[1] < len(a):
        raise DmpcError(
            f"A horizon of {horizon} is too short to zero the model's {len(a)} unstable modes. Lengthen it."
        )


class _Unit:
    def __init__(self, block: Any, links: Any, plant: Sampled, tuning: Tuning, part: Any) -> None:
        self.block = block
        self.part = part
        self._links = links
        self._plant = plant
        self._tuning = tuning
        self._time = time = block.model().time
        self.own: dict[str, _Deviations] = {"u": {}, "x": {}, "x_end": {}}
        if part.inputs:
            keys = {plant.inputs.keys[j]: j for j in part.inputs}
            initial = {key: float(tuning.nominal_input[j]) for key, j in keys.items()}
            bounds = {key: tuning.input_bounds[j] for key, j in keys.items()}
            block.u = dmpc.Input(time, list(keys), initial=initial, bounds=bounds)
            self.own["u"] = self._deviations(block.u, keys, tuning.nominal_input)
        if part.states:
            keys = {plant.states.keys[i]: i for i in part.states}
            initial = {key: float(tuning.initial_state[i]) for key, i in keys.items()}
            block.x = dmpc.State(time, list(keys), initial=initial, discrete=True)
            self.own["x"] = self._deviations(block.x.previous, keys, tuning.nominal_state)
            self.own["x_end"] = self._deviations(block.x, keys, tuning.nominal_state)

    def _deviations(self, variable: Any, keys: dict[Any, int], nominal: np.ndarray) -> _Deviations:
        return {i: {k: variable[k, key] - float(nominal[i]) for k in self._time} for key, i in keys.items()}

    def _known(self, kind: str, matrix: np.ndarray, units: list[_Unit]) -> _Deviations:
        """Its own quantities of a kind, and linked copies of those of the others that `matrix` multiplies."""
        names = self._plant.states
        nominal = self._tuning.nominal_state
        if kind == "u":
            names = self._plant.inputs
            nominal = self._tuning.nominal_input
        others = {i: series for unit in units if unit is not self for i, series in unit.own[kind].items()}
        keys = {names.keys[i]: i for i in others if matrix[:, i].any()}
        if not keys:
            return self.own[kind]
        initial = {key: float(nominal[i]) for key, i in keys.items()}
        copy = dmpc.Interaction(self._time, list(keys), initial=initial)
        source = pyo.Expression(self._time, list(keys), rule=lambda b, k, key: others[keys[key]][k] + initial[key])
        self.block.add_component(f"neighbour_{kind}", copy)
        self._links.add_component(f"{kind}_source", source)
        self._links.add_component(kind, dmpc.Link(source=source, target=copy))
        return self.own[kind] | self._deviations(copy, keys, nominal)

    def write(self, units: list[_Unit], state_weights: np.ndarray) -> None:
        block = self.block
        part = self.part
        plant = self._plant
        tuning = self._tuning
        time = self._time
        a = plant.a
        b = plant.b[0]
        c = plant.c[part.outputs]
        last = time.last()
        weight = c.T @ (tuning.output_weight[part.outputs, None] * c)
        weight[part.states, part.states] += state_weights[part.states]
        penalty = terminal_penalty(a, weight)
        shown = {plant.outputs.keys[i]: i for i in part.outputs if i not in plant.state_of_output()}
        u = self._known("u", b[part.states], units)
        start = self._known("x", np.vstack([a[part.states], weight]), units)
        end = self._known("x_end", np.vstack([plant.c[list(shown.values())], penalty]), units)
        rows = {plant.states.keys[i]: i for i in part.states}
        if rows:

            @block.Constraint(time, list(rows))
            def motion(_: Any, k: float, key: Any) -> Any:
                return end[rows[key]][k] == _linear(a[rows[key]], start, k) + _linear(b[rows[key]], u, k)

        if shown:
            block.y = pyo.Var(time, list(shown), initialize=lambda _, k, key: tuning.initial_output[shown[key]])

            @block.Constraint(time, list(shown))
            def response(_: Any, k: float, key: Any) -> Any:
                return block.y[k, key] == float(tuning.nominal_output[shown[key]]) + _linear(
                    plant.c[shown[key]], end, k
                )

        effort = np.diag(tuning.input_weight * np.isin(range(len(plant.inputs)), part.inputs))
        if weight.any() or part.inputs:
            block.cost = dmpc.Cost(time, rule=lambda _, k: _quadratic(weight, start, k) + _quadratic(effort, u, k))
        if penalty.any():
            to_go = _quadratic(penalty, end, last)
            block.to_go = dmpc.Cost(time, rule=lambda _, k: to_go if k == last else 0, terminal=True)

    def share(self, mode: np.ndarray) -> Any:
        """Its states' part of a mode, at the end of the horizon."""
        return _linear(mode * np.isin(range(len(mode)), self.part.states), self.own["x_end"], self._time.last())


def _linear(row: np.ndarray, values: _Deviations, k: float) -> Any:
    return sum(float(row[i]) * values[i][k] for i in np.flatnonzero(row).tolist())


def _quadratic(matrix: np.ndarray, values: _Deviations, k: float) -> Any:
    return sum(values[i][k] * _linear(row, values, k) for i, row in enumerate(matrix) if row.any())
