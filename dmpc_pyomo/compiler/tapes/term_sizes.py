"""How large the terms of a tape's outputs are at a point, which is what their round-off is a share of."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from dmpc_pyomo.compiler.tapes.tape import BoundTape
from dmpc_pyomo.compiler.tapes.to_casadi import FORGIVING, Compiled


class TermSizes(Compiled):
    """As `Compiled`, with Σ |∂f/∂a · a| in place of each output f. The sum is over all variables and numbers a.

    The numbers count, since exp(x) - 1 has the round-off of 1 however small x is.
    """

    def __init__(self, bound_tapes: Sequence[BoundTape], names: Sequence[str]) -> None:
        like = bound_tapes[0]
        tape = replace(like.tape, outputs=tuple(output for output in like.tape.outputs if output[0] in names))
        super().__init__(bound_tapes, tape, FORGIVING)
        # Beside a bound tape that shares no constant with it, all its constants are data.
        general = Compiled([like, replace(like, constants=np.full(len(like.constants), np.nan))], tape, FORGIVING)
        arguments = ca.vertcat(general.variables, general.data)
        sums = [_sum_of_terms(output, arguments) for output in general.outputs.values()]
        numbers = [*self.data.elements()[: len(like.parameters)], *self._constants_of(bound_tapes)]
        results = ca.Function("terms", [arguments], sums).call([ca.vertcat(self.variables, *numbers)])
        self.outputs = dict(zip(general.outputs, results, strict=True))
        self.function = ca.Function("terms", [self.variables, self.data], results, ["z", "data"], list(self.outputs))

    def _constants_of(self, bound_tapes: Sequence[BoundTape]) -> list[Any]:
        """Numbers where the bound tapes agree, and their data where they differ."""
        constants = np.array([bound_tape.constants for bound_tape in bound_tapes])
        found = constants[0].tolist()
        symbols = self.data.elements()[len(bound_tapes[0].parameters) :]
        for position, symbol in zip(np.flatnonzero((constants != constants[0]).any(axis=0)), symbols, strict=True):
            found[position] = symbol
        return found


def _sum_of_terms(output: Any, arguments: Any) -> Any:
    if not (output.numel() and arguments.numel()):
        return ca.SX.zeros(output.numel())
    terms = ca.fabs(ca.mtimes(ca.jacobian(output, arguments), ca.diag(arguments)))
    # A slope may be undefined, as that of a power by its exponent at zero.
    finite = ca.if_else(terms.nz[:] < ca.inf, terms.nz[:], 0)
    return ca.densify(ca.sum2(ca.SX(terms.sparsity(), finite)))
