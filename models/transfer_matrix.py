"""Matrices of transfer functions with dead time, sampled exactly."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from dmpc_pyomo._arguments import MAX_HORIZON, is_number, known_options, positive, whole_number
from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.models.linear_arguments import Names, array, is_list, matrix
from dmpc_pyomo.models.sampled import Sampled, differenced, zero_order_hold
from dmpc_pyomo.models.step_response import StepResponse

_ROUNDING = 1e-9
_POLE_ROUNDING = 1e-5  # repeated poles on the unit circle are found no more exactly


@dataclass(frozen=True)
class _Channel:
    numerator: np.ndarray
    denominator: np.ndarray
    delay: float

    def companion(self, time_unit: float) -> tuple[np.ndarray, np.ndarray, float]:
        """(a, b, d), with the output as the first state."""
        order = len(self.denominator) - 1
        powers = time_unit ** np.arange(order + 1) / self.denominator[0]
        denominator = self.denominator * powers
        numerator = np.concatenate([np.zeros(order + 1 - len(self.numerator)), self.numerator]) * powers
        a = np.eye(order, k=1)
        a[:, :1] = -denominator[1:, None]
        return a, (numerator - numerator[0] * denominator)[1:, None], float(numerator[0])


class TransferMatrix:
    """A linear model given by transfer functions, with dead times.

    Args:
        entries: A row for each output, with an entry for each input; or a python-control transfer function. An entry is
            (numerator, denominator), the same with a dead time, a gain, or a python-control system. Polynomials have
            the highest power first.
        delays: A matrix of further dead times.
        sample_time: Makes the polynomials ones in z, and not in s.
        inputs: The names of the inputs.
        outputs: The names of the outputs.

    Raises:
        DmpcError: An entry is malformed, or the sizes do not agree.

    Example:
        ```python
        models.TransferMatrix([[(12.8, [16.7, 1], 1)]])
        ```
    """

    @known_options
    def __init__(
        self,
        entries: Any,
        delays: Any = None,
        *,
        sample_time: float | None = None,
        inputs: Any = None,
        outputs: Any = None,
    ) -> None:
        if is_control_system(entries):
            systems = [entries]
            inputs = entries.input_labels if inputs is None else inputs
            outputs = entries.output_labels if outputs is None else outputs
            rows = [[_polynomials(entries, i, j) for j in range(entries.ninputs)] for i in range(entries.noutputs)]
        else:
            rows = [list(row) if is_list(row) else [] for row in entries] if is_list(entries) else []
            systems = [entry for row in rows for entry in row if is_control_system(entry)]
        if not rows or not rows[0] or any(len(row) != len(rows[0]) for row in rows):
            raise DmpcError("A TransferMatrix needs a row for each output, each with an entry for each input.")
        self.sample_time = _common_sample_time(systems, sample_time)
        self._inputs = Names("input", len(rows[0]), inputs)
        self._outputs = Names("output", len(rows), outputs)
        shape = len(rows), len(rows[0])
        extra = array("delays", 0.0 if delays is None else delays)
        extra = matrix("delays", extra, *shape) if extra.ndim else np.full(shape, extra)
        channels = {(i, j): _channel(self._describe(i, j), rows[i][j], extra[i, j]) for i, j in np.ndindex(shape)}
        self._channels = {place: channel for place, channel in channels.items() if channel.numerator.any()}

    @known_options
    def step_response(self, sample_time: float, samples: int) -> StepResponse:
        """The first so many coefficients of the unit step response."""
        if self.sample_time and not math.isclose(positive("sample_time", sample_time), self.sample_time):
            raise DmpcError(f"The transfer matrix has the sample time {self.sample_time:g}. Ask for that one.")
        model = self._realized(positive("sample_time", sample_time))
        state = np.zeros(model.b.shape[1:])
        responses = []
        for sample in range(whole_number("samples", samples, MAX_HORIZON)):
            state = model.a @ state + model.b[: sample + 1].sum(axis=0)
            responses.append(model.c @ state + model.d[: sample + 1].sum(axis=0))
        ramps = [i for (i, _), channel in self._channels.items() if self._integrates(channel)]
        names = {"inputs": self._inputs.labels, "outputs": self._outputs.labels}
        return StepResponse(responses, sample_time, integrating=ramps, **names)

    def _integrates(self, channel: _Channel) -> bool:
        at_rest = 1.0 if self.sample_time else 0.0
        rounding = 1e-13 * np.abs(channel.denominator).max() * at_rest
        return abs(np.polyval(channel.denominator, at_rest)) <= rounding < abs(np.polyval(channel.numerator, at_rest))

    def _describe(self, row: int, column: int) -> str:
        return f"The transfer function from '{self._inputs.labels[column]}' to '{self._outputs.labels[row]}'"

    def _sampled(self, sample_time: float) -> Sampled:
        model = self._realized(sample_time)
        return replace(model, d=differenced(model.d), incremental=True)

    def _realized(self, sample_time: float) -> Sampled:
        lags = {place: self._lags(place, sample_time) for place in self._channels}
        depth = max((whole for whole, _ in lags.values()), default=0) + 2
        count = sum(len(channel.denominator) - 1 for channel in self._channels.values())
        b = np.zeros((depth, count, len(self._inputs)))
        c = np.zeros((len(self._outputs), count))
        d = np.zeros((depth, len(self._outputs), len(self._inputs)))
        blocks = [np.zeros((0, 0))]
        names: list[str] = []
        for (row, column), channel in self._channels.items():
            whole, fraction = lags[row, column]
            a, drive, direct = channel.companion(1.0 if self.sample_time else sample_time)
            d[max(whole - (not fraction), 0), row, column] = direct
            if not len(a):
                continue
            own = slice(len(names), len(names) + len(a))
            if self.sample_time:
                b[whole, own, column] = drive[:, 0]
            else:
                # The older input acts for `fraction` of the sample, and the newer one for the rest.
                (first, older), (rest, newer) = (zero_order_hold(a, drive, part) for part in (fraction, 1 - fraction))
                a = rest @ first
                b[whole, own, column] = newer[:, 0]
                b[whole + 1, own, column] = rest @ older[:, 0]
            if np.abs(np.linalg.eigvals(a)).max() > 1 + _POLE_ROUNDING:
                raise DmpcError(
                    f"{self._describe(row, column)} is unstable, so its hidden states would drift from the plant's. "
                    "Give the plant as a state-space model, whose states are measured or estimated."
                )
            c[row, own.start] = 1.0
            blocks.append(a)
            name = f"{self._outputs.keys[row]}/{self._inputs.keys[column]}"
            names += [name] + [f"{name}/{order}" for order in range(2, len(a) + 1)]
        states = Names("state", count, names)
        return Sampled(block_diag(*blocks), b, c, d, self._inputs, self._outputs, states, False)

    def _lags(self, place: tuple[int, int], sample_time: float) -> tuple[int, float]:
        """A dead time as whole samples and a fraction of one."""
        samples = self._channels[place].delay / sample_time
        if samples > MAX_HORIZON - 2:
            raise DmpcError(f"{self._describe(*place)} has a dead time of {samples:,.0f} samples. Sample more slowly.")
        if abs(samples - round(samples)) <= _ROUNDING:
            return round(samples), 0.0
        if self.sample_time:
            raise DmpcError(
                f"{self._describe(*place)} is discrete, so its dead time must be whole samples, not {samples:g}. "
                "Give it in continuous time to keep the fraction."
            )
        return math.floor(samples), samples % 1


def is_control_system(value: Any) -> bool:
    return hasattr(value, "input_labels") and hasattr(value, "dt")


def _polynomials(system: Any, row: int, column: int) -> tuple[Any, Any]:
    if hasattr(system, "den"):
        return system.num[row][column], system.den[row][column]
    if not hasattr(system, "A"):
        raise DmpcError(f"A {type(system).__name__} is no linear model. Give a transfer function or a state space.")
    return _polynomials(system[row, column].to_tf(), 0, 0)


def _common_sample_time(systems: list[Any], declared: float | None) -> float | None:
    times = {system.dt for system in systems if system.dt is not None and system.dt is not True}
    times |= set() if declared is None else {positive("sample_time", declared)}
    if len(times) > 1 or (any(system.dt is True for system in systems) and not any(times)):
        raise DmpcError(
            "The transfer functions do not have one sample time. Make them all continuous, or give them all the "
            "same number as dt."
        )
    return float(times.pop()) or None if times else None


def _channel(subject: str, entry: Any, extra_delay: Any) -> _Channel:
    if is_control_system(entry) and entry.issiso():
        entry = _polynomials(entry, 0, 0)
    elif entry is None or is_number(entry):
        entry = (entry or 0.0, [1.0])
    # With a bare number allowed as a denominator, a lone entry would pass for a row of gains.
    if not isinstance(entry, tuple | list) or len(entry) not in (2, 3) or not is_list(entry[1]):
        raise DmpcError(
            f"{subject} is {entry!r}. Give a list of rows, each a list of entries such as (2, [5, 1], 3): the "
            "numerator, the denominator's coefficients and the dead time."
        )
    parts = [np.atleast_1d(array(subject, part)) for part in entry[:2]]
    if any(part.ndim > 1 for part in parts) or not parts[1].any():
        raise DmpcError(f"{subject} needs two lists of coefficients, with a denominator that is not zero.")
    numerator, denominator = (np.trim_zeros(part, "f") for part in parts)
    if len(numerator) > len(denominator):
        raise DmpcError(f"{subject} has more zeros than poles. Add a lag to its denominator.")
    delays = (entry[2] if len(entry) == 3 else 0.0, float(extra_delay))
    delay = sum(positive(f"{subject}: its dead time", one, or_zero=True) for one in delays)
    return _Channel(numerator, denominator, delay)
