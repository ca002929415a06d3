"""State-space matrices from the derivatives of a flowsheet's equations."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.linalg import expm
from scipy.sparse.linalg import splu

from dmpc_pyomo._errors import DmpcError, listing
from dmpc_pyomo.analysis.instant import Instant
from dmpc_pyomo.solvers.buffered import column


@dataclass(eq=False)
class Matrices:
    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    d: np.ndarray
    states: list[str]


class Tangent:
    """The linear equations at the instant's values.

    Their columns are the entries, then the `extra` expressions, and then the parameters. `drivers` are the
    columns of the inputs and signals that the system is to have.
    """

    def __init__(self, instant: Instant, extra: Any, drivers: list[int]) -> None:
        self._instant = instant
        self._drivers = drivers
        dynamics = instant.dynamics
        kinds = np.append(instant.kinds, ["algebraic"] * extra.numel())
        self._kinds = kinds
        first = len(kinds)
        self._jacobian = jacobian = _jacobian(instant, extra)
        self._is_used = is_used = np.diff(jacobian.indptr) > 0
        self._moving = np.flatnonzero(kinds == "state")
        self._unknown = np.flatnonzero(is_used[:first] & ~np.isin(kinds, ("state", "input")))
        self._previous = (first + instant.slots.states).tolist()
        self._memory: list[tuple[int, int, str]] = []  # its column, the column that it follows, and its name
        for entry, history in zip(dynamics.inputs.tolist(), instant.histories, strict=True):
            chain = [entry, *(first + slot for slot in history)]
            depth = np.flatnonzero(is_used[chain]).max(initial=0) if entry in drivers else 0
            name = dynamics.names[entry]
            self._memory += [(chain[lag], chain[lag - 1], f"{name}.past[{lag}]") for lag in range(1, depth + 1)]
        self.is_continuous = not ("discrete" in kinds or self._memory or is_used[self._previous].any())
        self._known = [*self._moving.tolist(), *self._previous, *(one[0] for one in self._memory), *drivers]
        # How every column follows the known ones.
        self._response = np.zeros((jacobian.shape[1], len(self._known)))
        self._response[self._known, np.arange(len(self._known))] = 1.0
        self._response[self._unknown] = self._solve()

    def _solve(self) -> np.ndarray:
        square = self._jacobian[:, self._unknown]
        right = self._jacobian[:, self._known].toarray()
        if not square.shape[0]:
            return right
        try:
            return -splu(sparse.csc_matrix(square)).solve(right)
        except (RuntimeError, ValueError):
            raise DmpcError(
                "The equations do not determine the derivatives and algebraic variables here, so there is no "
                "state-space model. Replace any equation in states alone by its derivative, or choose another point."
            ) from None

    def continuous(self, outputs: list[int]) -> Matrices:
        dynamics = self._instant.dynamics
        count = len(self._moving)
        rates = self._response[dynamics.dots]
        seen = self._response[outputs]
        first_driver = 2 * count
        names = [dynamics.names[entry] for entry in self._moving]
        return Matrices(rates[:, :count], rates[:, first_driver:], seen[:, :count], seen[:, first_driver:], names)

    def sampled(self, sample_time: float, outputs: list[int], names: list[str], at_end: list[bool]) -> Matrices:
        """An output that is `at_end` is read at the end of the sample before, as a discrete state is."""
        dynamics = self._instant.dynamics
        count = len(self._moving)
        size = len(self._known)
        rates = np.zeros((size, size))
        rates[:count] = self._response[dynamics.dots]
        states = dynamics.states.tolist()
        order = len(states) + len(self._memory)
        # The known columns from the system's states and inputs. Continuous states start at their previous values.
        start = np.eye(size - count)[[*np.flatnonzero(self._kinds[states] == "state"), *range(size - count)]]
        with np.errstate(all="ignore"):
            now = self._response @ start
            later = self._response @ (expm(rates * sample_time) @ start)
        if not np.isfinite(later).all():
            raise DmpcError("The linear system grows beyond all bounds within one sample. Shorten the sample_time.")
        step = [later[[*states, *(newer for _, newer, _ in self._memory)]]]
        labels = [dynamics.names[entry] for entry in states] + [name for _, _, name in self._memory]
        seen = now[outputs]
        kept = []
        for row, output in enumerate(outputs):
            if output in states:
                seen[row] = np.eye(1, size - count, states.index(output))
            elif at_end[row]:
                seen[row] = 0.0
                weights = self._in_states_alone(output)
                if weights is not None:
                    seen[row, : len(states)] = weights
                else:
                    kept.append(row)
                    step.append(later[[output]])
                    labels.append(names[row])
        joined = np.vstack(step)
        a = np.hstack([joined[:, :order], np.zeros((len(joined), len(kept)))])
        c = np.hstack([seen[:, :order], np.eye(len(outputs))[:, kept]])
        return Matrices(a, joined[:, order:], c, seen[:, order:], labels)

    def _in_states_alone(self, output: int) -> np.ndarray | None:
        """An algebraic variable's weights on the states of its own instant, if nothing else decides it."""
        states = self._instant.dynamics.states
        others = [one for one in self._unknown.tolist() if self._kinds[one] != "discrete"]
        if output not in others:
            return None
        outside = self._jacobian[:, self._known[len(self._moving) :]]
        rows = sparse.csr_array(self._jacobian)[np.setdiff1d(np.arange(outside.shape[0]), outside.nonzero()[0])]
        slopes = rows[:, others].toarray().T
        wanted = np.array(others) == output
        mix = np.linalg.lstsq(slopes, wanted.astype(float))[0]
        return -(mix @ rows[:, states]) if np.allclose(slopes @ mix, wanted, rtol=0, atol=1e-9) else None


def _jacobian(instant: Instant, extra: Any) -> Any:
    _refuse_steep(instant, extra)
    named = ca.SX.sym("extra", extra.numel())
    equations = column([instant.outputs["equations"], named - extra])
    return _slopes(instant, equations, column([instant.entry_symbols, named, instant.parameter_symbols]))


def _refuse_steep(instant: Instant, extra: Any) -> None:
    """The plant's equations forgive the root of zero, and would give it a slope of zero."""
    written = [instant.expressions(unit.bound_tape, strict=True) for unit in instant.dynamics.units]
    rows = column([extra, *(one[part] for one in written for part in ("equations", "terms"))])
    slopes = _slopes(instant, rows, instant.entry_symbols).tocoo()
    steep = [instant.dynamics.names[entry] for entry in np.unique(slopes.col[~np.isfinite(slopes.data)])]
    if steep:
        raise DmpcError(f"The equations have no finite slope in {listing(steep)} here. Linearise at another point.")


def _slopes(instant: Instant, rows: Any, symbols: Any) -> Any:
    function = ca.Function("slopes", [instant.entry_symbols, instant.parameter_symbols], [ca.jacobian(rows, symbols)])
    return sparse.csc_array(function(instant.values, instant.parameters).sparse())
