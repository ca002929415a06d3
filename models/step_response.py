"""Step-response models, as dynamic matrix control uses them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dmpc_pyomo._arguments import MAX_HORIZON, known_options, positive, whole_number
from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.models.linear_arguments import Names, array
from dmpc_pyomo.models.sampled import OperatingPoint, Sampled, differenced

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class StepResponse:
    """A linear model given by its response to unit steps.

    Args:
        coefficients: `coefficients[h][i][j]` is output i, h + 1 samples after a step in input j.
        sample_time: The time between the coefficients.
        inputs: The names of the inputs.
        outputs: The names of the outputs.
        integrating: The outputs that keep their last slope after the last coefficient. The others stay put.
        nominal_input: The inputs of the operating point, as a list or by name. `partition` takes them by default.
        nominal_output: The outputs there.

    Attributes:
        standard_errors: Of the coefficients, if `identify` found them. They are infinite for an input that never moved.
        r_squared: Likewise, the share of each output's variance in the record that the model explains.

    Raises:
        DmpcError: The coefficients are not a finite array of that shape.

    Example:
        ```python
        models.StepResponse([[[0.5]], [[0.8]], [[1.0]]], sample_time=1)
        ```
    """

    standard_errors: np.ndarray | None = None
    r_squared: pd.Series | None = None
    nominal_input: pd.Series | None = None
    nominal_output: pd.Series | None = None

    @known_options
    def __init__(
        self,
        coefficients: Any,
        sample_time: float,
        *,
        inputs: Any = None,
        outputs: Any = None,
        integrating: Any = (),
        nominal_input: Any = None,
        nominal_output: Any = None,
    ) -> None:
        given = array("The step response", coefficients)
        self.coefficients = given.reshape(-1, 1, 1) if given.ndim == 1 else given
        if self.coefficients.ndim != 3 or not given.size:
            raise DmpcError(
                f"The step response has the shape {given.shape}. Give it the shape (samples, outputs, inputs), or "
                "one list for one input and one output."
            )
        whole_number("The number of step-response coefficients", len(given), MAX_HORIZON)
        self.sample_time = positive("sample_time", sample_time)
        self._inputs = Names("input", self.coefficients.shape[2], inputs)
        self._outputs = Names("output", self.coefficients.shape[1], outputs)
        self._integrating = self._outputs.positions("integrating", integrating)
        if nominal_input is not None or nominal_output is not None:
            self.nominal_input = pd.Series(self._inputs.numbers("nominal_input", nominal_input), self._inputs.keys)
            self.nominal_output = pd.Series(self._outputs.numbers("nominal_output", nominal_output), self._outputs.keys)

    def plot(self) -> Figure:
        """The responses, with a row an output and a column an input, as a figure that pyplot does not own."""
        from dmpc_pyomo.models.step_plot import plot_steps

        names = (self._inputs.labels, self._outputs.labels)
        return plot_steps(self.coefficients, self.standard_errors, self.sample_time, *names, self._integrating)

    def _operating_point(self) -> OperatingPoint | None:
        if self.nominal_input is None or self.nominal_output is None:
            return None
        gains = self.coefficients[-1].copy()
        gains[self._integrating] = 0.0
        return OperatingPoint(self.nominal_input.to_numpy(), self.nominal_output.to_numpy(), gains)

    def _sampled(self, sample_time: float) -> Sampled:
        d = differenced(np.diff(self.coefficients, axis=0, prepend=0.0))
        d[-1, self._integrating] = 0.0
        a = np.zeros((0, 0))
        b = np.zeros((1, 0, len(self._inputs)))
        c = np.zeros((len(self._outputs), 0))
        return Sampled(a, b, c, d, self._inputs, self._outputs, Names("state", 0), True, self._operating_point())
