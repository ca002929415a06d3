"""A controller or an agent as the service sees it. No other file of this package knows their private parts."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from dmpc_pyomo.agent.estimation.output_feedback import OutputFeedback
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.compiler.problem import alike
from dmpc_pyomo.compiler.tapes.tape import evaluate
from dmpc_pyomo.control.agent import Agent
from dmpc_pyomo.control.move import Move, PlanTable
from dmpc_pyomo.live.tags import TagNames

_NO_MULTIPLIER = 1e-8  # below what any of the solvers resolves


class Driver:
    def __init__(self, controller: Any) -> None:
        self._controller, self.step = controller, controller.step
        self.formulation: Formulation = controller._formulation
        self.problem, self.outline = self.formulation.problem.unbranched, self.formulation.problem.outline
        estimator = controller._feedback if isinstance(controller._feedback, OutputFeedback) else None
        self.estimated = list(estimator.names) if estimator else []
        self.names = TagNames.of(self.formulation, estimator.observers if estimator else None)
        self.owners = {one.name: one.subsystem for one in self.outline.quantities}
        self.owners |= {name: local.name for name, local in self.names.readers.items()}

    @property
    def strategy(self) -> str:
        controller = self._controller
        return f"agent {controller.name}" if isinstance(controller, Agent) else controller._planner.strategy._label()

    @property
    def sample(self) -> int:
        """The number of the next sample."""
        return int(self._controller._sample)

    @property
    def parameters(self) -> np.ndarray:
        """Those that the last step was solved with: its states, signals and the inputs before it."""
        return self._controller._passed

    @property
    def residual(self) -> float:
        return float(self._controller._outcome.residual)

    @property
    def row_prices(self) -> np.ndarray:
        """NaN after a solve that failed, which has found none."""
        outcome = self._controller._outcome
        prices = self.formulation.problem.over_branches(outcome.prices)
        return np.full(len(prices), np.nan) if outcome.has_failed else prices

    def standings(self, move: Move) -> dict[str, tuple[str, str]]:
        """Each subsystem's status in the last step, and the reason. Trouble that is nobody's own is everyone's."""
        own, outcome = self._controller._reasons, self._controller._outcome
        common = move.status, move.reason
        is_alone = isinstance(self._controller, Agent) and isinstance(self._controller._heard, str)
        if own and not (outcome.has_failed or is_alone):
            common = ("converged", "") if outcome.converged else ("early", outcome.reason)
        names = self.outline.subsystems
        return {name: ("fallback", own[index]) if index in own else common for index, name in enumerate(names)}

    def input_bounds(self) -> dict[str, tuple[float, float]]:
        return {
            one.name: (-math.inf if one.lower is None else one.lower, math.inf if one.upper is None else one.upper)
            for one in self.outline.quantities
            if one.kind == "input"
        }

    def declared_inputs(self) -> dict[str, float]:
        problem = self.problem
        return dict(zip(problem.input_names, problem.parameters[problem.slots.last_inputs].tolist(), strict=True))

    def due(self, sample: int) -> dict[str, int]:
        """The sensors that are read in a sample, each with the samples between two of its readings."""
        return {name: local.period for name, local in self.names.readers.items() if sample % local.period == 0}

    def skip(self, applied: Mapping[str, float], samples: int) -> None:
        self._controller._skip(applied, samples)

    def snapshot(self) -> dict[str, Any]:
        return self._controller._snapshot()

    def restore(self, snapshot: dict[str, Any], source: str) -> None:
        self._controller._restore(snapshot, source)

    def active_constraints(self, move: Move) -> dict[str, float]:
        """The inequalities that hold the last plan back, each with the first time at which it does."""
        problem = self.formulation.problem
        found: dict[str, float] = {}
        solutions = move._prediction.solutions() if isinstance(move._prediction, PlanTable) else {}
        for group in alike(local for local in problem.subsystems if local.index in solutions):
            if not group[0].layout.inequalities:
                continue
            variables = np.array([solutions[local.index].variables for local in group])
            rows = evaluate([local.bound_tape for local in group], variables, self.parameters)["inequalities"]
            for local, room in zip(group, np.abs(rows), strict=True):
                declared = local.kinks.declared if local.kinks else local
                # Of a row's multiplier and the room that it leaves, one is zero but for the solver's tolerance.
                is_active = solutions[local.index].inequality_multipliers > room + _NO_MULTIPLIER
                for (name, point), binds in zip(declared.layout.inequalities, is_active, strict=False):
                    if binds:
                        found.setdefault(declared.constraint_names[name], problem.times[point or 0])
        return found
