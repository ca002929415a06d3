"""Quick numerical tests on a sample's data: the limits of the coupling rows, and each model's domain."""

from __future__ import annotations

import casadi as ca
import numpy as np

from dmpc_pyomo.compiler.problem import LocalProblem, Problem, alike
from dmpc_pyomo.compiler.tapes.tape import Tape, operands
from dmpc_pyomo.compiler.tapes.to_casadi import Compiled, pick
from dmpc_pyomo.solvers.buffered import Buffered, Mapped

_DATA, _STATES, _OTHERS = range(3)  # what an expression depends on, at most


class RowLimits:
    def __init__(self, problem: Problem) -> None:
        self._couplings = couplings = problem.couplings
        self._compiled = compiled = Compiled([couplings.limits])
        self._evaluate = Buffered([compiled.data], [compiled.outputs["minimum"], compiled.outputs["capacity"]])
        self._open = np.where(couplings.is_link, 0.0, np.inf)

    def __call__(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = -self._open, self._open.copy()
        if self._evaluate.size:
            limits = self._evaluate(self._compiled.data_for(parameters)[0])
            lower[self._couplings.minimum_rows], upper[self._couplings.capacity_rows] = limits
        return lower, upper


class DomainTest:
    """Tells which subsystems' equations are undefined at their measured states.

    Collocation never evaluates them at time 0, so a solve could succeed on a level of -1.
    """

    def __init__(self, problem: Problem) -> None:
        count = len(problem.parameters)  # an estimator may have added some since the nominal problem was made
        problem = problem.nominal
        # Not SX, which would write out every subsystem's expressions once more.
        parameters = ca.MX.sym("p", count)
        totals = ca.MX.zeros(len(problem.subsystems))
        for group in (group for group in alike(problem.subsystems) if len(group[0].states)):
            layout = group[0].layout
            compiled = Compiled([local.bound_tape for local in group], _parts_in_states_alone(group[0]))
            state_of_name = np.cumsum(np.array(layout.kinds) == "state") - 1
            state_of = np.maximum(state_of_name[[name for name, _ in layout.variables]], 0)
            states = problem.slots.states[np.array([local.states for local in group])]
            measured = ca.SX.sym("measured", states.shape[1])
            parts = compiled.function(pick(measured, state_of), compiled.data)
            total = ca.Function("total", [measured, compiled.data], [ca.densify(ca.sum1(parts))], {"cse": True})
            own = _columns(parameters, np.array([local.bound_tape.parameters for local in group]))
            data = ca.vertcat(own, ca.DM(compiled.constants.T))
            totals[[local.index for local in group]] = total.map(len(group))(_columns(parameters, states), data).T
        self._evaluate = Mapped([parameters], [ca.densify(totals)])

    def outside(self, parameters: np.ndarray) -> np.ndarray:
        return (~np.isfinite(self._evaluate(parameters[None])[0][0])).nonzero()[0]


def _columns(vector: ca.MX, positions: np.ndarray) -> ca.MX:
    """A column for each row of `positions`."""
    return ca.reshape(vector[positions.ravel().tolist(), 0], positions.shape[1], positions.shape[0])


def _parts_in_states_alone(local: LocalProblem) -> Tape:
    """The largest subexpressions at the ends of the first sample that depend on no other variable."""
    layout = local.layout
    tape = local.bound_tape.tape
    ends = None, 0, layout.points_per_sample
    of_variables = [
        _STATES if layout.kinds[name] == "state" and at in ends else _OTHERS for name, at in layout.variables
    ]
    depends_on: list[int] = []
    parts: list[int] = []
    for node in tape.nodes:
        own = operands(node)
        most = of_variables[node[1]] if node[0] == "z" else _DATA
        for one in own:
            if depends_on[one] > most:
                most = depends_on[one]
        depends_on.append(most)
        # A branch may be undefined where it is not chosen.
        if most == _OTHERS and node[0] != "if":
            parts += own
    parts += [node for _, nodes in tape.outputs for node in nodes]
    return Tape(tape.nodes, (("parts", tuple(dict.fromkeys(one for one in parts if depends_on[one] == _STATES))),))
