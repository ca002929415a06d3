"""How fast a state would change if it stood at a given level, with all else as in a plan.

If that rate points inward throughout a sample, the plant cannot pass the level there, whatever the collocation
polynomial does.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.sparse.linalg import lsqr

from dmpc_pyomo.compiler.problem import LocalProblem
from dmpc_pyomo.compiler.tapes.tape import Tape
from dmpc_pyomo.compiler.tapes.to_casadi import Compiled

_NEWTON_STEPS = 10
_SETTLED = 1e-10  # of the largest variable
_LSQR_TOLERANCE = 1e-14


class Settled(NamedTuple):
    variables: np.ndarray
    slopes: np.ndarray  # NaN if the equations could not be solved
    contributions: np.ndarray


class Rates:
    """A subsystem's equations, solved for its states' slopes and its algebraic variables."""

    def __init__(self, local: LocalProblem) -> None:
        layout = local.layout
        bound_tape = local.bound_tape
        self._count = count = len(layout.variables)
        self.names = np.array([name for name, _ in layout.variables], dtype=np.intp)
        self.samples = np.array([((point or 0) - 1) // layout.points_per_sample for _, point in layout.variables])
        nodes = list(bound_tape.tape.nodes)
        ends: list[int] = []
        unknown_of: dict[tuple[float, ...], int] = {}
        for at, end in _slopes(local):
            first = bound_tape.tape.nodes[at][1]
            key = (end, *bound_tape.constants[first : first + layout.points_per_sample + 1])
            if key not in unknown_of:
                unknown_of[key] = count + len(ends)
                ends.append(end)
            nodes[at] = ("z", unknown_of[key])
        self.ends = np.array(ends, dtype=np.intp)  # for each slope, its state's variable at the end of the sample
        tape = Tape(tuple(nodes), bound_tape.tape.outputs)
        self._compiled = compiled = Compiled([replace(bound_tape, tape=tape, variables=np.arange(count + len(ends)))])
        self._unknowns = np.append(np.flatnonzero(layout.of_kind("algebraic")), count + np.arange(len(ends)))
        rows = compiled.outputs["equalities"]
        jacobian = ca.jacobian(rows, compiled.variables[self._unknowns.tolist()])
        outputs = [rows, jacobian, compiled.outputs["contributions"]]
        self._function = ca.Function("rates", [compiled.variables, compiled.data], outputs)

    def settle(self, variables: np.ndarray, parameters: np.ndarray) -> Settled:
        """The solution with the states, inputs and interactions at `variables`."""
        data = self._compiled.data_for(parameters)[0]
        point = np.append(variables, np.zeros(len(self.ends)))
        size = np.abs(variables).max()
        for _ in range(_NEWTON_STEPS):
            rows, jacobian, contributions = self._function(point, data)
            rows = rows.full().ravel()
            jacobian = jacobian.sparse()
            if not (np.isfinite(rows).all() and np.isfinite(jacobian.data).all()):
                break
            step = lsqr(jacobian, -rows, atol=_LSQR_TOLERANCE, btol=_LSQR_TOLERANCE, conlim=0)[0]
            if np.abs(step).max(initial=0.0) <= _SETTLED * max(size, np.abs(point).max()):
                return Settled(point[: self._count], point[self._count :], contributions.full().ravel())
            point[self._unknowns] += step
        return Settled(variables, np.full(len(self.ends), np.nan), contributions.full().ravel())

    def at_level(
        self, variables: np.ndarray, parameters: np.ndarray, state: int, levels: np.ndarray
    ) -> dict[int, np.ndarray]:
        """By sample, the slopes of the named variable `state` while it stands at `levels`, one for each variable."""
        slopes = self.settle(np.where(self.names == state, levels, variables), parameters).slopes
        is_own = self.names[self.ends] == state
        samples = self.samples[self.ends]
        return {sample: slopes[is_own & (samples == sample)] for sample in np.unique(samples[is_own]).tolist()}


def _slopes(local: LocalProblem) -> list[tuple[int, int]]:
    """The nodes that are a state's `dot`: weighted sums of its values over one sample. Each with the last of those."""
    layout = local.layout
    nodes = local.bound_tape.tape.nodes
    constants = local.bound_tape.constants
    stride = layout.points_per_sample
    found = []
    for at, node in enumerate(nodes):
        if node[0] != "dot" or len(node) != stride + 3 or any(nodes[one][0] != "z" for one in node[3:]):
            continue
        names = {layout.variables[nodes[one][1]][0] for one in node[3:]}
        weights = constants[node[1] : node[1] + stride + 1]
        is_slope = abs(weights.sum()) <= _SETTLED * np.abs(weights).sum()  # a constant has none
        if is_slope and all(layout.kinds[name] == "state" for name in names):
            found.append((at, nodes[node[-1]][1]))
    return found
