"""The sizes in which a simulated plant is solved. They follow its values, so that no guess sets its accuracy."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dmpc_pyomo.compiler.dae.dynamics import Dynamics
from dmpc_pyomo.compiler.tapes.term_sizes import TermSizes
from dmpc_pyomo.compiler.tapes.to_casadi import pick
from dmpc_pyomo.solvers.buffered import Buffered, column

_WIDEST = 1e2  # a guessed size is kept while it is within this factor of the values
_NARROWEST = 1e-3  # of a value's terms: tolerances in a smaller size would ask for less than round-off
_ROUND_OFF = 1e-15  # of an ordinary size: what elimination leaves in an unknown that is exactly zero
ORDINARY = 1e3  # a size up to this is not that of a far bound
_PROBES = 2  # sets of random signs. In one, the terms may happen to cancel.


class SimulatorSizes:
    """With equations F(z) = 0 in the derivatives and algebraic variables, z's terms are F'(z)⁻¹ times F's terms."""

    def __init__(
        self, dynamics: Dynamics, sample_time: float, unknown: np.ndarray, entries: Any, parameters: Any, equations: Any
    ) -> None:
        self._dynamics = dynamics
        self._sample_time = sample_time
        self._unknown = unknown
        self._moving = np.flatnonzero(np.array(dynamics.kinds) == "state")
        slopes = ca.jacobian(equations, pick(entries, unknown))
        starts, rows = (np.array(part, dtype=np.intc) for part in slopes.sparsity().get_ccs())
        self._matrix = sparse.csc_matrix((np.ones(len(rows)), rows, starts), slopes.shape)
        self._evaluate = Buffered([entries, parameters], [_equation_terms(dynamics, entries, parameters), slopes])
        random = np.random.default_rng(0)
        shape = (equations.numel(), _PROBES)
        self._probes = random.choice([-1, 1], shape) * random.uniform(0.5, 1, shape)

    def terms(self, entries: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """The magnitude of each unknown's terms, and of a state's over one sample. Zero where it is not known."""
        found = np.zeros(len(entries))
        terms, slopes = self._evaluate(entries, parameters)
        matrix = self._matrix
        if not len(self._unknown) or matrix.shape[0] != matrix.shape[1] or not np.isfinite(slopes).all():
            return found
        matrix.data = slopes
        try:
            reach = np.abs(splu(matrix).solve(self._probes * terms[:, None])).max(axis=1)
        except RuntimeError:  # singular here
            return found
        found[self._unknown] = np.where(np.isfinite(reach), reach, 0.0)
        found[self._moving] = self._sample_time * found[self._dynamics.dots]
        return found

    def fitted(self, values: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """The guessed sizes, brought near to these values and terms. Where both are zero, the guess stays."""
        magnitudes = np.abs(values)
        magnitudes[self._unknown] = np.maximum(magnitudes, terms)[self._unknown]
        least = _NARROWEST * np.maximum(magnitudes, terms)
        most = np.maximum(_WIDEST * magnitudes, least)
        guessed = self._dynamics.scale
        is_zero = most == 0
        is_zero[self._unknown] |= (magnitudes < _ROUND_OFF * np.minimum(guessed, ORDINARY))[self._unknown]
        return np.where(is_zero, guessed, np.clip(guessed, least, most))


def _equation_terms(dynamics: Dynamics, entries: Any, parameters: Any) -> Any:
    """In the order of `slice_outputs`: the subsystems' equations, and then the links."""
    groups: dict[int, list[int]] = {}
    for position, unit in enumerate(dynamics.units):
        groups.setdefault(id(unit.bound_tape.tape), []).append(position)
    equations = {}
    couplings = [ca.SX(0) for _ in dynamics.is_link]
    for positions in groups.values():
        units = [dynamics.units[position] for position in positions]
        sizes = TermSizes([unit.bound_tape for unit in units], ("equations", "terms"))
        for member, (position, unit) in enumerate(zip(positions, units, strict=True)):
            outputs = sizes.call(member, pick(entries, unit.bound_tape.variables), parameters)
            equations[position] = outputs["equations"]
            for coupling, term in zip(unit.couplings.tolist(), outputs["terms"].elements(), strict=True):
                couplings[coupling] = couplings[coupling] + term
    links = [couplings[coupling] for coupling in np.flatnonzero(dynamics.is_link)]
    return ca.densify(column([*(equations[position] for position in sorted(equations)), *links]))
