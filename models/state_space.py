"""State-space models."""

from __future__ import annotations

from typing import Any

import numpy as np

from dmpc_pyomo._arguments import known_options, positive
from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.models.linear_arguments import Names, array, matrix
from dmpc_pyomo.models.sampled import Sampled, zero_order_hold


class StateSpace:
    """A linear model: dx/dt = a x + b u, and y = c x + d u.

    Args:
        a: The state matrix.
        b: The input matrix.
        c: The output matrix. Without it the outputs are the states.
        d: The feed-through.
        sample_time: Makes the model discrete: x(k+1) = a x(k) + b u(k).
        inputs: The names of the inputs.
        outputs: The names of the outputs.
        states: The names of the states.

    Raises:
        DmpcError: The sizes of the matrices or the names do not agree.

    Example:
        ```python
        models.StateSpace([[-0.1]], [[1]], inputs=["pump"], states=["level"])
        ```
    """

    @known_options
    def __init__(
        self,
        a: Any,
        b: Any,
        c: Any = None,
        d: Any = None,
        *,
        sample_time: float | None = None,
        inputs: Any = None,
        outputs: Any = None,
        states: Any = None,
    ) -> None:
        given = np.atleast_1d(array("The matrix a", a))
        count = len(given)
        if given.size != count**2:
            raise DmpcError(f"The matrix a has the shape {given.shape}. Make it square.")
        self._a = matrix("The matrix a", a, count, count)
        self._b = matrix("The matrix b", b, count, None)
        self._c = np.eye(count) if c is None else matrix("The matrix c", c, None, count)
        shape = len(self._c), self._b.shape[1]
        is_zero = d is None or not array("The matrix d", d).any()
        self._d = np.zeros(shape) if is_zero else matrix("The matrix d", d, *shape)
        self.sample_time = None if sample_time is None else positive("sample_time", sample_time)
        self._inputs = Names("input", shape[1], inputs)
        self._outputs = Names("output", shape[0], outputs)
        self._states = Names("state", count, states)
        if np.array_equal(self._c, np.eye(count)) and is_zero:
            if self._states.are_named and not self._outputs.are_named:
                self._outputs = Names("output", count, self._states.labels)
            elif self._outputs.are_named and not self._states.are_named:
                self._states = Names("state", count, self._outputs.labels)

    def _sampled(self, sample_time: float) -> Sampled:
        a, b = (self._a, self._b) if self.sample_time else zero_order_hold(self._a, self._b, sample_time)
        return Sampled(a, b[None], self._c, self._d[None], self._inputs, self._outputs, self._states, False)
