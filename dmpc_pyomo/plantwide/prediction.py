"""Prediction-driven coordination (Marcos, chapter 3).

The coordinator simulates the plant under the present plans, which predicts the interactions, and its costates are
the prices. Each subsystem then solves its own problem with those.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dmpc_pyomo import _arguments as check
from dmpc_pyomo.coordination.plant_view import RoundReplies
from dmpc_pyomo.coordination.rounds import Rounds
from dmpc_pyomo.owner.view import OwnerView
from dmpc_pyomo.plantwide.base import Ending, PlantwideStrategy, expand, out_of_rounds, record
from dmpc_pyomo.plantwide.blending import STALLED, Blender
from dmpc_pyomo.plantwide.condition_c1 import ConditionC1
from dmpc_pyomo.plantwide.expansion import FEASIBLE, NEAR, Expansion
from dmpc_pyomo.protocol.messages import Solve

_PATIENCE = 10  # rounds without a new least cost
_FAILURES_TOLERATED = 3
_RELUCTANCE = 1e3


@dataclass(frozen=True, kw_only=True)
class Prediction(PlantwideStrategy):
    """Prediction-driven coordination. The coordinator has the model of the whole plant, and predicts the
    interactions and their prices.

    Args:
        tol: The scaled error at which a sample has converged.
        max_rounds: The most rounds in a sample. It is 500 by default.
        deadline: The most seconds for a sample.
        gamma: The weight of the proximal term. The subsystems' plans are then taken as they come. Without it, gamma is
            chosen to meet condition C1, and the coordinator takes the best blend of the plans.

    Raises:
        DmpcError: An option is unknown or out of range.

    Example:
        ```python
        dmpc.simulate(flowsheet, 2, dmpc.Prediction())
        ```
    """

    name = "prediction"
    _is_distributed = True
    gamma: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.gamma is not None:
            check.positive("gamma", self.gamma, or_zero=True)

    def _iterate(self, plant: OwnerView, here: Expansion, rounds: Rounds) -> Ending | None:
        condition = ConditionC1(here)
        blender = Blender()
        gamma = condition.chosen_gamma() if self.gamma is None else self.gamma
        best = here
        waited = 0
        failed_rounds = 0
        frozen = len(plant.failures)
        is_loose = _overdetermined(plant, here)
        while True:
            request = _request(plant, here, gamma, condition.weights, is_loose, self.tol)
            request.effort = "solver" if failed_rounds < _FAILURES_TOLERATED else "final"
            answer = plant.ask(request)
            is_loose[answer.failed] = True
            if len(plant.failures) > frozen:
                return None
            failed_rounds = failed_rounds + 1 if answer.failed else 0
            proposals = _proposals(plant, here, answer)
            plain = None if self.gamma is None else _plain_step(here, np.sum(proposals, axis=0))
            here = plain or blender.blend(here, proposals)
            record(rounds, here, gap := here.gap, "predict" if plain else "blend")
            if gap <= self.tol and not answer.failed:
                return Ending(here)
            is_best = here.point.cost <= best.point.cost + here.roundoff
            best, waited = (here, 0) if is_best else (best, waited + 1)
            if waited >= _PATIENCE:
                return Ending(best, _divergence(gamma, condition.least_gamma(precision=1e-3)), has_failed=True)
            is_stuck = blender.has_stalled and not answer.failed
            reason = STALLED.format(gap) if is_stuck else out_of_rounds(rounds)
            if reason:
                return Ending(best, reason)


def _overdetermined(plant: OwnerView, here: Expansion) -> np.ndarray:
    """The subsystems whose equations outnumber their free variables once their interactions are given."""
    couplings = plant.rows
    instance = here.model.instance
    count = len(plant.problem.subsystems)
    is_free = (instance.lower < instance.upper)[: len(instance.start)]
    free = np.bincount(here.dependence.owner, is_free, count) - np.bincount(couplings.owner, couplings.is_target, count)
    return free < [len(local.layout.equalities) for local in plant.problem.subsystems]


def _request(
    plant: OwnerView, here: Expansion, gamma: float, link_weights: np.ndarray, is_loose: np.ndarray, tol: float
) -> Solve:
    """Interactions are fixed at their predictions, but a loose subsystem's are only held near them."""
    couplings = plant.rows
    central = plant.central
    point = here.point
    prices = here.sensitivity.multipliers(point.slopes, here.pricing.multipliers)[central.coupling_rows]
    predicted = central.evaluate(point.variables, here.model.instance.parameters)[1]
    is_given = couplings.is_target & ~is_loose[couplings.owner]
    weights = np.where(couplings.is_target, _RELUCTANCE, gamma) * link_weights[couplings.row]
    return Solve(
        np.where(is_given, 0.0, prices[couplings.row]),
        predicted,
        weights=np.where(is_given, 0.0, weights),
        floor=np.where(is_given, predicted, -np.inf),
        ceiling=np.where(is_given, predicted, np.inf),
        tolerance=tol,
    )


def _proposals(plant: OwnerView, here: Expansion, answer: RoundReplies) -> list[np.ndarray]:
    """The step that each subsystem wants in its own decisions."""
    dependence = here.dependence
    variables = here.point.variables
    decisions = dependence.decisions
    if np.isin(decisions, plant.central.plan).all():
        wanted = variables.copy()
        wanted[plant.central.plan] = plant.plan_of(answer.round, answer.contributions, answer.cost).inputs
    else:
        wanted = np.concatenate([solution.variables for solution in plant.solutions()])
    step = ((wanted - variables) / here.model.sizes)[decisions]
    owners = dependence.owner[decisions]
    return [np.where((owners == agent) & (agent not in answer.failed), step, 0.0) for agent in dependence.agents]


def _plain_step(here: Expansion, step: np.ndarray) -> Expansion | None:
    """The thesis's, which knows nothing of limits that bind several subsystems."""
    if (here.within(NEAR) & here.dependence.is_shared).any():
        return None
    point = here.moved(step)
    return None if point is None or here.model.violation(point) > FEASIBLE else expand(here.model, point)


def _divergence(gamma: float, threshold: float) -> str:
    need = f"condition C1 needs more than {threshold:.3g}" if gamma <= threshold else "C1 holds only near the start"
    return f"the predictions diverge at gamma = {gamma:g}: {need}. Raise gamma, or leave it out to have it chosen"
