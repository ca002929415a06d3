"""The proximal weights with which each subsystem, solved alone at the prices, finds its share of a solution.

Prices do not always settle that: a subsystem may be indifferent to an interaction, or gain without end by it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dmpc_pyomo.compiler.problem import Problem, alike
from dmpc_pyomo.compiler.tapes.tape import evaluate
from dmpc_pyomo.coordination.plant_view import PlantView, RoundReplies
from dmpc_pyomo.coordination.rounds import CoordinationResult, Memory, Rounds
from dmpc_pyomo.coordination.strategy import Strategy
from dmpc_pyomo.planning.planner import Planner, owner_view
from dmpc_pyomo.protocol.messages import Mode, Solve

_RISES = 4
_NEAR = 1e-4  # of a contribution's size


@dataclass(frozen=True)
class _OneRound(Strategy):
    """Leaves no memory, so that every round starts cold."""

    name = "export"
    _takes = ("integers", "branches", "ranks")  # it only measures curvature
    request: Solve
    answers: list[RoundReplies] = field(default_factory=list)

    def _coordinate(self, plant: PlantView, memory: Memory) -> CoordinationResult:
        self.answers.append(answer := plant.ask(self.request))
        rounds = Rounds(plant, 1)
        rounds.judge(answer, np.zeros(len(plant.lower)))
        return rounds.failed("")


def proximal_weights(
    problem: Problem, parameters: np.ndarray, starts: Sequence[np.ndarray], prices: np.ndarray, is_holding: np.ndarray
) -> np.ndarray:
    """`prices` and the result have an entry for each contribution. A subsystem that needs no weights gets zeros."""
    couplings = problem.couplings
    targets = np.zeros(len(couplings.row))
    if not len(targets):
        return targets
    for group in alike(problem.subsystems):
        variables = np.array([starts[local.index] for local in group])
        outputs = evaluate([local.bound_tape for local in group], variables, parameters)
        targets[np.array([local.contributions for local in group])] = np.nan_to_num(outputs["contributions"])
    probe = _OneRound(Solve(prices, targets, effort="solver"))
    planner = Planner(owner_view(problem, probe), probe)
    modes = np.where(is_holding, Mode.HOLDING, Mode.FREE)

    def ask(weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """The weights that were used, and the contributions of the subsystems that landed elsewhere."""
        probe.request.weights = weights
        outcome = planner.solve(replace(planner.first_request(), parameters=parameters, modes=modes))
        answer = probe.answers.pop()
        is_off = ~(np.abs(answer.contributions - targets) <= _NEAR * answer.sizes)
        used = np.nan_to_num(answer.weights * answer.proximal_multiplier, posinf=0.0)
        return used, np.isin(couplings.owner, [*couplings.owner[is_off], *answer.failed, *outcome.failures])

    usual, misses = ask(None)
    weights = usual
    for _ in range(_RISES):
        if not misses.any():
            break
        weights, misses = ask(np.where(misses, 10 * weights, weights))
    weights = np.where(misses, usual, weights)  # not its optimum at any weight, as when the rounds stopped early
    # An interaction is a free variable, and always gets the term.
    is_linked = np.isin(couplings.owner, couplings.owner[couplings.is_target])
    if is_linked.all():
        return weights
    return np.where(is_linked | ask(np.where(is_linked, weights, 0.0))[1], weights, 0.0)
