"""Words for why a local problem could not be solved."""

from __future__ import annotations

import numpy as np

from dmpc_pyomo.agent.local.batch_state import BatchState
from dmpc_pyomo.compiler.problem import Layout, LocalProblem
from dmpc_pyomo.compiler.rewrites import kinks
from dmpc_pyomo.protocol.grid import when
from dmpc_pyomo.solvers.nlp.problem import Instance, Result

# How much less willingly than a bound each kind of row takes the blame.
_IMPOSED_FIRMNESS = 10.0
_RATE_FIRMNESS = 1e2
_EQUATION_FIRMNESS = 1e4
_USUAL_MEND = "Check its initial values, and that its cost is bounded below"


def firmness_of(layout: Layout, member: LocalProblem) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """How unwillingly a subsystem's bounds, inequalities and equalities take the blame for infeasibility."""
    is_rate = [member.constraint_names[name].endswith(".rate_limit") for name, _ in layout.inequalities]
    return (
        np.where(layout.of_kind("input", "slack"), np.inf, 1.0),
        np.where(is_rate, _RATE_FIRMNESS, 1.0),
        np.full(len(layout.equalities), _EQUATION_FIRMNESS),
    )


def describe_violation(member: LocalProblem, part: str, position: int, amount: float, times: list[float]) -> str:
    """`part` is "variables", "inequalities" or "equalities"."""
    name, point = getattr(member.layout, part)[position]
    if part == "variables":
        side = "upper" if amount > 0 else "lower"
        subject = f"the {side} bound of '{member.variable_names[name]}'"
    else:
        subject = f"the constraint '{member.constraint_names[name]}'"
    return (
        f"{subject} cannot be met{when(times, point)}: it is missed by {abs(amount):.4g}. Widen it, or make it "
        "soft with soft=True"
    )


def explain_local_failure(
    members: BatchState, at: int, instance: Instance, result: Result, sizes: np.ndarray
) -> tuple[str, bool]:
    """Why the member at this position failed, and whether it is that its hard limits cannot be met."""
    structure = members.structure
    member = members.problems[at]
    times = members.times
    bounds, inequalities, equalities = firmness_of(structure.layout, member)
    imposed = np.full(len(structure.layout.contributions), _IMPOSED_FIRMNESS)
    firmness = np.concatenate([bounds, inequalities, imposed, equalities])
    found = structure.elastic.worst_violation(instance, sizes, firmness)
    if found is None:
        mend = kinks.explain(member, result.variables, members.sample.parameters, times)
        return f"its solve failed ({result.message}). {mend or _USUAL_MEND}", False
    position, amount = found
    if position < structure.variables.stop:
        return describe_violation(member, "variables", position, amount, times), True
    if position < structure.inequalities.stop:
        return describe_violation(member, "inequalities", position - structure.inequalities.start, amount, times), True
    if position < structure.contributions.stop:
        return f"it misses the interactions or resource shares imposed on it by {abs(amount):.4g}", True
    return describe_violation(member, "equalities", position - structure.contributions.stop, amount, times), True
