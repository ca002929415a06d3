"""CasADi functions that are called on NumPy arrays in place."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import casadi as ca
import numpy as np

# Finding common subexpressions takes about as long as thousands of calls, which past this size is seconds.
_MOST_TO_SIMPLIFY = 100_000


def column(values: Iterable[Any]) -> Any:
    return ca.vertcat(ca.SX(0, 1), *values)


def depends_on(expression: Any, variables: Any) -> np.ndarray:
    """Whether the expression depends on each of the variables."""
    return np.array(ca.which_depends(expression, variables, 1, False), dtype=bool)


def simplified(arguments: list[Any], results: list[Any]) -> Any:
    """A function that works out a common subexpression once."""
    function = ca.Function("f", arguments, results)
    is_small = function.n_instructions() <= _MOST_TO_SIMPLIFY
    return ca.Function("f", arguments, results, {"cse": True}) if is_small else function


class Buffered:
    """Calls a CasADi function of one vector in place, which skips its costly argument conversion."""

    def __init__(self, arguments: Sequence[Any], results: Sequence[Any]) -> None:
        nonzeros = [ca.vec(result.nz[:]) if result.nnz() else ca.SX(0, 1) for result in results]
        self._function = simplified([column(arguments)], [ca.densify(column(nonzeros))])
        self._buffer, self._run = self._function.buffer()
        ends = np.cumsum([0, *(result.nnz() for result in results)]).tolist()
        self.parts = [slice(start, end) for start, end in zip(ends, ends[1:], strict=False)]
        self.size = ends[-1]

    def __call__(self, *arguments: np.ndarray) -> list[np.ndarray]:
        results = np.empty(self.size)
        if self.size:
            given = np.concatenate(arguments)  # CasADi does not keep it alive
            self._buffer.set_arg(0, given.data)
            self._buffer.set_res(0, results.data)
            self._run()
        return [results[part] for part in self.parts]


class Mapped:
    """Calls a CasADi function for a whole batch at once. Each argument and result has a row of nonzeros a member."""

    def __init__(self, arguments: Sequence[Any], results: Sequence[Any]) -> None:
        self._function = ca.Function("mapped", list(arguments), list(results))
        self._widths = [[one.nnz() for one in side] for side in (arguments, results)]
        self._buffers: dict[int, tuple[Any, Any, Any]] = {}
        self._runs: list[Callable[[], None]] = []
        self._members = -1

    def __call__(self, first: np.ndarray, *others: np.ndarray | float) -> list[np.ndarray]:
        if len(first) != self._members:
            self._bind(len(first))
        for held, values in zip(self._arguments, (first, *others), strict=True):
            held[...] = values
        for run in self._runs:
            run()
        return [values.copy() for values in self._results]

    def _bind(self, members: int) -> None:
        """Copying to and from arrays that CasADi knows costs less than telling it of new ones in each call.

        A map is slow to make, so a batch of any size is run in parts whose sizes are powers of two.
        """
        self._members = members
        self._runs = []
        start = 0
        self._arguments, self._results = ([np.empty((members, width)) for width in side] for side in self._widths)
        for count in (1 << power for power in range(members.bit_length()) if members >> power & 1):
            if count not in self._buffers:
                function = self._function.map(count) if count > 1 else self._function
                self._buffers[count] = (*function.buffer(), function)
            buffer, run, _ = self._buffers[count]
            for position, values in enumerate(self._arguments):
                buffer.set_arg(position, values[start : start + count].data)
            for position, values in enumerate(self._results):
                buffer.set_res(position, values[start : start + count].data)
            self._runs.append(run)
            start += count
