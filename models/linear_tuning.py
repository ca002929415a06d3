"""The weights, bounds and operating point that go with a linear model."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from dmpc_pyomo._arguments import one_of, positive
from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.models.linear_arguments import Bounds, is_list
from dmpc_pyomo.models.linear_sizes import Sizes, typical_changes, within
from dmpc_pyomo.models.sampled import Sampled


@dataclass(frozen=True, kw_only=True)
class Options:
    """As the user gives them."""

    setpoint: Any = None
    output_weight: Any = 1.0
    move_weight: Any = 0.0
    input_weight: Any = 0.0
    input_bounds: Any = None
    output_bounds: Any = None
    state_bounds: Any = None
    rate_limit: Any = None
    soft: Any = False
    rank: Any = None
    nominal_input: Any = None
    nominal_output: Any = None
    nominal_state: Any = None
    initial_state: Any = None
    unmeasured: Any = ()
    disturbances: Any = ()
    uncoordinated: str = "hold"


OPTION_NAMES = [option.name for option in fields(Options)]


class Tuning:
    """The options checked, with a value for each input, output or state."""

    def __init__(self, model: Sampled, options: Options) -> None:
        inputs = model.inputs
        outputs = model.outputs
        states = model.states
        aliases = model.state_of_output()
        self.output_weight = outputs.weights("output_weight", options.output_weight, Options.output_weight)
        self.move_weight = inputs.weights("move_weight", options.move_weight)
        self.input_weight = inputs.weights("input_weight", options.input_weight)
        self.input_bounds = inputs.bounds("input_bounds", options.input_bounds)
        self.output_bounds = outputs.bounds("output_bounds", options.output_bounds)
        self.state_bounds = states.bounds("state_bounds", options.state_bounds)
        self.rate_limit = [
            None if limit is None or limit == np.inf else positive("rate_limit", limit, or_zero=True)
            for limit in inputs.spread("rate_limit", options.rate_limit, [None] * len(inputs))
        ]
        self.output_soft, self.state_soft = _of_limits(model, "soft", options.soft, False)
        self.output_rank, self.state_rank = _of_limits(model, "rank", options.rank, None)
        point = model.operating_point
        self.nominal_input = inputs.numbers("nominal_input", options.nominal_input, point.inputs if point else 0.0)
        self.nominal_state = states.numbers("nominal_state", options.nominal_state)
        resting = point.outputs_at(self.nominal_input) if point else model.c @ self.nominal_state
        self.nominal_output = outputs.numbers("nominal_output", options.nominal_output, resting)
        for output, state in aliases.items():
            if self.nominal_state[state] not in (0.0, self.nominal_output[output]):
                raise DmpcError(f"nominal_output and nominal_state differ for '{outputs.labels[output]}'. Give one.")
            self.nominal_state[state] = self.nominal_output[output]
            self.state_bounds[state] = _tighter(self.state_bounds[state], self.output_bounds[output])
        for label, rank, bounds in zip(outputs.labels, self.output_rank, self.output_bounds, strict=True):
            is_named = hasattr(options.rank, "items") and outputs.position("rank", label) not in aliases
            if rank is not None and is_named and bounds == (None, None):
                raise DmpcError(f"'{label}' has a rank and no limit. Give it output_bounds.")
        self.initial_state = states.numbers("initial_state", options.initial_state, self.nominal_state)
        self.initial_output = self.nominal_output + model.c @ (self.initial_state - self.nominal_state)
        self.setpoint = outputs.numbers("setpoint", options.setpoint, self.nominal_output)
        self.is_measured = np.full(len(states), not model.incremental)
        self.is_measured[states.positions("unmeasured", options.unmeasured)] = False
        self.disturbances = sorted(set(inputs.positions("disturbances", options.disturbances)))
        self.uncoordinated = one_of("uncoordinated assumption", options.uncoordinated, ("hold", "nominal"))
        error = self.setpoint - self.initial_output
        changes = typical_changes(model, self.output_weight, self.move_weight + self.input_weight, error)
        self.sizes = Sizes(
            within(changes.inputs, self.nominal_input, self.input_bounds),
            within(changes.states, self.initial_state, self.state_bounds),
            within(changes.outputs, self.initial_output, self.output_bounds),
        )


def _of_limits(model: Sampled, option: str, value: Any, default: Any) -> tuple[list[Any], list[Any]]:
    """For the outputs and for the states, from one value for all, a list by output, or a dict by name."""
    outputs = model.outputs
    states = model.states
    of_states: Any
    if hasattr(value, "items"):
        of_states = {name: one for name, one in value.items() if name in states.labels and name not in outputs.labels}
        of_outputs = {name: one for name, one in value.items() if name not in of_states}
    else:
        of_states = None if is_list(value) else value
        of_outputs = value
    by_output = outputs.spread(option, of_outputs, [default] * len(outputs))
    by_state = states.spread(option, of_states, [default] * len(states))
    for output, state in model.state_of_output().items():
        by_state[state] = by_output[output] or by_state[state]
    return by_output, by_state


def _tighter(first: Bounds, second: Bounds) -> Bounds:
    lowers, uppers = ([bound for bound in side if bound is not None] for side in zip(first, second, strict=True))
    return max(lowers, default=None), min(uppers, default=None)
