"""A step from the subsystems' sensitivity QPs, which foresee the limits that come and go along it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from dmpc_pyomo.coordination.plant_view import Measure, PlantView, RoundReplies
from dmpc_pyomo.coordination.price_rounds.slope_step import PriceStep
from dmpc_pyomo.protocol.messages import Differentiate, SensitivityQp
from dmpc_pyomo.solvers.active_set import Qps, solve_qps
from dmpc_pyomo.solvers.kkt import Kkt
from dmpc_pyomo.solvers.qp.sparse import is_convex, solve_sparse_qp

# In the scaled QP, whose largest curvature is about 1.
_AUGMENTATIONS = (0.0, 1.0, 1e2, 1e4)  # of the squared equalities, which change no solution but can make it convex
_ACTIVE = 1e-7  # the distance within which an interior-point solution is at a limit
# Past this, the interior-point rounds are quicker than that solver on one QP, and can stop at a deadline.
_FEW_VARIABLES = 2000
_LONGEST = 1e3  # a longer step follows a direction in which the cost is flat


class CoupledQp:
    """The batches' QPs side by side, joined by the coupling rows. This holds the pattern.

    Its entries are all the members' variables, then their rows, then the coupling rows.
    """

    def __init__(self, plant: PlantView, models: dict[int, SensitivityQp]) -> None:
        self.places: dict[int, np.ndarray] = {}  # of each member's variables and rows
        count = sum(model.gradient.size for model in models.values())
        first_coupling = sum(model.lower.size for model in models.values())
        variable = 0
        row = count
        hessian = []
        source = 0
        jacobian: list[Any] = []
        coupled: list[Any] = []
        for batch, model in models.items():
            (members, own) = model.gradient.shape
            total = model.lower.shape[1]
            variables = variable + np.arange(members * own).reshape(members, own)
            rows = row + np.arange(members * (total - own)).reshape(members, total - own)
            self.places[batch] = np.hstack([variables, rows])
            hessian.append(variables[:, model.hessian_entries].transpose(1, 0, 2).reshape(2, -1))
            local_row, column = model.jacobian_entries
            sources = source + np.arange(model.jacobian.size).reshape(model.jacobian.shape)
            term = local_row + own - model.first_contribution
            is_term = (term >= 0) & (term < plant.places[batch].shape[1])
            # A contribution counts in its coupling's row alone. A row of its own would only fill the factors.
            for entries, at, kept in (
                (jacobian, rows[:, local_row[~is_term]], ~is_term),
                (coupled, plant.places[batch][:, term[is_term]], is_term),
            ):
                entries.append([at.ravel(), variables[:, column[kept]].ravel(), sources[:, kept].ravel()])
            variable = variable + variables.size
            row = row + rows.size
            source = source + sources.size
        self._terms = np.hstack(coupled)
        self._term_count = len(plant.rows.row)
        shared = [first_coupling + plant.rows.row[self._terms[0]], *self._terms[1:]]
        rows, columns, sources = np.hstack([*jacobian, shared])
        keys, position = np.unique((rows - count) * count + columns, return_inverse=True)
        self.gather = sparse.csr_array((np.ones(len(sources)), (position, sources)), (len(keys), source))
        shape = first_coupling - count + len(plant.lower), count
        self.kkt = Kkt(shape, np.hstack(hessian), np.array(divmod(keys, count)), slice(0, 0))

    def moves(self, models: dict[int, SensitivityQp], change: np.ndarray) -> np.ndarray:
        """The change of the contributions after a step."""
        term, column, source = self._terms
        slopes = np.concatenate([model.jacobian.ravel() for model in models.values()])[source]
        return np.bincount(term, slopes * change[column], self._term_count)

    def stacked(self, models: dict[int, SensitivityQp], **couplings: np.ndarray) -> Qps:
        """As a batch of one. `couplings` are the coupling rows' values of the fields that cover the rows."""
        fields = {}
        for name in ("hessian", "gradient", "jacobian"):
            fields[name] = np.concatenate([getattr(model, name).ravel() for model in models.values()])
        fields["jacobian"] = self.gather @ fields["jacobian"]
        for name, shared in couplings.items():
            fields[name] = values = np.empty(self.kkt.variable_count + self.kkt.row_count)
            values[len(values) - len(shared) :] = shared
            for batch, model in models.items():
                values[self.places[batch]] = getattr(model, name)
        return Qps(**{name: values[None] for name, values in fields.items()})


def qp_step(plant: PlantView, answer: RoundReplies, measure: Measure, prices: np.ndarray) -> PriceStep | None:
    """None if the coupled QP is not convex, or has no solution."""
    models: dict[int, SensitivityQp] = plant.exchange(Differentiate(prices[plant.rows.row], as_qp=True))
    if not models:
        return None
    key = ("coupled QP", *models)
    if key not in plant.workspace:
        plant.workspace[key] = CoupledQp(plant, models)
    coupled: CoupledQp = plant.workspace[key]
    cost_size = max(float((model.unit_stiffness * model.sizes**2).max()) for model in models.values())
    qps = coupled.stacked(
        models,
        lower=plant.lower - measure.totals,
        upper=plant.upper - measure.totals,
        multipliers=prices,
        sizes=measure.sizes,
        unit_stiffness=cost_size / measure.sizes**2,
        softness=np.zeros(len(prices)),
    )
    searches = coupled.kkt.variable_count <= _FEW_VARIABLES or (plant.is_quadratic and plant.deadline is None)
    found = _solved(coupled.kkt, qps, cost_size, searches)
    if found is None:
        return None
    change, multipliers = found
    targets = answer.contributions + coupled.moves(models, change)
    starts = {}
    for batch, model in models.items():
        own = coupled.places[batch]
        starts[batch] = {"step": change[own[:, : model.gradient.shape[1]]], "multipliers": multipliers[own]}
    return PriceStep("qp", multipliers[len(multipliers) - len(prices) :], targets, True, starts=starts)


def _solved(kkt: Kkt, qps: Qps, cost_size: float, searches: bool) -> tuple[np.ndarray, np.ndarray] | None:
    """From the last active set if that works. Otherwise, if it `searches`, an interior-point solver finds the set."""
    steps = solve_qps(kkt, qps)
    if not (steps.is_solved[0] and np.abs(steps.change / qps.sizes).max() <= _LONGEST):
        if not searches or (rough := _by_interior_point(kkt, qps, cost_size)) is None:
            return None
        steps = solve_qps(kkt, replace(qps, multipliers=rough[1][None]))
        if not (steps.is_solved[0] and np.abs((steps.change - rough[0]) / qps.sizes).max() <= _ACTIVE**0.5):
            return rough
    return steps.change[0], steps.multipliers[0]


def _by_interior_point(kkt: Kkt, qps: Qps, cost_size: float) -> tuple[np.ndarray, np.ndarray] | None:
    count = kkt.variable_count
    sizes = qps.sizes[0]
    if not np.isfinite(qps.hessian.sum() + qps.jacobian.sum() + qps.gradient.sum()) or np.any(qps.softness):
        return None
    first, second = kkt.hessian_entries
    entries = qps.hessian[0] * sizes[first] * sizes[second] / cost_size * np.where(first == second, 0.5, 1.0)
    half: Any = sparse.csc_array((entries, (first, second)), (count, count))
    entries = qps.jacobian[0] * sizes[kkt.column] / sizes[count + kkt.row]
    rows: Any = sparse.csr_array((entries, (kkt.row, kkt.column)), (kkt.row_count, count))
    lower, upper = qps.lower[0] / sizes, qps.upper[0] / sizes
    is_equality = lower == upper
    equalities = sparse.vstack([sparse.eye_array(count), rows], format="csr")[is_equality]
    for augmentation in _AUGMENTATIONS:
        if is_convex(hessian := half + half.T + augmentation * (equalities.T @ equalities)):
            gradient = qps.gradient[0] * sizes[:count] / cost_size - augmentation * (equalities.T @ lower[is_equality])
            found = solve_sparse_qp(hessian, gradient, rows, lower, upper)
            if found is None:
                return None
            change = np.concatenate([found[0], rows @ found[0]])
            distance = np.minimum(change - lower, upper - change)
            is_active = is_equality | (distance < np.minimum(np.abs(found[1]), _ACTIVE**0.5))
            return change * sizes, is_active * found[1] * cost_size / sizes
    return None
