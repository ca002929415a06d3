"""`identify`: from the records of a plant test to a step-response model about their operating point."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dmpc_pyomo._arguments import MAX_HORIZON, is_number, known_options, positive
from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.models.identification.doubts import count_moves, warn_of_idle_pairs, warn_of_models, warn_of_test
from dmpc_pyomo.models.identification.responses import OutputModel, output_model
from dmpc_pyomo.models.identification.stretches import Stretch, own_spacing, stretches_of
from dmpc_pyomo.models.linear_arguments import Names, is_list
from dmpc_pyomo.models.step_response import StepResponse
from dmpc_pyomo.scenarios.data import as_data
from dmpc_pyomo.scenarios.faults import Span
from dmpc_pyomo.scenarios.record import read_record, time_of
from dmpc_pyomo.scenarios.samples import ROUND_OFF
from dmpc_pyomo.solvers.quiet import quiet_numerics

_SHORTEST_STRETCH = 5  # samples; fewer would only tell their own level and drift
_WEAK_DIRECTION = 1e-2  # of the strongest: the inputs are not shifted along a weaker one to balance integrators


@known_options
def identify(
    record: Any,
    inputs: Any,
    outputs: Any,
    settling_time: float,
    *,
    integrating: Any = (),
    sample_time: float | None = None,
    leave_out: Any = (),
) -> StepResponse:
    """Find the step responses of a plant from a record in which its inputs moved, one by one or all at once.

    The smoothing and the model of each output's noise and drift are chosen from the record. There are warnings
    where it cannot give a trustworthy model.

    Args:
        record: A path, a DataFrame, a `dmpc.Data` or a `Run`, or a list of them. In a row, the outputs are those at
            its time, and the inputs hold from then on.
        inputs: The names of the inputs, measured disturbances included.
        outputs: The names of the outputs.
        settling_time: The time in which the slowest response settles, or takes on its last slope.
        integrating: The outputs that ramp after a step, such as levels.
        sample_time: The model's. By default it is the record's own spacing.
        leave_out: Pairs (from, to) of times or dates between which the record is not used.

    Returns:
        The model, about the record's operating point. It has `standard_errors`, `r_squared` and `plot()`.

    Raises:
        DmpcError: The record cannot be read, lacks a name, or is too short or too large, or no input moved.

    Example:
        ```python
        import pandas as pd

        valve = np.repeat([40.0, 45, 35, 45, 40, 35], 20)
        flow = 2 * pd.Series(valve).shift(fill_value=40).ewm(alpha=0.3, adjust=False).mean()
        record = pd.DataFrame({"time": range(120), "valve": valve, "flow": flow})
        model = models.identify(record, inputs=["valve"], outputs=["flow"], settling_time=15)
        ```
    """
    inputs = _names("input", inputs)
    outputs = _names("output", outputs)
    for name in set(inputs) & set(outputs):
        raise DmpcError(f"'{name}' is in inputs and in outputs. Keep it in one.")
    ramps = [outputs[at] for at in Names("output", len(outputs), outputs).positions("integrating", integrating)]
    sources = [as_data(one) for one in (record if isinstance(record, list | tuple) and record else [record])]
    tables = [read_record(data, inputs, outputs, required=inputs + outputs) for data in sources]
    sample_time = own_spacing(tables, outputs) if sample_time is None else positive("sample_time", sample_time)
    samples = _samples(positive("settling_time", settling_time), sample_time)

    pairs = _pairs(leave_out)
    spans = [[_span(pair, data, inputs + outputs) for pair in pairs] for data in sources]
    warn_of_idle_pairs(pairs, spans, tables)
    stretches: list[Stretch] = []
    for data, table, left_out in zip(sources, tables, spans, strict=True):
        stretches += stretches_of(table, inputs, outputs, sample_time, data.between, left_out)
    stretches = [stretch for stretch in stretches if len(stretch.times) >= _SHORTEST_STRETCH]
    _check_usable(stretches, samples, sample_time)
    named = warn_of_test(stretches, inputs, samples)

    has_moved = count_moves(stretches) > 0
    courses = np.vstack([stretch.inputs for stretch in stretches])
    mean = courses.mean(axis=0)
    stretches = [replace(stretch, inputs=(stretch.inputs - mean) * has_moved) for stretch in stretches]
    with quiet_numerics():
        models = {name: output_model(stretches, at, name, samples, name in ramps) for at, name in enumerate(outputs)}
    warn_of_models(models, stretches, inputs, ramps, named)

    shift = _balancing_shift([models[name] for name in ramps], stretches)
    levels = [_level(model, shift, name in ramps) for name, model in models.items()]
    result = StepResponse(
        np.stack([model.steps for model in models.values()], axis=1),
        sample_time,
        inputs=inputs,
        outputs=outputs,
        integrating=ramps,
        nominal_input=mean + shift,
        nominal_output=levels,
    )
    result.standard_errors = np.where(has_moved, np.stack([model.errors for model in models.values()], axis=1), np.inf)
    result.r_squared = pd.Series({name: _r_squared(model, stretches) for name, model in models.items()})
    return result


def _names(kind: str, given: Any) -> list[str]:
    names = list(given) if is_list(given) else [given]
    if not names or given is None:
        raise DmpcError(f"There are no {kind}s. Give a list of the record's names.")
    return Names(kind, len(names), names).labels


def _samples(settling_time: float, sample_time: float) -> int:
    samples = math.ceil(settling_time / sample_time - ROUND_OFF)
    if not 2 <= samples <= MAX_HORIZON:
        raise DmpcError(
            f"The settling_time of {settling_time:g} is {settling_time / sample_time:.3g} samples of {sample_time:g}, "
            f"and must be 2 to {MAX_HORIZON:,}. Give it in the record's unit of time, or give another sample_time."
        )
    return samples


def _pairs(leave_out: Any) -> list[Any]:
    pairs = list(leave_out) if is_list(leave_out) else [leave_out]
    if len(pairs) == 2 and not any(map(is_list, pairs)):
        return [leave_out]
    return pairs


def _span(pair: Any, data: Any, names: list[str]) -> Span:
    if not is_list(pair) or len(pair) != 2:
        raise DmpcError(f"leave_out has {pair!r}. Give pairs of times, as in leave_out=[(120, 180)].")
    start, end = (one if is_number(one) else time_of(one, data, names) for one in pair)
    if not start <= end:
        raise DmpcError(f"leave_out has {pair!r}, which ends before it starts. Give (from, to).")
    return start, end


def _check_usable(stretches: list[Stretch], samples: int, sample_time: float) -> None:
    longest = max((len(stretch.times) - 1 for stretch in stretches), default=0)
    if longest < samples:
        raise DmpcError(
            f"The record's longest stretch with known inputs lasts {longest * sample_time:g}, less than the "
            f"settling_time of {samples * sample_time:g}. Give a longer record, or a shorter settling_time."
        )
    if not count_moves(stretches).any():
        raise DmpcError(
            "The inputs moved too little: none ever changes in the record, so it shows no response. Step each up and "
            "down several times."
        )


def _balancing_shift(integrators: list[OutputModel], stretches: list[Stretch]) -> np.ndarray:
    """The least change from the mean inputs, within their ranges, at which the integrating outputs stand still."""
    courses = np.vstack([stretch.inputs for stretch in stretches])
    sizes = courses.std(axis=0)
    rows = []
    for model in integrators:
        gains = (model.steps[-1] - model.steps[-2]) * sizes
        if gains.any():
            rows.append(np.append(gains, -_mean_slope(model, stretches)) / np.linalg.norm(gains))
    if not rows:
        return np.zeros(len(sizes))
    system = np.array(rows)
    shift = sizes * np.linalg.lstsq(system[:, :-1], system[:, -1], rcond=_WEAK_DIRECTION)[0]
    return np.clip(shift, courses.min(axis=0), courses.max(axis=0))


def _by_stretch(values: np.ndarray, stretches: list[Stretch]) -> list[pd.Series]:
    """The values of each stretch that has any, by sample."""
    ends = np.cumsum([len(stretch.times) for stretch in stretches])
    parts = [pd.Series(part).dropna() for part in np.split(values, ends[:-1])]
    return [part for part in parts if len(part)]


def _mean_slope(model: OutputModel, stretches: list[Stretch]) -> float:
    """Of what the responses leave. A stretch's start is passed over, since the time before it still acts there."""
    parts = _by_stretch(model.unexplained, stretches)
    parts = [part.loc[min(len(model.steps), part.index[len(part) // 2]) :] for part in parts]
    rise = sum(part.iloc[-1] - part.iloc[0] for part in parts)
    return float(rise / max(sum(np.ptp(part.index) for part in parts), 1))


def _level(model: OutputModel, shift: np.ndarray, integrating: bool) -> float:
    """Where the output rests when the inputs are at their mean plus `shift`."""
    if integrating:
        return float(np.nanmean(model.readings))
    return float(np.nanmedian(model.unexplained) + model.steps[-1] @ shift)


def _r_squared(model: OutputModel, stretches: list[Stretch]) -> float:
    """The share of the variance within the stretches that the responses explain."""

    def variation(values: np.ndarray) -> float:
        return sum(((part - part.mean()) ** 2).sum() for part in _by_stretch(values, stretches))

    total = variation(model.readings)
    return 1 - variation(model.unexplained) / total if total else math.nan
