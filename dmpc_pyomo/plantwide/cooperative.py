"""Cooperative MPC (Stewart et al.): each agent minimises the plant's cost over its own inputs."""

from __future__ import annotations

import logging
from dataclasses import dataclass

import numpy as np

from dmpc_pyomo import _arguments as check
from dmpc_pyomo.coordination.rounds import Rounds
from dmpc_pyomo.coordination.strategy import MOST_ROUNDS
from dmpc_pyomo.owner.view import OwnerView
from dmpc_pyomo.plantwide.base import Ending, PlantwideStrategy, declared_model, out_of_rounds, record
from dmpc_pyomo.plantwide.blending import STALLED, Blender, priced_step
from dmpc_pyomo.plantwide.expansion import NEAR, Expansion

_log = logging.getLogger("dmpc_pyomo")


@dataclass(frozen=True, kw_only=True)
class Cooperative(PlantwideStrategy):
    """Cooperative MPC, in which each agent minimises the whole plant's cost over its own inputs.

    Every round's plan is feasible, and no worse than the last. Each agent needs the model of the whole plant.

    Args:
        tol: The scaled error at which a sample has converged.
        max_rounds: The most rounds in a sample. It is 500 by default.
        deadline: The most seconds for a sample.
        iterates: A fixed number of rounds a sample, each of which averages the agents' proposals. Without it the
            proposals get their best weights, and the rounds go on until they converge.

    Raises:
        DmpcError: An option is unknown or out of range.

    Example:
        ```python
        dmpc.simulate(flowsheet, 2, dmpc.Cooperative(iterates=5))
        ```
    """

    name = "cooperative"
    iterates: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.iterates is not None:
            check.whole_number("iterates", self.iterates, MOST_ROUNDS)

    def _label(self) -> str:
        return self.name if self.iterates is None else f"{self.name}:{self.iterates}"

    def _most_rounds(self) -> int:
        return self.iterates or self.max_rounds

    def _check(self, plant: OwnerView) -> None:
        super()._check(plant)
        dependence = declared_model(plant.central).dependence
        if len(dependence.agents) > 1 and len(dependence.coupled) == len(dependence.decisions):
            _log.warning("Every input is in a shared constraint, so each cooperative agent solves the whole problem.")

    def _iterate(self, plant: OwnerView, here: Expansion, rounds: Rounds) -> Ending:
        dependence = here.dependence
        blender = Blender()
        # Inputs that share a constraint belong to every agent (the paper's section 5).
        augmented = [
            np.unique(np.concatenate([own, slacks, dependence.coupled]))
            for own, slacks in zip(dependence.own, dependence.slacks, strict=True)
        ]
        while True:
            problems = [here.own_qp(own, here.basis(own), here.gradient[own]) for own in augmented]
            proposals = list(map(here.in_all_decisions, augmented, plant.proposals(dependence.agents, problems)))
            if self.iterates is None:
                here = blender.blend(here, proposals)
            else:
                if (here.within(NEAR) & dependence.is_shared & ~dependence.is_on_inputs).any():
                    proposals.append(priced_step(here))
                here = blender.take(here, np.mean(proposals, axis=0))
            record(rounds, here, gap := here.gap, "blend" if self.iterates is None else "average")
            if gap <= self.tol:
                return Ending(here)
            reason = STALLED.format(gap) if blender.has_stalled else out_of_rounds(rounds)
            if reason:
                return Ending(here, reason)
