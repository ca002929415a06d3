"""The convergence condition C1 of prediction-driven coordination, with a proximal term."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.linalg import eigvalsh
from scipy.linalg.lapack import dpotrf

from dmpc_pyomo.plantwide.expansion import Expansion
from dmpc_pyomo.plantwide.plant_model import PlantSensitivity

_SEARCHED = (1e-6, 1e8)
_CHOSEN_BOUND = 1.8


class ConditionC1:
    """A round multiplies the error by I - inv(Omega + gamma P) Psi.

    Psi is the plant's Hessian in the decisions, and Omega the subsystems' with their interactions fixed. P is that of
    the proximal term, which weights the change of what a subsystem sends along its links by `weights`.
    """

    def __init__(self, here: Expansion) -> None:
        model = here.model
        dependence = here.dependence
        jacobian = here.sensitivity.jacobian
        central = model.central
        couplings = model.central.problem.couplings
        first = central.coupling_rows.start - central.variable_count
        receiver = np.full(jacobian.shape[0], -1)
        receiver[first + couplings.row[couplings.is_target]] = couplings.owner[couplings.is_target]
        entries = jacobian.tocoo()
        is_sent = (receiver[entries.row] >= 0) & (receiver[entries.row] != dependence.owner[entries.col])
        sent, cut = (
            sparse.csc_array((entries.data[part], (entries.row[part], entries.col[part])), entries.shape)
            for part in (is_sent, ~is_sent)
        )
        curvature = here.curvature()
        alone = PlantSensitivity(model, cut).responses()[0]
        self.weights = _link_weights(here, curvature, first)  # of each coupling row
        outflow = sent[first:] @ alone
        self._plant = here.hessian
        self._local = alone.T @ (curvature @ alone)
        self._proximal = outflow.T @ (self.weights[:, None] * outflow)
        self._flatness = 1e-12 * here.cost_size * np.eye(len(self._plant))

    def _holds(self, gamma: float, bound: float) -> bool:
        return not dpotrf(self._local + gamma * self._proximal - self._plant / bound + self._flatness)[1]

    def largest_eigenvalue(self, gamma: float) -> float:
        """Of inv(Omega + gamma P) Psi. It is infinite if a subsystem's own problem is not convex."""
        try:
            local = self._local + gamma * self._proximal + self._flatness
            return float(eigvalsh(self._plant, local).max(initial=0.0))
        except np.linalg.LinAlgError:
            return np.inf

    def chosen_gamma(self) -> float:
        """It meets C1 with some room. Where none does, 1 will do: the coordinator's blend still descends."""
        gamma = self.least_gamma(_CHOSEN_BOUND, precision=0.2)
        return gamma if gamma < np.inf else 1.0

    def least_gamma(self, bound: float = 2.0, precision: float = 1e-7) -> float:
        """Past it, the eigenvalues of inv(Omega + gamma P) Psi are below `bound`. C1 is the bound 2."""
        low, high = _SEARCHED
        if self._holds(0.0, bound):
            return 0.0
        if not self._holds(high, bound):
            return np.inf
        while high > (1 + precision) * low:
            middle = float(np.sqrt(low * high))
            low, high = (low, middle) if self._holds(middle, bound) else (middle, high)
        return high


def _link_weights(here: Expansion, curvature: sparse.csc_array, first: int) -> np.ndarray:
    """The curvature of the plant's cost in a lasting offset on each link, which leaves gamma free of units."""
    dependence = here.dependence
    couplings = here.model.central.problem.couplings
    names = couplings.name_of_row
    is_row = dependence.equations >= first
    offsets = np.zeros((len(dependence.equations), len(couplings.names)))
    offsets[is_row, names[dependence.equations[is_row] - first]] = 1.0
    changes = np.zeros((len(dependence.owner), len(couplings.names)))
    changes[dependence.dependents] = here.sensitivity.solve(offsets)
    weights = np.abs((changes * (curvature @ changes)).sum(axis=0)) / np.maximum(offsets.sum(axis=0), 1)
    squares = here.model.row_sizes[first + couplings.first_rows] ** 2
    floor = 1e-6 * ((weights * squares).max(initial=0.0) or here.cost_size) / squares
    return np.maximum(weights, floor)[names] * couplings.is_link
