"""The distributed barrier method (Scherer et al.): agents take turns to minimise the cost plus a log barrier."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass

import numpy as np

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.coordination.rounds import Rounds
from dmpc_pyomo.owner.view import OwnerView
from dmpc_pyomo.plantwide.base import (
    Ending,
    PlantwideStrategy,
    declared_model,
    expand,
    out_of_rounds,
    record,
    restored,
)
from dmpc_pyomo.plantwide.expansion import Expansion
from dmpc_pyomo.plantwide.log_barrier import LogBarrier
from dmpc_pyomo.solvers.qp.log_barrier import minimise_barrier

_MARGINS = (1e-2, 1e-4, 1e-6)
_SHRINK = 0.1
_CENTRED = 0.1  # times the weight: what may be left to gain on the central path
_LEAST_COUNT = 100  # of limits: the weight also sets how well the rounds centre, however few there are
_ROUNDS_A_WEIGHT = 200
_ROUNDS_A_MODEL = 10  # of a nonlinear plant, before it is expanded anew
_STEPS_KEPT = 12
_HALVINGS = 20


@dataclass(frozen=True, kw_only=True)
class Barrier(PlantwideStrategy):
    """The distributed barrier method, in which every round's plan is strictly inside the limits.

    Each agent needs the model of the whole plant.

    Args:
        tol: The distance from the optimal cost, relative to that cost, at which a sample has converged.
        max_rounds: The most rounds in a sample. It is 2,000 by default.
        deadline: The most seconds for a sample.

    Raises:
        DmpcError: An option is unknown or out of range.

    Example:
        ```python
        dmpc.solve(flowsheet, dmpc.Barrier(tol=1e-3))
        ```
    """

    name = "barrier"
    tol: float = 1e-4
    max_rounds: int = 2000

    def _check(self, plant: OwnerView) -> None:
        super()._check(plant)
        model = declared_model(plant.central)
        if (shared := model.dependence.is_shared & (model.lower == model.upper)).any():
            raise DmpcError(
                f"'barrier' cannot keep {model.describe_limit(int(np.argmax(shared)))}: it is an equality that binds "
                "several subsystems, so none of them can move alone. Make it a range, or use 'cooperative' or 'price'."
            )

    def _claimed_error(self) -> float:
        """Its tolerance is on the cost, and a limit that is only just active is then kept off by the root of that."""
        return self.tol**0.5

    def _iterate(self, plant: OwnerView, here: Expansion, rounds: Rounds) -> Ending:
        inside = next((found for margin in _MARGINS if (found := restored(here, margin))), None)
        if inside is None:
            record(rounds, here, np.inf, "stop")
            return Ending(here, "no plan is strictly inside the limits, so this one is only feasible. Widen them")
        path = _Path(plant, inside)
        count = max(len(path.barrier.slacks), _LEAST_COUNT)
        weight = max(inside.reference, min(inside.pricing.gain, inside.cost_size)) / count
        rounds_at_weight = 0
        while True:
            left = path.sweep(weight)
            rounds_at_weight += 1
            # On the central path of a convex problem, the cost is within count * weight of the optimum.
            gap = (count * weight + left) / path.barrier.here.reference
            is_centred = left <= _CENTRED * weight
            record(rounds, path.barrier.here, gap, "lower" if is_centred else "centre")
            reason = out_of_rounds(rounds)
            if rounds_at_weight >= _ROUNDS_A_WEIGHT or path.is_stuck:
                reason = (
                    f"centring stalled at the barrier weight {weight:.2g}, as it does where a limit binds several "
                    f"subsystems. The plan is feasible, and its cost within about {gap:.2g} (relative) of the optimum"
                )
            has_converged = is_centred and gap <= self.tol
            if has_converged or reason:
                path.settle(weight)
                return Ending(
                    path.barrier.here, "" if has_converged else reason, False, path.barrier.multipliers(weight)
                )
            if is_centred:
                weight = weight * _SHRINK
                rounds_at_weight = 0


class _Path:
    """The rounds run on a quadratic model, whose step is then checked on the plant-wide model itself."""

    def __init__(self, plant: OwnerView, here: Expansion) -> None:
        self._plant = plant
        self._groups = here.dependence.groups()
        self._steps: deque[np.ndarray] = deque(maxlen=_STEPS_KEPT)
        self.is_stuck = False
        self._expand(here)

    def _expand(self, here: Expansion) -> None:
        self.barrier = barrier = LogBarrier(here)
        self._agents = [barrier.within(own) for own in here.dependence.own]
        self._everyone = barrier.within(np.arange(len(here.gradient)))
        self._age = 0

    def sweep(self, weight: float) -> float:
        """One round. Returns what is left to gain at this weight."""
        barrier = self.barrier
        before = self.barrier.step.copy()
        for group in self._groups:  # no two in a group are neighbours, so they take their turns at once
            problems = [self._agents[agent].problem(weight, _CENTRED * weight) for agent in group]
            steps = self._plant.proposals([barrier.here.dependence.agents[agent] for agent in group], problems)
            for agent, step in zip(group, steps, strict=True):
                self._agents[agent].take(step)
        self._steps.append(barrier.step - before)
        if any(step.any() for step in self._steps):
            # Turns alone zigzag ever more slowly along a shared limit, where one gains only if another gives way.
            ways = np.column_stack([*self._steps, barrier.concessions(self._agents, weight)])
            span = barrier.along(ways)
            span.take(minimise_barrier(**vars(span.problem(weight, _CENTRED * weight))))
            self._steps[-1] = barrier.step - before
        self._age += 1
        # Each agent may be content while all are far from the path, so the test is on all the decisions.
        left = self._everyone.gain(weight)
        here = barrier.here
        is_far = not here.model.is_quadratic and np.abs(barrier.step).max() > 0.1
        if left <= _CENTRED * weight or self._age >= _ROUNDS_A_MODEL or is_far:
            self.settle(weight)
            left = self._everyone.gain(weight)
        return left

    def settle(self, weight: float) -> None:
        """Take as much of the model's step as is strictly feasible and lowers the barrier function."""
        barrier = self.barrier
        here = self.barrier.here
        step = barrier.step
        bound = barrier.value_at(here.point, weight) + here.roundoff
        for _ in range(_HALVINGS):
            point = here.moved(step)
            if point is not None and barrier.value_at(point, weight) > bound:
                point = barrier.straightened(point, step)
            is_better = point is not None and barrier.value_at(point, weight) <= bound
            if is_better and (there := expand(here.model, point, barrier.multipliers(weight))):
                self._expand(there)
                return
            step = step / 2
        self.is_stuck = True
        self._expand(here)
