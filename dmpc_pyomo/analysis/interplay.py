"""How a flowsheet's subsystems act on each other, as the prediction and barrier strategies find it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dmpc_pyomo._arguments import known_options, positive
from dmpc_pyomo._errors import ConvergenceError, DmpcError, InfeasibleError
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.coordination.rounds import Rounds
from dmpc_pyomo.owner.central import CentralProblem
from dmpc_pyomo.owner.view import OwnerView
from dmpc_pyomo.planning.kinks.planner import KinkPlanner
from dmpc_pyomo.planning.restarts import solve_with_restarts
from dmpc_pyomo.plantwide.base import Ending, PlantwideStrategy, declared_model, record
from dmpc_pyomo.plantwide.condition_c1 import ConditionC1
from dmpc_pyomo.plantwide.expansion import Expansion
from dmpc_pyomo.solvers.nlp.backends import backend_for
from dmpc_pyomo.solvers.quiet import quiet_numerics


@dataclass(frozen=True)
class C1Check:
    """The result of `condition_c1`. As a truth value it is `holds`.

    Attributes:
        holds: Whether the rounds converge at this gamma.
        gamma: The weight that was checked.
        largest_eigenvalue: The condition holds when this is below 2.
        threshold: The condition holds for any gamma above this.

    Example:
        ```python
        dmpc.condition_c1(flowsheet).threshold
        ```
    """

    holds: bool
    gamma: float
    largest_eigenvalue: float
    threshold: float

    def __bool__(self) -> bool:
        return self.holds


@dataclass(frozen=True)
class Neighbourhoods:
    """The result of `neighbourhoods`, for the subsystems that have something to decide.

    Attributes:
        neighbours: The names of each subsystem's neighbours.
        groups: Sets of subsystems in which no two are neighbours.

    Example:
        ```python
        dmpc.neighbourhoods(flowsheet).groups
        ```
    """

    neighbours: dict[str, list[str]]
    groups: list[list[str]]


@dataclass(frozen=True, kw_only=True)
class _FirstPlan(PlantwideStrategy):
    """Stops at the plan that the plant-wide strategies start from."""

    name = "prediction"
    found: list[Expansion] = field(default_factory=list)

    def _iterate(self, plant: OwnerView, here: Expansion, rounds: Rounds) -> Ending:
        self.found.append(here)
        record(rounds, here, 0.0, "stop")
        return Ending(here)


@known_options
def condition_c1(flowsheet: Any, gamma: float | None = None) -> C1Check:
    """Whether the rounds of `Prediction(gamma=gamma)` converge. With no gamma, the automatic one is checked.

    For a nonlinear plant, the answer holds near its first plan.

    Args:
        flowsheet: The plant and its control problem.
        gamma: The weight of the proximal term.

    Returns:
        Whether the condition holds, and the least gamma for which it does.

    Raises:
        DmpcError: The flowsheet has a mistake, is too large, or has no feasible plan.

    Example:
        ```python
        dmpc.condition_c1(flowsheet, gamma=1).holds
        ```
    """
    if gamma is not None:
        positive("gamma", gamma, or_zero=True)
    problem = Formulation(flowsheet).problem
    probe = _FirstPlan()
    try:
        _, outcome = solve_with_restarts(KinkPlanner(problem, probe))
    except (InfeasibleError, ConvergenceError) as error:
        raise type(error)(f"C1 is checked at a feasible plan, and none was found. {error}") from error
    for reason in [failure.reason for failure in outcome.failures.values()] + [outcome.reason] * outcome.has_failed:
        raise ConvergenceError(f"C1 is checked at a feasible plan, and none was found: {reason}.")
    if not probe.found:
        raise DmpcError(f"'{problem.outline.name}' has nothing to decide, so C1 does not apply. Give it an Input.")
    with quiet_numerics():
        condition = ConditionC1(probe.found[0])
        gamma = condition.chosen_gamma() if gamma is None else float(gamma)
        largest = condition.largest_eigenvalue(gamma)
        return C1Check(largest < 2, gamma, largest, condition.least_gamma())


def neighbourhoods(flowsheet: Any) -> Neighbourhoods:
    """Find which subsystems are neighbours: those whose decisions reach the same subsystem or limit within the
    horizon.

    Args:
        flowsheet: The plant and its control problem.

    Returns:
        Each subsystem's neighbours, and groups that can work at once.

    Raises:
        DmpcError: The flowsheet has a mistake, or is too large.

    Example:
        ```python
        dmpc.neighbourhoods(flowsheet).neighbours
        ```
    """
    problem = Formulation(flowsheet).problem.nominal
    with quiet_numerics():
        dependence = declared_model(CentralProblem(problem, backend_for(None, None))).dependence
    names = [problem.subsystems[agent].name for agent in dependence.agents]
    near = [[names[other] for other in np.flatnonzero(row)] for row in dependence.neighbours()]
    groups = [[names[agent] for agent in group] for group in dependence.groups()]
    return Neighbourhoods(dict(zip(names, near, strict=True)), groups)
