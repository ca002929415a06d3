"""Non-cooperative MPC: each agent minimises its own cost over its own inputs, knowing the others' plans."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dmpc_pyomo import _arguments as check
from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.coordination.rounds import Rounds
from dmpc_pyomo.coordination.strategy import MOST_ROUNDS
from dmpc_pyomo.owner.view import OwnerView
from dmpc_pyomo.plantwide.base import Ending, PlantwideStrategy, expand, out_of_rounds, record
from dmpc_pyomo.plantwide.expansion import Expansion
from dmpc_pyomo.solvers.anderson import Anderson

_PATIENCE = 40  # rounds without a new least step
_PATIENCE_ACCELERATED = 8
_GROWTH = 1e3


@dataclass(frozen=True, kw_only=True)
class Nash(PlantwideStrategy):
    """Non-cooperative MPC, in which each agent minimises its own cost, knowing the others' plans.

    Args:
        tol: The scaled error at which a sample has converged.
        max_rounds: The most rounds in a sample. It is 500 by default.
        deadline: The most seconds for a sample.
        iterates: A fixed number of rounds a sample.
        damping: The fraction of its best response that each agent takes. By default it is one over the number of
            agents, and the rounds are accelerated unless `iterates` is given.

    Raises:
        DmpcError: An option is unknown or out of range.

    Example:
        ```python
        dmpc.simulate(flowsheet, 2, dmpc.Nash(iterates=3))
        ```
    """

    name = "nash"
    iterates: int | None = None
    damping: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.iterates is not None:
            check.whole_number("iterates", self.iterates, MOST_ROUNDS)
        if self.damping is not None and check.positive("damping", self.damping) > 1:
            raise DmpcError(f"damping is the fraction of a best response to take: at most 1, not {self.damping!r}.")

    def _label(self) -> str:
        return self.name if self.iterates is None else f"{self.name}:{self.iterates}"

    def _most_rounds(self) -> int:
        return self.iterates or self.max_rounds

    def _claimed_error(self) -> None:
        """An equilibrium is no optimum."""

    def _iterate(self, plant: OwnerView, here: Expansion, rounds: Rounds) -> Ending:
        decisions = here.dependence.decisions
        sizes = here.model.sizes[here.dependence.decisions]
        damping = self.damping or 1 / len(here.dependence.agents)
        mixer = Anderson() if self.damping is None and self.iterates is None else None
        metric = np.sqrt(np.maximum(here.hessian.diagonal(), 1e-6 * here.cost_size))
        response, gain = _best_responses(plant, here)
        # One yardstick for all the rounds: a cost that runs away must not make its steps look small.
        reference = max(here.reference, min(gain, here.cost_size))
        best = here
        first = gain
        least = gain
        waited = 0
        while True:
            step = damping * response
            if mixer is not None:
                position = metric * here.point.variables[decisions] / sizes
                step = (mixer.next(position, position + metric * step) - position) / metric
            trials = (step, damping * response, damping * response / 4, damping * response / 16)
            plans = (expand(here.model, here.moved_within_limits(trial)) for trial in trials)
            here = next((plan for plan in plans if plan), here)
            response, gain = _best_responses(plant, here)
            record(rounds, here, gap := float(np.sqrt(gain / reference)), "response")
            if gap <= self.tol:
                return Ending(here)
            best, least, waited = (here, gain, 0) if gain < least else (best, least, waited + 1)
            has_grown = gain > _GROWTH**2 * first
            if mixer is not None and (waited >= _PATIENCE_ACCELERATED or has_grown):
                # Limits put kinks in the responses, which mislead the acceleration where plain rounds settle.
                mixer = None
                here = best
                waited = 0
                has_grown = False
                response, gain = _best_responses(plant, here)
            reason = out_of_rounds(rounds)
            trouble = f"the best responses {'diverge' if gain > first else 'do not settle'} at damping {damping:.3g}"
            mend = "Lower the damping, or use the cooperative strategy"
            if self.iterates is None and (waited >= _PATIENCE or has_grown):
                return Ending(best, f"{trouble}. {mend}", has_failed=True)
            if reason:
                return Ending(
                    here if self.iterates else best, f"{reason}: {trouble}. {mend}" if gain > first else reason
                )


def _best_responses(plant: OwnerView, here: Expansion) -> tuple[np.ndarray, float]:
    """Every agent's step, and what they would gain by them in all."""
    dependence = here.dependence
    problems = []
    inverses = []
    for agent, own in zip(dependence.agents, dependence.own, strict=True):
        is_own = dependence.owner == agent
        gradient = (here.point.slopes[is_own] @ here.directions[is_own])[own]

        def own_basis(agent: int = agent, own: np.ndarray = own) -> tuple[np.ndarray, np.ndarray]:
            directions = here.directions[:, own]
            basis = here.whiten(directions.T @ (here.curvature(agent) @ directions))
            return basis, np.linalg.inv(basis)

        basis, inverse = here.kept(("nash", agent), own_basis)
        problems.append(here.own_qp(own, basis, gradient))
        inverses.append(inverse)
    steps = np.zeros(len(here.gradient))
    gain = 0.0
    proposals = plant.proposals(dependence.agents, problems)
    for own, problem, inverse, step in zip(dependence.own, problems, inverses, proposals, strict=True):
        steps += here.in_all_decisions(own, step)
        # An agent whose solve fails stays put, which must not pass for being content.
        gain += float(np.sum((problem.gradient @ problem.basis if step is None else inverse @ step) ** 2)) / 2
    return steps, gain
