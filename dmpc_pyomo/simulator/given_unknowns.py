"""The algebraic variables that belong to given values of discrete states, or of other algebraic variables."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dmpc_pyomo._matching import match
from dmpc_pyomo.compiler.tapes.to_casadi import pick

# The steps are in the variables' sizes, and the search starts from a solution for states close by.
_NEWTON = {"error_on_fail": False, "abstol": 0.0, "abstolStep": 1e-12, "max_iter": 30, "line_search": False}


class GivenUnknowns:
    """The equations of an instant, without those that determine the discrete states and the `shown` entries.

    Args:
        entries: The symbols of the instant.
        parameters: Those of its parameters.
        equations: All its equations.
        unknown: The entries that they determine, with the discrete states among them.
        previous: The parameter that holds each discrete state's previous value, by the state's entry.
        shown: Further entries whose values are given.
    """

    def __init__(
        self,
        entries: Any,
        parameters: Any,
        equations: Any,
        unknown: np.ndarray,
        previous: dict[int, int],
        shown: Collection[int],
    ) -> None:
        is_state = np.isin(unknown, list(previous))
        uses = _uses(equations, pick(entries, unknown))
        slots = np.array([previous.get(entry, 0) for entry in unknown.tolist()], dtype=np.intp)
        remembers = sparse.diags_array(is_state * 1.0) @ _uses(equations, parameters)[slots]
        # Where there is a choice, a state is paired with an equation that has its previous value.
        rows = match(sparse.csr_array(2 * uses - uses.multiply(remembers)), np.ones(len(unknown)))
        rest = np.flatnonzero(~is_state)
        is_held = _in_a_loop_with(np.isin(unknown[rest], list(shown)), uses[rest][:, rows[rest]])
        self._others = unknown[rest[~is_held]]
        kept = np.sort(rows[rest[~is_held]])
        if not len(kept):
            return
        model = ca.Function("kept", [entries, parameters], [pick(equations, kept)])
        steps = ca.SX.sym("step", len(self._others))
        sizes = ca.SX.sym("size", len(self._others))
        moved = ca.SX(entries)
        moved[self._others.tolist()] += sizes * steps
        residual = ca.Function("residual", [steps, ca.vertcat(entries, sizes, parameters)], [model(moved, parameters)])
        options = _NEWTON | {"linear_solver": "csparse", "show_eval_warnings": False}
        self._newton = ca.rootfinder("follow", "newton", residual, options)

    def completed(self, entries: np.ndarray, parameters: np.ndarray, sizes: np.ndarray) -> np.ndarray | None:
        """The entries with all other unknowns put right. None if the equations have no solution at those values."""
        if not len(self._others):
            return entries.copy()
        sizes = sizes[self._others]
        try:
            steps = self._newton(0, np.concatenate([entries, sizes, parameters])).full().ravel()
        except RuntimeError:
            return None
        if not (self._newton.stats()["success"] and np.isfinite(steps).all()):
            return None
        completed = entries.copy()
        completed[self._others] += sizes * steps
        return completed


def _in_a_loop_with(is_shown: np.ndarray, uses: sparse.csr_array) -> np.ndarray:
    """Of equations that must be solved together, nothing tells which one a shown value contradicts. So all go."""
    loops = connected_components(uses, connection="strong")[1]
    return np.isin(loops, loops[is_shown])


def _uses(equations: Any, symbols: Any) -> sparse.csr_array:
    """A row for each symbol, with a 1 for each equation that has it."""
    return sparse.csr_array(ca.DM(ca.jacobian_sparsity(equations, symbols).T, 1.0).sparse())
