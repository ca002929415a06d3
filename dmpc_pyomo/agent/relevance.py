"""Which of a subsystem's states can change its plan. The others need no measurement."""

from __future__ import annotations

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import maximum_bipartite_matching

from dmpc_pyomo.compiler.problem import LocalProblem, Problem
from dmpc_pyomo.compiler.tapes.to_casadi import Compiled
from dmpc_pyomo.solvers.buffered import column, depends_on


class Relevance:
    """A variable counts if it is bounded, in a cost, a limit or a coupling, or in the equation of one that counts."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._known: dict[int, tuple[bytes, np.ndarray]] = {}  # by subsystem: the last question, and its answer

    def at(self, index: int, parameters: np.ndarray) -> np.ndarray:
        """Whether each state of a subsystem counts in this sample, in which a weight of zero takes its term out."""
        local = self._problem.subsystems[index]
        is_zero = parameters[local.bound_tape.parameters] == 0
        is_zero &= ~np.isin(local.bound_tape.parameters, self._problem.slots.states)
        question = is_zero.tobytes() + _is_bounded(local).tobytes()
        if index not in self._known or self._known[index][0] != question:
            self._known[index] = question, self._counting(local, is_zero, through_states=True)
        return self._known[index][1]

    def idle(self, index: int) -> np.ndarray:
        """The hidden states that only move other states, whatever the weights are.

        Of a transfer function's integrator only the change does so. It may have any value, and need never rest.
        """
        local = self._problem.subsystems[index]
        is_hidden = ~self._problem.is_measured[local.states]
        if not is_hidden.any():
            return is_hidden
        no_zeros = np.zeros(len(local.bound_tape.parameters), dtype=bool)
        return is_hidden & ~self._counting(local, no_zeros, through_states=False)

    def _counting(self, local: LocalProblem, is_zero: np.ndarray, through_states: bool) -> np.ndarray:
        layout = local.layout
        state_names = np.flatnonzero(np.array(layout.kinds) == "state")
        if len(state_names) != len(local.states):  # a scenario tree has each state once for every branch
            return np.ones(len(local.states), dtype=bool)
        compiled = Compiled([local.bound_tape])
        data = ca.SX(compiled.data)
        data[np.flatnonzero(is_zero).tolist(), 0] = 0.0
        # Written out anew, so that a product with zero drops its other factor.
        outputs = dict(compiled.function(z=compiled.variables, data=data))
        equalities = outputs.pop("equalities")
        symbols = column([compiled.variables, compiled.data])
        uses = sparse.csr_matrix(ca.DM(ca.jacobian_sparsity(equalities, symbols), 1.0).sparse())
        columns = local.bound_tape.variables
        counts = depends_on(column(outputs.values()), symbols)
        counts[: len(columns)] |= _is_bounded(local)[columns]
        is_state = layout.of_kind("state")[columns]
        given = np.flatnonzero(~layout.of_kind("input", "interaction")[columns])
        partners = maximum_bipartite_matching(uses[:, given], perm_type="column")
        is_definition = partners >= 0  # the other equalities are limits
        defined = given[partners[is_definition]]
        rows = ~is_definition
        while True:
            rows[is_definition] = counts[defined] & (through_states | ~is_state[defined])
            grown = counts | (uses.T @ rows.astype(float) > 0)
            if (grown == counts).all():
                break
            counts = grown
        names = np.array([name for name, _ in layout.variables])[columns]
        counted_slots = local.bound_tape.parameters[counts[len(columns) :][: len(is_zero)]]
        start_counts = np.isin(self._problem.slots.states[local.states], counted_slots)
        return np.isin(state_names, names[counts[: len(columns)]]) | start_counts


def _is_bounded(local: LocalProblem) -> np.ndarray:
    return np.isfinite(local.lower) | np.isfinite(local.upper)
