"""Step-response models, as dynamic matrix control uses them."""

from __future__ import annotations

from typing import Any

import numpy as np

from dmpc_pyomo._arguments import MAX_HORIZON, known_options, positive, whole_number
from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.models.linear_arguments import Names, array
from dmpc_pyomo.models.sampled import Sampled, differenced


class StepResponse:
    """A linear model given by its response to unit steps.

    Args:
        coefficients: `coefficients[h][i][j]` is output i, h + 1 samples after a step in input j.
        sample_time: The time between the coefficients.
        inputs: The names of the inputs.
        outputs: The names of the outputs.
        integrating: The outputs that keep their last slope after the last coefficient. The others stay put.

    Raises:
        DmpcError: The coefficients are not a finite array of that shape.

    Example:
        ```python
        models.StepResponse([[[0.5]], [[0.8]], [[1.0]]], sample_time=1)
        ```
    """

    @known_options
    def __init__(
        self,
        coefficients: Any,
        sample_time: float,
        *,
        inputs: Any = None,
        outputs: Any = None,
        integrating: Any = (),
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

    def _sampled(self, sample_time: float) -> Sampled:
        d = differenced(np.diff(self.coefficients, axis=0, prepend=0.0))
        d[-1, self._integrating] = 0.0
        a = np.zeros((0, 0))
        b = np.zeros((1, 0, len(self._inputs)))
        c = np.zeros((len(self._outputs), 0))
        return Sampled(a, b, c, d, self._inputs, self._outputs, Names("state", 0), True)
