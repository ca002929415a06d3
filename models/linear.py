"""Subsystems and flowsheets from linear models."""

from __future__ import annotations

import math
from typing import Any

import pyomo.environ as pyo

import dmpc_pyomo as dmpc
from dmpc_pyomo._arguments import MAX_HORIZON, is_number, positive, refuse_unknown, whole_number
from dmpc_pyomo._errors import DmpcError, suggestion
from dmpc_pyomo.models.linear_arguments import is_list
from dmpc_pyomo.models.linear_block import LinearBlock, LinearPart, declare_disturbances
from dmpc_pyomo.models.linear_links import link_parts
from dmpc_pyomo.models.linear_parts import parts_of
from dmpc_pyomo.models.linear_tuning import OPTION_NAMES, Options, Tuning
from dmpc_pyomo.models.state_space import StateSpace
from dmpc_pyomo.models.step_response import StepResponse
from dmpc_pyomo.models.transfer_matrix import TransferMatrix, is_control_system

_Model = StateSpace | TransferMatrix | StepResponse


def linear_unit(block: Any, time: Any, model: Any, *, interactions: Any = (), **options: Any) -> None:
    """Give a block a linear model: the inputs `u`, states `x` and outputs `y`, with their `setpoint` and cost.

    Args:
        block: The subsystem or block to fill in.
        time: The flowsheet's time.
        model: A linear model of this package or of python-control.
        interactions: The inputs that become the Interaction `v`, for you to link.
        **options: Those of `partition`.

    Raises:
        DmpcError: An option is unknown, or does not fit the model.

    Example:
        ```python
        model = models.StateSpace([[0.9, 0.1], [0, 0.8]], np.eye(2), sample_time=1)
        models.linear_unit(b, t, model, setpoint=1, move_weight=0.1)
        ```
    """
    refuse_unknown("linear_unit", options, [*OPTION_NAMES, "interactions"])
    flowsheet = time.model() if isinstance(time, pyo.Set) else None
    if not isinstance(flowsheet, dmpc.Flowsheet) or block.model() is not flowsheet:
        raise DmpcError("linear_unit needs a block of a flowsheet, and that flowsheet's time. Assign the block first.")
    sample_time = flowsheet.sample_time or 0.0
    own = _as_model(model, sample_time)
    if own.sample_time and not math.isclose(own.sample_time, sample_time):
        raise DmpcError(
            f"The model has the sample time {own.sample_time:g}, but the flowsheet {sample_time:g}. Use one for "
            "both, or give the model in continuous time."
        )
    sampled = own._sampled(sample_time)
    tuning = Tuning(sampled, Options(**options))
    linked = sorted(set(sampled.inputs.positions("interactions", interactions)))
    for j in set(linked) & set(tuning.disturbances):
        raise DmpcError(f"'{sampled.inputs.labels[j]}' is in interactions and in disturbances. Keep it in one.")
    inputs = [j for j in range(len(sampled.inputs)) if j not in linked + tuning.disturbances]
    part = LinearPart(
        inputs, [*range(len(sampled.outputs))], [*range(len(sampled.states))], tuning.disturbances, linked
    )
    signal = declare_disturbances(block, time, sampled, tuning)
    LinearBlock(block, time, sampled, tuning, part, signal).write_equations()


def partition(
    model: Any,
    subsystems: Any,
    *,
    horizon: Any,
    control_horizon: Any = None,
    sample_time: Any = None,
    name: str = "linear_plant",
    steps: int | None = None,
    scenario: Any = None,
    time_unit: Any = None,
    **options: Any,
) -> dmpc.Flowsheet:
    """Split a plant-wide linear model into the linked subsystems `unit[i]` of a flowsheet.

    Args:
        model: A linear model of this package or of python-control.
        subsystems: A list, or a dict by name, of (inputs, outputs) or (inputs, outputs, states).
        horizon: The samples predicted. This and the next two are one number, or one for each subsystem.
        control_horizon: The samples in which the inputs may move, or a list of the lengths over which they hold. A
            list with a number for each subsystem is taken by subsystem, so nest it then: `[[1, 3]] * 2`.
        sample_time: Required for a continuous model.
        name: As in `Flowsheet`.
        steps: As in `Flowsheet`.
        scenario: As in `Flowsheet`.
        time_unit: As in `Flowsheet`.
        **options: These are one value for all signals, a list, or a dict by name: `setpoint`, `output_weight`,
            `move_weight`, `input_weight`, `input_bounds`, `output_bounds`, `state_bounds`, `rate_limit`,
            `nominal_input`, `nominal_output`, `nominal_state` and `initial_state`. `soft` softens the bounds on outputs
            and states, and `rank` ranks them; each may be a dict by name.
            `disturbances` lists the inputs that become the Signal `d`, and `unmeasured` the states that are
            predicted. `uncoordinated` is what a decentralized controller assumes of its neighbours' states.

    Returns:
        The flowsheet.

    Raises:
        DmpcError: The subsystems or an option do not fit the model.

    Example:
        ```python
        model = models.StateSpace([[0.9, 0.1], [0, 0.8]], np.eye(2), sample_time=1)
        plant = models.partition(model, [([0], [0]), ([1], [1])], horizon=5, setpoint=1)
        ```
    """
    own_options = ["horizon", "control_horizon", "sample_time", "name", "steps", "scenario", "time_unit"]
    refuse_unknown("partition", options, OPTION_NAMES + own_options)
    times = sample_time.values() if isinstance(sample_time, dict) else sample_time
    times = [] if times is None else times if is_list(times) else [times]
    shortest = min((positive("sample_time", time) for time in times), default=None)
    own = _as_model(model, shortest)
    base = own.sample_time or shortest
    if base is None:
        raise DmpcError("The model is in continuous time. Give partition a sample_time.")
    sampled = own._sampled(base)
    tuning = Tuning(sampled, Options(**options))
    parts = parts_of(sampled, subsystems, tuning.disturbances)
    sample_times = {key: time or base for key, time in _each("sample_time", sample_time, parts).items()}
    horizons = {key: whole_number("horizon", n, MAX_HORIZON) for key, n in _each("horizon", horizon, parts).items()}
    if _are_blocks(control_horizon, len(parts)):
        control_horizon = [list(control_horizon)] * len(parts)
    moves = {
        key: horizons[key] if n is None else n for key, n in _each("control_horizon", control_horizon, parts).items()
    }
    longest = max(horizons[key] * _period(key, sample_times[key], base) for key in parts)
    fs = dmpc.Flowsheet(base, longest, 1, name=name, steps=steps, scenario=scenario, time_unit=time_unit)
    fs.unit = dmpc.Subsystem(list(parts), sample_time=sample_times, horizon=horizons, control_horizon=moves)
    fs.into = pyo.Block(list(parts))
    signal = declare_disturbances(fs, fs.time, sampled, tuning)
    units = {key: LinearBlock(fs.unit[key], fs.time, sampled, tuning, part, signal) for key, part in parts.items()}
    link_parts(fs.into, units)
    for unit in units.values():
        unit.write_equations()
    return fs


def _as_model(model: Any, sample_time: float | None) -> _Model:
    """`sample_time` is taken for a python-control system that is discrete and does not say how fast."""
    if isinstance(model, _Model):
        return model
    if not is_control_system(model) or not (hasattr(model, "A") or hasattr(model, "den")):
        raise DmpcError(
            f"The model is a {type(model).__name__}. Give a StateSpace, TransferMatrix or StepResponse of "
            "dmpc_pyomo.models, or a linear python-control system."
        )
    dt = (sample_time or 1.0) if model.dt is True else model.dt or None
    if not hasattr(model, "A"):
        return TransferMatrix(model, sample_time=dt)
    names = {"inputs": model.input_labels, "outputs": model.output_labels, "states": model.state_labels}
    return StateSpace(model.A, model.B, model.C, model.D, sample_time=dt, **names)


def _are_blocks(control_horizon: Any, subsystems: int) -> bool:
    return is_list(control_horizon) and len(control_horizon) != subsystems and all(map(is_number, control_horizon))


def _each(option: str, value: Any, parts: dict[Any, LinearPart]) -> dict[Any, Any]:
    if isinstance(value, dict):
        for key in value.keys() - parts.keys():
            raise DmpcError(f"{option} names no subsystem {key!r}. {suggestion(key, map(str, parts))}")
        return {key: value.get(key) for key in parts}
    values = list(value) if is_list(value) else [value] * len(parts)
    if len(values) != len(parts):
        raise DmpcError(f"{option} has {len(values)} entries. Give one number, or one for each subsystem.")
    return dict(zip(parts, values, strict=True))


def _period(subsystem: Any, sample_time: float, base: float) -> int:
    period = round(sample_time / base)
    if not math.isclose(period * base, sample_time):
        raise DmpcError(
            f"The sample_time of the subsystem {subsystem!r} ({sample_time:g}) is not a multiple of {base:g}, at "
            "which the model is sampled. Make it one."
        )
    return period
