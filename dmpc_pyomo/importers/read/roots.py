"""A few of the user's equations, solved for as many unknowns."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np
from scipy.sparse.linalg import splu

from dmpc_pyomo.compiler.tapes.recorder import Recorder
from dmpc_pyomo.compiler.tapes.tape import Interned
from dmpc_pyomo.compiler.tapes.to_casadi import Compiled, pick
from dmpc_pyomo.solvers.newton import Inverse, find_root
from dmpc_pyomo.solvers.nlp.ipopt import EmbeddedIpopt
from dmpc_pyomo.solvers.nlp.problem import Instance, Nlp, ScaledSolver

_HOLDS, _EXACT = 1e-6, 1e-13  # of the size of an equation's terms
_NOTHING = 1e-10  # a residual that counts as none where all the terms are zero


class Equations:
    """`meaning` gives, for a variable or Param, its position among the unknowns as an int or its value as a float."""

    def __init__(self, residuals: dict[str, Any], count: int, meaning: Callable[[Any], int | float]) -> None:
        def leaf(node: Any) -> int:
            found = meaning(node)
            return recorder.variable(found) if isinstance(found, int) else recorder.constant(found)

        recorder = Recorder(leaf)
        bound_tape = recorder.finish(
            {"rows": [recorder.record(one, name) for name, one in residuals.items()]}, Interned()
        )
        self._unknowns = ca.SX.sym("x", count)
        self._rows = Compiled([bound_tape]).call(0, pick(self._unknowns, bound_tape.variables), ca.SX(0, 1))["rows"]
        self._function = ca.Function("rows", [self._unknowns], [self._rows, ca.jacobian(self._rows, self._unknowns)])

    def at(self, values: Any) -> tuple[np.ndarray, Any]:
        rows, jacobian = self._function(values)
        return rows.full().ravel(), jacobian.sparse()

    def hold_at(self, values: Sequence[float], relative: float = _HOLDS, absolute: float = _NOTHING) -> bool:
        rows, jacobian = self.at(values)
        return bool((np.abs(rows) <= relative * (abs(jacobian) @ np.abs(values)) + absolute).all())

    def solve(self, guess: Sequence[float], lower: np.ndarray, upper: np.ndarray) -> np.ndarray | None:
        start = np.clip(guess, lower, upper)
        found = self._newton(start, lower, upper)
        if found is None:
            zeros = np.zeros(len(start))
            solver = ScaledSolver(Nlp(self._unknowns, ca.SX(0, 1), ca.SX(0), self._rows), EmbeddedIpopt())
            instance = Instance(start, np.empty(0), np.append(lower, zeros), np.append(upper, zeros))
            result = solver.solve(instance, np.where(start == 0, 1.0, np.abs(start)))
            if result.solved:
                polished = self._newton(result.variables, lower, upper)
                found = result.variables if polished is None else polished
        return found

    def _newton(self, values: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray | None:
        """Most blocks are one linear equation, for which starting Ipopt would be nearly all the work."""
        if self.hold_at(values.tolist(), _EXACT, 0.0):  # where the Jacobian may well be singular
            return values
        sizes = np.where(values == 0, 1.0, np.abs(values))
        found = find_root(lambda trial: self.at(trial)[0], self._factorise, values, sizes, None, (lower, upper))
        return found if found is not None and self.hold_at(found.tolist()) else None

    def _factorise(self, values: np.ndarray) -> Inverse | None:
        try:
            return splu(self.at(values)[1]).solve
        except RuntimeError:  # singular
            return None
